//! Whether the replica is to stop, and why.

use crate::channels::Flag;
use crate::error::Error;
use std::sync::OnceLock;

#[derive(Default)]
pub(crate) struct Stop {
    flag: Flag,
    failure: OnceLock<Error>,
}

impl Stop {
    pub(crate) fn raise(&self) {
        self.flag.raise();
    }

    /// Stops the replica. The first failure is the one reported.
    pub(crate) fn fail(&self, error: Error) {
        self.failure.get_or_init(|| error);
        self.raise();
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.flag.is_raised()
    }

    pub(crate) fn wait(&self) -> impl Future<Output = ()> {
        self.flag.wait()
    }

    pub(crate) fn outcome(&self) -> Result<(), Error> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }
}

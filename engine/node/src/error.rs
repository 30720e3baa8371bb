//! Why a replica did not start, or stopped.

use std::path::Path;

/// Why a replica did not start, or stopped: a line for the cause and one for the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    message: String,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Configuration,
    Unresolved,
    Failure,
}

impl Error {
    /// Whether the configuration is at fault, so that trying again unchanged is pointless.
    pub fn is_configuration(&self) -> bool {
        self.kind == Kind::Configuration
    }

    /// Whether its own host name does not resolve, as may happen early in a boot.
    pub fn is_unresolved(&self) -> bool {
        self.kind == Kind::Unresolved
    }

    fn new(kind: Kind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { message, kind }
    }

    /// An error that the operator mends in the configuration.
    pub fn configuration(message: impl Into<String>) -> Self {
        Self::new(Kind::Configuration, message)
    }

    pub(crate) fn unresolved(message: impl Into<String>) -> Self {
        Self::new(Kind::Unresolved, message)
    }

    pub(crate) fn failure(message: impl Into<String>) -> Self {
        Self::new(Kind::Failure, message)
    }

    pub(crate) fn no_thread(cause: std::io::Error) -> Self {
        Self::failure(format!("cannot start a thread: {cause}"))
    }

    pub(crate) fn of_log(directory: &Path, cause: &alea_log::Error) -> Self {
        use alea_log::Error::{AlreadyInitialised, Mismatch, NotInitialised, Version};
        let kind = match cause {
            NotInitialised | AlreadyInitialised | Mismatch { .. } | Version(_) => {
                Kind::Configuration
            }
            _ => Kind::Failure,
        };
        Self::new(kind, format!("{}: {cause}", directory.display()))
    }
}

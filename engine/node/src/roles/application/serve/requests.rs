//! The positions at which peers want the application's state. The snapshot server sets them, and the
//! application's thread grants them.

use super::super::{ApplicationError, SnapshotWriter};
use super::Frozen;
use crate::channels::{Mailbox, lock};
use alea_wire::ReplicaId;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// One peer can keep the application setting its state aside for at most one part in this many of
/// its time, and no more often than this.
const REST_FACTOR: u32 = 10;
const REST_MIN: Duration = Duration::from_millis(200);

pub(in super::super) struct Requests {
    askers: Mutex<BTreeMap<ReplicaId, Asker>>,
    /// The snapshot server takes these at each tick, which is shorter than an asker's rest.
    granted: Mutex<Vec<Frozen>>,
    bell: Mailbox<()>,
}

#[derive(Default)]
struct Asker {
    /// It wants the state at the first end of a block from this position on.
    request: Option<u64>,
    resting_until: Option<Instant>,
}

impl Default for Requests {
    fn default() -> Self {
        Self {
            askers: Mutex::default(),
            granted: Mutex::default(),
            bell: Mailbox::new(1),
        }
    }
}

impl Requests {
    pub fn set(&self, peer: ReplicaId, request: Option<u64>) {
        lock(&self.askers).entry(peer).or_default().request = request;
        let _ = self.bell.try_send(());
    }

    /// Waits until one may have changed.
    pub async fn next(&self) {
        self.bell.receive().await;
    }

    /// Sets the state aside if a peer that has rested wants one of the positions that were
    /// `reached`. A request for an earlier one came too late.
    pub fn grant(
        &self,
        reached: &RangeInclusive<u64>,
        set_aside: impl FnOnce() -> Result<SnapshotWriter, ApplicationError>,
    ) -> Result<(), ApplicationError> {
        let (began, mut payer) = (Instant::now(), None);
        for (&peer, asker) in lock(&self.askers).iter_mut() {
            let request = asker.request.take_if(|request| *request <= *reached.end());
            if request.is_some_and(|request| reached.contains(&request))
                && asker.resting_until.is_none_or(|until| until <= began)
            {
                payer = Some(peer);
            }
        }
        let Some(payer) = payer else { return Ok(()) };
        let (positions, writer) = (reached.clone(), set_aside()?);
        let until = began + (began.elapsed() * REST_FACTOR).max(REST_MIN);
        lock(&self.askers).entry(payer).or_default().resting_until = Some(until);
        lock(&self.granted).push(Frozen { positions, writer });
        Ok(())
    }

    pub fn take_granted(&self) -> Vec<Frozen> {
        std::mem::take(&mut lock(&self.granted))
    }
}

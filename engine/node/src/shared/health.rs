//! What the agreement role has found of the replica's health, for everyone who depends on it.

use crate::channels::lock;
use alea_wire::health::Trouble;
use alea_wire::link::Heartbeat;
use std::sync::Mutex;
use tokio::sync::watch;

/// The troubles that have lasted long enough to turn people away for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Verdict {
    /// Why a writer should go elsewhere.
    pub(crate) lasting: Option<Trouble>,
    /// Whether the log has stood still for as long, so that a reader at its end should too.
    pub(crate) still: bool,
}

#[derive(Default)]
pub(crate) struct Health {
    verdict: watch::Sender<Verdict>,
    heartbeat: Mutex<Heartbeat>,
}

impl Health {
    pub(crate) fn publish(&self, verdict: Verdict, heartbeat: Heartbeat) {
        *lock(&self.heartbeat) = heartbeat;
        self.verdict
            .send_if_modified(|old| std::mem::replace(old, verdict) != verdict);
    }

    pub(crate) fn heartbeat(&self) -> Heartbeat {
        *lock(&self.heartbeat)
    }

    /// Waits until the replica has been unable to order for a while.
    pub(crate) async fn lasting_trouble(&self) -> Trouble {
        self.until(|_| true).await
    }

    /// Waits until, besides, its log has not grown for a while.
    pub(crate) async fn standstill(&self) -> Trouble {
        self.until(|verdict| verdict.still).await
    }

    pub(crate) async fn stuck_disk(&self) -> Trouble {
        self.until(|verdict| matches!(verdict.lasting, Some(Trouble::StuckDisk { .. })))
            .await
    }

    async fn until(&self, matters: impl Fn(&Verdict) -> bool) -> Trouble {
        let mut verdicts = self.verdict.subscribe();
        loop {
            let verdict = *verdicts.borrow_and_update();
            if let Some(trouble) = verdict.lasting.filter(|_| matters(&verdict)) {
                return trouble;
            }
            // It fails only once the sender is gone, and that is in `self`.
            let _ = verdicts.changed().await;
        }
    }
}

//! The routes that only report: status, checkpoint, health, liveness and metrics.

use super::metrics;
use crate::answer::{self, Answer, Refusal};
use alea_engine::Handle;
use alea_wire::client::Status;
use alea_wire::{Checkpoint, ClusterId};
use serde_json::json;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

/// The agreement role is asked at most this often, however many requests come.
const SPACING: Duration = Duration::from_millis(1);

/// An agreement role that takes longer to answer counts as dead.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Reports {
    replica: Handle,
    /// The latest answer, and when it was asked for.
    last: Mutex<Option<(Instant, Arc<Status>)>>,
}

impl Reports {
    pub(crate) fn new(replica: Handle) -> Self {
        Self {
            replica,
            last: Mutex::default(),
        }
    }

    /// A status that is no older than this call. Those who wait together share one.
    async fn ask(&self) -> Result<Arc<Status>, Refusal> {
        let called = Instant::now();
        let ask = async {
            let mut last = self.last.lock().await;
            match &*last {
                Some((asked, status)) if *asked > called => return Ok(status.clone()),
                Some((asked, _)) if asked.elapsed() < SPACING => {
                    sleep_until(*asked + SPACING).await;
                }
                _ => {}
            }
            let (asked, status) = (Instant::now(), Arc::new(self.replica.status().await?));
            *last = Some((asked, status.clone()));
            Ok(status)
        };
        let silent = |_| Refusal::unavailable("the replica's agreement role does not answer");
        timeout(ANSWER_TIMEOUT, ask).await.map_err(silent)?
    }

    pub(crate) async fn status(&self) -> Answer {
        let status = self.ask().await?;
        let troubles = status.troubles();
        Ok(answer::json(&json!({
            "id": status.id.0,
            "epoch": self.replica.cluster().epoch(),
            "version": self.replica.cluster().version as u16,
            "release": status.release.to_string(),
            "position": status.ledger.position,
            "log_hash": status.ledger.log_hash.to_string(),
            "oldest": status.oldest,
            "connected": status.connected.iter().map(|peer| peer.0).collect::<Vec<_>>(),
            "rejoining": status.rejoining,
            "healthy": troubles.is_empty(),
            "troubles": answer::troubles(&troubles),
        })))
    }

    pub(crate) async fn checkpoint(&self) -> Result<Option<(ClusterId, Checkpoint)>, Refusal> {
        let checkpoint = self.ask().await?.checkpoint.clone();
        Ok(checkpoint.map(|checkpoint| (self.replica.cluster().id, checkpoint)))
    }

    /// Healthy means that it can order now.
    pub(crate) async fn health(&self) -> Result<(), Refusal> {
        match &self.ask().await?.troubles()[..] {
            [] => Ok(()),
            troubles => Err(Refusal::troubled("cannot order", troubles)),
        }
    }

    /// Alive means that a restart would mend nothing: no trouble is one that it would.
    pub(crate) async fn liveness(&self) -> Result<(), Refusal> {
        self.ask().await.map(drop)
    }

    pub(crate) async fn metrics(&self) -> Result<String, Refusal> {
        Ok(metrics::render(
            &*self.ask().await?,
            &self.replica.cluster(),
        ))
    }
}

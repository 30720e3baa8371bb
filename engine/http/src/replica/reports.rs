//! The replica's status, for the routes that only report.

use crate::answer::Refusal;
use alea_engine::Handle;
use alea_wire::client::Status;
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
    pub(crate) async fn ask(&self) -> Result<Arc<Status>, Refusal> {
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
}

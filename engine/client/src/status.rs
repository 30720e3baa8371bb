//! Asking replicas about themselves.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use alea_config::ClientConfig;
use alea_wire::MemberId;
use alea_wire::client::{Command, Reply, Status};
use tokio::task::JoinSet;

use crate::connection::{Connection, Endpoint};
use crate::directory::Directory;
use crate::{Error, LinkError};

/// Asks all replicas that `config` lists at once, and waits up to `timeout`. Each answer is that
/// replica's own word. An [`Observer`] asks the present members instead.
pub async fn status(config: &ClientConfig, timeout: Duration) -> Vec<Result<Status, LinkError>> {
    Observer::new(config).ask_all(timeout).await
}

/// Asks one replica, and waits up to `timeout`.
pub async fn replica_status(
    config: &ClientConfig,
    replica: MemberId,
    timeout: Duration,
) -> Result<Status, Error> {
    let answer = ask(&Directory::new(config).member(replica)?, &mut None, timeout).await;
    answer.map_err(|cause| Error::Replica { replica, cause })
}

/// Two replicas whose logs differ, by their own word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fork {
    /// The two.
    pub replicas: [MemberId; 2],
    /// They differ somewhere before this position.
    pub position: u64,
}

/// Asks replicas about themselves again and again, over connections that it keeps.
pub struct Observer {
    directory: Directory,
    config: Arc<ClientConfig>,
    links: Vec<(Endpoint, Option<Connection>)>,
}

impl Observer {
    /// It connects when it first asks.
    pub fn new(config: &ClientConfig) -> Self {
        Self::of(Directory::new(config))
    }

    fn of(directory: Directory) -> Self {
        let (config, endpoints) = directory.members();
        Self {
            directory,
            config,
            links: endpoints.into_iter().map(|it| (it, None)).collect(),
        }
    }

    /// Its configuration in the epoch of the last answers, whose replicas those are of.
    pub fn config(&self) -> &ClientConfig {
        &self.config
    }

    /// Like [`status`], but if the members have changed, it asks the present ones.
    pub async fn status(&mut self, timeout: Duration) -> Vec<Result<Status, LinkError>> {
        loop {
            let (directory, epoch) = (self.directory.clone(), self.config.cluster.epoch());
            tokio::select! {
                biased;
                () = directory.passed(epoch) => {}
                answers = self.ask_all(timeout) => if directory.epoch().0 == epoch {
                    return answers;
                },
            }
            *self = Self::of(directory);
        }
    }

    /// Compares the logs of the replicas that gave these answers to [`status`](Self::status): each
    /// one's end with the same position in the next longer log, where that is still kept.
    pub async fn forks(
        &self,
        answers: &[Result<Status, LinkError>],
        timeout: Duration,
    ) -> Vec<Fork> {
        let answered = self.links.iter().zip(answers);
        let mut logs = Vec::from_iter(
            answered.filter_map(|(link, it)| Some((&link.0, it.as_ref().ok()?.ledger))),
        );
        logs.retain(|(_, ledger)| ledger.position > 0);
        logs.sort_by_key(|(_, ledger)| ledger.position);
        let mut comparisons = JoinSet::new();
        for &[(shorter, end), (longer, other)] in logs.array_windows() {
            let (replicas, position, longer) =
                ([shorter.id, longer.id], end.position, longer.clone());
            comparisons.spawn(async move {
                let read = async { longer.read(position - 1, false).await?.next().await };
                let other = match other.position == position {
                    true => other,
                    false => match tokio::time::timeout(timeout, read).await {
                        Ok(Ok((Reply::Block(header), _))) => header.ledger,
                        _ => return None,
                    },
                };
                ((other.position, other.log_hash) != (position, end.log_hash))
                    .then_some(Fork { replicas, position })
            });
        }
        comparisons.join_all().await.into_iter().flatten().collect()
    }

    async fn ask_all(&mut self, timeout: Duration) -> Vec<Result<Status, LinkError>> {
        let mut questions = JoinSet::new();
        for (endpoint, kept) in &mut self.links {
            let (endpoint, mut kept) = (endpoint.clone(), kept.take());
            questions.spawn(async move {
                let answer = ask(&endpoint, &mut kept, timeout).await;
                (endpoint.seat, kept, answer)
            });
        }
        let mut answers = vec![Err(LinkError::silent()); self.links.len()];
        for (id, kept, answer) in questions.join_all().await {
            (self.links[id.index()].1, answers[id.index()]) = (kept, answer);
        }
        answers
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Observer({} replicas)", self.links.len())
    }
}

/// Leaves in `kept` a connection that has answered, and so owes nothing.
async fn ask(
    endpoint: &Endpoint,
    kept: &mut Option<Connection>,
    timeout: Duration,
) -> Result<Status, LinkError> {
    let over = async |mut connection: Connection| {
        connection.send(&Command::Status).await?;
        match connection.incoming.next().await?.0 {
            Reply::Status(status) if status.id == endpoint.id => Ok((*status, connection)),
            _ => Err(LinkError::unexpected()),
        }
    };
    let exchange = async {
        // A replica that restarted, or closed an idle connection, is not down.
        if let Some(connection) = kept.take()
            && let Ok(answer) = over(connection).await
        {
            return Ok(answer);
        }
        over(endpoint.connect().await?).await
    };
    let (status, connection) = endpoint.origin().0.within(timeout, exchange).await??;
    *kept = Some(connection);
    Ok(status)
}

//! Asking replicas about themselves.

use std::fmt;
use std::time::Duration;

use alea_config::ClientConfig;
use alea_wire::ReplicaId;
use alea_wire::client::{Command, Reply, Status};
use tokio::task::JoinSet;

use crate::connection::{Connection, Endpoint};
use crate::{Error, LinkError};

/// Asks all replicas at once, and waits up to `timeout`. Each answer is that replica's own word.
pub async fn status(config: &ClientConfig, timeout: Duration) -> Vec<Result<Status, LinkError>> {
    Observer::new(config).status(timeout).await
}

/// Asks one replica, and waits up to `timeout`.
pub async fn replica_status(
    config: &ClientConfig,
    replica: ReplicaId,
    timeout: Duration,
) -> Result<Status, Error> {
    let answer = ask(&Endpoint::of(config, replica)?, &mut None, timeout).await;
    answer.map_err(|cause| Error::Replica { replica, cause })
}

/// Asks replicas about themselves again and again, over connections that it keeps.
pub struct Observer(Vec<(Endpoint, Option<Connection>)>);

impl Observer {
    /// It connects when it first asks.
    pub fn new(config: &ClientConfig) -> Self {
        let endpoints = Endpoint::all(config).into_iter();
        Self(endpoints.map(|endpoint| (endpoint, None)).collect())
    }

    /// Like [`status`].
    pub async fn status(&mut self, timeout: Duration) -> Vec<Result<Status, LinkError>> {
        let mut questions = JoinSet::new();
        for (endpoint, kept) in &mut self.0 {
            let (endpoint, mut kept) = (endpoint.clone(), kept.take());
            questions.spawn(async move {
                let answer = ask(&endpoint, &mut kept, timeout).await;
                (endpoint.id, kept, answer)
            });
        }
        let mut answers = vec![Err(LinkError::silent()); self.0.len()];
        for (id, kept, answer) in questions.join_all().await {
            (self.0[id.index()].1, answers[id.index()]) = (kept, answer);
        }
        answers
    }
}

impl fmt::Debug for Observer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Observer({} replicas)", self.0.len())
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
    let answer = tokio::time::timeout(timeout, exchange).await;
    let (status, connection) = answer.map_err(|_| LinkError::silent())??;
    *kept = Some(connection);
    Ok(status)
}

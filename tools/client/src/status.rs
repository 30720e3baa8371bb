//! Asking replicas about themselves.

use std::time::Duration;

use alea_config::ClientConfig;
use alea_wire::ReplicaId;
use alea_wire::client::{Command, Reply, Status};
use tokio::task::JoinSet;

use crate::connection::Endpoint;
use crate::{Error, LinkError};

/// Asks all replicas at once, and waits up to `timeout`. Each answer is that replica's own word.
pub async fn status(config: &ClientConfig, timeout: Duration) -> Vec<Result<Status, LinkError>> {
    let ask = |endpoint: Endpoint| async move { (endpoint.id, ask(&endpoint, timeout).await) };
    let questions: JoinSet<_> = Endpoint::all(config).into_iter().map(ask).collect();
    let mut answers = questions.join_all().await;
    answers.sort_by_key(|(id, _)| *id);
    answers.into_iter().map(|(_, answer)| answer).collect()
}

/// Asks one replica, and waits up to `timeout`.
pub async fn replica_status(
    config: &ClientConfig,
    replica: ReplicaId,
    timeout: Duration,
) -> Result<Status, Error> {
    let answer = ask(&Endpoint::of(config, replica)?, timeout).await;
    answer.map_err(|cause| Error::Replica { replica, cause })
}

async fn ask(endpoint: &Endpoint, timeout: Duration) -> Result<Status, LinkError> {
    let exchange = async {
        match endpoint.ask(Command::Status).await?.next().await?.0 {
            Reply::Status(status) if status.id == endpoint.id => Ok(*status),
            _ => Err(LinkError::unexpected()),
        }
    };
    tokio::time::timeout(timeout, exchange)
        .await
        .map_err(|_| LinkError::silent())?
}

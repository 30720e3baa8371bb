//! Asking replicas about the next change of members, and casting a vote.

use std::time::Duration;

use alea_config::ClientConfig;
use alea_wire::MemberId;
use alea_wire::membership::SignedReconfigMessage;
use alea_wire::membership::inquiry::{Answer, Pending, Question};
use tokio::task::JoinSet;

use crate::connection::Endpoint;
use crate::directory::Directory;
use crate::{Error, LinkError};

pub use crate::directory::no_such_member;

/// What each member's log says of the next change, by seat. Each is that replica's own word.
pub async fn pending(config: &ClientConfig, timeout: Duration) -> Vec<Result<Pending, LinkError>> {
    let ask =
        |endpoint: Endpoint| async move { (endpoint.seat, ask(&endpoint, None, timeout).await) };
    let questions = JoinSet::from_iter(Directory::new(config).members().1.into_iter().map(ask));
    let mut answers = questions.join_all().await;
    answers.sort_by_key(|(seat, _)| *seat);
    answers.into_iter().map(|(_, answer)| answer).collect()
}

/// Asks the member whose key `config` has, and has it propose `vote` if there is one.
pub async fn tell_own(
    config: &ClientConfig,
    replica: MemberId,
    vote: Option<SignedReconfigMessage>,
    timeout: Duration,
) -> Result<Pending, Error> {
    let answer = ask(&Directory::new(config).member(replica)?, vote, timeout).await;
    answer.map_err(|cause| Error::Replica { replica, cause })
}

async fn ask(
    endpoint: &Endpoint,
    vote: Option<SignedReconfigMessage>,
    timeout: Duration,
) -> Result<Pending, LinkError> {
    let question = vote.map_or(Question::Pending, |vote| Question::Vote(Box::new(vote)));
    let exchange = async {
        match endpoint.dial().await?.ask(&question).await? {
            Answer::Pending(pending) => Ok(*pending),
            _ => Err(LinkError::unexpected()),
        }
    };
    let answer = tokio::time::timeout(timeout, exchange).await;
    answer.map_err(|_| LinkError::silent())?
}

//! Answering questions about members and for proofs, on a connection that carries nothing else.

use super::{Connection, Ports};
use crate::channels::agreement::Command;
use crate::reconfig::Members;
use crate::runtime::{within, yield_now};
use alea_crypto::LinkPublicKey;
use alea_wire::client;
use alea_wire::membership::inquiry::{Answer, QUESTION_LIMITS, Question};
use std::io;
use std::time::Duration;

/// How long each question may take to come, and each answer to be made and sent.
const TIMEOUT: Duration = Duration::from_secs(10);

/// Serves the holder of `key` until it hangs up. `first` is a question that was read already.
pub(super) async fn serve<T>(
    ports: &Ports,
    connection: &Connection,
    key: LinkPublicKey,
    mut first: Option<Question>,
) -> io::Result<T> {
    connection.set_limits(QUESTION_LIMITS);
    let members = &ports.members;
    let send = async |answer: Answer| {
        let reply = client::Reply::Answer(Box::new(answer));
        connection.send(&reply).await?;
        yield_now().await;
        Ok(())
    };
    loop {
        let question = match first.take() {
            Some(question) => question,
            None => within(TIMEOUT, read(connection)).await?,
        };
        if let Question::Handovers(epoch) = question {
            let cluster = members.cluster();
            let mut rest = &cluster.handovers[Members::handovers_for(&cluster, epoch, &key)];
            while let Some(page) = Answer::page(&mut rest) {
                within(TIMEOUT, send(page)).await?;
            }
        }
        let answer = async {
            let is_client = ports.clients.admits(&key);
            let is_replica = members.knows(&key) && members.cluster().former_member(&key).is_none();
            match question {
                Question::Handovers(epoch) => {
                    let is_released = members.has_released(epoch, &key);
                    send(Answer::NoHandover { is_released }).await
                }
                // Only the holder of a replica's key can vote for it.
                Question::Vote(vote) if key == ports.own_key => {
                    ports.commands.send(Command::Reconfig(vote)).await;
                    send(members.pending().await).await
                }
                Question::Pending if is_client || is_replica || key == ports.own_key => {
                    send(members.pending().await).await
                }
                Question::Evidence(position) if is_client => {
                    let (evidence, _place) = ports.log.evidence(position).await;
                    send(Answer::Evidence(evidence)).await
                }
                Question::Reached(epoch, attempt) if is_replica => {
                    send(members.note_reached([&ports.own_key, &key], epoch, attempt)).await
                }
                _ => Err(io::ErrorKind::PermissionDenied.into()),
            }
        };
        within(TIMEOUT, answer).await?;
    }
}

async fn read(connection: &Connection) -> io::Result<Question> {
    match connection.receive().await? {
        client::Command::Ask(question) => Ok(question),
        _ => Err(io::ErrorKind::PermissionDenied.into()),
    }
}

//! Answering questions about members and for proofs, on a connection that carries nothing else.

use super::{Connection, Ports};
use crate::mail::agreement::Command;
use crate::runtime::{within, yield_now};
use alea_crypto::LinkPublicKey;
use alea_wire::frame::Frame;
use alea_wire::membership::inquiry::{Answer, QUESTION_LIMITS, Question};
use std::io;
use std::time::Duration;

/// How long each question and its answer may take together.
const TIMEOUT: Duration = Duration::from_secs(10);

/// Serves the holder of `key` until it hangs up. `first` is a question that was read already.
pub(super) async fn serve<T>(
    ports: &Ports,
    connection: &Connection,
    key: LinkPublicKey,
    mut first: Option<Frame>,
) -> io::Result<T> {
    connection.set_limits(QUESTION_LIMITS);
    loop {
        let exchange = async {
            let frame = match first.take() {
                Some(frame) => frame,
                None => connection.read(async |_| ()).await?.0,
            };
            let (members, mut _place) = (&ports.members, None);
            let answer = match Question::from_frame(&frame).map_err(io::Error::other)? {
                Question::Handover(epoch) => members.handover(epoch, &key),
                // Only the holder of a replica's key can vote for it.
                Question::Vote(vote) if key == ports.own_key => {
                    ports.commands.send(Command::Post(vote)).await;
                    members.pending().await
                }
                Question::Pending if key == ports.own_key || ports.clients.admits(&key) => {
                    members.pending().await
                }
                Question::Evidence(position) if ports.clients.admits(&key) => {
                    let (evidence, place) = ports.log.evidence(position).await;
                    _place = Some(place);
                    Answer::Evidence(evidence)
                }
                _ => return Err(io::ErrorKind::PermissionDenied.into()),
            };
            connection.write_bytes(&answer.to_frame()).await?;
            connection.flush().await
        };
        within(TIMEOUT, exchange).await?;
        yield_now().await;
    }
}

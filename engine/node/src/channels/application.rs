//! What the application is told: news of the log, and messages from the peers' applications.

use super::{Block, Mailbox};
use alea_wire::ReplicaId;
use alea_wire::limits::{REPLICAS_MAX, SNAPSHOT_CHUNK_BYTES};
use alea_wire::peer::Snapshot;
use alea_wire::transfer::HASHES_MAX;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

/// The replica stops taking part while this much waits for the application.
pub(crate) const BACKLOG_BYTES: usize = 32 << 20;

/// Room for a run of chunks and as much again. What does not fit is dropped and asked for anew.
const ITEMS_PER_PEER: usize = 16;

/// News of the durable log, from the agreement role.
pub(crate) enum Delivery {
    Block(Block),
    /// The log reaches this position. What lies before it must be read back, if it is kept.
    Reached(u64),
    /// See [`Action::EpochSettled`](alea_protocol::Action::EpochSettled).
    EpochSettled,
}

/// The messages of the peers' applications, sorted for the two threads that read them.
#[derive(Default)]
pub(crate) struct Inbox {
    /// What a peer may send at any time.
    pub(crate) calls: PerPeer,
    /// What it sends to a replica that has asked for a snapshot.
    pub(crate) answers: PerPeer,
}

impl Inbox {
    pub(crate) fn offer(&self, from: ReplicaId, message: Snapshot) {
        use Snapshot::*;
        match &message {
            Hashes(hashes) if hashes.len() > HASHES_MAX => {}
            Chunk { bytes, .. } if bytes.len() > SNAPSHOT_CHUNK_BYTES => {}
            Ask { .. } | AskPage { .. } | Fetch { .. } | Hashes(_) => {
                self.calls.offer(from, message)
            }
            Preparing { .. } | Offer(_) | Page(_) | Chunk { .. } | Gone { .. } => {
                self.answers.offer(from, message);
            }
        }
    }

    pub(crate) fn close(&self) {
        self.calls.seats.iter().for_each(Mailbox::close);
        self.answers.seats.iter().for_each(Mailbox::close);
    }
}

/// One mailbox per seat, non-members' included. They are read in turn, so that a peer who floods loses
/// only its own messages.
pub(crate) struct PerPeer {
    seats: Vec<Mailbox<Snapshot>>,
    turn: AtomicUsize,
}

impl Default for PerPeer {
    fn default() -> Self {
        Self {
            seats: Vec::from_iter((0..REPLICAS_MAX).map(|_| Mailbox::new(ITEMS_PER_PEER))),
            turn: AtomicUsize::new(0),
        }
    }
}

impl PerPeer {
    fn offer(&self, from: ReplicaId, message: Snapshot) {
        let _ = self.seats[from.index()].try_send(message);
    }

    pub(crate) fn try_receive(&self) -> Option<(ReplicaId, Snapshot)> {
        (0..self.seats.len()).find_map(|_| {
            let seat = self.turn.fetch_add(1, Relaxed) % self.seats.len();
            Some((ReplicaId(seat as u16), self.seats[seat].try_receive()?))
        })
    }

    pub(crate) async fn receive(&self) -> (ReplicaId, Snapshot) {
        std::future::poll_fn(|context| {
            let any = self.seats.iter().any(|seat| seat.has_item(context));
            any.then(|| self.try_receive())
                .flatten()
                .map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alea_wire::Digest;

    #[test]
    fn a_flood_from_one_peer_costs_another_no_message_and_one_turn() {
        let inbox = Inbox::default();
        (0..1000).for_each(|position| inbox.offer(ReplicaId(0), Snapshot::Ask { position }));
        inbox.offer(ReplicaId(2), Snapshot::Ask { position: 7 });
        assert_eq!(inbox.calls.try_receive().unwrap().0, ReplicaId(0));
        assert_eq!(
            inbox.calls.try_receive(),
            Some((ReplicaId(2), Snapshot::Ask { position: 7 }))
        );
    }

    #[test]
    fn an_oversized_chunk_or_list_of_hashes_is_dropped() {
        let inbox = Inbox::default();
        for excess in [1, 0] {
            let bytes = vec![0; SNAPSHOT_CHUNK_BYTES + excess];
            inbox.offer(ReplicaId(0), Snapshot::Chunk { offset: 0, bytes });
            let kept = std::iter::from_fn(|| inbox.answers.try_receive()).count();
            assert_eq!(kept, 1 - excess);
            let hashes = vec![(7, Digest([0; 32])); HASHES_MAX + excess];
            inbox.offer(ReplicaId(0), Snapshot::Hashes(hashes));
            assert_eq!(inbox.calls.try_receive().is_some(), excess == 0);
        }
    }
}

//! What the application is told: news of the log, and messages from the peers' applications.

use super::{Block, Mailbox};
use alea_wire::ReplicaId;
use alea_wire::limits::REPLICAS_MAX;
use alea_wire::peer::Snapshot;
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
}

impl Delivery {
    pub(crate) fn end(&self) -> u64 {
        match self {
            Self::Block(block) => block.end(),
            Self::Reached(end) => *end,
        }
    }
}

/// One mailbox per peer, read in turn, so that a peer who floods loses only its own messages.
pub(crate) struct Inbox {
    peers: Vec<Mailbox<Snapshot>>,
    turn: AtomicUsize,
}

impl Inbox {
    /// With room for guests too.
    pub(crate) fn new() -> Self {
        let peers = (0..REPLICAS_MAX)
            .map(|_| Mailbox::new(ITEMS_PER_PEER))
            .collect();
        Self {
            peers,
            turn: AtomicUsize::new(0),
        }
    }

    pub(crate) fn offer(&self, from: ReplicaId, message: Snapshot) {
        let _ = self.peers[from.index()].try_send(message);
    }

    pub(crate) fn close(&self) {
        self.peers.iter().for_each(Mailbox::close);
    }

    pub(crate) fn try_receive(&self) -> Option<(ReplicaId, Snapshot)> {
        (0..self.peers.len()).find_map(|_| {
            let peer = self.turn.fetch_add(1, Relaxed) % self.peers.len();
            Some((ReplicaId(peer as u16), self.peers[peer].try_receive()?))
        })
    }

    pub(crate) async fn receive(&self) -> (ReplicaId, Snapshot) {
        std::future::poll_fn(|context| {
            let any = self.peers.iter().any(|peer| peer.has_item(context));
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

    #[test]
    fn a_flood_from_one_peer_costs_another_no_message_and_one_turn() {
        let inbox = Inbox::new();
        (0..1000).for_each(|position| inbox.offer(ReplicaId(0), Snapshot::Ask { position }));
        inbox.offer(ReplicaId(2), Snapshot::Ask { position: 7 });
        assert_eq!(inbox.try_receive().unwrap().0, ReplicaId(0));
        assert_eq!(
            inbox.try_receive(),
            Some((ReplicaId(2), Snapshot::Ask { position: 7 }))
        );
    }
}

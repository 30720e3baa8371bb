//! The agreement role's ends of the connections to peers.

use crate::queue::Outbound;
use alea_protocol::Fault;
use alea_wire::peer::{Channel, Message, Packet, Snapshot};
use alea_wire::{Committee, Entry, ReplicaId, ReplicaSet};
use std::collections::BTreeMap;
use std::sync::Arc;

pub(super) struct Links {
    /// Per peer, per channel.
    outbound: Vec<[Option<Arc<Outbound<Packet>>>; 2]>,
    /// The peers with both connections up.
    pub(super) connected: ReplicaSet,
    pub(super) faults: BTreeMap<(ReplicaId, Fault), u64>,
}

impl Links {
    pub(super) fn new(committee: Committee) -> Self {
        Self {
            outbound: vec![Default::default(); committee.size()],
            connected: ReplicaSet::default(),
            faults: BTreeMap::new(),
        }
    }

    pub(super) fn replace(
        &mut self,
        peer: ReplicaId,
        channel: Channel,
        outbound: Arc<Outbound<Packet>>,
    ) {
        if let Some(old) = self.outbound[peer.index()][channel as usize].replace(outbound) {
            old.abandon();
        }
        self.review(peer);
    }

    /// Logs one line for each change between a working link and none.
    pub(super) fn review(&mut self, peer: ReplicaId) {
        let ends = &mut self.outbound[peer.index()];
        for end in ends.iter_mut() {
            end.take_if(|outbound| outbound.is_closed());
        }
        if ends.iter().all(Option::is_some) {
            if self.connected.insert(peer) {
                tracing::info!(peer = peer.0, "connected to a peer");
            }
        } else if self.connected.remove(peer) {
            tracing::warn!(peer = peer.0, "lost a peer");
        }
    }

    pub(super) fn send(&self, to: ReplicaSet, packet: Packet) {
        let (channel, bytes) = (packet.channel() as usize, weight(&packet));
        let ends = to
            .iter()
            .filter_map(|peer| self.outbound[peer.index()][channel].as_ref());
        for (outbound, packet) in ends.clone().zip(std::iter::repeat_n(packet, ends.count())) {
            outbound.send(packet, bytes);
        }
    }

    /// Counts every fault, and logs the first of each kind from each peer.
    pub(super) fn note_fault(&mut self, peer: ReplicaId, fault: Fault) {
        let count = self.faults.entry((peer, fault)).or_default();
        *count += 1;
        if *count == 1 {
            tracing::warn!(peer = peer.0, fault = fault.name(), "a peer misbehaves");
        }
    }
}

/// About how much memory a queued packet keeps alive.
fn weight(packet: &Packet) -> usize {
    let batch = packet.batch.as_ref();
    let payload = batch.map_or(0, |batch| {
        batch.bytes().len() + size_of_val(batch.summaries())
    });
    let control = match &packet.message {
        Message::Votes { votes, .. } => size_of_val(&votes[..]),
        Message::History(history) => size_of_val(&history.delivered[..]),
        Message::Window { groups, .. } => {
            groups.iter().map(|g| g.entries.len() * Entry::BYTES).sum()
        }
        Message::Checkpoint(checkpoint) => size_of_val(&checkpoint.statement.heads[..]),
        Message::AskCheckpoint(statement) => size_of_val(&statement.heads[..]),
        Message::Foreign { bytes, .. } | Message::Snapshot(Snapshot::Chunk { bytes, .. }) => {
            bytes.len()
        }
        _ => 0,
    };
    payload + control
}

//! The agreement role's ends of the connections to peers.

use super::connections::Connections;
use crate::channels::agreement::ConnectionId;
use crate::channels::{Outbound, lock};
use crate::notice::Notice;
use crate::reconfig::Members;
use alea_protocol::Fault;
use alea_protocol::members::NonMember;
use alea_wire::limits::REPLICAS_MAX;
use alea_wire::membership::Body;
use alea_wire::peer::{Message, Packet, Snapshot};
use alea_wire::{Committee, Entry, MemberId, ReplicaId, ReplicaSet};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The most lines in a minute about the link to one peer, however often that peer reconnects.
/// `alea soak` counts them, and cuts each link about ten times a minute.
const LINES_PER_MINUTE: u32 = 30;

/// What the log is still owed about the link to one peer.
struct Story {
    notice: Notice,
    /// How often the link came up or went down since the last line.
    untold: u64,
}

pub(super) struct Links {
    committee: Committee,
    members: Arc<Members>,
    non_members: Vec<NonMember>,
    /// Per seat, of a member or a non-member.
    connections: Vec<Connections>,
    /// The members with a connection of each channel.
    pub(super) connected: ReplicaSet,
    /// Those that have refused a batch of this replica's since it last sent them all again.
    pub(super) refusers: ReplicaSet,
    stories: Vec<Story>,
    pub(super) faults: BTreeMap<(MemberId, Fault), u64>,
}

impl Links {
    pub(super) fn new(committee: Committee, members: Arc<Members>) -> Self {
        let story = |_| Story {
            notice: Notice::at_most(LINES_PER_MINUTE, Duration::from_secs(60)),
            untold: 0,
        };
        Self {
            committee,
            members,
            non_members: Vec::new(),
            connections: (0..REPLICAS_MAX).map(|_| Connections::default()).collect(),
            connected: ReplicaSet::default(),
            refusers: ReplicaSet::default(),
            stories: committee.replicas().map(story).collect(),
            faults: BTreeMap::new(),
        }
    }

    /// Closes the connections of those who are no longer non-members.
    pub(super) fn set_non_members(&mut self, non_members: Vec<NonMember>) {
        for gone in self
            .non_members
            .iter()
            .filter(|non_member| !non_members.contains(non_member))
        {
            self.connections[gone.seat.index()].close();
        }
        self.non_members = non_members;
    }

    /// Like [`Links::review`], after taking in a new connection.
    pub(super) fn replace(
        &mut self,
        peer: ReplicaId,
        connection_id: ConnectionId,
        outbound: Arc<Outbound<Packet>>,
    ) -> bool {
        if !self.committee.contains(peer)
            && self
                .non_members
                .iter()
                .all(|non_member| non_member.seat != peer)
        {
            outbound.abandon();
            return false;
        }
        self.connections[peer.index()].replace(connection_id, outbound);
        self.review(peer)
    }

    /// Notes any change between a working link and none. Returns whether the protocol must now send
    /// again what `peer` may have missed.
    pub(super) fn review(&mut self, peer: ReplicaId) -> bool {
        let connections = &mut self.connections[peer.index()];
        let must_resend = connections.review();
        if must_resend {
            self.refusers.remove(peer);
        }
        if !self.committee.contains(peer) {
            return must_resend;
        }
        let has_changed = match connections.is_up() {
            true => self.connected.insert(peer),
            false => self.connected.remove(peer),
        };
        self.stories[peer.index()].untold += u64::from(has_changed);
        *lock(&self.members.connected) = self.connected;
        self.log_changes(Instant::now());
        must_resend
    }

    /// Logs the state of each link that has changed, unless it has had its lines for this minute.
    /// Called now and then, so that the last line about a link comes to be true.
    pub(super) fn log_changes(&mut self, now: Instant) {
        for (seat, story) in self.committee.replicas().zip(&mut self.stories) {
            if story.untold > 0 && story.notice.is_due_at(now) {
                let changes = Some(std::mem::take(&mut story.untold)).filter(|&count| count > 1);
                let peer = self.members.name(seat).0;
                if self.connected.contains(seat) {
                    tracing::info!(peer, changes, "connected to a peer");
                } else {
                    tracing::warn!(peer, changes, "lost a peer");
                }
            }
        }
    }

    pub(super) fn send(&mut self, to: ReplicaSet, packet: Packet) {
        let bytes = weight(&packet);
        for (peer, packet) in to.iter().zip(std::iter::repeat_n(packet, to.len())) {
            self.connections[peer.index()].send(packet, bytes);
        }
    }

    /// Counts every fault, and logs the first of each kind from each peer.
    pub(super) fn note_fault(&mut self, peer: ReplicaId, fault: Fault) {
        let peer = self.members.name(peer);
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
        Message::Reconfig(signed) if let Body::Dealing(bytes) = &signed.message.body => bytes.len(),
        Message::ReconfigState(reconfig) => reconfig.weight(),
        Message::Foreign { bytes, .. } | Message::Snapshot(Snapshot::Chunk { bytes, .. }) => {
            bytes.len()
        }
        Message::Snapshot(Snapshot::Page(page)) => {
            size_of_val(&page.chunks[..]) + size_of_val(&page.pages[..])
        }
        Message::Snapshot(Snapshot::Hashes(hashes)) => size_of_val(&hashes[..]),
        _ => 0,
    };
    payload + control
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::notice::logged_by;

    fn connect_and_hang_up(links: &mut Links, peer: ReplicaId) {
        let outbound = Outbound::new(1);
        links.replace(peer, ConnectionId::VOTES, Outbound::new(1));
        links.replace(peer, ConnectionId::bulk(0), outbound.clone());
        outbound.abandon();
        links.review(peer);
    }

    #[test]
    fn a_peer_that_keeps_reconnecting_gets_a_few_lines_and_then_one_with_the_count() {
        let directory = tempfile::tempdir().unwrap();
        let cluster = alea_config::Deal::default()
            .write(directory.path())
            .unwrap();
        let mut links = Links::new(cluster.committee(), Arc::new(Members::new(&cluster)));
        let flood = logged_by(|| {
            (0..1000).for_each(|_| connect_and_hang_up(&mut links, ReplicaId(1)));
        });
        assert_eq!(flood.len(), LINES_PER_MINUTE as usize);

        let other = logged_by(|| connect_and_hang_up(&mut links, ReplicaId(2)));
        let expected = ["connected to a peer", "lost a peer"];
        assert_eq!(other, expected.map(|line| format!("message={line} peer=2")));

        let later = logged_by(|| {
            for minutes in 1..4 {
                links.log_changes(Instant::now() + Duration::from_secs(60 * minutes));
            }
        });
        let changes = 2000 - LINES_PER_MINUTE;
        assert_eq!(
            later,
            [format!("message=lost a peer peer=1 changes={changes}")]
        );
    }
}

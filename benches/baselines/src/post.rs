//! Flow control. Notes are kept by epoch and sent once the receiver's window reaches them, and
//! again when a link is made anew. All that are ready together share a frame per peer and channel.

use crate::note::{Note, frame_header};
use alea_protocol::{Action, Outbox};
use alea_wire::peer::{Channel, Message};
use alea_wire::{Committee, ReplicaId, ReplicaSet};
use std::collections::BTreeMap;

/// A replica takes part in this many epochs from its own.
pub const EPOCH_WINDOW: u64 = 16;

/// A frame is closed once it is this large.
pub const FRAME_BYTES: usize = 256 << 10;

/// What is kept for peers that are behind. One that needs more is left behind for good.
const KEPT_BYTES_MAX: usize = 256 << 20;
const KEPT_EPOCHS_MAX: u64 = 1024;

struct Letter {
    to: ReplicaSet,
    channel: Channel,
    /// Votes wait for the log.
    binding: bool,
    bytes: Vec<u8>,
}

#[derive(Clone, Default)]
struct Peer {
    /// The epoch that it last said it was in.
    epoch: u64,
    /// It was sent the older letters of all epochs before this one.
    released: u64,
    told: Option<u64>,
    linked: bool,
}

/// A letter's epoch, and its place there.
type Key = (u64, usize);

#[derive(Default)]
pub struct Post {
    me: ReplicaId,
    peers: Vec<Peer>,
    letters: BTreeMap<u64, Vec<Letter>>,
    fresh: Vec<Key>,
    /// Whether a link, a peer's epoch or this replica's has changed since the last flush.
    changed: bool,
    epoch: u64,
    bytes: usize,
    /// The first epoch that is kept.
    pub first: u64,
}

impl Post {
    pub fn new(committee: Committee, me: ReplicaId) -> Self {
        Self {
            me,
            peers: vec![Peer::default(); committee.size()],
            ..Self::default()
        }
    }

    pub fn add(&mut self, epoch: u64, to: ReplicaSet, note: &Note<'_>) {
        if !to.is_empty() {
            let (letters, bytes) = (self.letters.entry(epoch).or_default(), note.encode(epoch));
            self.fresh.push((epoch, letters.len()));
            self.bytes += bytes.len();
            letters.push(Letter {
                to,
                channel: note.channel(),
                binding: matches!(note, Note::Vote { .. }),
                bytes,
            });
        }
    }

    pub fn items(&self) -> usize {
        self.letters.values().map(Vec::len).sum()
    }

    pub fn on_link_up(&mut self, peer: ReplicaId) {
        let peer = &mut self.peers[peer.index()];
        (peer.linked, peer.released, peer.told, self.changed) = (true, 0, None, true);
    }

    pub fn on_progress(&mut self, peer: ReplicaId, epoch: u64) {
        let peer = &mut self.peers[peer.index()];
        self.changed |= epoch > peer.epoch;
        peer.epoch = peer.epoch.max(epoch);
    }

    /// Sends what is due from a replica that is in `epoch`, and forgets what nobody needs.
    pub fn flush(&mut self, epoch: u64, outbox: &mut Outbox) {
        self.changed |= std::mem::replace(&mut self.epoch, epoch) != epoch;
        if !std::mem::take(&mut self.changed) && self.fresh.is_empty() {
            return;
        }
        // Peers that get the same letters share the frames.
        let mut groups: Vec<(ReplicaSet, Vec<Key>)> = Vec::new();
        let mut keys = Vec::new();
        let addressed = |key: Key| (key, self.letters[&key.0][key.1].to);
        let fresh: Vec<_> = self.fresh.drain(..).map(addressed).collect();
        for (id, peer) in (0..)
            .map(ReplicaId)
            .zip(&mut self.peers)
            .filter(|(_, peer)| peer.linked)
        {
            let (released, end) = (peer.released, peer.epoch.saturating_add(EPOCH_WINDOW));
            peer.released = end;
            keys.clear();
            let due = fresh
                .iter()
                .filter(|(key, to)| key.0 < released && to.contains(id));
            keys.extend(due.map(|(key, _)| key));
            if released < end {
                for (&epoch, letters) in self.letters.range(released..end) {
                    let due = (0..letters.len()).filter(|&index| letters[index].to.contains(id));
                    keys.extend(due.map(|index| (epoch, index)));
                }
            }
            if keys.is_empty()
                && peer
                    .told
                    .is_some_and(|told| epoch < told + EPOCH_WINDOW / 4)
            {
                continue;
            }
            peer.told = Some(epoch);
            match groups.last_mut() {
                Some((to, same)) if *same == keys => drop(to.insert(id)),
                _ => groups.push(([id].into_iter().collect(), keys.clone())),
            }
        }
        groups
            .iter()
            .for_each(|(to, keys)| self.send(*to, keys, outbox));
        self.forget();
    }

    fn send(&self, to: ReplicaSet, keys: &[Key], outbox: &mut Outbox) {
        let mut emit = |channel, binding, bytes| {
            let action = Action::Send {
                to,
                packet: Message::Foreign { channel, bytes }.into(),
            };
            if binding {
                outbox.after_sync(action)
            } else {
                outbox.now(action)
            }
        };
        if keys.is_empty() {
            emit(Channel::Votes, false, frame_header(self.epoch));
        }
        for channel in [Channel::Votes, Channel::Bulk] {
            let letters = keys.iter().map(|key| &self.letters[&key.0][key.1]);
            let mut letters = letters
                .filter(|letter| letter.channel == channel)
                .peekable();
            while letters.peek().is_some() {
                let (mut frame, mut binding) = (frame_header(self.epoch), false);
                while let Some(letter) = letters.next_if(|_| frame.len() < FRAME_BYTES) {
                    frame.extend_from_slice(&letter.bytes);
                    binding |= letter.binding;
                }
                emit(channel, binding, frame);
            }
        }
    }

    fn forget(&mut self) {
        self.peers[self.me.index()].epoch = self.epoch;
        let slowest = self.peers.iter().map(|peer| peer.epoch).min().unwrap_or(0);
        while self.first < slowest
            || self.first + KEPT_EPOCHS_MAX < self.epoch
            || (self.first + 2 < self.epoch && self.bytes > KEPT_BYTES_MAX)
        {
            let letters = self.letters.remove(&self.first).unwrap_or_default();
            self.bytes -= letters
                .iter()
                .map(|letter| letter.bytes.len())
                .sum::<usize>();
            self.first += 1;
        }
    }
}

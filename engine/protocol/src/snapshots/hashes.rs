//! Comparing the application's state hashes with those of its peers.
//!
//! **Why no faulty peer can stop a correct replica.** It stops only when f+1 members differ from it
//! at one position. Each counts once, and non-members not at all, so one of them is correct: the
//! application is not deterministic, or this replica's state is damaged. The test is
//! `f_members_and_any_number_of_non_members_stop_nobody`.

use super::{Context, Task};
use alea_wire::peer::Snapshot;
use alea_wire::{Digest, ReplicaId, ReplicaSet};
use std::collections::{BTreeMap, VecDeque};

/// The application's state differs from that of a correct member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Diverged {
    /// After how many transactions.
    pub position: u64,
    /// The f+1 members that have another hash there.
    pub differing: ReplicaSet,
}

#[derive(Debug, Default)]
pub(super) struct Hashes {
    /// The newest of its own, oldest first, each with the members that differ.
    own: VecDeque<(Digest, Diverged)>,
    /// How many of them the peers have not been sent.
    unsent: usize,
    /// Each peer's hashes past the last of its own. The nearest are kept, so that a replica that is
    /// always far behind is still checked.
    ahead: BTreeMap<ReplicaId, BTreeMap<u64, Digest>>,
    /// How many each peer has sent in this tick. Applying waits while they are compared.
    heard: BTreeMap<ReplicaId, usize>,
    ticks: u64,
}

impl Hashes {
    pub fn forget_seats(&mut self) {
        self.ahead.clear();
        (self.own.iter_mut()).for_each(|(_, point)| point.differing = ReplicaSet::default());
        self.unsent = self.own.len();
    }

    /// Notes its own hash after `position` transactions, which is past all that it has noted.
    pub fn record(&mut self, cx: &Context, position: u64, hash: Digest) -> Result<(), Diverged> {
        let mut point = Diverged {
            position,
            differing: ReplicaSet::default(),
        };
        for (&peer, theirs) in &mut self.ahead {
            if theirs.get(&position).is_some_and(|&theirs| theirs != hash) {
                point.add(cx, peer)?;
            }
            *theirs = theirs.split_off(&(position + 1));
        }
        if self.own.len() == cx.limits.hashes_kept {
            self.own.pop_front();
        }
        self.own.push_back((hash, point));
        self.unsent += 1;
        Ok(())
    }

    pub fn hear(
        &mut self,
        cx: &Context,
        peer: ReplicaId,
        hashes: &[(u64, Digest)],
    ) -> Result<(), Diverged> {
        let (kept, heard) = (cx.limits.hashes_kept, self.heard.entry(peer).or_default());
        let room = kept.saturating_sub(std::mem::replace(heard, *heard + hashes.len()));
        let is_member = cx.seats.committee.contains(peer);
        for &(position, hash) in hashes.iter().take(room).filter(|_| is_member) {
            match self.own.binary_search_by_key(&position, |it| it.1.position) {
                Ok(index) if self.own[index].0 != hash => self.own[index].1.add(cx, peer)?,
                Err(index) if index == self.own.len() => {
                    let theirs = self.ahead.entry(peer).or_default();
                    theirs.insert(position, hash);
                    if theirs.len() > kept {
                        theirs.pop_last();
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Sends the newest hashes that peers have not been sent, and now and then at least the last.
    pub fn tick(&mut self, cx: &mut Context) {
        self.heard.clear();
        self.ticks += 1;
        let least = self.ticks.is_multiple_of(cx.limits.reminder_ticks).into();
        let count = std::mem::take(&mut self.unsent).clamp(least, cx.limits.hashes_sent);
        let news = self.own.range(self.own.len().saturating_sub(count)..);
        let news = Vec::from_iter(news.map(|(hash, point)| (point.position, *hash)));
        if !news.is_empty() && cx.seats.committee.contains(cx.seats.me) {
            let send = |peer| Task::Send(peer, Snapshot::Hashes(news.clone()));
            cx.tasks.extend(cx.seats.peers().iter().map(send));
        }
    }
}

impl Diverged {
    fn add(&mut self, cx: &Context, peer: ReplicaId) -> Result<(), Self> {
        self.differing.insert(peer);
        match self.differing.len() < cx.seats.committee.one_correct() {
            true => Ok(()),
            false => Err(*self),
        }
    }
}

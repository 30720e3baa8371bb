//! Comparing the application's state hashes with those of its peers.
//!
//! **Why no faulty peer can stop a correct replica.** It stops only when f+1 members differ from it
//! at one position. Each counts once, and non-members not at all, so one of them is correct: the
//! application is not deterministic, or this replica's state is damaged. The test is
//! `f_members_and_any_number_of_non_members_stop_nobody`.

use crate::error::Error;
use alea_wire::transfer::HASHES_MAX;
use alea_wire::{Committee, Digest, ReplicaId, ReplicaSet};
use std::collections::{BTreeMap, VecDeque};

/// How many hashes are kept of its own, and of each peer that is ahead.
const KEPT: usize = 4096;

#[derive(Default)]
pub(super) struct Hashes {
    /// The newest of its own, oldest first.
    own: VecDeque<Point>,
    /// How many of them the peers have not been sent.
    unsent: usize,
    /// Each peer's hashes past the last of its own. The nearest are kept, so that a replica that is
    /// always far behind is still checked.
    ahead: BTreeMap<ReplicaId, BTreeMap<u64, Digest>>,
}

struct Point {
    position: u64,
    hash: Digest,
    differing: ReplicaSet,
}

impl Hashes {
    /// A new epoch begins, in which seats may have moved.
    pub(super) fn forget_seats(&mut self) {
        self.ahead.clear();
        (self.own.iter_mut()).for_each(|point| point.differing = ReplicaSet::default());
        self.unsent = self.own.len();
    }

    /// Notes its own hash after `position` transactions. Fails if it has diverged.
    pub(super) fn record(
        &mut self,
        committee: Committee,
        position: u64,
        hash: Digest,
    ) -> Result<(), Error> {
        if self.is_past(position) {
            return Ok(());
        }
        let mut point = Point {
            position,
            hash,
            differing: ReplicaSet::default(),
        };
        for (&peer, theirs) in &mut self.ahead {
            while let Some(first) = theirs.first_entry().filter(|it| *it.key() <= position) {
                let (at, hash) = first.remove_entry();
                if at == position {
                    point.compare(peer, hash);
                }
            }
        }
        point.judge(committee)?;
        if self.own.len() == KEPT {
            self.own.pop_front();
        }
        self.own.push_back(point);
        self.unsent += 1;
        Ok(())
    }

    /// Notes a peer's hashes. Fails if this replica has diverged.
    pub(super) fn hear(
        &mut self,
        committee: Committee,
        peer: ReplicaId,
        hashes: &[(u64, Digest)],
    ) -> Result<(), Error> {
        for &(position, hash) in hashes.iter().filter(|_| committee.contains(peer)) {
            if !self.is_past(position) {
                let theirs = self.ahead.entry(peer).or_default();
                theirs.insert(position, hash);
                if theirs.len() > KEPT {
                    theirs.pop_last();
                }
            } else if let Ok(index) = self.own.binary_search_by_key(&position, |it| it.position) {
                self.own[index].compare(peer, hash);
                self.own[index].judge(committee)?;
            }
        }
        Ok(())
    }

    /// The newest hashes that peers have not been sent. With `remind`, at least the last.
    pub(super) fn take_news(&mut self, remind: bool) -> Vec<(u64, Digest)> {
        let count = std::mem::take(&mut self.unsent).clamp(remind.into(), HASHES_MAX);
        let news = self.own.range(self.own.len().saturating_sub(count)..);
        news.map(|point| (point.position, point.hash)).collect()
    }

    fn is_past(&self, position: u64) -> bool {
        (self.own.back()).is_some_and(|last| position <= last.position)
    }
}

impl Point {
    fn compare(&mut self, peer: ReplicaId, hash: Digest) {
        if hash != self.hash {
            self.differing.insert(peer);
        }
    }

    fn judge(&self, committee: Committee) -> Result<(), Error> {
        let (position, count) = (self.position, self.differing.len());
        if count < committee.one_correct() {
            return Ok(());
        }
        Err(Error::failure(format!(
            "the application has diverged: its state at position {position} differs from that of {count} other replicas\nIt is not deterministic, or its state is damaged. Mend it, delete its state and any snapshot-*.saved but not the log, and start again."
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWN: Digest = Digest([1; 32]);
    const OTHER: Digest = Digest([2; 32]);

    fn seven() -> Committee {
        Committee::new(7).unwrap()
    }

    fn hear(hashes: &mut Hashes, peer: u16, position: u64, hash: Digest) -> Result<(), Error> {
        hashes.hear(seven(), ReplicaId(peer), &[(position, hash)])
    }

    #[test]
    fn f_members_and_any_number_of_non_members_stop_nobody() {
        let mut hashes = Hashes::default();
        let lie = |hashes: &mut Hashes| {
            for peer in [1, 2, 1, 2, 7, 8, 127] {
                hear(hashes, peer, 5, OTHER).unwrap();
            }
        };
        lie(&mut hashes);
        hashes.record(seven(), 5, OWN).unwrap();
        lie(&mut hashes);
        hear(&mut hashes, 3, 5, OWN).unwrap();
        hear(&mut hashes, 4, 4, OTHER).unwrap();
        let error = hear(&mut hashes, 5, 5, OTHER).unwrap_err().to_string();
        assert!(error.contains("at position 5 differs from that of 3 "));
    }

    #[test]
    fn a_liar_that_moves_to_another_seat_counts_once() {
        let mut hashes = Hashes::default();
        hashes.record(seven(), 5, OWN).unwrap();
        for seats in [[1, 2], [3, 4]] {
            hashes.forget_seats();
            for (seat, position) in seats.into_iter().flat_map(|it| [(it, 5), (it, 6)]) {
                hear(&mut hashes, seat, position, OTHER).unwrap();
            }
        }
        assert!(hashes.record(seven(), 6, OWN).is_ok());
    }

    #[test]
    fn a_replica_far_behind_is_checked_in_bounded_memory() {
        let mut hashes = Hashes::default();
        for (peer, position) in (1..4).flat_map(|it| (0..3 * KEPT as u64).map(move |at| (it, at))) {
            let hash = if position < 9 { OWN } else { OTHER };
            hear(&mut hashes, peer, position, hash).unwrap();
        }
        assert!(hashes.ahead.values().all(|theirs| theirs.len() == KEPT));
        let stop = (0..20).find(|&position| hashes.record(seven(), position, OWN).is_err());
        assert_eq!(stop, Some(9));
    }

    #[test]
    fn each_hash_is_sent_once_and_the_last_again_as_a_reminder() {
        let mut hashes = Hashes::default();
        assert_eq!(hashes.take_news(true), []);
        (0..2 * KEPT as u64).for_each(|position| hashes.record(seven(), position, OWN).unwrap());
        assert_eq!(hashes.own.len(), KEPT);
        assert_eq!(hashes.take_news(false).len(), HASHES_MAX);
        assert_eq!(hashes.take_news(false), []);
        assert_eq!(hashes.take_news(true), [(2 * KEPT as u64 - 1, OWN)]);
    }
}

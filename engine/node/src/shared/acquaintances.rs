//! What a replica remembers of the processes that held each peer's key.
//!
//! Each process picks a random number, its run, and gives it in every hello. That shows two
//! mistakes of operators, both of which make a replica faulty without its knowing:
//!
//! - **Old data.** A durable log never shrinks. A new run whose log is shorter than the last run's
//!   was started on a backup or a copy, unless it is rejoining. It is refused, and told so.
//! - **Twins.** A run that was replaced never comes back, unless both are alive.
//!
//! Only a peer's own words count against it, so a faulty one harms only its own link. A replica
//! believes that its data is old once f+1 say so. All this is in memory, and a help to operators:
//! no promise of the protocol rests on it.

use alea_wire::link::{Ability, Heartbeat, Introduction, Suspicion};
use alea_wire::{Committee, ReplicaId, ReplicaSet};

/// One return may be a slow handshake of a process that has just died.
const RETURNS_OF_TWINS: u32 = 3;

/// How many of a peer's earlier runs are remembered.
const RUNS_MAX: usize = 4;

#[derive(Clone, Default)]
struct Peer {
    /// The present run last.
    runs: Vec<u64>,
    heartbeat: Heartbeat,
    returns: u32,
    suspicion: Option<Suspicion>,
}

pub(crate) struct Acquaintances {
    peers: Vec<Peer>,
    /// The peers that say that this replica's data is old.
    accusers: ReplicaSet,
}

impl Acquaintances {
    pub(crate) fn new(committee: Committee) -> Self {
        Self {
            peers: vec![Peer::default(); committee.size()],
            accusers: ReplicaSet::default(),
        }
    }

    /// Takes in a hello.
    pub(crate) fn meet(
        &mut self,
        id: ReplicaId,
        Introduction { run, round }: Introduction,
    ) -> Option<Suspicion> {
        let peer = &mut self.peers[id.index()];
        match peer.runs.iter().position(|&known| known == run) {
            Some(index) if index + 1 == peer.runs.len() => return None,
            Some(index) => {
                peer.runs.remove(index);
                peer.returns = peer.returns.saturating_add(1);
            }
            None if round.is_some_and(|round| round < peer.heartbeat.round) => {
                peer.suspicion = Some(Suspicion::OldData { run });
                return peer.suspicion;
            }
            None => peer.returns = 0,
        }
        peer.runs.push(run);
        peer.runs.drain(..peer.runs.len().saturating_sub(RUNS_MAX));
        peer.heartbeat = Heartbeat {
            round: round.unwrap_or(0),
            ability: Ability::Able,
        };
        peer.suspicion = (peer.returns >= RETURNS_OF_TWINS).then_some(Suspicion::Twins);
        peer.suspicion
    }

    pub(crate) fn suspicion(&self, id: ReplicaId) -> Option<Suspicion> {
        self.peers[id.index()].suspicion
    }

    pub(crate) fn hear(&mut self, id: ReplicaId, run: u64, heartbeat: Heartbeat) {
        let peer = &mut self.peers[id.index()];
        if peer.runs.last() == Some(&run) {
            peer.heartbeat = heartbeat;
        }
    }

    /// Notes whether a peer says that this replica's data is old. Returns all that do.
    pub(crate) fn note_accusation(&mut self, id: ReplicaId, accuses: bool) -> ReplicaSet {
        match accuses {
            true => self.accusers.insert(id),
            false => self.accusers.remove(id),
        };
        self.accusers
    }

    /// The peers whose last heartbeat gave this ability.
    pub(crate) fn with(&self, ability: Ability) -> ReplicaSet {
        let peers = (0..).map(ReplicaId).zip(&self.peers);
        peers
            .filter_map(|(id, peer)| (peer.heartbeat.ability == ability).then_some(id))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: ReplicaId = ReplicaId(1);

    fn meet(known: &mut Acquaintances, run: u64, round: Option<u64>) -> Option<Suspicion> {
        known.meet(PEER, Introduction { run, round })
    }

    #[test]
    fn a_shorter_log_is_refused_every_time_unless_it_is_rejoining() {
        let mut known = Acquaintances::new(Committee::new(4).unwrap());
        assert_eq!(meet(&mut known, 1, Some(0)), None);
        let (round, ability) = (50, Ability::Able);
        known.hear(PEER, 1, Heartbeat { round, ability });
        for run in [2, 2, 3] {
            let suspicion = meet(&mut known, run, Some(49));
            assert_eq!(suspicion, Some(Suspicion::OldData { run }));
        }
        assert_eq!(meet(&mut known, 4, Some(50)), None);
        assert_eq!(meet(&mut known, 5, None), None);
        // A late heartbeat of the run before says nothing of this one.
        known.hear(PEER, 4, Heartbeat { round, ability });
        assert_eq!(meet(&mut known, 6, Some(3)), None);
    }

    #[test]
    fn runs_that_take_turns_are_twins_and_any_number_of_restarts_are_not() {
        let mut known = Acquaintances::new(Committee::new(4).unwrap());
        for run in 1..1000 {
            for run in [run, run - 1, run, run] {
                assert_eq!(meet(&mut known, run, Some(0)), None);
            }
        }
        assert_eq!(known.peers[1].runs.len(), RUNS_MAX);
        let found = [1, 2, 1, 2, 1].map(|run| meet(&mut known, run, Some(0)));
        assert_eq!(found, [None, None, None, None, Some(Suspicion::Twins)]);
    }
}

//! Counting replicas' receipts for one request.

use alea_wire::client::Outcome;
use alea_wire::{Committee, ReplicaId, ReplicaSet};

#[derive(Default)]
pub struct Tally {
    voters: ReplicaSet,
    /// The first outcome heard and its votes. Correct replicas agree, so `others` seldom allocates.
    first: Option<(Outcome, usize)>,
    others: Vec<(Outcome, usize)>,
    /// Votes for `Expired` or `TooOld`.
    lapsed: usize,
}

impl Tally {
    /// Counts each replica's first receipt. Returns an outcome once a correct replica backs it.
    pub fn count(
        &mut self,
        committee: Committee,
        replica: ReplicaId,
        outcome: Outcome,
    ) -> Option<Outcome> {
        if !self.voters.insert(replica) {
            return None;
        }
        let first = self.first.get_or_insert((outcome, 0));
        let known = std::iter::once(first)
            .chain(&mut self.others)
            .find(|(known, _)| *known == outcome);
        let votes = known.map(|(_, votes)| {
            *votes += 1;
            *votes
        });
        if votes.is_none() {
            self.others.push((outcome, 1));
        }
        if votes.unwrap_or(1) >= committee.one_correct() {
            return Some(outcome);
        }
        // Correct replicas that answer at different times may split between these two. Either
        // shows that the request can no longer be ordered, which is all that `TooOld` claims.
        self.lapsed += usize::from(matches!(outcome, Outcome::Expired | Outcome::TooOld));
        (self.lapsed >= committee.one_correct()).then_some(Outcome::TooOld)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Outcome::*;

    fn verdicts(votes: &[(u16, Outcome)]) -> Vec<Option<Outcome>> {
        let (mut tally, committee) = (Tally::default(), Committee::new(4).unwrap());
        votes
            .iter()
            .map(|&(id, vote)| tally.count(committee, ReplicaId(id), vote))
            .collect()
    }

    #[test]
    fn only_distinct_replicas_that_agree_are_believed() {
        let (lie, truth) = (Ordered { position: 9 }, Ordered { position: 1 });
        let votes = [(0, lie), (0, lie), (1, truth), (0, truth), (2, truth)];
        assert_eq!(verdicts(&votes), [None, None, None, None, Some(truth)]);
    }

    #[test]
    fn one_expired_never_licenses_a_resend() {
        assert_eq!(verdicts(&[(0, Expired), (1, TooOld)]), [None, Some(TooOld)]);
        assert_eq!(
            verdicts(&[(0, Expired), (1, Expired)]),
            [None, Some(Expired)]
        );
    }
}

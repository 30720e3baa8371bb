//! Each rule at its threshold, for replica A of four.

use super::*;
use crate::testing::*;
use Vote::*;
use alea_wire::Preset;

struct Voter(Agreement, Effects);

impl Voter {
    fn new(preset: Preset) -> Self {
        let mut settings = context(4).settings;
        settings.parameters.preset = preset;
        Self(Agreement::new(&settings, Round(0)), Effects::default())
    }

    fn with_input(preset: Preset, value: bool) -> Self {
        let mut voter = Self::new(preset);
        voter.0.propose(value, &mut voter.1);
        assert_eq!(
            voter.hears(&[], Finish { value }),
            [Estimate { step: 0, value }]
        );
        voter
    }

    /// What it has cast, once `senders` have sent `vote`.
    fn hears(&mut self, senders: &[ReplicaId], vote: Vote) -> Vec<Vote> {
        (senders.iter()).for_each(|&from| self.0.on_vote(from, vote, &mut self.1));
        self.1.votes.drain(..).map(|(_, vote)| vote).collect()
    }

    /// What it casts when B and C have sent `vote`. B alone must change nothing.
    fn needs_two(&mut self, vote: Vote) -> Vec<Vote> {
        assert_eq!((self.hears(&[B, B], vote), &self.1.jobs), (vec![], &vec![]));
        self.hears(&[C], vote)
    }
}

#[test]
fn a_step_waits_for_each_quorum_and_releases_its_coin_share_last() {
    let (mut voter, step, value) = (Voter::with_input(Preset::Paper, true), 0, true);
    let (values, share) = (Values::Only(value), Signature::default());
    assert_eq!(
        voter.needs_two(Estimate { step, value }),
        [Aux { step, value }]
    );
    assert_eq!(
        voter.needs_two(Aux { step, value }),
        [Conf { step, values }]
    );
    assert_eq!(voter.needs_two(Conf { step, values }), []);
    let subject = Subject::Coin {
        round: Round(0),
        step,
    };
    assert_eq!(std::mem::take(&mut voter.1.jobs), [Job::Sign(subject)]);
    voter.0.on_share(step, share, &mut voter.1);
    assert_eq!(
        voter.hears(&[], Coin { step, share }),
        [Coin { step, share }]
    );
    assert_eq!(voter.needs_two(Coin { step, share }), []);
    assert!(matches!(voter.1.jobs[..], [Job::Combine { .. }]));
    // One step, three shares and four votes of its own.
    assert_eq!(voter.0.items(), 8);

    let after = |coin| {
        let (mut agreement, mut effects) = (voter.0.clone(), Effects::default());
        agreement.on_coin(step, Ok(coin), &mut effects);
        (agreement.decision(), effects.votes.pop().map(|vote| vote.1))
    };
    let next = Some(Estimate { step: 1, value });
    assert_eq!(
        (after(true), after(false)),
        ((Some(true), next), (None, next))
    );
}

#[test]
fn votes_count_only_for_accepted_values_and_a_split_takes_the_coin() {
    let (mut voter, step) = (Voter::with_input(Preset::Fast, false), 0);
    let aux = |value| Aux { step, value };
    assert_eq!(
        voter.needs_two(Estimate { step, value: false }),
        [aux(false)]
    );
    assert_eq!(voter.hears(&[B, C, D], aux(true)), []);
    let (relay, value) = (Relay { step, value: true }, true);
    let finishing = [relay, Finish { value }, Estimate { step: 1, value }];
    assert_eq!(voter.needs_two(relay), finishing);

    let mut voter = Voter::with_input(Preset::Fast, false);
    voter.hears(&[B, C], Estimate { step, value: false });
    voter.hears(&[B, C], relay);
    assert_eq!(voter.needs_two(aux(true)), [Estimate { step: 1, value }]);
    assert_eq!(voter.0.decision(), None);
}

#[test]
fn conf_votes_for_both_values_count_toward_the_same_quorum() {
    let (mut tally, mut accepted) = (step::Tally::default(), ByValue::default());
    (accepted[false], accepted[true]) = (true, true);
    for (sender, values) in [
        (A, Values::Only(true)),
        (B, Values::Both),
        (C, Values::Both),
    ] {
        assert_eq!(tally.union(accepted, 3), None);
        tally.add(sender, values);
    }
    assert_eq!(tally.union(accepted, 3), Some(Values::Both));
}

#[test]
fn it_decides_on_f_plus_one_finishes_and_stops_on_two_f_plus_one() {
    let (mut voter, value) = (Voter::new(Preset::Paper), true);
    assert_eq!(voter.needs_two(Finish { value }), [Finish { value }]);
    assert!(voter.0.is_over() && !voter.0.wants_input());
    let before = voter.0.items();
    assert_eq!(voter.hears(&[B, C, D], Estimate { step: 5, value }), []);
    assert_eq!(voter.0.items(), before);

    let mut observer = Voter(
        Voter::new(Preset::Fast).0.observing(true),
        Effects::default(),
    );
    assert!(!observer.0.wants_input());
    assert_eq!(observer.hears(&[B, C, D], Estimate { step: 0, value }), []);
    assert_eq!(observer.needs_two(Finish { value }), []);
    assert_eq!(
        (observer.0.decision(), observer.0.is_over()),
        (Some(true), true)
    );
}

#[test]
fn all_n_equal_inputs_decide_at_once_but_only_with_fixed_coins() {
    for (preset, decision) in [(Preset::Fast, Some(false)), (Preset::Paper, None)] {
        let (mut voter, input) = (
            Voter::with_input(preset, false),
            Estimate {
                step: 0,
                value: false,
            },
        );
        assert!(!voter.0.has_begun() && !voter.0.wants_input());
        voter.hears(&[B], input);
        assert!(voter.0.has_begun());
        voter.hears(&[C], input);
        assert_eq!(voter.0.inputs(false), [A, B, C].into_iter().collect());
        assert_eq!(voter.0.decision(), None);
        voter.hears(&[D], input);
        assert_eq!((voter.0.decision(), voter.0.is_over()), (decision, false));
    }
}

#[test]
fn after_a_split_all_n_equal_estimates_decide_with_no_real_coin_and_relays_do_not() {
    let (mut voter, step, value) = (Voter::with_input(Preset::Fast, false), 0, true);
    voter.hears(&[B], Estimate { step, value: false });
    voter.hears(&[C], Relay { step, value: false });
    voter.hears(&[C, D], Estimate { step, value });
    let cast = voter.hears(&[C, D], Aux { step, value });
    assert_eq!(cast, [Estimate { step: 1, value }]);
    voter.hears(&[B, C], Estimate { step: 1, value });
    assert_eq!(voter.hears(&[D], Relay { step: 1, value }), []);
    let cast = voter.hears(&[D], Estimate { step: 1, value });
    assert_eq!(cast, [Finish { value }]);
}

#[test]
fn votes_for_later_steps_are_kept_and_there_is_a_last_step() {
    let (mut voter, value) = (Voter::with_input(Preset::Fast, false), false);
    voter.hears(&[B, C], Estimate { step: 1, value });
    voter.hears(&[B, C], Estimate { step: 0, value });
    let cast = voter.hears(&[B, C], Aux { step: 0, value });
    assert_eq!(cast, [Estimate { step: 1, value }, Aux { step: 1, value }]);
    let before = voter.0.items();
    voter.hears(
        &[B],
        Estimate {
            step: STEPS_MAX,
            value,
        },
    );
    assert_eq!(voter.0.items(), before);

    let (mut voter, step, values) = (Voter::new(Preset::Fast), STEPS_MAX - 1, Values::Only(value));
    voter.0.restore(Estimate { step, value });
    voter.0.on_coin(step, Ok(true), &mut voter.1);
    voter.hears(&[B, C], Estimate { step, value });
    assert_eq!(
        voter.hears(&[B, C], Aux { step, value }),
        [Conf { step, values }]
    );
    assert_eq!(voter.hears(&[B, C], Conf { step, values }), []);
}

#[test]
fn the_planted_bug_drop_early_drops_votes_for_later_steps() {
    let mut voter = Voter::new(Preset::Fast);
    voter.0.flaw = Some(Flaw::DropEarly);
    voter.hears(
        &[B],
        Estimate {
            step: 1,
            value: true,
        },
    );
    assert_eq!(voter.0.items(), 1);
}

//! Rules that matter only in schedules too narrow for random runs to meet.

use alea_protocol::{Action, Agreement, Effects, Event, Job, Machine, Replica, Settings, Time};
use alea_wire::peer::{Message, Packet, Progress, Values, Vote};
use alea_wire::store::{Fence, Record, Recovered};
use alea_wire::{
    Batch, Checkpoint, Committee, Parameters, Preset, ReplicaId, Round, Slot, Subject,
};

const ROUND: Round = Round(0);

fn settings(preset: Preset) -> Settings {
    let parameters = Parameters {
        cluster: Default::default(),
        committee: Committee::new(4).unwrap(),
        preset,
        window: 1000,
        keyed_window: 16,
        batch_bytes_max: 1 << 22,
    };
    Settings::new(parameters, ReplicaId(0), 10, 2, 0)
}

fn log(is_full: bool) -> Event {
    Event::Log(alea_protocol::LogState {
        is_full,
        ..Default::default()
    })
}

fn empty() -> Recovered {
    Recovered::empty(Committee::new(4).unwrap())
}

/// What a replica that starts from `recovered` does first, when its peers have said this.
fn reaction(recovered: Recovered, said: impl IntoIterator<Item = (u16, Message)>) -> Vec<Action> {
    let mut replica = Replica::new(settings(Preset::Paper), recovered);
    for (from, message) in said {
        let (from, packet) = (ReplicaId(from), message.into());
        replica.handle(Time::ZERO, Event::Packet { from, packet });
    }
    let mut actions = Vec::new();
    replica.poll(Time::ZERO, &mut actions);
    actions
}

fn signed(actions: Vec<Action>) -> Vec<Subject> {
    let subjects = actions.into_iter().filter_map(|action| match action {
        Action::Job(Job::Sign(subject)) => Some(subject),
        _ => None,
    });
    subjects.collect()
}

/// A peer that is still in step 0 may need this relay to accept the value of an AUX vote.
#[test]
fn a_value_is_relayed_in_a_step_that_was_left() {
    let (mut agreement, effects) = (
        Agreement::new(&settings(Preset::Fast), ROUND),
        &mut Effects::default(),
    );
    let (step, value) = (0, false);
    agreement.propose(value, effects);
    for vote in [Vote::Estimate { step, value }, Vote::Aux { step, value }] {
        (1..3).for_each(|from| agreement.on_vote(ReplicaId(from), vote, effects));
    }
    let next_step = (ROUND, Vote::Estimate { step: 1, value });
    assert_eq!(effects.votes.drain(..).next_back(), Some(next_step));

    let relay = Vote::Relay { step, value: true };
    agreement.on_vote(ReplicaId(3), relay, effects);
    assert_eq!(effects.votes, []);
    agreement.on_vote(ReplicaId(2), relay, effects);
    assert_eq!(effects.votes, [(ROUND, relay)]);
}

#[test]
fn a_coin_share_that_a_restart_overtook_is_released_after_it() {
    let (step, value, values) = (0, true, Values::Both);
    let mut votes = vec![
        Vote::Estimate { step, value },
        Vote::Aux { step, value },
        Vote::Conf { step, values },
    ];
    let mut signed_after = |vote| {
        votes.push(vote);
        let mut recovered = empty();
        recovered.votes = votes.iter().map(|vote| (ROUND, *vote)).collect();
        signed(reaction(recovered, []))
    };
    // While it may still be in that step, the share must wait for its peers' CONF votes.
    assert_eq!(signed_after(Vote::Relay { step, value: false }), []);
    let coin = Subject::Coin { round: ROUND, step };
    assert_eq!(signed_after(Vote::Estimate { step: 1, value }), [coin]);
    let share = Default::default();
    assert_eq!(signed_after(Vote::Coin { step, share }), []);
}

#[test]
fn only_a_state_of_its_own_log_is_signed_however_many_ask() {
    let own = empty().statement;
    let (mut later, mut other) = (own.clone(), own.clone());
    later.ledger.round = Round(5);
    other.heads[0] = Slot(1);
    for (state, is_signed) in [(own, true), (later, false), (other, false)] {
        for askers in 1..=3 {
            let ask = |from| (from, Message::AskCheckpoint(Box::new(state.clone())));
            let expected = Vec::from_iter(is_signed.then(|| state.subject()));
            assert_eq!(signed(reaction(empty(), (1..=askers).map(ask))), expected);
        }
    }
}

/// The lost log may have been a window past the highest report, and have voted a window past that.
#[test]
fn a_rejoining_replica_casts_no_vote_until_two_windows_past_its_peers() {
    let fences = |rounds: &[u64]| {
        let report = |(from, &round)| {
            let (round, slot, votes) = (Round(round), Slot(0), Vec::new());
            let progress = Progress { round, slot };
            (from, Message::Votes { progress, votes })
        };
        let mut recovered = empty();
        recovered.fence = Fence::Unknown;
        let actions = reaction(recovered, (1..).zip(rounds).map(report));
        Vec::from_iter(actions.into_iter().filter_map(|action| match action {
            Action::Persist(Record::Fence(fence)) => Some(fence),
            _ => None,
        }))
    };
    assert_eq!(fences(&[900, 1000]), []);
    assert_eq!(fences(&[900, 1000, 0]), [Fence::Rounds(Round(1128))]);
}

#[test]
fn a_log_may_prune_past_its_own_checkpoint_only_once_a_correct_peer_has_a_later_one() {
    let mut recovered = empty();
    (recovered.statement.ledger.round, recovered.delivered) = (Round(10), Round(10));
    let mut replica = Replica::new(settings(Preset::Fast), recovered);
    let covered = [(1, 1000), (1, 2000), (2, 9), (3, 10)].map(|(from, round)| {
        let (mut statement, signature) = (empty().statement, Default::default());
        statement.ledger.round = Round(round);
        let checkpoint = Box::new(Checkpoint {
            statement,
            signature,
        });
        let (from, packet) = (ReplicaId(from), Message::Checkpoint(checkpoint).into());
        replica.handle(Time::ZERO, Event::Packet { from, packet });
        let mut actions = Vec::new();
        replica.poll(Time::ZERO, &mut actions);
        matches!(actions.first(), Some(Action::Covered(true)))
    });
    assert_eq!(covered, [false, false, false, true]);
}

#[test]
fn a_full_log_is_given_no_proposal_until_it_has_room() {
    let mut recovered = empty();
    (recovered.statement.ledger.round, recovered.delivered) = (Round(10), Round(10));
    let mut replica = Replica::new(settings(Preset::Fast), recovered);
    replica.handle(Time::ZERO, log(true));
    let (message, batch) = (Message::Send { slot: Slot(0) }, Some(Batch::new([])));
    let (from, packet) = (ReplicaId(1), Packet { message, batch });
    replica.handle(Time::ZERO, Event::Packet { from, packet });
    let stored = [true, true, false].map(|is_full| {
        let mut actions = Vec::new();
        replica.handle(Time::ZERO, log(is_full));
        replica.poll(Time::ZERO, &mut actions);
        let stores =
            |action| matches!(action, &Action::Persist(Record::Batch { signed: true, .. }));
        actions.iter().any(stores)
    });
    assert_eq!(stored, [false, false, true]);
}

#[test]
fn the_report_says_what_keeps_a_replica_from_signing() {
    let mut recovered = empty();
    (recovered.statement.ledger.round, recovered.delivered) = (Round(10), Round(10));
    let (statement, signature) = (empty().statement, Default::default());
    let checkpoint = Some(Checkpoint {
        statement,
        signature,
    });
    let (round, slots) = (Round(0), [0, 16, 0, 0].map(Slot).to_vec());
    (recovered.checkpoint, recovered.fence) = (checkpoint.clone(), Fence::Slots { round, slots });
    let mut replica = Replica::new(settings(Preset::Fast), recovered);
    replica.handle(Time::ZERO, log(true));
    // Its position, for each peer, waits until the empty batch that it was nudged for is durable.
    let (from, packet) = (ReplicaId(1), Message::Nudge.into());
    replica.handle(Time::ZERO, Event::Packet { from, packet });
    replica.poll(Time::ZERO, &mut Vec::new());
    let report = replica.report();
    assert!(report.held && report.rejoining && report.items > 3);
    assert_eq!(
        (report.fenced, report.checkpoint),
        ([from].into_iter().collect(), checkpoint)
    );
}

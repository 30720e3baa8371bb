use super::*;
use crate::testing::*;

fn decide(cx: &mut Context, lanes: &mut Lanes, round: u64, value: bool) {
    for peer in [B, C] {
        lanes.on_vote(cx, &Fence::None, peer, Round(round), Vote::Finish { value });
    }
}

#[test]
fn a_round_stands_for_the_slot_that_the_earlier_ones_of_its_lane_left() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let mut lanes = Lanes::new(&mut cx, Round(0), &[]);
    for round in (1..10).rev() {
        decide(&mut cx, &mut lanes, round, [1, 9].contains(&round));
        lanes.settle(&mut cx, &mut queues);
    }
    let won = Vec::from_iter(lanes.won());
    assert_eq!(won, [(Round(1), Slot(0)), (Round(9), Slot(1))]);
    assert_eq!(lanes.next_decision(), None);
    decide(&mut cx, &mut lanes, 0, false);
    lanes.settle(&mut cx, &mut queues);
    assert_eq!(lanes.next_decision(), Some(Decision::Pass));
    lanes.advance();
    assert_eq!(lanes.next_decision(), Some(Decision::Deliver(B, Slot(0))));
}

#[test]
fn a_certificate_gets_a_one_and_the_rounds_in_its_way_zeros_once_those_are_durable() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let (mut lanes, peers) = (Lanes::new(&mut cx, Round(0), &[]), peers_at(&cx, 0));
    assert!(!lanes.give_inputs(&mut cx, &queues, &Fence::None));
    queues.prove(&mut cx.outbox, cert(C, 0, &batch(1)));
    assert!(!lanes.give_inputs(&mut cx, &queues, &Fence::Unknown));
    assert!(lanes.give_inputs(&mut cx, &queues, &Fence::None));
    lanes.send_votes(&mut cx, &queues, &peers, Round(0));
    assert_eq!(sent(&mut cx), []);
    sync(&mut cx);
    let input = |round, value| (Round(round), Vote::Estimate { step: 0, value });
    let votes = Message::Votes {
        progress: Default::default(),
        votes: vec![input(0, false), input(1, false), input(2, true)],
    };
    assert_eq!(sent(&mut cx), [B, C, D].map(|peer| (peer, votes.clone())));
}

/// Takes the certificates of these slots, and gives the inputs that are due. Returns those in B's lane.
fn inputs_with(
    cx: &mut Context,
    (lanes, queues): (&mut Lanes, &mut Queues),
    proven: &[(ReplicaId, u64)],
) -> Vec<bool> {
    for &(queue, slot) in proven {
        queues.prove(&mut cx.outbox, cert(queue, slot, &batch(1)));
    }
    lanes.settle(cx, queues);
    lanes.give_inputs(cx, queues, &Fence::None);
    let rounds = (1..).step_by(4).map(Round);
    rounds
        .map_while(|round| lanes.agreements.get(&round)?.input())
        .collect()
}

#[test]
fn rounds_of_a_lane_overlap_only_with_the_certificate_of_every_slot_that_they_may_be_about() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let mut lanes = Lanes::new(&mut cx, Round(0), &[]);
    let mut inputs = |proven: &[_]| inputs_with(&mut cx, (&mut lanes, &mut queues), proven);
    assert_eq!(inputs(&[(C, 0)]), [false]);
    // Round 1 may yet decide 1, and round 5 would then be about slot 1.
    assert_eq!(inputs(&[(B, 0), (B, 2)]), [false]);
    assert_eq!(inputs(&[(B, 1)]), [false, true, true]);
    decide(&mut cx, &mut lanes, 1, false);
    let inputs = inputs_with(&mut cx, (&mut lanes, &mut queues), &[]);
    assert_eq!(inputs, [false, true, true, true]);
}

/// Otherwise two replicas could take turns at 1 and 0, each counting on a round that the other loses.
#[test]
fn once_a_proven_head_is_passed_over_its_lane_gets_no_zeros_until_it_moves() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let mut lanes = Lanes::new(&mut cx, Round(0), &[]);
    let mut inputs = |outcomes: &[(u64, bool)], proven: &[_]| {
        (outcomes.iter()).for_each(|&(round, value)| decide(&mut cx, &mut lanes, round, value));
        inputs_with(&mut cx, (&mut lanes, &mut queues), proven)
    };
    assert_eq!(inputs(&[], &[(B, 0), (C, 0), (C, 1)]), [true, false]);
    let lost = inputs(&[(1, false), (5, false)], &[(C, 2), (C, 3)]);
    assert_eq!(lost, [true, false, true]);
    assert_eq!(inputs(&[(9, true)], &[]), [true, false, true, false]);
}

#[test]
fn a_proposer_that_has_input_zero_is_followed_only_in_a_round_that_is_in_the_way() {
    for (proven, expected) in [(&[(B, 0)][..], true), (&[(B, 0), (C, 0)], false)] {
        let (mut cx, mut queues) = (context(4), queues(4));
        let mut lanes = Lanes::new(&mut cx, Round(0), &[]);
        let (step, value) = (0, false);
        lanes.on_vote(
            &mut cx,
            &Fence::None,
            B,
            Round(1),
            Vote::Estimate { step, value },
        );
        let inputs = inputs_with(&mut cx, (&mut lanes, &mut queues), proven);
        assert_eq!(inputs, [expected]);
    }
}

#[test]
fn the_votes_after_equal_inputs_leave_late_and_those_after_split_inputs_at_once() {
    for (last, waits) in [(true, true), (false, false)] {
        let (mut cx, mut queues) = (context(4), queues(4));
        let (mut lanes, peers) = (Lanes::new(&mut cx, Round(0), &[]), peers_at(&cx, 0));
        inputs_with(&mut cx, (&mut lanes, &mut queues), &[(A, 0)]);
        let leaves = |cx: &mut Context, lanes: &mut Lanes| {
            lanes.send_votes(cx, &queues, &peers, Round(0));
            sync(cx);
            !sent(cx).is_empty()
        };
        assert!(leaves(&mut cx, &mut lanes));
        for (peer, value) in [(B, true), (C, true), (D, last)] {
            let input = Vote::Estimate { step: 0, value };
            lanes.on_vote(&mut cx, &Fence::None, peer, Round(0), input);
        }
        assert_eq!(leaves(&mut cx, &mut lanes), !waits);
        wait(&mut cx, 10);
        assert_eq!(leaves(&mut cx, &mut lanes), waits);
    }
}

#[test]
fn a_proposer_that_declines_every_round_cannot_run_rounds_without_end() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let mut lanes = Lanes::new(&mut cx, Round(0), &[]);
    let (step, value) = (0, false);
    // An undecided 0 keeps a later round from getting a 1.
    inputs_with(&mut cx, (&mut lanes, &mut queues), &[(C, 0)]);
    let gets_a_one = |turn: &u64| {
        for ahead in *turn..turn + 4 {
            let decline = Vote::Estimate { step, value };
            lanes.on_vote(&mut cx, &Fence::None, B, Round(4 * ahead + 1), decline);
        }
        inputs_with(&mut cx, (&mut lanes, &mut queues), &[(B, 0), (B, 1)]);
        while lanes.give_inputs(&mut cx, &queues, &Fence::None) {}
        let input = lanes.agreements[&Round(4 * turn + 1)].input();
        (4 * turn..4 * turn + 4).for_each(|round| decide(&mut cx, &mut lanes, round, false));
        lanes.settle(&mut cx, &mut queues);
        (0..4).for_each(|_| lanes.advance());
        input == Some(true)
    };
    assert!((0..16).find(gets_a_one).is_some());
}

#[test]
fn a_lane_that_was_contested_gets_zeros_again_after_a_jump() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let mut lanes = Lanes::new(&mut cx, Round(0), &[]);
    inputs_with(&mut cx, (&mut lanes, &mut queues), &[(B, 0)]);
    decide(&mut cx, &mut lanes, 1, false);
    lanes.settle(&mut cx, &mut queues);
    lanes.move_to(Round(100));
    queues.move_to(&[0, 1, 0, 0].map(Slot));
    inputs_with(&mut cx, (&mut lanes, &mut queues), &[(C, 0)]);
    let input = lanes.agreements.get(&Round(101)).and_then(Agreement::input);
    assert_eq!(input, Some(false));
}

#[test]
fn a_certificate_whose_round_is_lost_goes_to_the_peers_that_did_not_input_one() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let mut lanes = Lanes::new(&mut cx, Round(0), &[]);
    inputs_with(&mut cx, (&mut lanes, &mut queues), &[(B, 0)]);
    for (peer, value) in [(B, true), (C, false)] {
        let input = Vote::Estimate { step: 0, value };
        lanes.on_vote(&mut cx, &Fence::None, peer, Round(1), input);
    }
    decide(&mut cx, &mut lanes, 1, false);
    lanes.settle(&mut cx, &mut queues);
    let lost = Message::Final(cert(B, 0, &batch(1)));
    assert_eq!(sent(&mut cx), [C, D].map(|peer| (peer, lost.clone())));
}

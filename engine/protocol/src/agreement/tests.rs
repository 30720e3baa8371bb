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
fn a_proof_gets_a_one_and_the_rounds_in_its_way_zeros_once_those_are_durable() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let (mut lanes, peers) = (Lanes::new(&mut cx, Round(0), &[]), peers_at(&cx, 0));
    assert!(!lanes.give_inputs(&mut cx, &queues, &Fence::None));
    queues.prove(&mut cx.outbox, proof(C, 0, &batch(1)));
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

use super::*;
use crate::Time;
use alea_wire::Digest;

fn fenced_for_slots(cx: &Context) -> Rejoin {
    let (round, slots) = (Round(0), [16, 16, 16, 0].map(Slot).to_vec());
    Rejoin::new(cx.committee, Fence::Slots { round, slots })
}

#[test]
fn rounds_that_were_observed_stay_observed_when_a_fence_is_lowered() {
    let (mut cx, queues) = (context(7), queues(7));
    let mut rejoin = Rejoin::new(cx.committee, Fence::Unknown);
    for (peer, round) in (1..).zip([1 << 40, 0, 0, 0, 0]) {
        rejoin.on_claim(ReplicaId(peer), Round(round));
    }
    rejoin.poll(&mut cx, &queues, Round(0));
    assert!(!rejoin.fence().may_vote(Round(1 << 40)));
    rejoin.on_claim(ReplicaId(6), Round(0));
    rejoin.poll(&mut cx, &queues, Round(500));
    assert_eq!(*rejoin.fence(), Fence::Rounds(Round(500 + 7 * 16)));
}

#[test]
fn a_fenced_queue_is_nudged_once_for_each_slot_and_again_after_a_wait() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let mut rejoin = fenced_for_slots(&cx);
    let mut nudged = |heads: [u64; 4], milliseconds| {
        wait(&mut cx, milliseconds);
        queues.move_to(&heads.map(Slot));
        rejoin.poll(&mut cx, &queues, Round(0));
        let nudges = sent(&mut cx)
            .into_iter()
            .filter(|it| it.1 == Message::Nudge);
        Vec::from_iter(nudges.map(|it| it.0))
    };
    assert_eq!(nudged([0, 0, 0, 0], 0), [B, C]);
    assert_eq!(nudged([0, 0, 1, 1], 0), [C]);
    assert_eq!(nudged([0, 0, 1, 1], 600), [B, C]);
}

#[test]
fn the_own_queue_is_refilled_with_what_most_peers_hold_once_all_correct_have_said() {
    let (mut cx, queues) = (context(4), queues(4));
    let mut rejoin = fenced_for_slots(&cx);
    let holding = |byte, slots| Vec::from_iter((0..slots).map(|at| (Slot(at), Digest([byte; 32]))));
    let backwards = holding(2, 2).into_iter().rev().collect();
    for (peer, batches) in [
        (B, holding(1, 16)),
        (D, holding(2, 17)),
        (D, backwards),
        (C, holding(1, 2)),
    ] {
        rejoin.on_holding(&mut cx, peer, batches);
        assert_eq!(rejoin.own_slot(&cx, &queues), None);
    }
    rejoin.on_holding(&mut cx, D, holding(2, 1));
    assert_eq!(
        rejoin.forgotten(&cx, &queues),
        Some((Slot(0), Digest([1; 32])))
    );
}

#[test]
fn a_peer_gets_a_burst_of_empty_batches_and_then_one_every_ten_seconds() {
    let mut cx = context(4);
    let mut rejoin = Rejoin::new(cx.committee, Fence::None);
    let mut allowed = |seconds| {
        cx.clock.set(Time::from_secs(seconds));
        (0..1000).filter(|_| rejoin.allows_nudge(&cx, B)).count()
    };
    assert_eq!([100, 100, 130].map(&mut allowed), [256, 0, 3]);
}

#[test]
fn a_lost_disk_is_fenced_for_two_round_windows_and_then_one_slot_window() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let mut rejoin = Rejoin::new(cx.committee, Fence::Unknown);
    for (peer, round) in [(B, 10), (C, 30), (D, 20)] {
        assert!(!rejoin.fence().may_vote(Round(1000)));
        rejoin.on_claim(peer, Round(round));
        rejoin.poll(&mut cx, &queues, Round(0));
    }
    assert_eq!(*rejoin.fence(), Fence::Rounds(Round(158)));
    rejoin.poll(&mut cx, &queues, Round(157));
    assert!(!rejoin.fence().may_vote(Round(157)) && !rejoin.fence().may_sign(B, Slot(99)));
    queues.move_to(&[Slot(3); 4]);
    rejoin.poll(&mut cx, &queues, Round(158));
    assert!(!rejoin.fence().may_sign(B, Slot(18)) && rejoin.fence().may_sign(B, Slot(19)));
    for (last, is_under_way) in [(18, true), (19, false)] {
        queues.move_to(&[19, 19, 19, last].map(Slot));
        rejoin.poll(&mut cx, &queues, Round(300));
        assert_eq!(rejoin.is_under_way(), is_under_way);
    }
}

//! Backfill while a member of the epoch before is still there.

use super::*;
use crate::recovery::backfill::OUTGOING_WAITS;

const OUTGOING: ReplicaId = ReplicaId(127);
const END: u64 = 7;

fn with_a_gap() -> (Context, Backfill) {
    let (mut cx, mut backfill) = (context(4), Backfill::default());
    cx.outgoing.insert(OUTGOING);
    backfill.set_gap(Some(END), true);
    (cx, backfill)
}

/// Whom it asks once the wait is over.
fn asked(cx: &mut Context, backfill: &mut Backfill) -> Option<ReplicaId> {
    wait(cx, 60_000);
    backfill.poll(cx, &peers_at(cx, 9));
    sent(cx).pop().map(|it| it.0)
}

#[test]
fn an_outgoing_member_that_keeps_reconnecting_costs_no_peer_its_turn() {
    let (mut cx, mut backfill) = with_a_gap();
    for peer in [B, C, D, OUTGOING].repeat(2) {
        backfill.on_outgoing();
        assert_eq!(asked(&mut cx, &mut backfill), Some(peer));
    }
}

/// It has no block of this epoch, and may be the last to have those before.
#[test]
fn an_outgoing_member_is_kept_while_members_may_bring_the_gap_back_to_its_blocks() {
    let (mut cx, mut backfill) = with_a_gap();
    for peer in [B, C, D, OUTGOING] {
        assert_eq!(asked(&mut cx, &mut backfill), Some(peer));
    }
    for (peer, is_spent) in [(OUTGOING, false), (D, false), (C, true)] {
        backfill.on_lacking(peer, END);
        assert_eq!(backfill.is_spent(&cx, OUTGOING), is_spent);
    }
}

#[test]
fn a_gap_that_all_members_lack_is_not_settled_before_an_outgoing_member_has_had_its_turns() {
    for answers in [true, false] {
        let (mut cx, mut backfill) = with_a_gap();
        for _ in 0..if answers { 1 } else { OUTGOING_WAITS } {
            for peer in [B, C, D, OUTGOING] {
                assert_eq!(asked(&mut cx, &mut backfill), Some(peer));
                assert!(!backfill.is_settled(&cx));
                if peer != OUTGOING || answers {
                    backfill.on_lacking(peer, END);
                }
            }
            assert_eq!(backfill.is_settled(&cx), answers);
            assert_eq!(asked(&mut cx, &mut backfill), None);
        }
        assert!(backfill.is_settled(&cx));
        assert_eq!(backfill.is_spent(&cx, OUTGOING), answers);
    }
}

#[test]
fn an_outgoing_member_that_comes_ends_the_rest_between_passes() {
    let (mut cx, mut backfill) = with_a_gap();
    for peer in [Some(B), Some(C), Some(D), Some(OUTGOING), None] {
        assert_eq!(asked(&mut cx, &mut backfill), peer);
    }
    backfill.on_outgoing();
    let peers = peers_at(&cx, 9);
    backfill.poll(&mut cx, &peers);
    assert_eq!(sent(&mut cx), [(B, Message::AskBlockRange { end: END })]);
}

mod answers;
mod asking;
mod checkpoints;
mod jump;
mod outgoing;
mod rejoin;

use super::*;
use crate::context::Context;
use crate::fence::Fencing;
use crate::testing::*;
use crate::{Action, Done, Job, Ledger};
use alea_wire::block_range::{BlockRange, Outline};
use alea_wire::peer::{BatchId, History, Message};
use alea_wire::store::{Fence, Recovered};
use alea_wire::{Checkpoint, ReplicaId, Round, Slot, Statement, WindowKind};

fn state(cx: &Context, round: u64) -> Statement {
    let mut state = Recovered::empty(cx.committee).statement;
    state.ledger.round = Round(round);
    state
}

/// Gives `checkpoints` a true checkpoint from a peer.
fn hear(cx: &mut Context, checkpoints: &mut Checkpoints, from: ReplicaId, round: u64) {
    hear_of(cx, checkpoints, from, state(cx, round));
}

fn hear_of(cx: &mut Context, checkpoints: &mut Checkpoints, from: ReplicaId, statement: Statement) {
    let (subject, signature, valid) = (statement.subject(), Default::default(), true);
    let checkpoint = Checkpoint {
        statement,
        signature,
    };
    checkpoints.on_checkpoint(cx, from, checkpoint);
    if jobs(cx) == [Job::Verify { subject, signature }] {
        let verdict = Done::Verified {
            subject,
            signature,
            valid,
        };
        checkpoints.on_job(cx, verdict);
    }
}

/// The receiver of each message that has left since the last look.
fn receivers(cx: &mut Context) -> Vec<ReplicaId> {
    sent(cx).into_iter().map(|(to, _)| to).collect()
}

#[test]
fn a_history_counts_only_for_the_rounds_in_the_window() {
    let mut cx = context(4);
    let (mut catch_up, one) = (CatchUp::new(cx.committee), cert(B, 0, &batch(1)));
    let history = History {
        from: Round(0),
        until: Round(u64::MAX),
        delivered: vec![(Round(1), one), (Round(5), one), (Round(9), one)],
    };
    for (peer, is_covered) in [(B, false), (C, true)] {
        let outcomes = catch_up.on_history(&mut cx, peer, history.clone(), Round(4)..Round(6));
        assert_eq!(outcomes, [(Round(4), None), (Round(5), Some(one))]);
        assert_eq!(catch_up.has_covered(Round(5)), is_covered);
    }
    assert!(!catch_up.has_covered(Round(6)));
}

#[test]
fn a_false_filler_turns_the_question_to_the_next_peer() {
    let (mut cx, mut queues, mut gaps) = (context(4), queues(4), Gaps::new());
    let (peers, place) = (peers_at(&cx, 9), (D, Slot(0)));
    queues.prove(&mut cx.outbox, cert(D, 0, &batch(1)));
    for (peer, answer) in [(B, batch(2)), (C, batch(1))] {
        assert!(queues.get(D, Slot(0)).batch.is_none());
        gaps.fill(&mut cx, &queues, &peers, [(place, false)].into_iter(), None);
        assert!(matches!(sent(&mut cx)[..], [(to, Message::Fetch { .. })] if to == peer));
        gaps.on_filler(
            &mut cx,
            &mut queues,
            peer,
            BatchId::Slot(D, Slot(0)),
            answer,
            None,
        );
    }
    assert_eq!(queues.get(D, Slot(0)).batch, Some(batch(1)));
}

#[test]
fn peers_are_asked_for_a_gap_in_turn_and_only_the_asked_are_heard() {
    let (mut cx, mut backfill) = (context(4), Backfill::default());
    let peers = peers_at(&cx, 9);
    let filled = std::cell::Cell::new(0);
    let mut asked = |backfill: &mut Backfill, milliseconds| {
        wait(&mut cx, milliseconds);
        backfill.poll(&mut cx, &peers);
        match actions(&mut cx).pop()? {
            Action::Send { to, .. } => return to.iter().next(),
            Action::Fill(_) => filled.set(filled.get() + 1),
            other => panic!("{other:?}"),
        }
        None
    };
    let outline = Outline {
        tree: None,
        end: 7,
        previous: Default::default(),
        blocks: vec![1],
    };
    let batch = batch(1);
    let block_range = BlockRange { outline, batch };
    assert_eq!(asked(&mut backfill, 0), None);
    assert!(backfill.set_gap(Some(7), true) && !backfill.set_gap(Some(7), true));
    assert_eq!([0, 500].map(|ms| asked(&mut backfill, ms)), [Some(B), None]);
    backfill.on_block_range(C, block_range.clone());
    assert_eq!((asked(&mut backfill, 0), filled.get()), (None, 0));
    backfill.on_lacking(B, 7);
    assert_eq!(
        [0, 600].map(|ms| asked(&mut backfill, ms)),
        [Some(C), Some(D)]
    );
    let rest = [600, 499, 1].map(|ms| asked(&mut backfill, ms));
    assert_eq!(rest, [None, None, Some(B)]);
    // Late answers count, and the log sees each before anyone is asked again.
    for peer in [C, D, D] {
        backfill.on_block_range(peer, block_range.clone());
    }
    for (can_fill, count) in [(false, 0), (true, 1), (false, 1), (true, 2)] {
        assert_eq!(backfill.set_gap(Some(7), can_fill), can_fill);
        assert_eq!((asked(&mut backfill, 600), filled.get()), (None, count));
    }
    backfill.set_gap(Some(6), true);
    assert_eq!(asked(&mut backfill, 0), Some(C));
}

#[test]
fn peers_that_flood_get_block_ranges_in_turn_for_a_ninth_of_the_time_and_so_many_other_reads() {
    let mut cx = context(4);
    let ledger = Ledger::empty(&cx.settings);
    let (mut answers, mut served, mut reading) = (Answers::new(), Vec::new(), None);
    for time in (0..300).step_by(10) {
        if let Some(to) = reading.take() {
            answers.on_loaded(&mut cx, to, &Message::NoBlockRange { end: 7 });
        }
        for peer in [B, B, C] {
            answers.block_range(peer, 7);
            answers.poll(&mut cx);
        }
        for action in actions(&mut cx) {
            if let Action::Load { to, .. } = action {
                served.push((time, *reading.insert(to)));
            }
        }
        wait(&mut cx, 10);
    }
    assert_eq!(served, [(0, B), (90, B), (180, C), (270, B)]);
    (0..100).for_each(|_| answers.window(&mut cx, &ledger, D, (WindowKind::Keyed, 0)));
    assert_eq!(actions(&mut cx).len(), 16);
}

#[test]
fn a_false_block_range_leaves_the_timer_set_for_the_next_peer() {
    let (mut cx, mut backfill) = (context(4), Backfill::default());
    let peers = peers_at(&cx, 9);
    backfill.set_gap(Some(7), true);
    cx.clock.clear_deadline();
    backfill.poll(&mut cx, &peers);
    let deadline = cx.clock.deadline();
    let outline = Outline {
        tree: None,
        end: 7,
        previous: Default::default(),
        blocks: vec![1],
    };
    backfill.on_block_range(
        B,
        BlockRange {
            outline,
            batch: batch(1),
        },
    );
    cx.clock.clear_deadline();
    backfill.poll(&mut cx, &peers);
    assert!(matches!(actions(&mut cx).last(), Some(Action::Fill(_))));
    assert!(deadline.is_some() && cx.clock.deadline() == deadline);
}

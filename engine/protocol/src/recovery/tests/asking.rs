//! When a replica asks for what it lacks, and whom.

use super::*;

#[test]
fn history_is_asked_for_at_once_only_by_a_replica_that_is_far_behind() {
    for (round, expected) in [(24, [0, 3]), (25, [3, 0])] {
        let mut cx = context(4);
        let (mut catch_up, peers) = (CatchUp::new(cx.committee), peers_at(&cx, round));
        let questions = [0, 50].map(|milliseconds| {
            wait(&mut cx, milliseconds);
            catch_up.ask(&mut cx, &peers, Round(0));
            receivers(&mut cx).len()
        });
        assert_eq!(questions, expected);
    }
}

#[test]
fn a_peer_that_has_more_history_is_asked_as_soon_as_less_than_half_a_window_is_left() {
    for (round, expected) in [(65, [&[][..], &[B], &[]]), (64, [&[]; 3])] {
        let mut cx = context(4);
        let (mut catch_up, peers) = (CatchUp::new(cx.committee), peers_at(&cx, round));
        catch_up.ask(&mut cx, &peers, Round(0));
        assert_eq!(receivers(&mut cx), [B, C, D]);
        let (from, until, delivered) = (Round(0), Round(64), Vec::new());
        catch_up.on_history(
            &mut cx,
            B,
            History {
                from,
                until,
                delivered,
            },
            from..until,
        );
        let questions = [32, 33, 34].map(|delivered| {
            catch_up.ask(&mut cx, &peers, Round(delivered));
            receivers(&mut cx)
        });
        assert_eq!(questions, expected);
    }
}

#[test]
fn only_a_batch_that_is_lacking_and_has_room_is_asked_for() {
    let (mut cx, mut queues, mut gaps) = (context(4), queues(4), Gaps::new());
    let (peers, slots) = (peers_at(&cx, 9), [0, 5, 6]);
    for slot in slots {
        queues.prove(&mut cx.outbox, cert(D, slot, &batch(1)));
    }
    queues.store(&mut cx.outbox, D, Slot(0), batch(1), false);
    let decided = slots.map(|slot| ((D, Slot(slot)), false));
    gaps.fill(&mut cx, &queues, &peers, decided.into_iter(), None);
    let question = Message::Fetch(BatchId::Slot(D, Slot(5)), batch(1).digest());
    assert_eq!(sent(&mut cx), [(B, question)]);
}

#[test]
fn a_question_for_a_batch_that_was_lost_with_its_link_goes_to_the_next_peer_at_once() {
    let (mut cx, mut queues, mut gaps) = (context(4), queues(4), Gaps::new());
    let (peers, decided) = (peers_at(&cx, 9), [((D, Slot(0)), false)]);
    queues.prove(&mut cx.outbox, cert(D, 0, &batch(1)));
    for (relinked, expected) in [(D, &[B][..]), (D, &[]), (B, &[C])] {
        gaps.on_link_up(relinked);
        gaps.fill(&mut cx, &queues, &peers, decided.into_iter(), None);
        assert_eq!(receivers(&mut cx), expected);
    }
}

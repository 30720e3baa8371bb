use super::*;
use crate::agreement::Lanes;
use crate::context::Context;
use crate::testing::*;
use alea_wire::peer::{Message, Vote};
use alea_wire::store::Fence;
use alea_wire::{Round, Slot};

const LARGE: usize = 4 << 20;

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A replica whose peers are this round trip away, and whose broadcasts take half of that.
fn distant(round_trip: u64) -> Context {
    let mut cx = context(4);
    cx.settings.pipeline = 12;
    let known = vec![ms(round_trip), ms(round_trip), ms(60_000)];
    cx.broadcast_times.set_round_trips(known);
    cx.broadcast_times.add(D, ms(round_trip / 2));
    cx
}

/// How many batches leave, given all the time in the world, while none is delivered.
fn depth(
    cx: &mut Context,
    cycle: u64,
    (bytes, is_full): (usize, bool),
    busy_queues: usize,
) -> usize {
    let mut spacing = Spacing::default();
    spacing.on_delivery(ms(cycle), ms(cycle));
    wait(cx, 10_000);
    let (oldest, has_straggler) = (Time::ZERO, false);
    let draft = Draft {
        bytes,
        is_full,
        oldest,
    };
    let leaves = |&ahead: &usize| {
        spacing.is_due(
            cx,
            draft,
            Traffic {
                ahead,
                busy_queues,
                has_straggler,
            },
        )
    };
    (0..).take_while(leaves).count()
}

#[test]
fn full_batches_fill_a_long_link_as_far_as_windows_memory_and_the_setting_allow() {
    let full = (LARGE, true);
    assert_eq!(depth(&mut distant(0), 300, full, 4), 2);
    assert_eq!(depth(&mut distant(300), 1000, full, 4), 6);
    assert_eq!(depth(&mut distant(300), 1000, (1000, true), 4), 12);
    // On a narrow link more would only queue.
    assert_eq!(depth(&mut distant(100), 4000, full, 4), 2);
    assert_eq!(depth(&mut distant(300), 1000, full, 10), 3);
    let mut cx = distant(300);
    cx.settings.pipeline = 1;
    assert_eq!(depth(&mut cx, 1000, full, 4), 1);
}

#[test]
fn a_light_load_gets_more_batches_on_a_long_link_and_fewer_if_signatures_wait() {
    let light = (1000, false);
    assert_eq!(depth(&mut distant(0), 300, light, 4), 2);
    let mut cx = distant(100);
    assert_eq!(depth(&mut cx, 160, light, 4), 7);
    let subject = Subject::Coin {
        round: Round(0),
        step: 0,
    };
    for _ in 0..200 {
        cx.job_times.on_start(&Job::Sign(subject), ms(0));
        cx.job_times.on_end(subject, ms(5));
    }
    assert_eq!(depth(&mut cx, 160, light, 4), 4);
}

/// For how many milliseconds B's round keeps C's batch waiting, if B announces its slots at the
/// given times after that and never proves them.
fn grace_of_b(mut cx: Context, announced: &[(u64, u64)]) -> u64 {
    let (mut queues, mut lanes) = (queues(4), Lanes::new(&mut cx, Round(0), &[]));
    let peers = peers_at(&cx, 0);
    queues.prove(&mut cx.outbox, cert(C, 0, &batch(1)));
    let zero = (
        Round(1),
        Vote::Estimate {
            step: 0,
            value: false,
        },
    );
    let gives_up = |now: &u64| {
        for &(slot, _) in announced.iter().filter(|it| it.1 == *now) {
            queues.note_arrival(B, Slot(slot), cx.now());
        }
        lanes.give_inputs(&mut cx, &queues, &Fence::None);
        lanes.send_votes(&mut cx, &queues, &peers, Round(0));
        sync(&mut cx);
        wait(&mut cx, 1);
        (sent(&mut cx).iter())
            .any(|(_, it)| matches!(it, Message::Votes { votes, .. } if votes.contains(&zero)))
    };
    (0..10_000).find(gives_up).expect("every grace ends")
}

#[test]
fn a_busy_lane_is_waited_for_but_no_proposer_can_stretch_that() {
    assert_eq!(grace_of_b(distant(100), &[]), 0);
    assert_eq!(grace_of_b(distant(100), &[(0, 0)]), 212);
    assert_eq!(grace_of_b(distant(100), &[(1, 0)]), 312);
    assert_eq!(grace_of_b(distant(100), &[(1, 0), (0, 300)]), 312);
    // On a short link, guessing is cheaper than asking.
    assert_eq!(grace_of_b(distant(2), &[(1, 0)]), 0);
}

#[test]
fn a_proposer_that_is_late_as_a_rule_gets_no_grace_until_a_certificate_is_in_time() {
    for (taken, grace) in [([900, 900], 0), ([900, 100], 212)] {
        let mut cx = distant(100);
        (taken.iter()).for_each(|&taken| cx.broadcast_times.add(B, ms(taken)));
        assert_eq!(grace_of_b(cx, &[(0, 0)]), grace);
    }
}

#[test]
fn faulty_proposers_do_not_set_the_usual_time_even_if_few_others_propose() {
    let mut times = BroadcastTimes::new(Committee::new(7).unwrap());
    for (proposer, taken) in [(A, 5), (B, 900), (C, 900)] {
        times.add(proposer, ms(taken));
    }
    assert_eq!(times.scale(), Some(ms(5)));
}

#[test]
fn an_own_batch_that_was_slow_lengthens_the_grace_only_for_a_while() {
    for (age, grace) in [(0, 612), (800, 212)] {
        let mut cx = distant(100);
        cx.broadcast_times.set_own(cx.now(), ms(400));
        wait(&mut cx, age);
        assert_eq!(grace_of_b(cx, &[(0, 0)]), grace);
    }
}

#[test]
fn a_proposer_that_gives_no_word_is_no_longer_asked_for_one() {
    let (mut cx, mut queues) = (distant(100), queues(4));
    let mut lanes = Lanes::new(&mut cx, Round(0), &[]);
    for (round, peer) in (0..8).flat_map(|round| [(round, C), (round, D)]) {
        let finish = Vote::Finish { value: false };
        lanes.on_vote(&mut cx, &Fence::None, peer, Round(round), finish);
    }
    lanes.settle(&mut cx, &mut queues);
    queues.note_arrival(B, Slot(1), cx.now());
    queues.prove(&mut cx.outbox, cert(C, 0, &batch(1)));
    lanes.give_inputs(&mut cx, &queues, &Fence::None);
    // Had it waited for B, it would have set a time to give up.
    cx.clock.clear_deadline();
    lanes.give_inputs(&mut cx, &queues, &Fence::None);
    assert_eq!(cx.clock.deadline(), None);
}

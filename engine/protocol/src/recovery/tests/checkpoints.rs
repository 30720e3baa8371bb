use super::*;
use alea_wire::Signature;

/// Checkpoints whose log has gone from round 0, or from a checkpoint of round `covered`, to round 9.
fn uncovered(cx: &mut Context, covered: u64) -> Checkpoints {
    let mut checkpoints = Checkpoints::new(Default::default(), &state(cx, 0), None);
    hear(cx, &mut checkpoints, B, covered);
    for round in [covered, 9] {
        checkpoints.on_state(state(cx, round), 0);
    }
    checkpoints
}

fn poll(checkpoints: &mut Checkpoints, cx: &mut Context) {
    checkpoints.store(cx, |_, _| true);
    checkpoints.poll(cx, true);
}

/// When it asks for shares within three seconds, in milliseconds.
fn asks(cx: &mut Context, checkpoints: &mut Checkpoints) -> Vec<u64> {
    let asks_now = |_: &u64| {
        poll(checkpoints, cx);
        wait(cx, 10);
        (sent(cx).iter()).any(|(_, message)| matches!(message, Message::AskCheckpoint(_)))
    };
    (0..3000).step_by(10).filter(asks_now).collect()
}

fn sign(cx: &mut Context, checkpoints: &mut Checkpoints, round: u64) {
    let (subject, share) = (state(cx, round).subject(), Signature::default());
    poll(checkpoints, cx);
    assert_eq!(jobs(cx), [Job::Sign(subject)]);
    checkpoints.on_job(cx, Done::Signed { subject, share });
}

#[test]
fn replicas_take_turns_to_ask_first_and_ask_again_until_covered() {
    for (covered, first) in [(0, 400), (1, 500), (7, 700)] {
        let mut cx = context(4);
        let mut checkpoints = uncovered(&mut cx, covered);
        assert_eq!(
            asks(&mut cx, &mut checkpoints)[..3],
            [first, first + 800, first + 1600]
        );
    }
    let mut cx = context(4);
    let mut checkpoints = uncovered(&mut cx, 9);
    assert!(asks(&mut cx, &mut checkpoints).is_empty());
    // The wait begins only once there is something to cover, and that must be durable.
    checkpoints.on_state(state(&cx, 12), 99);
    assert!(asks(&mut cx, &mut checkpoints).is_empty());
    let mut checkpoints = uncovered(&mut cx, 9);
    asks(&mut cx, &mut checkpoints);
    checkpoints.on_state(state(&cx, 12), 0);
    assert_eq!(asks(&mut cx, &mut checkpoints)[0], 500);
}

#[test]
fn a_peer_that_asks_puts_the_own_question_off_only_once() {
    let mut cx = context(4);
    let mut checkpoints = uncovered(&mut cx, 0);
    poll(&mut checkpoints, &mut cx);
    (0..5).for_each(|_| checkpoints.on_ask(cx.now(), B, &state(&cx, 77)));
    assert_eq!(asks(&mut cx, &mut checkpoints)[0], 800);
}

#[test]
fn each_asker_is_answered_once_with_the_share_of_its_own_state() {
    let mut cx = context(4);
    let mut checkpoints = uncovered(&mut cx, 0);
    let mut false_state = state(&cx, 9);
    false_state.heads[0] = Slot(1);
    checkpoints.on_ask(cx.now(), D, &false_state);
    for (peer, round) in [(B, 9), (C, 0)] {
        wait(&mut cx, 1);
        checkpoints.on_ask(cx.now(), peer, &state(&cx, round));
    }
    for (peer, round) in [(B, 9), (C, 0)] {
        sign(&mut cx, &mut checkpoints, round);
        let (round, share) = (Round(round), Signature::default());
        assert_eq!(
            sent(&mut cx),
            [(peer, Message::CheckpointShare { round, share })]
        );
    }
    poll(&mut checkpoints, &mut cx);
    assert_eq!(jobs(&mut cx), []);
}

#[test]
fn a_quorum_of_shares_makes_a_checkpoint_that_is_told_once_it_is_durable() {
    let mut cx = context(4);
    let mut checkpoints = uncovered(&mut cx, 0);
    checkpoints.set_log_full(true);
    sign(&mut cx, &mut checkpoints, 9);
    let (subject, signature) = (state(&cx, 9).subject(), Signature::default());
    for (peer, round, is_quorum) in [(B, 9, false), (C, 8, false), (D, 9, true)] {
        checkpoints.on_share(&cx, peer, Round(round), signature);
        poll(&mut checkpoints, &mut cx);
        assert_eq!(
            matches!(jobs(&mut cx)[..], [Job::Combine { .. }]),
            is_quorum
        );
    }
    let coin = false;
    checkpoints.on_job(
        &mut cx,
        Done::Combined {
            subject,
            signature,
            coin,
        },
    );
    sent(&mut cx);
    for told in [0, 3, 0] {
        poll(&mut checkpoints, &mut cx);
        assert_eq!(sent(&mut cx).len(), told);
        sync(&mut cx);
    }
    assert_eq!(checkpoints.latest().unwrap().statement, state(&cx, 9));
}

#[test]
fn a_verdict_is_only_about_the_claims_of_that_state_and_signature() {
    let mut cx = context(4);
    let mut checkpoints = Checkpoints::new(Default::default(), &state(&cx, 0), None);
    let claim = |round, byte| Checkpoint {
        statement: state(&cx, round),
        signature: Signature([byte; 48]),
    };
    let claims = [(B, claim(5, 1)), (C, claim(6, 1)), (D, claim(5, 1))];
    for (peer, claim) in claims.clone() {
        checkpoints.on_checkpoint(&mut cx, peer, claim);
    }
    assert_eq!(jobs(&mut cx).len(), 2);
    let (subject, signature, valid) = (state(&cx, 5).subject(), Signature([1; 48]), true);
    checkpoints.on_job(
        &mut cx,
        Done::Verified {
            subject,
            signature,
            valid,
        },
    );
    let target = claims[0].1.clone();
    assert!(checkpoints.ahead().eq([(B, &target), (D, &target)]));

    checkpoints.on_jump(target.clone(), 0);
    assert_eq!(
        (checkpoints.ahead().next(), checkpoints.latest()),
        (None, Some(&target))
    );
}

#[test]
fn a_state_is_signed_only_once_the_own_log_has_durably_passed_it() {
    let mut cx = context(4);
    let (mut checkpoints, asked) = (
        Checkpoints::new(Default::default(), &state(&cx, 0), None),
        state(&cx, 5),
    );
    let mut signs = |cx: &mut Context, act: &dyn Fn(&mut Checkpoints)| {
        act(&mut checkpoints);
        poll(&mut checkpoints, cx);
        jobs(cx) == [Job::Sign(asked.subject())]
    };
    for peer in [B, C, D] {
        assert!(!signs(&mut cx, &|it| it.on_ask(
            Default::default(),
            peer,
            &asked
        )));
    }
    assert!(!signs(&mut cx, &|it| it.on_state(asked.clone(), 1)));
    cx.outbox.on_durable(1);
    assert!(signs(&mut cx, &|_| ()));
}

#[test]
fn a_full_log_holds_batches_until_f_plus_one_peers_cover_it() {
    let mut cx = context(4);
    let mut checkpoints = Checkpoints::new(Default::default(), &state(&cx, 5), None);
    assert!(!checkpoints.holds_batches() && checkpoints.set_log_full(true));
    for (peer, round, holds) in [(B, 9, true), (C, 4, true), (C, 5, false)] {
        hear(&mut cx, &mut checkpoints, peer, round);
        assert_eq!(checkpoints.holds_batches(), holds);
    }
}

#[test]
fn a_checkpoint_that_the_log_did_not_pass_through_is_audited_and_never_stored() {
    for round in [3, 9] {
        let mut cx = context(4);
        let mut checkpoints = uncovered(&mut cx, 5);
        poll(&mut checkpoints, &mut cx);
        sync(&mut cx);
        actions(&mut cx);
        let mut other = state(&cx, round);
        other.ledger.position = 1;
        hear_of(&mut cx, &mut checkpoints, C, other.clone());
        poll(&mut checkpoints, &mut cx);
        assert!(matches!(actions(&mut cx)[..], [Action::Audit(signed)] if signed == other.ledger));
        assert_eq!(checkpoints.latest().unwrap().statement, state(&cx, 5));
    }
}

#[test]
fn a_checkpoint_far_ahead_keeps_no_replica_from_making_its_own() {
    let mut cx = context(4);
    let mut checkpoints = uncovered(&mut cx, 0);
    hear(&mut cx, &mut checkpoints, D, 1000);
    assert_eq!(asks(&mut cx, &mut checkpoints)[0], 400);
}

#[test]
fn no_state_is_signed_for_an_application_that_cannot_go_on() {
    let mut cx = context(4);
    let mut checkpoints = uncovered(&mut cx, 0);
    checkpoints.on_ask(cx.now(), B, &state(&cx, 9));
    checkpoints.poll(&mut cx, false);
    assert_eq!(jobs(&mut cx), []);
    sign(&mut cx, &mut checkpoints, 9);
}

#[test]
fn a_log_that_jumps_into_an_epoch_asks_about_no_state_of_the_one_before() {
    let mut cx = context(4);
    let mut checkpoints = uncovered(&mut cx, 0);
    let opening = Checkpoint {
        statement: state(&cx, alea_wire::membership::Epoch(1).first_round().0),
        signature: Signature::default(),
    };
    checkpoints.on_jump(opening, 1);
    assert!(asks(&mut cx, &mut checkpoints).is_empty());
    cx.outbox.on_durable(1);
    assert!(!asks(&mut cx, &mut checkpoints).is_empty());
}

/// Checkpoints whose log has passed through rounds 0, 5 and 9, and has none.
fn past_five(cx: &Context) -> Checkpoints {
    let mut checkpoints = Checkpoints::new(Default::default(), &state(cx, 0), None);
    for round in [5, 9] {
        checkpoints.on_state(state(cx, round), 0);
    }
    checkpoints
}

#[test]
fn a_stale_checkpoint_does_not_put_the_own_question_off() {
    let mut cx = context(4);
    let mut checkpoints = past_five(&cx);
    poll(&mut checkpoints, &mut cx);
    wait(&mut cx, 300);
    hear(&mut cx, &mut checkpoints, B, 5);
    assert_eq!(asks(&mut cx, &mut checkpoints)[0], 100);
}

#[test]
fn a_stale_checkpoint_does_not_void_the_shares_of_a_later_state() {
    let mut cx = context(4);
    let mut checkpoints = past_five(&cx);
    checkpoints.set_log_full(true);
    sign(&mut cx, &mut checkpoints, 9);
    hear(&mut cx, &mut checkpoints, B, 5);
    for peer in [B, C] {
        checkpoints.on_share(&cx, peer, Round(9), Signature::default());
        poll(&mut checkpoints, &mut cx);
    }
    assert!(matches!(jobs(&mut cx)[..], [Job::Combine { .. }]));
}

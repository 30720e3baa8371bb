use super::*;
use crate::testing::*;

const FREE: Restraint<'_> = Restraint {
    fence: &Fence::None,
    held: false,
};

/// Too large a cluster for open shares.
fn start() -> (Context, Queues, Broadcast) {
    let cx = context(10);
    let broadcast = Broadcast::new(cx.committee);
    (cx, queues(10), broadcast)
}

#[test]
fn one_batch_per_slot_is_signed_and_its_share_leaves_only_once_it_is_durable() {
    let (mut cx, mut queues, mut broadcast) = start();
    let (place, digest, share) = ((B, Slot(0)), batch(1).digest(), Signature::default());
    broadcast.on_send(&mut cx, &mut queues, FREE, place, batch(1));
    broadcast.on_send(&mut cx, &mut queues, FREE, place, batch(2));
    broadcast.echo(&mut cx, &queues);
    let subject = subject(B, Slot(0), digest);
    assert_eq!(jobs(&mut cx), [Job::Sign(subject)]);
    let signed = Done::Signed { subject, share };
    broadcast.on_job(&mut cx, &mut queues, place, digest, signed);
    broadcast.echo(&mut cx, &queues);
    assert_eq!(sent(&mut cx), []);
    sync(&mut cx);
    broadcast.echo(&mut cx, &queues);
    assert!(matches!(sent(&mut cx)[..], [(B, Message::Echo { digest: d, .. })] if d == digest));
}

#[test]
fn a_full_log_takes_a_batch_only_once_it_is_proven_or_there_is_room() {
    let (mut cx, mut queues, mut broadcast) = start();
    let full = Restraint { held: true, ..FREE };
    for peer in [B, C] {
        broadcast.on_send(&mut cx, &mut queues, full, (peer, Slot(0)), batch(1));
    }
    queues.prove(&mut cx.outbox, cert(B, 0, &batch(1)));
    let state = |queues: &Queues, peer| {
        let held = queues.get(peer, Slot(0));
        (held.batch.is_some(), held.signed.is_some())
    };
    broadcast.unpark(&mut cx, &mut queues, full);
    assert_eq!(state(&queues, B), (true, false));
    assert_eq!(state(&queues, C), (false, false));
    broadcast.unpark(&mut cx, &mut queues, FREE);
    assert_eq!(state(&queues, C), (true, true));
}

#[test]
fn a_claimed_certificate_is_checked_once_and_a_liar_gets_one_try() {
    let (mut cx, mut queues, mut broadcast) = start();
    let claim = cert(B, 0, &batch(1));
    for from in [B, C] {
        broadcast.on_cert(&mut cx, &queues, from, claim);
        broadcast.on_cert(&mut cx, &queues, from, cert(B, 0, &batch(2)));
    }
    let (subject, signature, valid) = (claim.subject(), claim.signature, false);
    assert_eq!(jobs(&mut cx), [Job::Verify { subject, signature }]);
    let verdict = Done::Verified {
        subject,
        signature,
        valid,
    };
    broadcast.on_job(&mut cx, &mut queues, (B, Slot(0)), claim.digest, verdict);
    assert_eq!(cx.distrusted(), [B, C].into_iter().collect());
    broadcast.on_cert(&mut cx, &queues, B, claim);
    assert_eq!((jobs(&mut cx), queues.head_cert(B)), (vec![], None));
}

#[test]
fn a_proposal_leaves_once_durable_and_again_on_a_new_link() {
    let (mut cx, mut queues, mut broadcast) = start();
    let (peers, mut proposer) = (peers_at(&cx, 0), Proposer::new(cx.settings));
    proposer.submit(batch(1), cx.now(), 0);
    proposer.propose(&mut cx, &mut queues, FREE.fence, &peers, Default::default());
    broadcast.spread(&mut cx, &queues, &peers, FREE);
    assert_eq!(sent(&mut cx), []);
    sync(&mut cx);
    broadcast.spread(&mut cx, &queues, &peers, FREE);
    assert_eq!(sent(&mut cx).len(), 9);
    broadcast.on_link_up(&cx, &queues, D);
    broadcast.spread(&mut cx, &queues, &peers, FREE);
    assert_eq!(sent(&mut cx), [(D, Message::Send { slot: Slot(0) })]);
}

fn items(broadcast: &Broadcast) -> (usize, usize) {
    let mut report = Report::default();
    broadcast.report(&mut report);
    (report.items, report.batch_bytes)
}

#[test]
fn only_shares_on_the_own_batch_make_its_certificate() {
    let (mut cx, mut queues, mut broadcast) = start();
    let (peers, place, share) = (peers_at(&cx, 0), (A, Slot(0)), Signature::default());
    let (digest, other) = (batch(1).digest(), batch(2).digest());
    queues.store(&mut cx.outbox, A, Slot(0), batch(1), true);
    broadcast.spread(&mut cx, &queues, &peers, FREE);
    let subject = subject(A, Slot(0), digest);
    assert_eq!(jobs(&mut cx), [Job::Sign(subject)]);
    for peer in cx.peers() {
        let signed = if peer.0 <= 6 { digest } else { other };
        broadcast.on_echo(&cx, &mut queues, peer, (cx.me, Slot(0)), signed, share);
    }
    for (signed, is_quorum) in [(other, false), (digest, true)] {
        broadcast.on_job(
            &mut cx,
            &mut queues,
            place,
            signed,
            Done::Signed { subject, share },
        );
        broadcast.spread(&mut cx, &queues, &peers, FREE);
        assert_eq!(
            matches!(jobs(&mut cx)[..], [Job::Combine { .. }]),
            is_quorum
        );
    }
    wait(&mut cx, 7);
    let (signature, coin) = (share, false);
    let combined = Done::Combined {
        subject,
        signature,
        coin,
    };
    broadcast.on_job(&mut cx, &mut queues, place, digest, combined);
    assert_eq!(broadcast.finish(&mut cx, cert(A, 0, &batch(1))), cx.now());
}

#[test]
fn what_peers_make_it_hold_is_counted_bounded_and_dropped_by_a_jump() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let (mut broadcast, share) = (Broadcast::new(cx.committee), Signature::default());
    let open = |slot| (B, Slot(slot));
    for (peer, slot) in [(C, 0), (C, 0), (C, 0), (D, 0), (C, 16)] {
        broadcast.on_echo(&cx, &mut queues, peer, open(slot), batch(1).digest(), share);
    }
    for (peer, slot, number) in [(B, 0, 1), (C, 0, 2), (D, 0, 3), (B, 16, 1)] {
        broadcast.on_cert(&mut cx, &queues, peer, cert(B, slot, &batch(number)));
    }
    // A slot, its early shares and its claims.
    assert_eq!(items(&broadcast), (1 + 2 + 3, 0));
    broadcast.on_send(&mut cx, &mut queues, FREE, (B, Slot(0)), batch(1));
    broadcast.on_echo(&cx, &mut queues, B, open(0), batch(1).digest(), share);
    let full = Restraint { held: true, ..FREE };
    broadcast.on_send(&mut cx, &mut queues, full, (C, Slot(1)), batch(1));
    let parked = batch(1).bytes().len();
    assert_eq!(items(&broadcast), (1 + 2 + 3 + 1 + 1, parked));
    broadcast.move_to(&[Slot(1); 4]);
    assert_eq!(items(&broadcast), (1, parked));
}

#[test]
fn with_open_shares_one_claim_waits_for_the_last_shares_and_no_more() {
    let (mut cx, mut queues) = (context(4), queues(4));
    let (mut broadcast, peers) = (Broadcast::new(cx.committee), peers_at(&cx, 0));
    broadcast.on_send(&mut cx, &mut queues, FREE, (B, Slot(0)), batch(1));
    let mut checks = |cx: &mut Context, claim: Option<(ReplicaId, u8)>, milliseconds| {
        if let Some((from, byte)) = claim {
            let signature = Signature([byte; 48]);
            broadcast.on_cert(
                cx,
                &queues,
                from,
                Certificate {
                    signature,
                    ..cert(B, 0, &batch(1))
                },
            );
        }
        wait(cx, milliseconds);
        broadcast.prove_openly(cx, &queues, &peers, Default::default());
        jobs(cx).len()
    };
    // The wait begins only when there is something that could be checked.
    assert_eq!(
        (checks(&mut cx, None, 0), checks(&mut cx, Some((C, 1)), 100)),
        (0, 0)
    );
    assert_eq!(checks(&mut cx, Some((B, 2)), 9), 1);
    assert_eq!(checks(&mut cx, None, 1), 1);
}

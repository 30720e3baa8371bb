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
    queues.prove(&mut cx.outbox, proof(B, 0, &batch(1)));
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
fn a_claimed_proof_is_checked_once_and_a_liar_gets_one_try() {
    let (mut cx, mut queues, mut broadcast) = start();
    let claim = proof(B, 0, &batch(1));
    for from in [B, C] {
        broadcast.on_proof(&mut cx, &queues, from, claim);
        broadcast.on_proof(&mut cx, &queues, from, proof(B, 0, &batch(2)));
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
    broadcast.on_proof(&mut cx, &queues, B, claim);
    assert_eq!((jobs(&mut cx), queues.head_proof(B)), (vec![], None));
}

#[test]
fn a_proposal_leaves_once_durable_and_again_on_a_new_link() {
    let (mut cx, mut queues, mut broadcast) = start();
    let (peers, mut proposer) = (peers_at(&cx, 0), Proposer::new(cx.settings));
    proposer.submit(batch(1), cx.now());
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

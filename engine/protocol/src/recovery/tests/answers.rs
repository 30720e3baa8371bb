//! What a replica tells peers that lack something.

use super::*;
use alea_wire::store::Query;

#[test]
fn a_batch_is_served_from_memory_until_it_is_delivered_and_then_from_the_log() {
    let (mut cx, mut queues, mut answers) = (context(4), queues(4), Answers::new());
    queues.move_to(&[0, 0, 0, 1].map(Slot));
    queues.store(&mut cx.outbox, D, Slot(1), batch(1), false);
    sync(&mut cx);
    let ids = [0, 1, 2].map(|slot| BatchId::Slot(D, Slot(slot)));
    let served = ids.map(|id| {
        let packet = answers.batch(&mut cx, &queues, B, id, batch(1).digest())?;
        Some((packet.message, packet.batch))
    });
    let (filler, missing) = (Message::Filler(ids[1]), Message::Missing(ids[2]));
    assert_eq!(
        served,
        [None, Some((filler, Some(batch(1)))), Some((missing, None))]
    );
    assert!(matches!(
        actions(&mut cx)[..],
        [Action::Persist(_), Action::Load { to: B, query }] if query == Query::Batch(ids[0])
    ));
}

#[test]
fn a_peer_that_lost_its_disk_is_told_which_of_its_batches_are_stored() {
    let (mut cx, mut queues) = (context(4), queues(4));
    queues.prove(&mut cx.outbox, cert(B, 0, &batch(0)));
    for (queue, number) in [(B, 1), (C, 2)] {
        queues.store(&mut cx.outbox, queue, Slot(1), batch(number), true);
    }
    Answers::holding(&mut cx, &queues, B);
    let batches = vec![(Slot(1), batch(1).digest())];
    assert_eq!(sent(&mut cx), [(B, Message::Holding { batches })]);
}

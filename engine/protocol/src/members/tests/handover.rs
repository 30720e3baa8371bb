//! The end of an epoch, and the membership that follows it.

use super::*;

/// Ends the epoch, of which the peers in `done` have the handover already. Returns the handover, and
/// after how many milliseconds it was passed on.
fn hand_over(done: &[ReplicaId]) -> (Handover, u64) {
    let mut host = Host::new();
    (change().into_iter()).for_each(|body| host.order(0..3, 1, body));
    (done.iter()).for_each(|&peer| host.members.on_epoch_done(peer));
    let last = host.checkpoint();
    let passed_on = (0..1000).find_map(|milliseconds| {
        host.members.hand_over(&mut host.cx, Some(&last));
        wait(&mut host.cx, 1);
        match host.task()? {
            ReconfigTask::HandOver(handover) => Some((*handover, milliseconds)),
            other => panic!("{other:?}"),
        }
    });
    passed_on.unwrap()
}

/// The second epoch, in which the next new member gets this id.
fn successors(next_id: u16) -> Membership {
    let (mut handover, mut membership) = (hand_over(&[]).0, founders());
    handover.epoch_config.next_id = MemberId(next_id);
    membership.members.pop();
    membership.handovers.push(handover.into());
    membership
}

#[test]
fn a_member_stays_until_all_of_the_next_epoch_are_done_but_only_so_long() {
    assert_eq!([[B, C], [B, D]].map(|done| hand_over(&done).1), [10, 450]);
}

#[test]
fn a_vote_of_the_epoch_before_does_not_count() {
    let rules = Rules {
        settings: context(3).settings,
        membership: successors(4),
        dkg_verifier: Box::new(Lenient),
    };
    let seats = [0, 1].map(|epoch| {
        let mut vote = signed(1, 1, removal(2));
        vote.message.epoch = Epoch(epoch);
        rules.admit(&rules.empty(), &vote)
    });
    assert_eq!(seats, [None, Some(1)]);
}

#[test]
fn nobody_is_added_once_the_ids_are_used_up() {
    let change = Change {
        add: vec![contact(4)],
        ..Change::default()
    };
    let is_possible = [2, 1].map(|left| successors(u16::MAX - left).after(&change).is_ok());
    assert_eq!(is_possible, [true, false]);
}

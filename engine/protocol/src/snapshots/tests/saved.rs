use super::*;

fn retention(host: &mut Host, wanted: u64) {
    host.tell(Event::Log { oldest: 0, wanted });
}

#[test]
fn the_log_is_kept_until_a_snapshot_is_saved_even_if_no_block_follows() {
    let mut host = Host::at(5);
    retention(&mut host, 6);
    assert_eq!(host.step(), None);
    retention(&mut host, 5);
    for offer in [None, Some(offer_at(5))] {
        let (id, at, save) = (host.set_aside(Duration::ZERO), 5, true);
        host.rules.begin_epoch(seats());
        assert_eq!(host.tick(), [Task::Write { id, at, save }]);
        assert_eq!((host.step(), host.rules.needed_from()), (None, 0));
        host.tell(Event::Written(id, offer));
        assert_eq!((host.tick(), host.step()), (vec![Task::Discard(id)], None));
        host.now += limits().save_retry - TICK;
    }
    assert_eq!((host.step(), host.rules.needed_from()), (None, 5));
}

#[test]
fn a_snapshot_for_a_peer_lets_nothing_be_pruned() {
    let mut host = Host::at(5);
    retention(&mut host, 5);
    host.hear(1, Snapshot::Ask { position: 5 });
    let [offered, _saved] = [(); 2].map(|()| host.set_aside(Duration::ZERO));
    host.tick();
    host.tell(Event::Written(offered, Some(offer_at(5))));
    assert_eq!((host.step(), host.rules.needed_from()), (None, 0));
}

#[test]
fn what_the_application_has_made_durable_needs_no_snapshot() {
    let mut host = Host::new(at(3), Some(5), None, 20);
    retention(&mut host, 5);
    for (applied, durable, needed) in [(4, 9, 5), (7, 5, 5), (8, 7, 7), (9, 0, 7)] {
        assert_eq!(host.step(), Some(Step::Apply(host.rules.applied())));
        host.tell(Event::Applied(Progress {
            durable,
            ..at(applied)
        }));
        assert_eq!(host.rules.needed_from(), needed);
        if durable == 5 {
            assert_eq!(host.step(), Some(Step::RemoveSaved(5)));
        }
    }
}

#[test]
fn a_saved_snapshot_is_restored_only_if_it_is_ahead_and_counts_only_while_it_is_usable() {
    for answer in [Event::Restored(at(5)), Event::Unusable] {
        let mut host = Host::new(at(0), Some(5), None, 9);
        host.tell(Event::Pruned(4));
        assert_eq!(host.step(), Some(Step::Restore(5)));
        host.tell(answer);
        let applied = host.rules.applied();
        assert_eq!(host.rules.needed_from(), applied);
        assert_eq!(host.step(), Some(Step::Apply(applied)));
        host.tell(Event::Pruned(7));
        assert_eq!(host.step(), Some(Step::Note(Note::Needed(7))));
    }
}

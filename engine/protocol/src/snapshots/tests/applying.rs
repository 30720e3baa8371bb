use super::*;

#[test]
fn the_replica_is_told_when_the_application_has_reached_the_logs_start_or_its_last_jump() {
    let mut host = Host::new(at(0), None, None, 5);
    host.tell(Event::Delivered(9));
    host.apply(3);
    host.apply(5);
    assert_eq!(host.step(), Some(Step::Report(5)));
    host.apply(9);
    assert_eq!(host.step(), None);
    host.tell(Event::Reached(12));
    host.apply(11);
    host.apply(12);
    assert_eq!([host.step(), host.step()], [Some(Step::Report(12)), None]);
    host.begin_epoch(seats(), 12);
    assert_eq!([host.step(), host.step()], [Some(Step::Report(12)), None]);
}

#[test]
fn an_application_waits_at_the_handover_until_that_very_epoch_is_settled() {
    let mut host = Host::at(3);
    host.tell(Event::EpochSettled);
    host.begin_epoch(seats_after(5), 5);
    host.tell(Event::Delivered(9));
    host.apply(5);
    assert_eq!([host.step(), host.step()], [Some(Step::Report(5)), None]);
    host.hear(1, Snapshot::Ask { position: 5 });
    host.set_aside(Duration::ZERO);
    assert_eq!(host.step(), None);
    host.tell(Event::EpochSettled);
    host.apply(9);
}

#[test]
fn a_damaged_block_is_waited_for_and_then_replaced_by_a_snapshot() {
    let mut host = Host::at(0);
    host.tell(Event::Delivered(9));
    for end in [2, 4] {
        for _ in 0..limits().repair_waits {
            assert_eq!(host.step(), Some(Step::Apply(end - 2)));
            host.tell(Event::Damaged);
            host.now += limits().repair_wait / 2;
            assert_eq!(host.step(), None);
            host.now += limits().repair_wait / 2;
        }
        if end == 2 {
            host.apply(end);
        }
    }
    host.tell(Event::Damaged);
    assert_eq!(host.step(), Some(Step::Note(Note::Needed(3))));
}

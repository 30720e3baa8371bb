use super::*;

const PEER: ReplicaId = ReplicaId(1);
const AT_ONCE: Duration = Duration::ZERO;

fn write(id: Id, at: u64) -> Task {
    let save = false;
    Task::Write { id, at, save }
}

fn preparing(position: u64) -> Task {
    Task::Send(PEER, Snapshot::Preparing { position })
}

fn fetch(offset: u64) -> Snapshot {
    let digest = offer_at(5).digest;
    Snapshot::Fetch { digest, offset }
}

/// A host that has offered [`PEER`] its state at position 5.
fn offering() -> (Host, Id) {
    let mut host = Host::at(5);
    host.hear(1, Snapshot::Ask { position: 5 });
    let id = host.set_aside(AT_ONCE);
    assert_eq!(host.tick(), [write(id, 5), preparing(5)]);
    assert_eq!(host.tick(), []);
    host.tell(Event::Written(id, Some(offer_at(5))));
    assert_eq!(
        host.tick(),
        [Task::Send(PEER, Snapshot::Offer(offer_at(5)))]
    );
    (host, id)
}

#[test]
fn a_request_is_granted_at_the_first_end_of_a_block_from_its_position_on() {
    let granted = |position| {
        let mut host = Host::at(2);
        host.tell(Event::Delivered(10));
        host.hear(1, Snapshot::Ask { position });
        let mut ends = [5, 9, 10].into_iter();
        while let Step::Apply(_) = host.step()? {
            host.tell(Event::Applied(at(ends.next().unwrap())));
        }
        Some(host.rules.applied())
    };
    let expected = [None, Some(2), Some(5), Some(5), Some(9), Some(9), None];
    assert_eq!([1, 2, 3, 5, 6, 9, 11].map(granted), expected);
}

#[test]
fn only_chunks_and_pages_that_exist_are_served() {
    let (mut host, id) = offering();
    let (Offer { digest, bytes, .. }, chunk) = (offer_at(5), CHUNK as u64);
    for offset in [chunk, bytes - 1, bytes, u64::MAX] {
        host.hear(1, fetch(offset));
    }
    for page in [1, 2, u64::MAX] {
        host.hear(1, Snapshot::AskPage { digest, page });
    }
    let digest = offer_at(6).digest;
    host.hear(1, Snapshot::AskPage { digest, page: 0 });
    let expected = [
        Task::SendChunk(PEER, id, chunk..2 * chunk),
        Task::SendChunk(PEER, id, bytes - 1..bytes),
        Task::SendPage(PEER, id, 1, 64..66),
        Task::Send(PEER, Snapshot::Gone { digest }),
    ];
    assert_eq!(host.tick(), expected);
}

#[test]
fn members_and_learners_share_a_snapshot_and_nobody_else_gets_it() {
    let (mut host, id) = offering();
    host.tell(non_members(&[7], &[127]));
    for peer in [2, 7, 126, 127] {
        host.hear(peer, Snapshot::Ask { position: 5 });
        host.hear(peer, fetch(0));
    }
    assert_eq!(host.step(), None);
    let served = [2, 7].map(ReplicaId);
    let chunks = served.map(|to| Task::SendChunk(to, id, 0..CHUNK as u64));
    let offers = served.map(|to| Task::Send(to, Snapshot::Offer(offer_at(5))));
    assert_eq!(host.tick(), [chunks, offers].concat());
}

#[test]
fn a_snapshot_goes_when_nobody_has_asked_for_a_while_however_many_epochs_pass() {
    let (mut host, id) = offering();
    let almost = limits().kept_for - 2 * TICK;
    for _ in 0..3 {
        host.hear(1, Snapshot::Ask { position: 5 });
        host.now += almost;
        host.hear(1, fetch(0));
        // What was for a seat is not sent to whoever has that next.
        host.rules.begin_epoch(seats());
        host.now += almost;
        assert_eq!(host.tick(), []);
    }
    host.rules.begin_epoch(seats());
    assert_eq!(host.tick(), [Task::Discard(id)]);

    let (mut host, id) = offering();
    host.now += almost - 3 * TICK;
    assert_eq!(
        [host.tick(), host.tick()],
        [vec![], vec![Task::Discard(id)]]
    );
    assert_eq!(host.step(), None);
}

#[test]
fn a_peer_that_keeps_asking_has_one_writer_and_then_must_rest() {
    let mut host = Host::at(5);
    host.hear(1, Snapshot::Ask { position: 5 });
    let first = host.set_aside(AT_ONCE);
    host.tick();
    let began = host.now;
    host.now += SECOND;
    host.tell(Event::Delivered(6));
    host.hear(1, Snapshot::Ask { position: 6 });
    host.apply(6);
    let second = host.set_aside(AT_ONCE);
    assert_eq!(host.tick(), [Task::Discard(first), preparing(6)]);
    host.now = began + 10 * SECOND;
    host.tell(Event::Written(first, Some(offer_at(5))));
    host.now = began + 40 * SECOND - 2 * TICK;
    assert_eq!(host.tick(), [Task::Discard(first)]);
    assert_eq!(host.tick(), [write(second, 6)]);
}

#[test]
fn a_peer_rests_after_it_has_had_the_state_set_aside() {
    for (takes, rest) in [(AT_ONCE, 2 * TICK), (SECOND, 10 * SECOND)] {
        let mut host = Host::at(5);
        let began = host.now;
        host.hear(1, Snapshot::Ask { position: 5 });
        host.set_aside(takes);
        host.tell(Event::Delivered(6));
        host.hear(1, Snapshot::Ask { position: 6 });
        host.apply(6);
        host.now = began + rest - TICK;
        assert_eq!(host.step(), None);
        host.now += TICK;
        host.set_aside(takes);
    }
}

#[test]
fn peers_that_take_turns_cannot_keep_the_next_block_waiting() {
    let mut host = Host::at(5);
    host.tell(Event::Delivered(9));
    host.hear(1, Snapshot::Ask { position: 5 });
    host.set_aside(SECOND);
    host.hear(1, Snapshot::Ask { position: 0 });
    host.tick();
    host.hear(2, Snapshot::Ask { position: 5 });
    host.apply(7);
    host.hear(2, Snapshot::Ask { position: 7 });
    host.set_aside(SECOND);
}

#[test]
fn a_disk_that_fails_costs_only_the_snapshot_which_is_made_again_when_asked_for() {
    let (mut host, id) = offering();
    host.tell(Event::Lost(id));
    host.hear(1, fetch(0));
    let digest = offer_at(5).digest;
    let gone = Task::Send(PEER, Snapshot::Gone { digest });
    assert_eq!(host.tick(), [Task::Discard(id), gone]);
    for _ in 0..2 {
        host.now += SECOND;
        assert_eq!(host.step(), None);
        host.hear(1, Snapshot::Ask { position: 5 });
        let id = host.set_aside(AT_ONCE);
        assert_eq!(host.tick(), [write(id, 5), preparing(5)]);
        host.tell(Event::Written(id, None));
        assert_eq!(host.tick(), [Task::Discard(id)]);
    }
}

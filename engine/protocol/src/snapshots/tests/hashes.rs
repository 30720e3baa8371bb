use super::*;

const OWN: Digest = Digest([1; 32]);
const OTHER: Digest = Digest([2; 32]);

impl Host {
    fn hash(&mut self, applied: u64) -> Result<(), Diverged> {
        let hash = Some(OWN);
        let progress = Progress {
            hash,
            ..at(applied)
        };
        self.rules.handle(self.now, Event::Applied(progress))
    }

    fn compare(&mut self, peer: u16, position: u64, hash: Digest) -> Result<(), Diverged> {
        let message = Snapshot::Hashes(vec![(position, hash)]);
        (self.rules).handle(self.now, Event::Message(ReplicaId(peer), message))
    }

    /// The positions of the hashes that all six peers are sent at the next tick.
    fn news(&mut self) -> Vec<u64> {
        let tasks = self.tick();
        let Some(Task::Send(_, message @ Snapshot::Hashes(hashes))) = tasks.first() else {
            return Vec::new();
        };
        let to_all = (1..7).map(|peer| Task::Send(ReplicaId(peer), message.clone()));
        assert_eq!(tasks, Vec::from_iter(to_all));
        assert!(!hashes.is_empty());
        hashes.iter().map(|it| it.0).collect()
    }
}

#[test]
fn f_members_and_any_number_of_non_members_stop_nobody() {
    let mut host = Host::at(0);
    host.tell(non_members(&[7, 8], &[127]));
    let lie = |host: &mut Host| {
        for peer in [1, 2, 1, 2, 7, 8, 127] {
            host.compare(peer, 5, OTHER).unwrap();
        }
    };
    lie(&mut host);
    host.compare(6, 5, OWN).unwrap();
    host.hash(5).unwrap();
    lie(&mut host);
    host.compare(3, 5, OWN).unwrap();
    host.compare(4, 4, OTHER).unwrap();
    let (position, differing) = (5, [1, 2, 5].map(ReplicaId).into_iter().collect());
    let diverged = Diverged {
        position,
        differing,
    };
    assert_eq!(host.compare(5, 5, OTHER), Err(diverged));
}

#[test]
fn a_liar_that_moves_to_another_seat_counts_once() {
    let mut host = Host::at(0);
    host.hash(5).unwrap();
    for liars in [[1, 2], [3, 4]] {
        host.rules.begin_epoch(seats());
        for (seat, position) in liars.into_iter().flat_map(|it| [(it, 5), (it, 6)]) {
            host.compare(seat, position, OTHER).unwrap();
        }
    }
    host.hash(6).unwrap();
}

#[test]
fn a_replica_far_behind_is_checked_against_the_nearest_hashes_that_it_has_room_for() {
    for (first_false, stop) in [(16, Some(16)), (17, None)] {
        let mut host = Host::at(0);
        for position in (1..50).rev() {
            let hash = if position < first_false { OWN } else { OTHER };
            (1..4).for_each(|peer| host.compare(peer, position, hash).unwrap());
            host.tick();
        }
        assert_eq!((1..50).find(|&it| host.hash(it).is_err()), stop);
        // What it has passed takes no room.
        if stop.is_none() {
            (1..4).for_each(|peer| host.compare(peer, 50, OTHER).unwrap());
            assert!(host.hash(50).is_err());
        }
    }
}

#[test]
fn only_the_newest_of_its_own_hashes_are_kept() {
    let mut host = Host::at(0);
    (1..=17).for_each(|position| host.hash(position).unwrap());
    let is_kept = [1, 2].map(|at| (1..4).any(|peer| host.compare(peer, at, OTHER).is_err()));
    assert_eq!(is_kept, [false, true]);
}

#[test]
fn a_flood_of_hashes_is_not_heard_until_the_next_tick() {
    let mut host = Host::at(0);
    host.hash(5).unwrap();
    (1..3).for_each(|peer| host.compare(peer, 5, OTHER).unwrap());
    host.hear(3, Snapshot::Hashes(vec![(5, OWN); 16]));
    host.compare(3, 5, OTHER).unwrap();
    host.tick();
    assert!(host.compare(3, 5, OTHER).is_err());
}

#[test]
fn each_hash_is_sent_once_in_an_epoch_and_the_last_again_as_a_reminder() {
    let mut host = Host::at(0);
    assert!((0..20).all(|_| host.news().is_empty()));
    (1..=9).for_each(|position| host.hash(position).unwrap());
    assert_eq!(host.rules.poll(host.now + TICK / 2), []);
    assert_eq!(host.news(), [6, 7, 8, 9]);
    assert!((0..18).all(|_| host.news().is_empty()));
    assert_eq!(host.news(), [9]);
    host.rules.begin_epoch(seats());
    assert_eq!(host.news(), [6, 7, 8, 9]);
    let me = ReplicaId(7);
    host.rules.begin_epoch(Seats { me, ..seats() });
    assert_eq!(host.tick(), []);
}

#[test]
fn hashes_of_positions_that_it_has_reached_or_skipped_take_no_room() {
    for (position, is_early) in [(5, true), (4, false)] {
        let mut host = Host::at(0);
        let hear = |host: &mut Host, position, hash| {
            (1..4).for_each(|peer| host.compare(peer, position, hash).unwrap());
            host.tick();
        };
        is_early.then(|| hear(&mut host, position, OWN));
        host.hash(5).unwrap();
        (!is_early).then(|| hear(&mut host, position, OWN));
        (6..21).for_each(|position| hear(&mut host, position, OWN));
        hear(&mut host, 21, OTHER);
        assert!(host.hash(21).is_err());
    }
}

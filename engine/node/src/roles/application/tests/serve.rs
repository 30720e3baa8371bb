use super::super::files::OFFERED;
use super::super::serve::{Frozen, Requests, Store};
use super::super::{Halt, SnapshotWriter};
use super::{CHUNK, directory, state, writer};
use alea_wire::ReplicaId;
use alea_wire::peer::{Offer, Snapshot};
use std::path::Path;
use std::time::{Duration, Instant};

const PEER: ReplicaId = ReplicaId(1);
const NON_MEMBER: ReplicaId = ReplicaId(127);
const HOUR: Duration = Duration::from_secs(3600);

fn frozen(applied: u64, writer: SnapshotWriter) -> Vec<Frozen> {
    let positions = applied..=applied;
    vec![Frozen { positions, writer }]
}

/// Tends the store, with its clock stopped at `now`, until it makes an offer.
fn next_offer(store: &mut Store, now: Instant) -> Result<(ReplicaId, Offer), Halt> {
    for _ in 0..60_000 {
        for (to, message) in store.tend(Vec::new(), now)? {
            if let Snapshot::Offer(offer) = message {
                return Ok((to, offer));
            }
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    panic!("no offer came");
}

fn files(path: &Path) -> usize {
    let names = std::fs::read_dir(path).unwrap();
    let names = names.map(|it| it.unwrap().file_name().into_string().unwrap());
    names.filter(|name| name.ends_with(OFFERED)).count()
}

#[test]
fn a_snapshot_is_shared_outlasts_an_epoch_and_goes_when_nobody_asks() {
    let (scratch, directory) = directory();
    let (mut store, now) = (Store::new(directory), Instant::now());
    assert_eq!(store.ask(PEER, 5, now), Some(5));
    store
        .tend(frozen(5, writer(state(2 * CHUNK))), now)
        .unwrap();
    let (_, offer) = next_offer(&mut store, now).unwrap();
    store.forget_seats();
    store.tend(Vec::new(), now).unwrap();
    assert_eq!(store.ask(NON_MEMBER, 5, now), None);
    assert_eq!(next_offer(&mut store, now).unwrap(), (NON_MEMBER, offer));
    assert_eq!(files(scratch.path()), 1);

    store.tend(Vec::new(), now + HOUR).unwrap();
    assert_eq!(files(scratch.path()), 0);
    let digest = offer.digest;
    assert_eq!(
        store.chunk(NON_MEMBER, digest, 0),
        Some(Snapshot::Gone { digest })
    );
}

#[test]
fn a_peer_that_keeps_asking_has_one_writer_and_then_must_rest() {
    let _watchdog = crate::watchdog::Watchdog::start();
    let (scratch, directory) = directory();
    let (mut store, began) = (Store::new(directory), Instant::now());
    let (started, starts) = std::sync::mpsc::channel();
    let mut ask = |position, now| {
        let started = started.clone();
        let endless: SnapshotWriter = Box::new(move |out| {
            started.send(position)?;
            loop {
                out.write_all(&[0; 4096])?;
                std::thread::sleep(Duration::from_micros(100));
            }
        });
        store.ask(PEER, position, now);
        store.tend(frozen(position, endless), now).unwrap();
    };
    ask(0, began);
    assert_eq!(starts.recv(), Ok(0));
    let mut position = 0;
    // It has kept a thread busy for ten seconds.
    while position < 200 || files(scratch.path()) > 0 {
        position += 1;
        assert!(position < 60_000 && files(scratch.path()) <= 1);
        ask(position, began + Duration::from_secs(10));
        std::thread::sleep(Duration::from_millis(1));
    }
    assert!(starts.try_recv().is_err());
    let rested = (1..60_000).find_map(|hours| {
        ask(position + 1, began + HOUR * hours);
        starts.recv_timeout(Duration::from_millis(1)).ok()
    });
    assert_eq!(rested, Some(position + 1));
}

#[test]
fn a_writer_that_fails_by_itself_stops_the_replica() {
    let (_scratch, directory) = directory();
    let (mut store, now) = (Store::new(directory), Instant::now());
    store.ask(PEER, 5, now);
    let failing = frozen(5, Box::new(|_| Err("a bad row".into())));
    store.tend(failing, now).unwrap();
    let Err(Halt::Failed(error)) = next_offer(&mut store, now) else {
        panic!("it went on");
    };
    assert_eq!(error.to_string(), "the application failed: a bad row");
}

#[test]
fn a_disk_that_fails_costs_only_the_snapshot() {
    let (scratch, directory) = directory();
    scratch.close().unwrap();
    let (mut store, now) = (Store::new(directory), Instant::now());
    store.ask(PEER, 5, now);
    store.tend(frozen(5, writer(state(CHUNK))), now).unwrap();
    while store.ask(PEER, 5, now).is_none() {
        assert!(now.elapsed() < Duration::from_secs(60));
        store.tend(Vec::new(), now).unwrap();
    }
}

#[test]
fn a_snapshot_that_is_still_wanted_goes_when_the_disk_has_no_room() {
    let (scratch, directory) = directory();
    let (mut store, now) = (Store::new(directory), Instant::now());
    store.ask(PEER, 5, now);
    store.tend(frozen(5, writer(state(CHUNK))), now).unwrap();
    next_offer(&mut store, now).unwrap();
    // The check of room fails without the directory, too.
    scratch.close().unwrap();
    assert_eq!(store.ask(PEER, 5, now), None);
    store.tend(Vec::new(), now).unwrap();
    assert_eq!(store.ask(PEER, 5, now), Some(5));
}

#[test]
fn a_request_is_granted_at_the_first_end_of_a_block_from_its_position_on() {
    let granted = |request| {
        let requests = Requests::default();
        requests.set(PEER, Some(request));
        for reached in [3..=5, 6..=9, 10..=10] {
            requests.grant(&reached, || Ok(writer(Vec::new()))).unwrap();
        }
        Vec::from_iter(requests.take_granted().iter().map(|it| *it.positions.end()))
    };
    let expected: [&[u64]; 5] = [&[], &[5], &[9], &[9], &[]];
    assert_eq!([2, 5, 6, 9, 11].map(granted), expected);
}

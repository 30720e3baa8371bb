//! Whole clusters inside one process, used as an application would.

mod large;
mod refused;
mod state;
mod voting;
#[path = "../watchdog/mod.rs"]
mod watchdog;

use alea_config::{Deal, Layout, ReplicaConfig};
use alea_engine::{
    Application, ApplicationError, Builder, Handle, ReadError, Replica, SubmitError,
};
use alea_wire::client::Outcome;
use alea_wire::{MemberId, RequestBuilder};
use futures_lite::future::{block_on, poll_once};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// A running hash of all transactions, so that any gap, repeat or swap shows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct State {
    applied: u64,
    hash: [u8; 32],
}

#[derive(Clone, Default)]
struct Hasher {
    state: Arc<Mutex<State>>,
    restores: Arc<Mutex<u32>>,
    /// Held by a test to make the application slow.
    gate: Arc<Mutex<()>>,
}

impl Hasher {
    fn state(&self) -> State {
        *self.state.lock().unwrap()
    }
}

impl Application for Hasher {
    fn check(transaction: &[u8]) -> bool {
        transaction != b"invalid"
    }

    fn applied(&self) -> u64 {
        self.state().applied
    }

    fn apply(&mut self, position: u64, transaction: &[u8]) -> Result<(), ApplicationError> {
        let _open = self.gate.lock().unwrap();
        let mut state = self.state.lock().unwrap();
        if position != state.applied || transaction == b"poison" {
            return Err(format!("cannot apply position {position}").into());
        }
        state.hash = blake3::keyed_hash(&state.hash, transaction).into();
        state.applied += 1;
        Ok(())
    }

    /// Long enough to take several chunks.
    fn snapshot(&self) -> Result<Vec<u8>, ApplicationError> {
        Ok(self.state().hash.repeat(100_000))
    }

    fn restore(&mut self, applied: u64, snapshot: &[u8]) -> Result<(), ApplicationError> {
        let hash = *snapshot.last_chunk().ok_or("a short snapshot")?;
        *self.state.lock().unwrap() = State { applied, hash };
        *self.restores.lock().unwrap() += 1;
        Ok(())
    }
}

struct Cluster {
    directory: tempfile::TempDir,
    base_port: u16,
    /// Keeps other tests out of this cluster's block of ports.
    _claim: TcpListener,
    _watchdog: watchdog::Watchdog,
}

impl Cluster {
    fn new(replicas: usize, adjust: impl FnOnce(&mut Deal)) -> Self {
        let bind = |port: u16| TcpListener::bind(("127.0.0.1", port)).ok();
        let claim = |base: u16| {
            let claim = bind(base + 31)?;
            (base..base + 31)
                .all(|port| bind(port).is_some())
                .then_some((base, claim))
        };
        let (base_port, claim) = (8_200..8_900).step_by(32).find_map(claim).unwrap();
        let mut deal = Deal::default();
        (deal.replicas, deal.base_port) = (replicas, base_port);
        adjust(&mut deal);
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        deal.write(directory.path()).unwrap();
        let cluster = Self {
            directory,
            base_port,
            _claim: claim,
            _watchdog: watchdog::Watchdog::start(),
        };
        for id in 0..replicas as u16 {
            alea_engine::create_data_directory(&cluster.config(id)).unwrap();
        }
        cluster
    }

    fn config(&self, id: u16) -> ReplicaConfig {
        ReplicaConfig::load(Layout::new(self.directory.path()).replica(MemberId(id))).unwrap()
    }

    fn start(&self, id: u16, application: &Hasher) -> Replica {
        let builder = Builder::new(self.config(id)).application(application.clone());
        builder.rejoin(true).start().unwrap()
    }

    fn start_all(&self) -> (Vec<Hasher>, Vec<Replica>) {
        let start = |id| {
            let application = Hasher::default();
            let replica = self.start(id, &application);
            (application, replica)
        };
        (0..self.config(0).cluster.replicas.len() as u16)
            .map(start)
            .unzip()
    }
}

fn submit_as(handle: &Handle, nonce: [u8; 16], anchor: Option<u64>, transaction: &[u8]) -> Outcome {
    let mut request = RequestBuilder::new(nonce, anchor);
    request.push(transaction).unwrap();
    block_on(handle.submit(request.request().unwrap())).unwrap()
}

fn submit(handle: &Handle, transaction: &[u8]) -> Outcome {
    submit_as(handle, rand::random(), None, transaction)
}

fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn all_reach(applications: &[Hasher], applied: u64) {
    eventually("all apply everything", || {
        applications.iter().all(|a| a.state().applied == applied)
    });
    assert!(
        applications
            .iter()
            .all(|a| a.state() == applications[0].state())
    );
}

#[test]
fn one_request_sent_to_every_replica_is_applied_once() {
    let cluster = Cluster::new(4, |_| {});
    let (applications, replicas) = cluster.start_all();
    for replica in &replicas {
        assert_eq!(
            submit_as(&replica.handle(), [7; 16], None, b"once"),
            Outcome::Ordered { position: 0 }
        );
    }
    assert_eq!(submit(&replicas[2].handle(), b"invalid"), Outcome::Rejected);
    assert_eq!(
        submit(&replicas[2].handle(), b"next"),
        Outcome::Ordered { position: 1 }
    );
    all_reach(&applications, 2);
    let block = block_on(replicas[0].handle().read(1)).unwrap();
    assert_eq!(
        block.transactions().collect::<Vec<_>>(),
        [(1, &b"next"[..])]
    );
}

#[test]
fn a_stale_anchor_is_told_apart_from_a_forgotten_one() {
    let cluster = Cluster::new(1, |deal| deal.window = 16);
    let (_, replicas) = cluster.start_all();
    let handle = replicas[0].handle();
    for position in 0..20 {
        assert_eq!(submit(&handle, b"filler"), Outcome::Ordered { position });
    }
    assert_eq!(
        submit_as(&handle, [1; 16], Some(3), b"late"),
        Outcome::TooOld
    );
    assert_eq!(
        submit_as(&handle, [2; 16], Some(11), b"late"),
        Outcome::Expired
    );
    assert_eq!(
        submit_as(&handle, [3; 16], Some(12), b"just in time"),
        Outcome::Ordered { position: 20 }
    );
}

#[test]
fn delivery_resumes_where_the_application_left_off() {
    let cluster = Cluster::new(1, |_| {});
    let (applications, replicas) = cluster.start_all();
    let handle = replicas[0].handle();
    submit(&handle, b"a");
    all_reach(&applications, 1);
    let saved = applications[0].state();
    submit(&handle, b"b");
    submit(&handle, b"c");
    all_reach(&applications, 3);
    drop(replicas);
    assert!(block_on(handle.status()).is_err());
    assert_eq!(block_on(handle.read(0)).unwrap_err(), ReadError::Stopped);

    let resumed = Hasher::default();
    *resumed.state.lock().unwrap() = saved;
    let _replica = cluster.start(0, &resumed);
    all_reach(&[applications[0].clone(), resumed], 3);
}

#[test]
fn a_failing_application_stops_its_replica_with_its_own_words() {
    let cluster = Cluster::new(1, |_| {});
    let replica = cluster.start(0, &Hasher::default());
    let mut request = RequestBuilder::new([0; 16], None);
    request.push(b"poison").unwrap();
    let _ = block_on(replica.handle().submit(request.request().unwrap()));
    assert_eq!(
        replica.wait().unwrap_err().to_string(),
        "the application failed: cannot apply position 0"
    );
}

#[test]
fn a_slow_application_holds_back_requests_and_loses_none() {
    let cluster = Cluster::new(1, |_| {});
    let (applications, replicas) = cluster.start_all();
    let handle = replicas[0].handle();
    let closed = applications[0].gate.lock().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for n in 0..48 {
                submit(&handle, &vec![n; 1 << 20]);
            }
        });
        let position = || block_on(handle.status()).unwrap().ledger.position;
        eventually("the backlog fills", || position() >= 32);
        std::thread::sleep(Duration::from_millis(500));
        let reached = position();
        drop(closed);
        assert!(
            reached <= 34,
            "{reached} MiB were ordered ahead of the application"
        );
    });
    all_reach(&applications, 48);
}

#[test]
fn a_replica_that_lost_everything_restores_a_snapshot_and_signs_again() {
    let cluster = Cluster::new(4, |deal| deal.retention_bytes = 256 << 10);
    let (mut applications, mut replicas) = cluster.start_all();
    let handle = replicas[0].handle();
    let mut sent = 0;
    eventually("all prune their start", || {
        submit(&handle, &[1; 30_000]);
        sent += 1;
        replicas
            .iter()
            .all(|replica| block_on(replica.handle().status()).unwrap().oldest > 0)
    });
    replicas.pop();
    std::fs::remove_dir_all(cluster.config(3).data).unwrap();
    applications[3] = Hasher::default();
    replicas.push(cluster.start(3, &applications[3]));
    // Under load, so that the peers must be asked for a position that lies ahead.
    eventually("the snapshot is restored", || {
        submit(&handle, b"meanwhile");
        sent += 1;
        *applications[3].restores.lock().unwrap() > 0
    });
    eventually("the rejoin ends", || {
        !block_on(replicas[3].handle().status()).unwrap().rejoining
    });
    all_reach(&applications, sent);

    // With another replica gone, nothing is ordered without the one that rejoined.
    replicas.remove(1);
    assert_eq!(
        submit(&replicas[2].handle(), b"last"),
        Outcome::Ordered { position: sent }
    );
}

#[test]
fn an_application_that_gets_no_snapshot_goes_on_once_its_log_is_filled() {
    let cluster = Cluster::new(4, |deal| deal.segment_bytes = Some(128 << 10));
    let start = |id| Builder::new(cluster.config(id)).start().unwrap();
    let mut replicas = Vec::from_iter((0..4).map(start));
    (0..40).for_each(|_| _ = submit(&replicas[3].handle(), &[1; 30_000]));
    replicas.pop();
    std::fs::remove_file(cluster.config(3).data.join("000000000003.segment")).unwrap();
    let application = Hasher::default();
    let _replica = cluster.start(3, &application);
    all_reach(&[application], 40);
}

#[test]
fn a_damaged_batch_is_repaired_for_an_application_that_is_far_behind() {
    let cluster = Cluster::new(4, |_| {});
    let (mut applications, mut replicas) = cluster.start_all();
    let handle = replicas[0].handle();
    submit(&handle, b"first");
    submit(&handle, b"to be damaged");
    all_reach(&applications, 2);
    replicas.pop();
    let files = std::fs::read_dir(cluster.config(3).data)
        .unwrap()
        .map(|file| file.unwrap().path());
    let segment = files
        .filter(|path| path.extension().is_some_and(|kind| kind == "segment"))
        .max()
        .unwrap();
    let mut bytes = std::fs::read(&segment).unwrap();
    let at = bytes
        .windows(13)
        .position(|window| window == b"to be damaged")
        .unwrap();
    bytes[at] ^= 1;
    std::fs::write(&segment, bytes).unwrap();

    // It is held at the first transaction until its backlog has stopped its replica.
    applications[3] = Hasher::default();
    let closed = applications[3].gate.lock().unwrap();
    replicas.push(cluster.start(3, &applications[3]));
    for n in 0..40 {
        submit(&handle, &vec![n; 1 << 20]);
    }
    let position = || {
        block_on(replicas[3].handle().status())
            .unwrap()
            .ledger
            .position
    };
    eventually("the backlog fills", || position() >= 34);
    drop(closed);
    all_reach(&applications, 42);
    assert_eq!(*applications[3].restores.lock().unwrap(), 0);
}

/// A client connection that has sent the header of a large frame, and sends no more.
fn dawdle(cluster: &Cluster, payload_bytes: usize) -> impl Sized + use<> {
    use std::io::Write;
    let client =
        alea_config::ClientConfig::load(Layout::new(cluster.directory.path()).client()).unwrap();
    let replica = &client.cluster.replicas[0];
    let config = alea_crypto::tls::client_config(&client.link_key, replica.link_key);
    let tls = rustls::ClientConnection::new(config, alea_crypto::tls::server_name()).unwrap();
    let socket = std::net::TcpStream::connect(&replica.client_address).unwrap();
    let mut stream = rustls::StreamOwned::new(tls, socket);
    let command = alea_wire::client::Command::Submit { first_ticket: 0 };
    stream
        .write_all(&alea_wire::frame::encode(&command, payload_bytes))
        .unwrap();
    std::io::Read::read_exact(&mut stream, &mut [0; 12]).unwrap();
    stream
}

#[test]
fn a_client_that_never_finishes_its_frames_holds_up_nobody_else() {
    let cluster = Cluster::new(1, |_| {});
    let (_, replicas) = cluster.start_all();
    // Enough to hold all the memory for requests, in relays, for far longer than `eventually` waits.
    let _connections: Vec<_> = (0..100).map(|_| dawdle(&cluster, 2 << 20)).collect();
    let handle = replicas[0].handle();
    let submitter = std::thread::spawn(move || {
        (0..10)
            .map(|_| submit(&handle, b"through"))
            .collect::<Vec<_>>()
    });
    eventually("the submissions get through", || submitter.is_finished());
    assert_eq!(
        submitter.join().unwrap()[9],
        Outcome::Ordered { position: 9 }
    );
}

#[test]
fn a_replica_that_takes_no_more_keys_says_that_it_is_busy() {
    let cluster = Cluster::new(4, |_| {});
    // Alone it orders nothing, so every key that it takes stays pending.
    let alone = Builder::new(cluster.config(0)).start().unwrap();
    let handle = alone.handle();
    let submit_keyed = || async {
        let mut request = RequestBuilder::keyed(rand::random());
        request.push(b"once").unwrap();
        handle.submit(request.request().unwrap()).await
    };
    let mut waiting = Vec::new();
    eventually("one is answered with Busy", || {
        waiting.extend((0..500).map(|_| Box::pin(submit_keyed())));
        let answer = waiting.iter_mut().find_map(|it| block_on(poll_once(it)));
        assert!(matches!(answer, None | Some(Err(SubmitError::Busy))));
        answer.is_some()
    });
}

//! Applications that take a block at a time, stream their snapshots, and report state hashes.

use super::{Cluster, Hasher, all_reach, eventually, submit};
use alea_engine::{
    Application, ApplicationError, Builder, LargeApplication, Replica, SnapshotWriter,
};
use alea_wire::RequestBuilder;
use alea_wire::client::Outcome;
use futures_lite::future::block_on;
use std::io::BufRead;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

/// The state and the snapshots of a [`Hasher`], behind the other trait.
#[derive(Clone, Default)]
struct Large {
    inner: Hasher,
    /// The positions of each call to apply.
    blocks: Arc<Mutex<Vec<Vec<u64>>>>,
    /// The planted bug: it applies `roll` as a random number.
    is_random: bool,
    /// Held by a test to make its snapshots slow.
    gate: Arc<Mutex<()>>,
    writers: Arc<AtomicUsize>,
}

impl LargeApplication for Large {
    fn applied(&self) -> u64 {
        self.inner.applied()
    }

    /// It stands for a database.
    fn durable(&self) -> u64 {
        self.applied()
    }

    fn apply_block<'a>(
        &mut self,
        transactions: impl Iterator<Item = (u64, &'a [u8])>,
    ) -> Result<(), ApplicationError> {
        let (mut blocks, mut positions) = (self.blocks.lock().unwrap(), Vec::new());
        for (position, transaction) in transactions {
            match transaction {
                b"roll" if self.is_random => {
                    self.inner.apply(position, &rand::random::<[u8; 16]>())
                }
                _ => self.inner.apply(position, transaction),
            }?;
            positions.push(position);
        }
        blocks.push(positions);
        Ok(())
    }

    fn snapshot(&self) -> Result<SnapshotWriter, ApplicationError> {
        let (bytes, this) = (self.inner.snapshot()?, self.clone());
        Ok(Box::new(move |out| {
            this.writers.fetch_add(1, SeqCst);
            drop(this.gate.lock());
            Ok(out.write_all(&bytes)?)
        }))
    }

    fn restore(
        &mut self,
        applied: u64,
        mut snapshot: impl BufRead,
    ) -> Result<(), ApplicationError> {
        let mut bytes = Vec::new();
        snapshot.read_to_end(&mut bytes)?;
        self.inner.restore(applied, &bytes)
    }

    fn state_hash(&self) -> Option<[u8; 32]> {
        Some(self.inner.state().hash)
    }
}

fn start(cluster: &Cluster, id: usize, application: &Large) -> Replica {
    let builder = Builder::new(cluster.config(id as u16)).rejoin(true);
    builder
        .large_application(application.clone())
        .start()
        .unwrap()
}

fn start_all(cluster: &Cluster, applications: &[Large]) -> Vec<Replica> {
    let all = applications.iter().enumerate();
    all.map(|(id, it)| start(cluster, id, it)).collect()
}

fn states(applications: &[Large]) -> Vec<Hasher> {
    applications.iter().map(|it| it.inner.clone()).collect()
}

fn failure_of(replica: Replica) -> String {
    let waiter = std::thread::spawn(move || replica.wait());
    eventually("it stops", || waiter.is_finished());
    waiter.join().unwrap().unwrap_err().to_string()
}

#[test]
fn a_block_comes_in_one_call_less_what_was_applied_before() {
    let cluster = Cluster::new(1, |_| {});
    for applied in [0, 2] {
        let application = Large::default();
        application.inner.state.lock().unwrap().applied = applied;
        let replica = start(&cluster, 0, &application);
        let mut request = RequestBuilder::new([1; 16], None);
        (0..3).for_each(|n| request.push(&[n]).unwrap());
        block_on(replica.handle().submit(request.request().unwrap())).unwrap();
        all_reach(std::slice::from_ref(&application.inner), 3);
        assert_eq!(
            *application.blocks.lock().unwrap(),
            [Vec::from_iter(applied..3)]
        );
    }
}

#[test]
fn a_non_deterministic_application_is_stopped_and_the_others_go_on() {
    let cluster = Cluster::new(4, |_| {});
    let mut applications: [Large; 4] = Default::default();
    applications[3].is_random = true;
    let mut replicas = start_all(&cluster, &applications);
    let handle = replicas[0].handle();
    for transaction in [&b"one"[..], b"two", b"roll"] {
        submit(&handle, transaction);
    }
    let diverged = "the application has diverged: its state at position 3 differs";
    let failure = failure_of(replicas.pop().unwrap());
    assert!(failure.starts_with(diverged), "{failure}");
    // A restart does not get it past the check, even while nothing is ordered.
    let failure = failure_of(start(&cluster, 3, &applications[3]));
    assert!(failure.starts_with(diverged), "{failure}");
    for (position, replica) in (3..).zip(&replicas) {
        assert_eq!(
            submit(&replica.handle(), b"roll"),
            Outcome::Ordered { position }
        );
    }
    all_reach(&states(&applications[..3]), 6);

    applications[3] = Large::default();
    let _mended = start(&cluster, 3, &applications[3]);
    all_reach(&states(&applications), 6);
}

#[test]
fn applying_goes_on_while_snapshots_are_written() {
    let cluster = Cluster::new(4, |deal| deal.retention_bytes = 1 << 20);
    let mut applications: [Large; 4] = Default::default();
    let mut replicas = start_all(&cluster, &applications);
    let (handle, mut sent) = (replicas[0].handle(), 0);
    eventually("replica 3 prunes its start", || {
        submit(&handle, &[1; 60_000]);
        sent += 1;
        block_on(replicas[3].handle().status()).unwrap().oldest > 0
    });
    all_reach(&states(&applications), sent);
    replicas.pop();
    applications[3] = Large::default();
    let (peers, joiner) = applications.split_at(3);
    let closed = Vec::from_iter(peers.iter().map(|it| it.gate.lock().unwrap()));
    replicas.push(start(&cluster, 3, &joiner[0]));
    eventually("all write a snapshot", || {
        peers.iter().all(|it| it.writers.load(SeqCst) > 0)
    });
    (0..5).for_each(|_| _ = submit(&handle, b"meanwhile"));
    all_reach(&states(peers), sent + 5);
    assert_eq!(joiner[0].applied(), 0);
    drop(closed);
    all_reach(&states(&applications), sent + 5);
    assert_eq!(*joiner[0].inner.restores.lock().unwrap(), 1);
}

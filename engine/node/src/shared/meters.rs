//! What the roles measure: CPU time per shard, the disk, and the connections.

use crate::admission::Admission;
use crate::channels::Sender;
use crate::channels::storage::Reader;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// A total that any thread may add to.
#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub(crate) fn add_time(&self, time: Duration) {
        self.add(time.as_nanos() as u64);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Runs `future`, adding the CPU time of its polls. Roles may share a thread, so the thread's
    /// own total would not tell them apart.
    pub(crate) async fn time<T>(&self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        poll_fn(|context| {
            let start = thread_cpu_time();
            let polled = future.as_mut().poll(context);
            self.add_time(thread_cpu_time().saturating_sub(start));
            polled
        })
        .await
    }
}

#[derive(Debug, Default)]
pub(crate) struct StorageMeters {
    pub(crate) cpu: Counter,
    pub(crate) commits: Counter,
    pub(crate) commit_time: Counter,
    pub(crate) repairs: Counter,
    pub(crate) backfilled: Counter,
    /// Goes up by one before each call to the disk, and by one after it.
    pub(crate) disk_calls: Counter,
    /// Blocks read from the disk for readers.
    pub(crate) disk_reads: Counter,
    pub(crate) disk_free: Counter,
    /// The free space that it takes for the log to reach its retention.
    pub(crate) disk_needed: Counter,
    /// How long until the disk is full, or 0 while it is not filling.
    pub(crate) disk_seconds_left: Counter,
    /// 1 while the log waits for room.
    pub(crate) disk_is_full: Counter,
}

/// Of all connections to one peer, through all their reconnections.
#[derive(Debug, Default)]
pub(crate) struct LinkMeters {
    /// The kernel's running mean for the connection that carries votes, in nanoseconds.
    pub(crate) round_trip: Counter,
    /// Bytes of batches.
    pub(crate) sent: Counter,
    pub(crate) received: Counter,
}

/// Every role's meters, for the status. Each role is handed its own to write to.
pub(crate) struct Meters {
    pub(crate) network: Vec<Arc<Counter>>,
    /// Per network shard, the bytes of peers' batches that it has taken in.
    pub(crate) received: Vec<Arc<Counter>>,
    /// Per seat, of a member or a non-member.
    pub(crate) links: Arc<[LinkMeters]>,
    pub(crate) verify: Vec<Arc<Counter>>,
    pub(crate) agreement: Counter,
    pub(crate) storage: Arc<StorageMeters>,
    pub(crate) admission: Admission,
    pub(crate) readers: Sender<Reader>,
}

impl Meters {
    /// For this many shards. The pools and the readers' queue are only ever counted.
    pub(crate) fn new(
        network: usize,
        verify: usize,
        admission: Admission,
        readers: Sender<Reader>,
    ) -> Self {
        let shards = |count| (0..count).map(|_| Arc::default()).collect();
        Self {
            network: shards(network),
            received: shards(network),
            links: (0..alea_wire::limits::REPLICAS_MAX)
                .map(|_| LinkMeters::default())
                .collect(),
            verify: shards(verify),
            agreement: Counter::default(),
            storage: Arc::default(),
            admission,
            readers,
        }
    }

    pub(crate) fn counters(&self) -> Vec<(String, u64)> {
        let storage = &self.storage;
        let mut counters = vec![
            ("stage_ns.sync".into(), storage.commit_time.get()),
            ("stage_count.sync".into(), storage.commits.get()),
            ("repairs".into(), storage.repairs.get()),
            ("backfilled".into(), storage.backfilled.get()),
            ("disk_reads".into(), storage.disk_reads.get()),
            ("disk_free".into(), storage.disk_free.get()),
            ("disk_needed".into(), storage.disk_needed.get()),
        ];
        if let seconds @ 1.. = storage.disk_seconds_left.get() {
            counters.push(("disk_seconds_left".into(), seconds));
        }
        let read = |shards: &[Arc<Counter>]| Vec::from_iter(shards.iter().map(|cpu| cpu.get()));
        for (index, bytes) in read(&self.received).into_iter().enumerate() {
            counters.push((format!("shard_received_bytes.{index}"), bytes));
        }
        for (role, shards) in [
            ("network", read(&self.network)),
            ("verify", read(&self.verify)),
            ("agreement", vec![self.agreement.get()]),
            ("storage", vec![storage.cpu.get()]),
        ] {
            counters.push((format!("cpu_ns.{role}"), shards.iter().sum()));
            for (index, time) in shards.into_iter().enumerate() {
                counters.push((format!("shard_cpu_ns.{role}.{index}"), time));
            }
        }
        counters
    }
}

pub(crate) fn thread_cpu_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

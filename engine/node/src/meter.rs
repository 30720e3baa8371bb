//! What the roles measure: CPU time per shard, and the work and state of the disk.

use crate::CoreMap;
use std::future::poll_fn;
use std::pin::pin;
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
pub(crate) struct Meters {
    pub(crate) network: Vec<Counter>,
    pub(crate) verify: Vec<Counter>,
    pub(crate) agreement: Counter,
    pub(crate) storage: Counter,
    pub(crate) commits: Counter,
    pub(crate) commit_time: Counter,
    pub(crate) repairs: Counter,
    /// Goes up by one before each call to the disk, and by one after it.
    pub(crate) disk_calls: Counter,
    /// Blocks read from the disk for readers.
    pub(crate) disk_reads: Counter,
    pub(crate) disk_free: Counter,
    /// The free space that it takes for the log to reach its retention.
    pub(crate) disk_needed: Counter,
}

impl Meters {
    pub(crate) fn new(cores: &CoreMap) -> Self {
        Self {
            network: cores.network.iter().map(|_| Counter::default()).collect(),
            verify: cores.verify.iter().map(|_| Counter::default()).collect(),
            ..Self::default()
        }
    }

    pub(crate) fn counters(&self) -> Vec<(String, u64)> {
        let mut counters = vec![
            ("stage_ns.sync".into(), self.commit_time.get()),
            ("stage_count.sync".into(), self.commits.get()),
            ("repairs".into(), self.repairs.get()),
            ("disk_reads".into(), self.disk_reads.get()),
            ("disk_free".into(), self.disk_free.get()),
            ("disk_needed".into(), self.disk_needed.get()),
        ];
        for (role, shards) in [
            ("network", &self.network[..]),
            ("verify", &self.verify),
            ("agreement", std::slice::from_ref(&self.agreement)),
            ("storage", std::slice::from_ref(&self.storage)),
        ] {
            counters.push((
                format!("cpu_ns.{role}"),
                shards.iter().map(Counter::get).sum(),
            ));
            for (index, shard) in shards.iter().enumerate() {
                counters.push((format!("shard_cpu_ns.{role}.{index}"), shard.get()));
            }
        }
        counters
    }
}

pub(crate) fn thread_cpu_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

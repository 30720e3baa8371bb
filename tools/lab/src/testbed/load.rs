//! The load: clients that send on a schedule or as fast as they can, and the record of their confirmations.

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use alea_client::{Client, Pending, Transactions};
use alea_command::failure::{Context, Outcome};
use alea_command::values;
use hdrhistogram::Histogram;
use rand::RngCore;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;

/// The most that is handed to a client at once.
const GROUP_BYTES: usize = 256 << 10;
/// The least time between one client's sends on a schedule. The wait counts as latency.
const TICK: Duration = Duration::from_millis(1);

/// Transactions due within this many seconds are all given the latency of the first. One record
/// each would take a tenth of the machine at high rates.
const RESOLUTION: f64 = 100e-6;

/// What all clients have seen. They run on one thread.
pub struct Record {
    /// Cleared to end the load.
    pub sending: bool,
    pub sent: u64,
    pub confirmed: u64,
    /// Microseconds from when a transaction was due to its confirmation, since the last restart.
    pub latencies: Histogram<u64>,
    /// The pauses that each client saw, then those of all together.
    pauses: Vec<Pauses>,
}

#[derive(Clone, Copy)]
struct Pauses {
    last: Instant,
    longest: Duration,
}

impl Pauses {
    fn from_now() -> Self {
        let (last, longest) = (Instant::now(), Duration::ZERO);
        Self { last, longest }
    }

    fn until(&self, now: Instant) -> Duration {
        self.longest.max(now - self.last)
    }
}

impl Record {
    pub fn new(clients: usize) -> Self {
        let latencies = Histogram::new(3).expect("three digits is a valid precision");
        Self {
            sending: true,
            sent: 0,
            confirmed: 0,
            latencies,
            pauses: vec![Pauses::from_now(); clients + 1],
        }
    }

    /// Forgets the latencies and pauses of the warm-up.
    pub fn restart(&mut self) {
        self.latencies.reset();
        self.pauses.fill(Pauses::from_now());
    }

    /// The longest time without a confirmation: to any client, and to the unluckiest one.
    pub fn longest_pauses(&self) -> (Duration, Duration) {
        let now = Instant::now();
        let (together, each) = self
            .pauses
            .split_last()
            .expect("there is one more than clients");
        (
            together.until(now),
            each.iter()
                .map(|pauses| pauses.until(now))
                .max()
                .unwrap_or_default(),
        )
    }

    fn confirm(&mut self, client: usize, group: &Group) {
        let now = Instant::now();
        self.confirmed += group.count;
        for index in [client, self.pauses.len() - 1] {
            self.pauses[index] = Pauses {
                last: now,
                longest: self.pauses[index].until(now),
            };
        }
        let first = (now - group.due).as_secs_f64();
        let run = ((RESOLUTION / group.spacing) as u64).clamp(1, group.count.max(1));
        for start in (0..group.count).step_by(run as usize) {
            let latency = first - start as f64 * group.spacing;
            // The histogram grows as needed, so it refuses nothing.
            let _ = (self.latencies).record_n((latency * 1e6) as u64, run.min(group.count - start));
        }
    }
}

/// Transactions sent together, the first due at `due` and each next one `spacing` seconds later.
struct Group {
    due: Instant,
    spacing: f64,
    count: u64,
}

/// One client's share of the load.
pub struct Generator {
    pub index: usize,
    pub client: Client,
    pub transaction_bytes: usize,
    /// When its first transaction is due, and the seconds between them. `None` saturates.
    pub schedule: Option<(Instant, f64)>,
}

impl Generator {
    /// Sends until told to stop, and ends when all that it sent is confirmed.
    pub async fn run(self, record: &RefCell<Record>) -> Outcome {
        // The client's pipeline bounds this queue.
        let (sent, mut unconfirmed) = mpsc::unbounded_channel::<(Pending, Group)>();
        let collect = async {
            while let Some((pending, group)) = unconfirmed.recv().await {
                pending.await.all_ordered()?;
                record.borrow_mut().confirm(self.index, &group);
            }
            Ok(())
        };
        tokio::try_join!(self.send(record, sent), collect).map(drop)
    }

    async fn send(
        &self,
        record: &RefCell<Record>,
        sent: mpsc::UnboundedSender<(Pending, Group)>,
    ) -> Outcome {
        let alarm = Alarm::new().context("cannot make a timer")?;
        let group_max = (GROUP_BYTES / (self.transaction_bytes + 8)).max(1) as u64;
        let mut transaction = vec![0; self.transaction_bytes];
        rand::rng().fill_bytes(&mut transaction);
        let (mut next, mut earliest) = (0u64, Instant::now());
        while record.borrow().sending {
            let group = match self.schedule {
                None => Group {
                    due: Instant::now(),
                    spacing: 0.0,
                    count: group_max,
                },
                Some((start, spacing)) => {
                    let due = start + Duration::from_secs_f64(next as f64 * spacing);
                    let wait = due.max(earliest).saturating_duration_since(Instant::now());
                    if !wait.is_zero() {
                        // In short naps, to notice the end of a slow schedule.
                        alarm
                            .sleep(wait.min(100 * TICK))
                            .await
                            .context("cannot use a timer")?;
                        continue;
                    }
                    let count = (1 + (due.elapsed().as_secs_f64() / spacing) as u64).min(group_max);
                    earliest = Instant::now()
                        + if count < group_max {
                            TICK
                        } else {
                            Duration::ZERO
                        };
                    Group {
                        due,
                        spacing,
                        count,
                    }
                }
            };
            let mut transactions = Transactions::with_capacity(
                group.count as usize,
                group.count as usize * transaction.len(),
            );
            for number in next..next + group.count {
                if let Some(prefix) = transaction.first_chunk_mut() {
                    *prefix = (number | (self.index as u64) << 48).to_le_bytes();
                }
                transactions.push(&transaction)?;
            }
            next += group.count;
            record.borrow_mut().sent += group.count;
            let _ = sent.send((self.client.send(transactions).await, group));
        }
        Ok(())
    }
}

/// A timer finer than tokio's, whose rounding to milliseconds would show up as latency.
struct Alarm(AsyncFd<OwnedFd>);

impl Alarm {
    fn new() -> io::Result<Self> {
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = timerfd_create(TimerfdClockId::Monotonic, flags)?;
        // SAFETY: an `OwnedFd` keeps its one descriptor open until it is dropped.
        Ok(Self(unsafe { AsyncFd::register(timer) }?))
    }

    /// `time` is not zero, which would disarm the timer.
    async fn sleep(&self, time: Duration) -> io::Result<()> {
        let once = Itimerspec {
            it_interval: Timespec::default(),
            it_value: time.try_into().map_err(io::Error::other)?,
        };
        timerfd_settime(&self.0, TimerfdTimerFlags::empty(), &once)?;
        self.0.readable().await?.clear_ready();
        Ok(())
    }
}

/// Parses the value of `--rate`.
pub fn rate(text: &str) -> Result<f64, String> {
    let rate = values::per_second(text).filter(|rate| (0.01..=1e10).contains(rate));
    rate.ok_or("give transactions per second, from 0.01 to 1e10".into())
}

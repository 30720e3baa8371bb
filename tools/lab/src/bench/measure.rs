//! The course of a run: warm up, measure, drain, and compare the logs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{IsTerminal, Write};
use std::time::{Duration, Instant};

use alea_client::{ClientConfig, Status};
use alea_command::diagnosis::hashes_agree;
use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{grouped, note};
use rustix::process::Signal;
use tokio::time::{sleep, sleep_until};

use super::cluster::is_faulty;
use super::report::{CatchUp, Kill, Report};
use super::{Arguments, change};
use crate::replica::faulty::Kind;
use crate::testbed::load::Record;
use crate::testbed::usage::Usage;
use crate::testbed::{Testbed, are_level};

const STATUS_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the end of a run may go without progress.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Run<'a> {
    pub arguments: &'a Arguments,
    pub config: ClientConfig,
    pub testbed: Option<&'a mut Testbed>,
    pub record: &'a RefCell<Record>,
    pub started: Instant,
}

/// The running totals at one instant.
#[derive(Clone, Copy)]
struct Mark {
    at: Instant,
    confirmed: u64,
}

impl Mark {
    fn rate_since(self, earlier: Self) -> f64 {
        (self.confirmed - earlier.confirmed) as f64 / (self.at - earlier.at).as_secs_f64().max(1e-9)
    }
}

impl Run<'_> {
    pub async fn conduct(mut self) -> Outcome<Report> {
        let arguments = self.arguments;
        self.wait(self.started + arguments.warmup, "warming up")
            .await?;
        let counters_before = self.statuses().await;
        self.record.borrow_mut().restart();
        let (start, used_before, own_before) =
            (self.mark(), self.usage(), Usage::of(std::process::id()));
        let mut killed = None;
        if let Some(after) = arguments.kill_after {
            self.wait(start.at + after, "measuring").await?;
            killed = Some(self.mark());
            if let Some(testbed) = &mut self.testbed {
                testbed.set_one_aside().kill();
            }
        }
        let mut catch_up = None;
        if let Some((at, length)) = arguments.pause() {
            self.wait(start.at + at, "measuring").await?;
            catch_up = self.pause(length, start.at + arguments.duration).await?;
        }
        let mut change_s = None;
        if let Some(after) = arguments.change_after {
            self.wait(start.at + after, "measuring").await?;
            if let Some(testbed) = &mut self.testbed {
                let change = change::replace_one(testbed, arguments, &self.config);
                let (took, config) = change.await?;
                (change_s, self.config) = (Some(took.as_secs_f64()), config);
            }
        }
        self.wait(start.at + arguments.duration, "measuring")
            .await?;

        let (end, used, own) = (self.mark(), self.usage(), Usage::of(std::process::id()));
        let (latencies, (pause, client_pause)) = {
            let mut record = self.record.borrow_mut();
            record.sending = false;
            (record.latencies.clone(), record.longest_pauses())
        };
        let counters = growth(&counters_before, &self.statuses().await);
        if std::io::stderr().is_terminal() && !arguments.quiet {
            note("");
        }
        self.drain().await?;
        let statuses = self.settle().await?;

        let measured = end.confirmed - start.confirmed;
        let millions = Some(measured as f64 / 1e6).filter(|_| measured > 0);
        let cost = |before: Option<Usage>, after: Option<Usage>| {
            Some((after?.cpu_seconds - before?.cpu_seconds) / millions?)
        };
        let reported_ns: u64 = counters
            .iter()
            .filter(|(name, _)| name.starts_with("cpu_ns."))
            .fold(0, |sum, (_, ns)| sum.saturating_add(*ns));
        let milliseconds = |microseconds: f64| millions.map(|_| microseconds / 1e3);
        let confirmed = self.record.borrow().confirmed;
        let position = statuses
            .iter()
            .map(|status| status.ledger.position)
            .max()
            .unwrap_or(0);
        let level = are_level(&statuses);
        let expected = self
            .testbed
            .as_ref()
            .map_or(self.config.cluster.committee().quorum(), |testbed| {
                testbed.replicas.len()
            });
        // These add transactions of their own, which no client counts.
        let is_counted = self.testbed.is_some()
            && !arguments.deaf_client
            && arguments.faulty != Some(Kind::SlowProofs);
        Ok(Report {
            protocol: arguments.baseline().unwrap_or("alea"),
            preset: self.config.cluster.preset.to_string(),
            replicas: self.config.cluster.replicas.len(),
            tx_size: arguments.setup.tx_size,
            offered_tx_per_s: arguments.rate,
            duration_s: (end.at - start.at).as_secs_f64(),
            tx_per_s: end.rate_since(start),
            mean_ms: milliseconds(latencies.mean()),
            p50_ms: milliseconds(latencies.value_at_quantile(0.5) as f64),
            p99_ms: milliseconds(latencies.value_at_quantile(0.99) as f64),
            max_ms: milliseconds(latencies.max() as f64),
            longest_pause_ms: pause.as_secs_f64() * 1e3,
            longest_client_pause_ms: client_pause.as_secs_f64() * 1e3,
            kill: killed.map(|killed| Kill {
                tx_per_s_before_kill: killed.rate_since(start),
                tx_per_s_after_kill: end.rate_since(killed),
            }),
            catch_up,
            change_s,
            faulty: arguments.faulty.map(Kind::name),
            cpu_s_per_mtx: cost(used_before, used).or(millions
                .filter(|_| reported_ns > 0)
                .map(|millions| reported_ns as f64 / 1e9 / millions)),
            client_cpu_s_per_mtx: cost(own_before, own),
            peak_rss_mib: self.usage().map(Usage::peak_rss_mib),
            sigma: counters
                .get("rounds")
                .zip(counters.get("batches").filter(|&&n| n > 0))
                .map(|(&rounds, &batches)| rounds as f64 / batches as f64),
            confirmed,
            position,
            replicas_compared: statuses.len(),
            logs_identical: level && statuses.len() >= expected && hashes_agree(statuses.iter()),
            exactly_once: is_counted.then_some(position == confirmed),
            counters,
        })
    }

    /// Stops a replica for `length`, then watches until it has all that was confirmed, or `end`.
    async fn pause(&mut self, length: Duration, end: Instant) -> Outcome<Option<CatchUp>> {
        let Some(testbed) = &self.testbed else {
            return Ok(None);
        };
        let index = testbed.replicas.len() - self.arguments.unloaded();
        let id = testbed.replicas[index].id;
        self.signal(index, Signal::STOP)?;
        self.wait(Instant::now() + length, "one paused").await?;
        self.signal(index, Signal::CONT)?;
        let resumed = Instant::now();
        let mut catch_up = CatchUp {
            catch_up_s: None,
            skipped_to_checkpoint: false,
        };
        while Instant::now() < end && catch_up.catch_up_s.is_none() {
            // Under load the end of the log moves on, so the aim is where it was a moment ago.
            let aim = self.mark().confirmed;
            self.wait(end.min(Instant::now() + 2 * POLL_INTERVAL), "catching up")
                .await?;
            let status = alea_client::replica_status(&self.config, id, STATUS_TIMEOUT).await;
            if status.is_ok_and(|status| status.ledger.position >= aim) {
                catch_up.catch_up_s = Some(resumed.elapsed().as_secs_f64());
            }
        }
        catch_up.skipped_to_checkpoint = self
            .testbed
            .iter()
            .any(|testbed| testbed.replicas[index].times_logged("skipped to a checkpoint") > 0);
        Ok(Some(catch_up))
    }

    fn signal(&mut self, index: usize, signal: Signal) -> Outcome {
        self.check()?;
        self.testbed
            .iter()
            .for_each(|testbed| testbed.replicas[index].signal(signal));
        Ok(())
    }

    fn mark(&self) -> Mark {
        Mark {
            at: Instant::now(),
            confirmed: self.record.borrow().confirmed,
        }
    }

    fn usage(&self) -> Option<Usage> {
        self.testbed.as_ref()?.usage()
    }

    /// Those of the correct replicas.
    async fn statuses(&self) -> Vec<Status> {
        alea_client::status(&self.config, STATUS_TIMEOUT)
            .await
            .into_iter()
            .flatten()
            .filter(|status| !is_faulty(self.arguments, status.id))
            .collect()
    }

    /// Fails if a replica has ended by itself.
    fn check(&mut self) -> Outcome {
        self.testbed
            .iter_mut()
            .try_for_each(|testbed| testbed.check())
    }

    /// Waits, with a line of progress every second.
    async fn wait(&mut self, until: Instant, phase: &str) -> Outcome {
        while Instant::now() < until {
            let before = self.mark();
            sleep_until(until.min(before.at + Duration::from_secs(1)).into()).await;
            self.check()?;
            let now = self.mark();
            if self.arguments.quiet || now.at - before.at < Duration::from_millis(500) {
                continue;
            }
            let median = self.record.borrow().latencies.value_at_quantile(0.5) as f64 / 1e3;
            let seconds = (now.at - self.started).as_secs_f64();
            let rate = grouped(now.rate_since(before) as u64);
            let line =
                format!("{seconds:4.0} s  {phase:10}  {rate:>10} tx/s   median {median:.1} ms");
            if std::io::stderr().is_terminal() {
                let _ = write!(std::io::stderr(), "\r{line}\x1b[K");
            } else {
                note(line);
            }
        }
        Ok(())
    }

    /// Waits until all that was sent is confirmed.
    async fn drain(&mut self) -> Outcome {
        let mut progress = self.mark();
        loop {
            let (now, sent) = (self.mark(), self.record.borrow().sent);
            if now.confirmed == sent {
                return Ok(());
            } else if now.confirmed > progress.confirmed {
                progress = now;
            } else if now.at - progress.at > SETTLE_TIMEOUT {
                let answers = alea_client::status(&self.config, STATUS_TIMEOUT).await;
                let health = alea_client::Health::of(&self.config, &answers);
                let missing = grouped(sent - now.confirmed);
                return Err(Failure::failed(format!(
                    "the cluster stalled with {missing} transactions unconfirmed: {health}"
                )));
            }
            self.check()?;
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Waits for slower replicas to reach the same position, and returns what all then say.
    async fn settle(&mut self) -> Outcome<Vec<Status>> {
        let deadline = Instant::now() + SETTLE_TIMEOUT;
        // Left running, it would go on proposing, and the logs would never come to rest.
        if let Some(testbed) = self
            .testbed
            .as_mut()
            .filter(|_| self.arguments.faulty.is_some())
        {
            testbed.replicas.pop();
        }
        loop {
            let statuses = self.statuses().await;
            self.check()?;
            let all_answered = self
                .testbed
                .as_ref()
                .is_none_or(|testbed| statuses.len() == testbed.replicas.len());
            if (all_answered && are_level(&statuses)) || Instant::now() > deadline {
                return Ok(statuses);
            }
            sleep(POLL_INTERVAL).await;
        }
    }
}

/// How much each counter grew, summed over the replicas that answered both times.
pub fn growth(before: &[Status], after: &[Status]) -> BTreeMap<String, u64> {
    let mut totals = BTreeMap::<String, u64>::new();
    for later in after {
        let Some(earlier) = before.iter().find(|earlier| earlier.id == later.id) else {
            continue;
        };
        let earlier: BTreeMap<_, _> = earlier.counters.iter().cloned().collect();
        for (name, count) in &later.counters {
            let total = totals.entry(name.clone()).or_default();
            *total =
                total.saturating_add(count.saturating_sub(earlier.get(name).copied().unwrap_or(0)));
        }
    }
    totals
}

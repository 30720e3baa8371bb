//! The storage role: group commit, and answers from the log.

mod directory;
mod disk;
mod gather;
mod ingress;

pub(crate) use directory::claim_data_directory;
pub use directory::create_data_directory;
pub(crate) use ingress::{Lookup, Write, read, read_block};

use crate::queue::Mailbox;
use crate::shared::Shared;
use crate::{Error, ReadError};
use alea_log::{Log, Options, Read, Scrub};
use alea_protocol::Event;
use alea_wire::peer::Proof;
use alea_wire::store::{Record, Recovered};
use disk::DirectDisk;
use futures_lite::FutureExt;
use glommio::timer::Timer;
use ingress::Reader;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::{Duration, Instant};

/// A commit takes no more batches once it holds this much, so that its votes are not kept long.
const COMMIT_BYTES: usize = 8 << 20;

/// How often an idle log is sealed, and a scrub takes its next step.
const TICK: Duration = Duration::from_millis(250);

/// How fast the log is checked for damage, and how long after the start and between passes.
const SCRUB_BYTES_PER_SECOND: f64 = 4e6;
const SCRUB_FIRST: Duration = Duration::from_secs(60);
const SCRUB_PERIOD: Duration = Duration::from_secs(24 * 60 * 60);

type LogResult = Result<(), alea_log::Error>;

struct Role<'a> {
    shared: &'a Shared,
    log: Log<DirectDisk<'a>>,
    /// How many records are durable.
    records: u64,
    /// The end of the durable log.
    position: u64,
    /// Readers at or past the end, and readers whose block has since come.
    waiting: Vec<Reader>,
    woken: VecDeque<Reader>,
    scrub_due: Instant,
}

pub(crate) async fn run(shared: &Shared, recovered: &Mailbox<Recovered>) -> Result<(), Error> {
    let config = &shared.config;
    let options = Options {
        segment_bytes: config.segment_bytes,
        retention_bytes: config.retention_bytes,
        seed: rand::random(),
    };
    let serve = async {
        let disk = DirectDisk {
            path: config.data.clone(),
            meter: &shared.meters.storage,
        };
        let (log, state) = Log::open(disk, directory::identity(config), options).await?;
        let position = state.statement.ledger.position;
        tracing::info!(
            position,
            torn_tail_cut = log.cut_torn_tail(),
            "recovered the log"
        );
        shared.oldest.store(log.oldest(), Ordering::Relaxed);
        recovered.send(state).await;
        let (waiting, woken) = Default::default();
        let scrub_due = Instant::now() + SCRUB_FIRST;
        Role {
            shared,
            log,
            records: 0,
            position,
            waiting,
            woken,
            scrub_due,
        }
        .serve()
        .await
    };
    serve
        .await
        .map_err(|cause| Error::of_log(&config.data, &cause))
}

impl Role<'_> {
    async fn serve(mut self) -> LogResult {
        let shared = self.shared;
        let mut tick = Timer::new(TICK);
        let mut records_at_tick = 0;
        while !shared.stop.is_raised() {
            let ticked = poll_fn(|context| {
                let ticked = tick.poll(context).is_ready();
                let busy = shared.writes.has_item(context) || shared.lookups.has_item(context);
                if ticked || busy || !self.woken.is_empty() {
                    Poll::Ready(ticked)
                } else {
                    Poll::Pending
                }
            });
            let stopped = async {
                shared.stop.wait().await;
                false
            };
            if ticked.or(stopped).await {
                tick = Timer::new(TICK);
                if std::mem::replace(&mut records_at_tick, self.records) == self.records {
                    self.log.seal().await?;
                }
                self.waiting.retain(|reader| !reader.has_left());
                self.scrub().await?;
            }
            self.commit().await?;
            self.look_up().await?;
            crate::fairness::yield_now().await;
        }
        self.log.seal().await
    }

    async fn commit(&mut self) -> LogResult {
        let (mut records, mut bytes) = (Vec::new(), 0);
        while bytes < COMMIT_BYTES
            && let Some(record) = self.shared.writes.try_receive()
        {
            match &record {
                Record::Batch { batch, .. } => bytes += batch.bytes().len(),
                Record::Ordered(block) => self.position = block.header.ledger.position,
                Record::Jump { checkpoint, .. } => {
                    self.position = checkpoint.statement.ledger.position
                }
                _ => {}
            }
            records.push(record);
        }
        if records.is_empty() {
            return Ok(());
        }
        let start = Instant::now();
        self.log.commit(&records).await?;
        self.shared.meters.commits.add(1);
        self.shared.meters.commit_time.add_time(start.elapsed());
        self.shared
            .oldest
            .store(self.log.oldest(), Ordering::Relaxed);
        self.records += records.len() as u64;
        self.woken.extend(
            self.waiting
                .extract_if(.., |reader| reader.position < self.position),
        );
        self.tell(Event::Durable(self.records)).await;
        Ok(())
    }

    /// Serves lookups for about as long as a large commit takes, so that neither starves the other.
    async fn look_up(&mut self) -> LogResult {
        let until = Instant::now() + Duration::from_millis(2);
        while Instant::now() < until {
            let woken = self.woken.pop_front().map(Lookup::Read);
            match woken.or_else(|| self.shared.lookups.try_receive()) {
                None => break,
                Some(Lookup::Read(reader)) => self.read(reader).await?,
                Some(Lookup::Query { to, query }) => {
                    let answer = self.log.answer(query).await?;
                    if let Some(proof) = answer.damaged {
                        self.report_damage(proof).await;
                    }
                    self.tell(Event::Loaded {
                        to,
                        packet: answer.packet,
                    })
                    .await;
                }
                Some(Lookup::Repair { proof, batch }) => {
                    if self.log.repair(proof.queue, proof.slot, &batch).await? {
                        self.shared.meters.repairs.add(1);
                        tracing::info!(
                            queue = proof.queue.0,
                            slot = proof.slot.0,
                            "repaired a batch from a peer"
                        );
                    }
                }
            }
        }
        Ok(())
    }

    async fn read(&mut self, reader: Reader) -> LogResult {
        match self.log.read(reader.position, reader.payload).await {
            Ok(Read::Block(header, batch)) => reader.answer(Ok((header, batch))),
            Ok(Read::End) => self.waiting.push(reader),
            Ok(Read::Pruned { oldest }) => reader.answer(Err(ReadError::Pruned { oldest })),
            Ok(Read::Damaged(proof)) => {
                reader.answer(Err(ReadError::Damaged));
                self.report_damage(proof).await;
            }
            Err(cause) => {
                reader.answer(Err(ReadError::Damaged));
                survive_old_damage(cause)?;
            }
        }
        Ok(())
    }

    /// Checks about one tick's worth of the log.
    async fn scrub(&mut self) -> LogResult {
        let now = Instant::now();
        self.scrub_due = self.scrub_due.max(now.checked_sub(TICK).unwrap_or(now));
        while self.scrub_due <= now && self.shared.writes.depth() == 0 {
            let mut bytes = self.shared.parameters.batch_bytes_max;
            match self.log.scrub().await {
                // A small batch costs as much to check as this many bytes of a large one.
                Ok(Scrub::Intact { bytes: size }) => bytes = size.max(128 << 10),
                Ok(Scrub::Damaged(proof)) => self.report_damage(proof).await,
                Ok(Scrub::Finished) => self.scrub_due += SCRUB_PERIOD,
                Err(cause) => survive_old_damage(cause)?,
            }
            self.scrub_due += Duration::from_secs_f64(bytes as f64 / SCRUB_BYTES_PER_SECOND);
        }
        Ok(())
    }

    async fn report_damage(&self, proof: Proof) {
        tracing::warn!(
            queue = proof.queue.0,
            slot = proof.slot.0,
            "a stored batch is damaged; asking peers for it"
        );
        self.tell(Event::Damaged(proof)).await;
    }

    async fn tell(&self, event: Event) {
        self.shared
            .results
            .send(event)
            .or(self.shared.stop.wait())
            .await;
    }
}

/// An old segment that cannot be read costs its history, which peers have, and nothing else.
fn survive_old_damage(cause: alea_log::Error) -> LogResult {
    let alea_log::Error::Damaged { file, offset, what } = &cause else {
        return Err(cause);
    };
    tracing::error!(
        file,
        offset,
        what,
        "an old segment is damaged and will not be served"
    );
    Ok(())
}

//! The storage role: group commit, and answers from the log.

mod directory;
mod disk;
mod gather;
mod room;

pub(crate) use directory::{Rejoin, claim_data_directory, settle_secrets};
pub use directory::{Stored, create_data_directory, inspect_data_directory};
pub use disk::is_in_memory;

use crate::channels::agreement::Restored;
use crate::channels::storage::{Answer, Lookup, Reader};
use crate::channels::{Block, ReadError, Receiver, Sender, after};
use crate::error::Error;
use crate::reading::Reading;
use crate::runtime::{Timer, yield_now};
use crate::shared::{Pruning, Replay, Stop, StorageMeters};
use alea_config::ReplicaConfig;
use alea_log::{Log, Options, Read, Scrub, Turn};
use alea_protocol::Event;
use alea_wire::Batch;
use alea_wire::block_range::BlockRange;
use alea_wire::store::{Damage, Fence, Record};
use disk::DirectDisk;
use futures_lite::FutureExt;
use room::Room;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::{Duration, Instant};

/// A commit takes no more batches once it holds this much, so that its votes are not kept long.
const COMMIT_BYTES: usize = 8 << 20;

/// How often an idle log is sealed, and a scrub takes its next step.
const TICK: Duration = Duration::from_millis(250);

/// Every this many ticks, the free space is forecast, and a disk that is idle is probed.
const TICKS_PER_CHECK: u64 = 4;

/// How fast the log is checked for damage, and how long after the start and between passes.
const SCRUB_BYTES_PER_SECOND: f64 = 4e6;
const SCRUB_FIRST: Duration = Duration::from_secs(60);
const SCRUB_PERIOD: Duration = Duration::from_secs(24 * 60 * 60);

type LogResult = Result<(), alea_log::Error>;

pub(crate) struct Ports {
    /// Served before anything else, all that wait in one commit.
    pub(crate) writes: Receiver<Record>,
    pub(crate) lookups: Receiver<Lookup>,
    pub(crate) block_ranges: Receiver<BlockRange>,
    pub(crate) readers: Receiver<Reader>,

    pub(crate) recovered: Sender<Restored>,
    pub(crate) results: Sender<Event>,

    pub(crate) reading: Arc<Reading>,
    pub(crate) pruning: Arc<Pruning>,
    pub(crate) replay: Arc<Replay>,
    pub(crate) meters: Arc<StorageMeters>,
    pub(crate) stop: Arc<Stop>,
}

struct Role<'a> {
    ports: &'a Ports,
    batch_bytes_max: usize,
    log: Log<DirectDisk<'a>>,
    /// How many records are durable.
    records: u64,
    room: Room<'a>,
    /// How many segments were gone from the directory when that was last looked at.
    lost_segments: usize,
    scrub_due: Instant,
}

/// Ends by itself when the replica stops, between commits.
pub(crate) async fn run(config: &ReplicaConfig, ports: Ports) {
    let ports = &ports;
    let options = Options {
        segment_bytes: config.segment_bytes,
        retention_bytes: config.retention_bytes,
        keep_from: ports.replay.needed_from.load(Ordering::Acquire),
        seed: rand::random(),
    };
    let fence = match config.has_unused_share() {
        Ok(true) => Fence::None,
        Ok(false) => Fence::Unknown,
        Err(cause) => return ports.stop.fail(Error::failure(cause.to_string())),
    };
    let turn = (config.cluster.handovers.last()).map(|handover| Turn { handover, fence });
    let serve = async {
        let disk = DirectDisk::new(&config.data, &ports.meters, &ports.stop);
        let identity = directory::identity(config);
        let (log, state) = Log::open(disk, identity, turn, options).await?;
        tracing::info!(
            position = state.statement.ledger.position,
            oldest = log.oldest(),
            torn_tail_cut = log.cut_torn_tail(),
            "recovered the log"
        );
        let mut role = Role {
            ports,
            batch_bytes_max: config.cluster.batch_bytes_max,
            log,
            records: 0,
            room: Room::new(config, &ports.meters),
            lost_segments: 0,
            scrub_due: Instant::now() + SCRUB_FIRST,
        };
        role.room.look();
        role.room.forecast(role.log.kept_bytes());
        role.publish();
        role.publish_gap();
        let (recovered, reconfigs) = (state, role.log.reconfigs());
        ports
            .recovered
            .send(Restored {
                recovered,
                reconfigs,
            })
            .await;
        role.serve().await
    };
    if let Err(cause) = ports.meters.cpu.time(serve).await {
        ports.stop.fail(Error::of_log(&config.data, &cause));
    }
}

impl Role<'_> {
    async fn serve(mut self) -> LogResult {
        let ports = self.ports;
        let mut tick = Timer::new(TICK);
        let (mut ticks, mut records_at_tick) = (0, 0);
        while !ports.stop.is_raised() {
            let ticked = poll_fn(|context| {
                let ticked = tick.poll(context).is_ready();
                let busy = (!self.room.is_full() && ports.writes.has_item(context))
                    || ports.lookups.has_item(context)
                    || (self.room.is_ample() && ports.block_ranges.has_item(context))
                    || ports.readers.has_item(context);
                if ticked || busy {
                    Poll::Ready(ticked)
                } else {
                    Poll::Pending
                }
            });
            if ticked.or(after(ports.stop.wait(), false)).await {
                (tick, ticks) = (Timer::new(TICK), ticks + 1);
                let is_idle = std::mem::replace(&mut records_at_tick, self.records) == self.records;
                self.ask_cover();
                let needed_from = ports.replay.needed_from.load(Ordering::Acquire);
                self.log.keep_from(needed_from).await?;
                self.room.look();
                let may_write = is_idle && !self.room.is_full();
                if may_write {
                    self.log.seal().await?;
                }
                if ticks % TICKS_PER_CHECK == 0 {
                    self.room.forecast(self.log.kept_bytes());
                    if may_write {
                        self.log.probe().await?;
                    }
                }
                self.scrub().await?;
                self.publish_gap();
            }
            self.commit().await?;
            self.look_up().await?;
            self.fill().await?;
            self.publish();
            yield_now().await;
        }
        match self.room.is_full() {
            true => Ok(()),
            false => self.log.seal().await,
        }
    }

    /// On a full disk the records wait. Peers then see a slow replica, and readers are still served.
    async fn commit(&mut self) -> LogResult {
        if self.ports.writes.depth() > 0 {
            self.room.look();
        }
        let (mut records, mut bytes) = (Vec::new(), 0);
        while bytes < COMMIT_BYTES
            && !self.room.is_full()
            && let Some(record) = self.ports.writes.try_receive()
        {
            bytes += match &record {
                Record::Batch { batch, .. } => batch.bytes().len(),
                Record::ReconfigState(_, reconfig) => reconfig.weight(),
                _ => 0,
            };
            records.push(record);
        }
        if records.is_empty() {
            return Ok(());
        }
        let start = Instant::now();
        self.ask_cover();
        self.log.commit(&records).await?;
        self.ports.meters.commits.add(1);
        self.ports.meters.commit_time.add_time(start.elapsed());
        self.publish();
        if (records.iter()).any(|record| matches!(record, Record::Jump { .. })) {
            self.publish_gap();
        }
        self.records += records.len() as u64;
        self.tell(Event::Durable(self.records)).await;
        Ok(())
    }

    fn ask_cover(&mut self) {
        let covered = self.ports.pruning.is_covered.load(Ordering::Acquire);
        self.log.set_covered(covered);
    }

    fn publish(&mut self) {
        let (oldest, lost) = (self.log.oldest(), self.log.lost_segments());
        self.ports.reading.oldest.store(oldest, Ordering::Relaxed);
        (self.ports.replay.wanted_from).store(self.log.wanted_position(), Ordering::Release);
        let awaits = self.log.awaits_checkpoint();
        self.ports
            .pruning
            .awaits_checkpoint
            .store(awaits, Ordering::Release);
        if std::mem::replace(&mut self.lost_segments, lost) < lost {
            tracing::warn!(
                segments = lost,
                oldest,
                "segments are missing from the data directory, and count as pruned"
            );
        }
    }

    async fn fill(&mut self) -> LogResult {
        let block_range = self
            .room
            .is_ample()
            .then(|| self.ports.block_ranges.try_receive());
        let Some(block_range) = block_range.flatten() else {
            return Ok(());
        };
        self.ask_cover();
        let filled = self.log.fill(block_range).await?;
        self.ports.meters.backfilled.add(filled.into());
        self.room.look();
        self.publish_gap();
        // It wakes the agreement role to ask for more, and tells it nothing new.
        self.tell(Event::Durable(self.records)).await;
        Ok(())
    }

    fn publish_gap(&mut self) {
        let gap = self.log.gap().unwrap_or_default();
        match (
            self.ports.pruning.gap_end.swap(gap.end, Ordering::AcqRel),
            gap.end,
        ) {
            (0, until @ 1..) => {
                let from = gap.start;
                tracing::info!(from, until, "fetching what peers keep of a gap in the log");
            }
            (1.., 0) => {
                let oldest = self.log.oldest();
                tracing::info!(
                    oldest,
                    "the gap in the log is filled, as far as there is room"
                );
            }
            _ => {}
        }
    }

    /// Serves peers and readers in turn, for about as long as a large commit takes, so that none of
    /// the three starves another.
    async fn look_up(&mut self) -> LogResult {
        let (ports, until) = (self.ports, Instant::now() + Duration::from_millis(2));
        while Instant::now() < until {
            let (lookup, reader) = (ports.lookups.try_receive(), ports.readers.try_receive());
            if lookup.is_none() && reader.is_none() {
                break;
            }
            if let Some(lookup) = lookup {
                self.answer(lookup).await?;
            }
            match reader {
                Some(Reader::Block {
                    position,
                    payload,
                    reply,
                }) if !reply.is_closed() => {
                    let _ = reply.send(self.read(position, payload).await?);
                }
                Some(Reader::Evidence { position, reply }) if !reply.is_closed() => {
                    let _ = reply.send(self.log.prove(position).await?);
                }
                _ => {}
            }
        }
        Ok(())
    }

    async fn answer(&mut self, lookup: Lookup) -> LogResult {
        match lookup {
            Lookup::Query { to, query } => {
                let answer = self.log.answer(query).await?;
                if let Some(damage) = answer.damaged {
                    self.report_damage(damage).await;
                }
                let packet = answer.packet;
                self.tell(Event::Loaded { to, packet }).await;
            }
            Lookup::Audit(signed) => self.log.audit(signed).await?,
            Lookup::Repair(id, batch) => {
                if self.log.repair(id, &batch).await? {
                    self.ports.meters.repairs.add(1);
                    tracing::info!(batch = ?id, "repaired a batch from a peer");
                }
            }
        }
        Ok(())
    }

    async fn read(&mut self, position: u64, payload: bool) -> Result<Answer, alea_log::Error> {
        let reading = &self.ports.reading;
        if let Some(block) = reading.cached(position) {
            return Ok(Ok(block));
        }
        Ok(match self.log.read(position, payload).await {
            Ok(Read::Block(header, None)) => Ok(Arc::new(Block::new(header, Batch::new([])))),
            Ok(Read::Block(header, Some(batch))) => {
                let block = Arc::new(Block::new(header, batch));
                self.ports.meters.disk_reads.add(1);
                reading.keep(block.clone());
                Ok(block)
            }
            Ok(Read::End) => unreachable!("readers ask only for what is durable"),
            Ok(Read::Pruned { oldest }) => Err(ReadError::Pruned { oldest }),
            Ok(Read::Damaged(damage)) => {
                self.report_damage(damage).await;
                Err(ReadError::Damaged)
            }
            Err(cause) => {
                survive_old_damage(cause)?;
                Err(ReadError::Damaged)
            }
        })
    }

    /// Checks about one tick's worth of the log.
    async fn scrub(&mut self) -> LogResult {
        let now = Instant::now();
        self.scrub_due = self.scrub_due.max(now.checked_sub(TICK).unwrap_or(now));
        while self.scrub_due <= now && self.ports.writes.depth() == 0 {
            let mut bytes = self.batch_bytes_max;
            match self.log.scrub().await {
                // A small batch costs as much to check as this many bytes of a large one.
                Ok(Scrub::Intact { bytes: size }) => bytes = size.max(128 << 10),
                Ok(Scrub::Damaged(damage)) => self.report_damage(damage).await,
                Ok(Scrub::Finished) => self.scrub_due += SCRUB_PERIOD,
                Err(cause) => survive_old_damage(cause)?,
            }
            self.scrub_due += Duration::from_secs_f64(bytes as f64 / SCRUB_BYTES_PER_SECOND);
        }
        Ok(())
    }

    async fn report_damage(&self, damage: Damage) {
        tracing::warn!(batch = ?damage.0,
            "a stored batch is damaged; asking peers for it"
        );
        self.tell(Event::Damaged(damage)).await;
    }

    async fn tell(&self, event: Event) {
        self.ports
            .results
            .send(event)
            .or(self.ports.stop.wait())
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

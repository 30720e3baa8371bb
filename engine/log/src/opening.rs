//! Creating and recovering the log.

use crate::block_ranges::BlockRanges;
use crate::caches::Caches;
use crate::catalog::Catalog;
use crate::file::{Directory, Name};
use crate::frame::{Reader, UNSALTED};
use crate::log::{Cover, Tail};
use crate::retention::Spare;
use crate::roll::{self, Start};
use crate::segment::{self, Replay};
use crate::state::Snapshot;
use crate::{Disk, Error, Identity, Log, Options, Turn, window};
use alea_wire::membership::Epoch;
use alea_wire::store::{Fence, Recovered, StoredSlot};
use alea_wire::{Version, Windows};

impl<D: Disk> Log<D> {
    /// Makes an empty log, whole or not at all, in a directory that exists and holds none. A
    /// replica that lost its disk passes [`Fence::Unknown`].
    pub async fn create(
        version: Version,
        disk: D,
        identity: Identity,
        fence: Fence,
    ) -> Result<(), Error> {
        let directory = Directory::new(disk).await?;
        if segment::newest(&directory).is_ok() {
            return Err(Error::AlreadyInitialised);
        }
        let state = Snapshot::empty(&identity.parameters, fence);
        let start = (state, Default::default());
        let begun = roll::begin_segment(&directory, identity, version, 0, UNSALTED, start).await;
        begun.map(drop)
    }

    /// Fails unless the log on `disk` was ordered under the rules of `expected`. Going on under
    /// others could fork it. Changes nothing.
    pub async fn check_version(disk: D, expected: Version) -> Result<(), Error> {
        let directory = Directory::new(disk).await?;
        let newest = Name::Segment(segment::newest(&directory)?);
        let mut reader = Reader::open(&directory, newest).await?;
        match segment::version_and_salt(&mut reader).await? {
            (found, _) if found == expected => Ok(()),
            (found, _) => Err(Error::Mismatch {
                what: "version",
                found: found.to_string(),
                expected: expected.to_string(),
            }),
        }
    }

    /// Recovers the log: cuts a torn tail, and makes all that is left durable. Before it writes
    /// anything it applies retention, which may have been lowered. It keeps what its latest
    /// checkpoint does not cover: see [`Log::set_covered`].
    ///
    /// A log of an earlier epoch than `turn` names is turned to that, whole or not at all.
    /// `identity` is the replica's in that epoch.
    pub async fn open(
        disk: D,
        identity: Identity,
        turn: Option<Turn<'_>>,
        options: Options,
    ) -> Result<(Self, Recovered), Error> {
        let epoch = turn.as_ref().map(|turn| turn.handover.epoch_config.epoch);
        let mut log = Self::replay(disk, identity, epoch.unwrap_or_default(), options).await?;
        let mut recovered = log.recovered().await?;
        log.resume().await?;
        if let Some(turn) = &turn {
            log.block_bytes_max = turn.handover.epoch_config.batch_bytes_ever as usize;
        }
        if let Some(turn) = turn.filter(|_| Some(log.epoch()) < epoch) {
            log.roll(Start::Turn(identity, &turn)).await?;
            recovered = log.recovered_with(recovered.windows).await?;
        }
        Ok((log, recovered))
    }

    /// What a log holds that is in `epoch` or has yet to turn to it. Changes nothing.
    pub async fn inspect(disk: D, identity: Identity, epoch: Epoch) -> Result<Recovered, Error> {
        let options = Options {
            segment_bytes: u64::MAX,
            retention_bytes: u64::MAX,
            keep_from: 0,
            seed: [0; 32],
        };
        let mut log = Self::replay(disk, identity, epoch, options).await?;
        log.recovered().await
    }

    async fn replay(
        disk: D,
        identity: Identity,
        epoch: Epoch,
        options: Options,
    ) -> Result<Self, Error> {
        let directory = Directory::new(disk).await?;
        let newest = segment::newest(&directory)?;
        let owner = (identity.parameters, Some(identity.replica));
        let mut replay = Replay::start(&directory, newest, epoch, owner).await?;
        replay.finish(None, |_, _| {}).await?;
        Ok(Self {
            catalog: Catalog::load(&directory, &replay).await?,
            directory,
            identity: replay.identity,
            block_bytes_max: identity.parameters.batch_bytes_max,
            version: replay.version,
            options,
            fold: replay.fold,
            tail: Tail {
                handle: replay.reader.handle,
                next: replay.next,
                base: replay.base,
                // The seal overwrites a torn commit's header, the only part that has the salt.
                unsealed: replay.unsealed || replay.torn,
            },
            caches: Caches::default(),
            sealed_files: Vec::new(),
            block_ranges: BlockRanges::default(),
            stopped: false,
            cover: Cover::default(),
            small_commits: 0,
            cut_torn_tail: replay.torn,
        })
    }

    async fn resume(&mut self) -> Result<(), Error> {
        // The last process may have died before a sync, and this one will act on what it read.
        self.tail.handle.sync().await?;
        self.directory.sync().await?;
        self.remove_unused(Spare::Keep).await?;
        self.caches.lost = self.missing_segments();
        self.list_block_ranges().await?;
        if self.tail.next.salt == UNSALTED {
            self.roll(Start::Same).await?;
        } else {
            self.prune().await?;
        }
        self.seal().await
    }

    async fn recovered(&mut self) -> Result<Recovered, Error> {
        let (parameters, end) = (self.identity.parameters, self.fold.statement());
        let windows = window::load(&self.directory, &parameters, &self.fold.windows, &end).await?;
        self.recovered_with(windows).await
    }

    async fn recovered_with(&mut self, windows: Windows) -> Result<Recovered, Error> {
        let parameters = self.identity.parameters;
        self.fold.state.forget_old_votes(&parameters);
        let state = self.fold.state.clone();
        let mut slots = Vec::with_capacity(state.slots.len());
        for held in state.slots {
            let mut batch = None;
            if let Some(extent) = held.payload {
                let what = "an undelivered batch does not match its digest";
                let damaged = || Name::Segment(extent.segment).damaged(extent.offset, what);
                batch = Some(self.payload(extent).await?.ok_or_else(damaged)?);
            }
            slots.push(StoredSlot {
                queue: held.queue,
                slot: held.slot,
                signed: held.signed,
                batch,
                cert: held.cert,
            });
        }
        let mut votes = state.votes;
        votes.sort_by_key(|(round, _)| *round);
        Ok(Recovered {
            statement: self.fold.statement(),
            delivered: state.delivered,
            windows,
            slots,
            votes,
            checkpoint: state.checkpoint,
            fence: state.fence,
        })
    }
}

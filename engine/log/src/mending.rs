//! Looking for damaged batches, and overwriting them with a peer's copy.

use crate::error::absent_if_damaged;
use crate::lookup::from_round;
use crate::state::Indexed;
use crate::{Disk, Error, Log};
use alea_wire::membership::Epoch;
use alea_wire::peer::BatchId;
use alea_wire::store::Damage;
use alea_wire::{Batch, Round};

/// The outcome of [`Log::scrub`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scrub {
    /// The next batch is as it was written.
    Intact {
        /// Its size, for pacing.
        bytes: usize,
    },
    /// The next batch is damaged. Fetch it and call [`Log::repair`].
    Damaged(Damage),
    /// All batches have been checked. The next step starts again from the oldest.
    Finished,
}

impl<D: Disk> Log<D> {
    /// Rewrites a damaged batch in place. Returns whether it did: not if the slot is gone, holds
    /// another batch, or is intact.
    pub async fn repair(&mut self, id: BatchId, batch: &Batch) -> Result<bool, Error> {
        self.check_running()?;
        self.note_losses().await?;
        let Some((extent, _)) = absent_if_damaged(self.locate(id).await)? else {
            return Ok(false);
        };
        if (extent.digest, extent.bytes as usize) != (batch.digest(), batch.bytes().len())
            || self.caches.lost.contains(&extent.segment)
            || self.ordered_payload(extent).await?.is_some()
        {
            return Ok(false);
        }
        // A bad payload in the last commit would look like a tear.
        self.seal().await?;
        self.begin_write()?;
        let handle = self.segment(extent.segment).await?;
        handle.write(extent.offset, batch.bytes()).await?;
        handle.sync().await?;
        self.stopped = false;
        Ok(true)
    }

    /// Checks the next ordered batch, oldest first, so that damage is found before it is needed.
    pub async fn scrub(&mut self) -> Result<Scrub, Error> {
        self.check_running()?;
        loop {
            match self.scrub_as_listed().await {
                Ok(Scrub::Damaged(_)) | Err(Error::Damaged { .. })
                    if self.note_losses().await? => {}
                scrubbed => return scrubbed,
            }
        }
    }

    async fn scrub_as_listed(&mut self) -> Result<Scrub, Error> {
        if let Some([end, bytes]) = self
            .scrub_block_range(self.caches.scrubbed_position)
            .await?
        {
            self.caches.scrubbed_position = end;
            let bytes = bytes as usize;
            return Ok(Scrub::Intact { bytes });
        }
        let done = (self.catalog.spans).partition_point(|it| it.end.round <= self.caches.scrubbed);
        for index in done..self.span_count() {
            let from = self.caches.scrubbed.max(self.first(index).round);
            let end = self.span(index).end.round;
            if from >= end {
                continue;
            }
            // If the segment is unreadable, the next step goes on after it.
            self.caches.scrubbed = end;
            let Some(block) = from_round(self.blocks(index).await?, from).first().cloned() else {
                continue;
            };
            self.caches.scrubbed = block.header.ledger.round;
            let bytes = block.payload.bytes as usize;
            return Ok(match self.ordered_payload(block.payload).await? {
                Some(_) => Scrub::Intact { bytes },
                None => Scrub::Damaged(self.damage_of(&block)),
            });
        }
        (self.caches.scrubbed_position, self.caches.scrubbed) = (0, Round(0));
        Ok(Scrub::Finished)
    }

    /// What peers and [`Log::repair`] know a block's batch by.
    pub(crate) fn damage_of(&self, block: &Indexed) -> Damage {
        let round = Round(block.header.ledger.round.0.saturating_sub(1));
        let id = match Epoch::of(round) < self.epoch() {
            true => BatchId::Earlier(round),
            false => BatchId::Slot(block.cert.queue, block.cert.slot),
        };
        Damage(id, block.cert.digest)
    }
}

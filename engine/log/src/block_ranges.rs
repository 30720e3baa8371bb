//! The files that hold block ranges from peers.
//!
//! Each [`BlockRange`] is a file of its own, which gets its name once it is synced and never changes.

use crate::file::{Directory, Name};
use crate::frame::{Kind, Label, Reader, UNSALTED};
use crate::subtree::Subtree;
use crate::{Disk, Error};
use alea_wire::block_range::{BlockRange, Outline};
use alea_wire::client::BlockHeader;
use alea_wire::{Batch, LedgerState, Stored};
use rkyv::{Archive, Deserialize, Serialize};
use std::ops::Range;

#[derive(Default)]
pub(crate) struct BlockRanges {
    /// In the log's order, and none overlaps another or a segment.
    pub files: Vec<Filed>,
    /// The one that was last read.
    pub cached: Option<Checked>,
}

#[derive(Clone, Copy)]
pub(crate) struct Filed {
    pub start: u64,
    pub end: u64,
    pub bytes: u64,
    /// Its size together with those of all later ones.
    bytes_on: u64,
}

pub(crate) struct Checked {
    pub block_range: BlockRange,
    pub headers: Vec<BlockHeader>,
}

/// The body of a file's one frame. The requests follow as its payload.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct Filing {
    pub end: LedgerState,
    pub outline: Outline,
    pub batch_bytes: u32,
    pub subtree: Subtree,
}

impl Stored for Filing {}

pub(crate) fn label(end: u64) -> Label {
    Label::first(Kind::BlockRange, UNSALTED, end)
}

/// Reads the file of these positions, and checks it against the hash that it was filed under.
pub(crate) async fn load<D: Disk>(
    directory: &Directory<D>,
    Range { start, end }: Range<u64>,
) -> Result<Checked, Error> {
    let name = Name::BlockRange(start, end);
    let damaged = || name.damaged(0, "the blocks do not match their hash");
    let mut reader = Reader::open(directory, name).await?;
    let (header, filing) = (reader.frame::<Filing>(label(end)).await?).ok_or_else(damaged)?;
    let bytes = (reader.handle).read(header.payload_offset(), filing.batch_bytes.into());
    let batch = Batch::validate(bytes.await?, usize::MAX).map_err(|_| damaged())?;
    let outline = filing.outline;
    let block_range = BlockRange { outline, batch };
    let headers = block_range.check(filing.end);
    let fits =
        |headers: &Vec<BlockHeader>| (headers[0].position, filing.end.position) == (start, end);
    let headers = headers.filter(fits).ok_or_else(damaged)?;
    Ok(Checked {
        block_range,
        headers,
    })
}

impl BlockRanges {
    /// The size of those that lie from `position` on.
    pub fn bytes_from(&self, position: u64) -> u64 {
        let index = self.files.partition_point(|filed| filed.start < position);
        self.files.get(index).map_or(0, |filed| filed.bytes_on)
    }

    pub fn add(&mut self, Range { start, end }: Range<u64>, bytes: u64) {
        let index = self.files.partition_point(|filed| filed.start < start);
        let filed = Filed {
            start,
            end,
            bytes,
            bytes_on: 0,
        };
        self.files.insert(index, filed);
    }

    /// Call it after any change but the removal of the oldest.
    pub fn add_up(&mut self) {
        let mut sum = 0;
        for filed in self.files.iter_mut().rev() {
            sum += filed.bytes;
            filed.bytes_on = sum;
        }
    }

    /// The first position from `position` on that one of them holds.
    pub fn next_kept(&self, position: u64) -> Option<u64> {
        Some(self.first_past(position)?.start.max(position))
    }

    pub fn holding(&self, position: u64) -> Option<Filed> {
        self.first_past(position).filter(|it| it.start <= position)
    }

    pub fn first_past(&self, position: u64) -> Option<Filed> {
        let index = self.files.partition_point(|filed| filed.end <= position);
        self.files.get(index).copied()
    }
}

//! The defaults and ranges of the settings in a `replica.toml`.

use std::ops::RangeInclusive;

use alea_wire::limits;

/// The default for `batch_size`.
pub const BATCH_SIZE_DEFAULT: usize = 16_384;
/// The default for `pipeline`.
pub const PIPELINE_DEFAULT: usize = limits::PIPELINE_MAX;
/// The default for `retention_bytes`: more than any disk, so nothing is pruned.
pub const RETENTION_BYTES_DEFAULT: u64 = 1 << 60;
/// The default for `segment_bytes`, unless a quarter of the retention is less.
pub const SEGMENT_BYTES_DEFAULT: u64 = 64 << 20;

pub(crate) const SEGMENT_BYTES_LOWEST: u64 = 64 << 10;
pub(crate) const SEGMENT_BYTES_HIGHEST: u64 = 1 << 30;
pub(crate) const RETENTION_BYTES: RangeInclusive<u64> =
    4 * SEGMENT_BYTES_LOWEST..=RETENTION_BYTES_DEFAULT;

/// The log is pruned a segment at a time, so the retention must hold at least two.
pub(crate) fn segment_range(retention_bytes: u64) -> RangeInclusive<u64> {
    SEGMENT_BYTES_LOWEST..=SEGMENT_BYTES_HIGHEST.min(retention_bytes / 2)
}

pub(crate) fn segment_default(retention_bytes: u64) -> u64 {
    SEGMENT_BYTES_DEFAULT.min(retention_bytes / 4 / SEGMENT_BYTES_LOWEST * SEGMENT_BYTES_LOWEST)
}

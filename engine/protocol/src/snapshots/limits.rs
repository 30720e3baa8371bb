//! Every bound of the rules.

use alea_wire::limits::SNAPSHOT_CHUNK_BYTES;
use alea_wire::transfer::{HASHES_MAX, PAGE_CHUNKS, PAGES_MAX};
use std::time::Duration;

/// The bounds. Safety rests on none. Each gives the least value with which all still ends, where a
/// *trip* is the time from a question to its answer. The first three must be alike on all replicas.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The size of a chunk: a power of two, at least 1,024.
    pub chunk_bytes: u64,
    /// How many chunks a page of a manifest lists: a power of two, at least 1.
    pub page_chunks: u64,
    /// The most pages. At least as many as the application's state takes.
    pub pages_max: u64,
    /// How many chunks one source is asked for at once. At least 1.
    pub chunks_in_flight: usize,
    /// A source that is silent for this long is taken to have lost the question. More than 0.
    pub answer_wait: Duration,
    /// A download is given up if so many chunks take `pace_time`, so that a faulty source that is
    /// the last to have the snapshot cannot drag it out. At least 1.
    pub pace_chunks: u64,
    /// More than two trips for each of `pace_chunks`.
    pub pace_time: Duration,
    /// How often an offer or a page is asked for, since a link may lose either. More than 0.
    pub repeat: Duration,
    /// How long the first attempt waits for offers. Each next one waits twice as long. More than 0.
    pub first_wait: Duration,
    /// The longest such wait. More than four trips, three ticks, a write and the rests before it.
    pub wait_max: Duration,
    /// The wait for the snapshot of which a part is on the disk, while links come up. It may be 0.
    pub resume_wait: Duration,
    /// A wait is this many times as long while enough peers are preparing. At least 1.
    pub patience: u32,
    /// A peer counts as preparing for this long after it has said so. It may be 0.
    pub preparing_for: Duration,
    /// A snapshot is kept for this long after the last question. More than `repeat`, a trip and a tick.
    pub kept_for: Duration,
    /// One peer's snapshots take at most one part in this many of the application's time. At least 1.
    pub set_aside_share: u32,
    /// One peer has the state set aside at most this often. It may be 0.
    pub set_aside_rest: Duration,
    /// One peer's snapshots take at most one part in this many of a writer's time. At least 1.
    pub write_share: u32,
    /// How often snapshots are moved on, and new state hashes are sent. More than 0.
    pub tick: Duration,
    /// The last hash is sent again every so many ticks, for peers whose link was down. At least 1.
    pub reminder_ticks: u64,
    /// How many hashes are kept of its own and of each peer, and heard of one in a tick. At least 1.
    pub hashes_kept: usize,
    /// The most hashes that are sent in a tick. At least 1.
    pub hashes_sent: usize,
    /// How long the replica gets to repair a damaged block before that is read again. It may be 0.
    pub repair_wait: Duration,
    /// After this many such waits a snapshot replaces the block. It may be 0.
    pub repair_waits: u32,
    /// How long it waits after the disk has refused to save a snapshot. More than 0.
    pub save_retry: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            chunk_bytes: SNAPSHOT_CHUNK_BYTES as u64,
            page_chunks: PAGE_CHUNKS,
            pages_max: PAGES_MAX,
            chunks_in_flight: 8,
            answer_wait: Duration::from_secs(5),
            pace_chunks: 16,
            pace_time: Duration::from_secs(60),
            repeat: Duration::from_secs(1),
            first_wait: Duration::from_millis(500),
            wait_max: Duration::from_secs(120),
            resume_wait: Duration::from_secs(5),
            patience: 8,
            preparing_for: Duration::from_secs(4),
            kept_for: Duration::from_secs(120),
            set_aside_share: 10,
            set_aside_rest: Duration::from_millis(200),
            write_share: 4,
            tick: Duration::from_millis(100),
            reminder_ticks: 20,
            hashes_kept: 4096,
            hashes_sent: HASHES_MAX,
            repair_wait: Duration::from_millis(200),
            repair_waits: 100,
            save_retry: Duration::from_secs(10),
        }
    }
}

//! Every size limit of the protocol, in one place.

use std::time::Duration;

/// The version of frames and messages. Processes with different ones refuse each other.
pub const WIRE_VERSION: u16 = 2;

/// The most replicas in a cluster.
pub const REPLICAS_MAX: usize = 128;

/// The largest transaction. An empty one is allowed.
pub const TRANSACTION_BYTES_MAX: usize = 1 << 20;

/// The largest encoded request: the largest transaction, with room for the framing around it.
pub const REQUEST_BYTES_MAX: usize = TRANSACTION_BYTES_MAX + 1024;

/// The largest batch size B, in transactions.
pub const BATCH_SIZE_MAX: usize = 1_000_000;

/// The lowest value of the cluster parameter `batch_bytes_max`: any one submission fits.
pub const BATCH_BYTES_LOWEST: usize = 2 << 20;

/// The default value of the cluster parameter `batch_bytes_max`.
pub const BATCH_BYTES_DEFAULT: usize = 4 << 20;

/// The highest value of the cluster parameter `batch_bytes_max`.
pub const BATCH_BYTES_HIGHEST: usize = 512 << 20;

/// A batch holds at most one request per this many bytes of `batch_bytes_max`. Each request
/// costs memory for its id, which tiny requests would otherwise multiply.
pub const BATCH_BYTES_PER_REQUEST: usize = 256;

/// The largest payload of a client's `Submit` frame.
pub const SUBMISSION_BYTES_MAX: usize = BATCH_BYTES_LOWEST;

/// The most requests or ids in one `Submit` or `Watch` frame, and receipts in one `Receipts`.
pub const SUBMISSION_REQUESTS_MAX: usize = 4096;

/// The most requests one client connection may await. A replica closes one that asks for more.
pub const WATCHES_PER_CONNECTION_MAX: usize = 65_536;

/// The largest control message, in either direction. The list of skipped requests in a block
/// sent to a client may add four bytes per request of the batch.
pub const CONTROL_BYTES_MAX: usize = 512 << 10;

/// The largest first message of a peer connection.
pub const HELLO_BYTES_MAX: usize = 4096;

/// The lowest value of the cluster parameter `window`, W.
pub const WINDOW_LOWEST: u64 = 16;

/// The default number of ordered requests that replicas remember, W.
pub const WINDOW_DEFAULT: u64 = 1 << 22;

/// The highest value of the cluster parameter `window`, W.
pub const WINDOW_HIGHEST: u64 = 1 << 30;

/// How long a [keyed](crate::Request::is_keyed) request is remembered, at least.
pub const KEY_LIFETIME: Duration = Duration::from_secs(600);

/// How many new keyed requests a cluster takes each second, in the long run.
pub const KEYS_PER_SECOND: u64 = 5000;

/// How many keyed requests replicas remember: a lifetime's worth, and room for a burst.
pub const KEYED_WINDOW: u64 = 3 << 20;

/// The most entries in one hashed group of the deduplication window.
pub const WINDOW_GROUP_MAX: u64 = 1024;

/// The most slots a proposer may have undelivered at once.
pub const PIPELINE_MAX: usize = 12;

/// A replica accepts batches of any size for this many slots of a queue, from its first undelivered one.
pub const SLOT_WINDOW: u64 = 6;

/// A replica accepts votes for this many turns (N rounds each) from its first undelivered round,
/// and proofs and small batches for this many slots of each queue.
pub const TURN_WINDOW: u64 = 16;

/// The number of steps a binary agreement may take. Each step from the third on unites the
/// estimates, and then ends the agreement, with probability one half, so the chance of needing
/// more is below 2^-118.
pub const STEPS_MAX: u8 = 128;

/// The most bytes of an application's snapshot in one message.
pub const SNAPSHOT_CHUNK_BYTES: usize = 256 << 10;

/// The most votes in one message.
pub const VOTES_PER_MESSAGE_MAX: usize = 4096;

/// How many groups of the deduplication window one answer holds.
pub const WINDOW_GROUPS_PER_MESSAGE: u64 = 8;

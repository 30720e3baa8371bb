//! The sizes of a replica's caches, and how soon it tries again.
//!
//! The server runs with the defaults. No promise may rest on those, so the simulator also runs with
//! each at the least value that its comment gives.

use std::time::Duration;

/// The bounds that a replica sets itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// How many past states of its log it can still sign, or store a checkpoint of. At least 1. The
    /// log keeps to its retention only if a checkpoint takes fewer blocks than this.
    pub states: usize,
    /// How many reconfiguration states it keeps, besides that of its checkpoint. A checkpoint that
    /// takes longer than so many is lost. At least 1.
    pub reconfig_states: usize,
    /// How many votes of one member count, until a quorum agrees on something. It must be the same
    /// at all members, and more than a correct operator casts.
    pub member_votes: u16,
    /// How many turns' blocks may wait for the log. At least 1.
    pub unsynced_turns: usize,
    /// How often it copies a proposer's 0 although it holds the certificate of that proposer's head.
    /// A correct proposer's zeros are about as many turns ahead as it has batches in flight.
    pub declines: u64,
    /// How many of one peer's questions wait for the log. More are dropped, and the peer asks again.
    /// At least 1.
    pub loads_per_peer: usize,
    /// How many large batches are asked of one peer at once. At least 1.
    pub fetches_per_peer: usize,
    /// How far ahead of delivery large batches are fetched. Each waits in memory. At least 1.
    pub fetches_ahead: usize,
    /// How many damaged batches are repaired at once. The others are found again when next read.
    pub repairs: usize,
    /// How many round windows of history a new replica goes through. It jumps over more.
    pub history_windows: u64,
    /// How many empty batches one peer can ask for at once: enough for a few rejoins. At least 1.
    pub nudge_burst: u32,
    /// How long to wait for an answer before asking again, or elsewhere. A jump doubles it six times
    /// at most, which must come to more than a round trip.
    pub retry: Duration,
    /// How long the log goes uncovered before the first replica asks for a checkpoint. The last waits
    /// twice as long. More than zero.
    pub checkpoint_interval: Duration,
    /// How long to hope for history when a peer has pruned it, but fewer than f+1 say so. The peers
    /// that still have it may be too few to decide a round.
    pub stall: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            states: 1024,
            reconfig_states: 32,
            member_votes: 1000,
            unsynced_turns: 4,
            declines: 8,
            loads_per_peer: 16,
            fetches_per_peer: 3,
            fetches_ahead: 10,
            repairs: 8,
            history_windows: 4,
            nudge_burst: 256,
            retry: Duration::from_millis(500),
            checkpoint_interval: Duration::from_millis(400),
            stall: Duration::from_secs(3),
        }
    }
}

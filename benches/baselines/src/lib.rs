//! HoneyBadgerBFT (eprint 2016/199), Dumbo1 and Dumbo2 (eprint 2020/841) as state machines on
//! Alea's binary agreement, signatures, links and log. `docs/internals/evaluation.md` compares them.
//!
//! All three run one epoch at a time. Each replica reliably broadcasts up to B/N transactions, and
//! the replicas agree on a subset of at least N-f of those proposals. They differ in how.
//!
//! They are for measuring only: they do not survive a restart, and HoneyBadger's encryption keys
//! follow from the public cluster id.

mod broadcast;
mod buffer;
mod cipher;
mod coding;
mod costs;
mod decryption;
mod epoch;
mod known;
mod note;
mod post;
mod replica;
mod simulated;
mod subset;

pub use costs::{measure_costs, thread_time_of};
pub use replica::Baseline;
pub use subset::kappa;

use alea_wire::Parameters;

/// Which protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// N binary agreements an epoch, on encrypted proposals.
    HoneyBadger,
    /// One binary agreement for each member of a small committee.
    Dumbo1,
    /// One multi-valued agreement, which takes a few binary ones in turn.
    Dumbo2,
}

impl Kind {
    /// All three.
    pub const ALL: [Self; 3] = [Self::HoneyBadger, Self::Dumbo1, Self::Dumbo2];

    /// The name on the command line.
    pub const fn name(self) -> &'static str {
        match self {
            Self::HoneyBadger => "honeybadger",
            Self::Dumbo1 => "dumbo1",
            Self::Dumbo2 => "dumbo2",
        }
    }

    /// The protocol with this name.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }
}

/// The largest control message that a baseline sends.
pub fn control_bytes_max(parameters: &Parameters) -> usize {
    parameters.batch_bytes_max + 2 * post::FRAME_BYTES
}

/// Work that a baseline does itself rather than through a job, for the simulator to charge.
#[derive(Clone, Copy, Debug)]
enum Work {
    /// Coding a value of this many bytes, and hashing the shards.
    Encode(usize),
    /// Restoring missing shards of a value of this many bytes.
    Restore(usize),
    Hash(usize),
    Encrypt(usize),
    /// Checking a ciphertext of this many bytes, and making a share of its key.
    Release(usize),
    /// Combining shares of one key, and decrypting with it.
    Decrypt {
        shares: usize,
        bytes: usize,
    },
    /// The pairings that a batch of checks has in common.
    Pairings,
}

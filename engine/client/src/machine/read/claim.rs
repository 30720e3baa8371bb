//! What one replica says of the log, checked against nothing but itself.

use alea_wire::client::{BlockHeader, Reply};
use alea_wire::{Batch, Digest, MemberId};

use crate::{Block, Error, LinkError};

/// What one replica says about the positions before `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// The position that its next claim is about.
    pub end: u64,
    /// `None` if it has pruned them.
    block: Option<Seal>,
}

/// The hashes fix a block's requests and their positions, however a batch arranges them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Seal {
    start: u64,
    requests: u64,
    hashes: [Digest; 2],
}

impl Claim {
    /// The claim in a reply about position `from`. None if no correct replica replies so.
    pub fn in_reply(reply: &Reply, from: u64) -> Option<Self> {
        match reply {
            Reply::Block(header) if (header.position..header.ledger.position).contains(&from) => {
                Some(Self::of(header))
            }
            &Reply::Pruned { oldest } if oldest > from => Some(Self::pruned(oldest)),
            _ => None,
        }
    }

    /// Whether it says that the position is gone. Its stream ends there.
    pub fn is_pruned(&self) -> bool {
        self.block.is_none()
    }

    pub(super) fn of(header: &BlockHeader) -> Self {
        let seal = Seal {
            start: header.position,
            requests: header.ledger.requests,
            hashes: [header.previous, header.ledger.log_hash],
        };
        Self {
            end: header.ledger.position,
            block: Some(seal),
        }
    }

    pub(super) fn pruned(oldest: u64) -> Self {
        Self {
            end: oldest,
            block: None,
        }
    }
}

/// The block in a reply of `replica` about position `from`. An error ends its stream.
pub fn block_in(
    reply: Reply,
    payload: impl FnOnce() -> Result<Batch, LinkError>,
    replica: MemberId,
    from: u64,
) -> Result<Block, Error> {
    let block = match reply {
        Reply::Block(header) => payload().and_then(|batch| Block::new(header, batch, from)),
        Reply::Pruned { oldest } if oldest > from => {
            let position = from;
            return Err(Error::Pruned { position, oldest });
        }
        _ => Err(LinkError::unexpected()),
    };
    block.map_err(|cause| Error::Replica { replica, cause })
}

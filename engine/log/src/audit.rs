//! Comparing the log with what the cluster has signed.
//!
//! Within the fault model the two never differ. They do once more than f replicas have been
//! restored from old copies, and going on would then serve two histories as one.

use crate::error::absent_if_unreadable;
use crate::{Disk, Error, Log, Read};
use alea_wire::{Digest, LedgerState};

impl<D: Disk> Log<D> {
    /// Fails with [`Error::Forked`] if the log has passed the round of `signed`, the state in a
    /// checkpoint, but not through that state. What it no longer keeps, it cannot judge.
    pub async fn audit(&mut self, signed: LedgerState) -> Result<(), Error> {
        let (own, position) = (self.fold.state.statement.ledger, signed.position);
        match own.round >= signed.round && own.position < position {
            true => Err(Error::Forked { position }),
            false => self.require_hash(position, signed.log_hash).await,
        }
    }

    /// Fails if the log keeps the block before `position`, and that does not end there in `hash`.
    pub(crate) async fn require_hash(&mut self, position: u64, hash: Digest) -> Result<(), Error> {
        let Some(last) = position.checked_sub(1) else {
            return Ok(());
        };
        match absent_if_unreadable(self.read(last, false).await.map(Some))? {
            Some(Read::Block(own, _))
                if (own.ledger.position, own.ledger.log_hash) != (position, hash) =>
            {
                Err(Error::Forked { position })
            }
            _ => Ok(()),
        }
    }
}

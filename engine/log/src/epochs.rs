//! A log that outlives its epoch: the turn to the next one, and the annexes that lead there.
//!
//! A turn is a roll. The new segment has the new epoch's owner, and no slots or votes. Older
//! segments still serve readers, backfill and repairs, but no peer asks for their slots again.

use crate::roll::Start;
use crate::state::Snapshot;
use crate::{Disk, Error, Identity, Log, Options};
use alea_wire::membership::{Epoch, Handover};
use alea_wire::store::{Fence, Recovered};
use alea_wire::{Round, Version};

/// The epoch that a log is to be opened in, if that is not the first.
#[derive(Clone, Debug)]
pub struct Turn<'a> {
    /// What began it.
    pub handover: &'a Handover,
    /// What the replica may have signed in it. It counts only if the log is not in it yet.
    pub fence: Fence,
}

/// The annexes that a restart needs, each with the round from which it holds, oldest first.
#[derive(Clone, Debug, Default)]
pub(crate) struct Annexes(pub Vec<(Round, Vec<u8>)>);

impl Annexes {
    /// An annex is stored before the block, checkpoint or jump that it belongs to. So the newest
    /// stays until the next comes, like those of the log's end and of its checkpoint.
    pub fn add(&mut self, round: Round, bytes: &[u8], state: &Snapshot) {
        let end = state.statement.ledger.round;
        let signed = (state.checkpoint.as_ref()).map(|it| it.statement.ledger.round);
        let from = |at: Round| self.0.iter().map(|it| it.0).rfind(|from| *from <= at);
        let needed = [from(end), signed.and_then(from)];
        (self.0).retain(|it| it.0 != round && (it.0 > end || needed.contains(&Some(it.0))));
        let place = self.0.partition_point(|it| it.0 < round);
        self.0.insert(place, (round, bytes.to_vec()));
    }
}

impl<D: Disk> Log<D> {
    /// Like [`Log::open_and_prune`], in the epoch that `turn` names. A log of an earlier epoch is
    /// turned to it, whole or not at all. `identity` is the replica's in that epoch.
    #[doc(hidden)]
    pub async fn open_in_epoch(
        disk: D,
        identity: Identity,
        turn: Option<Turn<'_>>,
        options: Options,
    ) -> Result<(Self, Recovered), Error> {
        let epoch = turn.as_ref().map(|turn| turn.handover.charter.epoch);
        let mut log = Self::replay(disk, identity, epoch.unwrap_or_default(), options).await?;
        let mut recovered = log.recovered().await?;
        log.resume(true).await?;
        if let Some(turn) = &turn {
            log.block_bytes_max = turn.handover.charter.batch_bytes_ever as usize;
        }
        if let Some(turn) = turn.filter(|_| Some(log.epoch()) < epoch) {
            log.roll(Start::Turn(identity, &turn)).await?;
            recovered = log.recovered_with(recovered.windows).await?;
        }
        Ok((log, recovered))
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.fold.state.epoch()
    }

    /// What [`Annex::record`](alea_wire::membership::Annex::record) has stored in this epoch, as
    /// far as it may still be needed.
    #[doc(hidden)]
    pub fn annexes(&self) -> Vec<(Round, Vec<u8>)> {
        self.fold.annexes.0.clone()
    }
}

impl Turn<'_> {
    pub(crate) fn version(&self) -> Version {
        self.handover.charter.version.into()
    }

    /// A log that lacks the end of the epoch before keeps its state, and must jump to go on.
    pub(crate) fn apply(&self, state: &mut Snapshot) -> Result<(), Error> {
        let (last, opening) = (&self.handover.checkpoint.statement, self.handover.opening());
        let (own, heads) = (&mut state.statement, opening.statement.bare().heads);
        if own.ledger.round > last.ledger.round
            || (own.ledger.round == last.ledger.round && own.ledger != last.ledger)
        {
            return Err(Error::PastHandover);
        }
        let supplement = own.supplement();
        own.heads = heads;
        *own = own.clone().with(supplement);
        state.delivered = opening.statement.ledger.round;
        (state.slots, state.votes) = Default::default();
        state.fence = self.fence.clone();
        if own.ledger == last.ledger {
            *own = opening.statement.clone();
            state.checkpoint = Some(opening);
        }
        Ok(())
    }
}

//! One proposer's queue: its undelivered slots, and how far its lane of rounds has come.

use super::Replica;
use super::shortcut::Waits;
use crate::{Shares, Time};
use alea_wire::peer::Proof;
use alea_wire::store::StoredSlot;
use alea_wire::{Batch, Digest, ReplicaId, ReplicaSet, Round, Signature, Slot};
use std::{collections::BTreeMap, time::Duration};

#[derive(Clone, Debug, Default)]
pub(super) struct Queue {
    /// The first undelivered slot.
    pub(super) delivered: Slot,
    /// The first slot that no round has decided on.
    pub(super) head: Slot,
    /// The lane's first undecided round: the one that is about `head`.
    pub(super) open: Round,
    pub(super) slots: BTreeMap<Slot, SlotState>,
    /// A running mean of the time from a batch's arrival to its proof.
    pub(super) broadcast_time: Option<Duration>,
    /// How many rounds in a row decided 0 the slow way, without all N inputs.
    pub(super) slow_zeros: u32,
    /// When the proposer's latest batch came.
    pub(super) last_arrival: Option<Time>,
    pub(super) waits: Waits,
}

#[derive(Clone, Debug, Default)]
pub(super) struct SlotState {
    /// The proven batch if there is a proof, otherwise the first one sent.
    pub(super) batch: Option<Batch>,
    /// A proposal that came while the log was full. It is neither stored nor signed.
    pub(super) parked: Option<Batch>,
    /// The outbox's mark of the batch's record.
    pub(super) stored: u64,
    /// When the proposer's batch came.
    pub(super) arrived: Option<Time>,
    /// The one digest this replica signs, or proposes, for the slot.
    pub(super) signed: Option<Digest>,
    pub(super) share: OwnShare,
    /// Whether the proposer is owed an answer to its batch.
    pub(super) echo_due: bool,
    /// Verified.
    pub(super) proof: Option<Proof>,
    /// Proofs being verified, each with the peers that sent it.
    pub(super) claims: Vec<(Proof, ReplicaSet)>,
    /// Shares on the signed digest. Unless shares are open, only a proposer gets any.
    pub(super) echoes: Shares,
    /// Open shares that came before the batch, one per sender.
    pub(super) early: Vec<(ReplicaId, Digest, Signature)>,
    /// Whether this replica's share went to all peers.
    pub(super) published: bool,
    /// When the wait for the last open shares ends.
    pub(super) wait_end: Option<Time>,
    /// One of the claims, on the signed digest, whose check waits until then.
    pub(super) unchecked: Option<Signature>,
    /// The rest is for this replica's own slots.
    pub(super) sent_to: ReplicaSet,
    pub(super) proven_to: ReplicaSet,
    pub(super) proven_at: Time,
    pub(super) batching_time: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum OwnShare {
    #[default]
    Unsigned,
    Signing,
    Signed(Signature),
}

impl SlotState {
    pub(super) fn items(&self) -> usize {
        1 + self.claims.len() + self.echoes.count() + self.early.len()
    }

    /// The stored batch, if it is the one with this digest.
    pub(super) fn batch_with(&self, digest: Digest) -> Option<&Batch> {
        self.batch.as_ref().filter(|batch| batch.digest() == digest)
    }
}

impl Queue {
    /// The state of `slot`, if it is among the first `window` undelivered ones.
    pub(super) fn slot_within(&mut self, slot: Slot, window: u64) -> Option<&mut SlotState> {
        (self.delivered..self.delivered + window)
            .contains(&slot)
            .then(|| self.slots.entry(slot).or_default())
    }

    pub(super) fn proof(&self, slot: Slot) -> Option<Proof> {
        self.slots.get(&slot)?.proof
    }

    pub(super) fn restore(&mut self, stored: StoredSlot) {
        let unproven = |batch: &Batch| stored.proof.is_some_and(|p| p.digest != batch.digest());
        let state = SlotState {
            batch: stored.batch.filter(|batch| !unproven(batch)),
            signed: stored.signed,
            proof: stored.proof,
            ..SlotState::default()
        };
        self.slots.insert(stored.slot, state);
    }
}

impl Replica {
    /// Puts every queue and lane where it stands just before round `self.delivered`.
    pub(super) fn move_queues(&mut self, heads: &[Slot]) {
        for turn in 0..self.committee.rounds_in(1) {
            let round = self.delivered + turn;
            let index = self.committee.queue_of(round).index();
            let queue = &mut self.queues[index];
            queue.delivered = heads[index];
            queue.head = heads[index];
            queue.open = round;
            queue.slots = queue.slots.split_off(&heads[index]);
        }
    }

    pub(super) fn slot_mut(&mut self, queue: ReplicaId, slot: Slot) -> Option<&mut SlotState> {
        self.queues[queue.index()].slots.get_mut(&slot)
    }
}

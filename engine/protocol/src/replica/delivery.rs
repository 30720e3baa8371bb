//! Delivery: decided batches enter the log in round order, however the lanes ran.

use super::Replica;
use crate::Action;
use alea_wire::limits::PIPELINE_MAX;
use alea_wire::peer::Message;
use alea_wire::store::Record;
use alea_wire::{ReplicaId, Statement};
use std::sync::Arc;

impl Replica {
    pub(super) fn deliver(&mut self) {
        let before = self.delivered;
        while self.deliver_round().is_some() {
            self.delivered = self.delivered + 1;
            self.totals.rounds += 1;
        }
        if self.delivered > before {
            self.history.on_delivery();
            self.transfer = None;
        }
        self.forget_old_rounds();
    }

    /// `Some` if the first undelivered round was decided, and its batch, if any, was at hand.
    fn deliver_round(&mut self) -> Option<()> {
        let round = self.delivered;
        let proposer = self.committee.queue_of(round);
        let queue = &mut self.queues[proposer.index()];
        if queue.open == round {
            return None;
        }
        let Some(&slot) = self.won.get(&round) else {
            return Some(());
        };
        assert_eq!(slot, queue.delivered, "a queue is delivered in slot order");
        // A block keeps its batch in memory until it is durable. Peers pace a replica by what it
        // has stored, but nobody paces one that is alone or catching up.
        self.unsynced.retain(|&mark| !self.outbox.is_durable(mark));
        if self.unsynced.len() >= self.committee.size() * PIPELINE_MAX {
            return None;
        }
        let proof = queue.proof(slot)?;
        let batch = queue.slots.get(&slot)?.batch_with(proof.digest)?.clone();
        let state = queue.slots.remove(&slot)?;
        queue.delivered = slot + 1;
        self.won.remove(&round);
        self.totals.batches += 1;
        if proposer == self.me {
            self.on_own_batch_delivered(&state, &batch);
            // With open shares, peers can decide a round before its proposer has sent FINAL.
            let owed =
                |&peer: &ReplicaId| !state.proven_to.contains(peer) && state.sent_to.contains(peer);
            (self.outbox).multicast(self.peers().filter(owed).collect(), Message::Final(proof));
        }

        // The decision counted this replica's own votes. If a crash kept the block and lost them,
        // it could cast others, and lead its peers to decide otherwise.
        self.record_new_votes();
        let block = Arc::new(self.ledger.append(round, proof, &batch));
        let mark = self.outbox.persist(Record::Ordered(block.clone()));
        self.unsynced.push(mark);
        let statement = Statement {
            ledger: block.header.ledger,
            window_hash: block.window_hash,
            heads: self.queues.iter().map(|queue| queue.delivered).collect(),
        };
        self.checkpoints.on_state(statement, mark);
        self.outbox.after_sync(Action::Deliver { block, batch });
        Some(())
    }
}

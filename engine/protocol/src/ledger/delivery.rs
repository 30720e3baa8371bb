//! Delivery: a decided batch becomes a block, and clients hear of it once that is durable.

use super::Ledger;
use crate::context::Context;
use crate::{Action, Report};
use alea_wire::peer::Certificate;
use alea_wire::store::Record;
use alea_wire::supplement::Supplement;
use alea_wire::tree::{self, Frontier};
use alea_wire::{Batch, Checkpoint, Digest, Round, Slot, Statement, Windows};
use std::sync::Arc;

/// The blocks that wait for the log may weigh as much as this many of the largest batches.
const UNSYNCED_LARGEST: usize = 4;

#[derive(Debug)]
pub(crate) struct Delivery {
    ledger: Ledger,
    tree: Frontier,
    /// The outbox's marks of the blocks that may not be durable yet, and their batches' sizes.
    unsynced: Vec<(u64, usize)>,
    batches: u64,
}

impl Delivery {
    pub fn new(ledger: Ledger, tree: Frontier) -> Self {
        Self {
            ledger,
            tree,
            unsynced: Vec::new(),
            batches: 0,
        }
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// A block keeps its batch in memory until it is durable. Peers pace a replica by what it has
    /// stored, but nobody paces one that is alone or catching up.
    pub fn has_room(&mut self, cx: &Context) -> bool {
        self.unsynced
            .retain(|&(mark, _)| !cx.outbox.is_durable(mark));
        let bytes: usize = self.unsynced.iter().map(|&(_, bytes)| bytes).sum();
        self.unsynced.len() < cx.committee.size() * cx.settings.limits.unsynced_turns
            && bytes < UNSYNCED_LARGEST * cx.settings.parameters.batch_bytes_max
    }

    /// Delivers the batch that `round` decided on, which leaves the queues at `heads` and the
    /// members at `reconfig`. Returns the log's new state, and the outbox's mark of its record.
    pub fn append(
        &mut self,
        cx: &mut Context,
        round: Round,
        (cert, batch): (Certificate, Batch),
        heads: Vec<Slot>,
        reconfig: Option<Digest>,
    ) -> (Statement, u64) {
        let block = Arc::new(self.ledger.append(round, cert, &batch));
        let mark = cx.outbox.persist(Record::Ordered(block.clone()));
        self.unsynced.push((mark, batch.bytes().len()));
        self.batches += 1;
        if cx.settings.version.has_tree()
            && let Some(root) = tree::block_root(&block.entries)
        {
            self.tree.push(root);
        }
        let statement = Statement {
            ledger: block.header.ledger,
            window_hash: block.window_hash,
            heads,
        };
        cx.outbox.after_sync(Action::Deliver { block, batch });
        let (tree, keyed) = (self.tree.clone(), self.ledger.keyed_end());
        (
            statement.with(Supplement {
                tree,
                keyed,
                reconfig,
            }),
            mark,
        )
    }

    /// Skips ahead to a checkpoint. Returns the outbox's mark of that record.
    pub fn jump(&mut self, cx: &mut Context, checkpoint: Checkpoint, windows: Windows) -> u64 {
        let state = checkpoint.statement.ledger;
        self.tree = checkpoint.statement.supplement().tree;
        // The old window goes first, so that the two indexes are never in memory together.
        self.ledger = Ledger::empty(&cx.settings);
        self.ledger = Ledger::new(&cx.settings, &checkpoint.statement, windows.clone());
        let mark = cx.outbox.persist(Record::Jump {
            checkpoint,
            windows,
        });
        cx.outbox.after_sync(Action::Jumped(state));
        mark
    }

    pub fn report(&self, report: &mut Report) {
        report.batches = self.batches;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    #[test]
    fn blocks_are_shown_only_once_durable_and_only_so_many_wait_for_that() {
        let mut cx = context(4);
        let ledger = Ledger::empty(&cx.settings);
        let (mut delivery, mut count) = (Delivery::new(ledger, Frontier::default()), 0);
        while delivery.has_room(&cx) {
            let batch = batch(count as u8);
            let proven = (cert(A, count, &batch), batch);
            count += 1;
            let (state, _) = delivery.append(&mut cx, Round(4 * count), proven, Vec::new(), None);
            assert_eq!(state.ledger.position, count);
        }
        let shown = |cx: &mut Context| {
            let is_shown = |action: &Action| matches!(action, Action::Deliver { .. });
            actions(cx).into_iter().filter(is_shown).count()
        };
        assert_eq!((count, shown(&mut cx)), (16, 0));
        cx.outbox.on_durable(3);
        assert!(delivery.has_room(&cx));
        assert_eq!(shown(&mut cx), 3);
        // Now the 13 that are left count as large.
        cx.settings.parameters.batch_bytes_max = 3 * batch(0).bytes().len();
        assert!(!delivery.has_room(&cx));
    }
}

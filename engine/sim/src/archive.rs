//! In runs without logs, one shared copy of the recent blocks answers for every replica's log.

use alea_wire::peer::{BatchId, Certificate, History, Message, Packet};
use alea_wire::store::{Block, Query};
use alea_wire::{Batch, Committee, Round};
use std::collections::VecDeque;

#[derive(Default)]
pub(crate) struct Archive {
    blocks: VecDeque<(Round, Certificate, Batch)>,
    /// How many blocks came before those.
    dropped: usize,
    /// The first round that it covers.
    first: Round,
    /// The round after the last block.
    ordered: Round,
}

impl Archive {
    pub fn add(&mut self, block: &Block, batch: &Batch) {
        let after = block.header.ledger.round;
        if after > self.ordered {
            self.blocks
                .push_back((Round(after.0 - 1), block.cert, batch.clone()));
            self.ordered = after;
        }
    }

    /// Forgets the first `blocks` blocks of the log, which every replica has.
    pub fn forget(&mut self, blocks: usize) {
        while self.dropped < blocks
            && let Some((round, ..)) = self.blocks.pop_front()
        {
            self.dropped += 1;
            self.first = round + 1;
        }
    }

    pub fn answer(&self, query: Query, committee: Committee) -> Packet {
        match query {
            Query::History { from } if from < self.first => Message::Pruned { from }.into(),
            Query::History { from } => {
                let until = self.ordered.clamp(from, from + committee.round_window());
                let within = self
                    .blocks
                    .iter()
                    .filter(|block| (from..until).contains(&block.0));
                let delivered = within.map(|block| (block.0, block.1)).collect();
                Message::History(History {
                    from,
                    until,
                    delivered,
                })
                .into()
            }
            Query::Window { kind, group } => {
                let groups = Vec::new();
                Message::Window {
                    kind,
                    group,
                    groups,
                }
                .into()
            }
            Query::BlockRange { end } => Message::NoBlockRange { end }.into(),
            Query::Batch(id) => {
                let mut blocks = self.blocks.iter();
                match blocks.find(|(_, cert, _)| id == BatchId::Slot(cert.queue, cert.slot)) {
                    Some((.., batch)) => Packet {
                        message: Message::Filler(id),
                        batch: Some(batch.clone()),
                    },
                    None => Message::Missing(id).into(),
                }
            }
        }
    }
}

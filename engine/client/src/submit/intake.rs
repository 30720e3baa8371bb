//! Callers' groups, from being queued to being answered. Both happen in order.

use std::collections::VecDeque;

use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::{Confirmation, Error, Transactions};

/// The transactions of one `send`. Never empty.
#[derive(Debug)]
pub struct Group {
    pub transactions: Transactions,
    pub reply: oneshot::Sender<Confirmation>,
    pub _room: OwnedSemaphorePermit,
}

struct Caller {
    unanswered: usize,
    confirmation: Confirmation,
    reply: oneshot::Sender<Confirmation>,
}

#[derive(Default)]
pub struct Intake {
    unpacked: VecDeque<(Transactions, OwnedSemaphorePermit)>,
    /// How many of the first group's transactions are packed.
    taken: usize,
    callers: VecDeque<Caller>,
}

impl Intake {
    pub fn push(
        &mut self,
        Group {
            transactions,
            reply,
            _room: room,
        }: Group,
    ) {
        self.callers.push_back(Caller {
            unanswered: transactions.len(),
            confirmation: Confirmation::default(),
            reply,
        });
        self.unpacked.push_back((transactions, room));
    }

    /// Whether any caller still waits.
    pub fn is_busy(&self) -> bool {
        !self.callers.is_empty()
    }

    /// The next transaction to pack.
    pub fn peek(&self) -> Option<&[u8]> {
        Some(self.unpacked.front()?.0.get(self.taken))
    }

    /// Moves past the transaction that `peek` gave.
    pub fn advance(&mut self) {
        self.taken += 1;
        if self.taken == self.unpacked[0].0.len() {
            self.unpacked.pop_front();
            self.taken = 0;
        }
    }

    /// Answers the oldest `count` transactions, which lie at consecutive positions from `first`.
    pub fn answer(&mut self, mut count: usize, mut first: Result<u64, Error>) {
        while count > 0 {
            let caller = &mut self.callers[0];
            let share = count.min(caller.unanswered);
            caller.confirmation.extend(share, first.clone());
            caller.unanswered -= share;
            count -= share;
            first = first.map(|position| position + share as u64);
            if let Some(done) = self.callers.pop_front_if(|caller| caller.unanswered == 0) {
                // The caller may have stopped waiting.
                let _ = done.reply.send(done.confirmation);
            }
        }
    }
}

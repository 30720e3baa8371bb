//! Callers' transactions, from being queued to being packed.

use std::collections::VecDeque;

use crate::Transactions;

#[derive(Default)]
pub struct Intake {
    /// None is empty.
    groups: VecDeque<Transactions>,
    /// How many of the first group's transactions are packed.
    taken: usize,
}

impl Intake {
    pub fn push(&mut self, group: Transactions) {
        self.groups.extend(Some(group).filter(|it| !it.is_empty()));
    }

    pub fn groups(&self) -> usize {
        self.groups.len()
    }

    /// The next transaction to pack.
    pub fn peek(&self) -> Option<&[u8]> {
        Some(self.groups.front()?.get(self.taken))
    }

    /// Moves past the transaction that `peek` gave.
    pub fn advance(&mut self) {
        self.taken += 1;
        if self.taken == self.groups[0].len() {
            self.groups.pop_front();
            self.taken = 0;
        }
    }
}

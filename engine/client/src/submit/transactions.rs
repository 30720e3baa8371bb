//! Many transactions, and their positions, without an allocation for each.

use alea_wire::limits::TRANSACTION_BYTES_MAX;

use crate::Error;

/// Transactions to [send](crate::Client::send) together, in one buffer.
#[derive(Clone, Debug, Default)]
pub struct Transactions {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Transactions {
    /// None yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// None yet, with room for `transactions` that add up to `bytes`.
    pub fn with_capacity(transactions: usize, bytes: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(bytes),
            ends: Vec::with_capacity(transactions),
        }
    }

    /// Adds a transaction of up to 1 MiB. Equal transactions are ordered separately.
    pub fn push(&mut self, transaction: &[u8]) -> Result<(), Error> {
        if transaction.len() > TRANSACTION_BYTES_MAX {
            return Err(Error::TooLarge {
                bytes: transaction.len(),
            });
        }
        self.bytes.extend_from_slice(transaction);
        self.ends.push(self.bytes.len());
        Ok(())
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The memory that they fill.
    pub fn bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.ends[..])
    }

    /// The transactions, in order.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }

    pub(crate) fn get(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.bytes[start..self.ends[index]]
    }
}

/// What became of the transactions of one [`Client::send`](crate::Client::send).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use = "some of the transactions may have failed"]
pub struct Confirmation {
    /// Runs of transactions at consecutive positions, or with one error.
    runs: Vec<(usize, Result<u64, Error>)>,
}

impl Confirmation {
    /// For each transaction in turn, its position or why it has none.
    pub fn positions(&self) -> impl Iterator<Item = Result<u64, Error>> {
        (self.runs.iter())
            .flat_map(|(count, first)| (0..*count as u64).map(|offset| Ok(first.clone()? + offset)))
    }

    /// How many transactions there were, if all were ordered. Otherwise the first error.
    pub fn all_ordered(&self) -> Result<usize, Error> {
        self.runs
            .iter()
            .map(|(count, first)| first.clone().map(|_| *count))
            .sum()
    }

    pub(crate) fn extend(&mut self, count: usize, first: Result<u64, Error>) {
        match (self.runs.last_mut(), &first) {
            _ if count == 0 => {}
            (Some((length, Ok(start))), Ok(next)) if *start + *length as u64 == *next => {
                *length += count
            }
            _ => self.runs.push((count, first)),
        }
    }
}

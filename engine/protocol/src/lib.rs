//! Alea-BFT as a pure state machine: [`Event`]s in, [`Action`]s out, and no I/O, clock, thread or
//! randomness of its own. The server and the simulator drive the same [`Replica`].
//!
//! | Part | Job |
//! |---|---|
//! | `broadcast` | Turns requests into proven batches |
//! | `queues` | Holds those batches, for the two components that share them |
//! | `agreement` | Decides, round by round, whether the head of a queue is next |
//! | `ledger` | Appends what was decided to the log, less duplicates |
//! | `recovery` | Gets back what this replica missed or lost |
//! | `members` | Counts votes for a change of members, and ends the epoch |
//! | `timing` | Guesses when to wait. No promise rests on it |
//! | [`snapshots`] | A machine of its own, which feeds an application and passes its state on |
//!
//! The pieces that other protocols can be built from are public too: the binary [`Agreement`], the
//! [`Ledger`], the [`Outbox`] and the collector of [`Shares`].

mod agreement;
mod broadcast;
mod context;
mod fence;
mod ledger;
mod limits;
mod machine;
pub mod members;
mod outbox;
mod peers;
mod queues;
mod recovery;
mod replica;
mod settings;
mod shares;
pub mod snapshots;
#[cfg(test)]
mod testing;
mod timing;

pub use agreement::{Agreement, Effects};
pub use ledger::{Index, Ledger, Standing};
pub use limits::Limits;
pub use machine::{Action, Done, Event, Fault, Job, LogState, Machine, Report, Time};
pub use outbox::Outbox;
pub use replica::Replica;
pub use settings::{Flaw, Settings};
pub use shares::Shares;

//! Alea-BFT as a pure state machine: [`Event`]s in, [`Action`]s out, and no I/O, clock, thread or
//! randomness of its own. The server and the simulator drive the same [`Replica`].
//!
//! The parts that other protocols can be built from are public too: the binary [`Agreement`], the
//! [`Ledger`], the [`Outbox`] and the collector of [`Shares`].

mod binary;
mod ledger;
mod machine;
mod mempool;
mod outbox;
mod replica;
mod settings;
mod shares;

pub use binary::{Agreement, Effects};
pub use ledger::{Ledger, Standing};
pub use machine::{Action, Done, Event, Fault, Job, Machine, Report, Time};
pub use outbox::Outbox;
pub use replica::Replica;
pub use settings::{Flaw, Settings};
pub use shares::Shares;

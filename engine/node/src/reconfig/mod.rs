//! Changing the members and the keys. `docs/internals/reconfiguration.md` describes the change.
//!
//! | Module | Is |
//! |---|---|
//! | [`members`] | Who the members are now, for every role to look at |
//! | [`enrolment`], [`dkg_verifier`] | What the protocol is told of its epoch, and the cryptography behind its rules |
//! | [`commands`], [`role`] | The members role: this replica's part in a key ceremony |
//! | [`epoch_manager`] | Running one epoch's roles after another |
//!
//! The connections that a change needs are the network role's: see its `inquire`, `probe` and `inquiry`.

mod commands;
mod dkg_verifier;
pub(crate) mod enrolment;
pub(crate) mod epoch_manager;
mod members;
pub(crate) mod role;

pub(crate) use commands::DkgCommand;
pub(crate) use members::Members;

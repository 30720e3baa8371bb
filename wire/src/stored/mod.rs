//! The formats that are stored or signed: what logs, exports, proofs and handover files hold.
//!
//! **These are frozen.** Data that any release wrote must keep opening, and its signatures must keep
//! verifying. An rkyv archive follows the order and the types of fields and variants, so those may
//! not change here, nor in the ids that they hold. Messages may carry these types, but nothing here
//! holds a message, and their [`codec`] is their own, so the wire is free to change.
//!
//! Two sets of tests pin them against files that were written earlier:
//! `engine/log/tests/log/golden.rs` and `tools/cli/tests/cluster/released.rs`.

pub mod batch;
pub mod block;
pub mod block_range;
pub mod checkpoint;
pub mod codec;
#[allow(missing_docs)]
pub mod epoch_config;
#[allow(missing_docs)]
pub mod reconfig;
#[allow(missing_docs)]
pub mod reconfig_message;
pub mod request;
pub mod subject;
pub mod supplement;
pub mod tree;
pub mod voting;
pub mod window;

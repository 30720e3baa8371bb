//! What the commands of `alea` are built from, both the operator's and the lab's.
//!
//! | Modules | For |
//! |---|---|
//! | [`values`], [`terminal`], [`failure`] | Reading flags, writing results, and ending with an exit status |
//! | [`dealing`], [`children`], [`cores`] | Making a cluster, and running its replicas on this machine |
//! | [`diagnosis`] | Telling the user why a cluster does not serve them |
//!
//! This crate is a part of the `alea` program, and its items may change in any release.

pub mod children;
pub mod cores;
pub mod dealing;
pub mod diagnosis;
pub mod failure;
pub mod terminal;
pub mod values;

use failure::{Context, Outcome};

/// Runs a command on this thread alone, which leaves the other cores to the replicas.
pub fn block_on(command: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start")?;
    let outcome = runtime.block_on(command);
    // A name lookup that hangs must not delay the exit.
    runtime.shutdown_background();
    outcome
}

//! What the members role is told.

use alea_protocol::members::ReconfigTask;
use alea_wire::membership::Handover;
use std::sync::Arc;

pub(crate) enum DkgCommand {
    /// From the agreement role.
    ReconfigTask(ReconfigTask),
    /// What a peer says has ended this epoch and later ones. It is not checked yet.
    Handovers(Vec<Arc<Handover>>),
    /// This replica was removed, and a quorum of the members need nothing more of it.
    Released,
}

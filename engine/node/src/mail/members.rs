//! What the members role is told.

use alea_protocol::members::Chore;
use alea_wire::membership::Handover;
use std::sync::Arc;

pub(crate) enum Errand {
    /// From the agreement role.
    Chore(Chore),
    /// What a peer says has ended this epoch and later ones. It is not checked yet.
    Handovers(Vec<Arc<Handover>>),
    /// This replica was removed, and a quorum of the members need nothing more of it.
    Released,
}

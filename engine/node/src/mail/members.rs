//! What the members role is told.

use alea_protocol::members::Chore;

pub(crate) enum Errand {
    /// From the agreement role. A handover may also come from a peer, and is not checked yet.
    Chore(Chore),
    /// This replica was removed, and a quorum of the members need nothing more of it.
    Released,
}

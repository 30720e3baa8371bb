//! What the agreement role is told by peers and clients.

use super::session::Session;
use super::{Outbound, Reservation};
use alea_protocol::Fault;
use alea_wire::membership::SignedReconfigMessage;
use alea_wire::peer::{Channel, Packet};
use alea_wire::store::Recovered;
use alea_wire::{Batch, ReplicaId, Request, RequestId, Round};
use std::sync::Arc;

/// How many connections carry batches to a peer. With stock settings,
/// Linux lets each have 4 MiB on its way.
pub(crate) const STRIPES: usize = 4;

/// The most connections of one peer at once: those in use, and as many that are being replaced.
pub(crate) const CONNECTIONS_PER_PEER: usize = 2 * (1 + STRIPES);

/// One of the connections between two replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ConnectionId {
    pub(crate) channel: Channel,
    /// Less than [`STRIPES`]. A link needs the stripe 0 of both channels, and works without the rest.
    pub(crate) stripe: usize,
}

impl ConnectionId {
    pub(crate) const VOTES: Self = Self {
        channel: Channel::Votes,
        stripe: 0,
    };

    pub(crate) fn bulk(stripe: usize) -> Self {
        let channel = Channel::Bulk;
        Self { channel, stripe }
    }
}

/// From the storage role, once: what the log holds.
pub(crate) struct Restored {
    pub(crate) recovered: Recovered,
    pub(crate) reconfigs: Vec<(Round, Vec<u8>)>,
}

/// From peers.
pub(crate) enum Input {
    /// A connection to a peer was made. It replaces any earlier one.
    LinkUp {
        peer: ReplicaId,
        connection_id: ConnectionId,
        outbound: Arc<Outbound<Packet>>,
    },
    /// A connection to a peer ended.
    LinkDown { peer: ReplicaId },
    Packet {
        from: ReplicaId,
        packet: Packet,
        _reservation: Reservation,
    },
    /// A peer sent something that was dropped on arrival.
    Fault { peer: ReplicaId, fault: Fault },
}

/// From clients, and from inside the process.
pub(crate) enum Command {
    /// A client connected.
    Connected(Session),
    Watch {
        session: Session,
        first_ticket: u64,
        anchor: Option<u64>,
        ids: Vec<RequestId>,
        _reservation: Reservation,
    },
    Status(Session),
    ClientsChanged,
    /// A reconfiguration message of this replica's own, for the log.
    Reconfig(Box<SignedReconfigMessage>),
    /// The application has caught up with the log's start or its last jump, and is at this position.
    Applied(u64),
    /// The application has something for its counterpart at a peer.
    Send {
        to: ReplicaId,
        packet: Packet,
    },
}

/// Requests to order and to watch.
pub(crate) struct Submission {
    pub(crate) session: Session,
    pub(crate) first_ticket: u64,
    pub(crate) batch: Batch,
    /// The indexes of the requests that the application refused.
    pub(crate) rejected: Vec<u32>,
    /// The batch without those.
    pub(crate) accepted: Batch,
    _reservation: Reservation,
}

impl Submission {
    /// Runs the application's check, on the caller's thread.
    pub(crate) fn checked(
        check: &Check,
        session: Session,
        first_ticket: u64,
        batch: Batch,
        reservation: Reservation,
    ) -> Self {
        let refused = (0..)
            .zip(batch.requests().zip(batch.summaries()))
            .filter(|(_, (request, summary))| summary.is_internal() || !check.passes(*request));
        let rejected: Vec<u32> = refused.map(|(index, _)| index).collect();
        let accepted = match rejected.is_empty() {
            true => batch.clone(),
            false => batch.without(&rejected),
        };
        Self {
            session,
            first_ticket,
            batch,
            rejected,
            accepted,
            _reservation: reservation,
        }
    }
}

/// The application's check of transactions, if it has one.
#[derive(Clone, Default)]
pub(crate) struct Check(Option<Arc<IsValid>>);

type IsValid = dyn Fn(&[u8]) -> bool + Send + Sync;

impl Check {
    /// The check that this one and `is_valid` must both pass.
    pub(crate) fn and(self, is_valid: impl Fn(&[u8]) -> bool + Send + Sync + 'static) -> Self {
        Self(Some(match self.0 {
            None => Arc::new(is_valid),
            Some(first) => Arc::new(move |it: &[u8]| first(it) && is_valid(it)),
        }))
    }

    pub(crate) fn passes_all(&self, batch: &Batch) -> bool {
        let mut requests = batch.requests().zip(batch.summaries());
        requests.all(|(request, summary)| summary.is_internal() || self.passes(request))
    }

    fn passes(&self, request: Request<'_>) -> bool {
        (self.0.as_ref()).is_none_or(|is_valid| request.transactions().all(&**is_valid))
    }
}

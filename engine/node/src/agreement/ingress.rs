//! What the agreement role is told by peers and clients.

use crate::queue::{Outbound, Permit};
use crate::shared::Shared;
use alea_crypto::LinkPublicKey;
use alea_protocol::Fault;
use alea_wire::client::{Receipt, Reply};
use alea_wire::limits::WATCHES_PER_CONNECTION_MAX;
use alea_wire::peer::{Channel, Packet};
use alea_wire::{Batch, ReplicaId, RequestId};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Room for a receipt of everything that a client may await, and as much again.
const REPLY_BYTES_MAX: usize = 2 * WATCHES_PER_CONNECTION_MAX * size_of::<Receipt>();

/// From peers.
pub(crate) enum Input {
    /// A connection to a peer was made. It replaces any earlier one.
    LinkUp {
        peer: ReplicaId,
        channel: Channel,
        outbound: Arc<Outbound<Packet>>,
    },
    /// A connection to a peer ended.
    LinkDown { peer: ReplicaId },
    Packet {
        from: ReplicaId,
        packet: Packet,
        _permit: Permit,
    },
    /// A peer sent something that was dropped at the door.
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
        _permit: Permit,
    },
    Status(Session),
    ClientsChanged,
    /// The application has something for its counterpart at a peer.
    Send {
        to: ReplicaId,
        packet: Packet,
    },
}

/// Requests to order and to watch.
pub(crate) struct Submission {
    pub(super) session: Session,
    pub(super) first_ticket: u64,
    pub(super) batch: Batch,
    /// The indexes of the requests that the application refused.
    pub(super) rejected: Vec<u32>,
    /// The batch without those.
    pub(super) accepted: Batch,
    _permit: Permit,
}

impl Submission {
    /// Runs the application's check, on the caller's thread.
    pub(crate) fn checked(
        shared: &Shared,
        session: Session,
        first_ticket: u64,
        batch: Batch,
        permit: Permit,
    ) -> Self {
        let refused = (0..)
            .zip(batch.requests())
            .filter(|(_, request)| !shared.is_valid(*request));
        let rejected: Vec<u32> = refused.map(|(index, _)| index).collect();
        let accepted = if rejected.is_empty() {
            batch.clone()
        } else {
            Batch::from_hashed(
                batch
                    .requests_except(&rejected)
                    .map(|(request, summary)| (request, *summary)),
            )
        };
        Self {
            session,
            first_ticket,
            batch,
            rejected,
            accepted,
            _permit: permit,
        }
    }
}

/// The way back to one client. When the last clone is dropped, its replies end.
#[derive(Clone)]
pub(crate) struct Session(Arc<Sender>);

struct Sender {
    id: u64,
    key: Option<LinkPublicKey>,
    replies: Arc<Outbound<Reply>>,
}

/// The client's end of a session. Dropping it ends the session.
pub(crate) struct Replies(pub(crate) Arc<Outbound<Reply>>);

impl Session {
    /// `key` is the client's, unless it is inside this process.
    pub(crate) fn open(key: Option<LinkPublicKey>) -> (Self, Replies) {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let (id, replies) = (
            NEXT.fetch_add(1, Ordering::Relaxed),
            Outbound::new(REPLY_BYTES_MAX),
        );
        (
            Self(Arc::new(Sender {
                id,
                key,
                replies: replies.clone(),
            })),
            Replies(replies),
        )
    }

    pub(super) fn id(&self) -> u64 {
        self.0.id
    }

    pub(super) fn key(&self) -> Option<&LinkPublicKey> {
        self.0.key.as_ref()
    }

    pub(super) fn has_ended(&self) -> bool {
        self.0.replies.is_closed()
    }

    pub(super) fn reply(&self, reply: Reply) {
        let bytes = match &reply {
            Reply::Receipts { receipts, .. } => size_of_val(&receipts[..]),
            Reply::Status(status) => status.counters.len() * 64,
            _ => 0,
        };
        self.0.replies.send(reply, bytes);
    }

    /// Tells the client why, and ends the session.
    pub(crate) fn refuse(&self, reason: impl Into<String>) {
        self.reply(Reply::Refused {
            reason: reason.into(),
        });
        self.0.replies.close();
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.replies.close();
    }
}

impl Replies {
    pub(crate) async fn next(&self) -> Option<Reply> {
        Some(self.0.receive().await?.0)
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

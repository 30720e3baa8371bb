//! What the agreement role tells one client.

use super::Outbound;
use alea_crypto::LinkPublicKey;
use alea_wire::client::{Receipt, Reply};
use alea_wire::limits::WATCHES_PER_CONNECTION_MAX;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Room for a receipt of everything that a client may await, and as much again.
const REPLY_BYTES_MAX: usize = 2 * WATCHES_PER_CONNECTION_MAX * size_of::<Receipt>();

/// The way back to one client. When the last clone is dropped, its replies end.
#[derive(Clone)]
pub(crate) struct Session(Arc<Addressee>);

struct Addressee {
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
        let id = NEXT.fetch_add(1, Ordering::Relaxed);
        let replies = Outbound::new(REPLY_BYTES_MAX);
        (
            Self(Arc::new(Addressee {
                id,
                key,
                replies: replies.clone(),
            })),
            Replies(replies),
        )
    }

    pub(crate) fn id(&self) -> u64 {
        self.0.id
    }

    pub(crate) fn key(&self) -> Option<&LinkPublicKey> {
        self.0.key.as_ref()
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.0.replies.is_closed()
    }

    pub(crate) fn reply(&self, reply: Reply) {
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

impl Drop for Addressee {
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

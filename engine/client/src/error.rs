//! What can go wrong.

use std::io;

use alea_wire::limits::TRANSACTION_BYTES_MAX;
use alea_wire::{MemberId, WireError};

/// Why a transaction was not confirmed, or the log could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The transaction was not sent.
    #[error("a transaction of {bytes} bytes is over the limit of {TRANSACTION_BYTES_MAX}")]
    TooLarge {
        /// Its size.
        bytes: usize,
    },
    /// The transaction is not in the log, and never will be. In a cluster of version 1, the one that
    /// the application refused may be another of the same request.
    #[error("the application refused this transaction")]
    Rejected,
    /// The transaction will not be ordered from now on, but may have been.
    #[error(
        "the replicas no longer keep the part of the log that would tell whether it was ordered"
    )]
    Unknown,
    /// The position asked for is gone.
    #[error("position {position} is no longer kept; the oldest one is {oldest}")]
    Pruned {
        /// The position asked for.
        position: u64,
        /// The first position after it that is kept.
        oldest: u64,
    },
    /// The log has no transaction at that position yet.
    #[error("the log has not reached position {position}")]
    Unordered {
        /// The position asked for.
        position: u64,
    },
    /// Proofs exist only for what a cluster orders under version 2 or later.
    #[error(
        "position {position} has no proof: that needs a cluster of version 2, and begins when it has moved there"
    )]
    Unprovable {
        /// The position asked for.
        position: u64,
    },
    /// The one replica that was asked gave no usable answer.
    #[error("replica {replica}: {cause}")]
    Replica {
        /// The replica.
        replica: MemberId,
        /// What happened.
        cause: LinkError,
    },
    /// The cluster has no such replica.
    #[error("there is no replica {replica}: this cluster's ids go from 0 to {}", replicas - 1)]
    NoSuchReplica {
        /// The id asked for.
        replica: MemberId,
        /// N.
        replicas: usize,
    },
    /// None of the cluster's present members has this id.
    #[error("there is no member {replica} in epoch {epoch}")]
    NotAMember {
        /// The id asked for.
        replica: MemberId,
        /// The epoch that the client knows of.
        epoch: u32,
    },
    /// Only the gateway's requests meet this. The request may still be ordered.
    #[error("the cluster takes no more new idempotency keys for now")]
    Busy,
    /// The client's runtime shut down. The transaction may still be ordered.
    #[error("the client has stopped")]
    Stopped,
}

/// Why a connection to a replica failed, as a short line that is safe to print.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct LinkError {
    cause: String,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Failed,
    Refused,
    UnknownKey,
}

impl LinkError {
    /// Whether the replica runs and declined to serve, for the reason that this error gives.
    pub fn is_refusal(&self) -> bool {
        self.kind == Kind::Refused
    }

    /// Whether the replica runs, and its `cluster.toml` does not list this client's key.
    pub fn is_unknown_key(&self) -> bool {
        self.kind == Kind::UnknownKey
    }

    pub(crate) fn new(cause: impl ToString) -> Self {
        Self {
            cause: cause.to_string(),
            kind: Kind::Failed,
        }
    }

    pub(crate) fn silent() -> Self {
        Self::new("no answer")
    }

    pub(crate) fn closed() -> Self {
        Self::new("connection closed")
    }

    pub(crate) fn unexpected() -> Self {
        Self::new("it sent an answer that was not asked for")
    }

    /// The words are a possibly faulty replica's, so they are cut short and escaped.
    pub(crate) fn refused(reason: &str) -> Self {
        let reason: String = reason.chars().take(200).collect();
        Self {
            cause: format!("it refused: {reason:?}"),
            kind: Kind::Refused,
        }
    }
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::*;
        use rustls::Error::{AlertReceived, InvalidCertificate};
        match (
            error.get_ref().and_then(|inner| inner.downcast_ref()),
            error.kind(),
        ) {
            (Some(InvalidCertificate(_)), _) => Self::new("its key is not the one in cluster.toml"),
            (Some(AlertReceived(_)), _) => Self {
                cause: "it does not accept this client's key".into(),
                kind: Kind::UnknownKey,
            },
            (Some(_), _) => Self::new("it does not speak Alea's TLS"),
            (None, ConnectionRefused) => Self::new("connection refused"),
            (None, UnexpectedEof | ConnectionReset | BrokenPipe) => Self::closed(),
            (None, _) => Self::new(error),
        }
    }
}

impl From<WireError> for LinkError {
    fn from(error: WireError) -> Self {
        let kind = match error {
            WireError::Release(..) => Kind::Refused,
            _ => Kind::Failed,
        };
        Self {
            kind,
            ..Self::new(error)
        }
    }
}

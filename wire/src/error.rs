//! Why bytes were refused.

use crate::Release;
use crate::limits::WIRE_VERSION;

/// Why bytes from a peer, client or file were refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// The other side runs a release with another wire version.
    #[error(
        "it runs release {0} (wire version {1}) and this is release {this} (wire version {WIRE_VERSION}); upgrade the older one",
        this = Release::THIS
    )]
    Release(Release, u8),
    /// Something is over its limit.
    #[error("{what} of {size} is over the limit of {limit}")]
    TooLarge {
        /// What was measured.
        what: &'static str,
        /// Its size.
        size: usize,
        /// The most allowed.
        limit: usize,
    },
    /// The bytes are not an encoding of the named thing.
    #[error("malformed {0}")]
    Malformed(&'static str),
}

pub(crate) fn at_most(what: &'static str, size: usize, limit: usize) -> Result<(), WireError> {
    if size > limit {
        return Err(WireError::TooLarge { what, size, limit });
    }
    Ok(())
}

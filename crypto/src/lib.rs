//! Threshold BLS signatures and pinned-key TLS for Alea.
//!
//! Signatures are points of G1 on BLS12-381, and cross this API compressed. Signers count from 0,
//! and signer `i` holds the dealer's polynomial at `i + 1`.
//!
//! ```
//! use alea_crypto::{Domain, Signer, deal};
//! use std::sync::Arc;
//!
//! let (keys, secrets) = deal(4, 3, &mut rand::rng());
//! let keys = Arc::new(keys);
//! let mut signers: Vec<_> = secrets.into_iter().map(|s| Signer::new(keys.clone(), s)).collect();
//! let shares: Vec<_> =
//!     signers[1..].iter_mut().map(|s| (s.index(), s.sign(Domain::Proof, b"batch"))).collect();
//! let proof = signers[0].combine(Domain::Proof, b"batch", &shares)?;
//! assert!(keys.verify(Domain::Proof, b"batch", &proof));
//! # Ok::<(), alea_crypto::CombineError>(())
//! ```

mod batch;
mod cache;
mod curve;
pub mod dkg;
mod interpolation;
mod keys;
mod signer;
pub mod tls;
#[cfg(test)]
mod vectors;

pub use keys::{KeyError, PublicKeys, SecretShare, deal, verify};
pub use signer::{CombineError, Signer};
pub use tls::{LinkKey, LinkPublicKey};

/// A signature or a signature share: a compressed point of G1.
pub type Signature = [u8; 48];

/// What a signature is for. One made for one purpose never verifies for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Domain {
    /// A quorum stored a batch.
    Proof,
    /// The common coin of one agreement step.
    Coin,
    /// A position of the ordered log, with its running hash.
    Checkpoint,
}

impl Domain {
    /// The RFC 9380 domain separation tag with which messages are hashed to G1.
    pub const fn tag(self) -> &'static str {
        match self {
            Self::Proof => "ALEA-V1-PROOF-BLS12381G1_XMD:SHA-256_SSWU_RO_",
            Self::Coin => "ALEA-V1-COIN-BLS12381G1_XMD:SHA-256_SSWU_RO_",
            Self::Checkpoint => "ALEA-V1-CHECKPOINT-BLS12381G1_XMD:SHA-256_SSWU_RO_",
        }
    }
}

/// The coin that a verified threshold signature yields.
///
/// A message has exactly one valid signature, with one encoding, so all replicas get the same bit.
pub fn coin(signature: &Signature) -> bool {
    blake3::hash(signature).as_bytes()[0] & 1 == 1
}

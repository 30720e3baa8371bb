//! Signing, combining and verifying, with the caches that make them cheap.

use std::fmt;
use std::sync::Arc;

use crate::cache::Cache;
use crate::curve::G1;
use crate::interpolation::{Coefficients, extrapolate};
use crate::{Domain, PublicKeys, SecretShare, Signature, batch};

/// Enough for several slots in flight from each of 128 proposers.
const HASHED_MESSAGES: usize = 1024;
const SIGNER_SETS: usize = 128;

/// Why shares did not combine.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CombineError {
    /// Fewer distinct signers than the threshold.
    #[error("{have} distinct signers gave a share, and {need} are needed")]
    TooFewShares {
        /// Distinct signers given.
        have: usize,
        /// The threshold.
        need: usize,
    },
    /// These signers gave an invalid share. The list is ascending and never empty.
    #[error("invalid shares from signers {0:?}")]
    BadShares(Vec<u16>),
}

/// One signer's working state. Make one per thread.
pub struct Signer {
    keys: Arc<PublicKeys>,
    secret: SecretShare,
    hashed: Cache<(Domain, blake3::Hash), G1>,
    coefficients: Cache<Vec<u16>, Coefficients>,
}

impl Signer {
    /// A signer that holds `secret`, which should [match](SecretShare::matches) `keys`.
    pub fn new(keys: Arc<PublicKeys>, secret: SecretShare) -> Self {
        Self {
            keys,
            secret,
            hashed: Cache::new(HASHED_MESSAGES),
            coefficients: Cache::new(SIGNER_SETS),
        }
    }

    /// Which signer this is.
    pub fn index(&self) -> u16 {
        self.secret.index()
    }

    /// The keys that it verifies with.
    pub fn keys(&self) -> &Arc<PublicKeys> {
        &self.keys
    }

    /// This signer's share of the signature on `message`.
    pub fn sign(&mut self, domain: Domain, message: &[u8]) -> Signature {
        self.hash(domain, message)
            .times(&self.secret.value)
            .compress()
    }

    /// The group's signature on `message`, verified.
    ///
    /// It combines the first threshold of distinct signers and checks the result. Only if that
    /// fails are shares checked: all of them, and the error names exactly the invalid ones.
    pub fn combine(
        &mut self,
        domain: Domain,
        message: &[u8],
        shares: &[(u16, Signature)],
    ) -> Result<Signature, CombineError> {
        match self.combine_unchecked(shares) {
            Ok(signature) if self.verify(domain, message, &signature) => Ok(signature),
            Err(error @ CombineError::TooFewShares { .. }) => Err(error),
            _ => Err(CombineError::BadShares(
                self.bad_shares(domain, message, shares),
            )),
        }
    }

    /// Combines the first threshold of distinct signers, and verifies nothing.
    ///
    /// Pass the result to [`verify_all`](Self::verify_all) before trusting it, and the shares to
    /// [`bad_shares`](Self::bad_shares) if it fails there. [`CombineError::BadShares`] names only
    /// those that are no point at all, or whose signer does not exist.
    pub fn combine_unchecked(
        &mut self,
        shares: &[(u16, Signature)],
    ) -> Result<Signature, CombineError> {
        let need = self.keys.threshold();
        let mut chosen: Vec<&(u16, Signature)> = Vec::with_capacity(need);
        for share in shares {
            if let Err(place) = chosen.binary_search_by_key(&share.0, |other| other.0)
                && chosen.len() < need
            {
                chosen.insert(place, share);
            }
        }
        if chosen.len() < need {
            return Err(CombineError::TooFewShares {
                have: chosen.len(),
                need,
            });
        }
        // Subgroups are not checked here: the check of the result covers them.
        let (mut points, mut malformed) = (Vec::with_capacity(need), Vec::new());
        for (signer, share) in &chosen {
            match self.keys.share(*signer).and_then(|_| G1::decompress(share)) {
                Some(point) => points.push(point),
                None => malformed.push(*signer),
            }
        }
        if !malformed.is_empty() {
            return Err(CombineError::BadShares(malformed));
        }
        let signers = chosen.iter().map(|share| share.0).collect();
        let coefficients = self
            .coefficients
            .get_or_compute(signers, |set| Coefficients::new(set));
        Ok(coefficients.interpolate(&points).compress())
    }

    /// The group's signature from one share of every signer, with no pairing. `None` if a signer is
    /// missing or the shares disagree; [`bad_shares`](Self::bad_shares) then names the invalid ones.
    ///
    /// **The caller must know who sent each share, and that at least a threshold of the senders
    /// are honest and signed the same message.** Their shares fix the polynomial, so the only thing
    /// that all shares can agree on is the right signature. The message is never looked at.
    pub fn combine_unanimous(&self, shares: &[(u16, Signature)]) -> Option<Signature> {
        let share_of = |signer| {
            let (_, share) = shares.iter().find(|share| usize::from(share.0) == signer)?;
            G1::decompress(share)
        };
        let points: Option<Vec<_>> = (0..self.keys.signers()).map(share_of).collect();
        // A share may hide a point of small order that the differences cancel and the sum keeps.
        let signature = extrapolate(self.keys.threshold(), &points?).filter(G1::is_proper)?;
        Some(signature.compress())
    }

    /// Whether `signature` is the group's signature on `message`.
    pub fn verify(&mut self, domain: Domain, message: &[u8], signature: &Signature) -> bool {
        self.verify_all(&[(domain, message, signature)])[0]
    }

    /// For each entry, whether it is the group's signature. If all are, this takes two pairings.
    pub fn verify_all(&mut self, signed: &[(Domain, &[u8], &Signature)]) -> Vec<bool> {
        let signed: Vec<_> = (signed.iter())
            .map(|&(domain, message, signature)| (self.hash(domain, message), signature))
            .collect();
        batch::verify_signatures(&self.keys.prepared_group, &signed)
    }

    /// The signers, ascending, who gave an invalid share on `message`.
    pub fn bad_shares(
        &mut self,
        domain: Domain,
        message: &[u8],
        shares: &[(u16, Signature)],
    ) -> Vec<u16> {
        let hashed = self.hash(domain, message);
        let verdicts = batch::verify_shares(&self.keys, &hashed, shares);
        let mut bad: Vec<u16> = (shares.iter().zip(verdicts))
            .filter_map(|(share, valid)| (!valid).then_some(share.0))
            .collect();
        bad.sort_unstable();
        bad.dedup();
        bad
    }

    /// A replica verifies the proof of a message that it signed a moment before, so the point is kept.
    fn hash(&mut self, domain: Domain, message: &[u8]) -> G1 {
        *(self.hashed).get_or_compute((domain, blake3::hash(message)), |_| {
            G1::hash(domain.tag(), message)
        })
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Signer({}, {:?})", self.index(), self.keys)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::curve::Projective;

    #[test]
    fn shares_that_agree_on_a_point_outside_the_subgroup_are_refused() {
        let (keys, secrets) = crate::deal(4, 3, &mut rand::rng());
        let keys = Arc::new(keys);
        let signer = |secret| Signer::new(keys.clone(), secret);
        let mut signers: Vec<_> = secrets.into_iter().map(signer).collect();
        let mut outsider = [0; 48];
        (outsider[0], outsider[47]) = (0x80, 4);
        let point = |bytes| Projective::from(G1::decompress(&bytes).unwrap());
        let shifted = signers
            .iter_mut()
            .map(|signer| G1::from(point(signer.sign(Domain::Proof, b"m")) + point(outsider)));
        let points: Vec<_> = shifted.collect();
        assert!(extrapolate(3, &points).is_some());
        let shares: Vec<_> = (0..).zip(points.iter().map(G1::compress)).collect();
        assert_eq!(signers[0].combine_unanimous(&shares), None);
    }
}

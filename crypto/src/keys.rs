//! Threshold keys: dealing, encoding and checking.

use std::fmt;
use std::sync::OnceLock;

use rand::CryptoRng;
use zeroize::Zeroizing;

use crate::curve::{G1, G2, Prepared, Scalar};
use crate::{Domain, Signature, batch, interpolation};

/// Why some bytes are not a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// The group key is not a finite point of the prime-order subgroup.
    #[error("the group key is not a valid BLS12-381 public key")]
    GroupKey,
    /// This signer's key is not a finite point of the prime-order subgroup.
    #[error("share key {0} is not a valid BLS12-381 public key")]
    ShareKey(u16),
    /// The threshold is 0 or above the number of signers, or there are more than 65,535 signers.
    #[error("the threshold must be between 1 and the number of share keys")]
    Threshold,
    /// The keys do not lie on one polynomial, so valid shares would not combine.
    #[error("the group key and the share keys do not come from one dealing")]
    Inconsistent,
    /// The secret is zero, or not below the order of the group.
    #[error("the secret share is not a valid BLS12-381 secret key")]
    Secret,
}

/// Makes keys for `signers` signers, of whom any `threshold` can sign.
///
/// # Panics
/// Unless `1 <= threshold <= signers <= 65535`.
pub fn deal<R: CryptoRng + ?Sized>(
    signers: usize,
    threshold: usize,
    rng: &mut R,
) -> (PublicKeys, Vec<SecretShare>) {
    assert!((1..=signers).contains(&threshold) && signers <= usize::from(u16::MAX));
    let coefficients = Zeroizing::new(
        (0..threshold)
            .map(|_| random_scalar(rng))
            .collect::<Vec<_>>(),
    );
    deal_polynomial(signers as u16, &coefficients)
}

pub(crate) fn random_scalar<R: CryptoRng + ?Sized>(rng: &mut R) -> Scalar {
    // Twice the width of the order, so that the reduction leaves no measurable bias.
    let mut bytes = Zeroizing::new([0; 64]);
    rng.fill_bytes(&mut *bytes);
    Scalar::reduce(&*bytes)
}

pub(crate) fn deal_polynomial(
    signers: u16,
    coefficients: &[Scalar],
) -> (PublicKeys, Vec<SecretShare>) {
    let secrets: Vec<_> = (0..signers)
        .map(|index| {
            let value = interpolation::evaluate(coefficients, u64::from(index) + 1);
            SecretShare {
                index,
                value: Box::new(Zeroizing::new(value)),
            }
        })
        .collect();
    let shares = secrets
        .iter()
        .map(|secret| G2::public_key(&secret.value))
        .collect();
    let group = G2::public_key(&coefficients[0]);
    (PublicKeys::new(coefficients.len(), group, shares), secrets)
}

/// The public half of a dealing: the group key, each signer's key and the threshold.
#[derive(Clone)]
pub struct PublicKeys {
    threshold: usize,
    group: G2,
    shares: Vec<G2>,
    pub(crate) prepared_group: Prepared,
    /// Built on first use: only a replica that meets a bad share needs them.
    multiples: Vec<OnceLock<Vec<G2>>>,
}

impl PublicKeys {
    fn new(threshold: usize, group: G2, shares: Vec<G2>) -> Self {
        let multiples = vec![OnceLock::new(); shares.len()];
        Self {
            threshold,
            prepared_group: Prepared::new(&group),
            group,
            shares,
            multiples,
        }
    }

    /// Reads compressed keys. Checks each, and that together they form one sharing.
    pub fn from_bytes(
        threshold: usize,
        group_key: &[u8; 96],
        share_keys: &[[u8; 96]],
    ) -> Result<Self, KeyError> {
        if !(1..=share_keys.len()).contains(&threshold) || share_keys.len() > usize::from(u16::MAX)
        {
            return Err(KeyError::Threshold);
        }
        let group = G2::decompress_checked(group_key).ok_or(KeyError::GroupKey)?;
        let shares = (share_keys.iter().zip(0..))
            .map(|(key, index)| G2::decompress_checked(key).ok_or(KeyError::ShareKey(index)))
            .collect::<Result<Vec<_>, _>>()?;
        if !interpolation::is_sharing(threshold, &group, &shares) {
            return Err(KeyError::Inconsistent);
        }
        Ok(Self::new(threshold, group, shares))
    }

    /// How many shares make a signature.
    pub fn threshold(&self) -> usize {
        self.threshold
    }

    /// How many signers there are.
    pub fn signers(&self) -> usize {
        self.shares.len()
    }

    /// The compressed key under which combined signatures verify.
    pub fn group_key(&self) -> [u8; 96] {
        self.group.compress()
    }

    /// Each signer's compressed key, in order.
    pub fn share_keys(&self) -> Vec<[u8; 96]> {
        self.shares.iter().map(G2::compress).collect()
    }

    /// Whether `signature` is the group's signature on `message`.
    pub fn verify(&self, domain: Domain, message: &[u8], signature: &Signature) -> bool {
        has_signed(&self.prepared_group, domain, message, signature)
    }

    pub(crate) fn share(&self, index: u16) -> Option<&G2> {
        self.shares.get(usize::from(index))
    }

    pub(crate) fn multiples(&self, index: u16) -> &[G2] {
        let index = usize::from(index);
        self.multiples[index].get_or_init(|| batch::digit_multiples(self.shares[index]))
    }
}

/// Whether `group_key` is a valid key, and `signature` its signature on `message`. For a key that
/// is used once: [`PublicKeys::verify`] is quicker from the second time on.
pub fn verify(group_key: &[u8; 96], domain: Domain, message: &[u8], signature: &Signature) -> bool {
    G2::decompress_checked(group_key)
        .is_some_and(|key| has_signed(&Prepared::new(&key), domain, message, signature))
}

fn has_signed(key: &Prepared, domain: Domain, message: &[u8], signature: &Signature) -> bool {
    G1::decompress_checked(signature)
        .is_some_and(|point| key.signed(&G1::hash(domain.tag(), message), &point))
}

impl PartialEq for PublicKeys {
    fn eq(&self, other: &Self) -> bool {
        (self.threshold, &self.group, &self.shares)
            == (other.threshold, &other.group, &other.shares)
    }
}

impl Eq for PublicKeys {}

impl fmt::Debug for PublicKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKeys({} of {})", self.threshold, self.signers())
    }
}

/// One signer's secret. It is wiped when dropped.
#[derive(Clone)]
pub struct SecretShare {
    index: u16,
    /// Boxed, so that moving the share leaves no copy behind.
    pub(crate) value: Box<Zeroizing<Scalar>>,
}

impl SecretShare {
    /// Reads signer `index`'s big-endian secret.
    pub fn from_bytes(index: u16, bytes: &[u8; 32]) -> Result<Self, KeyError> {
        let value = Box::new(Zeroizing::new(Scalar::reduce(bytes)));
        if **value == Scalar::default() || *value.to_be_bytes() != *bytes {
            return Err(KeyError::Secret);
        }
        Ok(Self { index, value })
    }

    /// The big-endian secret.
    pub fn to_bytes(&self) -> Zeroizing<[u8; 32]> {
        self.value.to_be_bytes()
    }

    /// Which signer this is.
    pub fn index(&self) -> u16 {
        self.index
    }

    /// Whether `keys` lists this secret's public key at its index.
    pub fn matches(&self, keys: &PublicKeys) -> bool {
        keys.share(self.index) == Some(&G2::public_key(&self.value))
    }
}

impl fmt::Debug for SecretShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretShare({}, redacted)", self.index)
    }
}

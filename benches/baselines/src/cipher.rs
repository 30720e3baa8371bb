//! The threshold encryption of Baek and Zheng (2003), with f+1 shares to a key.
//!
//! A ciphertext is U = rP in G1, W = rH(label, U, V) in G2, and V, the value under AES-256-GCM with
//! a key hashed from rY. W is a BLS signature under U, so ciphertexts are checked as a batch of
//! signatures. Replica i's share is x_i U. As with Alea's signatures, shares are combined first:
//! all keys of an epoch are then checked with two pairings, and single shares only if that fails.
//!
//! The keys are dealt from the cluster id. They cost what secret ones would, and hide nothing.

use alea_crypto::Signer;
use alea_protocol::Settings;
use alea_wire::{ReplicaId, ReplicaSet};
use blst::min_pk::{PublicKey, SecretKey, Signature};
use blst::{BLST_ERROR, MultiPoint, blst_fp12, blst_p2_affine, blst_scalar, min_sig};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use std::sync::Arc;

/// A compressed point of G1: a ciphertext's U, a share of its key, or the key.
pub type Point = [u8; 48];

const HEADER_BYTES: usize = 48 + 96;
pub const OVERHEAD_BYTES: usize = HEADER_BYTES + 16;
const TAG: &[u8] = b"ALEA-V1-BASELINE-BLS12381G2_XMD:SHA-256_SSWU_RO_";
const WEIGHT_BITS: usize = 128;

/// What a ciphertext is bound to, so that nobody can propose another's as its own.
pub type Label = (u64, ReplicaId);

pub trait Cipher {
    fn encrypt(&mut self, label: Label, value: &[u8]) -> Vec<u8>;
    /// The U of each ciphertext that is well formed.
    fn check(&mut self, ciphertexts: &[(Label, &[u8])]) -> Vec<Option<Point>>;
    fn share(&self, u: &Point) -> Point;
    /// The key of each U, from f+1 replicas' shares of all of them, or the senders of false shares.
    fn keys(
        &mut self,
        us: &[Point],
        shares: &[(ReplicaId, Vec<Point>)],
    ) -> Result<Vec<Point>, ReplicaSet>;
    fn decrypt<'a>(&self, key: &Point, ciphertext: &'a mut [u8]) -> Option<&'a [u8]>;
}

pub struct BaekZheng {
    secret: SecretKey,
    group: PublicKey,
    /// The generator, the group's key and each replica's, in G2.
    generator: blst_p2_affine,
    group_in_g2: blst_p2_affine,
    replicas_in_g2: Vec<blst_p2_affine>,
    interpolator: Signer,
    random: ChaCha20Rng,
}

impl BaekZheng {
    pub fn new(settings: &Settings) -> Self {
        let (committee, cluster) = (settings.parameters.committee, settings.parameters.cluster);
        let mut dealer =
            ChaCha20Rng::from_seed(blake3::derive_key("alea baselines v1 dealer", &cluster.0));
        let (keys, shares) =
            alea_crypto::deal(committee.size(), committee.one_correct(), &mut dealer);
        let dealt = "the dealer's keys are valid";
        let secret = |index: usize| SecretKey::from_bytes(&*shares[index].to_bytes()).expect(dealt);
        let in_g2 = |key: &[u8; 96]| min_sig::PublicKey::uncompress(key).expect(dealt).into();
        let group_in_g2 = in_g2(&keys.group_key());
        let replicas_in_g2 = keys.share_keys().iter().map(in_g2).collect();
        let mut interpolator = Signer::new(Arc::new(keys), shares[0].clone());
        let in_g1 = (0..committee.one_correct())
            .map(|index| (index as u16, secret(index).sk_to_pk().compress()));
        let group = interpolator
            .combine_unchecked(&in_g1.collect::<Vec<_>>())
            .expect(dealt);
        let one = min_sig::SecretKey::from_bytes(&std::array::from_fn::<u8, 32, _>(|at| {
            (at == 31).into()
        }));
        Self {
            secret: secret(settings.me.index()),
            group: PublicKey::uncompress(&group).expect(dealt),
            generator: one.expect(dealt).sk_to_pk().into(),
            group_in_g2,
            replicas_in_g2,
            interpolator,
            random: ChaCha20Rng::seed_from_u64(settings.seed),
        }
    }

    /// Whether each of `products` is its U times the secret behind `key`.
    fn are_multiples(&mut self, us: &[Point], products: &[Point], key: blst_p2_affine) -> bool {
        let weights: Vec<u8> = (0..us.len() * WEIGHT_BITS / 8)
            .map(|_| self.random.random())
            .collect();
        let fold = |points: &[Point], read: fn(&[u8]) -> Result<PublicKey, BLST_ERROR>| {
            let points: Vec<_> = points
                .iter()
                .map(|point| read(point).ok())
                .collect::<Option<_>>()?;
            Some(points.mult(&weights, WEIGHT_BITS).to_public_key().into())
        };
        let folded = fold(us, PublicKey::uncompress).zip(fold(products, PublicKey::key_validate));
        folded.is_some_and(|(u, product)| {
            blst_fp12::finalverify(
                &blst_fp12::miller_loop(&key, &u),
                &blst_fp12::miller_loop(&self.generator, &product),
            )
        })
    }
}

fn times(point: PublicKey, secret: &SecretKey) -> Point {
    let mut scalar = secret.to_bytes();
    scalar.reverse();
    [point].mult(&scalar, 255).to_public_key().compress()
}

/// Each key encrypts one value, so the nonce can be fixed.
fn symmetric(key: &Point) -> (LessSafeKey, Nonce) {
    let key = blake3::derive_key("alea baselines v1 value key", key);
    let key = UnboundKey::new(&AES_256_GCM, &key).expect("the key has 32 bytes");
    (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12]))
}

/// What W signs.
fn signed((epoch, proposer): Label, ciphertext: &[u8]) -> Vec<u8> {
    let body = blake3::hash(&ciphertext[HEADER_BYTES..]);
    [
        &epoch.to_le_bytes()[..],
        &proposer.0.to_le_bytes(),
        &ciphertext[..48],
        body.as_bytes(),
    ]
    .concat()
}

impl Cipher for BaekZheng {
    fn encrypt(&mut self, label: Label, value: &[u8]) -> Vec<u8> {
        let r = SecretKey::key_gen(&self.random.random::<[u8; 32]>(), &[])
            .expect("32 bytes are enough");
        let mut ciphertext = [&r.sk_to_pk().compress()[..], &[0; 96], value, &[0; 16]].concat();
        let (body, tag) = ciphertext[HEADER_BYTES..].split_at_mut(value.len());
        let (key, nonce) = symmetric(&times(self.group, &r));
        let sealed = key.seal_in_place_separate_tag(nonce, Aad::empty(), body);
        tag.copy_from_slice(
            sealed
                .expect("a batch is far below AES-GCM's limit")
                .as_ref(),
        );
        let w = r.sign(&signed(label, &ciphertext), TAG, &[]);
        ciphertext[48..HEADER_BYTES].copy_from_slice(&w.compress());
        ciphertext
    }

    fn check(&mut self, ciphertexts: &[(Label, &[u8])]) -> Vec<Option<Point>> {
        let parse = |&(label, bytes): &(Label, &[u8])| {
            let u = PublicKey::key_validate(bytes.get(..OVERHEAD_BYTES)?.get(..48)?).ok()?;
            let w = Signature::sig_validate(&bytes[48..HEADER_BYTES], true).ok()?;
            Some((u, w, signed(label, bytes)))
        };
        let parsed: Vec<_> = ciphertexts.iter().map(parse).collect();
        let all = || parsed.iter().flatten();
        let weights: Vec<_> = all()
            .map(|_| blst_scalar {
                b: self.random.random(),
            })
            .collect();
        let messages: Vec<_> = all().map(|each| &each.2[..]).collect();
        let (us, ws): (Vec<_>, Vec<_>) = all().map(|each| (&each.0, &each.1)).unzip();
        let verdict = Signature::verify_multiple_aggregate_signatures(
            &messages,
            TAG,
            &us,
            false,
            &ws,
            false,
            &weights,
            WEIGHT_BITS,
        );
        let is_valid = |(u, w, message): &&(PublicKey, Signature, Vec<u8>)| {
            verdict == BLST_ERROR::BLST_SUCCESS
                || w.verify(false, message, TAG, &[], u, false) == BLST_ERROR::BLST_SUCCESS
        };
        parsed
            .iter()
            .map(|each| Some(each.as_ref().filter(is_valid)?.0.compress()))
            .collect()
    }

    fn share(&self, u: &Point) -> Point {
        times(
            PublicKey::uncompress(u).expect("U was checked"),
            &self.secret,
        )
    }

    fn keys(
        &mut self,
        us: &[Point],
        shares: &[(ReplicaId, Vec<Point>)],
    ) -> Result<Vec<Point>, ReplicaSet> {
        let combine = |index: usize| {
            let shares: Vec<_> = shares
                .iter()
                .map(|(from, all)| (from.0, all[index]))
                .collect();
            self.interpolator.combine_unchecked(&shares).ok()
        };
        let keys: Option<Vec<_>> = (0..us.len()).map(combine).collect();
        keys.filter(|keys| self.are_multiples(us, keys, self.group_in_g2))
            .ok_or_else(|| {
                let is_false = |(from, all): &&(ReplicaId, Vec<Point>)| {
                    !self.are_multiples(us, all, self.replicas_in_g2[from.index()])
                };
                shares
                    .iter()
                    .filter(is_false)
                    .map(|share| share.0)
                    .collect()
            })
    }

    fn decrypt<'a>(&self, key: &Point, ciphertext: &'a mut [u8]) -> Option<&'a [u8]> {
        let (key, nonce) = symmetric(key);
        let value = key.open_in_place(nonce, Aad::empty(), ciphertext.get_mut(HEADER_BYTES..)?);
        value.ok().map(|value| &*value)
    }
}

/// For the simulator: the same sizes and failures, and no cryptography.
pub struct StandIn(pub ReplicaId);

fn stand_in_share(mut u: Point, replica: ReplicaId) -> Point {
    u[46..].copy_from_slice(&replica.0.to_le_bytes());
    u
}

impl Cipher for StandIn {
    fn encrypt(&mut self, _: Label, value: &[u8]) -> Vec<u8> {
        [&[1; HEADER_BYTES][..], value, &[0; 16]].concat()
    }

    fn check(&mut self, ciphertexts: &[(Label, &[u8])]) -> Vec<Option<Point>> {
        let u = |(_, bytes): &(Label, &[u8])| bytes.get(..OVERHEAD_BYTES)?.first_chunk().copied();
        ciphertexts.iter().map(u).collect()
    }

    fn share(&self, u: &Point) -> Point {
        stand_in_share(*u, self.0)
    }

    fn keys(
        &mut self,
        us: &[Point],
        shares: &[(ReplicaId, Vec<Point>)],
    ) -> Result<Vec<Point>, ReplicaSet> {
        let is_false = |(from, all): &&(ReplicaId, Vec<Point>)| {
            us.iter()
                .zip(all)
                .any(|(u, share)| stand_in_share(*u, *from) != *share)
        };
        let culprits: ReplicaSet = shares
            .iter()
            .filter(is_false)
            .map(|share| share.0)
            .collect();
        if culprits.is_empty() {
            Ok(us.to_vec())
        } else {
            Err(culprits)
        }
    }

    fn decrypt<'a>(&self, _: &Point, ciphertext: &'a mut [u8]) -> Option<&'a [u8]> {
        ciphertext.get(HEADER_BYTES..ciphertext.len().checked_sub(16)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::costs::settings;

    #[test]
    fn enough_true_shares_decrypt_and_forgeries_are_named() {
        let mut ciphers: Vec<_> = (0..7).map(|me| BaekZheng::new(&settings(7, me))).collect();
        let label = (3, ReplicaId(1));
        let mut ciphertext = ciphers[1].encrypt(label, b"a value");
        assert!(!ciphertext.windows(7).any(|window| window == b"a value"));
        let mut changed = ciphertext.clone();
        changed[HEADER_BYTES] ^= 1;
        let offered = [
            (label, &ciphertext[..]),
            (label, &changed),
            ((3, ReplicaId(2)), &ciphertext),
            (label, b"short"),
        ];
        let [Some(u), None, None, None] = ciphers[0].check(&offered)[..] else {
            panic!("only the first is well formed");
        };
        let mut shares =
            [6, 2, 4].map(|id| (ReplicaId(id), vec![ciphers[usize::from(id)].share(&u)]));
        let keys = ciphers[0].keys(&[u], &shares).unwrap();
        assert_eq!(
            ciphers[0].decrypt(&keys[0], &mut ciphertext),
            Some(&b"a value"[..])
        );
        shares[1].1[0] = u;
        assert_eq!(
            ciphers[0].keys(&[u], &shares),
            Err([ReplicaId(2)].into_iter().collect())
        );
    }
}

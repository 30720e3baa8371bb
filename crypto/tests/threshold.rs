//! Threshold signatures through the public API.

use std::sync::Arc;

use alea_crypto::Domain::{Checkpoint, Coin, Proof};
use alea_crypto::{CombineError, KeyError, PublicKeys, SecretShare, Signature, Signer, coin, deal};
use rand::prelude::*;

fn signers(count: usize, threshold: usize, rng: &mut StdRng) -> Vec<Signer> {
    let (keys, secrets) = deal(count, threshold, rng);
    let keys = Arc::new(keys);
    secrets
        .into_iter()
        .map(|secret| Signer::new(keys.clone(), secret))
        .collect()
}

fn shares(signers: &mut [Signer], message: &[u8]) -> Vec<(u16, Signature)> {
    signers
        .iter_mut()
        .map(|signer| (signer.index(), signer.sign(Proof, message)))
        .collect()
}

/// A wrong share: noise, infinity, a point outside the subgroup, or a share of something else.
fn forgery(signer: &mut Signer, rng: &mut StdRng) -> Signature {
    let mut bytes = [0; 48];
    match rng.random_range(0..4) {
        0 => rng.fill_bytes(&mut bytes),
        1 => bytes[0] = 0xc0,
        2 => (bytes[0], bytes[47]) = (0x80, 4),
        _ => bytes = signer.sign(Proof, b"something else"),
    }
    bytes
}

#[test]
fn shares_of_all_signers_agree_only_on_the_right_signature() {
    let rng = &mut StdRng::seed_from_u64(7);
    for (count, threshold) in [(3, 2), (4, 3), (5, 4), (6, 4), (7, 5), (8, 6)] {
        let mut signers = signers(count, threshold, rng);
        let mut good = shares(&mut signers, b"m");
        let signature = signers[0].combine(Proof, b"m", &good).unwrap();
        good.shuffle(rng);
        assert_eq!(signers[0].combine_unanimous(&good), Some(signature));
        assert_eq!(signers[0].combine_unanimous(&good[1..]), None);
        for _ in 0..12 {
            good.shuffle(rng);
            let mut mixed = good.clone();
            for (liar, share) in &mut mixed[..rng.random_range(1..=count - threshold)] {
                *share = forgery(&mut signers[usize::from(*liar)], rng);
            }
            assert_eq!(signers[0].combine_unanimous(&mixed), None);
        }
    }
}

#[test]
fn any_threshold_of_shares_gives_the_same_signature() {
    let rng = &mut StdRng::seed_from_u64(1);
    for (count, threshold) in [
        (1, 1),
        (2, 2),
        (4, 3),
        (6, 4),
        (16, 11),
        (64, 43),
        (128, 86),
    ] {
        let mut signers = signers(count, threshold, rng);
        let mut shares = shares(&mut signers, b"m");
        let signature = signers[0].combine(Proof, b"m", &shares).unwrap();
        for _ in 0..6 {
            shares.shuffle(rng);
            assert_eq!(
                signers[0].combine(Proof, b"m", &shares[..threshold]),
                Ok(signature)
            );
        }
        assert!(signers[0].bad_shares(Proof, b"m", &shares).is_empty());
        let keys = signers[0].keys();
        assert!(keys.verify(Proof, b"m", &signature));
        assert!(!keys.verify(Proof, b"n", &signature));
        assert!(!keys.verify(Coin, b"m", &signature) && !keys.verify(Checkpoint, b"m", &signature));
    }
}

#[test]
fn a_signer_counts_once_and_must_exist() {
    let mut signers = signers(4, 3, &mut StdRng::seed_from_u64(2));
    let s = shares(&mut signers, b"m");
    let too_few = CombineError::TooFewShares { have: 2, need: 3 };
    assert_eq!(
        signers[0].combine(Proof, b"m", &[s[0], s[1], s[1]]),
        Err(too_few)
    );
    let stranger = signers[0].combine(Proof, b"m", &[s[0], s[1], (u16::MAX, s[2].1)]);
    assert_eq!(stranger, Err(CombineError::BadShares(vec![u16::MAX])));
}

#[test]
fn exactly_the_culprits_are_named() {
    let rng = &mut StdRng::seed_from_u64(3);
    let mut signers = signers(10, 7, rng);
    let good = shares(&mut signers, b"m");
    for _ in 0..40 {
        let mut shares = good.clone();
        let mut culprits: Vec<u16> = (0..10).filter(|_| rng.random_bool(0.2)).collect();
        culprits.push(rng.random_range(0..7));
        culprits.sort_unstable();
        culprits.dedup();
        for culprit in culprits.iter().map(|&culprit| usize::from(culprit)) {
            shares[culprit].1 = forgery(&mut signers[culprit], rng);
        }
        assert_eq!(
            signers[0].combine(Proof, b"m", &shares),
            Err(CombineError::BadShares(culprits))
        );
    }
}

#[test]
fn a_batch_gives_each_signature_its_own_verdict() {
    let rng = &mut StdRng::seed_from_u64(4);
    let signer = &mut signers(1, 1, rng)[0];
    for (count, odds) in [(0, 1.0), (1, 0.0), (2, 1.0), (9, 0.5), (40, 0.9), (64, 1.0)] {
        let messages: Vec<[u8; 1]> = (0..count).map(|index| [index]).collect();
        let valid: Vec<bool> = messages.iter().map(|_| rng.random_bool(odds)).collect();
        let signatures: Vec<_> = (messages.iter().zip(&valid))
            .map(|(m, &valid)| {
                if valid {
                    signer.sign(Coin, m)
                } else {
                    forgery(signer, rng)
                }
            })
            .collect();
        let signed: Vec<_> = messages
            .iter()
            .zip(&signatures)
            .map(|(m, s)| (Coin, &m[..], s))
            .collect();
        assert_eq!(signer.verify_all(&signed), valid);
    }
}

#[test]
fn the_coin_lands_on_both_sides() {
    let signer = &mut signers(1, 1, &mut StdRng::seed_from_u64(5))[0];
    let heads = (0..200u8)
        .filter(|&step| coin(&signer.sign(Coin, &[step])))
        .count();
    assert!((70..130).contains(&heads), "{heads}");
}

#[test]
fn keys_survive_encoding_and_foreign_ones_are_refused() {
    let rng = &mut StdRng::seed_from_u64(6);
    for (count, threshold) in [(1, 1), (3, 2), (7, 5), (128, 86)] {
        let (keys, secrets) = deal(count, threshold, rng);
        let (other, _) = deal(count, threshold, rng);
        let (group, mut shares) = (keys.group_key(), keys.share_keys());
        assert_eq!(
            PublicKeys::from_bytes(threshold, &group, &shares).as_ref(),
            Ok(&keys)
        );
        let secret = SecretShare::from_bytes(0, &secrets[0].to_bytes()).unwrap();
        assert!(secret.matches(&keys) && !secret.matches(&other));
        assert_eq!(format!("{secret:?}"), "SecretShare(0, redacted)");

        let error = |group, shares: &[_]| PublicKeys::from_bytes(threshold, group, shares).err();
        let foreign = other.group_key();
        assert_eq!(error(&foreign, &shares), Some(KeyError::Inconsistent));
        shares[count - 1] = foreign;
        assert_eq!(error(&group, &shares), Some(KeyError::Inconsistent));
        let infinity = std::array::from_fn(|at| if at == 0 { 0xc0 } else { 0 });
        assert_eq!(error(&infinity, &shares), Some(KeyError::GroupKey));
        shares[0] = infinity;
        assert_eq!(error(&group, &shares), Some(KeyError::ShareKey(0)));
    }
    assert_eq!(
        SecretShare::from_bytes(0, &[0; 32]).err(),
        Some(KeyError::Secret)
    );
    assert_eq!(
        SecretShare::from_bytes(0, &[0xff; 32]).err(),
        Some(KeyError::Secret)
    );
}

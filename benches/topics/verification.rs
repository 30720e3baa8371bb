//! Batch verification from wire bytes, against blst one by one and blst's own batch call.
//!
//! Every way decompresses and checks each signature, and has its keys ready. Each hashes every
//! message too, except "signed earlier", whose signer has the hashes from signing those messages.

mod common;

use alea_crypto::Domain::Proof;
use alea_crypto::{Signature, Signer};
use blst::BLST_ERROR::BLST_SUCCESS;
use blst::min_sig::{self, PublicKey};
use common::{Keys, REPLICAS};
use criterion::Criterion;

const WEIGHT_BITS: usize = 128;

type Claim<'a> = (&'a [u8], &'a PublicKey, &'a Signature);

fn one_by_one(claims: &[Claim<'_>]) {
    for (message, key, signature) in claims {
        let signature = min_sig::Signature::uncompress(*signature).unwrap();
        assert_eq!(
            signature.verify(true, message, Proof.tag().as_bytes(), &[], key, false),
            BLST_SUCCESS
        );
    }
}

fn stock_batch(claims: &[Claim<'_>]) {
    let (messages, keys): (Vec<_>, Vec<_>) = claims.iter().map(|claim| (claim.0, claim.1)).unzip();
    let signatures: Vec<_> = claims
        .iter()
        .map(|claim| min_sig::Signature::uncompress(claim.2).unwrap())
        .collect();
    let weights: Vec<_> = claims
        .iter()
        .map(|_| blst::blst_scalar { b: rand::random() })
        .collect();
    let verdict = min_sig::Signature::verify_multiple_aggregate_signatures(
        &messages,
        Proof.tag().as_bytes(),
        &keys,
        false,
        &signatures.iter().collect::<Vec<_>>(),
        true,
        &weights,
        WEIGHT_BITS,
    );
    assert_eq!(verdict, BLST_SUCCESS);
}

fn compare(
    criterion: &mut Criterion,
    name: &str,
    keys: &Keys,
    claims: &[Claim<'_>],
    ours: impl Fn(&mut Signer),
) {
    let mut group = criterion.benchmark_group(format!("{name}/{}", claims.len()));
    group.bench_function("alea", |bencher| keys.time(bencher, &ours));
    group.bench_function("one by one", |bencher| bencher.iter(|| one_by_one(claims)));
    group.bench_function("blst batch", |bencher| bencher.iter(|| stock_batch(claims)));
}

/// One proof from each proposer.
fn proofs(criterion: &mut Criterion, replicas: usize) {
    let keys = Keys::deal(1);
    let key = PublicKey::uncompress(&keys.public.group_key()).unwrap();
    let sign = |message: [u8; 74]| (message, keys.signer(0).sign(Proof, &message));
    let proofs: Vec<_> = (0..replicas).map(|queue| sign([queue as u8; 74])).collect();
    let claims: Vec<_> = proofs
        .iter()
        .map(|(message, proof)| (&message[..], &key, proof))
        .collect();
    let signed: Vec<_> = claims
        .iter()
        .map(|claim| (Proof, claim.0, claim.2))
        .collect();
    compare(criterion, "proofs", &keys, &claims, |signer| {
        assert!(!signer.verify_all(&signed).contains(&false))
    });

    let mut warm = keys.signer(0);
    for (message, _) in &proofs {
        warm.sign(Proof, message);
    }
    criterion.bench_function(&format!("proofs, signed earlier/{replicas}"), |bencher| {
        bencher.iter(|| assert!(!warm.verify_all(&signed).contains(&false)));
    });
}

/// A quorum of shares on one message.
fn shares(criterion: &mut Criterion, replicas: usize) {
    let (keys, message) = (Keys::deal(replicas), &[5; 74][..]);
    let share_keys: Vec<_> = keys
        .public
        .share_keys()
        .iter()
        .map(|key| PublicKey::uncompress(key).unwrap())
        .collect();
    let mut shares = keys.shares(Proof, message);
    let claims: Vec<_> = shares
        .iter()
        .map(|(signer, share)| (message, &share_keys[usize::from(*signer)], share))
        .collect();
    compare(criterion, "shares", &keys, &claims, |signer| {
        assert!(signer.bad_shares(Proof, message, &shares).is_empty())
    });

    shares[1].1 = shares[0].1;
    criterion.bench_function(&format!("find a bad share/{}", shares.len()), |bencher| {
        let find = |signer: &mut Signer| {
            assert_eq!(signer.bad_shares(Proof, message, &shares), [shares[1].0])
        };
        keys.time(bencher, find);
    });
}

fn main() {
    common::run(|criterion| {
        for replicas in REPLICAS {
            proofs(criterion, replicas);
            shares(criterion, replicas);
        }
    });
}

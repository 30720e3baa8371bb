//! Agreement with values made by other implementations. They use the standard's domain tag, so
//! these tests enter below [`Domain`](crate::Domain).

use std::sync::Arc;

use serde_json::Value;

use crate::curve::{G1, G2, Prepared, Scalar};
use crate::{PublicKeys, SecretShare, Signature, Signer, batch, keys};

fn vectors() -> Value {
    serde_json::from_str(include_str!("../tests/vectors.json")).unwrap()
}

fn bytes<const N: usize>(value: &Value) -> [u8; N] {
    hex::decode(value.as_str().unwrap())
        .unwrap()
        .try_into()
        .unwrap()
}

fn list<const N: usize>(value: &Value) -> Vec<[u8; N]> {
    value.as_array().unwrap().iter().map(bytes).collect()
}

fn hashed(message: &Value) -> G1 {
    let message = hex::decode(message.as_str().unwrap()).unwrap();
    G1::hash(vectors()["domain_tag"].as_str().unwrap(), &message)
}

fn indexed(value: &Value) -> Vec<(u16, Signature)> {
    (0..).zip(list(value)).collect()
}

fn three_of_four() -> (Value, PublicKeys, Vec<SecretShare>) {
    let vector = vectors()["three_of_four"].take();
    let coefficients: Vec<_> = list::<32>(&vector["coefficients"])
        .iter()
        .map(|c| Scalar::reduce(c))
        .collect();
    let (keys, secrets) = keys::deal_polynomial(4, &coefficients);
    (vector, keys, secrets)
}

#[test]
fn drand_signatures_verify_alone_and_together_but_not_swapped() {
    let drand = &vectors()["drand_quicknet"];
    let key = Prepared::new(&G2::decompress_checked(&bytes(&drand["group_key"])).unwrap());
    let rounds = drand["signed"].as_array().unwrap();
    let signatures: Vec<Signature> = rounds.iter().map(|r| bytes(&r["signature"])).collect();
    let mut signed: Vec<_> = rounds
        .iter()
        .map(|r| hashed(&r["message"]))
        .zip(&signatures)
        .collect();
    for one in signed.chunks(1) {
        assert_eq!(batch::verify_signatures(&key, one), [true]);
    }
    assert_eq!(batch::verify_signatures(&key, &signed), [true; 3]);
    (signed[0].1, signed[2].1) = (signed[2].1, signed[0].1);
    assert_eq!(
        batch::verify_signatures(&key, &signed),
        [false, true, false]
    );
}

#[test]
fn dealing_signing_and_combining_give_the_known_values() {
    let (vector, keys, secrets) = three_of_four();
    let known = PublicKeys::from_bytes(
        3,
        &bytes(&vector["group_key"]),
        &list(&vector["share_keys"]),
    );
    assert_eq!(known.unwrap(), keys);
    let shares = indexed(&vector["shares"]);
    for (secret, (_, share)) in secrets.iter().zip(&shares) {
        assert_eq!(
            hashed(&vector["message"]).times(&secret.value).compress(),
            *share
        );
    }
    let mut signer = Signer::new(Arc::new(keys), secrets[0].clone());
    for left_out in 0..4 {
        let mut three = shares.clone();
        three.remove(left_out);
        assert_eq!(
            signer.combine_unchecked(&three),
            Ok(bytes(&vector["signature"]))
        );
    }
}

#[test]
fn shares_whose_errors_cancel_are_both_named() {
    let (vector, keys, _) = three_of_four();
    let verify =
        |shares| batch::verify_shares(&keys, &hashed(&vector["message"]), &indexed(shares));
    assert_eq!(verify(&vector["shares"]), [true; 4]);
    assert_eq!(
        verify(&vector["cancelling_shares"]["shares"]),
        [false, false, true, true]
    );
}

#[test]
fn infinity_and_points_outside_the_subgroup_are_refused() {
    let (vector, keys, _) = three_of_four();
    let (message, good) = (hashed(&vector["message"]), bytes(&vector["signature"]));
    for refused in vector["refused_signatures"]
        .as_object()
        .unwrap()
        .values()
        .map(bytes)
    {
        assert!(G1::decompress_checked(&refused).is_none());
        let signed = [(message, &refused), (message, &good)];
        assert_eq!(
            batch::verify_signatures(&keys.prepared_group, &signed),
            [false, true]
        );
    }
}

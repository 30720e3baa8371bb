//! A checker of proofs written from docs/internals/formats.md alone. It shares no code, and
//! neither its BLS nor its BLAKE3 library, with the engine.

use bls12_381::hash_to_curve::{ExpandMsgXmd, HashToCurve};
use bls12_381::{G1Affine, G1Projective, G2Affine, pairing};
use cryptoxide::hashing::blake3::Blake3;
use serde_json::Value;

const TAG: &[u8] = b"ALEA-V1-CHECKPOINT-BLS12381G1_XMD:SHA-256_SSWU_RO_";

fn hash(parts: &[&[u8]]) -> Vec<u8> {
    Blake3::new()
        .update(&parts.concat())
        .finalize::<32>()
        .into()
}

fn derive(context: &str, parts: &[&[u8]]) -> Vec<u8> {
    let hasher = Blake3::new_derive_key(context.as_bytes());
    hasher.update(&parts.concat()).finalize::<32>().into()
}

fn number(bytes: &[u8]) -> u64 {
    (bytes.iter()).rfold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

struct Signer {
    id: Vec<u8>,
    key: Vec<u8>,
}

impl Signer {
    fn signed(&self, position_and_log_hash: &[u8], state_hash: &[u8], signature: &[u8]) -> bool {
        let message = [&self.id, position_and_log_hash, state_hash];
        let point =
            <G1Projective as HashToCurve<ExpandMsgXmd<sha2::Sha256>>>::hash_to_curve(message, TAG);
        let key = G2Affine::from_compressed(self.key[..].try_into().unwrap()).unwrap();
        let signature = G1Affine::from_compressed(signature.try_into().unwrap()).unwrap();
        pairing(&signature, &G2Affine::generator()) == pairing(&point.into(), &key)
    }

    /// The key of the epoch that `handover` begins.
    fn follow(&self, handover: &[u8], epoch: u32) -> Option<Vec<u8>> {
        let (words, epoch_config) =
            handover[140..].split_at(8 * number(&handover[138..140]) as usize);
        let mark = words.chunks(8).position(|word| word[7] >= 0x80)?;
        let keyed = if words[8 * mark + 7] & 0x40 != 0 {
            40
        } else {
            0
        };
        let mut hashes = words[8 * mark + 8 + keyed..]
            .chunks(32)
            .rev()
            .map(Vec::from);
        let context = format!("alea v{} charter", number(&handover[..2]));
        let names_epoch_config = hashes.next()? == derive(&context, &[epoch_config]);
        let fields = derive("alea v1 checkpoint state", &[&handover[90..138], words]);
        let state = match hashes.reduce(|right, left| hash(&[&left, &right])) {
            Some(root) => derive("alea v2 checkpoint state", &[&fields, &root]),
            None => fields,
        };
        let is_next = (2..=3).contains(&number(&handover[..2]))
            && number(&epoch_config[..4]) == u64::from(epoch);
        let is_signed = self.signed(&handover[50..90], &state, &handover[2..50]);
        (is_next && names_epoch_config && is_signed).then(|| epoch_config[14..110].into())
    }
}

/// The transaction that `proof` proves, given the text of the first cluster.toml.
pub fn check(cluster_file: &str, proof: &Value) -> Option<Vec<u8>> {
    let setting = |name: &str| {
        let (_, rest) = cluster_file.split_once(&format!("\n{name} = \"")).unwrap();
        hex::decode(rest.split_once('"').unwrap().0).unwrap()
    };
    let bytes = |value: &Value| hex::decode(value.as_str().unwrap()).unwrap();
    let field = |name: &str| bytes(&proof[name]);
    let (cluster, position) = (setting("id"), proof["position"].as_u64()?);

    let (before, transaction) = (field("before"), field("transaction"));
    let (mut at, mut earlier) = (24, 0);
    while at + 4 < before.len() {
        (at, earlier) = (at + 4 + number(&before[at..at + 4]) as usize, earlier + 1);
    }
    let is_framed = at + 4 == before.len() && number(&before[at..]) == transaction.len() as u64;
    let id = hash(&[&before, &transaction, &field("after")]);
    let entry = [&id[..], &position.checked_sub(earlier)?.to_le_bytes()].concat();
    let entries = field("entries");
    let is_listed = entries.len() % 40 == 0 && entries.chunks(40).any(|it| it == entry);

    let climb = |node: Vec<u8>, step: &[u8]| match step[0] {
        0 => hash(&[&step[1..], &node]),
        _ => hash(&[&node, &step[1..]]),
    };
    let root = field("path").chunks(33).fold(hash(&[&entries]), climb);

    let mut signer = Signer {
        id: cluster.clone(),
        key: setting("group_key"),
    };
    for (handover, epoch) in proof["handovers"].as_array()?.iter().zip(1u32..) {
        signer = Signer {
            key: signer.follow(&bytes(handover), epoch)?,
            id: derive("alea v2 epoch", &[&cluster, &epoch.to_le_bytes()]),
        };
    }
    let state = derive("alea v2 checkpoint state", &[&field("fields_hash"), &root]);
    let is_covered = position < proof["end"].as_u64()?;
    let end = [
        &proof["end"].as_u64()?.to_le_bytes()[..],
        &field("log_hash"),
    ]
    .concat();
    let is_signed = signer.signed(&end, &state, &field("signature"));
    (is_framed && is_listed && is_covered && is_signed).then_some(transaction)
}

//! The key ceremony and the members' signatures, at the cost of one hash each.
//!
//! Like the stand-in for threshold signatures, it is sound only because faulty nodes call it for
//! nobody but themselves.

use alea_protocol::members::{self, Transcript};
use alea_wire::ClusterId;
use alea_wire::membership::{LinkKey, PointKey, ReconfigMessage, SignedReconfigMessage};

/// A dealing is one of these marks for all to see, then one for each participant's share, and then
/// anything.
pub const GOOD: u8 = 1;
pub const BAD: u8 = 0;

fn signature(key: &LinkKey, message: &[u8]) -> [u8; 64] {
    let mut signature = [0; 64];
    signature[..32].copy_from_slice(blake3::keyed_hash(key, message).as_bytes());
    signature
}

pub fn sign(cluster: ClusterId, message: ReconfigMessage) -> SignedReconfigMessage {
    let signature = signature(&message.sender, &message.signed_bytes(cluster));
    SignedReconfigMessage { message, signature }
}

pub fn exchange_key(secret: &[u8; 32]) -> [u8; 32] {
    blake3::hash(secret).into()
}

pub fn is_good(dealing: &[u8], place: usize) -> bool {
    dealing.get(1 + place) == Some(&GOOD)
}

/// It differs with any dealing, so a share of other dealings is a share of another key.
pub fn group_key(transcript: &Transcript) -> PointKey {
    let mut key = [0; 96];
    let mut hasher = blake3::Hasher::new();
    hasher
        .update(&transcript.dealings.concat())
        .finalize_xof()
        .fill(&mut key);
    key
}

#[derive(Debug)]
pub struct DkgVerifier;

impl members::DkgVerifier for DkgVerifier {
    fn is_signed(&self, key: &LinkKey, message: &[u8], claimed: &[u8; 64]) -> bool {
        signature(key, message) == *claimed
    }

    fn keys(&self, transcript: &Transcript) -> Result<Vec<PointKey>, usize> {
        match (transcript.dealings.iter()).position(|dealing| dealing.first() != Some(&GOOD)) {
            Some(dealer) => Err(dealer),
            None => Ok(vec![group_key(transcript); 1 + transcript.dealings.len()]),
        }
    }

    fn upholds(
        &self,
        transcript: &Transcript,
        accuser: usize,
        dealer: usize,
        secret: &[u8; 32],
    ) -> bool {
        exchange_key(secret) == transcript.participants[accuser].1
            && !is_good(&transcript.dealings[dealer], accuser)
    }
}

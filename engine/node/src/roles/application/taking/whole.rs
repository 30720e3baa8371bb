//! Fetching a snapshot without a manifest: one that fits in a chunk, or one that only release 0.1.0
//! offers. It comes from one source at a time, and is checked at its end.

use super::super::Halt;
use super::super::manifest::{self, CHUNK_BYTES};
use super::super::post::Post;
use super::offers::Offers;
use super::{ANSWER_WAIT, CHUNKS_IN_FLIGHT, Part, blame};
use crate::mail::application::Answer;
use alea_wire::peer::Snapshot;
use alea_wire::{ReplicaId, ReplicaSet};
use std::time::{Duration, Instant};

/// Returns whether one of `sources` sent it, each run of chunks within `wait`. Meanwhile it goes on
/// asking for `offers`, or a slow liar could outlast the copies of the others.
pub(super) fn fetch(
    post: &Post,
    offers: &mut Offers,
    sources: ReplicaSet,
    part: &Part,
    wait: Duration,
) -> Result<bool, Halt> {
    for source in sources.iter() {
        if fetch_from(post, offers, source, part, wait.max(ANSWER_WAIT))? {
            return Ok(true);
        }
    }
    Ok(false)
}

fn fetch_from(
    post: &Post,
    offers: &mut Offers,
    source: ReplicaId,
    part: &Part,
    wait: Duration,
) -> Result<bool, Halt> {
    let (offer, mut hasher) = (part.offer, blake3::Hasher::new());
    while hasher.count() < offer.bytes {
        let end = (offer.bytes).min(hasher.count() + CHUNKS_IN_FLIGHT as u64 * CHUNK_BYTES);
        for offset in (hasher.count()..end).step_by(CHUNK_BYTES as usize) {
            let digest = offer.digest;
            post.send(source, Snapshot::Fetch { digest, offset })?;
        }
        let deadline = Instant::now() + wait;
        while hasher.count() < end {
            if Instant::now() >= deadline {
                return Ok(false);
            }
            if let Some((from, Answer::Chunk { offset, bytes })) = offers.next_answer()?
                && (from, offset) == (source, hasher.count())
            {
                if bytes.len() != manifest::length_at(offer, offset) {
                    blame(source, "chunk");
                    return Ok(false);
                }
                part.write(offset, &bytes)?;
                hasher.update(&bytes);
            }
        }
    }
    let is_true = hasher.finalize() == offer.digest.0;
    if !is_true {
        blame(source, "snapshot");
    }
    Ok(is_true)
}

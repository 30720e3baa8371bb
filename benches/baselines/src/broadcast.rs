//! Reliable broadcast with erasure codes (Cachin and Tessaro), as HoneyBadgerBFT uses it.
//!
//! **Why it is safe.** Two sets of N-f echoes share a correct sender, so all correct replicas are
//! ready for one root. N-2f of those echoes are from correct replicas and carry true shards, so
//! everyone can decode. Coding the result anew gives the root only if all N shards belong to one
//! value, so either all get that value or all find that there is none.
//!
//! Echoed shards are not checked one by one unless the first attempt fails.

use crate::Work;
use crate::epoch::Context;
use crate::note::{Note, Piece};
use alea_protocol::Fault;
use alea_wire::{Digest, ReplicaId, ReplicaSet};

/// Seven hashes lead from one of 128 leaves to the root.
const BRANCH_BYTES_MAX: usize = 7 * 32;

/// The shards of the replicas that echoed one root, and who is ready for it.
#[derive(Default)]
struct Candidate {
    root: Digest,
    echoes: usize,
    readies: usize,
    shards: Vec<Shard>,
}

struct Shard {
    index: usize,
    /// The branch, then the shard.
    bytes: Vec<u8>,
    branch_bytes: usize,
    verified: bool,
}

#[derive(Default)]
pub struct Broadcast {
    echoed: bool,
    ready: bool,
    echoers: ReplicaSet,
    readiers: ReplicaSet,
    /// At most two per replica.
    candidates: Vec<Candidate>,
    /// The proposer need not decode its own value.
    own: Option<(Digest, Vec<u8>)>,
    suspicious: bool,
    delivered: bool,
}

/// The value, or `None` if the proposer's shards were of no single value.
pub type Delivery = Option<Vec<u8>>;

impl Broadcast {
    pub fn propose(&mut self, instance: u16, value: Vec<u8>, context: &mut Context) {
        context.charge(Work::Encode(value.len()));
        let coded = context.coder.encode(&value);
        let root = coded.root();
        for peer in context.committee.replicas() {
            let (branch, shard) = (&coded.branch(peer.index()), coded.shard(peer.index()));
            let piece = Piece {
                root,
                branch,
                shard,
            };
            context.send(peer, Note::Value { instance, piece });
        }
        self.own = Some((root, value));
        if let Some(known) = &context.known {
            known.add(coded);
        }
    }

    pub fn on_value(
        &mut self,
        from: ReplicaId,
        instance: u16,
        piece: Piece<'_>,
        context: &mut Context,
    ) {
        if std::mem::replace(&mut self.echoed, true) {
            return;
        }
        context.charge(Work::Hash(piece.shard.len()));
        if fits(piece, context) && context.coder.verify(context.me.index(), piece) {
            context.broadcast(Note::Echo { instance, piece });
        } else {
            context.blame(from, Fault::Malformed);
        }
    }

    pub fn on_echo(
        &mut self,
        from: ReplicaId,
        instance: u16,
        piece: Piece<'_>,
        context: &mut Context,
    ) -> Option<Delivery> {
        if self.delivered || !fits(piece, context) || !self.echoers.insert(from) {
            return None;
        }
        let index = self.candidate(piece.root);
        self.candidates[index].echoes += 1;
        if self.own.as_ref().is_none_or(|own| own.0 != piece.root) {
            self.candidates[index].shards.push(Shard {
                index: from.index(),
                bytes: [piece.branch, piece.shard].concat(),
                branch_bytes: piece.branch.len(),
                verified: false,
            });
        }
        self.advance(index, instance, context)
    }

    pub fn on_ready(
        &mut self,
        from: ReplicaId,
        instance: u16,
        root: Digest,
        context: &mut Context,
    ) -> Option<Delivery> {
        if self.delivered || !self.readiers.insert(from) {
            return None;
        }
        let index = self.candidate(root);
        self.candidates[index].readies += 1;
        self.advance(index, instance, context)
    }

    fn candidate(&mut self, root: Digest) -> usize {
        let known = self.candidates.iter().position(|other| other.root == root);
        known.unwrap_or_else(|| {
            self.candidates.push(Candidate {
                root,
                ..Candidate::default()
            });
            self.candidates.len() - 1
        })
    }

    fn advance(&mut self, index: usize, instance: u16, context: &mut Context) -> Option<Delivery> {
        let (committee, candidate) = (context.committee, &mut self.candidates[index]);
        let root = candidate.root;
        let backed = candidate.echoes >= committee.all_correct()
            || candidate.readies >= committee.one_correct();
        if backed && !std::mem::replace(&mut self.ready, true) {
            context.broadcast(Note::Ready { instance, root });
        }
        if candidate.readies < committee.mostly_correct() {
            return None;
        }
        let delivery = match self.own.take_if(|own| own.0 == root) {
            Some((_, value)) => Some(value),
            None => loop {
                if self.suspicious {
                    candidate.drop_false_shards(context);
                }
                let decoded = candidate.decode(context)?;
                if decoded.is_some() || std::mem::replace(&mut self.suspicious, true) {
                    break decoded;
                }
            },
        };
        (self.delivered, self.candidates, self.own) = (true, Vec::new(), None);
        Some(delivery)
    }

    /// Frees the shards of a broadcast whose value is no longer needed. It still echoes and relays.
    pub fn shed(&mut self) {
        self.own = None;
        self.candidates
            .iter_mut()
            .for_each(|candidate| candidate.shards = Vec::new());
    }
}

fn fits(piece: Piece<'_>, context: &Context) -> bool {
    let value_bytes_max =
        context.settings.parameters.batch_bytes_max + crate::cipher::OVERHEAD_BYTES;
    piece.branch.len() <= BRANCH_BYTES_MAX
        && piece.shard.len() <= context.coder.shard_bytes(value_bytes_max)
}

impl Candidate {
    fn drop_false_shards(&mut self, context: &mut Context) {
        let root = self.root;
        self.shards.retain_mut(|held| {
            let (branch, shard) = held.bytes.split_at(held.branch_bytes);
            if !held.verified {
                context.charge(Work::Hash(shard.len()));
                held.verified = context.coder.verify(
                    held.index,
                    Piece {
                        root,
                        branch,
                        shard,
                    },
                );
            }
            held.verified
        });
    }

    /// `None` while there are too few shards.
    fn decode(&mut self, context: &mut Context) -> Option<Delivery> {
        // The lowest shards are the value itself, which spares the restoring.
        self.shards.sort_unstable_by_key(|shard| shard.index);
        let needed = context.coder.needed();
        let shards = self.shards.get(..needed)?.iter();
        let shards: Vec<_> = shards
            .map(|held| (held.index, &held.bytes[held.branch_bytes..]))
            .collect();
        let bytes = needed * shards[0].1.len();
        context.charge(Work::Encode(bytes));
        if shards[needed - 1].0 >= needed {
            context.charge(Work::Restore(bytes));
        }
        let known = context.known.as_ref();
        if let Some(value) = known.and_then(|known| known.value(self.root, &shards)) {
            return Some(Some(value));
        }
        let coded = context
            .coder
            .decode(&shards)
            .filter(|coded| coded.root() == self.root);
        Some(coded.and_then(|coded| Some(coded.value()?.to_vec())))
    }
}

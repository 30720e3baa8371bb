//! HoneyBadger's last step. No share leaves before the subset is fixed, so the adversary chooses
//! among proposals that it cannot read.

use crate::Work;
use crate::cipher::Point;
use crate::epoch::Context;
use crate::note::Note;
use alea_protocol::Fault;
use alea_wire::{Batch, ReplicaId, ReplicaSet};

#[derive(Default)]
pub struct Decryption {
    /// The chosen ciphertexts that are well formed, and the U of each.
    ciphertexts: Vec<(ReplicaId, Vec<u8>)>,
    us: Vec<Point>,
    pub begun: bool,
    senders: ReplicaSet,
    shares: Vec<(ReplicaId, Vec<Point>)>,
}

impl Decryption {
    pub fn on_shares(&mut self, from: ReplicaId, bytes: &[u8], context: &Context) {
        let (shares, _) = bytes.as_chunks();
        if shares.len() <= context.committee.size() && self.senders.insert(from) {
            self.shares.push((from, shares.to_vec()));
        }
    }

    pub fn begin(&mut self, ciphertexts: Vec<(ReplicaId, Vec<u8>)>, context: &mut Context) {
        self.begun = true;
        if ciphertexts.is_empty() {
            return;
        }
        let labelled = ciphertexts
            .iter()
            .map(|(proposer, bytes)| ((context.epoch, *proposer), &bytes[..]));
        let checked = context.cipher.check(&labelled.collect::<Vec<_>>());
        context.charge(Work::Pairings);
        for (ciphertext, u) in ciphertexts.into_iter().zip(checked) {
            context.charge(Work::Release(ciphertext.1.len()));
            self.ciphertexts.extend(u.map(|_| ciphertext));
            self.us.extend(u);
        }
        let shares: Vec<_> = self.us.iter().map(|u| context.cipher.share(u)).collect();
        context.broadcast(Note::Decryption(shares.as_flattened()));
    }

    /// The valid batches, once enough shares are in.
    pub fn finish(&mut self, context: &mut Context) -> Option<Vec<(ReplicaId, Batch)>> {
        if self.us.is_empty() {
            return Some(Vec::new());
        }
        self.shares
            .retain(|(_, shares)| shares.len() == self.us.len());
        let needed = context.committee.one_correct();
        let keys = loop {
            let shares = self.shares.get(..needed)?;
            context.charge(Work::Pairings);
            match context.cipher.keys(&self.us, shares) {
                Ok(keys) => break keys,
                Err(culprits) => {
                    assert!(!culprits.is_empty(), "true shares combine");
                    self.shares.retain(|(from, _)| !culprits.contains(*from));
                    culprits
                        .iter()
                        .for_each(|peer| context.blame(peer, Fault::BadShare));
                }
            }
        };
        (self.shares, self.senders) = (Vec::new(), context.committee.replicas().collect());
        let open = |((proposer, mut bytes), key): ((ReplicaId, Vec<u8>), &Point)| {
            context.charge(Work::Decrypt {
                shares: needed,
                bytes: bytes.len(),
            });
            let value = context.cipher.decrypt(key, &mut bytes)?;
            Some((proposer, context.parse(proposer, value)?))
        };
        Some(
            std::mem::take(&mut self.ciphertexts)
                .into_iter()
                .zip(&keys)
                .filter_map(open)
                .collect(),
        )
    }
}

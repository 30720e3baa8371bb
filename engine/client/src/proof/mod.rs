//! Proofs that a transaction is at a position. `docs/internals/formats.md` specifies them.

mod ask;
mod json;

pub use ask::prove;

use std::sync::Arc;

use alea_config::Cluster;
use alea_wire::inclusion::Inclusion;
use alea_wire::membership::{Epoch, Handover};
use alea_wire::tree::{self, Sibling};
use alea_wire::{Digest, Entry, Request, Signature, Subject, supplement};

/// Shows anyone who has the cluster's `cluster.toml`, of any epoch, what lies at one position.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof {
    position: u64,
    /// The request's encoding: what comes before the transaction, that, and what comes after.
    request: [Vec<u8>; 3],
    entries: Vec<Entry>,
    path: Vec<Sibling>,
    end: u64,
    log_hash: Digest,
    fields_hash: Digest,
    signature: Signature,
    /// The epoch that signed, and the last of the handovers that lead to it.
    epoch: Epoch,
    handovers: Vec<Arc<Handover>>,
}

/// Why a proof is not to be believed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct FalseProof(String);

fn require(holds: bool, otherwise: &str) -> Result<(), FalseProof> {
    holds.then_some(()).ok_or(FalseProof(otherwise.into()))
}

/// `request` in three parts around the transaction at `position`, if one of `entries` puts it there.
fn split<'a>(request: &'a [u8], entries: &[Entry], position: u64) -> Option<[&'a [u8]; 3]> {
    let request = Request::parse(request).ok()?;
    let entry = entries.iter().rfind(|it| it.position <= position)?;
    let index = usize::try_from(position - entry.position).ok();
    let mut rest = request
        .transactions()
        .skip(index.filter(|_| entry.id == request.id())?);
    let transaction = rest.next()?;
    let after: usize = rest.map(|later| size_of::<u32>() + later.len()).sum();
    let (bytes, end) = (request.bytes(), request.bytes().len() - after);
    Some([
        &bytes[..end - transaction.len()],
        transaction,
        &bytes[end..],
    ])
}

impl Proof {
    /// The most JSON that `alea verify` reads. With four members that holds 25,000 handovers.
    pub const JSON_BYTES_MAX: usize = 64 << 20;

    /// Leaves out the handovers up to `epoch`. It then takes a `cluster.toml` of that epoch or a
    /// later one to verify it.
    pub fn since_epoch(mut self, epoch: u32) -> Self {
        self.handovers.retain(|it| it.epoch_config.epoch.0 > epoch);
        self
    }

    /// How many handovers it leaves out.
    fn left_out(&self) -> usize {
        self.epoch.0 as usize - self.handovers.len()
    }

    /// The position that it is about.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// How many other transactions it shows: those that their sender put in the same request.
    pub fn others_shown(&self) -> usize {
        let request = self.request.concat();
        Request::parse(&request).map_or(0, |it| it.transactions().count() - 1)
    }

    /// Returns the transaction at that position, if `cluster` signed what the proof says.
    pub fn verify(&self, cluster: &Cluster) -> Result<&[u8], FalseProof> {
        let request = self.request.concat();
        let claimed = self.request.each_ref().map(Vec::as_slice);
        require(
            split(&request, &self.entries, self.position) == Some(claimed),
            "its entries do not put that transaction at that position",
        )?;
        let mut cluster = cluster.clone();
        let left_out = self.left_out();
        let known = cluster.handovers.get(left_out..).ok_or_else(|| {
            FalseProof(format!(
                "it leaves out the handovers up to epoch {left_out}, and cluster.toml is of epoch {}",
                cluster.epoch()
            ))
        })?;
        let is_in_order = (self.handovers.iter().zip(left_out + 1..))
            .all(|(it, epoch)| it.epoch_config.epoch.0 as usize == epoch);
        require(
            is_in_order && (known.iter().zip(&self.handovers)).all(|(known, given)| known == given),
            "its handovers are not this cluster's",
        )?;
        cluster.follow_all(&self.handovers).map_err(FalseProof)?;
        let root = tree::climb(tree::leaf(&self.entries), &self.path);
        let subject = Subject::Checkpoint {
            position: self.end,
            log_hash: self.log_hash,
            state_hash: supplement::state_hash(self.fields_hash, root),
        };
        require(
            self.entries.len() <= tree::LEAF_ENTRIES
                && self.position < self.end
                && cluster.has_signed(self.epoch, &subject, &self.signature),
            "it does not lead to a checkpoint that this cluster signed",
        )?;
        Ok(claimed[1])
    }

    /// The proof that a replica's `inclusion` makes, if that is true.
    pub fn of(position: u64, inclusion: Inclusion, cluster: &Cluster) -> Option<Self> {
        let epoch = Epoch::of(inclusion.checkpoint.statement.ledger.round);
        let mut handovers = cluster.handovers.get(..epoch.0 as usize)?.to_vec();
        let checkpoint = match inclusion.checkpoint.is_opening() {
            true => handovers.pop()?.checkpoint.clone(),
            false => inclusion.checkpoint,
        };
        let proof = Self {
            position,
            request: split(&inclusion.request, &inclusion.entries, position)?.map(Vec::from),
            entries: inclusion.entries,
            path: inclusion.path,
            end: checkpoint.statement.ledger.position,
            log_hash: checkpoint.statement.ledger.log_hash,
            fields_hash: checkpoint.statement.fields_hash(),
            signature: checkpoint.signature,
            epoch: Epoch(handovers.len() as u32),
            handovers,
        };
        proof.verify(cluster).is_ok().then_some(proof)
    }
}

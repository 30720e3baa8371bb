//! Vouched reading: hashes come from all replicas, and transactions from one, the *source*. A block
//! is returned when it hashes to what f+1 replicas claim.

mod claim;

use std::time::Duration;

use alea_wire::{Committee, ReplicaId, ReplicaSet};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::Time;
use crate::{Block, Error};
pub use claim::{Claim, block_in};

/// How long a source may take over a block that f+1 replicas have. It doubles on each miss.
const PATIENCE_LEAST: Duration = Duration::from_millis(500);
const PATIENCE_MOST: Duration = Duration::from_secs(600);
/// A source is changed when the waits for its blocks add up to this many times the patience, or one
/// that is always just in time could hold the reader back for good.
const TERM: u32 = 20;
/// The pause after every source has failed. It doubles until one succeeds.
const PAUSE_LEAST: Duration = Duration::from_millis(20);
const PAUSE_MOST: Duration = Duration::from_secs(1);
/// Once f+1 replicas have pruned a position, how long the others get to vouch for it.
const PRUNED_GRACE: Duration = Duration::from_secs(2);

/// What a [`Voucher`] needs to go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// More claims, or else that this time comes.
    Claims(Option<Time>),
    /// The next block of this source, by this time.
    Block(ReplicaId, Time),
    /// Nothing: the position is gone, and this is the next that is kept.
    Pruned(u64),
}

/// One vouched reader's way through the log.
pub struct Voucher {
    committee: Committee,
    position: u64,
    /// Each replica's claim about that position.
    claims: Vec<Option<Claim>>,
    pruned_deadline: Option<Time>,
    source: Option<ReplicaId>,
    /// Sources that failed. Each other replica gets a turn before these get another.
    failed: ReplicaSet,
    pause: Duration,
    resume: Option<Time>,
    patience: Duration,
    /// Since when it has waited for the source's next block, and how long for its earlier ones.
    asked: Option<Time>,
    waited: Duration,
    random: SmallRng,
}

impl Voucher {
    /// A reader at `position`. The `seed` picks its sources.
    pub fn new(committee: Committee, position: u64, seed: u64) -> Self {
        Self {
            committee,
            position,
            claims: vec![None; committee.size()],
            pruned_deadline: None,
            source: None,
            failed: ReplicaSet::default(),
            pause: PAUSE_LEAST,
            resume: None,
            patience: PATIENCE_LEAST,
            asked: None,
            waited: Duration::ZERO,
            random: SmallRng::seed_from_u64(seed),
        }
    }

    /// The next position that it will return.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Whether it takes another of this replica's claims. Those it does not need must be taken too,
    /// or that replica could never catch up.
    pub fn wants_claim(&self, replica: ReplicaId) -> bool {
        self.claims[replica.index()].is_none()
    }

    /// Takes a replica's next claim.
    pub fn on_claim(&mut self, replica: ReplicaId, claim: Claim) {
        self.claims[replica.index()] = Some(claim).filter(|claim| claim.end > self.position);
    }

    /// What it needs now.
    pub fn poll(&mut self, now: Time) -> Need {
        let Some((_, backers)) = self.agreed() else {
            return self.without_agreement(now);
        };
        self.pruned_deadline = None;
        if self.failed.len() == self.committee.size() {
            let resume = *self.resume.get_or_insert(now + self.pause);
            if now < resume {
                return Need::Claims(Some(resume));
            }
            self.pause = PAUSE_MOST.min(self.pause * 2);
            (self.failed, self.resume) = (ReplicaSet::default(), None);
        }
        let source = self.source.unwrap_or_else(|| self.choose(backers));
        self.source = Some(source);
        Need::Block(source, *self.asked.get_or_insert(now) + self.patience)
    }

    /// Takes the answer to a [`Need::Block`], or `None` if its time passed. Returns the block if it
    /// is the vouched one, and the source is kept. Otherwise the source's stream must be closed.
    pub fn on_block(&mut self, now: Time, answer: Option<Result<Block, Error>>) -> Option<Block> {
        // A caller that was away has not waited.
        self.waited += (now - self.asked.take().unwrap_or(now)).min(self.patience);
        let (source, vouched) = (self.source?, self.agreed().map(|(claim, _)| claim));
        match answer {
            Some(Ok(_)) if self.waited > self.patience * TERM => {}
            Some(Ok(block)) if Some(Claim::of(block.header())) == vouched => {
                self.patience = PATIENCE_LEAST.max(self.patience * 15 / 16);
                (self.pause, self.position) = (PAUSE_LEAST, block.positions().end);
                for claim in &mut self.claims {
                    claim.take_if(|claim| claim.end <= self.position);
                }
                return Some(block);
            }
            // It has pruned the block since it vouched for it.
            Some(Err(Error::Pruned { oldest, .. })) => self.on_claim(source, Claim::pruned(oldest)),
            Some(_) => {}
            None => self.patience = PATIENCE_MOST.min(self.patience * 2),
        }
        self.failed.insert(source);
        (self.source, self.waited) = (None, Duration::ZERO);
        None
    }

    /// The block that f+1 replicas claim, and who they are.
    fn agreed(&self) -> Option<(Claim, ReplicaSet)> {
        let mut blocks = self.claims.iter().flatten().filter(|it| !it.is_pruned());
        blocks.find_map(|&claim| {
            let agrees = |id: &ReplicaId| self.claims[id.index()] == Some(claim);
            let backers: ReplicaSet = self.committee.replicas().filter(agrees).collect();
            (backers.len() >= self.committee.one_correct()).then_some((claim, backers))
        })
    }

    fn without_agreement(&mut self, now: Time) -> Need {
        let claims = self.claims.iter().flatten();
        let pruned = claims.filter(|claim| claim.is_pruned()).count();
        if pruned < self.committee.one_correct() {
            return Need::Claims(None);
        }
        let deadline = *self.pruned_deadline.get_or_insert(now + PRUNED_GRACE);
        if pruned < self.committee.all_correct() && now < deadline {
            return Need::Claims(Some(deadline));
        }
        Need::Pruned(self.oldest())
    }

    /// Where to read on, once f+1 replicas have pruned the position: the first that f+1 say they
    /// keep, but no later than f+1 say they have pruned. So no liar can have more skipped than a
    /// correct replica has dropped.
    fn oldest(&self) -> u64 {
        let kept_from = |it: &Claim| {
            if it.is_pruned() {
                it.end
            } else {
                self.position
            }
        };
        let mut starts = Vec::from_iter(self.claims.iter().flatten().map(kept_from));
        starts.sort_unstable();
        let latest = (self.committee.vouched(starts.iter().copied())).expect("f+1 have claimed");
        let mut kept = starts.into_iter().skip(self.committee.faulty());
        (kept.find(|&start| start > self.position)).map_or(latest, |start| start.min(latest))
    }

    /// A replica that has not failed, at random, and if possible one that has the block.
    fn choose(&mut self, backers: ReplicaSet) -> ReplicaId {
        let rank = |&id: &ReplicaId| {
            let tie: u32 = self.random.random();
            (self.failed.contains(id), !backers.contains(id), tie)
        };
        (self.committee.replicas().min_by_key(rank)).expect("a cluster has a replica")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alea_wire::client::BlockHeader;
    use alea_wire::{Batch, Entry, LedgerState, RequestBuilder, chain};

    fn block(position: u64) -> Block {
        let mut request = RequestBuilder::new([0; 16], None);
        request.push(b"true").unwrap();
        let batch = Batch::new(request.request());
        let (id, previous) = (batch.summaries()[0].id, Default::default());
        let ledger = LedgerState {
            position: position + 1,
            log_hash: chain(previous, &[Entry { id, position }]),
            ..LedgerState::default()
        };
        let header = BlockHeader {
            position,
            previous,
            ledger,
            skipped: vec![],
        };
        Block::new(header, batch, position).unwrap()
    }

    #[test]
    fn a_source_that_is_always_just_in_time_is_replaced_and_a_quick_one_kept() {
        let committee = Committee::new(4).unwrap();
        let (mut voucher, mut now) = (Voucher::new(committee, 0, 0), Time::ZERO);
        let mut sources = Vec::new();
        while voucher.position() < 1000 {
            let block = block(voucher.position());
            (committee.replicas()).for_each(|id| voucher.on_claim(id, Claim::of(block.header())));
            let Need::Block(source, _) = voucher.poll(now) else {
                panic!("all have vouched");
            };
            sources.push(source);
            now += Duration::from_millis(if source == sources[0] { 490 } else { 1 });
            voucher.on_block(now, Some(Ok(block)));
        }
        sources.dedup();
        assert!(sources.len() == 2 && now < Duration::from_secs(12));
    }
}

//! The safety checks. They see what correct replicas send, store and deliver, and share no code
//! with the protocol beyond the hash of the log.

use crate::clients::is_invalid;
use crate::keyed::Keyed;
use crate::{Coverage, Promise, Table};
use alea_protocol::Report;
use alea_wire::limits::{SLOT_WINDOW, STEPS_MAX, TURN_WINDOW};
use alea_wire::peer::{Certificate, Message, Packet, Values, Vote};
use alea_wire::store::{Block, Fence, Record, Recovered};
use alea_wire::supplement::Supplement;
use alea_wire::tree::{self, Frontier};
use alea_wire::{Batch, Digest, Entry, LedgerState, Parameters, ReplicaId, RequestId};
use alea_wire::{IdPrefix, ReplicaSet, Round, Slot, Statement, Subject, Version, chain};
use std::sync::Arc;

pub(crate) struct Checker {
    parameters: Parameters,
    version: Version,
    pub broken: Option<(Promise, String)>,
    /// The one log: each block as the first correct replica had it, and how many delivered it.
    pub blocks: Vec<(Arc<Block>, usize)>,
    /// Per block, the correct replicas that stored it. One that jumped over it did not.
    holders: Vec<ReplicaSet>,
    /// Where the queues stand after the last block.
    heads: Vec<Slot>,
    tree: Frontier,
    /// The states that the log has passed through, as checkpoints name them.
    states: Table<Digest, Subject>,
    /// Each ordered request's number in the log.
    numbers: Table<IdPrefix, u64>,
    keyed: Keyed,
    proven: Table<(ReplicaId, Slot), Digest>,
    replicas: Vec<Witness>,
    /// The size of the largest batch stored so far.
    largest_batch: usize,
    pub items_peak: usize,
}

/// What one replica has said and done, in all its lives.
#[derive(Default)]
struct Witness {
    /// How many blocks of the one log it has on disk.
    stored: usize,
    /// How many it has shown to clients.
    delivered: usize,
    /// By round, kind and step.
    votes: Table<(Round, u8, u8), Values>,
    signed: Table<(ReplicaId, Slot), Digest>,
    /// The rounds whose batches its present disk has ordered.
    ordered: Table<Round, ()>,
    lost_disk: bool,
    jumped: bool,
    /// Whether it still casts no vote after losing its disk.
    observing: bool,
}

impl Checker {
    pub fn new(parameters: Parameters, version: Version) -> Self {
        let start = Recovered::empty(parameters.committee).statement;
        Self {
            parameters,
            version,
            broken: None,
            blocks: Vec::new(),
            holders: Vec::new(),
            states: [keyed(start.subject())].into_iter().flatten().collect(),
            heads: start.heads,
            tree: Frontier::default(),
            numbers: Table::default(),
            keyed: Keyed::default(),
            proven: Table::default(),
            replicas: parameters
                .committee
                .replicas()
                .map(|_| Witness::default())
                .collect(),
            largest_batch: 0,
            items_peak: 0,
        }
    }

    pub fn violate(&mut self, promise: Promise, detail: String) {
        self.broken.get_or_insert((promise, detail));
    }

    /// The end of the one log.
    pub fn ledger(&self) -> LedgerState {
        self.ledger_after(self.blocks.len())
    }

    fn ledger_after(&self, blocks: usize) -> LedgerState {
        let last = self.blocks[..blocks].last();
        last.map(|(block, _)| block.header.ledger)
            .unwrap_or_default()
    }

    pub fn is_ordered(&self, id: &RequestId) -> bool {
        self.numbers.contains_key(&id.prefix())
    }

    pub fn delivered_by(&self, id: ReplicaId) -> usize {
        self.replicas[id.index()].delivered
    }

    pub fn has_lost_disk(&self, id: ReplicaId) -> bool {
        self.replicas[id.index()].lost_disk
    }

    pub fn has_jumped(&self, id: ReplicaId) -> bool {
        self.replicas[id.index()].jumped
    }

    /// How many blocks a replica has put in its segments from `position` on.
    pub fn stored_from(&self, id: ReplicaId, position: u64) -> usize {
        let first = (self.blocks).partition_point(|(block, _)| block.header.position < position);
        self.holders[first..]
            .iter()
            .filter(|it| it.contains(id))
            .count()
    }

    pub fn is_observing(&self, id: ReplicaId) -> bool {
        self.replicas[id.index()].observing
    }

    pub fn recent_cert(&self, id: ReplicaId, back: usize) -> Option<Certificate> {
        let stored = &self.blocks[..self.replicas[id.index()].stored];
        stored.iter().rev().nth(back).map(|(block, _)| block.cert)
    }

    /// A replica has `block` at `index` of its log. Returns whether that agrees with the rest.
    fn agrees(&mut self, id: ReplicaId, index: usize, block: &Arc<Block>) -> bool {
        match self.blocks.get(index) {
            Some((first, _)) if first == block => return true,
            None if index == self.blocks.len() => {
                self.extend(block);
                return true;
            }
            _ => {}
        }
        let (round, cert) = (block.header.ledger.round, block.cert);
        let detail = format!(
            "block {index} of replica {id} differs from another's: queue {} slot {}, before round {round}",
            cert.queue, cert.slot
        );
        self.violate(Promise::Agreement, detail);
        false
    }

    fn extend(&mut self, block: &Arc<Block>) {
        for (number, entry) in (self.ledger().requests..).zip(&block.entries) {
            let earlier = self.numbers.insert(entry.id.prefix(), number);
            if let Some(earlier) = earlier.filter(|at| number - at <= self.parameters.window) {
                let detail = format!("{:?} is both request {earlier} and {number}", entry.id);
                self.violate(Promise::Integrity, detail);
            }
        }
        if let Err(detail) = self.keyed.extend(&self.parameters, &block.keyed) {
            self.violate(Promise::Integrity, detail);
        }
        self.blocks.push((block.clone(), 0));
        self.holders.push(ReplicaSet::default());
        self.heads[block.cert.queue.index()] = block.cert.slot + 1;
        let state = Statement {
            ledger: block.header.ledger,
            window_hash: block.window_hash,
            heads: self.heads.clone(),
        };
        if self.version.has_tree()
            && let Some(root) = tree::block_root(&block.entries)
        {
            self.tree.push(root);
        }
        let state = state.with(Supplement {
            tree: self.tree.clone(),
            keyed: self.keyed.end(),
            reconfig: None,
        });
        self.states.extend(keyed(state.subject()));
    }

    /// Whether a keyed request was skipped for its stamp. Its client would have to send it again.
    pub fn came_late(&self, id: &RequestId) -> bool {
        self.keyed.late.contains_key(id)
    }

    pub fn on_signing(&mut self, id: ReplicaId, subject: &Subject) {
        if keyed(*subject).is_some_and(|(key, _)| self.states.get(&key) != Some(subject)) {
            let detail = format!("replica {id} signed a state that no correct replica reached");
            self.violate(Promise::Agreement, detail);
        }
    }

    /// Once all is quiet, a reader must be able to get each block from f+1 correct replicas, for as
    /// long as their retention keeps it.
    pub fn count_copies(&mut self) {
        let needed = self.parameters.committee.one_correct();
        let kept =
            |holders: &ReplicaSet| holders.iter().filter(|id| !self.has_lost_disk(*id)).count();
        let scarce = self.holders.iter().filter(|holders| kept(holders) < needed);
        if let scarce @ 1.. = scarce.count() {
            let detail = format!("{scarce} blocks are on fewer than {needed} correct replicas");
            self.violate(Promise::Durability, detail);
        }
    }

    /// How many blocks lead to `ledger`.
    fn blocks_until(&mut self, id: ReplicaId, ledger: LedgerState) -> usize {
        let count = self
            .blocks
            .partition_point(|(b, _)| b.header.ledger.round <= ledger.round);
        if self.ledger_after(count) != ledger {
            let detail = format!("replica {id} is at {ledger:?}, where the log never was");
            self.violate(Promise::Agreement, detail);
        }
        count
    }

    pub fn on_durable(&mut self, id: ReplicaId, record: &Record) {
        let witness = &mut self.replicas[id.index()];
        let stored = witness.stored;
        match record {
            Record::Ordered(block) => drop(witness.ordered.insert(block.header.ledger.round, ())),
            Record::Jump { .. } => witness.jumped = true,
            Record::Certificate(cert) => self.on_cert(*cert),
            Record::Fence(fence) => witness.observing = observes(fence),
            // A replica counts its own votes. Were they lost and the block kept, it could vote
            // the other way after a restart.
            Record::Votes { votes, .. } => {
                let is_late = |(round, vote): &&(Round, Vote)| {
                    matches!(vote, Vote::Finish { .. })
                        && witness.ordered.contains_key(&(*round + 1))
                };
                if let Some((round, _)) = votes.iter().find(is_late) {
                    let detail =
                        format!("replica {id} stored the block of round {round} before its vote");
                    self.violate(Promise::Durability, detail);
                }
            }
            _ => {}
        }
        self.replicas[id.index()].stored = match record {
            Record::Ordered(block) if self.agrees(id, stored, block) => {
                self.holders[stored].insert(id);
                stored + 1
            }
            Record::Jump { checkpoint, .. } => self.blocks_until(id, checkpoint.statement.ledger),
            _ => stored,
        };
    }

    /// Returns whether this delivery is the one that makes N-f.
    pub fn on_delivery(
        &mut self,
        id: ReplicaId,
        block: &Arc<Block>,
        batch: &Batch,
        coverage: &mut Coverage,
    ) -> bool {
        let index = self.replicas[id.index()].delivered;
        if !self.agrees(id, index, block) {
            return false;
        }
        self.replicas[id.index()].delivered += 1;
        self.blocks[index].1 += 1;
        if batch.digest() != block.cert.digest {
            self.violate(
                Promise::Agreement,
                format!("replica {id} delivered an unproven batch"),
            );
        } else if self.blocks[index].1 == 1 {
            self.check_contents(index, block, batch, coverage);
        }
        self.blocks[index].1 == self.parameters.committee.all_correct()
    }

    /// A block holds its batch's requests, less only those that are repeated, out of time or ahead of
    /// their predecessors.
    fn check_contents(&mut self, index: usize, block: &Block, batch: &Batch, seen: &mut Coverage) {
        let before = self.ledger_after(index);
        let (mut requests, mut position) = (before.requests, before.position);
        let (mut entries, mut keyed, mut stamp) = (Vec::new(), Vec::new(), None);
        let mut wrong = is_invalid(batch).then_some("an invalid transaction");
        for (at, request) in (0..).zip(batch.summaries()) {
            let lifetime = |a: u64| a..=a.saturating_add(self.parameters.anchor_lifetime());
            let timely = request
                .anchor
                .is_none_or(|a| lifetime(a).contains(&requests));
            let is_known =
                |number: &u64| (number + 1..=number + self.parameters.window).contains(&requests);
            let early = batch
                .request(at as usize)
                .predecessor()
                .is_some_and(|prefix| {
                    self.version == Version::One || !self.numbers.get(&prefix).is_some_and(is_known)
                });
            stamp = request.stamp().or(stamp);
            let is_keyed = self.version == Version::Three && batch.request(at as usize).is_keyed();
            let count = self.keyed.before(index) + keyed.len() as u64;
            let late =
                is_keyed && stamp.is_some_and(|it| it + self.parameters.keyed_window < count);
            if block.header.skipped.binary_search(&at).is_err() {
                entries.push(Entry {
                    id: request.id,
                    position,
                });
                keyed.extend(entries.last().copied().filter(|_| is_keyed));
                requests += 1;
                position += u64::from(request.transactions);
                wrong = wrong.or((!timely || late).then_some("an expired request"));
            } else if late {
                self.keyed.late.insert(request.id, ());
                seen.add("late_keys", 1);
            } else if early {
                seen.add("early_requests", 1);
            } else if self.is_ordered(&request.id) {
                seen.add("duplicates", 1);
            } else if timely {
                wrong = Some("less than its batch's new requests");
            } else {
                seen.add("expiries", 1);
            }
        }
        let round = block.header.ledger.round;
        let log_hash = chain(before.log_hash, &entries);
        let after = LedgerState {
            round,
            requests,
            position,
            log_hash,
        };
        if entries != block.entries || keyed != block.keyed || after != block.header.ledger {
            wrong = Some("other requests than its batch");
        }
        if let Some(wrong) = wrong {
            self.violate(Promise::Integrity, format!("block {index} holds {wrong}"));
        }
    }

    pub fn on_jumped(&mut self, id: ReplicaId, ledger: LedgerState) {
        self.replicas[id.index()].delivered = self.blocks_until(id, ledger);
    }

    /// A replica starts. `in_flight` are the records that it was writing when it stopped.
    pub fn on_recovery(&mut self, id: ReplicaId, in_flight: &[Record], recovered: &Recovered) {
        let ledger = recovered.statement.ledger;
        for record in in_flight {
            let after = match record {
                Record::Ordered(block) => block.header.ledger,
                Record::Jump { checkpoint, .. } => checkpoint.statement.ledger,
                _ => continue,
            };
            if after.round <= ledger.round {
                self.on_durable(id, record);
            }
        }
        let kept = self.blocks_until(id, ledger);
        let witness = &mut self.replicas[id.index()];
        let had = witness.stored.max(witness.delivered);
        (witness.stored, witness.delivered) = (kept, kept);
        witness.observing = observes(&recovered.fence);
        if kept < had {
            let detail = format!("replica {id} had confirmed {had} blocks and recovered {kept}");
            self.violate(Promise::Durability, detail);
        }
    }

    pub fn on_disk_lost(&mut self, id: ReplicaId) {
        let witness = &mut self.replicas[id.index()];
        (witness.stored, witness.delivered, witness.lost_disk) = (0, 0, true);
        witness.ordered.clear();
    }

    fn on_cert(&mut self, cert: Certificate) {
        let (queue, slot) = (cert.queue, cert.slot);
        if *self.proven.entry((queue, slot)).or_insert(cert.digest) != cert.digest {
            let detail = format!("two batches are certified for queue {queue} slot {slot}");
            self.violate(Promise::Agreement, detail);
        }
    }

    pub fn on_batch(&mut self, batch: &Batch) {
        self.largest_batch = self.largest_batch.max(batch.bytes().len());
    }

    pub fn on_send(&mut self, id: ReplicaId, packet: &Packet) {
        let witness = &mut self.replicas[id.index()];
        let (queue, slot, digest) = match (&packet.message, &packet.batch) {
            (
                &Message::Echo {
                    queue,
                    slot,
                    digest,
                    ..
                },
                _,
            ) => (queue, slot, digest),
            // Without its disk a replica may propose anew, but it adds no share of its own.
            (&Message::Send { slot }, Some(batch)) if !witness.lost_disk => {
                (id, slot, batch.digest())
            }
            (Message::Votes { votes, .. }, _) => {
                if let Some((round, vote)) = votes.iter().find(|v| witness.contradicts(v.0, v.1)) {
                    let detail =
                        format!("replica {id} changed its vote in round {round} to {vote:?}");
                    self.violate(Promise::Consistency, detail);
                }
                return;
            }
            _ => return,
        };
        if *witness.signed.entry((queue, slot)).or_insert(digest) != digest {
            let detail = format!("replica {id} signed two batches for queue {queue} slot {slot}");
            self.violate(Promise::Consistency, detail);
        }
    }

    /// Holds a replica's memory against what its windows allow.
    pub fn inspect(&mut self, id: ReplicaId, report: &Report) {
        let committee = self.parameters.committee;
        let replicas = committee.size();
        // A step holds a share from each replica and six votes; a slot a claim and a share.
        let steps = 2 * committee.round_window() as usize * usize::from(STEPS_MAX);
        let slots = replicas * TURN_WINDOW as usize;
        let items_max = steps * (replicas + 7) + slots * (2 * replicas + 1);
        let largest_small = self
            .largest_batch
            .min(self.parameters.batch_bytes_max / TURN_WINDOW as usize);
        let small = (TURN_WINDOW - SLOT_WINDOW) as usize * largest_small;
        let batch_bytes_max = replicas * (SLOT_WINDOW as usize * self.largest_batch + small);
        self.items_peak = self.items_peak.max(report.items);
        if report.items > items_max
            || report.batch_bytes > batch_bytes_max
            || report.waiting_bytes > 2 * self.parameters.batch_bytes_max
        {
            let detail = format!(
                "replica {id} holds {} items, {} bytes of batches and {} of requests",
                report.items, report.batch_bytes, report.waiting_bytes
            );
            self.violate(Promise::Bounds, detail);
        }
    }
}

/// A checkpoint's subject, under the hash of its state.
fn keyed(subject: Subject) -> Option<(Digest, Subject)> {
    match subject {
        Subject::Checkpoint { state_hash, .. } => Some((state_hash, subject)),
        _ => None,
    }
}

fn observes(fence: &Fence) -> bool {
    matches!(fence, Fence::Unknown | Fence::Rounds(_))
}

impl Witness {
    fn contradicts(&mut self, round: Round, vote: Vote) -> bool {
        let (kind, step, values) = match vote {
            Vote::Estimate { step, value } => (0, step, Values::Only(value)),
            Vote::Aux { step, value } => (1, step, Values::Only(value)),
            Vote::Conf { step, values } => (2, step, values),
            Vote::Finish { value } => (3, 0, Values::Only(value)),
            Vote::Relay { .. } | Vote::Coin { .. } => return false,
        };
        *self.votes.entry((round, kind, step)).or_insert(values) != values
    }
}

//! The safety checks. They see what correct replicas send, store and deliver, and share no code
//! with the protocol beyond the hash of the log.

mod debts;
mod disks;
mod keyed;
mod members;

use crate::clients::is_invalid;
use crate::epoch::Nodes;
use crate::{Coverage, Promise, Table};
use alea_protocol::Report;
use alea_wire::limits::{STEPS_MAX, TURN_WINDOW};
use alea_wire::membership::{Epoch, ReconfigState};
use alea_wire::peer::{Certificate, Message, Packet, Values, Vote};
use alea_wire::store::{Block, Fence, Record, Recovered};
use alea_wire::supplement::Supplement;
use alea_wire::tree::{self, Frontier};
use alea_wire::{Batch, Digest, Entry, LedgerState, Parameters, ReplicaId, RequestId};
use alea_wire::{IdPrefix, Round, Slot, Statement, Subject, Version, chain};
use keyed::Keyed;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Default)]
pub(crate) struct Checker {
    /// The rules of each epoch.
    epochs: Vec<(Parameters, Version)>,
    pub broken: Option<(Promise, String)>,
    /// The one log: each block as the first correct replica had it, and how many delivered it.
    pub blocks: Vec<(Arc<Block>, usize)>,
    /// Per block, the correct replicas that stored it. One that jumped over it did not.
    holders: Vec<Nodes>,
    /// Where the queues stand after the last block.
    pub heads: Vec<Slot>,
    tree: Frontier,
    /// Each reconfiguration state, by the round from which it holds, and whether it ends the epoch.
    reconfigs: BTreeMap<Round, (Digest, bool)>,
    /// The states that the log has passed through, as checkpoints name them.
    states: Table<Digest, Subject>,
    /// Each ordered request's number in the log.
    numbers: Table<IdPrefix, u64>,
    keyed: Keyed,
    proven: Table<(usize, ReplicaId, Slot), Digest>,
    replicas: Vec<Witness>,
    /// The size of the largest batch stored so far.
    largest_batch: usize,
    pub items_peak: usize,
    /// The last round that a correct replica has voted in.
    pub last_round: Round,
    /// The state of the first application to apply the block that ends at each position.
    pub application_states: Table<u64, Digest>,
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
    /// By epoch, queue and slot.
    signed: Table<(usize, ReplicaId, Slot), Digest>,
    /// The rounds whose batches its present disk has ordered.
    ordered: Table<Round, ()>,
    lost_disk: bool,
    jumped: bool,
    /// Whether it still casts no vote after losing its disk.
    observing: bool,
}

impl Checker {
    pub fn new(parameters: Parameters, version: Version) -> Self {
        let mut checker = Self::default();
        checker.begin_epoch(parameters, version);
        checker
    }

    pub fn add_node(&mut self) {
        self.replicas.push(Witness::default());
    }

    pub fn begin_epoch(&mut self, parameters: Parameters, version: Version) {
        self.epochs.push((parameters, version));
        self.heads = vec![Slot(0); parameters.committee.size()];
        self.note_state();
    }

    fn epoch(&self) -> Epoch {
        Epoch(self.epochs.len() as u32 - 1)
    }

    fn rules_of(&self, block: &Block) -> (Parameters, Version) {
        self.epochs[Epoch::of(block.header.ledger.round).0 as usize]
    }

    pub fn violate(&mut self, promise: Promise, detail: String) {
        self.broken.get_or_insert((promise, detail));
    }

    /// The end of the one log.
    pub fn ledger(&self) -> LedgerState {
        let mut end = self.ledger_after(self.blocks.len());
        end.round = end.round.max(self.epoch().first_round());
        end
    }

    fn ledger_after(&self, blocks: usize) -> LedgerState {
        let last = self.blocks[..blocks].last();
        last.map(|(block, _)| block.header.ledger)
            .unwrap_or_default()
    }

    pub fn is_ordered(&self, id: &RequestId) -> bool {
        self.numbers.contains_key(&id.prefix())
    }

    pub fn delivered_by(&self, id: usize) -> usize {
        self.replicas[id].delivered
    }

    /// How many blocks a replica has put in its segments after those at `position`.
    pub fn stored_from(&self, id: usize, position: u64) -> usize {
        let first = (self.blocks).partition_point(|(block, _)| block.header.position <= position);
        let later = self.holders[first..].iter();
        later.filter(|it| it.contains(id)).count()
    }

    pub fn recent_cert(&self, id: usize, back: usize) -> Option<Certificate> {
        let stored = &self.blocks[..self.replicas[id].stored];
        stored.iter().rev().nth(back).map(|(block, _)| block.cert)
    }

    /// A replica has `block` at `index` of its log. Returns whether that agrees with the rest.
    fn agrees(&mut self, id: usize, index: usize, block: &Arc<Block>) -> bool {
        match self.blocks.get(index) {
            Some((first, _)) if first == block => return true,
            None if index == self.blocks.len() => {
                self.extend(block);
                return index < self.blocks.len();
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
        let (round, end) = (block.header.ledger.round, self.ledger().round);
        if Epoch::of(round) != self.epoch() || self.reconfig_at(end).is_some_and(|it| it.1) {
            let detail = format!("a block before round {round} follows the end of its epoch");
            return self.violate(Promise::Agreement, detail);
        }
        let (parameters, version) = self.rules_of(block);
        for (number, entry) in (self.ledger().requests..).zip(&block.entries) {
            let earlier = self.numbers.insert(entry.id.prefix(), number);
            if let Some(earlier) = earlier.filter(|at| number - at <= parameters.window) {
                let detail = format!("{:?} is both request {earlier} and {number}", entry.id);
                self.violate(Promise::Integrity, detail);
            }
        }
        if let Err(detail) = self.keyed.extend(&parameters, &block.keyed) {
            self.violate(Promise::Integrity, detail);
        }
        self.blocks.push((block.clone(), 0));
        self.holders.push(Nodes::default());
        self.heads[block.cert.queue.index()] = block.cert.slot + 1;
        if version.has_tree()
            && let Some(root) = tree::block_root(&block.entries)
        {
            self.tree.push(root);
        }
        self.note_state();
    }

    /// Correct replicas may sign the state at the log's end.
    fn note_state(&mut self) {
        let start = || Recovered::empty(self.epochs[0].0.committee).statement;
        let last = self.blocks.last().map(|it| it.0.window_hash);
        let state = Statement {
            ledger: self.ledger(),
            window_hash: last.unwrap_or_else(|| start().window_hash),
            heads: self.heads.clone(),
        };
        let state = state.with(Supplement {
            tree: self.tree.clone(),
            keyed: self.keyed.end(),
            reconfig: self.reconfig_at(self.ledger().round).map(|it| it.0),
        });
        self.states.extend(keyed(state.subject()));
    }

    /// Whether a keyed request was skipped for its stamp. Its client would have to send it again.
    /// That cannot be told of a block whose holders all crashed before they delivered it.
    pub fn came_late(&self, id: &RequestId) -> bool {
        let is_unseen = |pair: &[(_, usize)]| pair[0].1 == 0 && pair[1].1 > 0;
        self.keyed.late.contains_key(id) || self.blocks.windows(2).any(is_unseen)
    }

    pub fn on_signing(&mut self, id: usize, subject: &Subject) {
        if keyed(*subject).is_some_and(|(key, _)| self.states.get(&key) != Some(subject)) {
            let detail = format!("replica {id} signed a state that no correct replica reached");
            self.violate(Promise::Agreement, detail);
        }
    }

    /// Once all is quiet, a reader must be able to get each block from f+1 correct replicas, for as
    /// long as their retention keeps it.
    pub fn count_copies(&mut self) {
        let keeps = |&id: &usize| !self.replicas[id].lost_disk;
        let keepers = Nodes::of((0..self.replicas.len().min(128)).filter(keeps));
        let is_scarce = |(holders, (block, _)): &(&Nodes, &(Arc<Block>, usize))| {
            let copies = (holders.0 & keepers.0).count_ones() as usize;
            copies < self.rules_of(block).0.committee.one_correct()
        };
        let blocks = self.holders.iter().zip(&self.blocks);
        if let scarce @ 1.. = blocks.filter(is_scarce).count() {
            let detail = format!("{scarce} blocks are on fewer than f+1 correct replicas");
            self.violate(Promise::Durability, detail);
        }
    }

    /// How many blocks lead to `ledger`.
    fn blocks_until(&mut self, id: usize, ledger: LedgerState) -> usize {
        let count = (self.blocks).partition_point(|it| it.0.header.ledger.round <= ledger.round);
        let mut known = self.ledger_after(count);
        known.round = known.round.max(Epoch::of(ledger.round).first_round());
        if known != ledger {
            let detail = format!("replica {id} is at {ledger:?}, where the log never was");
            self.violate(Promise::Agreement, detail);
        }
        count
    }

    pub fn on_durable(&mut self, id: usize, epoch: usize, record: &Record) {
        let witness = &mut self.replicas[id];
        let stored = witness.stored;
        match record {
            Record::Ordered(block) => drop(witness.ordered.insert(block.header.ledger.round, ())),
            Record::Jump { .. } => witness.jumped = true,
            Record::Certificate(cert) => self.on_cert(epoch, *cert),
            Record::ReconfigState(round, state) => self.on_reconfig(id, *round, state),
            Record::Fence(fence) => witness.observing = observes(fence),
            // A replica counts its own votes. Were they lost and the block kept, it could vote
            // the other way after a restart.
            Record::Votes { votes, .. } => {
                self.last_round = (votes.iter().map(|it| it.0)).fold(self.last_round, Round::max);
                let is_late = |(round, vote): &&(Round, Vote)| {
                    matches!(vote, Vote::Finish { .. })
                        && witness.ordered.contains_key(&(*round + 1))
                };
                if let Some((round, _)) = votes.iter().find(is_late) {
                    let detail = format!("replica {id} stored block {round} before its vote");
                    self.violate(Promise::Durability, detail);
                }
            }
            _ => {}
        }
        self.replicas[id].stored = match record {
            Record::Ordered(block) if self.agrees(id, stored, block) => {
                self.holders[stored].0 |= 1 << id;
                stored + 1
            }
            Record::Jump { checkpoint, .. } => self.blocks_until(id, checkpoint.statement.ledger),
            _ => stored,
        };
    }

    /// Returns whether this delivery is the one that makes N-f.
    pub fn on_delivery(
        &mut self,
        id: usize,
        block: &Arc<Block>,
        batch: &Batch,
        coverage: &mut Coverage,
    ) -> bool {
        let index = self.replicas[id].delivered;
        if !self.agrees(id, index, block) {
            return false;
        }
        self.replicas[id].delivered += 1;
        self.blocks[index].1 += 1;
        if batch.digest() != block.cert.digest {
            let detail = format!("replica {id} delivered an unproven batch");
            self.violate(Promise::Agreement, detail);
        } else if self.blocks[index].1 == 1 {
            self.check_contents(index, block, batch, coverage);
        }
        self.blocks[index].1 == self.rules_of(block).0.committee.all_correct()
    }

    /// A block holds its batch's requests, less only those that are repeated, out of time or ahead of
    /// their predecessors.
    fn check_contents(&mut self, index: usize, block: &Block, batch: &Batch, seen: &mut Coverage) {
        let (before, (parameters, version)) = (self.ledger_after(index), self.rules_of(block));
        let (mut requests, mut position) = (before.requests, before.position);
        let (mut entries, mut keyed, mut stamp) = (Vec::new(), Vec::new(), None);
        let mut wrong = is_invalid(batch).then_some("an invalid transaction");
        for (at, request) in (0..).zip(batch.summaries()) {
            let lifetime = |a: u64| a..=a.saturating_add(parameters.anchor_lifetime());
            let timely = (request.anchor).is_none_or(|a| lifetime(a).contains(&requests));
            let is_known =
                |number: &u64| (number + 1..=number + parameters.window).contains(&requests);
            let predecessor = batch.request(at as usize).predecessor();
            let early = predecessor.is_some_and(|prefix| {
                version == Version::One || !self.numbers.get(&prefix).is_some_and(is_known)
            });
            stamp = request.stamp().or(stamp);
            let is_keyed = version == Version::Three && batch.request(at as usize).is_keyed();
            let count = self.keyed.before(index) + keyed.len() as u64;
            let late = is_keyed && stamp.is_some_and(|it| it + parameters.keyed_window < count);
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

    pub fn on_jumped(&mut self, id: usize, ledger: LedgerState) {
        self.replicas[id].delivered = self.blocks_until(id, ledger);
    }

    /// A replica starts. `in_flight` are the records that it was writing when it stopped.
    pub fn on_recovery(&mut self, id: usize, in_flight: &[Record], recovered: &Recovered) {
        let ledger = recovered.statement.ledger;
        for record in in_flight {
            let after = match record {
                Record::Ordered(block) => block.header.ledger.round,
                Record::Jump { checkpoint, .. } => checkpoint.statement.ledger.round,
                Record::ReconfigState(round, _) => *round,
                _ => continue,
            };
            if after <= ledger.round {
                self.on_durable(id, Epoch::of(after).0 as usize, record);
            }
        }
        let kept = self.blocks_until(id, ledger);
        let witness = &mut self.replicas[id];
        let had = witness.stored.max(witness.delivered);
        (witness.stored, witness.delivered) = (kept, kept);
        witness.observing = observes(&recovered.fence);
        if kept < had {
            let detail = format!("replica {id} had confirmed {had} blocks and recovered {kept}");
            self.violate(Promise::Durability, detail);
        }
    }

    pub fn on_disk_lost(&mut self, id: usize) {
        let witness = &mut self.replicas[id];
        (witness.stored, witness.delivered, witness.lost_disk) = (0, 0, true);
        witness.ordered.clear();
    }

    /// Every correct replica has the same reconfiguration state at a round, however it got there.
    fn on_reconfig(&mut self, id: usize, round: Round, state: &ReconfigState) {
        let own = (state.digest(), matches!(state, ReconfigState::Ended(_)));
        if round > self.ledger().round {
            self.reconfigs.entry(round).or_insert(own);
        }
        if self.reconfig_at(round) != Some(own) {
            let detail = format!("replica {id} has another reconfiguration state at round {round}");
            self.violate(Promise::Agreement, detail);
        }
    }

    fn reconfig_at(&self, round: Round) -> Option<(Digest, bool)> {
        let mut so_far = self.reconfigs.range(Epoch::of(round).first_round()..=round);
        so_far.next_back().map(|it| *it.1)
    }

    fn on_cert(&mut self, epoch: usize, cert: Certificate) {
        let (queue, slot) = (cert.queue, cert.slot);
        let proven = self.proven.entry((epoch, queue, slot));
        if *proven.or_insert(cert.digest) != cert.digest {
            let detail = format!("two batches are certified for queue {queue} slot {slot}");
            self.violate(Promise::Agreement, detail);
        }
    }

    pub fn on_batch(&mut self, batch: &Batch) {
        self.largest_batch = self.largest_batch.max(batch.bytes().len());
    }

    pub fn on_send(&mut self, id: usize, (epoch, seat): (usize, ReplicaId), packet: &Packet) {
        let witness = &mut self.replicas[id];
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
                (seat, slot, batch.digest())
            }
            (Message::Votes { votes, .. }, _) => {
                if let Some((round, vote)) = votes.iter().find(|v| witness.contradicts(v.0, v.1)) {
                    let detail = format!("replica {id} votes anew in round {round}: {vote:?}");
                    self.violate(Promise::Consistency, detail);
                }
                return;
            }
            _ => return,
        };
        if *witness.signed.entry((epoch, queue, slot)).or_insert(digest) != digest {
            let detail = format!("replica {id} signed two batches for queue {queue} slot {slot}");
            self.violate(Promise::Consistency, detail);
        }
    }

    /// Holds a replica's memory against what its windows allow.
    pub fn inspect(&mut self, id: usize, epoch: usize, report: &Report) {
        let (parameters, committee) = (self.epochs[epoch].0, self.epochs[epoch].0.committee);
        let (replicas, turns) = (committee.size(), committee.turn_window() as usize);
        let large_slots = committee.slot_window() as usize;
        // A step holds a share from each replica and six votes; a slot a claim and a share.
        let steps = 2 * committee.round_window() as usize * usize::from(STEPS_MAX);
        let slots = replicas * turns;
        let items_max = steps * (replicas + 7) + slots * (2 * replicas + 1);
        let small_max = parameters.batch_bytes_max / TURN_WINDOW as usize;
        let small = (turns - large_slots) * self.largest_batch.min(small_max);
        let batch_bytes_max = replicas * (large_slots * self.largest_batch + small);
        self.items_peak = self.items_peak.max(report.items);
        if report.items > items_max
            || report.batch_bytes > batch_bytes_max
            || report.waiting_bytes > 2 * parameters.batch_bytes_max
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

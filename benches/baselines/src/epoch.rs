//! One epoch: N broadcasts, the agreement on a subset of them, and its decryption.

use crate::broadcast::{Broadcast, Delivery};
use crate::cipher::Cipher;
use crate::coding::Coder;
use crate::decryption::Decryption;
use crate::known::Known;
use crate::note::Note;
use crate::post::Post;
use crate::subset::Subset;
use crate::{Kind, Work};
use alea_protocol::{Action, Effects, Fault, Job, Outbox, Settings};
use alea_wire::{Batch, Committee, ReplicaId, ReplicaSet, Round};
use std::collections::VecDeque;
use std::rc::Rc;

/// What all parts of an epoch work with.
pub struct Context {
    pub kind: Kind,
    pub settings: Settings,
    pub committee: Committee,
    pub me: ReplicaId,
    /// The epoch being worked on.
    pub epoch: u64,
    pub coder: Coder,
    /// Only in the simulator.
    pub known: Option<Rc<Known>>,
    pub cipher: Box<dyn Cipher>,
    /// The application's check of a transaction.
    pub check: fn(&[u8]) -> bool,
    pub meter: Box<dyn Fn(Work)>,
    pub outbox: Outbox,
    pub effects: Effects,
    pub post: Post,
    /// Notes from this replica to itself.
    pub loopback: VecDeque<Vec<u8>>,
}

impl Context {
    pub fn charge(&self, work: Work) {
        (self.meter)(work);
    }

    /// The name of the epoch's agreement, or block, number `index`.
    pub fn round(&self, index: usize) -> Round {
        Round(self.committee.rounds_in(self.epoch) + index as u64)
    }

    /// All replicas but this one.
    pub fn peers(&self) -> impl Iterator<Item = ReplicaId> {
        self.committee.replicas().filter(|&peer| peer != self.me)
    }

    pub fn send(&mut self, to: ReplicaId, note: Note<'_>) {
        self.multicast([to].into_iter().collect(), note);
    }

    /// Sends to every replica, this one included.
    pub fn broadcast(&mut self, note: Note<'_>) {
        self.multicast(self.committee.replicas().collect(), note);
    }

    pub fn multicast(&mut self, mut to: ReplicaSet, note: Note<'_>) {
        if to.remove(self.me) {
            self.loopback.push_back(note.encode(self.epoch));
        }
        self.post.add(self.epoch, to, &note);
    }

    pub fn job(&mut self, job: Job) {
        self.effects.jobs.push(job);
    }

    pub fn blame(&mut self, peer: ReplicaId, fault: Fault) {
        self.outbox.now(Action::Fault { peer, fault });
    }

    /// The batch in `bytes`, if it is valid. All correct replicas come to the same answer.
    pub fn parse(&mut self, from: ReplicaId, bytes: &[u8]) -> Option<Batch> {
        let parameters = self.settings.parameters;
        self.charge(Work::Hash(bytes.len()));
        let batch = Batch::from_bytes(bytes, parameters.batch_requests_max())
            .ok()
            .filter(|batch| {
                let mut transactions = batch.requests().flat_map(|request| request.transactions());
                bytes.len() <= parameters.batch_bytes_max && transactions.all(self.check)
            });
        if batch.is_none() {
            self.blame(from, Fault::InvalidBatch);
        }
        batch
    }
}

pub struct Epoch {
    /// N for proposals, and N for Dumbo1's index sets.
    broadcasts: Vec<Broadcast>,
    /// The proposals that are delivered and not empty.
    batches: Vec<Option<Batch>>,
    ciphertexts: Vec<Option<Vec<u8>>>,
    pub subset: Subset,
    decryption: Decryption,
    /// The replicas whose proposal has begun to arrive.
    pub proposers: ReplicaSet,
    handers: ReplicaSet,
    pub handed: Vec<(ReplicaId, Batch)>,
    over: bool,
}

/// What an epoch decided.
pub struct Output {
    pub chosen: ReplicaSet,
    /// The chosen proposals that are valid and not empty.
    pub batches: Vec<(ReplicaId, Batch)>,
}

impl Epoch {
    pub fn new(context: &Context) -> Self {
        let size = context.committee.size();
        let instances = if context.kind == Kind::Dumbo1 {
            2 * size
        } else {
            size
        };
        Self {
            broadcasts: (0..instances).map(|_| Broadcast::default()).collect(),
            batches: vec![None; size],
            ciphertexts: vec![None; size],
            subset: Subset::new(context),
            decryption: Decryption::default(),
            proposers: ReplicaSet::default(),
            handers: ReplicaSet::default(),
            handed: Vec::new(),
            over: false,
        }
    }

    pub fn propose(&mut self, batch: Option<&Batch>, context: &mut Context) {
        let value = match batch.map(Batch::bytes) {
            None => Vec::new(),
            Some(bytes) if context.kind == Kind::HoneyBadger => {
                context.charge(Work::Encrypt(bytes.len()));
                context.cipher.encrypt((context.epoch, context.me), bytes)
            }
            Some(bytes) => bytes.to_vec(),
        };
        self.broadcasts[context.me.index()].propose(context.me.0, value, context);
        self.subset.on_proposed(context);
    }

    pub fn on_note(&mut self, from: ReplicaId, note: Note<'_>, context: &mut Context) {
        let size = context.committee.size();
        match note {
            Note::Value { instance, piece } => {
                if usize::from(instance) % size == from.index()
                    && let Some(broadcast) = self.broadcasts.get_mut(usize::from(instance))
                {
                    self.proposers.insert(from);
                    broadcast.on_value(from, instance, piece, context);
                }
            }
            Note::Echo { instance, piece } => self.step(instance, context, |broadcast, context| {
                broadcast.on_echo(from, instance, piece, context)
            }),
            Note::Ready { instance, root } => self.step(instance, context, |broadcast, context| {
                broadcast.on_ready(from, instance, root, context)
            }),
            Note::Decryption(shares) => self.decryption.on_shares(from, shares, context),
            Note::Handover(bytes) => {
                if self.handers.insert(from) {
                    self.handed
                        .extend(context.parse(from, bytes).map(|batch| (from, batch)));
                }
            }
            _ => self.subset.on_note(from, note, context),
        }
    }

    fn step(
        &mut self,
        instance: u16,
        context: &mut Context,
        step: impl FnOnce(&mut Broadcast, &mut Context) -> Option<Delivery>,
    ) {
        let Some(broadcast) = self.broadcasts.get_mut(usize::from(instance)) else {
            return;
        };
        let (delivery, size) = (step(broadcast, context), context.committee.size() as u16);
        let proposer = ReplicaId(instance % size);
        if self.over {
            // The subset is fixed and its values are here, but others may lack a share or a vote.
            broadcast.shed();
        }
        // A broadcast of nothing valid counts as one that never ends, at every correct replica.
        let Some(Some(value)) = delivery else { return };
        if instance >= size {
            return self.subset.on_index_set(proposer, &value, context);
        }
        if !value.is_empty() {
            if context.kind == Kind::HoneyBadger {
                self.ciphertexts[proposer.index()] = Some(value).filter(|_| !self.over);
            } else {
                let Some(batch) = context.parse(proposer, &value) else {
                    return;
                };
                self.batches[proposer.index()] = Some(batch).filter(|_| !self.over);
            }
        }
        self.subset.on_delivered(proposer, context);
    }

    /// Applies every rule whose condition holds.
    pub fn advance(&mut self, context: &mut Context) {
        if let Some(index_set) = self.subset.advance(context) {
            let instance = context.committee.size() + context.me.index();
            self.broadcasts[instance].propose(instance as u16, index_set, context);
        }
        if context.kind == Kind::HoneyBadger
            && !self.decryption.begun
            && let Some(chosen) = self.subset.chosen()
        {
            self.decryption
                .begin(take(&mut self.ciphertexts, chosen), context);
        }
    }

    /// The outcome, once.
    pub fn output(&mut self, context: &mut Context) -> Option<Output> {
        let chosen = self.subset.chosen()?;
        let batches = match context.kind {
            Kind::HoneyBadger if !self.decryption.begun => return None,
            Kind::HoneyBadger => self.decryption.finish(context)?,
            Kind::Dumbo1 | Kind::Dumbo2 => take(&mut self.batches, chosen),
        };
        self.over = true;
        Some(Output { chosen, batches })
    }
}

/// Empties `values`, and returns the chosen ones.
fn take<T>(values: &mut [Option<T>], chosen: ReplicaSet) -> Vec<(ReplicaId, T)> {
    let values = (0..).map(ReplicaId).zip(values);
    values
        .filter_map(|(id, value)| Some((id, value.take().filter(|_| chosen.contains(id))?)))
        .collect()
}

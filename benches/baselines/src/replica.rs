//! A baseline's replica: its epochs, when they begin, and their way into the log.
//!
//! An epoch may leave out the same f correct replicas every time. The papers rely on every replica
//! having every transaction. Here a replica whose proposal was left out hands it to one that was
//! chosen, and one that wakes an idle cluster with a small proposal hands it to all.

use crate::buffer::Buffer;
use crate::cipher::{BaekZheng, Cipher, StandIn};
use crate::coding::Coder;
use crate::epoch::{Context, Epoch, Output};
use crate::known::Known;
use crate::note::{Note, Reader};
use crate::post::{EPOCH_WINDOW, Post};
use crate::{Kind, Work, subset};
use alea_protocol::{
    Action, Effects, Event, Fault, Ledger, Machine, Outbox, Report, Settings, Time,
};
use alea_wire::peer::{Certificate, Message};
use alea_wire::store::Record;
use alea_wire::{Batch, ReplicaId, ReplicaSet, Signature, Slot};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

/// The largest proposal that is handed to all when it wakes the cluster.
const WAKING_BYTES_MAX: usize = 4096;

/// One replica of HoneyBadgerBFT, Dumbo1 or Dumbo2, which starts with an empty log.
pub struct Baseline {
    context: Context,
    buffer: Buffer,
    ledger: Ledger,
    epochs: BTreeMap<u64, Epoch>,
    /// The epochs in which something happened since the last poll.
    touched: BTreeSet<u64>,
    /// The first undelivered epoch.
    epoch: u64,
    proposed: bool,
    /// Whether this replica had nothing to propose when the epoch became its own.
    rested: bool,
    /// Whether the last epoch ordered nothing. One peer's word then does not begin the next.
    barren: bool,
    /// The replica to hand the next proposal to, because the last was left out.
    helper: Option<ReplicaId>,
    heads: Vec<Slot>,
    totals: Report,
}

impl Baseline {
    /// A replica with real cryptography, which takes every transaction for valid.
    pub fn new(kind: Kind, settings: Settings) -> Self {
        Self::with(kind, settings, true, |_| true, Box::new(|_| {}), None)
    }

    pub(crate) fn with(
        kind: Kind,
        settings: Settings,
        real_crypto: bool,
        check: fn(&[u8]) -> bool,
        meter: Box<dyn Fn(Work)>,
        known: Option<Rc<Known>>,
    ) -> Self {
        let (committee, me) = (settings.parameters.committee, settings.me);
        let cipher: Box<dyn Cipher> = match kind {
            Kind::HoneyBadger if real_crypto => Box::new(BaekZheng::new(&settings)),
            _ => Box::new(StandIn(me)),
        };
        // It makes no checkpoints for its log to wait for.
        let mut outbox = Outbox::new(&settings);
        outbox.now(Action::Covered(true));
        Self {
            context: Context {
                kind,
                settings,
                committee,
                me,
                epoch: 0,
                coder: Coder::new(committee),
                known,
                cipher,
                check,
                meter,
                outbox,
                effects: Effects::default(),
                post: Post::new(committee, me),
                loopback: VecDeque::new(),
            },
            buffer: Buffer::new(kind, settings),
            ledger: Ledger::empty(&settings),
            epochs: BTreeMap::new(),
            touched: BTreeSet::new(),
            epoch: 0,
            proposed: false,
            rested: true,
            barren: false,
            helper: None,
            heads: vec![Slot(0); committee.size()],
            totals: Report::default(),
        }
    }

    /// The state of an epoch within the window, with the context turned to it.
    fn enter(&mut self, number: u64) -> Option<(&mut Epoch, &mut Context)> {
        if !(self.context.post.first..self.epoch + EPOCH_WINDOW).contains(&number) {
            return None;
        }
        self.context.epoch = number;
        let epoch = self
            .epochs
            .entry(number)
            .or_insert_with(|| Epoch::new(&self.context));
        Some((epoch, &mut self.context))
    }

    fn on_notes(&mut self, from: ReplicaId, mut reader: Reader<'_>) -> Option<()> {
        while !reader.is_empty() {
            let (number, note) = reader.note()?;
            let stale = number < self.epoch && matches!(note, Note::Handover(_));
            if !stale && let Some((epoch, context)) = self.enter(number) {
                epoch.on_note(from, note, context);
                self.touched.insert(number);
            }
        }
        Some(())
    }

    fn on_message(&mut self, from: ReplicaId, message: &Message) -> Option<()> {
        let Message::Foreign { bytes, .. } = message else {
            return None;
        };
        let mut reader = Reader::new(bytes, self.context.committee);
        self.context.post.on_progress(from, reader.header()?);
        self.on_notes(from, reader)
    }

    fn propose(&mut self) {
        let context = &mut self.context;
        context.epoch = self.epoch;
        let epoch = self
            .epochs
            .entry(self.epoch)
            .or_insert_with(|| Epoch::new(context));
        for (origin, batch) in epoch.handed.drain(..) {
            self.buffer.adopt(origin, &batch, &self.ledger);
        }
        if self.proposed {
            return;
        }
        let batch = self.buffer.propose(&self.ledger);
        let needed = if self.barren {
            context.committee.one_correct()
        } else {
            1
        };
        if batch.is_none() && epoch.proposers.len() < needed {
            self.rested = true;
            return;
        }
        if let Some(bytes) = batch.as_ref().map(Batch::bytes) {
            let wakes =
                self.rested && epoch.proposers.is_empty() && bytes.len() <= WAKING_BYTES_MAX;
            let helps = |&peer: &_| wakes || self.barren || Some(peer) == self.helper;
            let helpers = context.peers().filter(helps).collect();
            context.multicast(helpers, Note::Handover(bytes));
        }
        self.proposed = true;
        epoch.propose(batch.as_ref(), context);
    }

    /// `Some` if the first undelivered epoch was delivered.
    fn deliver(&mut self) -> Option<()> {
        let (epoch, context) = self.enter(self.epoch)?;
        let Output { chosen, batches } = epoch.output(context)?;
        self.totals.rounds += epoch.subset.agreements() as u64;
        self.totals.batches += 1;
        self.record_votes();

        let (me, before) = (self.context.me, self.ledger.state().requests);
        let again = self.buffer.settle(chosen.contains(me), &batches);
        // Each replica takes its own turn through the chosen, so a faulty one only delays it.
        let turn = (self.epoch as usize + me.index()) % chosen.len();
        self.helper = chosen.iter().nth(turn).filter(|_| again);
        for (queue, batch) in batches {
            let (slot, digest) = (self.heads[queue.index()], batch.digest());
            self.heads[queue.index()] = slot + 1;
            let cert = Certificate {
                queue,
                slot,
                digest,
                signature: Signature::default(),
            };
            let round = self.context.round(queue.index());
            let block = Arc::new(self.ledger.append(round, cert, &batch));
            let outbox = &mut self.context.outbox;
            outbox.persist(Record::Batch {
                queue,
                slot,
                signed: queue == me,
                batch: batch.clone(),
            });
            outbox.persist(Record::Ordered(block.clone()));
            outbox.after_sync(Action::Deliver { block, batch });
        }
        self.barren = self.ledger.state().requests == before;
        (self.epoch, self.proposed, self.rested) = (self.epoch + 1, false, false);
        Some(())
    }

    fn record_votes(&mut self) {
        let context = &mut self.context;
        let votes = std::mem::take(&mut context.effects.votes);
        if votes.is_empty() {
            return;
        }
        let peers: ReplicaSet = context.peers().collect();
        for &(round, vote) in &votes {
            let note = Note::Vote {
                agreement: context.committee.queue_of(round).0,
                vote,
            };
            context
                .post
                .add(round.0 / context.committee.rounds_in(1), peers, &note);
        }
        context.outbox.persist(Record::Votes {
            delivered: self.ledger.state().round,
            votes,
        });
    }
}

impl Machine for Baseline {
    fn handle(&mut self, _: Time, event: Event) {
        match event {
            Event::Submit(batch) => self.buffer.push(self.context.me, &batch),
            Event::Packet { from, packet } if self.on_message(from, &packet.message).is_none() => {
                self.context.blame(from, Fault::Malformed);
            }
            Event::LinkUp(peer) => self.context.post.on_link_up(peer),
            Event::Done(done) => {
                if let Some(number) = subset::epoch_of(&done, &self.context)
                    && let Some((epoch, context)) = self.enter(number)
                {
                    epoch.subset.on_done(done, context);
                    self.touched.insert(number);
                }
            }
            Event::Durable(records) => self.context.outbox.on_durable(records),
            // Good packets were taken in above. It has no recovery and no changes of members.
            _ => {}
        }
    }

    fn poll(&mut self, _: Time, actions: &mut Vec<Action>) {
        self.propose();
        loop {
            if let Some(note) = self.context.loopback.pop_front() {
                self.on_notes(self.context.me, Reader::new(&note, self.context.committee));
            } else if let Some(number) = self.touched.pop_first() {
                if let Some((epoch, context)) = self.enter(number) {
                    epoch.advance(context);
                }
            } else if self.deliver().is_some() {
                self.propose();
            } else {
                break;
            }
        }
        self.record_votes();
        let context = &mut self.context;
        actions.extend(context.effects.jobs.drain(..).map(Action::Job));
        context.post.flush(self.epoch, &mut context.outbox);
        context.outbox.drain(actions);
        while let Some(oldest) = self
            .epochs
            .first_entry()
            .filter(|oldest| *oldest.key() < context.post.first)
        {
            oldest.remove();
        }
    }

    fn deadline(&self) -> Option<Time> {
        None
    }

    fn has_room(&self) -> bool {
        self.buffer.has_room()
    }

    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// A batch is an epoch here.
    fn report(&self) -> Report {
        let mut report = self.totals.clone();
        report.waiting_bytes = self.buffer.bytes();
        report.items = self.epochs.len() + self.context.post.items() + self.context.outbox.held();
        report
    }
}

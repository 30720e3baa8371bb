//! One Alea-BFT replica. This file holds its state and routes events; each rule lives in the file
//! of its concern, under the argument for it.

mod broadcast;
mod checkpoints;
mod delivery;
mod flow;
mod gaps;
mod history;
mod inputs;
mod jump;
mod proofs;
mod proposer;
mod queue;
mod rejoin;
mod rounds;
mod shortcut;

use crate::{Action, Agreement, Done, Effects, Event, Fault, Ledger, Machine, Outbox, Report};
use crate::{Flaw, Settings, Time};
use alea_wire::limits::PIPELINE_MAX;
use alea_wire::peer::{Message, Packet};
use alea_wire::store::Recovered;
use alea_wire::{Committee, Preset, ReplicaId, ReplicaSet, Round, Slot, Subject};
use std::collections::BTreeMap;
use std::time::Duration;

/// How long to wait for an answer before asking again, or elsewhere.
const RETRY: Duration = Duration::from_millis(500);

/// One replica of the Alea-BFT protocol.
#[derive(Debug)]
pub struct Replica {
    settings: Settings,
    me: ReplicaId,
    committee: Committee,
    /// The time of the call in progress.
    now: Time,
    deadline: Option<Time>,
    /// Whether the last poll found nothing to do, and all that came since were votes that completed
    /// no quorum. Most are such, and a poll looks at all N queues.
    at_rest: bool,
    outbox: Outbox,
    ledger: Ledger,
    /// The first undelivered round.
    delivered: Round,
    /// The outbox's marks of the blocks that may not be durable yet.
    unsynced: Vec<u64>,
    queues: Vec<queue::Queue>,
    agreements: BTreeMap<Round, Agreement>,
    /// Undelivered rounds that decided 1, and the slot each stands for.
    won: BTreeMap<Round, Slot>,
    effects: Effects,
    /// Senders of bad shares or proofs. Nothing of theirs is checked again.
    distrusted: ReplicaSet,
    /// The median time a broadcast takes, across proposers.
    typical_broadcast: Option<Duration>,
    proposer: proposer::Proposer,
    flow: flow::Flow,
    gaps: gaps::Gaps,
    history: history::Tracker,
    checkpoints: checkpoints::Checkpoints,
    transfer: Option<jump::Transfer>,
    rejoin: rejoin::Rejoin,
    totals: Report,
}

impl Replica {
    /// A replica that goes on from what its log holds.
    ///
    /// # Panics
    /// If the settings are out of range, or `recovered` is of another committee.
    pub fn new(settings: Settings, recovered: Recovered) -> Self {
        let committee = settings.parameters.committee;
        assert!(committee.contains(settings.me) && settings.batch_size > 0);
        assert!((1..=PIPELINE_MAX).contains(&settings.pipeline));
        assert_eq!(recovered.statement.heads.len(), committee.size());
        let Recovered {
            statement,
            delivered,
            ..
        } = recovered;
        let mut replica = Self {
            settings,
            me: settings.me,
            committee,
            now: Time::ZERO,
            deadline: Some(Time::ZERO),
            at_rest: false,
            outbox: Outbox::new(&settings),
            ledger: Ledger::new(&settings, statement.ledger, recovered.window),
            delivered,
            unsynced: Vec::new(),
            queues: vec![queue::Queue::default(); committee.size()],
            agreements: BTreeMap::new(),
            won: BTreeMap::new(),
            effects: Effects::default(),
            distrusted: ReplicaSet::default(),
            typical_broadcast: None,
            proposer: proposer::Proposer::new(settings),
            flow: flow::Flow::new(committee, delivered),
            gaps: gaps::Gaps::new(committee),
            history: history::Tracker::new(committee),
            checkpoints: checkpoints::Checkpoints::new(&statement, recovered.checkpoint),
            transfer: None,
            rejoin: rejoin::Rejoin::new(committee, recovered.fence),
            totals: Report::default(),
        };
        replica.move_queues(&statement.heads);
        for stored in recovered.slots {
            replica.queues[stored.queue.index()].restore(stored);
        }
        replica.restore_votes(&recovered.votes);
        replica
    }

    fn is_fast(&self) -> bool {
        self.settings.parameters.preset == Preset::Fast
    }

    fn peers(&self) -> impl Iterator<Item = ReplicaId> + Clone + use<> {
        let me = self.me;
        self.committee.replicas().filter(move |&peer| peer != me)
    }

    /// Whether `time` has come. If not, the replica will be polled again then.
    fn has_come(&mut self, time: Time) -> bool {
        if time > self.now {
            self.deadline = Some(self.deadline.map_or(time, |deadline| deadline.min(time)));
        }
        time <= self.now
    }

    /// Whether the retry timer `due` has run out. If so it starts again.
    fn retry_is_due(&mut self, due: &mut Time) -> bool {
        let expired = *due <= self.now;
        if expired {
            *due = self.now + RETRY + self.patience();
        }
        self.has_come(*due);
        expired
    }

    /// How long something that is probably on its way may take before it is asked for.
    fn patience(&self) -> Duration {
        (2 * self.typical_broadcast.unwrap_or_default()).max(Duration::from_millis(50))
    }

    fn fault(&mut self, peer: ReplicaId, fault: Fault) {
        if matches!(fault, Fault::BadShare | Fault::BadProof) {
            self.distrusted.insert(peer);
        }
        self.outbox.now(Action::Fault { peer, fault });
    }

    fn on_packet(&mut self, from: ReplicaId, packet: Packet) {
        let committee = self.committee;
        match (packet.message, packet.batch) {
            (Message::Send { slot }, Some(batch)) => self.on_send(from, slot, batch),
            (Message::Filler { queue, slot }, Some(batch)) if committee.contains(queue) => {
                self.on_filler(from, queue, slot, batch);
            }
            (message, None) => self.on_message(from, message),
            (_, Some(_)) => self.fault(from, Fault::Malformed),
        }
    }

    fn on_message(&mut self, from: ReplicaId, message: Message) {
        let committee = self.committee;
        match message {
            Message::Echo {
                slot,
                digest,
                share,
            } => self.on_echo(from, slot, digest, share),
            Message::Final(proof) => self.on_proof(from, proof),
            Message::Votes { progress, votes } => {
                self.on_progress(from, progress);
                for (round, vote) in votes {
                    self.on_vote(from, round, vote);
                }
            }
            Message::Greeting => self.flow.greeted_by(from),
            Message::FillGap { queue, slot } if committee.contains(queue) => {
                self.on_fill_gap(from, queue, slot);
            }
            Message::Fetch {
                queue,
                slot,
                digest,
            } if committee.contains(queue) => {
                self.on_fetch(from, queue, slot, digest);
            }
            Message::Missing { queue, slot } => self.gaps.on_missing(from, queue, slot),
            Message::AskHistory { from: round } => self.on_ask_history(from, round),
            Message::History(history) => self.on_history(from, history),
            Message::Pruned { from: round } => self.history.on_pruned(from, round),
            Message::AskCheckpoint(statement) => self.on_ask_checkpoint(from, *statement),
            Message::CheckpointShare { round, share } => {
                self.on_checkpoint_share(from, round, share);
            }
            Message::Checkpoint(checkpoint) => self.on_checkpoint(from, *checkpoint),
            Message::AskWindow { group } => self.on_ask_window(from, group),
            Message::Window { group, groups } => self.on_window(from, group, groups),
            Message::Nudge => self.on_nudge(from),
            Message::AskHolding => self.on_ask_holding(from),
            Message::Holding { batches } => self.on_holding(from, batches),
            Message::Send { .. }
            | Message::Filler { .. }
            | Message::FillGap { .. }
            | Message::Fetch { .. }
            | Message::Foreign { .. }
            | Message::Snapshot(_) => self.fault(from, Fault::Malformed),
        }
    }

    fn on_done(&mut self, done: Done) {
        let (Done::Signed { subject, .. }
        | Done::Combined { subject, .. }
        | Done::BadShares { subject, .. }
        | Done::Verified { subject, .. }) = done;
        if let Done::BadShares { culprits, .. } = done {
            for culprit in culprits.iter() {
                self.fault(culprit, Fault::BadShare);
            }
        }
        match subject {
            Subject::Batch {
                queue,
                slot,
                digest,
            } => self.on_batch_job(queue, slot, digest, done),
            Subject::Coin { round, step } => self.on_coin_job(round, step, done),
            Subject::Checkpoint { .. } => self.on_checkpoint_job(done),
        }
    }
}

impl Machine for Replica {
    fn handle(&mut self, now: Time, event: Event) {
        self.now = now;
        self.at_rest &= matches!(&event, Event::Packet { packet, .. }
            if matches!(packet.message, Message::Votes { .. }) && packet.batch.is_none());
        match event {
            Event::Submit(submission) => self.proposer.mempool.push(submission, now),
            Event::Packet { from, packet } => self.on_packet(from, packet),
            Event::LinkUp(peer) => self.on_link_up(peer),
            Event::Done(done) => self.on_done(done),
            Event::Durable(records) => self.outbox.on_durable(records),
            Event::Loaded { to, packet } => self.on_loaded(to, packet),
            Event::Damaged(proof) => self.gaps.on_damaged(proof),
        }
    }

    fn poll(&mut self, now: Time, actions: &mut Vec<Action>) {
        self.now = now;
        if self.at_rest && self.deadline.is_none_or(|deadline| now < deadline) {
            return;
        }
        self.deadline = None;
        self.fetch_window();
        // An input can decide a round, and a delivery opens the window for more inputs.
        loop {
            self.settle_lanes();
            self.deliver();
            if !self.give_inputs() {
                break;
            }
        }
        self.continue_rejoining();
        self.propose();
        self.spread_own_batches();
        self.unpark_batches();
        self.echo();
        if shortcut::applies(&self.settings) {
            self.prove_openly();
        }
        self.fill_gaps();
        self.ask_history();
        self.make_checkpoints();
        self.send_votes();
        for job in self.effects.jobs.drain(..) {
            self.outbox.now(Action::Job(job));
        }
        let before = actions.len();
        self.outbox.drain(actions);
        self.at_rest = actions.len() == before && !self.rejoin.is_under_way();
    }

    fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    fn has_room(&self) -> bool {
        !self.proposer.mempool.fills_a_batch()
    }

    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn is_covered(&self) -> bool {
        self.is_covered_by_peers() || self.settings.has(Flaw::PruneUncovered)
    }

    fn hold(&mut self, log_is_full: bool) {
        if std::mem::replace(&mut self.checkpoints.log_is_full, log_is_full) != log_is_full {
            self.at_rest = false;
        }
    }

    fn report(&self) -> Report {
        let slots = || self.queues.iter().flat_map(|queue| queue.slots.values());
        let batches = slots().filter_map(|slot| slot.batch.as_ref().or(slot.parked.as_ref()));
        let votes: usize = self.agreements.values().map(Agreement::items).sum();
        let lag = |peer| {
            self.flow
                .round_of(peer)
                .map_or(0, |round| self.delivered.0.saturating_sub(round.0))
        };
        let mut rounds = Vec::from_iter(self.peers().filter_map(|peer| self.flow.round_of(peer)));
        rounds.sort_unstable();
        let vouched = rounds.iter().nth_back(self.committee.faulty());
        let fenced = |&id: &ReplicaId| !self.rejoin.may_sign(id, self.queues[id.index()].delivered);
        let own_slots = self.queues[self.me.index()].slots.values();
        Report {
            fenced: self.committee.replicas().filter(fenced).collect(),
            behind: vouched.map_or(0, |round| round.0.saturating_sub(self.delivered.0)),
            undelivered: own_slots.filter(|slot| slot.signed.is_some()).count(),
            held: self.holds_batches(),
            waiting_bytes: self.proposer.mempool.bytes(),
            batch_bytes: batches.map(|batch| batch.bytes().len()).sum(),
            items: votes + slots().map(queue::SlotState::items).sum::<usize>() + self.outbox.held(),
            lag: self.committee.replicas().map(lag).collect(),
            checkpoint: self.checkpoints.latest.clone(),
            rejoining: self.rejoin.is_under_way(),
            ..self.totals.clone()
        }
    }
}

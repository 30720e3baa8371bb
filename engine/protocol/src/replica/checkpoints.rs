//! Checkpoints: threshold signatures on the state of the log.
//!
//! Replicas share no clock, so they cannot pick the same moment. Instead a replica whose log has
//! gone uncovered for a while asks for shares on its own latest state, combines them, and tells
//! everyone. The waits are staggered, so that usually one replica does this for all.
//!
//! A replica signs only a state that its own log durably passed through. A quorum holds f+1 correct
//! replicas, and none of the signers of the first checkpoint past a block can have jumped over that
//! block. So f+1 correct replicas have stored every block that a checkpoint covers.
//!
//! Faulty replicas can help to order and yet keep checkpoints from forming while a correct one is
//! away. A log may not prune what no checkpoint covers, so once it is full its replica signs no more
//! batches. Once too few sign, the log stands still, every correct replica reaches its end, and they
//! are a quorum.
//!
//! A replica sends only a checkpoint that it has stored. So one that is catching up may also prune
//! what f+1 peers have sent checkpoints past. One checkpoint ahead would not do: a restart forgets it.

use super::Replica;
use crate::{Done, Fault, Flaw, Job, Shares, Time};
use alea_wire::peer::Message;
use alea_wire::store::Record;
use alea_wire::{Checkpoint, ReplicaId, ReplicaSet, Round, Signature, Statement, Subject};
use std::{collections::VecDeque, time::Duration};

/// How long the log goes uncovered before the first replica acts. The last waits twice as long.
const INTERVAL: Duration = Duration::from_millis(400);

/// How many past states a replica can still sign.
const STATES_KEPT: usize = 1024;

#[derive(Debug)]
pub(super) struct Checkpoints {
    /// The latest that this replica's log has reached.
    pub(super) latest: Option<Checkpoint>,
    /// The outbox's mark of its record.
    pub(super) stored: u64,
    /// Whether this replica has made one that its peers were not sent yet.
    untold: bool,
    /// The latest of all, if the log has not reached it.
    pub(super) ahead: Option<Checkpoint>,
    /// Since when there has been such a one.
    pub(super) ahead_since: Time,
    /// Per peer, the round of the latest that it has sent, true or not.
    sent_by: Vec<Round>,
    /// The round that f+1 of those reach.
    vouched: Round,
    /// Recent states, each with the outbox's mark of its record. Never empty.
    states: VecDeque<(Statement, u64)>,
    /// When this replica asks, if nobody else's checkpoint comes first.
    due: Option<Time>,
    /// The round of the log's state when that timer started.
    awaited: Round,
    /// Whether it has put that off already because a peer was asking.
    yielded: bool,
    collecting: Option<(Statement, Shares)>,
    /// Per replica, the last state it asked about.
    asks: Vec<Option<Ask>>,
    /// Per peer, the checkpoint from it that is being verified.
    claims: Vec<Option<Checkpoint>>,
    signing: bool,
    /// As the driver last said.
    pub(super) log_is_full: bool,
}

#[derive(Clone, Debug)]
struct Ask {
    round: Round,
    subject: Subject,
    /// When it was made, until it is answered.
    open_since: Option<Time>,
}

impl Checkpoints {
    pub(super) fn new(state: &Statement, latest: Option<Checkpoint>) -> Self {
        Self {
            latest,
            stored: 0,
            untold: false,
            ahead: None,
            ahead_since: Time::ZERO,
            sent_by: vec![Round(0); state.heads.len()],
            vouched: Round(0),
            states: [(state.clone(), 0)].into(),
            due: None,
            awaited: Round(0),
            yielded: false,
            collecting: None,
            asks: vec![None; state.heads.len()],
            claims: vec![None; state.heads.len()],
            signing: false,
            log_is_full: false,
        }
    }

    pub(super) fn on_state(&mut self, state: Statement, mark: u64) {
        if self.states.len() == STATES_KEPT {
            self.states.pop_front();
        }
        self.states.push_back((state, mark));
    }

    /// The round of the latest checkpoint, reached or not.
    fn covered(&self) -> Round {
        let newest = self.ahead.as_ref().or(self.latest.as_ref());
        newest.map_or(Round(0), |checkpoint| checkpoint.statement.ledger.round)
    }
}

impl Replica {
    /// Whether a correct peer has stored a checkpoint that covers all of this replica's log.
    pub(super) fn is_covered_by_peers(&self) -> bool {
        self.checkpoints.vouched >= self.ledger.state().round
    }

    pub(super) fn holds_batches(&self) -> bool {
        self.checkpoints.log_is_full && !self.is_covered_by_peers()
    }

    pub(super) fn make_checkpoints(&mut self) {
        let reached = self.ledger.state().round;
        let is_reached = |checkpoint: &mut Checkpoint| checkpoint.statement.ledger.round <= reached;
        if let Some(checkpoint) = self.checkpoints.ahead.take_if(is_reached) {
            self.checkpoints.stored = self.outbox.persist(Record::Checkpoint(checkpoint.clone()));
            self.checkpoints.latest = Some(checkpoint);
        }
        if self.checkpoints.untold && self.send_checkpoint(self.peers().collect()) {
            self.checkpoints.untold = false;
        }
        if self.checkpoints.covered() < reached {
            self.ask_if_due();
        }
        self.sign_next_ask();
        if let Some((statement, shares)) = &mut self.checkpoints.collecting {
            let job = shares.combine(statement.subject(), self.settings.threshold());
            self.effects.jobs.extend(job);
        }
    }

    fn ask_if_due(&mut self) {
        let size = self.committee.size() as u64;
        let rank = (u64::from(self.me.0) + self.checkpoints.covered().0) % size;
        let wait = INTERVAL + INTERVAL * rank as u32 / size as u32;
        if self.checkpoints.due.is_none() {
            self.checkpoints.awaited = self.ledger.state().round;
        }
        let due = *self.checkpoints.due.get_or_insert(self.now + wait);
        // With a full log it waits only for the answers to its last question.
        let is_urgent = self.checkpoints.log_is_full && self.checkpoints.collecting.is_none();
        if !is_urgent && !self.has_come(due) {
            return;
        }
        let states = self.checkpoints.states.iter().rev();
        let mut durable = states.filter(|(_, mark)| self.outbox.is_durable(*mark));
        let covered = self.checkpoints.covered();
        let Some((state, _)) = durable
            .next()
            .filter(|(s, _)| s.ledger.round > covered)
            .cloned()
        else {
            return;
        };
        self.checkpoints.due = Some(self.now + 2 * INTERVAL);
        self.has_come(self.now + 2 * INTERVAL);
        self.note_ask(self.me, &state);
        let ask = Message::AskCheckpoint(Box::new(state.clone()));
        self.outbox.multicast(self.peers().collect(), ask);
        if self
            .checkpoints
            .collecting
            .as_ref()
            .is_none_or(|(old, _)| *old != state)
        {
            self.checkpoints.collecting = Some((state, Shares::default()));
        }
    }

    pub(super) fn on_ask_checkpoint(&mut self, from: ReplicaId, state: Statement) {
        self.note_ask(from, &state);
        let checkpoints = &mut self.checkpoints;
        // Only once, or a peer that asks and never finishes could put checkpoints off for ever.
        if let Some(due) = &mut checkpoints.due
            && !std::mem::replace(&mut checkpoints.yielded, true)
        {
            *due += INTERVAL;
        }
    }

    fn note_ask(&mut self, from: ReplicaId, state: &Statement) {
        self.checkpoints.asks[from.index()] = Some(Ask {
            round: state.ledger.round,
            subject: state.subject(),
            open_since: Some(self.now),
        });
    }

    /// Signs for the asker who has waited longest. One job at a time bounds what askers can cost.
    fn sign_next_ask(&mut self) {
        let Checkpoints {
            asks,
            states,
            signing,
            ..
        } = &mut self.checkpoints;
        let is_true = |ask: &&Ask| {
            let own = states.binary_search_by_key(&ask.round, |(state, _)| state.ledger.round);
            match own.map(|index| &states[index]) {
                Ok((state, mark)) => {
                    self.outbox.is_durable(*mark) && state.subject() == ask.subject
                }
                Err(_) => self.settings.has(Flaw::SignUnseen),
            }
        };
        let open = asks
            .iter()
            .flatten()
            .filter(|ask| !*signing && ask.open_since.is_some());
        if let Some(ask) = open.filter(is_true).min_by_key(|ask| ask.open_since) {
            self.effects.jobs.push(Job::Sign(ask.subject));
            *signing = true;
        }
    }

    fn answer_asks(&mut self, subject: Subject, share: Signature) {
        self.checkpoints.signing = false;
        for asker in self.committee.replicas() {
            if let Some(ask) = &mut self.checkpoints.asks[asker.index()]
                && ask.subject == subject
                && ask.open_since.take().is_some()
            {
                let round = ask.round;
                if asker == self.me {
                    self.on_checkpoint_share(asker, round, share);
                } else {
                    self.outbox
                        .send(asker, Message::CheckpointShare { round, share });
                }
            }
        }
    }

    pub(super) fn on_checkpoint_share(&mut self, from: ReplicaId, round: Round, share: Signature) {
        if let Some((state, shares)) = &mut self.checkpoints.collecting
            && state.ledger.round == round
            && !self.distrusted.contains(from)
        {
            shares.add(from, share);
        }
    }

    pub(super) fn on_checkpoint(&mut self, from: ReplicaId, checkpoint: Checkpoint) {
        if checkpoint.statement.heads.len() != self.committee.size() {
            return self.fault(from, Fault::Malformed);
        }
        let round = checkpoint.statement.ledger.round;
        let sent_by = &mut self.checkpoints.sent_by;
        sent_by[from.index()] = round.max(sent_by[from.index()]);
        let mut rounds = sent_by.clone();
        rounds.sort_unstable();
        self.checkpoints.vouched = rounds[rounds.len() - self.committee.one_correct()];

        let news = round > self.checkpoints.covered();
        let claims = &mut self.checkpoints.claims;
        if news && claims[from.index()].is_none() && !self.distrusted.contains(from) {
            if !claims.iter().flatten().any(|claim| *claim == checkpoint) {
                let (subject, signature) = (checkpoint.statement.subject(), checkpoint.signature);
                self.effects.jobs.push(Job::Verify { subject, signature });
            }
            claims[from.index()] = Some(checkpoint);
        }
    }

    pub(super) fn on_checkpoint_job(&mut self, done: Done) {
        let collecting = &mut self.checkpoints.collecting;
        match done {
            Done::Signed { subject, share } => self.answer_asks(subject, share),
            Done::BadShares { subject, culprits } => {
                if let Some((_, shares)) =
                    collecting.as_mut().filter(|(s, _)| s.subject() == subject)
                {
                    shares.reject(culprits);
                }
            }
            Done::Combined {
                subject, signature, ..
            } => {
                if let Some((statement, _)) = collecting.take_if(|(s, _)| s.subject() == subject) {
                    let checkpoint = Checkpoint {
                        statement,
                        signature,
                    };
                    self.checkpoints.untold = true;
                    self.accept_checkpoint(checkpoint);
                }
            }
            Done::Verified {
                subject,
                signature,
                valid,
            } => {
                for peer in self.peers() {
                    let claim = self.checkpoints.claims[peer.index()]
                        .take_if(|c| c.signature == signature && c.statement.subject() == subject);
                    match claim {
                        Some(checkpoint) if valid => self.accept_checkpoint(checkpoint),
                        Some(_) => self.fault(peer, Fault::BadProof),
                        None => {}
                    }
                }
            }
        }
    }

    fn accept_checkpoint(&mut self, checkpoint: Checkpoint) {
        let checkpoints = &mut self.checkpoints;
        let round = checkpoint.statement.ledger.round;
        if round <= checkpoints.covered() {
            return;
        }
        checkpoints
            .collecting
            .take_if(|(state, _)| state.ledger.round <= round);
        if checkpoints.ahead.replace(checkpoint).is_none() {
            checkpoints.ahead_since = self.now;
        }
        // A faulty peer could feed this replica stale checkpoints to keep its timer from running
        // out, so only one that covers what started the timer stops it.
        if round >= checkpoints.awaited {
            checkpoints.due = None;
            checkpoints.yielded = false;
        }
    }

    /// Sends the latest checkpoint, unless that is not durable yet. Returns whether it did.
    pub(super) fn send_checkpoint(&mut self, to: ReplicaSet) -> bool {
        let latest = self.checkpoints.latest.clone();
        let durable = latest.filter(|_| self.outbox.is_durable(self.checkpoints.stored));
        let message = durable.map(|latest| Message::Checkpoint(Box::new(latest)));
        message
            .map(|message| self.outbox.multicast(to, message))
            .is_some()
    }
}

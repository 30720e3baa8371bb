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
//!
//! A faulty peer can hold a true checkpoint that no correct replica has, and whose parts none keeps.
//! So each peer's is kept apart until the log reaches it, and none stands in for making one's own.
//!
//! A checkpoint that the log has passed is compared with it, since no replica should go on with a
//! history other than the one that its cluster signed.

use crate::context::Context;
use crate::{Action, Done, Fault, Flaw, Job, Limits, Shares, Time};
use alea_wire::membership::Epoch;
use alea_wire::peer::Message;
use alea_wire::store::Record;
use alea_wire::{Checkpoint, Digest, ReplicaId, ReplicaSet, Round, Signature, Statement, Subject};
use std::{cmp::Reverse, collections::VecDeque};

#[derive(Debug)]
pub(crate) struct Checkpoints {
    limits: Limits,
    /// The latest that this replica's log has reached.
    latest: Option<Checkpoint>,
    /// The outbox's mark of its record.
    stored: u64,
    /// Whether this replica has made one that its peers were not sent yet.
    untold: bool,
    /// Per replica, the latest true one from it that the log has not reached. Its own is one that it
    /// has just made, or its epoch's opening.
    ahead: Vec<Option<Checkpoint>>,
    /// Since when there has been any such.
    ahead_since: Time,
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
    /// Per peer, when another of its checkpoints that is no news is looked at.
    next_audit: Vec<Time>,
    signing: bool,
    /// As the driver last said.
    log_is_full: bool,
    /// Whether the log has its epoch's last block, whose checkpoint all wait for.
    is_last: bool,
}

#[derive(Clone, Debug)]
struct Ask {
    round: Round,
    subject: Subject,
    /// When it was made, until it is answered.
    open_since: Option<Time>,
}

pub(super) fn round_of(checkpoint: &Checkpoint) -> Round {
    checkpoint.statement.ledger.round
}

impl Checkpoints {
    pub fn new(limits: Limits, state: &Statement, latest: Option<Checkpoint>) -> Self {
        let replicas = state.bare().heads.len();
        Self {
            limits,
            latest,
            stored: 0,
            untold: false,
            ahead: vec![None; replicas + 1],
            ahead_since: Time::ZERO,
            sent_by: vec![Round(0); replicas],
            vouched: Round(0),
            states: [(state.clone(), 0)].into(),
            due: None,
            awaited: Round(0),
            yielded: false,
            collecting: None,
            asks: vec![None; replicas],
            claims: vec![None; replicas],
            next_audit: vec![Time::ZERO; replicas],
            signing: false,
            log_is_full: false,
            is_last: false,
        }
    }

    /// Says what the reconfiguration state is at the end of the log that it started with.
    pub fn set_reconfig(&mut self, reconfig: Option<Digest>) {
        let (state, _) = &mut self.states[0];
        *state = state.with_reconfig(reconfig);
    }

    /// The log lacks the state in which its epoch opened, and has yet to jump there or past it.
    pub fn set_opening(&mut self, cx: &Context, opening: Checkpoint) {
        self.ahead[cx.me.index()] = Some(opening);
    }

    pub fn on_last_block(&mut self) {
        if !std::mem::replace(&mut self.is_last, true) {
            self.collecting = None;
        }
    }

    pub fn on_state(&mut self, state: Statement, mark: u64) {
        if self.states.len() == self.limits.states {
            self.states.pop_front();
        }
        self.states.push_back((state, mark));
    }

    /// The round of the latest checkpoint that the log has reached.
    fn covered(&self) -> Round {
        self.latest.as_ref().map_or(Round(0), round_of)
    }

    /// The latest that this replica's log has reached.
    pub fn latest(&self) -> Option<&Checkpoint> {
        self.latest.as_ref()
    }

    /// The same, once it is durable.
    pub fn stored(&self, cx: &Context) -> Option<&Checkpoint> {
        self.latest().filter(|_| cx.outbox.is_durable(self.stored))
    }

    /// Those that the log has not reached, each with the replica that it came from.
    pub fn ahead(&self) -> impl Iterator<Item = (ReplicaId, &Checkpoint)> {
        let by_holder = (0..).map(ReplicaId).zip(&self.ahead);
        by_holder.filter_map(|(holder, checkpoint)| Some((holder, checkpoint.as_ref()?)))
    }

    /// Since when there have been any.
    pub fn ahead_since(&self) -> Time {
        self.ahead_since
    }

    /// On a new link a peer tells its latest again, and it may have lost the one that it had.
    pub fn on_link_up(&mut self, peer: ReplicaId) {
        (self.ahead[peer.index()], self.next_audit[peer.index()]) = (None, Time::ZERO);
    }

    /// The round after the log's last block.
    fn reached(&self) -> Round {
        (self.states.back()).map_or(Round(0), |(state, _)| state.ledger.round)
    }

    /// The log skipped to `target`, in the record with this mark.
    pub fn on_jump(&mut self, target: Checkpoint, mark: u64) {
        for ahead in &mut self.ahead {
            ahead.take_if(|it| round_of(it) <= round_of(&target));
        }
        self.collecting = None;
        // A log that lacked the end of the epoch before was in no state of this one.
        let epoch = Epoch::of(round_of(&target));
        (self.states).retain(|(state, _)| Epoch::of(state.ledger.round) == epoch);
        self.on_state(target.statement.clone(), mark);
        (self.latest, self.stored) = (Some(target).filter(|it| !it.is_opening()), mark);
    }

    /// Whether a correct peer has stored a checkpoint that covers all of this replica's log.
    pub fn is_covered_by_peers(&self) -> bool {
        self.vouched >= self.reached()
    }

    /// Returns whether that is a change.
    pub fn set_log_full(&mut self, is_full: bool) -> bool {
        std::mem::replace(&mut self.log_is_full, is_full) != is_full
    }

    /// Whether this replica must sign no batch until a checkpoint comes.
    pub fn holds_batches(&self) -> bool {
        self.log_is_full && !self.is_covered_by_peers()
    }

    /// Stores the latest checkpoint that the log has reached and of which `keep` has all else that it
    /// names.
    pub fn store(
        &mut self,
        cx: &mut Context,
        mut keep: impl FnMut(&mut Context, &Checkpoint) -> bool,
    ) {
        let end = self.reached();
        let take = |ahead: &mut Option<_>| ahead.take_if(|it| round_of(it) <= end);
        let mut reached = Vec::from_iter(self.ahead.iter_mut().filter_map(take));
        reached.sort_by_key(|it| Reverse(round_of(it)));
        reached.dedup();
        for checkpoint in reached {
            let round = round_of(&checkpoint);
            if !self.has_passed_through(&checkpoint) {
                (cx.outbox).after_sync(Action::Audit(checkpoint.statement.ledger));
            } else if round > self.covered() && keep(cx, &checkpoint) {
                self.stored = cx.outbox.persist(Record::Checkpoint(checkpoint.clone()));
                self.latest = Some(checkpoint);
                (self.collecting).take_if(|(state, _)| state.ledger.round <= round);
                // A faulty peer could feed this replica stale checkpoints to keep its timer from
                // running out, so only one that covers what started the timer stops it.
                if round >= self.awaited {
                    (self.due, self.yielded) = (None, false);
                }
            }
        }
    }

    /// Whether the state in `checkpoint` is among those that it remembers of its own log.
    fn has_passed_through(&self, checkpoint: &Checkpoint) -> bool {
        let round = round_of(checkpoint);
        let own = (self.states).binary_search_by_key(&round, |(state, _)| state.ledger.round);
        own.is_ok_and(|index| self.states[index].0.ledger == checkpoint.statement.ledger)
    }

    /// Asks for shares, and gives its own if it `may_sign`.
    pub fn poll(&mut self, cx: &mut Context, may_sign: bool) {
        let reached = self.reached();
        if self.untold && self.send(cx, cx.peers().collect()) {
            self.untold = false;
        }
        if self.covered() < reached {
            self.ask_if_due(cx);
        }
        if may_sign {
            self.sign_next_ask(cx);
        }
        if let Some((statement, shares)) = &mut self.collecting {
            let job = shares.combine(statement.subject(), cx.settings.threshold());
            cx.jobs.extend(job);
        }
    }

    fn ask_if_due(&mut self, cx: &mut Context) {
        let (size, covered) = (cx.committee.size() as u64, self.covered());
        let rank = (u64::from(cx.me.0) + covered.0) % size;
        let interval = self.limits.checkpoint_interval;
        let wait = interval + interval * rank as u32 / size as u32;
        if self.due.is_none() {
            self.awaited = self.reached();
        }
        let due = *self.due.get_or_insert(cx.now() + wait);
        // With a full or finished log it waits only for the answers to its last question.
        let is_urgent = (self.log_is_full || self.is_last) && self.collecting.is_none();
        if !is_urgent && !cx.clock.has_come(due) {
            return;
        }
        let durable = (self.states.iter()).rfind(|(_, mark)| cx.outbox.is_durable(*mark));
        let least = if self.is_last {
            self.reached()
        } else {
            covered + 1
        };
        let Some((state, _)) = durable.filter(|(s, _)| s.ledger.round >= least).cloned() else {
            return;
        };
        let again = cx.now() + 2 * interval;
        self.due = Some(again);
        cx.clock.has_come(again);
        self.note_ask(cx.now(), cx.me, &state);
        let ask = Message::AskCheckpoint(Box::new(state.clone()));
        cx.outbox.multicast(cx.peers().collect(), ask);
        if (self.collecting.as_ref()).is_none_or(|(old, _)| *old != state) {
            self.collecting = Some((state, Shares::default()));
        }
    }

    pub fn on_ask(&mut self, now: Time, from: ReplicaId, state: &Statement) {
        self.note_ask(now, from, state);
        // Only once, or a peer that asks and never finishes could put checkpoints off for ever.
        if let Some(due) = &mut self.due
            && !std::mem::replace(&mut self.yielded, true)
        {
            *due += self.limits.checkpoint_interval;
        }
    }

    fn note_ask(&mut self, now: Time, from: ReplicaId, state: &Statement) {
        self.asks[from.index()] = Some(Ask {
            round: state.ledger.round,
            subject: state.subject(),
            open_since: Some(now),
        });
    }

    /// Signs for the asker who has waited longest. One job at a time bounds what askers can cost.
    fn sign_next_ask(&mut self, cx: &mut Context) {
        let states = &self.states;
        let is_true = |ask: &&Ask| {
            let own = states.binary_search_by_key(&ask.round, |(state, _)| state.ledger.round);
            match own.map(|index| &states[index]) {
                Ok((state, mark)) => cx.outbox.is_durable(*mark) && state.subject() == ask.subject,
                Err(_) => cx.settings.has(Flaw::SignUnseen),
            }
        };
        let asks = self.asks.iter().flatten();
        let open = asks.filter(|ask| !self.signing && ask.open_since.is_some());
        if let Some(ask) = open.filter(is_true).min_by_key(|ask| ask.open_since) {
            cx.jobs.push(Job::Sign(ask.subject));
            self.signing = true;
        }
    }

    fn answer_asks(&mut self, cx: &mut Context, subject: Subject, share: Signature) {
        self.signing = false;
        for asker in cx.committee.replicas() {
            if let Some(ask) = &mut self.asks[asker.index()]
                && ask.subject == subject
                && ask.open_since.take().is_some()
            {
                let round = ask.round;
                if asker == cx.me {
                    self.on_share(cx, asker, round, share);
                } else {
                    (cx.outbox).send(asker, Message::CheckpointShare { round, share });
                }
            }
        }
    }

    pub fn on_share(&mut self, cx: &Context, from: ReplicaId, round: Round, share: Signature) {
        if let Some((state, shares)) = &mut self.collecting
            && state.ledger.round == round
            && !cx.distrusted().contains(from)
        {
            shares.add(from, share);
        }
    }

    pub fn on_checkpoint(&mut self, cx: &mut Context, from: ReplicaId, checkpoint: Checkpoint) {
        if !checkpoint.statement.fits(cx.committee) {
            return cx.fault(from, Fault::Malformed);
        }
        let round = checkpoint.statement.ledger.round;
        self.sent_by[from.index()] = round.max(self.sent_by[from.index()]);
        self.vouched = (cx.committee.vouched(self.sent_by.iter().copied())).unwrap_or_default();

        let is_old = round <= self.covered();
        if (is_old && self.has_passed_through(&checkpoint))
            || self.claims[from.index()].is_some()
            || cx.distrusted().contains(from)
            || (is_old && cx.now() < self.next_audit[from.index()])
        {
            return;
        }
        if is_old {
            self.next_audit[from.index()] = cx.now() + self.limits.checkpoint_interval;
        }
        if self.ahead().any(|(_, known)| *known == checkpoint) {
            return self.accept(cx.now(), from, checkpoint);
        }
        if !self.claims.iter().flatten().any(|it| *it == checkpoint) {
            let (subject, signature) = (checkpoint.statement.subject(), checkpoint.signature);
            cx.jobs.push(Job::Verify { subject, signature });
        }
        self.claims[from.index()] = Some(checkpoint);
    }

    pub fn on_job(&mut self, cx: &mut Context, done: Done) {
        let collecting = &mut self.collecting;
        match done {
            Done::Signed { subject, share } => self.answer_asks(cx, subject, share),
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
                    self.untold = true;
                    self.accept(cx.now(), cx.me, checkpoint);
                }
            }
            Done::Verified {
                subject,
                signature,
                valid,
            } => {
                for peer in cx.peers() {
                    let claim = self.claims[peer.index()]
                        .take_if(|c| c.signature == signature && c.statement.subject() == subject);
                    match claim {
                        Some(checkpoint) if valid => self.accept(cx.now(), peer, checkpoint),
                        Some(_) => cx.fault(peer, Fault::BadProof),
                        None => {}
                    }
                }
            }
        }
    }

    fn accept(&mut self, now: Time, holder: ReplicaId, checkpoint: Checkpoint) {
        if self.ahead().next().is_none() {
            self.ahead_since = now;
        }
        let held = &mut self.ahead[holder.index()];
        if held.as_ref().map(round_of) < Some(round_of(&checkpoint)) {
            *held = Some(checkpoint);
        }
    }

    /// Sends the latest checkpoint, unless that is not durable yet. Returns whether it did.
    pub fn send(&self, cx: &mut Context, to: ReplicaSet) -> bool {
        let durable = self.stored(cx).cloned();
        let message = durable.map(|latest| Message::Checkpoint(Box::new(latest)));
        (message.map(|message| cx.outbox.multicast(to, message))).is_some()
    }
}

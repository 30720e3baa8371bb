//! What the stand-ins say, in answer to what the replica says. There is no I/O here.
//!
//! They act out a healthy cluster at full load, in which every round decides 1, so that round r
//! delivers slot r / N of queue r mod N. They never get ahead of the replica's own work: a
//! certificate leaves only after the replica's share of it came, and votes only after its vote.

use std::collections::BTreeMap;

use alea_wire::limits::SLOT_WINDOW;
use alea_wire::peer::{Certificate, Message, Progress, Vote};
use alea_wire::{Batch, Committee, ReplicaId, ReplicaSet, Round, Slot, Subject};

use super::REAL;
use super::recording::Signers;

/// The stand-in that listens for all, since the replica sends each the same.
pub const LISTENER: ReplicaId = ReplicaId(1);

/// What a replica casts in a round in which all input 1.
const VOTES: [Vote; 3] = [
    Vote::Estimate {
        step: 0,
        value: true,
    },
    Vote::Aux {
        step: 0,
        value: true,
    },
    Vote::Finish { value: true },
];

/// Messages to the replica, each with its sender.
pub type Lines = Vec<(ReplicaId, Message)>;

#[derive(Clone, Copy, Default)]
pub struct Totals {
    /// In the rounds that the stand-ins have delivered.
    pub transactions: u64,
    /// Certificates that were not in the recording.
    pub late_proofs: u64,
}

pub struct Script {
    committee: Committee,
    pipeline: u64,
    signers: Signers,
    recording: BTreeMap<Round, Certificate>,
    /// In each batch of a stand-in.
    batch_transactions: usize,
    greeted: ReplicaSet,
    /// The stand-ins' first undelivered round.
    delivered: Round,
    /// The replica's, as it last said.
    replica_delivered: Round,
    /// The rounds from `delivered` on. The replica's window bounds them.
    rounds: BTreeMap<Round, State>,
    pub totals: Totals,
    /// Cleared to stop the log where it is.
    pub voting: bool,
}

#[derive(Default)]
struct State {
    transactions: usize,
    proven: bool,
    replica_voted: bool,
    decided: bool,
}

impl Script {
    pub fn new(
        committee: Committee,
        pipeline: usize,
        signers: Signers,
        recording: BTreeMap<Round, Certificate>,
        batch_transactions: usize,
    ) -> Self {
        Self {
            committee,
            pipeline: pipeline as u64,
            signers,
            recording,
            batch_transactions,
            greeted: ReplicaSet::default(),
            delivered: Round(0),
            replica_delivered: Round(0),
            rounds: BTreeMap::new(),
            totals: Totals::default(),
            voting: true,
        }
    }

    /// The batches of the rounds before this may be sent: they are within the proposer's pipeline
    /// and the replica's window.
    pub fn horizon(&self) -> Round {
        if self.greeted.len() + 1 < self.committee.size() {
            return Round(0);
        }
        (self.delivered + self.committee.rounds_in(self.pipeline))
            .min(self.replica_delivered + self.committee.rounds_in(SLOT_WINDOW))
    }

    pub fn on_batch(&mut self, slot: Slot, batch: &Batch, lines: &mut Lines) {
        if let Some(state) = self.state(round_of(self.committee, REAL, slot)) {
            state.transactions = batch.transactions();
        }
        let (queue, digest) = (REAL, batch.digest());
        let subject = Subject::Batch {
            queue,
            slot,
            digest,
        };
        for (from, share) in self.signers.shares(subject) {
            let echo = Message::Echo {
                queue,
                slot,
                digest,
                share,
            };
            lines.push((from, echo));
        }
    }

    pub fn on_message(&mut self, to: ReplicaId, message: Message, lines: &mut Lines) {
        match message {
            Message::Greeting => {
                self.greeted.insert(to);
                lines.push((to, self.votes(Vec::new())));
            }
            Message::Echo { queue, slot, .. } if queue == to => self.on_echo(to, slot, lines),
            _ if to != LISTENER => {}
            Message::Final(cert) if cert.queue == REAL => {
                if let Some(state) = self.state(round_of(self.committee, REAL, cert.slot)) {
                    state.proven = true;
                }
            }
            Message::Votes { progress, votes } => {
                self.replica_delivered = self.replica_delivered.max(progress.round);
                for (round, _) in votes {
                    if let Some(state) = self.state(round) {
                        state.replica_voted = true;
                    }
                }
            }
            Message::AskCheckpoint(statement) => {
                let round = statement.ledger.round;
                for (from, share) in self.signers.shares(statement.subject()) {
                    lines.push((from, Message::CheckpointShare { round, share }));
                }
            }
            // Whatever else it asks for is on its way.
            _ => {}
        }
    }

    /// Decides the rounds that are ready.
    pub fn vote(&mut self, lines: &mut Lines) {
        let mut votes = Vec::new();
        for (&round, state) in &mut self.rounds {
            if self.voting && state.proven && state.replica_voted && !state.decided {
                state.decided = true;
                votes.extend(VOTES.map(|vote| (round, vote)));
            }
        }
        while let Some(first) = self.rounds.first_entry()
            && *first.key() == self.delivered
            && first.get().decided
        {
            self.totals.transactions += first.remove().transactions as u64;
            self.delivered = self.delivered + 1;
        }
        if !votes.is_empty() {
            let message = self.votes(votes);
            lines.extend(self.greeted.iter().map(|from| (from, message.clone())));
        }
    }

    fn on_echo(&mut self, queue: ReplicaId, slot: Slot, lines: &mut Lines) {
        let round = round_of(self.committee, queue, slot);
        let transactions = self.batch_transactions;
        let Some(state) = self.state(round).filter(|state| !state.proven) else {
            return;
        };
        (state.proven, state.transactions) = (true, transactions);
        let cert = self.recording.remove(&round).unwrap_or_else(|| {
            self.totals.late_proofs += 1;
            self.signers.prove(round)
        });
        lines.push((queue, Message::Final(cert)));
    }

    fn votes(&self, votes: Vec<(Round, Vote)>) -> Message {
        let progress = Progress {
            round: self.delivered,
            slot: Slot(self.delivered.0.div_ceil(self.committee.rounds_in(1))),
        };
        Message::Votes { progress, votes }
    }

    fn state(&mut self, round: Round) -> Option<&mut State> {
        (round >= self.delivered).then(|| self.rounds.entry(round).or_default())
    }
}

/// The round that delivers a slot.
pub fn round_of(committee: Committee, queue: ReplicaId, slot: Slot) -> Round {
    Round(queue.0.into()) + committee.rounds_in(slot.0)
}

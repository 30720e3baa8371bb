//! Byzantine replicas. Each runs the real machine, so that its lies are well timed, and what the
//! machine sends is changed, held back or added to.

use crate::agenda::{Happening, Task};
use crate::clients::{INVALID, request};
use crate::scheme::Scheme;
use crate::{Foreign, Lie, Random, Simulation, Workload};
use alea_protocol::Event;
use alea_wire::peer::{BatchId, Certificate, History, Message, Packet, Progress, Values, Vote};
use alea_wire::{Batch, Slot, Statement};
use alea_wire::{Checkpoint, Committee, Digest, ReplicaId, ReplicaSet, Round, Signature};
use rand::Rng;
use std::time::Duration;

/// A way to misbehave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Behaviour {
    /// Two processes share the key, each with requests of its own.
    Twins,
    /// Sends some peers another batch for the same slot.
    EquivocatingProposer,
    /// Sends each peer votes of its choosing.
    EquivocatingVoter,
    /// Sends shares that do not verify.
    BadShares,
    /// Sends certificates and checkpoints that do not verify.
    BadProofs,
    /// Never speaks to some peers.
    Selective,
    /// Drops packets at random.
    Lossy,
    /// Shows its batches and certificates to as few as it must, and serves none.
    Withholding,
    /// Proposes what the application refuses, and sends malformed messages.
    InvalidBatches,
    /// Proposes clients' old requests.
    Replays,
    /// Answers with false batches, histories and windows.
    FalseAnswers,
    /// Sends huge round, step and slot numbers, and asks about them.
    Flood,
    /// Votes in rounds that nobody has a reason to begin.
    EmptyRounds,
    /// Helps while the others are in trouble, and falls silent for good when the load ends.
    Deserter,
    /// Proposes full batches that the application refuses, as fast as it may, and is correct otherwise.
    InvalidLoad,
    /// Follows rules that the seed draws for each phase, target and kind of message.
    Scheming,
}

impl Behaviour {
    /// The scripted behaviours that a seed may pick.
    pub const ALL: [Self; 14] = [
        Self::Twins,
        Self::EquivocatingProposer,
        Self::EquivocatingVoter,
        Self::BadShares,
        Self::BadProofs,
        Self::Selective,
        Self::Lossy,
        Self::Withholding,
        Self::InvalidBatches,
        Self::Replays,
        Self::FalseAnswers,
        Self::Flood,
        Self::EmptyRounds,
        Self::Deserter,
    ];
}

#[derive(Clone, Debug)]
pub(crate) struct Liar {
    behaviours: Vec<Behaviour>,
    /// The peers that it speaks to at all.
    pub audience: ReplicaSet,
    /// The peers that it treats worse than the others.
    victims: ReplicaSet,
    pub scheme: Scheme,
}

impl Liar {
    pub fn new(behaviours: &[Behaviour], committee: Committee, random: &mut Random) -> Self {
        let selective = behaviours.contains(&Behaviour::Selective);
        let mut victims = ReplicaSet::default();
        for _ in 0..committee.size() - committee.quorum() {
            victims.insert(ReplicaId(random.random_range(0..committee.size() as u16)));
        }
        Self {
            behaviours: behaviours.to_vec(),
            audience: committee
                .replicas()
                .filter(|_| !selective || random.random())
                .collect(),
            victims,
            scheme: match behaviours.contains(&Behaviour::Scheming) {
                true => Scheme::draw(committee, random),
                false => Scheme::default(),
            },
        }
    }

    pub fn does(&self, behaviour: Behaviour) -> bool {
        self.behaviours.contains(&behaviour)
    }

    /// What `to` gets in place of `packet`.
    fn distort(
        &self,
        to: ReplicaId,
        mut packet: Packet,
        foreign: Option<Foreign>,
        committee: Committee,
        random: &mut Random,
    ) -> Option<Packet> {
        use Behaviour::*;
        if !self.audience.contains(to) || (self.does(Lossy) && random.random_ratio(1, 4)) {
            return None;
        }
        let victim = self.victims.contains(to);
        let mut lie = Lie {
            committee,
            to,
            to_victim: victim,
            random,
            behaviours: &self.behaviours,
        };
        if let (Message::Foreign { bytes, .. }, Some(foreign)) = (&mut packet.message, foreign) {
            *bytes = (foreign.distort)(bytes, &mut lie);
        }
        let random = &mut *lie.random;
        match &mut packet.message {
            Message::Send { .. } if self.does(Withholding) && victim => return None,
            Message::Final(_) if self.does(Withholding) && (victim || random.random()) => {
                return None;
            }
            Message::Filler { .. } | Message::Window { .. } | Message::BlockRange(_)
                if self.does(Withholding) =>
            {
                return None;
            }
            Message::Send { .. } if self.does(EquivocatingProposer) && victim => {
                packet.batch = Some(request(random, None, b"other", 1));
            }
            Message::Filler { .. } if self.does(FalseAnswers) => {
                packet.batch = Some(request(random, None, b"false", 1));
            }
            Message::History(history) if self.does(FalseAnswers) => {
                history.delivered.retain(|_| random.random());
                history.until = history.until + random.random_range(0..100);
                if random.random() {
                    packet.message = Message::Pruned { from: history.from };
                }
            }
            Message::Window { groups, .. } if self.does(FalseAnswers) => {
                groups
                    .iter_mut()
                    .flat_map(|g| g.entries.first_mut())
                    .for_each(|e| e.position ^= 1);
            }
            Message::Echo { share, .. } | Message::CheckpointShare { share, .. }
                if self.does(BadShares) =>
            {
                spoil(share, random);
            }
            Message::Final(cert) if self.does(BadProofs) && victim => cert.digest.0[0] ^= 1,
            Message::Checkpoint(checkpoint) if self.does(BadProofs) => {
                checkpoint.statement.ledger.round = checkpoint.statement.ledger.round + 1;
            }
            Message::Votes { progress, votes } => {
                if self.does(Flood) && victim {
                    progress.round = Round(huge(random));
                }
                votes
                    .iter_mut()
                    .for_each(|(_, vote)| lie.distort_vote(vote));
            }
            _ => {}
        }
        Some(packet)
    }

    /// What it says unasked, given the true end of its log.
    fn invent(&self, state: Statement, committee: Committee, random: &mut Random) -> Vec<Packet> {
        let mut messages = Vec::new();
        let round = state.ledger.round;
        let queue = ReplicaId(random.random_range(0..committee.size() as u16));
        let (digest, signature) = (Digest(random.random()), Signature(random.random()));
        let head = state.heads[queue.index()];
        let progress = Progress::default();
        let forged = |queue, slot| Certificate {
            queue,
            slot,
            digest,
            signature,
        };
        if self.does(Behaviour::EmptyRounds) {
            let value = random.random();
            let votes = [
                Vote::Estimate { step: 0, value },
                Vote::Aux { step: 0, value },
                Vote::Finish { value },
            ];
            let rounds = (0..committee.rounds_in(2)).map(|ahead| round + ahead);
            let votes = rounds
                .flat_map(|round| votes.map(|vote| (round, vote)))
                .collect();
            messages.push(Message::Votes { progress, votes });
        }
        if self.does(Behaviour::BadProofs) {
            let slot = head + random.random_range(0..3);
            messages.push(Message::Final(forged(queue, slot)));
        }
        if self.does(Behaviour::FalseAnswers) {
            let mut statement = state.clone();
            statement.ledger.log_hash = digest;
            statement.ledger.round = round + random.random_range(0..2);
            messages.push(Message::AskCheckpoint(Box::new(statement)));
            messages.push(Message::Pruned { from: round });
        }
        if self.does(Behaviour::InvalidBatches) {
            let queue = ReplicaId(u16::MAX);
            let statement = Statement {
                heads: Vec::new(),
                ..state
            };
            messages.extend([
                Message::Send { slot: head },
                Message::FillGap { queue, slot: head },
                Message::Missing(BatchId::Slot(queue, head)),
                Message::Final(forged(queue, head)),
                Message::Checkpoint(Box::new(Checkpoint {
                    statement,
                    signature,
                })),
            ]);
        }
        let mut packets: Vec<Packet> = messages.into_iter().map(Packet::from).collect();
        if self.does(Behaviour::Flood) {
            let cert = forged(queue, Slot(huge(random)));
            packets.extend(flood(round, cert, random));
        }
        packets
    }
}

fn flood(round: Round, cert: Certificate, random: &mut Random) -> Vec<Packet> {
    let Certificate {
        queue,
        slot,
        digest,
        signature: share,
    } = cert;
    let vote = |random: &mut Random| {
        let near = round + random.random_range(0..64);
        let round = if random.random_ratio(1, 8) {
            near
        } else {
            Round(huge(random))
        };
        let (step, value) = random.random();
        match random.random() {
            true => (round, Vote::Relay { step, value }),
            false => (round, Vote::Coin { step, share }),
        }
    };
    let votes = (0..32).map(|_| vote(random)).collect();
    let (from, group) = (Round(huge(random)), huge(random));
    let history = History {
        from: round,
        until: from,
        delivered: vec![(from, cert)],
    };
    let kind = alea_wire::WindowKind::ALL[random.random_range(0..2)];
    let bare = [
        Message::Votes {
            progress: Progress::default(),
            votes,
        },
        Message::Final(cert),
        Message::Echo {
            queue,
            slot,
            digest,
            share,
        },
        Message::FillGap { queue, slot },
        Message::Fetch(BatchId::Slot(queue, slot), digest),
        Message::AskHistory { from },
        Message::History(history),
        Message::AskWindow { kind, group },
        Message::AskBlockRange { end: group },
        Message::NoBlockRange { end: group },
        Message::Window {
            kind,
            group,
            groups: Vec::new(),
        },
        Message::CheckpointShare { round: from, share },
        Message::Greeting,
        Message::Nudge,
        Message::AskHolding,
    ];
    let batch = Some(request(random, None, b"flood", 1));
    let loaded = [
        Message::Send { slot },
        Message::Filler(BatchId::Slot(queue, slot)),
    ];
    let loaded = loaded.map(|message| Packet {
        message,
        batch: batch.clone(),
    });
    let all = bare.into_iter().map(Packet::from).chain(loaded);
    all.filter(|_| random.random_ratio(1, 3)).collect()
}

pub(crate) fn huge(random: &mut Random) -> u64 {
    match random.random_range(0..3) {
        0 => u64::MAX - random.random_range(0..3),
        1 => random.random_range(10_000..1_000_000),
        _ => random.random(),
    }
}

pub(crate) fn spoil(share: &mut Signature, random: &mut Random) {
    share.0[random.random_range(0..48)] ^= 0x20;
}

pub(crate) fn scramble(vote: &mut Vote, random: &mut Random) {
    match vote {
        Vote::Estimate { value, .. }
        | Vote::Relay { value, .. }
        | Vote::Aux { value, .. }
        | Vote::Finish { value } => *value = random.random(),
        Vote::Conf { values, .. } => {
            *values = if random.random() {
                Values::Both
            } else {
                Values::Only(random.random())
            };
        }
        Vote::Coin { .. } => {}
    }
}

impl Simulation {
    pub(crate) fn send_dishonestly(&mut self, node: usize, to: ReplicaSet, packet: &Packet) {
        let (foreign, committee) = (self.config.protocol.foreign, self.plan.parameters.committee);
        for peer in to.iter() {
            if let Some(liar) = &self.nodes[node].liar
                && (self.loaded || !liar.does(Behaviour::Deserter))
                && let Some(packet) =
                    liar.distort(peer, packet.clone(), foreign, committee, &mut self.random)
            {
                for (delay, packet) in liar
                    .scheme
                    .apply(self.spent, peer, packet, &mut self.random)
                {
                    match delay.is_zero() {
                        true => self.send(node, peer, packet),
                        false => self.schedule(node, self.now + delay, Task::Send(peer, packet)),
                    }
                }
            }
        }
    }

    /// A scheming replica may put the last request of a correct peer's batch into its own queue.
    pub(crate) fn copy_from(&mut self, node: usize, batch: &Batch) {
        let state = &self.nodes[node];
        if state.liar.as_ref().is_some_and(|liar| liar.scheme.copies) && state.has_room() {
            let copy = Batch::new(batch.requests().last());
            self.perform(node, Task::Handle(Event::Submit(copy)));
        }
    }

    /// Each Byzantine replica proposes something, and says what it likes to some peers.
    pub(crate) fn make_mischief(&mut self) {
        if !self.is_offering() {
            return;
        }
        let at = self.now + self.up_to(Duration::from_millis(400));
        self.agenda.add(at, Happening::Mischief);
        let committee = self.plan.parameters.committee;
        let mut heads = vec![Slot(0); committee.size()];
        for (block, _) in &self.checker.blocks {
            heads[block.cert.queue.index()] = block.cert.slot + 1;
        }
        for node in 0..self.nodes.len() {
            let state = &self.nodes[node];
            let (Some(liar), Some(machine)) = (&state.liar, &state.machine) else {
                continue;
            };
            let random = &mut self.random;
            let batch = match random.random_range(0..8) {
                _ if !machine.has_room()
                    || liar.does(Behaviour::InvalidLoad)
                    || self.plan.workload == Workload::Idle =>
                {
                    None
                }
                0 if liar.does(Behaviour::InvalidBatches) => {
                    Some(request(random, None, &[INVALID], 1))
                }
                1..6 if liar.does(Behaviour::Replays) => self.clients.any_request(random),
                6 => Some(request(random, Some(u64::MAX - 1), b"future", 1)),
                _ => Some(request(random, None, b"own", 1)),
            };
            let statement = Statement {
                ledger: self.checker.ledger(),
                window_hash: Digest::default(),
                heads: heads.clone(),
            };
            let packets = liar.invent(statement, committee, random);
            let hears = |peer: &ReplicaId| *peer != state.id && random.random();
            let audience: Vec<_> = committee.replicas().filter(hears).collect();
            for peer in audience {
                packets
                    .iter()
                    .for_each(|packet| self.send(node, peer, packet.clone()));
            }
            if let Some(batch) = batch {
                self.perform(node, Task::Handle(Event::Submit(batch)));
            }
        }
    }
}

//! The adversary that nobody scripted.
//!
//! A seed draws a few rules. Each holds for one phase of the run and some targets, and says for
//! each kind of message or vote whether it is sent, withheld, delayed or falsified. Colluding
//! replicas share one scheme. The matches here name every kind, so a new one does not compile until
//! the adversary knows it.

use crate::Random;
use crate::falsify::{falsify, falsify_reply, falsify_vote};
use crate::users::Intake;
use alea_wire::client::Reply;
use alea_wire::peer::{Message, Packet, Progress, Vote};
use alea_wire::{Committee, ReplicaId, ReplicaSet};
use rand::Rng;
use rand::seq::IndexedRandom;
use std::ops::Range;
use std::time::Duration;

/// What a faulty replica can treat apart. Kinds that serve one purpose lie together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Send,
    Echo,
    Final,
    Estimate,
    Relay,
    Aux,
    Conf,
    Coin,
    Finish,
    AskCheckpoint,
    CheckpointShare,
    Checkpoint,
    AskHistory,
    History,
    Pruned,
    AskWindow,
    Window,
    FillGap,
    Fetch,
    Filler,
    Missing,
    BlockRange,
    Welcome,
    Receipts,
    Status,
    Block,
    Progress,
    Greeting,
    Nudge,
    AskHolding,
    Holding,
    Other,
}

const KINDS: usize = Kind::Other as usize + 1;

/// Broadcast, agreement, checkpoints, catching up, serving users, and everything.
const FAMILIES: [Range<usize>; 6] = [
    0..Kind::Estimate as usize,
    Kind::Estimate as usize..Kind::AskCheckpoint as usize,
    Kind::AskCheckpoint as usize..Kind::AskHistory as usize,
    Kind::AskHistory as usize..Kind::Welcome as usize,
    Kind::Welcome as usize..Kind::Progress as usize,
    0..KINDS,
];

impl Kind {
    fn of(message: &Message) -> Self {
        match message {
            Message::Send { .. } => Self::Send,
            Message::Echo { .. } => Self::Echo,
            Message::Final(_) => Self::Final,
            Message::Votes { .. } => Self::Progress,
            Message::Greeting => Self::Greeting,
            Message::FillGap { .. } => Self::FillGap,
            Message::Fetch { .. } => Self::Fetch,
            Message::Filler { .. } => Self::Filler,
            Message::Missing { .. } => Self::Missing,
            Message::AskHistory { .. } => Self::AskHistory,
            Message::History(_) => Self::History,
            Message::Pruned { .. } => Self::Pruned,
            Message::AskCheckpoint(_) => Self::AskCheckpoint,
            Message::CheckpointShare { .. } => Self::CheckpointShare,
            Message::Checkpoint(_) => Self::Checkpoint,
            Message::AskWindow { .. } => Self::AskWindow,
            Message::Window { .. } => Self::Window,
            Message::Nudge => Self::Nudge,
            Message::AskHolding => Self::AskHolding,
            Message::Holding { .. } => Self::Holding,
            Message::AskBlockRange { .. }
            | Message::BlockRange(_)
            | Message::NoBlockRange { .. } => Self::BlockRange,
            Message::Foreign { .. }
            | Message::Reconfig(_)
            | Message::AskReconfigState(_)
            | Message::ReconfigState(_)
            | Message::EpochDone
            | Message::Snapshot(_)
            | Message::Refused
            | Message::Heartbeat(_) => Self::Other,
        }
    }

    fn of_reply(reply: &Reply) -> Self {
        match reply {
            Reply::Welcome { .. } | Reply::Refused { .. } => Self::Welcome,
            Reply::Receipts { .. } | Reply::Busy { .. } | Reply::Answer(_) => Self::Receipts,
            Reply::Status(_) => Self::Status,
            Reply::Block(_) | Reply::Pruned { .. } => Self::Block,
        }
    }

    fn of_vote(vote: Vote) -> Self {
        match vote {
            Vote::Estimate { .. } => Self::Estimate,
            Vote::Relay { .. } => Self::Relay,
            Vote::Aux { .. } => Self::Aux,
            Vote::Conf { .. } => Self::Conf,
            Vote::Coin { .. } => Self::Coin,
            Vote::Finish { .. } => Self::Finish,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Treatment {
    Send,
    Withhold,
    Delay(Duration),
    Falsify,
}

#[derive(Clone, Debug)]
struct Rule {
    /// In shares of the load. The calm is at 1.
    phase: Range<f64>,
    targets: ReplicaSet,
    treatments: [Treatment; KINDS],
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Scheme {
    /// Where they overlap, the last one that does not just send decides.
    rules: Vec<Rule>,
    pub intake: Intake,
    /// Whether it proposes requests that it sees in the batches of correct peers.
    pub copies: bool,
}

impl Scheme {
    pub fn draw(committee: Committee, random: &mut Random) -> Self {
        let size = committee.size() as u16;
        let victims = (0..committee.faulty()).map(|_| ReplicaId(random.random_range(0..size)));
        let victims: ReplicaSet = victims.collect();
        let mut rules = Vec::new();
        // It may shirk one whole duty from the start, since some harm takes that long to do.
        if random.random_ratio(2, 3) {
            let mut treatments = [Treatment::Send; KINDS];
            treatments[FAMILIES[random.random_range(0..4)].clone()].fill(Treatment::Withhold);
            rules.push(Rule {
                phase: 0.0..2.0,
                targets: committee.replicas().collect(),
                treatments,
            });
        }
        for _ in 0..random.random_range(1..=4) {
            let start = [0.0, random.random(), random.random_range(0.7..1.0)];
            let start = start[random.random_range(0..3)];
            let end = [2.0, 2.0, 1.0, start + random.random::<f64>() / 2.0];
            let targets = match random.random_range(0..5) {
                0 | 1 => committee.replicas().collect(),
                2 | 3 => victims,
                _ => committee.replicas().filter(|_| random.random()).collect(),
            };
            let mut treatments = [Treatment::Send; KINDS];
            let family = FAMILIES.choose(random).expect("there are some").clone();
            let density = [1.0, 0.5, 0.25][random.random_range(0..3)];
            let common = random.random_ratio(2, 3).then(|| Treatment::draw(random));
            for treatment in &mut treatments[family] {
                if random.random_bool(density) {
                    *treatment = common.unwrap_or_else(|| Treatment::draw(random));
                }
            }
            rules.push(Rule {
                phase: start..end[random.random_range(0..4)],
                targets,
                treatments,
            });
        }
        // Half of the time it falls silent for good, toward one peer after another.
        if random.random() {
            rules.extend(committee.replicas().map(|peer| Rule {
                phase: random.random_range(0.9..=1.0)..2.0,
                targets: [peer].into_iter().collect(),
                treatments: [Treatment::Withhold; KINDS],
            }));
        }
        // To go on harming users, it must stay in good standing with its peers.
        if random.random_ratio(1, 5) {
            rules.clear();
        }
        let trickle = Intake::Trickle(Duration::from_millis(400 << random.random_range(0..5)));
        let intakes = [
            Intake::Propose,
            Intake::Ignore,
            Intake::Reverse,
            trickle,
            trickle,
        ];
        Self {
            rules,
            intake: intakes[random.random_range(0..intakes.len())],
            copies: random.random_ratio(1, 3),
        }
    }

    /// With one more rule, for the whole run.
    #[cfg(test)]
    pub fn and(mut self, targets: ReplicaSet, kinds: &[Kind], treatment: Treatment) -> Self {
        let mut treatments = [Treatment::Send; KINDS];
        for &kind in kinds {
            treatments[kind as usize] = treatment;
        }
        self.rules.push(Rule {
            phase: 0.0..2.0,
            targets,
            treatments,
        });
        self
    }

    fn treatment(&self, spent: f64, to: ReplicaId, kind: Kind) -> Treatment {
        let rules = self.rules.iter().rev();
        rules
            .filter(|rule| rule.phase.contains(&spent) && rule.targets.contains(to))
            .map(|rule| rule.treatments[kind as usize])
            .find(|treatment| *treatment != Treatment::Send)
            .unwrap_or(Treatment::Send)
    }

    /// What `to` gets in place of `packet`, and how much later, once `spent` of the load is over.
    pub fn apply(
        &self,
        spent: f64,
        to: ReplicaId,
        mut packet: Packet,
        random: &mut Random,
    ) -> Vec<(Duration, Packet)> {
        let (mut sent, mut prompt) = (Vec::new(), Vec::new());
        let bare = |votes| Message::Votes {
            progress: Progress::default(),
            votes,
        };
        let treatment = self.treatment(spent, to, Kind::of(&packet.message));
        if let Message::Votes { votes, .. } = &mut packet.message {
            for (round, mut vote) in std::mem::take(votes) {
                match self.treatment(spent, to, Kind::of_vote(vote)) {
                    Treatment::Withhold => continue,
                    Treatment::Delay(delay) => {
                        sent.push((delay, bare(vec![(round, vote)]).into()));
                        continue;
                    }
                    Treatment::Falsify => falsify_vote(&mut vote, random),
                    Treatment::Send => {}
                }
                prompt.push((round, vote));
            }
            if treatment == Treatment::Send {
                *votes = prompt;
            } else if !prompt.is_empty() {
                sent.push((Duration::ZERO, bare(prompt).into()));
            }
        }
        match treatment {
            Treatment::Send => sent.push((Duration::ZERO, packet)),
            Treatment::Withhold => {}
            Treatment::Delay(delay) => sent.push((delay, packet)),
            Treatment::Falsify => sent.push((Duration::ZERO, falsify(packet, random))),
        }
        sent
    }

    /// Likewise for a reply to a user.
    pub fn apply_to_reply(
        &self,
        spent: f64,
        to: ReplicaId,
        reply: Reply,
        random: &mut Random,
    ) -> Option<(Duration, Reply)> {
        match self.treatment(spent, to, Kind::of_reply(&reply)) {
            Treatment::Send => Some((Duration::ZERO, reply)),
            Treatment::Withhold => None,
            Treatment::Delay(delay) => Some((delay, reply)),
            Treatment::Falsify => Some((Duration::ZERO, falsify_reply(reply, random))),
        }
    }
}

impl Treatment {
    fn draw(random: &mut Random) -> Self {
        match random.random_range(0..6) {
            0..3 => Self::Withhold,
            3 => Self::Delay(Duration::from_millis(10 << random.random_range(0..10))),
            _ => Self::Falsify,
        }
    }
}

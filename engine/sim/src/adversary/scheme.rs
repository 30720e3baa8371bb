//! The adversary that nobody scripted.
//!
//! A seed draws a few rules and habits. Each holds for one phase of the run and some targets. A rule
//! says what becomes of a kind of message, and a habit is something that it does again and again.

use super::{Behaviour, Kind};
use crate::epoch::Nodes;
use crate::users::Intake;
use crate::{Random, pick};
use rand::Rng;
use std::{collections::BTreeMap, ops::Range, time::Duration};

/// Phases are in shares of the load, so the calm begins at 1.
const ALWAYS: Range<f64> = 0.0..2.0;

/// Habits end here, so that a cluster can become quiet.
pub(super) const HABITS_END: f64 = 1.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Treatment {
    Send,
    Withhold,
    /// Drops some.
    Lose,
    Repeat(u32),
    Delay(Duration),
    /// Sends it this long after the next message of this kind from its receiver.
    Await(Kind, Duration),
    Falsify,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Act {
    /// Sends any of the last packets of a kind that it has heard or withheld.
    Show(Kind),
    /// Sends the first, second or a later one that it has withheld.
    Reveal(Kind, usize),
    /// Sends a lie that it has made of a packet of one of these kinds.
    Forge(&'static [Kind]),
    /// Votes in the next rounds, whether or not anybody has begun them.
    BeginRounds,
    /// Casts a member's vote.
    Vote,
    /// Lets its timers run out, so that it asks early and often.
    Hurry,
    /// Breaks its link, and makes it anew.
    Redial,
}

#[derive(Clone, Debug)]
pub(super) struct Habit {
    pub phase: Range<f64>,
    pub targets: Nodes,
    /// The kind of message from a target that sets it off. Without one it comes now and then.
    pub cue: Option<Kind>,
    pub act: Act,
    pub times: u32,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Scheme {
    /// Where they overlap, the last one decides.
    rules: BTreeMap<Kind, Vec<(Range<f64>, Nodes, Treatment)>>,
    pub(super) habits: Vec<Habit>,
    /// From when it says nothing to anybody, for good.
    pub silent_from: Option<f64>,
    /// The chance that it proposes nothing, each time that it could.
    pub reticence: f64,
    /// How long after the first input in a round of its lane it inputs 0 in the next, whatever it holds.
    pub declines_after: Option<Duration>,
    pub intake: Intake,
    /// Whether it proposes requests that it sees in the batches of correct peers.
    pub copies: bool,
}

fn draw_phase(random: &mut Random) -> Range<f64> {
    let starts = [0.0, random.random(), random.random_range(0.7..1.0)];
    let start = pick(random, &starts);
    let ends = [2.0, 2.0, 1.0, start + random.random::<f64>() / 2.0];
    start..pick(random, &ends)
}

fn draw_targets(victims: Nodes, random: &mut Random) -> Nodes {
    let any = Nodes(random.random());
    pick(random, &[Nodes::ALL, Nodes::ALL, victims, victims, any])
}

impl Scheme {
    pub fn draw(victims: Nodes, is_one_away: bool, random: &mut Random) -> Self {
        use Intake::*;
        let trickle = Trickle(Duration::from_millis(400 << random.random_range(0..5)));
        let delay = Duration::from_millis(random.random_range(0..200));
        let mut scheme = Self {
            intake: pick(random, &[Propose, Ignore, Reverse, trickle, trickle]),
            copies: random.random_ratio(1, 3),
            reticence: pick(random, &[0.0, 0.8, 1.0]),
            declines_after: random.random_ratio(1, 8).then_some(delay),
            ..Self::default()
        };
        // To go on harming users, it must stay in good standing with its peers.
        if !is_one_away && random.random_ratio(1, 6) {
            return scheme;
        }
        // While one is away it bets on recovery, and draws less that would spoil that.
        let (odds, most_rules) = if is_one_away { (0.8, 1) } else { (0.3, 3) };
        for (duty, odds) in Kind::DUTIES
            .iter()
            .zip([0.08, 0.08, 0.0, odds, odds, 0.0, 0.7])
        {
            if random.random_bool(odds) {
                scheme.shirk(duty, victims, random);
            }
        }
        for _ in 0..random.random_range(0..=most_rules) {
            let (phase, targets) = (draw_phase(random), draw_targets(victims, random));
            let duty = Kind::DUTIES.get(random.random_range(0..=Kind::DUTIES.len()));
            let density = pick(random, &[1.0, 0.5, 0.25]);
            let common = random.random_ratio(2, 3).then(|| Treatment::draw(random));
            for &kind in *duty.unwrap_or(&Kind::ALL) {
                let treatment = common.unwrap_or_else(|| Treatment::draw(random));
                if random.random_bool(density) {
                    scheme.add(phase.clone(), targets, &[kind], treatment);
                }
            }
        }
        let (show, forge) = (Act::Show(pick(random, Kind::ALL)), Act::Forge(Kind::ALL));
        let acts = [Act::Vote, Act::Hurry, Act::Redial, show, forge];
        for (act, odds) in acts.into_iter().zip([odds, 0.3, 0.1, 0.5, 0.1]) {
            if random.random_bool(odds) {
                scheme.draw_habit(act, draw_targets(victims, random), random);
            }
        }
        // Mostly it falls silent for good, at once or toward some peers first.
        if random.random_ratio(3, 4) {
            let (from, first) = (random.random_range(0.8..1.1), draw_targets(victims, random));
            scheme.add(from..2.0, first, Kind::ALL, Treatment::Withhold);
            scheme.silent_from = Some(from + pick(random, &[0.0, 0.2, 0.4]));
        }
        scheme
    }

    /// Neglects a duty for good, or takes from it and gives nothing. What comes of a duty is the last
    /// of its kinds. It shares that with all but its victims, or hoards it for them.
    fn shirk(&mut self, duty: &[Kind], victims: Nodes, random: &mut Random) {
        let (start, takes) = (random.random_range(0.2..0.7), random.random_ratio(3, 4));
        let phase = pick(random, &[0.0, start, start])..2.0;
        for &kind in duty.iter().filter(|it| !(takes && it.is_question())) {
            self.add(phase.clone(), Nodes::ALL, &[kind], Treatment::Withhold);
        }
        let (result, nth) = (duty[duty.len() - 1], random.random_range(0..2));
        match random.random() {
            true => self.add(phase, Nodes(!victims.0), &[result], Treatment::Send),
            false => self.draw_habit(Act::Reveal(result, nth), victims, random),
        }
    }

    fn draw_habit(&mut self, act: Act, targets: Nodes, random: &mut Random) {
        let (phase, any) = (draw_phase(random), pick(random, Kind::ALL));
        // A peer that has just come knows least.
        let (targets, cue, times) = match act {
            Act::Show(_) | Act::Reveal(..) => (targets, Some(Kind::Greeting), &[1, 1, 3, 20][..]),
            Act::Vote => (Nodes::ALL, None, &[1][..]),
            _ => (targets, None, &[1, 3][..]),
        };
        self.habits.push(Habit {
            phase: pick(random, &[phase, ALWAYS, ALWAYS]),
            targets,
            cue: pick(random, &[cue, cue, cue, None, Some(any)]),
            act,
            times: pick(random, times),
        });
    }

    fn add(&mut self, phase: Range<f64>, targets: Nodes, kinds: &[Kind], treatment: Treatment) {
        for &kind in kinds {
            let rules = self.rules.entry(kind).or_default();
            rules.push((phase.clone(), targets, treatment));
        }
    }

    /// With one more rule, for the whole run.
    pub fn and(mut self, targets: Nodes, kinds: &[Kind], treatment: Treatment) -> Self {
        self.add(ALWAYS, targets, kinds, treatment);
        self
    }

    fn with_habit(mut self, act: Act, times: u32) -> Self {
        self.habits.push(Habit {
            phase: ALWAYS,
            targets: Nodes::ALL,
            cue: None,
            act,
            times,
        });
        self
    }

    /// With the rules and habits that a behaviour stands for.
    pub fn adopt(mut self, behaviour: Behaviour, victims: Nodes, random: &mut Random) -> Self {
        use {Behaviour::*, Kind::*, Treatment::Falsify, Treatment::Lose, Treatment::Withhold};
        const CLAIMS: &[Kind] = &[Final, Checkpoint];
        let (all, votes) = (Nodes::ALL, [Decline, Estimate, Relay, Aux, Conf, Finish]);
        let answers = [Kind::RECOVERY, Kind::SNAPSHOTS, &[Handover]].concat();
        let answers = Vec::from_iter(answers.into_iter().filter(|it| !it.is_question()));
        self.silent_from = self.silent_from.or((behaviour == Deserter).then_some(1.0));
        match behaviour {
            EquivocatingProposer => self.and(victims, &[Send], Falsify),
            EquivocatingVoter => self.and(all, &votes, Falsify),
            BadShares => self.and(all, &[Echo, CheckpointShare, Coin], Falsify),
            BadProofs => (self.and(victims, CLAIMS, Falsify)).with_habit(Act::Forge(CLAIMS), 1),
            Selective => self.and(Nodes(random.random()), Kind::ALL, Withhold),
            Lossy => self.and(all, Kind::ALL, Lose),
            Withholding => (self.and(all, &[Final], Lose).and(all, &answers, Withhold)).and(
                victims,
                &[Send, Final],
                Withhold,
            ),
            FalseAnswers => {
                (self.and(all, &answers, Falsify)).with_habit(Act::Forge(Kind::CHECKPOINTS), 2)
            }
            Flood => {
                (self.and(victims, &[Progress], Falsify)).with_habit(Act::Forge(Kind::ALL), 20)
            }
            InvalidBatches => self.with_habit(Act::Forge(Kind::BROADCAST), 3),
            EmptyRounds => self.with_habit(Act::BeginRounds, 1),
            Twins | Replays | Deserter | InvalidLoad | Scheming => self,
        }
    }

    pub(super) fn treatment(&self, spent: f64, to: usize, kind: Kind) -> Treatment {
        let mut rules = self.rules.get(&kind).into_iter().flatten();
        let rule =
            rules.rfind(|(phase, targets, _)| phase.contains(&spent) && targets.contains(to));
        rule.map_or(Treatment::Send, |it| it.2)
    }
}

impl Treatment {
    fn draw(random: &mut Random) -> Self {
        let delay = Duration::from_millis(10 << random.random_range(0..10));
        match random.random_range(0..16) {
            0..6 => Self::Withhold,
            6..8 => Self::Delay(delay),
            8..10 => Self::Await(pick(random, Kind::ALL), delay / 16),
            10 => Self::Repeat(pick(random, &[2, 2, 5])),
            _ => Self::Falsify,
        }
    }
}

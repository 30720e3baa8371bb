//! Recovery, explored exhaustively.
//!
//! Four production replicas have the smallest bounds. A and B are correct, C is correct and far
//! behind, and Z is faulty. Every sequence of [`Move`]s up to some length is played from the start.
//! After each, Z falls silent, the network delivers all, and no link is reset. Then A, B and C must
//! order another request, and pay all other debts of an ordinary run.

use super::{Behaviour, Kind, Scheme, Treatment};
use crate::clients::request;
use crate::epoch::Nodes;
use crate::plan::Plan;
use crate::{Config, Faults, Network, Random, Simulation, Violation, Workload};
use alea_protocol::{Event, Flaw};
use alea_wire::membership::{Ballot, Body, Change, Step};
use alea_wire::peer::Message;
use alea_wire::{Checkpoint, ReplicaId};
use rand::SeedableRng;
use std::time::Duration;

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const Z: usize = 3;

/// Time enough for a few rounds, and for every timer to run out.
const MOMENT: Duration = Duration::from_millis(60);
const WHILE: Duration = Duration::from_secs(4);

/// Why C must jump.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    /// Retention has passed it.
    Pruned,
    /// It missed the last block of an epoch.
    Stale,
}

/// What Z, the clients or the network can do. Otherwise Z helps A and B to order, and does no more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    /// More is ordered than the deduplication window and the retention hold.
    Order,
    /// Z casts a member's vote.
    Vote,
    /// Z has a checkpoint of the log's end signed, and tells this many of A and B.
    Sign(usize),
    /// C starts, or starts again. The network keeps back all that it sends.
    Start,
    /// Z gives C the checkpoint that it made with its first, second, or a later `Sign`.
    Show(usize),
    /// What C has sent to this replica arrives, and is answered truly.
    Trip(usize),
    /// What C has sent to Z arrives, and is answered falsely.
    Lie,
    /// C's timers run out.
    Wait,
}

/// What an exploration found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exploration {
    /// How many sequences were played.
    pub schedules: u64,
    /// One of the shortest after which a promise was broken.
    pub failure: Option<(Absence, Vec<Move>, Violation)>,
}

/// Plays all sequences of up to `depth` moves, the shorter first, until one breaks a promise.
pub fn explore(flaw: Option<Flaw>, depth: usize) -> Exploration {
    let mut level = vec![(Absence::Pruned, Vec::new()), (Absence::Stale, Vec::new())];
    let (mut schedules, mut failure) = (0, None);
    while !level.is_empty() && failure.is_none() {
        for (absence, moves) in std::mem::take(&mut level) {
            let mut game = Game::new(flaw, absence);
            // One that changes nothing leads only to what a shorter sequence has reached.
            if !moves.iter().all(|&next| game.play(next)) {
                continue;
            }
            let choices = game.choices().filter(|_| moves.len() < depth);
            level.extend(choices.map(|next| (absence, [&moves[..], &[next]].concat())));
            schedules += 1;
            if let Some(violation) = game.finish() {
                failure = Some((absence, moves, violation));
                break;
            }
        }
    }
    Exploration { schedules, failure }
}

pub(crate) struct Game {
    world: Simulation,
    checkpoints: Vec<Checkpoint>,
}

impl Game {
    pub fn new(flaw: Option<Flaw>, absence: Absence) -> Self {
        let mut config = Config::new(4, Faults::None);
        (config.network, config.workload) = (Network::Loopback, Some(Workload::Idle));
        (config.duration, config.flaw) = (Some(Duration::MAX), flaw);
        config.byzantine = vec![(ReplicaId(Z as u16), vec![Behaviour::Scheming])];
        config.entrances = vec![ReplicaId(A as u16)];
        let mut random = Random::seed_from_u64(0);
        let mut plan = Plan::new(&config, &mut random);
        plan.parameters.committee = plan.parameters.committee.with_turn_window(1);
        (plan.parameters.window, plan.parameters.keyed_window) = (16, 4);
        (plan.pipeline, plan.limits.reconfig_states) = (1, 1);
        (plan.segment_bytes, plan.retention_bytes) = (32 << 10, 0);
        let world = Simulation::of_plan(&config, plan, random, 0);
        let mut game = Self {
            world,
            checkpoints: Vec::new(),
        };
        game.world.follow(Scheme::default());
        if absence == Absence::Stale {
            game.end_epoch_without_c();
        }
        game.world.crash(C, false);
        for _ in 0..2 {
            game.order();
            game.world.run_for(WHILE / 4);
        }
        game.world.follow(sulking());
        game
    }

    /// All renew the keys. Z has the last word, and C is gone by then.
    fn end_epoch_without_c(&mut self) {
        let (world, late) = (&mut self.world, Treatment::Delay(WHILE / 8));
        world.follow(Scheme::default().and(Nodes::ALL, &[Kind::Send, Kind::Reconfig], late));
        world.wish_for(
            Ballot::For(Change::default()),
            vec![A, B, C],
            Duration::ZERO,
        );
        while world.last_epoch() == 0 && world.broken().is_none() {
            world.cast_votes();
            world.run_for(MOMENT);
            let status = world.membership_at(A);
            let attempt = status.and_then(|it| it.pending.attempt.as_ref());
            if attempt.is_some_and(|it| it.1 == Step::Ready && it.2.len() == 1) {
                world.crash(C, false);
            }
        }
        world.follow(Scheme::default());
        world.run_for(WHILE / 4);
    }

    fn order(&mut self) {
        for _ in 0..3 {
            for _ in 0..8 {
                let batch = request(&mut self.world.random, None, b"transaction", 1);
                self.world.handle(A, Event::Submit(batch));
            }
            self.world.run_for(MOMENT);
        }
    }

    fn choices(&self) -> impl Iterator<Item = Move> + use<> {
        use Move::*;
        let is_back = self.world.process(C).is_some();
        let shows = (0..self.checkpoints.len()).map(Show);
        let with_c = shows.chain([Trip(A), Trip(B), Trip(Z), Lie, Wait]);
        let always = [Vote, Sign(0), Sign(1), Sign(2), Order, Start];
        always.into_iter().chain(with_c.filter(move |_| is_back))
    }

    /// Returns whether the move was possible.
    pub fn play(&mut self, next: Move) -> bool {
        let (before, world) = (self.world.checker.ledger(), &mut self.world);
        match next {
            Move::Order => self.order(),
            Move::Vote => {
                let vote = world.sign(Z, world.vote_number(), Body::Vote(Ballot::Withdraw));
                world.handle(Z, Event::Reconfig(Box::new(vote)));
            }
            Move::Sign(told) => return self.sign(told),
            Move::Start => {
                world.links.muffled = Nodes::of([C]);
                world.crash(C, false);
                world.start(C);
                world.run_for(WHILE / 8);
            }
            Move::Show(index) => {
                let checkpoint = Box::new(self.checkpoints[index].clone());
                world.send(Z, C, Message::Checkpoint(checkpoint).into());
            }
            Move::Trip(Z) => return self.trip(Z, Treatment::Send),
            Move::Lie => return self.trip(Z, Treatment::Falsify),
            Move::Trip(peer) => return self.trip(peer, Treatment::Withhold),
            Move::Wait => world.run_for(WHILE),
        }
        self.world.run_for(MOMENT);
        !matches!(next, Move::Order | Move::Vote) || self.world.checker.ledger() != before
    }

    fn sign(&mut self, told: usize) -> bool {
        let world = &mut self.world;
        let latest = |world: &Simulation| world.process(Z)?.machine.report().checkpoint;
        let before = latest(world);
        let scheme = sulking().and(Nodes::of([A, B]), &[Kind::AskCheckpoint], Treatment::Send);
        world.follow(scheme.and(Nodes::of(0..told), &[Kind::Checkpoint], Treatment::Send));
        world.nodes[Z].hardware.skew += WHILE;
        world.poll_soon(Z);
        world.run_for(MOMENT);
        world.follow(sulking());
        let made = latest(world).filter(|it| Some(it) != before.as_ref());
        made.map(|it| self.checkpoints.push(it)).is_some()
    }

    fn trip(&mut self, peer: usize, answers: Treatment) -> bool {
        let kinds = [Kind::RECOVERY, &[Kind::Progress]].concat();
        self.world
            .follow(sulking().and(Nodes::of([C]), &kinds, answers));
        let released = self.world.release_packets(|flight| flight.node == peer);
        self.world.run_for(MOMENT);
        self.world.follow(sulking());
        released > 0
    }

    pub fn finish(mut self) -> Option<Violation> {
        let world = &mut self.world;
        world.follow(Scheme::default().and(Nodes::ALL, Kind::ALL, Treatment::Withhold));
        world.offer_one();
        world.run_for(MOMENT);
        world.heal();
        self.world.finish().violation
    }
}

fn sulking() -> Scheme {
    let scheme = Scheme::default().and(Nodes::ALL, Kind::CHECKPOINTS, Treatment::Withhold);
    scheme.and(Nodes::of([C]), Kind::ALL, Treatment::Withhold)
}

//! One run of a cluster, from its start to its outcome.

use crate::adversary::{Liar, Scheme};
use crate::agenda::{Agenda, Happening, Task};
use crate::archive::Archive;
use crate::checker::Checker;
use crate::clients::Clients;
use crate::epoch::{EpochState, Nodes};
use crate::foreign::Shared;
use crate::network::Links;
use crate::node::Node;
use crate::operators::Operators;
use crate::phases::{Backlog, Headway, REVIEW_INTERVAL};
use crate::plan::{Nature, Plan};
use crate::users::User;
use crate::{Behaviour, CoinAttack, Config, Coverage, Incident, Outcome};
use crate::{Promise, Random, Violation};
use alea_protocol::{Action, Time};
use alea_wire::store::Fence;
use alea_wire::{ReplicaId, Version};
use rand::{Rng, SeedableRng};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

/// Runs one seed. The same configuration and seed give the same outcome. Where panics unwind, one
/// is reported as a violation.
pub fn run(config: &Config, seed: u64) -> Outcome {
    let finished = catch_unwind(AssertUnwindSafe(|| Simulation::new(config, seed).finish()));
    finished.unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<&str>().map(|text| text.to_string());
        let detail = text.or_else(|| panic.downcast_ref::<String>().cloned());
        Outcome {
            violation: Some(Violation {
                promise: Promise::NoPanic,
                at: Time::ZERO,
                detail: detail.unwrap_or_default(),
            }),
            ..Outcome::default()
        }
    })
}

/// A cluster in simulation, for scenarios that [`run`] does not cover.
pub struct Simulation {
    pub(crate) config: Config,
    pub(crate) plan: Plan,
    pub(crate) random: Random,
    pub(crate) now: Time,
    pub(crate) agenda: Agenda,
    pub(crate) epochs: Vec<EpochState>,
    /// The founders by seat, then twins and learners as they come.
    pub(crate) nodes: Vec<Node>,
    /// When each core is free, and the disk if all share one.
    pub(crate) cores: Vec<Time>,
    pub(crate) disk_free: Time,
    pub(crate) links: Links,
    pub(crate) operators: Operators,
    /// The scheme that colluding liars share.
    pub(crate) plot: Option<Scheme>,
    pub(crate) clients: Clients,
    pub(crate) users: Vec<User>,
    pub(crate) checker: Checker,
    pub(crate) archive: Archive,
    pub(crate) shared: Shared,
    pub(crate) coverage: Coverage,
    /// Whether the load and the faults go on.
    pub(crate) loaded: bool,
    /// The share of the load that is over. After that it goes on toward 2.
    pub(crate) spent: f64,
    /// About the number of events so far.
    pub(crate) work: u64,
    pub(crate) records: u64,
    pub(crate) last_record: Time,
    /// A buffer that every poll reuses.
    pub(crate) actions: Vec<Action>,
    pub(crate) load_end: Time,
    /// Set while the load outlasts the faults.
    pub(crate) backlog: Option<Backlog>,
    pub(crate) headway: Headway,
    agreements: (u64, u64),
    trace: u64,
    pub(crate) over: bool,
}

impl Simulation {
    /// A cluster that has just started, under load.
    ///
    /// # Panics
    /// If a number in `config` is outside the engine's limits.
    pub fn new(config: &Config, seed: u64) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let plan = Plan::new(config, &mut random);
        Self::of_plan(config, plan, random, seed)
    }

    pub(crate) fn of_plan(config: &Config, plan: Plan, mut random: Random, seed: u64) -> Self {
        let mut simulation = Self {
            config: config.clone(),
            epochs: vec![EpochState::new(&plan, config, Vec::new(), &mut random)],
            checker: Checker::new(plan.parameters, plan.version),
            plan,
            random,
            now: Time::ZERO,
            agenda: Agenda::default(),
            nodes: Vec::new(),
            cores: vec![Time::ZERO; config.shared_cores.unwrap_or(2 * config.replicas)],
            disk_free: Time::ZERO,
            links: Links::default(),
            operators: Operators::default(),
            plot: None,
            clients: Clients::default(),
            users: Vec::new(),
            archive: Archive::default(),
            shared: Shared::default(),
            coverage: Coverage::default(),
            loaded: true,
            spent: 0.0,
            work: 0,
            records: 0,
            last_record: Time::ZERO,
            actions: Vec::new(),
            load_end: Time::ZERO,
            backlog: None,
            headway: Headway::default(),
            agreements: (0, 0),
            trace: seed,
            over: false,
        };
        for (id, nature) in simulation.plan.founders.clone().into_iter().enumerate() {
            simulation.add_node(id, nature, 0);
        }
        (0..config.replicas).for_each(|node| simulation.launch_node(node));
        simulation.choose_entrances();
        simulation.open_agenda();
        for habits in simulation.plan.users.clone() {
            simulation.add_user(habits);
        }
        let is_old = simulation.plan.version == Version::One;
        (simulation.coverage).add("runs_of_version_1", is_old.into());
        if simulation.plan.attacks_coin {
            simulation.judge(crate::coin_attack(config, seed));
        }
        simulation
    }

    fn judge(&mut self, attack: CoinAttack) {
        (self.coverage).add("coins_learnt_early", attack.coins_learnt.into());
        if attack.decisions.contains(&None) {
            let detail = "a scheduler that learns the coin keeps an agreement from ending";
            self.checker.violate(Promise::Progress, detail.into());
        } else if attack.decisions != [attack.decisions[0]; 3] {
            let detail = "an agreement under attack decided both ways";
            self.checker.violate(Promise::Agreement, detail.into());
        }
    }

    /// Sets up the next node, with the keys of `id` and a `cluster.toml` of `epoch`.
    pub(crate) fn add_node(&mut self, id: usize, nature: Nature, epoch: usize) -> usize {
        let state = Node {
            id,
            twin: None,
            liar: match &nature {
                Nature::Byzantine(behaviours) => Some(Liar::new(behaviours, self)),
                _ => None,
            },
            file: epoch,
            share: (id < self.config.replicas).then_some([0; 96]),
            data: self.new_data(id, epoch, Fence::None),
            process: None,
            application: None,
            life: 0,
            is_gone: nature == Nature::Absent,
            wiped: None,
            hardware: Default::default(),
            nature,
        };
        self.nodes.push(state);
        self.links.add_node();
        self.clients.add_node();
        self.checker.add_node();
        self.nodes.len() - 1
    }

    /// Starts a new node, and its twin if it is to have one.
    pub(crate) fn launch_node(&mut self, node: usize) {
        let state = &self.nodes[node];
        if (state.liar.as_ref()).is_some_and(|it| it.does(Behaviour::Twins)) {
            let twin = self.add_node(node, state.nature.clone(), state.file);
            self.nodes[node].twin = Some(twin);
            // Each peer hears one twin, the other, or both.
            let (first, half, other): (u128, u128, u128) = self.random.random();
            let both = half & other;
            for (node, audience) in [(node, first), (twin, !first)] {
                (self.nodes[node].liar.iter_mut()).for_each(|it| it.shun(Nodes(!audience & !both)));
            }
            self.start(twin);
        }
        self.start(node);
    }

    fn open_agenda(&mut self) {
        let soon = Duration::from_millis(100);
        self.agenda.call(2 * soon, Self::send_request);
        self.agenda.call(REVIEW_INTERVAL, Self::review);
        let at = self.up_to(2 * self.plan.trouble_interval);
        self.agenda.call(at, Self::cause_trouble);
        self.agenda.call(soon, Self::make_mischief);
        if let Some(node) = self.plan.straggler {
            let delay = self.up_to(Duration::from_secs(3));
            self.later(delay, Incident::PowerLoss(ReplicaId(node as u16)));
        }
    }

    /// Lets simulated time pass, unless a promise is broken first.
    pub fn run_for(&mut self, time: Duration) {
        let limit = self.now.saturating_add(time);
        while self.checker.broken.is_none() && !self.over {
            let Some((at, happening)) = self.agenda.next(limit) else {
                self.now = limit;
                return;
            };
            self.now = at;
            self.work += u64::from(!matches!(happening, Happening::User(_)));
            self.trace(&happening);
            match happening {
                Happening::Local { node, life, task } => {
                    if life == self.nodes[node].life {
                        self.perform(node, task);
                    }
                }
                Happening::Incident(incident) if self.loaded => self.inject(incident),
                Happening::Incident(incident @ Incident::Restart(_)) => self.inject(incident),
                Happening::Incident(_) => {}
                Happening::User(task) => self.run_task(*task),
                Happening::Routine(routine) => routine(&mut *self),
            }
        }
    }

    fn trace(&mut self, happening: &Happening) {
        let (kind, node) = match happening {
            Happening::Local { node, task, .. } => match task {
                Task::Arrive(flight) => (8 + flight.from as u64, *node),
                Task::Handle(_) => (1, *node),
                _ => (2, *node),
            },
            _ => (3, 0),
        };
        for word in [self.now.as_nanos() as u64, kind << 16 | node as u64] {
            self.trace = (self.trace.rotate_left(23) ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        }
    }

    /// The transactions that any correct replica has ordered so far.
    pub fn ordered(&self) -> u64 {
        self.checker.ledger().position
    }

    /// [`Outcome::items_peak`] so far.
    pub fn items_peak(&self) -> usize {
        self.checker.items_peak
    }

    /// Adds what a correct node's machine has counted to the run's totals.
    pub(crate) fn add_up_totals(&mut self, node: usize) {
        let state = &self.nodes[node];
        if let (Some(process), None) = (&state.process, &state.liar) {
            let report = process.machine.report();
            self.agreements.0 += report.rounds;
            self.agreements.1 += report.batches;
            self.coverage.add("real_coins", report.coins);
            self.coverage.add("fetched_batches", report.fetched);
            self.checker.inspect(node, process.epoch, &report);
        }
    }

    /// Runs to the end of the load, heals everything, and waits for all that is owed.
    pub fn finish(mut self) -> Outcome {
        self.run_for(Duration::MAX);
        let correct = Vec::from_iter(self.correct());
        correct.iter().for_each(|&node| self.add_up_totals(node));
        if self.config.protocol.recovers {
            self.checker.count_copies();
        }
        if self.checker.broken.is_none() && !correct.is_empty() {
            let node = crate::pick(&mut self.random, &correct);
            self.verify_disk(node);
        }
        let ledger = self.checker.ledger();
        let warm_up = self.load_end / 5;
        let (confirmed, latencies) = self.clients.measure(warm_up, self.load_end);
        let frames = |&node: &usize| self.nodes[node].hardware.frames;
        let messages: u64 = correct.iter().map(frames).sum();
        let at = self.now;
        Outcome {
            violation: (self.checker.broken).map(|(promise, detail)| Violation {
                promise,
                at,
                detail,
            }),
            trace_hash: blake3::keyed_hash(&ledger.log_hash.0, &self.trace.to_le_bytes()).into(),
            delivered: ledger.position,
            batches: match self.config.protocol.foreign {
                Some(_) => self.agreements.1 / correct.len().max(1) as u64,
                None => self.checker.blocks.len() as u64,
            },
            agreements: self.agreements,
            messages: messages as f64 / correct.len().max(1) as f64,
            records: self.records,
            items_peak: self.checker.items_peak,
            measured: self.load_end - warm_up,
            confirmed,
            latencies,
            coverage: self.coverage,
        }
    }
}

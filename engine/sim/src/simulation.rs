//! One run of a cluster, from its start to its outcome.

use crate::agenda::{Agenda, Happening, Task};
use crate::archive::Archive;
use crate::byzantine::Liar;
use crate::checker::Checker;
use crate::clients::Clients;
use crate::foreign::Shared;
use crate::keys::Keys;
use crate::network::Links;
use crate::node::Node;
use crate::phases::{Backlog, Headway, REVIEW_INTERVAL};
use crate::plan::Plan;
use crate::users::User;
use crate::{
    Behaviour, Config, Coverage, Incident, Outcome, Promise, Random, Violation, coin_attack,
};
use alea_protocol::{Action, Time};
use alea_wire::store::Fence;
use alea_wire::{ReplicaId, Version};
use rand::{Rng, SeedableRng};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

/// Runs one seed. The same configuration and seed give the same outcome. Where panics unwind, one
/// is reported as a violation.
pub fn run(config: &Config, seed: u64) -> Outcome {
    let finished = catch_unwind(AssertUnwindSafe(|| match config.changes {
        true => crate::epochs::run(config, seed),
        false => Simulation::new(config, seed).finish(),
    }));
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
    /// One per replica, in order, then the twins.
    pub(crate) nodes: Vec<Node>,
    /// When each core is free, and the disk if all share one.
    pub(crate) cores: Vec<Time>,
    pub(crate) disk_free: Time,
    pub(crate) links: Links,
    pub(crate) keys: Keys,
    pub(crate) clients: Clients,
    pub(crate) users: Vec<User>,
    pub(crate) checker: Checker,
    pub(crate) archive: Archive,
    pub(crate) shared: Shared,
    pub(crate) coverage: Coverage,
    /// Whether the load and the faults go on.
    pub(crate) loaded: bool,
    /// The share of the load that is over.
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
        let mut simulation = Self {
            config: config.clone(),
            keys: plan.keys(config, &mut random),
            checker: Checker::new(plan.parameters, plan.version),
            plan,
            random,
            now: Time::ZERO,
            agenda: Agenda::default(),
            nodes: Vec::new(),
            cores: vec![Time::ZERO; config.shared_cores.unwrap_or(2 * config.replicas)],
            disk_free: Time::ZERO,
            links: Links::new(config.network, config.replicas),
            clients: Clients::new(config.replicas),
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
        simulation.add_nodes();
        simulation.open_agenda();
        for habits in simulation.plan.users.clone() {
            simulation.add_user(habits);
        }
        let is_old = simulation.plan.version == Version::One;
        (simulation.coverage).add("runs_of_version_1", is_old.into());
        if simulation.plan.attacks_coin {
            let attack = coin_attack(config, seed);
            simulation
                .coverage
                .add("coins_learnt_early", attack.coins_learnt.into());
            if attack.decisions.contains(&None) {
                let detail = "a scheduler that learns the coin keeps an agreement from ending";
                simulation.checker.violate(Promise::Progress, detail.into());
            } else if attack.decisions != [attack.decisions[0]; 3] {
                let detail = "an agreement under attack decided both ways";
                simulation
                    .checker
                    .violate(Promise::Agreement, detail.into());
            }
        }
        simulation
    }

    fn add_nodes(&mut self) {
        let committee = self.plan.parameters.committee;
        let mut roles: Vec<_> = committee.replicas().map(|id| (id, None)).collect();
        let mut plot = None;
        for (id, behaviours) in &self.plan.byzantine {
            let mut liar = Liar::new(behaviours, committee, &mut self.random);
            if self.plan.collusion && liar.does(Behaviour::Scheming) {
                liar.scheme = plot.get_or_insert(liar.scheme).clone();
            }
            if behaviours.contains(&Behaviour::Twins) {
                let mut twin = liar.clone();
                // Each peer hears one twin, the other, or both.
                for peer in committee.replicas() {
                    match self.random.random_range(0..3) {
                        0 => liar.audience.remove(peer),
                        1 => twin.audience.remove(peer),
                        _ => false,
                    };
                }
                roles.push((*id, Some(twin)));
            }
            roles[id.index()].1 = Some(liar);
        }
        for (id, liar) in roles {
            let storage = self.new_storage(id, Fence::None);
            self.nodes.push(Node::new(id, liar, storage));
        }
        (0..self.nodes.len()).for_each(|node| self.start(node));
        self.refresh_links();
    }

    fn open_agenda(&mut self) {
        self.agenda
            .add(Duration::from_millis(200), Happening::Request);
        self.agenda.add(REVIEW_INTERVAL, Happening::Review);
        let at = self.up_to(2 * self.plan.trouble_interval);
        self.agenda.add(at, Happening::Chaos);
        if !self.plan.byzantine.is_empty() {
            self.agenda
                .add(Duration::from_millis(100), Happening::Mischief);
        }
        if let Some(id) = self.plan.straggler {
            let delay = self.up_to(Duration::from_secs(3));
            self.later(delay, Incident::PowerLoss(id));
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
                Happening::Arrival(flight) => self.arrive(flight),
                Happening::Local { node, life, task } => {
                    if life == self.nodes[node].life {
                        self.perform(node, task);
                    }
                }
                Happening::Connect(a, b) => self.connect(a, b),
                Happening::Incident(incident) if self.loaded => self.inject(incident),
                Happening::Incident(incident @ Incident::Restart(_)) => self.inject(incident),
                Happening::Incident(_) => {}
                Happening::Request => self.send_request(),
                Happening::User(task) => self.run_task(*task),
                Happening::Chaos => self.cause_trouble(),
                Happening::Mischief => self.make_mischief(),
                Happening::Review => self.review(),
            }
        }
    }

    fn trace(&mut self, happening: &Happening) {
        let (kind, node) = match happening {
            Happening::Arrival(flight) => (8 + u64::from(flight.from.0), flight.node),
            Happening::Local {
                node,
                task: Task::Handle(_),
                ..
            } => (1, *node),
            Happening::Local { node, .. } => (2, *node),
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

    pub(crate) fn correct(&self) -> impl Iterator<Item = ReplicaId> {
        let replicas = self.plan.parameters.committee.replicas();
        replicas.filter(|id| !self.plan.is_faulty(*id))
    }

    /// Adds what a correct node's machine has counted to the run's totals.
    pub(crate) fn add_up_totals(&mut self, node: usize) {
        let state = &self.nodes[node];
        if let (Some(machine), None) = (&state.machine, &state.liar) {
            let report = machine.report();
            self.agreements.0 += report.rounds;
            self.agreements.1 += report.batches;
            self.coverage.add("real_coins", report.coins);
            self.coverage.add("fetched_batches", report.fetched);
            self.checker.inspect(state.id, &report);
        }
    }

    /// Runs to the end of the load, heals everything, and waits for all that is owed.
    pub fn finish(mut self) -> Outcome {
        self.run_for(Duration::MAX);
        let correct: Vec<_> = self.correct().map(ReplicaId::index).collect();
        correct.iter().for_each(|&node| self.add_up_totals(node));
        if self.config.protocol.recovers {
            self.checker.count_copies();
        }
        if self.checker.broken.is_none() && !correct.is_empty() {
            let node = correct[self.random.random_range(0..correct.len())];
            self.verify_disk(node);
        }
        let ledger = self.checker.ledger();
        let warm_up = self.load_end / 5;
        let (confirmed, latencies) = self.clients.measure(warm_up, self.load_end);
        let messages: u64 = correct.iter().map(|&node| self.nodes[node].frames).sum();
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

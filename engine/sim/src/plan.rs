//! What a seed makes of a configuration.
//!
//! Each seed turns on only some of the faults. With all of them at once, the loud ones would hide
//! what only a quiet mix brings out.

use crate::epoch::Nodes;
use crate::incidents::Trouble;
use crate::users::Habits;
use crate::{Behaviour, Config, Faults, Random, Workload, pick};
use alea_config::{BATCH_SIZE_DEFAULT, PIPELINE_DEFAULT};
use alea_protocol::{Limits, snapshots};
use alea_wire::limits::{BATCH_BYTES_DEFAULT, BATCH_BYTES_HIGHEST, KEYED_WINDOW, PIPELINE_MAX};
use alea_wire::limits::{TURN_WINDOW, WINDOW_DEFAULT};
use alea_wire::{ClusterId, Committee, Parameters, ReplicaId, Version};
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};
use std::time::Duration;

/// The work after which the load ends early: in a run that measures, a short one that hunts for
/// bugs, and a long one, which has time to prune and jump.
const MEASURING_WORK: u64 = 5_000_000;
const SHORT_WORK: u64 = 3_500;

const LONG_WORK: u64 = 60_000;

/// Delays up to this leave a cluster quick.
const BRISK: Duration = Duration::from_millis(20);

const LOGGED_BYTES_PER_SECOND_MAX: f64 = 1e6;

/// The retention that prunes nothing.
pub(crate) const KEEP_ALL: u64 = u64::MAX / 4;

/// All but the first count among the f of every epoch that the node is a member of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Nature {
    Correct,
    /// It may lose its data directory under load.
    Forgetful,
    /// It may stop for good under load.
    Mortal,
    /// It never starts.
    Absent,
    Byzantine(Vec<Behaviour>),
}

#[derive(Debug)]
pub(crate) struct Plan {
    /// Those of the first epoch.
    pub parameters: Parameters,
    pub version: Version,
    pub batch_size: usize,
    pub pipeline: usize,
    pub limits: Limits,
    /// The bounds of the application, if there is one, and whether it keeps its state in a database.
    pub application: Option<snapshots::Limits>,
    pub has_database: bool,
    pub workload: Workload,
    /// How many members plain clients use, at most.
    pub entrances: usize,
    /// Whether clients repeat requests and vary their anchors and sizes.
    pub unruly_clients: bool,
    /// The real clients.
    pub users: Vec<Habits>,
    pub duration: Duration,
    /// Whether the load goes on after the faults, until what they held up is done.
    pub load_lingers: bool,
    pub work_max: u64,
    /// Whether records go to a real log.
    pub logged: bool,
    pub segment_bytes: u64,
    pub retention_bytes: u64,
    pub founders: Vec<Nature>,
    /// Whether operators vote the faulty members out once the load has ended. They do in any case if
    /// no change was made until then.
    pub tidies: bool,
    /// A founder whose batches its peers refuse in the first epoch, as for lack of their check.
    pub refused: Option<usize>,
    /// Whether those that scheme follow one scheme.
    pub collusion: bool,
    /// The founder that is down for most of the load.
    pub straggler: Option<usize>,
    /// The share of the load after which it may come back.
    pub straggles_until: f64,
    /// The only node whose batches the network lets through under load.
    pub favourite: Option<usize>,
    /// A baseline cannot end an epoch on one proposal. In place of a favourite it has f replicas
    /// whose frames all come too late.
    pub laggards: Nodes,
    pub attacks_coin: bool,
    pub troubles: Vec<Trouble>,
    /// The mean time between two of them.
    pub trouble_interval: Duration,
    pub roughness: Option<Roughness>,
}

/// How unevenly the network, disks and cores work.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Roughness {
    /// The most that is usually added to a packet's delay.
    pub jitter: Duration,
    /// The chance that a packet takes up to two seconds more.
    pub stray: f64,
    /// The longest write or job.
    pub slowness: Duration,
}

impl Plan {
    pub fn new(config: &Config, random: &mut Random) -> Self {
        let committee = Committee::new(config.replicas).expect("N is from 1 to 128");
        // A B that was asked for gets a limit in bytes that lets it count.
        let batch_bytes =
            (config.batch_size.unwrap_or(0)).saturating_mul(config.transaction_bytes + 8);
        let mut plan = Self {
            parameters: Parameters {
                cluster: ClusterId(random.random()),
                committee,
                preset: config.preset,
                window: WINDOW_DEFAULT,
                keyed_window: KEYED_WINDOW,
                batch_bytes_max: batch_bytes.clamp(BATCH_BYTES_DEFAULT, BATCH_BYTES_HIGHEST),
            },
            version: Version::LATEST,
            batch_size: BATCH_SIZE_DEFAULT,
            pipeline: PIPELINE_DEFAULT,
            limits: Limits::default(),
            application: None,
            has_database: false,
            workload: Workload::Saturate,
            entrances: usize::MAX,
            unruly_clients: false,
            users: Vec::new(),
            load_lingers: false,
            duration: Duration::from_secs(10),
            work_max: MEASURING_WORK,
            logged: config.protocol.recovers,
            segment_bytes: 4 << 20,
            retention_bytes: 16 << 20,
            founders: vec![Nature::Correct; config.replicas],
            tidies: false,
            refused: None,
            collusion: false,
            straggler: None,
            straggles_until: 1.0,
            favourite: None,
            laggards: Nodes::default(),
            attacks_coin: false,
            troubles: Vec::new(),
            trouble_interval: Duration::ZERO,
            roughness: None,
        };
        let mut faulty = Vec::from_iter(0..config.replicas);
        faulty.shuffle(random);
        faulty.truncate(committee.faulty());
        if config.changes || matches!(config.faults, Faults::Byzantine | Faults::All) {
            plan.roughen(random, config);
        }
        for &node in &faulty {
            plan.founders[node] = plan.draw_nature(random, config);
        }
        match config.faults {
            Faults::Scheduler => {
                plan.favourite = Some(random.random_range(0..config.replicas));
                plan.attacks_coin = true;
                plan.duration = Duration::from_secs(10) * config.replicas as u32;
            }
            Faults::All => plan.mix(random, &faulty, config),
            Faults::None | Faults::Crash | Faults::Byzantine => {}
        }
        if config.protocol.foreign.is_some() && plan.favourite.take().is_some() {
            plan.laggards = Nodes::of(faulty);
        }
        plan.obey(config);
        plan.choose_users(random, config);
        plan
    }

    /// Whether to add something that makes a run longer. That costs the square of N or more, and
    /// what it reaches hardly depends on N.
    pub fn affords(&self, random: &mut Random) -> bool {
        let size = self.parameters.committee.size().max(4) as u32;
        random.random_ratio(16, size * size)
    }

    fn roughen(&mut self, random: &mut Random, config: &Config) {
        self.application =
            (config.protocol.recovers && random.random_ratio(2, 3)).then(Default::default);
        self.has_database = random.random_ratio(1, 3);
        if config.protocol.recovers && random.random_ratio(3, 4) {
            self.shrink_bounds(random, config);
        }
        let committee = self.parameters.committee;
        self.batch_size = pick(random, &[1, 2, 5, 20]);
        self.pipeline = random.random_range(1..=PIPELINE_MAX.min(committee.turn_window() as usize));
        self.parameters.window = pick(random, &[16, 16, 40, 256, WINDOW_DEFAULT]);
        self.parameters.keyed_window = pick(random, &[4, 16, 40, 256]);
        self.workload = Workload::Steady(pick(random, &[2.0, 8.0, 30.0, 100.0]));
        self.unruly_clients = true;
        self.version = pick(random, &[Version::One, Version::Two, Version::Three]);
        self.load_lingers = self.affords(random) && random.random_ratio(1, 3);
        self.collusion = random.random_ratio(3, 4);
        self.work_max = SHORT_WORK * committee.size().div_ceil(3) as u64;
        self.segment_bytes = pick(random, &[32 << 10, 128 << 10, 512 << 10]);
        self.retention_bytes = pick(random, &[0, 0, 1 << 20, KEEP_ALL, KEEP_ALL]);
        // A change takes a dozen blocks one after another, so most of those runs are less rough.
        let is_eased = config.changes && random.random_ratio(2, 3);
        let ease = if is_eased { 8 } else { 1 };
        self.roughness = Some(Roughness {
            jitter: Duration::from_millis(pick(random, &[1, 20, 100, 400])) / ease,
            stray: pick(random, &[0.0, 0.002, 0.03]) / f64::from(ease),
            slowness: Duration::from_millis(pick(random, &[1, 10, 80])) / ease,
        });
        if config.changes {
            self.workload = Workload::Steady(pick(random, &[1.0, 2.0, 5.0, 20.0]));
            let is_long = self.affords(random) && random.random_ratio(1, 5);
            self.work_max *= if is_long { 6 } else { 2 };
            self.duration = Duration::from_secs(60);
            self.tidies = self.affords(random) && random.random_ratio(1, 3);
            self.refused = (self.tidies && random.random_ratio(1, 3)).then_some(0);
            self.refused.take_if(|_| config.replicas < 3);
        }
    }

    /// Each bound is the least that is correct, nearly that, or the server's.
    fn shrink_bounds(&mut self, random: &mut Random, config: &Config) {
        let turns = pick(random, &[1, 2, 2, 4, 4, TURN_WINDOW]);
        self.parameters.committee = self.parameters.committee.with_turn_window(turns);
        // Batches of a few transactions then count as large. An epoch config allows no such limit.
        let has_own_load = config.batch_size.is_none() && config.workload.is_none();
        if has_own_load && !config.changes && config.transaction_bytes <= 256 && random.random() {
            self.parameters.batch_bytes_max = 16 << 10;
        }
        let usual = Limits::default();
        let mut size = |least: usize, usual: usize| pick(random, &[least, least, least + 2, usual]);
        let millis = |count: usize| Duration::from_millis(count as u64);
        self.limits = Limits {
            states: size(1, usual.states).max(size(1, usual.states)),
            reconfig_states: size(1, usual.reconfig_states),
            member_votes: size(100, usual.member_votes.into()) as u16,
            unsynced_turns: size(1, usual.unsynced_turns),
            declines: size(0, usual.declines as usize) as u64,
            loads_per_peer: size(1, usual.loads_per_peer),
            fetches_per_peer: size(1, usual.fetches_per_peer),
            fetches_ahead: size(1, usual.fetches_ahead),
            repairs: size(1, usual.repairs),
            history_windows: size(0, usual.history_windows as usize) as u64,
            nudge_burst: size(1, usual.nudge_burst as usize) as u32,
            retry: millis(size(100, 500).max(size(100, 500)).max(size(100, 500))),
            checkpoint_interval: millis(size(100, 400).max(size(100, 400))),
            stall: millis(size(0, 3000)),
        };
        self.application = self.application.map(|usual| snapshots::Limits {
            chunk_bytes: 1024,
            page_chunks: size(1, 1024).next_power_of_two() as u64,
            chunks_in_flight: size(1, usual.chunks_in_flight),
            pace_chunks: size(1, 16) as u64,
            resume_wait: millis(size(0, 5000)),
            patience: size(1, 8) as u32,
            preparing_for: millis(size(0, 4000)),
            kept_for: millis(size(5000, 120_000)),
            set_aside_rest: millis(size(0, 200)),
            hashes_kept: size(1, usual.hashes_kept),
            hashes_sent: size(1, usual.hashes_sent),
            repair_waits: size(0, 100) as u32,
            ..usual
        });
    }

    /// The nature of one of the f.
    pub fn draw_nature(&self, random: &mut Random, config: &Config) -> Nature {
        // Rejoining takes four round windows.
        let is_brief = self.parameters.committee.round_window() <= 16;
        match (config.faults, random.random_range(0..10)) {
            (Faults::None | Faults::Scheduler, _) | (Faults::All, 0) => Nature::Correct,
            (Faults::Crash, _) | (Faults::All, 1) => Nature::Absent,
            (Faults::All, 2) if config.protocol.recovers => Nature::Mortal,
            (Faults::All, 3 | 4) if is_brief && config.protocol.recovers => Nature::Forgetful,
            _ => Nature::Byzantine(behaviours(random, config)),
        }
    }

    fn mix(&mut self, random: &mut Random, faulty: &[usize], config: &Config) {
        let recovers = config.protocol.recovers;
        let possible = (Trouble::ALL.into_iter()).filter(|it| recovers || it.loses_nothing());
        self.troubles = possible.filter(|_| random.random()).collect();
        self.trouble_interval = Duration::from_millis(pick(random, &[150, 500, 1500]));
        self.trouble_interval *= if config.changes { 4 } else { 1 };
        // A change needs everyone, so changes follow each other closely only when little goes wrong.
        if config.changes && random.random_ratio(1, 6) {
            (self.troubles, self.trouble_interval) = (vec![Trouble::Sleep], self.duration);
            (self.workload, self.work_max) = (Workload::Steady(1.0), 2 * self.work_max);
            return self.founders.fill(Nature::Correct);
        }
        self.attacks_coin = random.random_ratio(1, 10);
        if random.random_ratio(1, 12) {
            self.favourite = Some(random.random_range(0..config.replicas));
        }
        let turns = self.parameters.committee.turn_window();
        let odds = if turns < TURN_WINDOW { 2 } else { 8 };
        if !recovers || faulty.is_empty() || !self.affords(random) || !random.random_ratio(1, odds)
        {
            return;
        }
        self.duration = Duration::from_secs(150);
        self.work_max = (LONG_WORK * (turns + 2) / (TURN_WINDOW + 2)).max(self.work_max);
        self.trouble_interval *= 3;
        self.retention_bytes = pick(random, &[0, 0, 0, 0, 1 << 20, KEEP_ALL]);
        // With one busy queue, every batch takes the log a whole turn further.
        self.entrances = pick(random, &[1, 1, 2, 4]);
        self.straggles_until = pick(random, &[0.3, 0.5, 0.7, 1.0]);
        // In a siege all f scheme while a correct replica is away, and little else goes wrong.
        let is_siege = random.random_ratio(2, 3);
        if is_siege {
            self.troubles.retain(|_| random.random_ratio(1, 4));
            self.segment_bytes = pick(random, &[32 << 10, self.segment_bytes]);
            self.parameters.window = pick(random, &[16, self.parameters.window]);
            for &node in faulty {
                self.founders[node] = Nature::Byzantine(vec![Behaviour::Scheming]);
            }
        } else if random.random() {
            self.founders[faulty[0]] = Nature::Forgetful;
        }
        if is_siege || random.random_ratio(2, 3) {
            let correct = (0..config.replicas).filter(|&it| self.founders[it] == Nature::Correct);
            self.straggler = Vec::from_iter(correct).choose(random).copied();
        }
    }

    /// What the configuration fixes overrides the seed.
    fn obey(&mut self, config: &Config) {
        self.workload = config.workload.unwrap_or(self.workload);
        self.batch_size = config.batch_size.unwrap_or(self.batch_size);
        if self.workload == Workload::Lone {
            self.duration = Duration::from_secs(120);
        }
        if let Some(duration) = config.duration {
            (self.duration, self.work_max) = (duration, u64::MAX);
        }
        if !config.byzantine.is_empty() || !config.absent.is_empty() {
            self.founders.fill(Nature::Correct);
            self.straggler = None;
        }
        for (id, behaviours) in &config.byzantine {
            self.founders[id.index()] = Nature::Byzantine(behaviours.clone());
        }
        (config.absent.iter()).for_each(|id| self.founders[id.index()] = Nature::Absent);
        // N copies of a heavy load would not fit in memory, and nothing would read them.
        let heavy = match self.workload {
            Workload::Steady(rate) => {
                rate * (config.transaction_bytes + 4) as f64 > LOGGED_BYTES_PER_SECOND_MAX
            }
            workload => workload == Workload::Saturate,
        };
        self.logged &= (config.keeps_logs && !heavy) || self.roughness.is_some();
        self.attacks_coin &= config.protocol.recovers;
    }

    /// Only runs that hunt for bugs with a load of the seed's choosing have users.
    fn choose_users(&mut self, random: &mut Random, config: &Config) {
        let hunts = self.roughness.is_some() && config.workload.is_none();
        if !hunts || !config.protocol.recovers || !self.affords(random) {
            return;
        }
        let is_liar = |&node: &usize| matches!(self.founders[node], Nature::Byzantine(_));
        let liars = Vec::from_iter((0..config.replicas).filter(is_liar));
        // In a run about users, faulty replicas scheme, and the cluster itself gives no excuse.
        let is_free = config.byzantine.is_empty() && config.batch_size.is_none();
        let is_about_users = is_free && self.straggler.is_none() && random.random_ratio(1, 4);
        if let Some(roughness) = self.roughness.as_mut().filter(|_| is_about_users) {
            (roughness.jitter, roughness.slowness) = (BRISK, BRISK / 4);
            (self.batch_size, self.parameters.window) = (20, WINDOW_DEFAULT);
            for &node in &liars {
                self.founders[node] = Nature::Byzantine(vec![Behaviour::Scheming]);
            }
        }
        for _ in 0..pick(random, &[0, 1, 1, 2]).max(is_about_users.into()) {
            let trusts = is_about_users || random.random();
            let liar = liars.choose(random).filter(|_| trusts).copied();
            let seat = liar.unwrap_or_else(|| random.random_range(0..config.replicas));
            let habits = Habits::draw(ReplicaId(seat as u16), self.batch_size, random);
            self.users.push(habits);
        }
    }

    /// Whether a correct replica orders a user's backlog within seconds.
    pub fn is_brisk(&self) -> bool {
        let is_quick = |it: Roughness| it.jitter.max(it.slowness) <= BRISK;
        self.batch_size >= 5 && self.roughness.is_none_or(is_quick)
    }
}

fn behaviours(random: &mut Random, config: &Config) -> Vec<Behaviour> {
    // The kinds that it tells apart are those of Alea's messages.
    let schemes = config.protocol.foreign.is_none() && random.random_ratio(2, 3);
    if schemes && random.random() {
        return vec![Behaviour::Scheming];
    }
    let count = pick(random, &[1, 1, 2, 3, 6]);
    let mut chosen = Vec::from_iter(Behaviour::ALL.choose_multiple(random, count).copied());
    // These two do the most harm, and go with any of the others.
    chosen.extend(random.random_ratio(1, 5).then_some(Behaviour::Twins));
    chosen.extend(random.random_ratio(1, 2).then_some(Behaviour::Deserter));
    chosen.extend(schemes.then_some(Behaviour::Scheming));
    chosen
}

//! What a seed makes of a configuration.
//!
//! Each seed turns on only some of the faults. With all of them at once, the loud ones would hide
//! what only a quiet mix brings out.

use crate::incidents::Trouble;
use crate::keys::Keys;
use crate::users::Habits;
use crate::{Behaviour, Config, Faults, Random, Workload};
use alea_config::{BATCH_SIZE_DEFAULT, PIPELINE_DEFAULT};
use alea_protocol::{Flaw, Settings};
use alea_wire::limits::{BATCH_BYTES_DEFAULT, BATCH_BYTES_HIGHEST, PIPELINE_MAX, WINDOW_DEFAULT};
use alea_wire::peer::Message;
use alea_wire::{ClusterId, Committee, Parameters, ReplicaId, ReplicaSet, Version};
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

#[derive(Debug)]
pub(crate) struct Plan {
    pub parameters: Parameters,
    pub version: Version,
    pub batch_size: usize,
    pub pipeline: usize,
    pub workload: Workload,
    /// The replicas that clients use.
    pub entrances: Vec<ReplicaId>,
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
    /// Down from the start, for ever.
    pub absent: ReplicaSet,
    pub byzantine: Vec<(ReplicaId, Vec<Behaviour>)>,
    /// Whether those that scheme follow one scheme.
    pub collusion: bool,
    /// The replica that will lose its disk. It counts among the f.
    pub forgetful: Option<ReplicaId>,
    /// The replica that is down for most of the load.
    pub straggler: Option<ReplicaId>,
    /// The share of the load after which it may come back.
    pub straggles_until: f64,
    /// The only replica whose batches the network lets through under load.
    pub favourite: Option<ReplicaId>,
    /// A baseline cannot end an epoch on one proposal. In place of a favourite it has f replicas
    /// whose frames all come too late.
    pub laggards: ReplicaSet,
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

fn pick<T: Copy>(random: &mut Random, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())]
}

impl Plan {
    pub fn new(config: &Config, random: &mut Random) -> Self {
        let committee = Committee::new(config.replicas).expect("N is from 1 to 128");
        let batch_size = config.batch_size.unwrap_or(BATCH_SIZE_DEFAULT);
        // A B that was asked for gets a limit in bytes that lets it count.
        let batch_bytes =
            (config.batch_size.unwrap_or(0)).saturating_mul(config.transaction_bytes + 8);
        let mut plan = Self {
            parameters: Parameters {
                cluster: ClusterId(random.random()),
                committee,
                preset: config.preset,
                window: WINDOW_DEFAULT,
                keyed_window: alea_wire::limits::KEYED_WINDOW,
                batch_bytes_max: batch_bytes.clamp(BATCH_BYTES_DEFAULT, BATCH_BYTES_HIGHEST),
            },
            version: Version::LATEST,
            batch_size,
            pipeline: PIPELINE_DEFAULT,
            workload: Workload::Saturate,
            entrances: committee.replicas().collect(),
            unruly_clients: false,
            users: Vec::new(),
            load_lingers: false,
            duration: Duration::from_secs(10),
            work_max: MEASURING_WORK,
            logged: config.protocol.recovers,
            segment_bytes: 4 << 20,
            retention_bytes: 16 << 20,
            absent: ReplicaSet::default(),
            byzantine: Vec::new(),
            collusion: false,
            forgetful: None,
            straggler: None,
            straggles_until: 1.0,
            favourite: None,
            laggards: ReplicaSet::default(),
            attacks_coin: false,
            troubles: Vec::new(),
            trouble_interval: Duration::ZERO,
            roughness: None,
        };
        let mut faulty = plan.entrances.clone();
        faulty.shuffle(random);
        faulty.truncate(committee.faulty());
        let laggards = faulty.iter().copied().collect();
        match config.faults {
            Faults::None => {}
            Faults::Crash => plan.absent = faulty.into_iter().collect(),
            Faults::Scheduler => {
                plan.favourite = Some(pick(random, &plan.entrances));
                plan.attacks_coin = true;
                plan.duration = Duration::from_secs(10) * config.replicas as u32;
            }
            Faults::Byzantine => {
                plan.roughen(random);
                plan.byzantine = faulty
                    .into_iter()
                    .map(|id| (id, behaviours(random, config)))
                    .collect();
            }
            Faults::All => plan.mix(random, faulty, config),
        }
        if config.protocol.foreign.is_some() && plan.favourite.take().is_some() {
            plan.laggards = laggards;
        }
        plan.obey(config);
        plan.choose_entrances(random);
        plan.choose_users(random, config);
        plan
    }

    /// Whether to add something that makes a run longer. That costs the square of N or more, and
    /// what it reaches hardly depends on N.
    fn affords(&self, random: &mut Random) -> bool {
        let size = self.parameters.committee.size().max(4) as u32;
        random.random_ratio(16, size * size)
    }

    fn roughen(&mut self, random: &mut Random) {
        self.batch_size = pick(random, &[1, 2, 5, 20]);
        self.pipeline = random.random_range(1..=PIPELINE_MAX);
        self.parameters.window = pick(random, &[16, 16, 40, 256, WINDOW_DEFAULT]);
        self.parameters.keyed_window = pick(random, &[4, 16, 40, 256]);
        self.workload = Workload::Steady(pick(random, &[2.0, 8.0, 30.0, 100.0]));
        self.unruly_clients = true;
        self.version = pick(random, &[Version::One, Version::Two, Version::Three]);
        self.load_lingers = self.affords(random) && random.random_ratio(1, 3);
        self.collusion = random.random_ratio(3, 4);
        self.work_max = SHORT_WORK * self.parameters.committee.size().div_ceil(3) as u64;
        self.segment_bytes = pick(random, &[32 << 10, 128 << 10, 512 << 10]);
        self.retention_bytes = pick(random, &[0, 1 << 20, 64 << 20]);
        self.roughness = Some(Roughness {
            jitter: Duration::from_millis(pick(random, &[1, 20, 100, 400])),
            stray: pick(random, &[0.0, 0.002, 0.03]),
            slowness: Duration::from_millis(pick(random, &[1, 10, 80])),
        });
    }

    fn mix(&mut self, random: &mut Random, faulty: Vec<ReplicaId>, config: &Config) {
        self.roughen(random);
        let recovers = config.protocol.recovers;
        let possible = Trouble::ALL
            .into_iter()
            .filter(|t| recovers || t.loses_nothing());
        self.troubles = possible.filter(|_| random.random()).collect();
        self.trouble_interval = Duration::from_millis(pick(random, &[150, 500, 1500]));
        self.attacks_coin = random.random_ratio(1, 10);
        if random.random_ratio(1, 12) {
            self.favourite = Some(pick(random, &self.entrances));
        }
        let long =
            recovers && !faulty.is_empty() && self.affords(random) && random.random_ratio(1, 4);
        // In a siege all f scheme while a correct replica is away, and little else goes wrong.
        let siege = long && random.random();
        if siege {
            self.troubles.retain(|_| random.random_ratio(1, 3));
        }
        for id in faulty {
            match random.random_range(0..10) {
                _ if siege => self.byzantine.push((id, vec![Behaviour::Scheming])),
                0..3 if long && self.forgetful.is_none() => self.forgetful = Some(id),
                0 | 3 => drop(self.absent.insert(id)),
                4 | 5 => {}
                6 | 7 if long && self.straggler.is_none() => self.straggler = Some(id),
                _ => self.byzantine.push((id, behaviours(random, config))),
            }
        }
        if long {
            self.duration = Duration::from_secs(150);
            self.work_max = LONG_WORK;
            self.trouble_interval *= 4;
            self.retention_bytes = pick(random, &[0, 0, 0, 1 << 20, 2 << 20, 64 << 20]);
            // With one busy queue, every batch takes the log a whole turn further.
            self.entrances.shuffle(random);
            self.entrances.truncate(pick(random, &[1, 1, 2, 4]));
            let replicas = self.parameters.committee.replicas();
            let correct = Vec::from_iter(replicas.filter(|id| !self.is_faulty(*id)));
            if siege || random.random() {
                self.straggler.get_or_insert(pick(random, &correct));
            }
            self.straggles_until = pick(random, &[0.3, 0.7, 1.0, 1.0]);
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
        if !config.byzantine.is_empty() {
            self.byzantine = config.byzantine.clone();
            (self.absent, self.forgetful) = (ReplicaSet::default(), None);
            self.straggler = None;
        }
        if !config.absent.is_empty() {
            self.absent = config.absent.iter().copied().collect();
        }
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

    fn choose_entrances(&mut self, random: &mut Random) {
        // Other faulty replicas can stall the queue of one that lost its disk.
        let unreliable = self.forgetful.filter(|_| !self.only_disk_is_lost());
        let reliable = |id: &ReplicaId| !self.is_faulty(*id) && Some(*id) != unreliable;
        let all: Vec<_> = self
            .parameters
            .committee
            .replicas()
            .filter(reliable)
            .collect();
        self.entrances.retain(|id| all.contains(id));
        if self.entrances.is_empty() {
            self.entrances.extend(all.choose(random));
        }
    }

    /// Only runs that hunt for bugs with a load of the seed's choosing have users.
    fn choose_users(&mut self, random: &mut Random, config: &Config) {
        let hunts = self.roughness.is_some() && config.workload.is_none();
        if !hunts || !config.protocol.recovers || !self.affords(random) {
            return;
        }
        let replicas = Vec::from_iter(self.parameters.committee.replicas());
        // In a run about users, faulty replicas scheme, and the cluster itself gives no excuse.
        let is_free = config.byzantine.is_empty() && config.batch_size.is_none();
        let is_about_users = is_free && self.straggler.is_none() && random.random_ratio(1, 4);
        if let Some(roughness) = self.roughness.as_mut().filter(|_| is_about_users) {
            (roughness.jitter, roughness.slowness) = (BRISK, BRISK / 4);
            (self.batch_size, self.parameters.window) = (20, WINDOW_DEFAULT);
            for (_, behaviours) in &mut self.byzantine {
                *behaviours = vec![Behaviour::Scheming];
            }
        }
        for _ in 0..pick(random, &[0, 1, 1, 2]).max(is_about_users.into()) {
            let trusts = is_about_users || random.random();
            let faulty = self.byzantine.choose(random).filter(|_| trusts);
            let replica = faulty.map_or_else(|| pick(random, &replicas), |faulty| faulty.0);
            (self.users).push(Habits::draw(replica, self.batch_size, random));
        }
    }

    /// Whether a correct replica orders a user's backlog within seconds.
    pub fn is_brisk(&self) -> bool {
        let is_quick = |it: Roughness| it.jitter.max(it.slowness) <= BRISK;
        self.batch_size >= 5 && self.roughness.is_none_or(is_quick)
    }

    /// Whether a replica is Byzantine or absent, so that nothing is expected of it.
    pub fn is_faulty(&self, id: ReplicaId) -> bool {
        self.absent.contains(id) || self.byzantine.iter().any(|entry| entry.0 == id)
    }

    /// Whether the scheduler keeps this message back under load.
    pub fn holds_back(&self, from: ReplicaId, message: &Message) -> bool {
        match message {
            Message::Send { .. } => self.favourite.is_some_and(|favourite| favourite != from),
            _ => self.laggards.contains(from),
        }
    }

    /// Whether a rejoin must come to its end. That takes every peer's help.
    pub fn only_disk_is_lost(&self) -> bool {
        self.absent.is_empty() && self.byzantine.is_empty()
    }

    pub fn settings(&self, config: &Config, me: ReplicaId) -> Settings {
        let seed = me.0.into();
        let mut settings = Settings::new(self.parameters, me, self.batch_size, self.pipeline, seed);
        (settings.version, settings.flaw) = (self.version, config.flaw);
        settings
    }

    pub fn keys(&self, config: &Config, random: &mut Random) -> Keys {
        let Parameters {
            cluster, committee, ..
        } = self.parameters;
        let threshold = committee.quorum() - usize::from(config.flaw == Some(Flaw::SmallQuorum));
        match config.real_crypto {
            true => Keys::real(cluster, threshold, committee.size(), random),
            false => Keys::stand_in(cluster, threshold),
        }
    }
}

fn behaviours(random: &mut Random, config: &Config) -> Vec<Behaviour> {
    // The kinds that it tells apart are those of Alea's messages.
    let schemes = config.protocol.foreign.is_none() && random.random();
    if schemes && random.random() {
        return vec![Behaviour::Scheming];
    }
    let count = pick(random, &[1, 1, 2, 3, 6]);
    let mut chosen: Vec<_> = Behaviour::ALL
        .choose_multiple(random, count)
        .copied()
        .collect();
    // These two do the most harm, and go with any of the others.
    chosen.extend(random.random_ratio(1, 5).then_some(Behaviour::Twins));
    chosen.extend(random.random_ratio(1, 2).then_some(Behaviour::Deserter));
    chosen.extend(schemes.then_some(Behaviour::Scheming));
    chosen
}

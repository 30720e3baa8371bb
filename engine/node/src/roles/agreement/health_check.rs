//! Judging whether this replica can order now.
//!
//! Time is counted in ticks, so that a replica that was itself paused blames nothing for it. No
//! verdict reaches the protocol: it only changes what operators and waiting clients are told.

use crate::shared::Verdict;
use alea_wire::health::Trouble;
use alea_wire::link::Ability;
use alea_wire::{Committee, MemberId, ReplicaId, ReplicaSet};
use std::time::Duration;

const TICKS_PER_SECOND: u64 = 4;
pub(super) const TICK: Duration = Duration::from_millis(1000 / TICKS_PER_SECOND);

/// How long one call to the disk, or one wait for the application or a checkpoint, may take.
const STUCK_SECONDS: u64 = 5;

/// How long its own batches may wait without one of them being delivered.
const STALLED_SECONDS: u64 = 10;

/// How long any other trouble lasts before it is logged and waiting clients are turned away. A
/// start or a reconnection is over by then.
const GRACE_SECONDS: u64 = 5;

/// What the replica can see of itself and its peers.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Signs {
    pub(super) position: u64,
    /// The number of the disk's call that is under way.
    pub(super) disk_call: Option<u64>,
    /// While the log waits for room, how much the disk has.
    pub(super) full_disk: Option<u64>,
    /// While work waits, how many of its own batches were delivered so far.
    pub(super) waiting: Option<u64>,
    pub(super) waits_for_application: bool,
    /// While a full log waits for a checkpoint, the round of the last one.
    pub(super) held_at: Option<u64>,
    pub(super) behind: u64,
    pub(super) rejoining: bool,
    /// Why it cannot sign at all in this epoch.
    pub(super) unseated: Option<Trouble>,
    /// The queues that it does not sign for yet.
    pub(super) fenced: ReplicaSet,
    pub(super) connected: ReplicaSet,
    /// Who says that it refuses one of its batches.
    pub(super) refusers: ReplicaSet,
    /// The peers that last said so of themselves.
    pub(super) rejoining_peers: ReplicaSet,
    pub(super) stuck_peers: ReplicaSet,
}

/// For how many ticks something has been so without a change.
#[derive(Default)]
struct Spell {
    value: Option<u64>,
    ticks: u64,
}

impl Spell {
    fn tick(&mut self, value: Option<u64>) {
        let unchanged = value.is_some() && value == self.value;
        self.ticks = if unchanged { self.ticks + 1 } else { 0 };
        self.value = value;
    }

    /// Its length in seconds, if it is at least `least` and the value is still `value`.
    fn lasted(&self, value: Option<u64>, least: u64) -> Option<u64> {
        Some(self.ticks / TICKS_PER_SECOND)
            .filter(|&seconds| seconds >= least && value == self.value)
    }
}

pub(super) struct HealthCheck {
    committee: Committee,
    me: ReplicaId,
    /// The member id of each seat.
    names: Vec<MemberId>,
    disk: Spell,
    work: Spell,
    application: Spell,
    checkpoint: Spell,
    position: Spell,
    troubled: Spell,
    /// The name of the trouble that the log last told of, while it lasts.
    logged: Option<&'static str>,
}

impl HealthCheck {
    pub(super) fn new(committee: Committee, me: ReplicaId, names: Vec<MemberId>) -> Self {
        let [disk, work, application, checkpoint, position, troubled] = Default::default();
        Self {
            committee,
            me,
            names,
            disk,
            work,
            application,
            checkpoint,
            position,
            troubled,
            logged: None,
        }
    }

    pub(super) fn tick(&mut self, signs: &Signs) -> Verdict {
        self.disk.tick(signs.disk_call);
        self.work.tick(signs.waiting);
        self.application.tick(signs.application_wait());
        self.checkpoint.tick(signs.held_at);
        self.position.tick(Some(signs.position));
        // One that signs for every peer it reaches orders as well as any other.
        let mut troubles = self.troubles(signs).into_iter();
        let first = troubles.find(|trouble| *trouble != Trouble::Rejoining { votes: true });
        self.troubled.tick(first.map(|_| 0));
        let lasting = first.filter(|trouble| {
            let is_instant = matches!(
                trouble,
                Trouble::NoQuorum { .. }
                    | Trouble::Rejoining { .. }
                    | Trouble::Behind { .. }
                    | Trouble::NotAMember
            );
            !is_instant || self.troubled.lasted(Some(0), GRACE_SECONDS).is_some()
        });
        self.log(lasting);
        let still = self.position.lasted(Some(signs.position), GRACE_SECONDS);
        Verdict {
            lasting,
            still: lasting.is_some() && still.is_some(),
        }
    }

    fn log(&mut self, trouble: Option<Trouble>) {
        let name = trouble.map(Trouble::name);
        match trouble {
            _ if name == self.logged => {}
            Some(Trouble::NotAMember) => {}
            Some(cause) => tracing::error!(trouble = name, "cannot order: {cause}"),
            None => tracing::info!("can order again"),
        }
        self.logged = name;
    }

    pub(super) fn ability(&self, signs: &Signs) -> Ability {
        let is_live = |queue| queue == self.me || signs.connected.contains(queue);
        if signs.full_disk.is_some() || self.disk.lasted(signs.disk_call, STUCK_SECONDS).is_some() {
            Ability::Stuck
        } else if signs.fenced.iter().any(is_live) {
            Ability::Rejoining
        } else {
            Ability::Able
        }
    }

    pub(super) fn troubles(&self, signs: &Signs) -> Vec<Trouble> {
        let ability = self.ability(signs);
        let stuck = self.disk.lasted(signs.disk_call, STUCK_SECONDS);
        let held = (self.application).lasted(signs.application_wait(), STUCK_SECONDS);
        let uncovered = self.checkpoint.lasted(signs.held_at, STUCK_SECONDS);
        let stalled = self.work.lasted(signs.waiting, STALLED_SECONDS);
        let signers = self
            .committee
            .replicas()
            .filter(|&it| !signs.refusers.contains(it));
        let is_refused = signers.count() < self.committee.quorum()
            && self.work.lasted(signs.waiting, STUCK_SECONDS).is_some();
        let (votes, rounds) = (ability == Ability::Able, signs.behind);
        let troubles = [
            stuck.map(|seconds| Trouble::StuckDisk { seconds }),
            signs.full_disk.map(|free| Trouble::DiskFull { free }),
            signs.unseated,
            self.no_quorum(signs, ability)
                .filter(|_| self.committee.contains(self.me)),
            signs.rejoining.then_some(Trouble::Rejoining { votes }),
            (rounds > self.committee.round_window()).then_some(Trouble::Behind { rounds }),
            held.map(|seconds| Trouble::SlowApplication { seconds }),
            uncovered.map(|seconds| Trouble::NoCheckpoint { seconds }),
            is_refused.then_some(Trouble::Refused),
            stalled.map(|seconds| Trouble::Stalled { seconds }),
        ];
        troubles.into_iter().flatten().collect()
    }

    fn no_quorum(&self, signs: &Signs, ability: Ability) -> Option<Trouble> {
        let [mut unreachable, mut rejoining, mut stuck] = [ReplicaSet::default(); 3];
        for id in self.committee.replicas() {
            match ability {
                Ability::Stuck if id == self.me => stuck.insert(id),
                Ability::Rejoining if id == self.me => rejoining.insert(id),
                _ if id == self.me => continue,
                _ if !signs.connected.contains(id) => unreachable.insert(id),
                _ if signs.stuck_peers.contains(id) => stuck.insert(id),
                _ if signs.rejoining_peers.contains(id) => rejoining.insert(id),
                _ => continue,
            };
        }
        let absent = unreachable.union(rejoining).union(stuck);
        let name = |seats: ReplicaSet| seats.iter().map(|seat| self.names[seat.index()]).collect();
        let [unreachable, rejoining, stuck] = [unreachable, rejoining, stuck].map(name);
        (absent.len() > self.committee.faulty()).then_some(Trouble::NoQuorum {
            needed: self.committee.all_correct() as u64,
            unreachable,
            rejoining,
            stuck,
        })
    }
}

impl Signs {
    /// A slow application that lets the log grow at all is not waited for without end.
    fn application_wait(&self) -> Option<u64> {
        self.waits_for_application.then_some(self.position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(ids: &[u16]) -> ReplicaSet {
        ids.iter().copied().map(ReplicaId).collect()
    }

    /// The troubles of replica 0 of four, and its verdict, after a minute of these signs.
    fn after_a_minute(change: impl Fn(&mut Signs, u64)) -> (Vec<&'static str>, Verdict) {
        let names = (0..4).map(MemberId).collect();
        let mut health_check = HealthCheck::new(Committee::new(4).unwrap(), ReplicaId(0), names);
        let (mut signs, mut verdict) = (Signs::default(), Verdict::default());
        signs.connected = set(&[1, 2, 3]);
        for tick in 0..60 * TICKS_PER_SECOND {
            change(&mut signs, tick);
            verdict = health_check.tick(&signs);
        }
        let names = health_check.troubles(&signs).into_iter().map(Trouble::name);
        (names.collect(), verdict)
    }

    #[test]
    fn an_idle_or_busy_replica_with_one_absent_peer_is_healthy() {
        let cases: [fn(&mut Signs, u64); 5] = [
            |_, _| {},
            |signs, tick| (signs.disk_call, signs.waiting) = (Some(tick / 8), Some(tick / 20)),
            |signs, _| (signs.stuck_peers, signs.behind) = (set(&[2]), 64),
            |signs, tick| (signs.refusers, signs.waiting) = (set(&[2]), Some(tick / 30)),
            |signs, tick| (signs.waits_for_application, signs.position) = (true, tick / 8),
        ];
        for case in cases {
            assert_eq!(after_a_minute(case), (vec![], Verdict::default()));
        }
    }

    #[test]
    fn each_cause_is_named_and_turns_clients_away() {
        type Change = fn(&mut Signs, u64);
        let cases: [(&str, Change); 8] = [
            ("stuck_disk", |signs, _| signs.disk_call = Some(9)),
            ("no_quorum", |signs, _| signs.connected = set(&[1])),
            ("no_quorum", |signs, _| {
                (signs.stuck_peers, signs.rejoining_peers) = (set(&[1]), set(&[2]))
            }),
            ("rejoining", |signs, _| {
                (signs.rejoining, signs.fenced) = (true, set(&[2]))
            }),
            ("behind", |signs, _| signs.behind = 65),
            ("slow_application", |signs, _| {
                signs.waits_for_application = true
            }),
            ("no_checkpoint", |signs, _| signs.held_at = Some(3)),
            ("stalled", |signs, _| signs.waiting = Some(3)),
        ];
        for (name, change) in cases {
            let (names, verdict) = after_a_minute(change);
            assert_eq!(names, [name]);
            assert!(verdict.lasting.map(Trouble::name) == Some(name) && verdict.still);
        }
    }

    #[test]
    fn nobody_is_turned_away_for_a_moment_or_while_it_serves_them() {
        let (names, verdict) =
            after_a_minute(|signs, tick| signs.behind = if tick > 235 { 100 } else { 0 });
        assert_eq!((names, verdict), (vec!["behind"], Verdict::default()));

        let (_, verdict) =
            after_a_minute(|signs, tick| (signs.behind, signs.position) = (100, tick));
        assert!(verdict.lasting.is_some() && !verdict.still);

        let (names, verdict) = after_a_minute(|signs, _| {
            (signs.rejoining, signs.fenced, signs.connected) = (true, set(&[3]), set(&[1, 2]));
        });
        assert_eq!((names, verdict), (vec!["rejoining"], Verdict::default()));
    }
}

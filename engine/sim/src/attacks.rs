//! Schedules by which one faulty replica of four could attack recovery or a client. A, B and C are
//! correct, and Z is faulty. Each is also run with the planted bug that it needs.

use crate::adversary::{Kind, Scheme, Treatment};
use crate::epoch::Nodes;
use crate::plan::Plan;
use crate::users::{Habits, Intake};
use crate::{Behaviour, Config, Faults, Incident, Promise, Simulation, Workload};
use alea_protocol::Flaw;
use alea_wire::{ReplicaId, Version};
use rand::SeedableRng;
use std::time::Duration;

const A: ReplicaId = ReplicaId(0);
const B: ReplicaId = ReplicaId(1);
const C: ReplicaId = ReplicaId(2);
const Z: ReplicaId = ReplicaId(3);

/// B still gets what it needs to vote, so A decides, and B cannot.
const DECISIONS: [Kind; 2] = [Kind::Aux, Kind::Finish];

fn starving() -> Scheme {
    Scheme::default().and(Nodes::of([B.index()]), &DECISIONS, Treatment::Withhold)
}

fn config(flaw: Option<Flaw>, workload: Workload) -> Config {
    let mut config = Config::new(4, Faults::None);
    config.workload = Some(workload);
    config.entrances = vec![A];
    config.duration = Some(Duration::from_secs(3600));
    config.byzantine = vec![(Z, vec![Behaviour::Scheming])];
    config.flaw = flaw;
    config
}

/// Makes a change of plan take effect.
fn restart_all(simulation: &mut Simulation) {
    for id in [A, B, C, Z] {
        simulation.inject(Incident::Kill(id));
        simulation.inject(Incident::Restart(id));
    }
}

/// A cluster whose logs have small segments and this retention.
fn start(config: &Config, retention_bytes: u64, seed: u64) -> Simulation {
    planned(config, seed, |plan| {
        (plan.segment_bytes, plan.retention_bytes) = (64 << 10, retention_bytes);
    })
}

fn planned(config: &Config, seed: u64, change: impl FnOnce(&mut Plan)) -> Simulation {
    let mut random = crate::Random::seed_from_u64(seed);
    let mut plan = Plan::new(config, &mut random);
    change(&mut plan);
    Simulation::of_plan(config, plan, random, seed)
}

fn with_c_away(flaw: Option<Flaw>, retention_bytes: u64, seed: u64) -> Simulation {
    let mut simulation = start(&config(flaw, Workload::Steady(20.0)), retention_bytes, seed);
    follow(&mut simulation, Scheme::default(), 2);
    simulation.inject(Incident::Kill(C));
    simulation
}

/// An idle cluster, and a user that gives `replica` many requests, some at a time.
fn with_user(flaw: Option<Flaw>, replica: ReplicaId, burst: usize, version: Version) -> Simulation {
    let mut simulation = planned(&config(flaw, Workload::Idle), 1, |plan| {
        (plan.version, plan.batch_size) = (version, 5);
    });
    simulation.add_user(Habits {
        replica,
        bundle: 1,
        burst,
        total: 600,
        errs: false,
        follows: false,
        forwards: false,
    });
    simulation
}

/// Returns how many transactions are ordered meanwhile.
fn follow(simulation: &mut Simulation, scheme: Scheme, seconds: u64) -> u64 {
    simulation.follow(scheme);
    let before = simulation.ordered();
    simulation.run_for(Duration::from_secs(seconds));
    simulation.ordered() - before
}

fn broken_after_z_falls_silent(mut simulation: Simulation) -> Option<Promise> {
    simulation.follow(Scheme::default().and(Nodes::ALL, Kind::ALL, Treatment::Withhold));
    broken_at_the_end(simulation)
}

fn broken_at_the_end(mut simulation: Simulation) -> Option<Promise> {
    simulation.plan.duration = simulation.now;
    simulation.finish().violation.map(|found| found.promise)
}

fn uncovering() -> Scheme {
    Scheme::default().and(Nodes::ALL, Kind::CHECKPOINTS, Treatment::Withhold)
}

#[test]
fn withheld_checkpoints_and_a_starved_replica_do_not_halt_the_cluster() {
    let attack = |flaw, seconds| {
        let mut simulation = with_c_away(flaw, 0, seconds);
        follow(&mut simulation, uncovering(), seconds);
        let both = starving().and(Nodes::ALL, Kind::CHECKPOINTS, Treatment::Withhold);
        follow(&mut simulation, both, 2);
        broken_after_z_falls_silent(simulation)
    };
    for seconds in (1..=40).step_by(3) {
        assert_eq!(attack(None, seconds), None, "after {seconds} s");
    }
    let flaw = Some(Flaw::PruneUncovered);
    assert_eq!(attack(flaw, 40), Some(Promise::Progress));
}

#[test]
fn without_checkpoints_the_logs_stop_growing_until_the_absent_replica_is_back() {
    let mut simulation = with_c_away(None, 1 << 20, 1);
    assert!(follow(&mut simulation, uncovering(), 60) > 20);
    assert_eq!(follow(&mut simulation, uncovering(), 30), 0);
    assert!(simulation.process(0).unwrap().machine.report().held);
    simulation.inject(Incident::Restart(C));
    assert!(follow(&mut simulation, uncovering(), 30) > 600);
    assert_eq!(broken_after_z_falls_silent(simulation), None);
}

#[test]
fn false_claims_of_pruning_leave_no_block_on_one_correct_replica() {
    let attack = |flaw, seed| {
        let mut simulation = with_c_away(flaw, 64 << 20, seed);
        follow(&mut simulation, Scheme::default(), 9);
        let lying = || starving().and(Nodes::ALL, &[Kind::History], Treatment::Falsify);
        follow(&mut simulation, lying(), 4);
        simulation.inject(Incident::Restart(C));
        follow(&mut simulation, lying(), 10);
        broken_after_z_falls_silent(simulation)
    };
    assert!((0..10).all(|seed| attack(None, seed).is_none()));
    let flaw = Some(Flaw::SignUnseen);
    assert!((0..10).any(|seed| attack(flaw, seed) == Some(Promise::Durability)));
}

#[test]
fn without_checkpoints_a_log_that_goes_on_signing_outgrows_its_bound() {
    let mut simulation = with_c_away(Some(Flaw::SignWhenFull), 1 << 20, 1);
    follow(&mut simulation, uncovering(), 150);
    assert_eq!(broken_at_the_end(simulation), Some(Promise::Bounds));
}

#[test]
fn a_user_leaves_a_replica_that_orders_one_request_before_each_deadline() {
    let attack = |flaw| {
        let mut simulation = with_user(flaw, Z, 600, Version::Two);
        let mut trickling = Scheme::default();
        trickling.intake = Intake::Trickle(Duration::from_secs(3));
        follow(&mut simulation, trickling, 25);
        (simulation.users_progress().0, broken_at_the_end(simulation))
    };
    assert_eq!(attack(None), (600, None));
    let (answered, broken) = attack(Some(Flaw::TrustTrickle));
    assert!(
        answered < 30 && broken == Some(Promise::Progress),
        "{answered}"
    );
}

#[test]
fn copied_requests_keep_their_users_order_in_version_2() {
    let attack = |flaw, version| {
        let mut simulation = with_user(flaw, A, 48, version);
        let mut copying = Scheme::default();
        copying.copies = true;
        follow(&mut simulation, copying, 30);
        let seen = ["early_requests", "inversions_in_version_1"];
        let seen = seen.map(|name| simulation.coverage.count(name) > 0);
        (seen, broken_at_the_end(simulation))
    };
    assert_eq!(attack(None, Version::Two), ([true, false], None));
    assert_eq!(attack(None, Version::One), ([false, true], None));
    let flaw = Some(Flaw::NoPredecessors);
    assert_eq!(attack(flaw, Version::Two).1, Some(Promise::Order));
}

#[test]
fn replacing_every_disk_in_turn_loses_no_history() {
    let keeps_all = |flaw| {
        let mut config = config(flaw, Workload::Steady(20.0));
        config.byzantine.clear();
        let mut simulation = start(&config, 4 << 20, 1);
        let oldest = |simulation: &Simulation| {
            let logs = (0..4).filter_map(|node| simulation.process(node)?.log.as_ref());
            logs.map(|log| log.oldest()).max().unwrap()
        };
        // Once the logs are pruned, a new disk cannot catch up from the start.
        simulation.run_for(Duration::from_secs(30));
        simulation.plan.retention_bytes = 1 << 30;
        restart_all(&mut simulation);
        let before = oldest(&simulation);
        assert!(before > 0);
        for id in [B, C, Z, A] {
            simulation.inject(Incident::DiskLoss(id));
            simulation.inject(Incident::Restart(id));
            while simulation.coverage.count("rejoins") < simulation.coverage.count("lost_disks") {
                simulation.run_for(Duration::from_secs(1));
            }
        }
        assert_eq!(simulation.broken(), None);
        oldest(&simulation) <= before
    };
    assert!(keeps_all(None));
    assert!(!keeps_all(Some(Flaw::NoBackfill)));
}

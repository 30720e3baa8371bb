//! Schedules by which one faulty replica of four could attack recovery. A and B are correct, C is
//! correct and away, and Z is faulty. Each is also run with the planted bug that it needs.

use crate::scheme::{Kind, Scheme, Treatment};
use crate::{Behaviour, Config, Faults, Incident, Promise, Simulation, Workload};
use alea_protocol::Flaw;
use alea_wire::{ReplicaId, ReplicaSet};
use std::time::Duration;

const B: ReplicaId = ReplicaId(1);
const C: ReplicaId = ReplicaId(2);
const Z: ReplicaId = ReplicaId(3);

const CHECKPOINTS: [Kind; 3] = [Kind::AskCheckpoint, Kind::CheckpointShare, Kind::Checkpoint];

/// B still gets what it needs to vote, so A decides, and B cannot.
const DECISIONS: [Kind; 2] = [Kind::Aux, Kind::Finish];

fn everyone() -> ReplicaSet {
    (0..4).map(ReplicaId).collect()
}

fn starving() -> Scheme {
    Scheme::default().and([B].into_iter().collect(), &DECISIONS, Treatment::Withhold)
}

fn with_c_away(flaw: Option<Flaw>, retention_bytes: u64, seed: u64) -> Simulation {
    let mut config = Config::new(4, Faults::None);
    config.workload = Some(Workload::Steady(20.0));
    config.entrances = vec![ReplicaId(0)];
    config.duration = Some(Duration::from_secs(3600));
    config.byzantine = vec![(Z, vec![Behaviour::Scheming])];
    config.flaw = flaw;
    let mut simulation = Simulation::new(&config, seed);
    (
        simulation.plan.segment_bytes,
        simulation.plan.retention_bytes,
    ) = (64 << 10, retention_bytes);
    for id in everyone().iter() {
        simulation.inject(Incident::Kill(id));
        simulation.inject(Incident::Restart(id));
    }
    follow(&mut simulation, Scheme::default(), 2);
    simulation.inject(Incident::Kill(C));
    simulation
}

/// Returns how many transactions are ordered meanwhile.
fn follow(simulation: &mut Simulation, scheme: Scheme, seconds: u64) -> u64 {
    simulation.nodes[Z.index()].liar.as_mut().unwrap().scheme = scheme;
    let before = simulation.ordered();
    simulation.run_for(Duration::from_secs(seconds));
    simulation.ordered() - before
}

fn broken_after_z_falls_silent(mut simulation: Simulation) -> Option<Promise> {
    simulation.nodes[Z.index()].liar.as_mut().unwrap().audience = ReplicaSet::default();
    simulation.plan.duration = simulation.now;
    simulation.finish().violation.map(|found| found.promise)
}

#[test]
fn withheld_checkpoints_and_a_starved_replica_do_not_halt_the_cluster() {
    let attack = |flaw, seconds| {
        let mut simulation = with_c_away(flaw, 0, seconds);
        let uncover = |scheme: Scheme| scheme.and(everyone(), &CHECKPOINTS, Treatment::Withhold);
        follow(&mut simulation, uncover(Scheme::default()), seconds);
        follow(&mut simulation, uncover(starving()), 2);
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
    let uncover = || Scheme::default().and(everyone(), &CHECKPOINTS, Treatment::Withhold);
    assert!(follow(&mut simulation, uncover(), 60) > 20);
    assert_eq!(follow(&mut simulation, uncover(), 30), 0);
    assert!(simulation.nodes[0].machine.as_ref().unwrap().report().held);
    simulation.inject(Incident::Restart(C));
    assert!(follow(&mut simulation, uncover(), 30) > 600);
    assert_eq!(broken_after_z_falls_silent(simulation), None);
}

#[test]
fn false_claims_of_pruning_leave_no_block_on_one_correct_replica() {
    let attack = |flaw, seed| {
        let mut simulation = with_c_away(flaw, 64 << 20, seed);
        follow(&mut simulation, Scheme::default(), 9);
        let lying = || starving().and(everyone(), &[Kind::History], Treatment::Falsify);
        follow(&mut simulation, lying(), 4);
        simulation.inject(Incident::Restart(C));
        follow(&mut simulation, lying(), 10);
        broken_after_z_falls_silent(simulation)
    };
    assert!((0..10).all(|seed| attack(None, seed).is_none()));
    let flaw = Some(Flaw::SignUnseen);
    assert!((0..10).any(|seed| attack(flaw, seed) == Some(Promise::Durability)));
}

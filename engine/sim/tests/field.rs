//! What broke other BFT engines, as far as it is the protocol's concern.

use alea_protocol::Flaw;
use alea_sim::*;
use alea_wire::{Preset, ReplicaId, ReplicaSet};
use std::time::Duration;

const PRESETS: [Preset; 2] = [Preset::Fast, Preset::Paper];

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn steady(replicas: usize, preset: Preset, duration: u64) -> Config {
    let mut config = Config::new(replicas, Faults::None);
    config.preset = preset;
    config.workload = Some(Workload::Steady(10.0));
    config.duration = Some(seconds(duration));
    config
}

/// Heals all, and requires one log everywhere that holds all that was accepted.
fn finish(simulation: Simulation) -> Outcome {
    let outcome = simulation.finish();
    assert_eq!(outcome.violation, None);
    outcome
}

fn ordered_within(simulation: &mut Simulation, time: u64) -> u64 {
    let before = simulation.ordered();
    simulation.run_for(seconds(time));
    simulation.ordered() - before
}

#[test]
fn two_three_five_six_or_eight_replicas_split_in_halves_never_make_two_logs() {
    for replicas in [2, 3, 5, 6, 8] {
        for preset in PRESETS {
            let mut simulation = Simulation::new(&steady(replicas, preset, 12), 1);
            simulation.run_for(seconds(3));
            let half = (0..replicas as u16 / 2).map(ReplicaId).collect();
            simulation.inject(Incident::Partition(half));
            simulation.run_for(seconds(1));
            assert_eq!(ordered_within(&mut simulation, 6), 0, "N = {replicas}");
            assert!(finish(simulation).delivered > 80);
        }
    }
}

#[test]
fn six_replicas_with_three_up_order_nothing() {
    let mut simulation = Simulation::new(&steady(6, Preset::Fast, 10), 1);
    (3..6).for_each(|id| simulation.inject(Incident::Kill(ReplicaId(id))));
    assert_eq!(ordered_within(&mut simulation, 9), 0);
    assert!(finish(simulation).delivered > 30);
}

#[test]
fn one_replica_orders_at_once_and_idles_quietly() {
    for preset in PRESETS {
        let mut config = steady(1, preset, 10);
        config.workload = Some(Workload::Lone);
        let outcome = finish(Simulation::new(&config, 1));
        assert!(outcome.delivered > 2 && outcome.agreements == (outcome.batches, outcome.batches));
        assert!(
            outcome
                .latencies
                .iter()
                .all(|(latency, _)| latency.as_millis() < 10)
        );
        config.workload = Some(Workload::Idle);
        assert_eq!(finish(Simulation::new(&config, 1)).records, 0);
    }
}

#[test]
fn one_saturated_replica_does_not_run_ahead_of_its_disk() {
    let mut config = Config::new(1, Faults::None);
    config.batch_size = Some(1);
    config.duration = Some(Duration::from_millis(250));
    assert!(finish(Simulation::new(&config, 1)).delivered > 100);
}

#[test]
fn a_replica_that_restarts_after_voting_with_another_down_repeats_its_votes_and_all_go_on() {
    for seed in 0..40 {
        let mut simulation = Simulation::new(&steady(4, PRESETS[seed as usize % 2], 12), seed);
        simulation.inject(Incident::Kill(ReplicaId(3)));
        simulation.run_for(seconds(1) + Duration::from_millis(13 * seed));
        simulation.inject(Incident::PowerLoss(ReplicaId(0)));
        simulation.run_for(seconds(1));
        simulation.inject(Incident::Restart(ReplicaId(0)));
        assert!(ordered_within(&mut simulation, 8) > 10, "seed {seed}");
        finish(simulation);
    }
}

#[test]
fn when_more_than_f_go_down_and_come_back_ordering_resumes_with_nothing_lost() {
    for (seed, down) in (0..12).zip([2, 3, 4].into_iter().cycle()) {
        let mut simulation = Simulation::new(&steady(4, PRESETS[seed as usize % 2], 14), seed);
        simulation.run_for(seconds(3));
        (0..down).for_each(|id| simulation.inject(Incident::PowerLoss(ReplicaId(id))));
        simulation.run_for(seconds(1));
        assert_eq!(ordered_within(&mut simulation, 3), 0);
        (0..down).for_each(|id| simulation.inject(Incident::Restart(ReplicaId(id))));
        assert!(ordered_within(&mut simulation, 6) > 30);
        finish(simulation);
    }
}

#[test]
fn peers_of_a_paused_or_cut_off_replica_hold_no_more_the_longer_it_lasts_and_it_catches_up() {
    let alone: ReplicaSet = [ReplicaId(0)].into_iter().collect();
    for pauses in [true, false] {
        // The peak of a level that only fluctuates takes about a minute to settle.
        let [short, long] = [80, 240].map(|time| {
            let mut simulation = Simulation::new(&steady(4, Preset::Fast, time), 1);
            simulation.run_for(seconds(1));
            simulation.inject(match pauses {
                true => Incident::Pause(ReplicaId(0), seconds(time - 2)),
                false => Incident::Partition(alone),
            });
            // Afterwards the replica that catches up fills its own windows.
            simulation.run_for(seconds(time - 3));
            let peak = simulation.items_peak();
            finish(simulation);
            peak
        });
        assert!(long < short * 3 / 2, "{short} items, then {long}");
    }
}

#[test]
fn huge_round_step_and_slot_numbers_cost_bounded_memory_and_lose_no_early_message() {
    let [short, long] = [20, 80].map(|time| {
        let mut config = steady(4, Preset::Fast, time);
        config.byzantine = vec![(ReplicaId(2), vec![Behaviour::Flood])];
        let outcome = finish(Simulation::new(&config, 1));
        assert!(outcome.delivered > 8 * time);
        outcome.items_peak
    });
    assert!(long < short * 2, "{short} items, then {long}");
}

#[test]
fn without_transactions_no_round_runs_even_if_faulty_peers_start_some() {
    for (replicas, preset) in [4, 7].into_iter().zip(PRESETS) {
        let mut config = steady(replicas, preset, 30);
        config.workload = Some(Workload::Idle);
        for liars in [0, replicas as u16 / 3] {
            let liar = |id| (ReplicaId(id), vec![Behaviour::EmptyRounds]);
            config.byzantine = (0..liars).map(liar).collect();
            let outcome = finish(Simulation::new(&config, 1));
            assert_eq!((outcome.agreements, outcome.records), ((0, 0), 0));
            assert_eq!(outcome.items_peak > 0, liars > 0);
        }
    }
}

#[test]
fn a_scheduler_that_learns_the_coin_early_stalls_agreement_only_without_conf() {
    for seed in 0..20 {
        let mut config = steady(4, PRESETS[seed as usize % 2], 1);
        config.real_crypto = seed == 1;
        let attack = coin_attack(&config, seed);
        assert!(attack.coins_learnt > 0 && attack.decisions[0].is_some());
        assert_eq!(attack.decisions, [attack.decisions[0]; 3]);
        config.flaw = Some(Flaw::NoConf);
        assert_eq!(coin_attack(&config, seed).decisions, [None; 3]);
    }
}

#[test]
fn a_peer_that_claims_a_huge_position_cannot_keep_a_replica_from_rejoining() {
    for seed in 0..30 {
        let mut config = steady(7, Preset::Fast, 4);
        config.byzantine = vec![(ReplicaId(0), vec![Behaviour::Flood])];
        // A liar can stall the queue of one that lost its disk.
        config.entrances = vec![ReplicaId(1)];
        let mut simulation = Simulation::new(&config, seed);
        simulation.run_for(seconds(2));
        // With one correct peer slow, the liar is among the first N-f to answer.
        simulation.inject(Incident::Pause(ReplicaId(1), seconds(1)));
        let forgetful = ReplicaId(2 + seed as u16 % 5);
        simulation.inject(Incident::DiskLoss(forgetful));
        simulation.inject(Incident::Restart(forgetful));
        assert_eq!(finish(simulation).coverage.count("lost_disks"), 1);
    }
}

//! Seeded runs: no promise is broken, the rare paths are reached, and the checks can fail.

use alea_protocol::Machine;
use alea_sim::*;
use alea_wire::Preset;
use std::time::Duration;

fn sound(config: &Config, seed: u64) -> Outcome {
    let outcome = run(config, seed);
    let Config {
        replicas,
        preset,
        faults,
        ..
    } = config;
    let changes = if config.changes { " --changes" } else { "" };
    let replay = format!(
        "alea sim --seed {seed} --replicas {replicas} --preset {preset} --faults {faults}{changes}"
    );
    assert_eq!(outcome.violation, None, "{replay}");
    outcome
}

fn mixed(seed: u64) -> Config {
    let mut config = Config::new([4, 5, 6, 7, 10][seed as usize % 5], Faults::All);
    config.preset = [Preset::Fast, Preset::Paper][seed as usize / 5 % 2];
    config
}

fn measure(config: &Config) -> Summary {
    let mut summary = Summary::default();
    summary.add(&sound(config, 1));
    summary
}

#[test]
fn three_hundred_seeds_break_no_promise_and_reach_every_rare_path() {
    let mut summary = Summary::default();
    for seed in 0..300 {
        summary.add(&sound(&mixed(seed), seed));
    }
    let paths = "bad_proof bad_share coins_learnt_early crashes disk_failures duplicates \
        equivocation expiries fetched_batches fill_gaps histories invalid_batches jumps lost_disks \
        malformed pruned_logs real_coins rejoins repairs torn_tails backlogs_paid_under_load \
        client_searches confirmations dropped_sources early_requests faulty_replicas_left \
        rejections runs_of_version_1 stretches vouched_blocks forwarded_requests busy_replies \
        fetched_snapshots restored_snapshots secrets_revealed proofs torn_starts";
    for path in paths.split_whitespace() {
        assert!(summary.coverage.count(path) > 0, "no seed reached {path}");
    }
}

#[test]
fn one_to_three_replicas_survive_the_same_mix() {
    for seed in 0..30 {
        sound(&Config::new(1 + seed as usize % 3, Faults::All), seed);
    }
}

#[test]
fn a_seed_always_gives_the_same_trace_and_another_seed_another() {
    for seed in 0..10 {
        let first = run(&mixed(seed), seed);
        assert_eq!(first, run(&mixed(seed), seed));
        assert_ne!(first.delivered, 0);
    }
    assert_ne!(run(&mixed(0), 0).trace_hash, run(&mixed(0), 10).trace_hash);
}

#[test]
fn real_signatures_hold_against_bad_shares_and_certificates() {
    let mut summary = Summary::default();
    for seed in 0..8 {
        let mut config = Config::new(4, Faults::All);
        config.real_crypto = true;
        config.preset = [Preset::Fast, Preset::Paper][seed as usize % 2];
        config.duration = Some(Duration::from_secs(2));
        config.workload = Some(Workload::Steady(4.0));
        let behaviour = [Behaviour::BadShares, Behaviour::BadProofs][seed as usize / 4];
        config.byzantine = vec![(alea_wire::ReplicaId(0), vec![behaviour])];
        summary.add(&sound(&config, seed));
    }
    for path in ["bad_share", "bad_proof", "real_coins"] {
        assert!(summary.coverage.count(path) > 0, "no seed reached {path}");
    }
}

#[test]
fn a_panic_in_a_machine_is_a_violation() {
    let mut config = Config::new(4, Faults::None);
    config.protocol.build = |_, _, _| -> Box<dyn Machine> { panic!("planted") };
    let violation = run(&config, 0).violation.unwrap();
    assert_eq!(
        (violation.promise, &*violation.detail),
        (Promise::NoPanic, "planted")
    );
}

#[test]
fn a_protocol_that_does_not_recover_meets_no_crash() {
    for seed in 0..10 {
        let mut config = mixed(seed);
        config.protocol.recovers = false;
        assert_eq!(sound(&config, seed).coverage.count("crashes"), 0);
    }
}

#[test]
fn sigma_is_about_one_under_load_and_near_n_under_the_hostile_scheduler() {
    for (faults, expected) in [(Faults::None, 1.0..1.2), (Faults::Scheduler, 3.4..4.1)] {
        let mut config = Config::new(4, faults);
        config.batch_size = Some(10);
        let sigma = measure(&config).sigma();
        assert!(
            expected.contains(&sigma),
            "sigma is {sigma} with --faults {faults}"
        );
    }
}

#[test]
fn a_lone_transaction_takes_four_message_delays_or_three_with_open_shares() {
    for (replicas, delays) in [(4, 150.0), (8, 150.0), (9, 200.0), (16, 200.0)] {
        let mut config = Config::new(replicas, Faults::None);
        config.workload = Some(Workload::Lone);
        config.duration = Some(Duration::from_secs(20));
        let latency = measure(&config).latency_ms(0.5);
        assert!(
            (delays..delays + 10.0).contains(&latency),
            "{latency} ms at N = {replicas}"
        );
    }
}

#[test]
fn throughput_stays_within_what_bandwidth_and_the_core_allow() {
    let mut config = Config::new(4, Faults::None);
    config.network = Network::Wan;
    config.batch_size = Some(100);
    let free = measure(&config).transactions_per_second();
    // Each transaction is sent three times, by one of four replicas.
    config.bandwidth = Some(100_000);
    let limit = 4.0 * 100_000.0 / (3.0 * 250.0);
    let limited = measure(&config).transactions_per_second();
    assert!(
        free > 2.0 * limit && (limit / 2.0..limit).contains(&limited),
        "{free}, {limited}"
    );
    // Each replica signs each batch.
    config.bandwidth = None;
    config.cpu = Some(CpuCosts {
        sign: Duration::from_millis(200),
        ..CpuCosts::ZEN_4
    });
    let limited = measure(&config).transactions_per_second();
    assert!((100.0..=550.0).contains(&limited), "{limited}");
}

/// Faults keep the log moving, which tells a learner whatever it has missed.
#[test]
fn a_learner_joins_an_idle_cluster_however_its_connections_come_up() {
    let mut config = Config::new(4, Faults::None);
    config.changes = true;
    for seed in 0..20 {
        sound(&config, seed);
    }
}

#[test]
fn changes_of_members_break_no_promise_and_reach_every_rare_path() {
    let mut summary = Summary::default();
    for seed in 0..200 {
        let mut config = mixed(seed);
        (config.changes, config.replicas) = (true, [4, 5, 7, 4, 2][seed as usize % 5]);
        summary.add(&sound(&config, seed));
    }
    let paths = "all_replaced_at_once bad_dealing blackouts departures epochs false_complaint jumps \
        lost_disks slept_through_two_epochs stale_starts stretches torn_starts users_regrouped \
        fetched_snapshots refused_batches resignations";
    for path in paths.split_whitespace() {
        assert!(summary.coverage.count(path) > 0, "no seed reached {path}");
    }
}

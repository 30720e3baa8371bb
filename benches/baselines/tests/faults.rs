//! Each baseline under the simulator's checks of safety and progress.

use alea_baselines::Kind;
use alea_sim::{Config, Faults, Network, Summary, Workload, run};
use alea_wire::Preset;
use std::time::Duration;

/// `ALEA_SEEDS` asks for a longer search.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("ALEA_SEEDS").map_or(usual, |seeds| seeds.parse().unwrap())
}

fn survives(
    kind: Kind,
    faults: Faults,
    seeds: std::ops::Range<u64>,
    adjust: impl Fn(&mut Config),
) -> Summary {
    let mut summary = Summary::default();
    for seed in seeds {
        let mut config = Config::new([4, 7, 5, 4, 6][seed as usize % 5], faults);
        config.protocol = kind.simulated();
        config.preset = [Preset::Fast, Preset::Paper][seed as usize % 2];
        adjust(&mut config);
        let outcome = run(&config, seed);
        assert_eq!(
            outcome.violation, None,
            "{kind:?}, {faults}, N = {}, {}, seed {seed}",
            config.replicas, config.preset
        );
        summary.add(&outcome);
    }
    assert!(summary.delivered > 0);
    summary
}

fn briefly(config: &mut Config) {
    (config.duration, config.batch_size) = (Some(Duration::from_secs(2)), Some(40));
}

#[test]
fn everything_is_ordered_with_f_replicas_down() {
    for kind in Kind::ALL {
        survives(kind, Faults::Crash, 0..10, briefly);
    }
}

#[test]
fn byzantine_replicas_break_no_promise() {
    for kind in Kind::ALL {
        let summary = survives(kind, Faults::Byzantine, seeds(60), |_| {});
        for fault in ["bad_share", "invalid_batch", "malformed"] {
            assert!(
                summary.coverage.count(fault) > 0,
                "{kind:?} never met {fault}"
            );
        }
    }
}

#[test]
fn a_hostile_scheduler_leaves_proposals_out_and_breaks_no_promise() {
    let load = |config: &mut Config| {
        (config.duration, config.batch_size) = (Some(Duration::from_secs(20)), Some(40));
    };
    for kind in Kind::ALL {
        let [hostile, fair] =
            [Faults::Scheduler, Faults::None].map(|faults| survives(kind, faults, seeds(10), load));
        assert!(hostile.coverage.count("stale_packets") > 0, "{kind:?}");
        let rates = [&hostile, &fair].map(Summary::transactions_per_second);
        assert!(rates[0] < 0.9 * rates[1], "{kind:?}: {rates:?}");
        // Only Dumbo2 runs more agreements when candidates fail.
        assert_eq!(hostile.sigma() > 1.1 * fair.sigma(), kind == Kind::Dumbo2);
    }
}

#[test]
fn mixed_faults_break_no_promise() {
    for kind in Kind::ALL {
        survives(kind, Faults::All, seeds(40), |_| {});
    }
}

#[test]
fn real_cryptography_withstands_byzantine_replicas_too() {
    for kind in Kind::ALL {
        survives(kind, Faults::Byzantine, 0..1, |config| {
            briefly(config);
            config.real_crypto = true;
            config.byzantine = vec![(
                alea_wire::ReplicaId(1),
                vec![alea_sim::Behaviour::BadShares],
            )];
        });
    }
}

#[test]
fn the_requests_of_a_replica_that_is_always_left_out_are_ordered() {
    for kind in Kind::ALL {
        // Three replicas in Europe finish an epoch before the proposal from Singapore arrives.
        survives(kind, Faults::None, 0..1, |config| {
            briefly(config);
            config.network = Network::Wan;
        });
    }
}

#[test]
fn clusters_too_small_for_a_fault_order_and_an_idle_one_writes_nothing() {
    for kind in Kind::ALL {
        for replicas in 1..=3 {
            survives(kind, Faults::None, 0..2, |config| {
                briefly(config);
                (config.replicas, config.workload) = (replicas, Some(Workload::Steady(20.0)));
            });
        }
        let mut idle = Config::new(4, Faults::None);
        (idle.protocol, idle.workload) = (kind.simulated(), Some(Workload::Idle));
        assert_eq!(run(&idle, 0).records, 0);
    }
}

//! The searches find what is known to be there: planted bugs, attacks on recovery, and slow timings.

use alea_protocol::Flaw;
use alea_sim::{Config, Faults, Move, PlantedBug, Promise, Workload, explore, slowest};
use std::time::Duration;

#[test]
fn after_any_four_moves_of_a_faulty_replica_the_correct_ones_converge() {
    let found = explore(None, 4);
    assert_eq!(found.failure, None);
    assert!(found.schedules > 1000, "{found:?}");
}

#[test]
fn the_exploration_finds_a_secret_checkpoint_that_halts_a_replica_with_one_target() {
    use Move::*;
    let (_, moves, violation) = explore(Some(Flaw::OneTarget), 5).failure.unwrap();
    assert_eq!(moves, [Vote, Sign(0), Vote, Start, Show(0)]);
    assert_eq!(violation.promise, Promise::Progress);
}

#[test]
fn the_exploration_finds_a_replica_that_never_hears_of_a_later_checkpoint() {
    let (_, moves, violation) = explore(Some(Flaw::SilentLack), 4).failure.unwrap();
    assert!(
        matches!(moves[..], [.., Move::Start, Move::Sign(1..)]),
        "{moves:?}"
    );
    assert_eq!(violation.promise, Promise::Progress);
}

#[test]
fn the_timing_search_finds_a_proposer_that_does_more_harm_than_a_crash() {
    let mut config = Config::new(4, Faults::None);
    (config.batch_size, config.duration) = (Some(20), Some(Duration::from_secs(6)));
    config.workload = Some(Workload::Saturate);
    let found = slowest(&config, 1, 100).unwrap();
    assert!(found.attacked < 0.5 * found.crashed, "{found:?}");
}

#[test]
fn every_planted_bug_is_caught() {
    for bug in PlantedBug::all() {
        assert!(bug.hunt(0).is_some(), "{} was not caught", bug.name);
    }
}

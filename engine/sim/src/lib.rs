//! A deterministic simulator: the production replica, log and client, over a seeded network, clock
//! and disk, among replicas that crash and lie. `docs/internals/simulator.md` is its manual.
//!
//! ```
//! use alea_sim::{Config, Faults, run};
//!
//! let outcome = run(&Config::new(4, Faults::All), 7);
//! assert_eq!(outcome.violation, None);
//! ```

mod adversary;
mod agenda;
mod archive;
#[cfg(test)]
mod attacks;
mod checker;
mod clients;
mod config;
mod costs;
mod epoch;
mod foreign;
mod incidents;
mod keys;
mod network;
mod node;
mod operators;
mod outcome;
mod phases;
mod plan;
mod planted;
mod reading;
mod simulation;
mod users;

pub use adversary::{Absence, Behaviour, CoinAttack, Exploration, Move, Slowdown};
pub use adversary::{coin_attack, explore, slowest};
pub use config::{Config, Faults, Network, Protocol, Workload};
pub use costs::CpuCosts;
pub use foreign::{Foreign, Host, Lie};
pub use incidents::Incident;
pub use outcome::{Coverage, Outcome, Promise, Summary, Violation};
pub use planted::PlantedBug;
pub use reading::Reading;
pub use simulation::{Simulation, run};

type Random = rand_chacha::ChaCha8Rng;

/// A table with fixed hashing. Nothing may iterate over one: the order would still differ between
/// platforms.
type Table<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;

fn pick<T: Clone>(random: &mut Random, choices: &[T]) -> T {
    choices[rand::Rng::random_range(random, 0..choices.len())].clone()
}

//! The measuring equipment of the `alea` program. No replica of a real cluster runs any of it.
//!
//! | Module | Is |
//! |---|---|
//! | `bench` | `alea bench`: a cluster under load, and its variants `floor`, `replay` and `sweep` |
//! | `tune` | `alea tune`: a search over runs of `bench` |
//! | `soak` | `alea soak`: whether anything in a replica wears out |
//! | `rehearse` | `alea rehearse`: an upgrade from one build to another |
//! | `sim` | `alea sim`: the command line of the simulator |
//! | `figures` | `alea figures`: the paper's evaluation, in the simulator |
//! | `testbed` | What those commands share: throwaway clusters, and their load |
//! | `replica` | The faulty replicas and the baselines that `bench` puts in a cluster |
//! | `output` | Reports and charts, on their way to the user |
//!
//! The lab starts replicas by running the present program again, so it works only within `alea`.
//! Its items may change in any release.

mod bench;
mod figures;
mod output;
mod rehearse;
mod replica;
mod sim;
mod soak;
mod testbed;
mod tune;

use alea_command::block_on;
use alea_command::failure::Outcome;

pub use replica::Part;

/// The lab's commands.
#[derive(clap::Subcommand)]
#[expect(
    missing_docs,
    reason = "a comment here would replace the command's help"
)]
pub enum Command {
    Bench(Box<bench::Arguments>),
    Tune(tune::Arguments),
    Soak(soak::Arguments),
    Rehearse(rehearse::Arguments),
    Sim(sim::Arguments),
    Figures(figures::Arguments),
    #[command(hide = true)]
    Scratch(testbed::scratch::Arguments),
}

impl Command {
    /// Runs it to its end. Call this on the main thread, whose end kills the replicas it starts.
    pub fn execute(self) -> Outcome {
        match self {
            Self::Bench(arguments) => block_on(bench::execute(*arguments)),
            Self::Tune(arguments) => block_on(tune::execute(arguments)),
            Self::Soak(arguments) => block_on(soak::execute(arguments)),
            Self::Rehearse(arguments) => block_on(rehearse::execute(arguments)),
            Self::Sim(arguments) => sim::execute(arguments),
            Self::Figures(arguments) => figures::execute(arguments),
            Self::Scratch(arguments) => testbed::scratch::execute(arguments),
        }
    }
}

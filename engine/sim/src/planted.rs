//! Bugs planted on purpose, to show that the checks can fail.

use crate::{Config, Faults, Promise, Violation, run};
use alea_protocol::Flaw;
use alea_wire::Preset;

/// A bug that the simulator must catch.
#[derive(Clone, Copy, Debug)]
pub struct PlantedBug {
    /// Its name on the command line.
    pub name: &'static str,
    /// The switch in the protocol.
    pub flaw: Flaw,
    /// The faults that bring it out.
    pub faults: Faults,
    /// The preset that it is planted in.
    pub preset: Preset,
    /// The promises that it breaks. Any other violation would be a bug of another kind.
    pub breaks: &'static [Promise],
}

const fn bug(name: &'static str, flaw: Flaw, breaks: &'static [Promise]) -> PlantedBug {
    PlantedBug {
        name,
        flaw,
        faults: Faults::All,
        preset: Preset::Fast,
        breaks,
    }
}

/// The planted bugs that show among fixed members.
const FIXED_MEMBER_BUGS: [PlantedBug; 14] = [
    // In broadcast and agreement.
    bug("small-quorum", Flaw::SmallQuorum, &[Promise::Agreement]),
    bug(
        "second-digest",
        Flaw::SecondDigest,
        &[Promise::Consistency, Promise::Agreement],
    ),
    bug(
        "send-before-sync",
        Flaw::SendBeforeSync,
        &[Promise::Consistency, Promise::Durability],
    ),
    bug(
        "no-deduplication",
        Flaw::NoDeduplication,
        &[Promise::Integrity],
    ),
    bug("no-fill-gap", Flaw::NoFillGap, &[Promise::Progress]),
    bug("drop-early", Flaw::DropEarly, &[Promise::Progress]),
    PlantedBug {
        faults: Faults::Scheduler,
        preset: Preset::Paper,
        ..bug("no-conf", Flaw::NoConf, &[Promise::Progress])
    },
    // In overlapped rounds, in recovery and in what a client is promised.
    bug("count-on-zeros", Flaw::CountOnZeros, &[Promise::Progress]),
    bug(
        "prune-uncovered",
        Flaw::PruneUncovered,
        &[Promise::Progress],
    ),
    bug(
        "sign-unseen",
        Flaw::SignUnseen,
        &[Promise::Agreement, Promise::Durability],
    ),
    bug("sign-when-full", Flaw::SignWhenFull, &[Promise::Bounds]),
    bug("no-backfill", Flaw::NoBackfill, &[Promise::Progress]),
    bug("no-predecessors", Flaw::NoPredecessors, &[Promise::Order]),
    bug("trust-trickle", Flaw::TrustTrickle, &[Promise::Progress]),
];

/// Those in a change of members.
const HANDOVER_BUGS: [PlantedBug; 4] = [
    bug("few-votes", Flaw::FewVotes, &[Promise::Integrity]),
    bug(
        "switch-unready",
        Flaw::SwitchUnready,
        &[Promise::Durability],
    ),
    bug(
        "deliver-past-end",
        Flaw::DeliverPastEnd,
        &[Promise::Agreement],
    ),
    bug(
        "vote-when-stale",
        Flaw::VoteWhenStale,
        &[Promise::Agreement],
    ),
];

impl PlantedBug {
    /// Every planted bug.
    pub fn all() -> impl Iterator<Item = Self> {
        FIXED_MEMBER_BUGS.into_iter().chain(HANDOVER_BUGS)
    }

    /// How many seeds the simulator gets to catch a bug.
    pub const SEEDS: u64 = 2000;

    /// Four replicas with this bug.
    pub fn config(&self) -> Config {
        Config {
            preset: self.preset,
            flaw: Some(self.flaw),
            changes: HANDOVER_BUGS.iter().any(|bug| bug.flaw == self.flaw),
            ..Config::new(4, self.faults)
        }
    }

    /// The first of [`PlantedBug::SEEDS`] seeds that breaks one of its promises with the bug, and
    /// none without.
    pub fn hunt(&self, first_seed: u64) -> Option<(u64, Violation)> {
        let flawed = self.config();
        let sound = Config {
            flaw: None,
            ..self.config()
        };
        (0..Self::SEEDS)
            .map(|run| first_seed.wrapping_add(run))
            .find_map(|seed| {
                let violation = run(&flawed, seed).violation?;
                let caught = self.breaks.contains(&violation.promise)
                    && run(&sound, seed).violation.is_none();
                caught.then_some((seed, violation))
            })
    }
}

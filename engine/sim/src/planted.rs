//! Bugs planted on purpose, to show that the checks can fail.

use crate::Promise::{self, *};
use crate::{Config, Faults, Violation, run};
use alea_protocol::Flaw::{self, *};
use alea_wire::Preset;

/// A bug that the simulator must catch.
#[derive(Clone, Copy, Debug)]
pub struct PlantedBug {
    /// Its name on the command line.
    pub name: &'static str,
    /// The switch in the protocol.
    pub flaw: Flaw,
    /// The promises that it breaks. Any other violation would be a bug of another kind.
    pub breaks: &'static [Promise],
}

type Row = (&'static str, Flaw, &'static [Promise]);

/// The planted bugs that show among fixed members.
const FIXED_MEMBER_BUGS: [Row; 16] = [
    // In broadcast and agreement.
    ("small-quorum", SmallQuorum, &[Agreement]),
    ("second-digest", SecondDigest, &[Consistency, Agreement]),
    (
        "send-before-sync",
        SendBeforeSync,
        &[Consistency, Durability],
    ),
    ("no-deduplication", NoDeduplication, &[Integrity]),
    ("no-fill-gap", NoFillGap, &[Progress]),
    ("drop-early", DropEarly, &[Progress]),
    ("no-conf", NoConf, &[Progress]),
    // In overlapped rounds, in recovery and in what a client is promised.
    ("count-on-zeros", CountOnZeros, &[Progress]),
    ("prune-uncovered", PruneUncovered, &[Progress]),
    ("sign-unseen", SignUnseen, &[Agreement, Durability]),
    ("sign-when-full", SignWhenFull, &[Bounds]),
    ("no-backfill", NoBackfill, &[Progress]),
    ("one-target", OneTarget, &[Progress]),
    ("silent-lack", SilentLack, &[Progress]),
    ("no-predecessors", NoPredecessors, &[Order]),
    ("trust-trickle", TrustTrickle, &[Progress]),
];

/// Those in a change of members.
const HANDOVER_BUGS: [Row; 5] = [
    ("few-votes", FewVotes, &[Integrity]),
    ("switch-unready", SwitchUnready, &[Durability]),
    ("deliver-past-end", DeliverPastEnd, &[Agreement]),
    ("vote-when-stale", VoteWhenStale, &[Agreement]),
    ("release-early", ReleaseEarly, &[Progress]),
];

impl PlantedBug {
    /// Every planted bug.
    pub fn all() -> impl Iterator<Item = Self> {
        let rows = FIXED_MEMBER_BUGS.into_iter().chain(HANDOVER_BUGS);
        rows.map(|(name, flaw, breaks)| Self { name, flaw, breaks })
    }

    /// How many seeds the simulator gets to catch a bug.
    pub const SEEDS: u64 = 2000;

    /// Four replicas with this bug, and the faults that bring it out.
    pub fn config(&self) -> Config {
        let mut config = Config::new(4, Faults::All);
        if self.flaw == NoConf {
            (config.faults, config.preset) = (Faults::Scheduler, Preset::Paper);
        }
        config.changes = HANDOVER_BUGS.iter().any(|row| row.1 == self.flaw);
        config.flaw = Some(self.flaw);
        config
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

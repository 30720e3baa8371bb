//! What a replica is told once, when it starts.

use crate::Limits;
use alea_wire::{Parameters, Preset, ReplicaId, Version};

/// In a larger cluster, N shares per batch cost more than a certificate's part of a fold.
const OPEN_SHARES_REPLICAS_MAX: usize = 8;

/// One replica's settings.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// What the whole cluster has in common.
    pub parameters: Parameters,
    /// The version of the cluster's rules. [`Settings::new`] gives the latest.
    pub version: Version,
    /// This replica.
    pub me: ReplicaId,
    /// B: the most transactions in a batch, unless one request alone has more.
    pub batch_size: usize,
    /// How many of its slots may be undelivered at once, up to
    /// [`PIPELINE_MAX`](alea_wire::limits::PIPELINE_MAX) and the turn window.
    pub pipeline: usize,
    /// A secret that keys hash tables, so that clients cannot aim ids at one bucket.
    pub seed: u64,
    /// The sizes of its caches. [`Settings::new`] gives the defaults.
    pub limits: Limits,
    /// A planted bug. Only the simulator sets one, to show that its checks can fail.
    pub flaw: Option<Flaw>,
}

impl Settings {
    /// Settings from their parts.
    pub fn new(
        parameters: Parameters,
        me: ReplicaId,
        batch_size: usize,
        pipeline: usize,
        seed: u64,
    ) -> Self {
        Self {
            parameters,
            version: Version::LATEST,
            me,
            batch_size,
            pipeline,
            seed,
            limits: Limits::default(),
            flaw: None,
        }
    }

    pub(crate) fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    pub(crate) fn is_fast(&self) -> bool {
        self.parameters.preset == Preset::Fast
    }

    /// Whether shares of a batch go to all peers, and not just to its proposer.
    pub(crate) fn has_open_shares(&self) -> bool {
        let committee = self.parameters.committee;
        let sizes = committee.quorum() + 1..=OPEN_SHARES_REPLICAS_MAX;
        self.is_fast() && sizes.contains(&committee.size())
    }

    /// How many shares make a signature.
    pub(crate) fn threshold(&self) -> usize {
        self.parameters.committee.quorum() - usize::from(self.has(Flaw::SmallQuorum))
    }
}

/// A bug planted on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// Combines one share too few. The keys must be dealt to match.
    SmallQuorum,
    /// Signs every batch a proposer sends for a slot.
    SecondDigest,
    /// Lets messages and deliveries leave before their records are durable.
    SendBeforeSync,
    /// Orders a request as often as it is proposed.
    NoDeduplication,
    /// Never asks for a decided batch that it lacks.
    NoFillGap,
    /// Drops votes for later turns and steps.
    DropEarly,
    /// Releases its coin share straight after AUX.
    NoConf,
    /// Lets its log prune what no checkpoint covers.
    PruneUncovered,
    /// Signs a checkpoint of a state that it has not seen, for whoever asks.
    SignUnseen,
    /// Signs batches while its log is full.
    SignWhenFull,
    /// Never fetches the blocks that it jumped over.
    NoBackfill,
    /// Orders a request whether or not its predecessor is ordered.
    NoPredecessors,
    /// The client leaves a replica only for silence, and never for being slow.
    TrustTrickle,
    /// Takes an undecided round for lost if its own input was 0, and inputs 1 in the next.
    CountOnZeros,
    /// Begins a change of members with one vote less than a quorum.
    FewVotes,
    /// Ends the epoch while one new member is not ready.
    SwitchUnready,
    /// Goes on delivering after the last block of its epoch.
    DeliverPastEnd,
    /// Takes part in an epoch although its log lacks the end of the one before.
    VoteWhenStale,
    /// Jumps only to the latest checkpoint that it has heard of.
    OneTarget,
    /// Says that it lacks something, and not which checkpoint it has.
    SilentLack,
    /// Lets an outgoing member go before its application has reached the handover.
    ReleaseEarly,
}

//! What a faulty replica can treat apart. The matches here name every kind of message, so a new one
//! does not compile until the adversary knows it.

use super::Treatment;
use alea_wire::client::Reply;
use alea_wire::peer::{Message, Packet, Progress, Snapshot, Vote};
use alea_wire::{Committee, ReplicaId, Round};

macro_rules! kinds {
    ($($duty:ident: $($kind:ident)*;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Kind {
            $($($kind,)*)*
        }

        impl Kind {
            $(pub const $duty: &[Self] = &[$(Self::$kind),*];)*
            pub const DUTIES: &[&[Self]] = &[$(Self::$duty),*];
            pub const ALL: &[Self] = &[$($(Self::$kind,)*)*];
        }
    };
}

// A decline is the input 0 in its own lane.
kinds! {
    BROADCAST: Send Echo Final;
    AGREEMENT: Decline Estimate Relay Aux Conf Coin Finish;
    LINKS: Progress Greeting Nudge AskHolding Holding Other;
    CHECKPOINTS: AskCheckpoint CheckpointShare Checkpoint;
    RECOVERY: AskHistory History Pruned AskWindow Window AskReconfigState ReconfigState
        AskBatch Filler Missing AskBlockRange BlockRange;
    MEMBERS: Reconfig EpochDone Handover;
    SNAPSHOTS: AskSnapshot Offer Chunk Hashes;
    USERS: Welcome Receipts Status Block;
}

/// A liar's committee, and its seat there.
pub(super) type Own = (Committee, ReplicaId);

impl Kind {
    pub fn of(message: &Message) -> Self {
        match message {
            Message::Send { .. } => Self::Send,
            Message::Echo { .. } => Self::Echo,
            Message::Final(_) => Self::Final,
            Message::Votes { .. } => Self::Progress,
            Message::Greeting => Self::Greeting,
            Message::FillGap { .. } | Message::Fetch { .. } => Self::AskBatch,
            Message::Filler { .. } => Self::Filler,
            Message::Missing { .. } => Self::Missing,
            Message::AskHistory { .. } => Self::AskHistory,
            Message::History(_) => Self::History,
            Message::Pruned { .. } => Self::Pruned,
            Message::AskCheckpoint(_) => Self::AskCheckpoint,
            Message::CheckpointShare { .. } => Self::CheckpointShare,
            Message::Checkpoint(_) => Self::Checkpoint,
            Message::AskWindow { .. } => Self::AskWindow,
            Message::Window { .. } => Self::Window,
            Message::Nudge => Self::Nudge,
            Message::AskHolding => Self::AskHolding,
            Message::Holding { .. } => Self::Holding,
            Message::AskBlockRange { .. } => Self::AskBlockRange,
            Message::BlockRange(_) | Message::NoBlockRange { .. } => Self::BlockRange,
            Message::Reconfig(_) => Self::Reconfig,
            Message::AskReconfigState(_) => Self::AskReconfigState,
            Message::ReconfigState(_) => Self::ReconfigState,
            Message::EpochDone => Self::EpochDone,
            Message::Snapshot(message) => match message {
                Snapshot::Ask { .. } | Snapshot::AskPage { .. } | Snapshot::Fetch { .. } => {
                    Self::AskSnapshot
                }
                Snapshot::Preparing { .. } | Snapshot::Offer(_) => Self::Offer,
                Snapshot::Page(_) | Snapshot::Chunk { .. } | Snapshot::Gone { .. } => Self::Chunk,
                Snapshot::Hashes(_) => Self::Hashes,
            },
            Message::Foreign { .. } | Message::Refused | Message::Heartbeat(_) => Self::Other,
        }
    }

    pub fn of_reply(reply: &Reply) -> Self {
        match reply {
            Reply::Welcome { .. } | Reply::Refused { .. } => Self::Welcome,
            Reply::Receipts { .. } | Reply::Busy { .. } | Reply::Answer(_) => Self::Receipts,
            Reply::Status(_) => Self::Status,
            Reply::Block(_) | Reply::Pruned { .. } => Self::Block,
        }
    }

    fn of_vote((round, vote): (Round, Vote), (committee, me): Own) -> Self {
        match vote {
            Vote::Estimate {
                step: 0,
                value: false,
            } if committee.queue_of(round) == me => Self::Decline,
            Vote::Estimate { .. } => Self::Estimate,
            Vote::Relay { .. } => Self::Relay,
            Vote::Aux { .. } => Self::Aux,
            Vote::Conf { .. } => Self::Conf,
            Vote::Coin { .. } => Self::Coin,
            Vote::Finish { .. } => Self::Finish,
        }
    }

    /// Whether sending it gets the sender something.
    pub fn is_question(self) -> bool {
        use Kind::*;
        matches!(
            self,
            Send | Greeting | Nudge | AskHolding | AskCheckpoint | AskHistory
        ) || matches!(
            self,
            AskWindow | AskReconfigState | AskBatch | AskBlockRange | AskSnapshot
        )
    }
}

pub(super) fn kinds_in(message: &Message, own: Own) -> impl Iterator<Item = Kind> {
    let votes = match message {
        Message::Votes { votes, .. } => &votes[..],
        _ => &[],
    };
    (votes.iter().map(move |&it| Kind::of_vote(it, own))).chain([Kind::of(message)])
}

pub(super) fn bare_votes(votes: Vec<(Round, Vote)>) -> Packet {
    let progress = Progress::default();
    Message::Votes { progress, votes }.into()
}

/// A packet in parts, each with its treatment. Votes that are treated apart get frames of their own.
pub(super) fn split(
    mut packet: Packet,
    own: Own,
    treatment_of: impl Fn(Kind) -> Treatment,
) -> Vec<(Treatment, Packet)> {
    let (whole, mut parts) = (treatment_of(Kind::of(&packet.message)), Vec::new());
    if let Message::Votes { votes, .. } = &mut packet.message {
        let treatment = |vote: &_| treatment_of(Kind::of_vote(*vote, own));
        let apart = |vote: &mut _| whole == Treatment::Falsify || treatment(vote) != whole;
        let apart = Vec::from_iter(votes.extract_if(.., apart));
        for run in apart.chunk_by(|a, b| treatment(a) == treatment(b)) {
            parts.push((treatment(&run[0]), bare_votes(run.to_vec())));
        }
    }
    parts.push((whole, packet));
    parts
}

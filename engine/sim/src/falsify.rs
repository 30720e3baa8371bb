//! The lies that a scheme tells. The matches name every kind, so a new one does not compile until
//! there is a lie for it.

use crate::Random;
use crate::byzantine::{huge, scramble, spoil};
use crate::clients::request;
use alea_wire::client::{Outcome, Reply};
use alea_wire::health::Trouble;
use alea_wire::membership::ReconfigState;
use alea_wire::peer::{BatchId, Message, Packet, Vote};
use alea_wire::{Round, Slot};
use rand::Rng;

pub(crate) fn falsify_vote(vote: &mut Vote, random: &mut Random) {
    match vote {
        Vote::Coin { share, .. } => spoil(share, random),
        _ => scramble(vote, random),
    }
}

/// Another number: mostly a near one, which is harder to tell from the truth.
fn shift(number: &mut u64, random: &mut Random) {
    *number = match random.random_range(0..8) {
        0 => huge(random),
        1..4 => number.saturating_sub(1 << random.random_range(0..8)),
        _ => number.saturating_add(1 << random.random_range(0..8)),
    };
}

pub(crate) fn falsify(mut packet: Packet, random: &mut Random) -> Packet {
    match &mut packet.message {
        Message::Send { .. } | Message::Filler { .. } => {
            packet.batch = Some(request(random, None, b"false", 1));
        }
        Message::Echo { share, .. } | Message::CheckpointShare { share, .. } => {
            spoil(share, random);
        }
        Message::Final(cert) => cert.digest.0[0] ^= 1,
        Message::Votes { progress, .. } => {
            shift(&mut progress.round.0, random);
            shift(&mut progress.slot.0, random);
        }
        Message::FillGap {
            slot: Slot(number), ..
        }
        | Message::Fetch(BatchId::Slot(_, Slot(number)) | BatchId::Earlier(Round(number)), _)
        | Message::Missing(BatchId::Slot(_, Slot(number)) | BatchId::Earlier(Round(number)))
        | Message::AskHistory {
            from: Round(number),
        }
        | Message::AskWindow { group: number, .. }
        | Message::AskBlockRange { end: number }
        | Message::NoBlockRange { end: number } => shift(number, random),
        Message::History(history) if random.random() => {
            history.delivered.retain(|_| random.random());
            shift(&mut history.until.0, random);
        }
        Message::History(history) => packet.message = Message::Pruned { from: history.from },
        &mut Message::Pruned { from } => {
            packet.message = Message::History(alea_wire::peer::History {
                from,
                until: from + random.random_range(1..100),
                delivered: Vec::new(),
            });
        }
        Message::AskCheckpoint(statement) if random.random() => statement.window_hash.0[0] ^= 1,
        Message::AskCheckpoint(statement) => shift(&mut statement.ledger.round.0, random),
        Message::Checkpoint(checkpoint) => shift(&mut checkpoint.statement.ledger.round.0, random),
        Message::Window { groups, .. } => {
            let entries = groups.iter_mut().flat_map(|g| g.entries.first_mut());
            entries.for_each(|entry| entry.position ^= 1);
        }
        Message::Holding { batches } => batches.iter_mut().for_each(|held| held.1.0[0] ^= 1),
        Message::Greeting => packet.message = Message::Nudge,
        Message::Nudge => packet.message = Message::AskHolding,
        Message::AskHolding => packet.message = Message::Greeting,
        Message::BlockRange(outline) => match random.random_range(0..5) {
            0 => outline.previous.0[0] ^= 1,
            1 => outline.blocks.reverse(),
            2 => outline.tree = None,
            3 => shift(&mut outline.end, random),
            _ => packet.batch = Some(request(random, None, b"false", 1)),
        },
        Message::Foreign { bytes, .. } if random.random() => {
            let at = random.random_range(0..bytes.len());
            bytes[at] ^= 1;
        }
        Message::Reconfig(signed) => shift(&mut signed.message.number, random),
        Message::AskReconfigState(digest) => digest.0[0] ^= 1,
        Message::ReconfigState(reconfig) => match &mut **reconfig {
            ReconfigState::Open(voting) => shift(&mut voting.attempts, random),
            ReconfigState::Ended(epoch_config) => epoch_config.members.reverse(),
        },
        Message::Foreign { .. } | Message::EpochDone => {
            packet.batch = Some(request(random, None, b"false", 1));
        }
        Message::Snapshot(_) | Message::Refused | Message::Heartbeat(_) => {}
    }
    packet
}

pub(crate) fn falsify_reply(mut reply: Reply, random: &mut Random) -> Reply {
    match &mut reply {
        Reply::Welcome { ledger, .. } => shift(&mut ledger.requests, random),
        Reply::Receipts { requests, receipts } => {
            shift(requests, random);
            let position = random.random_range(0..100);
            let ordered = Outcome::Ordered { position };
            let outcomes = [
                ordered,
                Outcome::Expired,
                Outcome::TooOld,
                Outcome::Rejected,
            ];
            let outcome = outcomes[random.random_range(0..4)];
            let ahead = random.random_range(0..3);
            for receipt in receipts {
                (receipt.ticket, receipt.outcome) = (receipt.ticket + ahead, outcome);
            }
        }
        Reply::Status(status) if random.random() => {
            status.troubles = vec![Trouble::Stalled { seconds: 9 }];
        }
        Reply::Status(status) => {
            shift(&mut status.ledger.requests, random);
            shift(&mut status.ledger.position, random);
        }
        Reply::Block(header) => match random.random_range(0..4) {
            0 => header.ledger.log_hash.0[0] ^= 1,
            1 => shift(&mut header.ledger.requests, random),
            2 => header.skipped = vec![0],
            _ => {
                let oldest = header.ledger.position + random.random_range(0..50);
                reply = Reply::Pruned { oldest };
            }
        },
        Reply::Pruned { oldest } => shift(oldest, random),
        Reply::Refused { .. } | Reply::Busy { .. } | Reply::Answer(_) => {}
    }
    reply
}

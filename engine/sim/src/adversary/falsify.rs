//! The lies that a scheme tells. The matches name every kind, so a new one does not compile until
//! there is a lie for it.

use crate::Random;
use crate::clients::request;
use alea_wire::client::{Outcome, Reply};
use alea_wire::health::Trouble;
use alea_wire::membership::ReconfigState;
use alea_wire::peer::{BatchId, Certificate, Message, Offer, Packet, Snapshot, Values, Vote};
use alea_wire::{Round, Signature, Slot};
use rand::Rng;

fn falsify_vote(vote: &mut Vote, random: &mut Random) {
    match vote {
        Vote::Coin { share, .. } => spoil(share, random),
        _ => scramble(vote, random),
    }
}

fn huge(random: &mut Random) -> u64 {
    match random.random_range(0..3) {
        0 => u64::MAX - random.random_range(0..3),
        1 => random.random_range(10_000..1_000_000),
        _ => random.random(),
    }
}

pub(crate) fn spoil(share: &mut Signature, random: &mut Random) {
    share.0[random.random_range(0..48)] ^= 0x20;
}

pub(crate) fn scramble(vote: &mut Vote, random: &mut Random) {
    match vote {
        Vote::Estimate { value, .. }
        | Vote::Relay { value, .. }
        | Vote::Aux { value, .. }
        | Vote::Finish { value } => *value = random.random(),
        Vote::Conf { values, .. } => {
            *values = if random.random() {
                Values::Both
            } else {
                Values::Only(random.random())
            };
        }
        Vote::Coin { .. } => {}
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

/// A lie that is sent unasked. It may also name any slot, round or step, or be malformed.
pub(crate) fn forge(mut packet: Packet, random: &mut Random) -> Packet {
    let ((new_step, value), share) = (random.random(), Signature(random.random()));
    match (&mut packet.message, random.random_range(0..4)) {
        (Message::Send { .. } | Message::Filler(_), 0) => packet.batch = None,
        (Message::Checkpoint(signed), 0) => signed.statement.heads.clear(),
        (
            Message::Final(Certificate { queue, .. })
            | Message::Echo { queue, .. }
            | Message::FillGap { queue, .. }
            | Message::Fetch(BatchId::Slot(queue, _), _)
            | Message::Missing(BatchId::Slot(queue, _)),
            0,
        ) => queue.0 = huge(random) as u16,
        (Message::Send { slot } | Message::Echo { slot, .. }, _) => shift(&mut slot.0, random),
        (Message::Final(cert), _) => shift(&mut cert.slot.0, random),
        (Message::CheckpointShare { round, .. }, _) => shift(&mut round.0, random),
        (Message::Votes { votes, .. }, way) => {
            let (mut round, step) = (votes.last().map_or(Round(0), |it| it.0), new_step);
            shift(&mut round.0, random);
            let odd = [Vote::Relay { step, value }, Vote::Coin { step, share }];
            *votes = vec![(round, odd[way % 2])];
        }
        _ => return falsify(packet, random),
    }
    packet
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
        Message::Votes { votes, .. } if !votes.is_empty() => {
            (votes.iter_mut()).for_each(|it| falsify_vote(&mut it.1, random));
        }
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
            2 => match outline.tree.as_mut().and_then(|it| it.peaks.last_mut()) {
                Some(peak) if random.random() => peak.0[0] ^= 1,
                _ => outline.tree = None,
            },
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
        Message::Snapshot(message) => match message {
            Snapshot::Offer(offer) if random.random() => offer.digest.0[0] ^= 1,
            Snapshot::Offer(Offer {
                applied: number, ..
            })
            | Snapshot::Ask { position: number }
            | Snapshot::Preparing { position: number }
            | Snapshot::AskPage { page: number, .. }
            | Snapshot::Fetch { offset: number, .. } => shift(number, random),
            Snapshot::Page(page) => page.chunks[0][0] ^= 1,
            Snapshot::Chunk { bytes, .. } => bytes[0] ^= 1,
            Snapshot::Gone { digest } => digest.0[0] ^= 1,
            Snapshot::Hashes(hashes) => hashes.iter_mut().for_each(|it| it.1.0[0] ^= 1),
        },
        Message::Refused | Message::Heartbeat(_) => {}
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

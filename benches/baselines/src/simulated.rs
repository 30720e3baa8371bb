//! The baselines in the simulator: what their work costs, and how a Byzantine replica lies.

use crate::note::{Note, Piece, Reader, frame_header};
use crate::{Baseline, Kind, Work};
use alea_protocol::{Machine, Settings};
use alea_sim::{Behaviour, CpuCosts, Foreign, Host, Lie, Protocol};
use alea_wire::{Committee, Digest, Signature};
use rand::Rng;
use std::time::Duration;

impl Kind {
    /// The protocol as the simulator drives it.
    pub const fn simulated(self) -> Protocol {
        Protocol {
            name: self.name(),
            build: match self {
                Self::HoneyBadger => |settings, _, host| build(Self::HoneyBadger, settings, host),
                Self::Dumbo1 => |settings, _, host| build(Self::Dumbo1, settings, host),
                Self::Dumbo2 => |settings, _, host| build(Self::Dumbo2, settings, host),
            },
            recovers: false,
            foreign: Some(Foreign { count, distort }),
        }
    }
}

fn build(kind: Kind, settings: Settings, host: Host) -> Box<dyn Machine> {
    let (real_crypto, check, known) = (host.real_crypto, host.check, host.shared());
    let meter = move |work| host.charge(|cpu| cost(work, cpu, host.scale));
    Box::new(Baseline::with(
        kind,
        settings,
        real_crypto,
        check,
        Box::new(meter),
        Some(known),
    ))
}

fn cost(work: Work, cpu: &CpuCosts, scale: usize) -> Duration {
    let (fixed, bytes, nanos) = match work {
        Work::Encode(bytes) => (Duration::ZERO, bytes, cpu.encode_nanos),
        Work::Restore(bytes) => (cpu.restore, bytes, cpu.restore_nanos),
        Work::Hash(bytes) => (Duration::ZERO, bytes, cpu.hash_nanos),
        Work::Encrypt(bytes) => (cpu.encrypt, bytes, cpu.cipher_nanos + cpu.hash_nanos),
        Work::Release(bytes) => (cpu.decryption_share, bytes, cpu.hash_nanos),
        Work::Decrypt { shares, bytes } => (
            cpu.verify_folded + cpu.combine_per_share * shares as u32,
            bytes,
            cpu.cipher_nanos,
        ),
        Work::Pairings => (cpu.verify.saturating_sub(cpu.verify_folded), 0, 0.0),
    };
    fixed + Duration::from_nanos(((bytes * scale) as f64 * nanos) as u64)
}

fn notes(frame: &[u8], committee: Committee) -> (u64, impl Iterator<Item = (u64, Note<'_>)>) {
    let mut reader = Reader::new(frame, committee);
    (
        reader.header().unwrap_or(0),
        std::iter::from_fn(move || reader.note()),
    )
}

/// How many messages the papers would count in a frame.
fn count(frame: &[u8], committee: Committee) -> usize {
    let messages = |(_, note)| match note {
        Note::Decryption(shares) => shares.len() / size_of::<Signature>(),
        _ => 1,
    };
    notes(frame, committee).1.map(messages).sum()
}

fn distort(frame: &[u8], lie: &mut Lie<'_>) -> Vec<u8> {
    use Behaviour::*;
    let (epoch, notes) = notes(frame, lie.committee);
    let mut frame = frame_header(if lie.does(Flood) {
        lie.random.random()
    } else {
        epoch
    });
    for (epoch, mut note) in notes {
        let (spoilt, other);
        let spoil = |bytes: &[u8], lie: &mut Lie<'_>| {
            let mut bytes = bytes.to_vec();
            let at = lie.random.random_range(0..bytes.len().max(1));
            if let Some(byte) = bytes.get_mut(at) {
                *byte ^= 0x20;
            }
            bytes
        };
        match &mut note {
            Note::Value { .. } | Note::Certificate { .. }
                if lie.does(Withholding) && lie.to_victim =>
            {
                continue;
            }
            Note::Value { piece, .. } if lie.does(EquivocatingProposer) && lie.to_victim => {
                other = crate::coding::Coder::new(lie.committee).encode(b"another value");
                spoilt = other.branch(lie.to.index());
                *piece = Piece {
                    root: other.root(),
                    branch: &spoilt,
                    shard: other.shard(lie.to.index()),
                };
            }
            Note::Echo {
                piece: Piece { shard: bytes, .. },
                ..
            } if lie.does(FalseAnswers) => {
                spoilt = spoil(bytes, lie);
                *bytes = &spoilt;
            }
            Note::Decryption(bytes) if lie.does(BadShares) => {
                spoilt = spoil(bytes, lie);
                *bytes = &spoilt;
            }
            Note::Offer { proofs, .. } if lie.does(BadProofs) => {
                spoilt = spoil(proofs, lie);
                *proofs = &spoilt;
            }
            Note::Certificate { owner, .. } if lie.does(EquivocatingVoter) && lie.to_victim => {
                note = Note::Lacks(*owner)
            }
            Note::Certificate { signature, .. } if lie.does(BadProofs) && lie.to_victim => {
                signature.0[0] ^= 1
            }
            Note::Ready { root, .. } if lie.does(EquivocatingVoter) && lie.to_victim => {
                *root = Digest(lie.random.random())
            }
            Note::Election(share) | Note::Share { share, .. } if lie.does(BadShares) => {
                share.0[0] ^= 1
            }
            Note::Vote { vote, .. } => lie.distort_vote(vote),
            _ => {}
        }
        frame.extend(note.encode(epoch));
        if lie.does(Flood) || lie.does(EmptyRounds) {
            let ahead = if lie.does(Flood) {
                lie.random.random()
            } else {
                1
            };
            frame.extend(note.encode(epoch.wrapping_add(ahead)));
        }
    }
    if lie.does(InvalidBatches) && lie.random.random_ratio(1, 16) {
        let at = lie.random.random_range(0..frame.len());
        frame[at] = lie.random.random();
    }
    frame
}

//! Seeded properties of the decoders: what is written reads back, and nothing else causes harm.

use alea_wire::client::{Command, Reply};
use alea_wire::frame::{self, Decoder, Frame, FrameLimits};
use alea_wire::limits::{BATCH_BYTES_LOWEST, TRANSACTION_BYTES_MAX};
use alea_wire::peer::{Message, Progress, Values, Vote};
use alea_wire::{Batch, Committee, Request, RequestBuilder, Round, Signature, WireError};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const LIMITS: FrameLimits = FrameLimits {
    control: 4096,
    payload: 16_384,
};

fn random_batch(rng: &mut ChaCha8Rng) -> Batch {
    let request = |_| {
        let mut builder = RequestBuilder::new(rng.random(), rng.random_bool(0.5).then_some(9));
        for _ in 0..rng.random_range(1..4) {
            builder
                .push(&vec![rng.random(); rng.random_range(0..70)])
                .unwrap();
        }
        builder
    };
    let builders: Vec<_> = (0..5).map(request).collect();
    Batch::new(
        builders
            .iter()
            .take(rng.random_range(0..6))
            .map(|b| b.request().unwrap()),
    )
}

fn random_votes(rng: &mut ChaCha8Rng) -> Message {
    let votes = [
        Vote::Estimate {
            step: rng.random(),
            value: rng.random(),
        },
        Vote::Conf {
            step: 2,
            values: Values::Both,
        },
        Vote::Coin {
            step: 3,
            share: Signature([rng.random(); 48]),
        },
    ];
    let votes = votes
        .into_iter()
        .map(|vote| (Round(rng.random()), vote))
        .collect();
    Message::Votes {
        progress: Progress::default(),
        votes,
    }
}

fn decode_in_pieces(rng: &mut ChaCha8Rng, mut stream: &[u8]) -> Result<Vec<Frame>, WireError> {
    let (mut decoder, mut frames) = (Decoder::new(LIMITS), Vec::new());
    while !stream.is_empty() {
        let mut piece;
        (piece, stream) = stream.split_at(rng.random_range(1..=stream.len().min(40)));
        while !piece.is_empty() {
            frames.extend(decoder.feed(&mut piece)?);
        }
    }
    Ok(frames)
}

fn stream_of(frames: &[(Message, Batch)]) -> Vec<u8> {
    let encode = |(message, batch): &(Message, Batch)| {
        [&frame::encode(message, batch.bytes().len()), batch.bytes()].concat()
    };
    frames.iter().flat_map(encode).collect()
}

#[test]
fn frames_read_back_however_the_stream_is_cut() {
    for seed in 0..200 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let sent: Vec<_> = (0..3)
            .map(|_| (random_votes(rng), random_batch(rng)))
            .collect();
        let frames = decode_in_pieces(rng, &stream_of(&sent)).unwrap();
        assert_eq!(frames.len(), sent.len());
        for (frame, (message, batch)) in frames.into_iter().zip(sent) {
            assert_eq!(frame.message::<Message>().unwrap(), message);
            let received = Batch::validate(frame.payload, 5).unwrap();
            assert_eq!(
                (received.digest(), received.summaries()),
                (batch.digest(), batch.summaries())
            );
        }
    }
}

#[test]
fn a_damaged_batch_is_refused_or_its_digest_tells() {
    let (mut refused, mut changed) = (0, 0);
    for seed in 0..5000 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let batch = random_batch(rng);
        let mut bytes = batch.bytes().to_vec();
        let at = rng.random_range(0..bytes.len());
        bytes[at] ^= 1 << rng.random_range(0..8);
        match Batch::from_bytes(&bytes, 100) {
            Err(_) => refused += 1,
            Ok(other) if other.digest() != batch.digest() => changed += 1,
            Ok(other) => assert!(other.requests().eq(batch.requests()), "seed {seed}"),
        }
    }
    assert!(
        refused > 500 && changed > 500,
        "{refused} refused, {changed} changed"
    );
}

#[test]
fn a_damaged_stream_never_yields_more_than_the_limits() {
    for seed in 0..3000 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut stream = stream_of(&[(random_votes(rng), random_batch(rng))]).repeat(2);
        for _ in 0..rng.random_range(1..6) {
            let at = rng.random_range(0..stream.len());
            stream[at] = rng.random();
        }
        for frame in decode_in_pieces(rng, &stream).unwrap_or_default() {
            assert!(frame.control.len() <= LIMITS.control && frame.payload.len() <= LIMITS.payload);
            let _ = (
                frame.message::<Message>(),
                frame.message::<Command>(),
                frame.message::<Reply>(),
            );
            if let Ok(batch) = Batch::validate(frame.payload, 5) {
                let transactions = batch.requests().flat_map(Request::transactions).count();
                assert_eq!(transactions, batch.transactions());
            }
        }
    }
}

#[test]
fn an_oversized_or_foreign_frame_is_refused_from_its_header_alone() {
    let refusal = |fields: [u32; 3]| {
        Decoder::new(LIMITS)
            .feed(&mut fields.map(u32::to_le_bytes).as_flattened())
            .unwrap_err()
            .to_string()
    };
    assert_eq!(
        refusal([2, 8, u32::MAX]),
        "a payload of 4294967295 is over the limit of 16384"
    );
    assert_eq!(
        refusal([2, 4097, 0]),
        "a message of 4097 is over the limit of 4096"
    );
    for (first, theirs) in [
        ([1, 0, 0, 0], "0.1.0 (wire version 1)"),
        ([9, 1, 4, 2], "1.4.2 (wire version 9)"),
    ] {
        let text = refusal([u32::from_le_bytes(first), 8, 0]);
        let both = format!(
            "release {theirs} and this is release {}",
            env!("CARGO_PKG_VERSION")
        );
        assert!(text.contains(&both), "{text}");
    }
}

#[test]
fn the_largest_transaction_fits_the_smallest_batch_and_one_byte_more_is_refused() {
    let mut builder = RequestBuilder::new([0; 16], None);
    assert!(builder.push(&vec![0; TRANSACTION_BYTES_MAX + 1]).is_err());
    builder.push(&vec![0; TRANSACTION_BYTES_MAX]).unwrap();
    assert!(Batch::new(builder.request()).bytes().len() <= BATCH_BYTES_LOWEST);
}

#[test]
fn a_batch_with_slack_or_too_many_requests_is_refused() {
    let mut builder = RequestBuilder::new([0; 16], None);
    builder.push(b"x").unwrap();
    let batch = Batch::new([builder.request().unwrap(); 3]);
    assert!(Batch::from_bytes(batch.bytes(), 3).is_ok());
    assert!(Batch::from_bytes(batch.bytes(), 2).is_err());
    assert!(Batch::from_bytes(&[&[0; 16], batch.bytes()].concat(), 3).is_err());
}

#[test]
fn any_two_quorums_share_a_correct_replica_and_the_correct_ones_make_one() {
    for committee in (0..=200).filter_map(Committee::new) {
        assert!(2 * committee.quorum() - committee.size() > committee.faulty());
        assert!(committee.quorum() <= committee.all_correct());
    }
    let quorums = [1, 4, 5, 6, 7, 128].map(|size| Committee::new(size).unwrap().quorum());
    assert_eq!(quorums, [1, 3, 4, 4, 5, 86]);
}

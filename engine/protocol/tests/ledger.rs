//! The ledger against a model that keeps every request in a list.

use alea_protocol::{Ledger, Settings, Standing};
use alea_wire::peer::Certificate;
use alea_wire::{Batch, Committee, Parameters, Preset, ReplicaId, RequestBuilder};
use alea_wire::{RequestId, Round, Version};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

#[test]
fn exactly_the_last_window_of_requests_is_remembered() {
    for (seed, window) in (0..).zip([16, 17, 100, 3000]) {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let parameters = Parameters {
            cluster: Default::default(),
            committee: Committee::new(1).unwrap(),
            preset: Preset::Fast,
            window,
            keyed_window: 16,
            batch_bytes_max: 1 << 22,
        };
        let settings = Settings::new(parameters, ReplicaId(0), 1, 1, seed);
        let mut ledger = Ledger::empty(&settings);
        let (mut sent, mut model) = (Vec::<RequestBuilder>::new(), Vec::<RequestId>::new());
        let mut dropped = 0;
        for round in 0..window {
            let start = sent.len();
            for _ in 0..rng.random_range(0..12) {
                let near =
                    (model.len() as u64 + 2).saturating_sub(rng.random_range(0..window * 2 / 3));
                let mut fresh =
                    RequestBuilder::new(rng.random(), rng.random_bool(0.5).then_some(near));
                fresh.push(b"x").unwrap();
                let replayed = sent
                    .iter()
                    .rev()
                    .nth(rng.random_range(0..4 * window as usize));
                sent.push(
                    replayed
                        .filter(|_| rng.random_bool(0.3))
                        .cloned()
                        .unwrap_or(fresh),
                );
            }
            let batch = Batch::new(sent[start..].iter().filter_map(RequestBuilder::request));
            let mut skipped = Vec::new();
            for (index, request) in (0..).zip(batch.summaries()) {
                let count = model.len() as u64;
                let timely = request
                    .anchor
                    .is_none_or(|anchor| (anchor..=anchor + window / 2).contains(&count));
                if timely
                    && !model
                        .iter()
                        .rev()
                        .take(window as usize)
                        .any(|id| *id == request.id)
                {
                    assert!(request.anchor.is_none() || !model.contains(&request.id));
                    model.push(request.id);
                } else {
                    skipped.push(index);
                }
            }
            let cert = Certificate {
                queue: ReplicaId(0),
                slot: Default::default(),
                digest: batch.digest(),
                signature: Default::default(),
            };
            dropped += skipped.len();
            assert_eq!(
                ledger.append(Round(round), cert, &batch).header.skipped,
                skipped
            );
        }
        assert!(dropped > 0 && model.len() as u64 > 2 * window);
        for (position, id) in model.iter().enumerate().rev().take(window as usize) {
            assert_eq!(
                ledger.standing(id, None),
                Standing::Ordered(position as u64)
            );
        }
    }
}

fn ledger_of(version: Version) -> impl FnMut(&[&RequestBuilder]) -> Vec<u32> {
    let parameters = Parameters {
        cluster: Default::default(),
        committee: Committee::new(1).unwrap(),
        preset: Preset::Fast,
        window: 128,
        keyed_window: 16,
        batch_bytes_max: 1 << 22,
    };
    let mut settings = Settings::new(parameters, ReplicaId(0), 1, 1, 0);
    settings.version = version;
    let mut ledger = Ledger::empty(&settings);
    move |requests| {
        let batch = Batch::new(requests.iter().filter_map(|builder| builder.request()));
        let cert = Certificate {
            queue: ReplicaId(0),
            slot: Default::default(),
            digest: batch.digest(),
            signature: Default::default(),
        };
        let round = ledger.state().round;
        ledger.append(round, cert, &batch).header.skipped
    }
}

/// Requests that each name the one before.
fn chain(length: usize) -> Vec<RequestBuilder> {
    let mut builder = RequestBuilder::new([0; 16], Some(0));
    let next = |_| {
        if let Some(last) = builder.request().map(|request| request.id()) {
            builder.restart_after(last, 0);
        }
        builder.push(b"x").unwrap();
        builder.clone()
    };
    (0..length).map(next).collect()
}

#[test]
fn a_request_waits_for_its_predecessor_and_an_early_copy_leaves_no_trace() {
    let (mut skipped, chain) = (ledger_of(Version::Two), chain(50));
    assert_eq!(
        skipped(&[&chain[2], &chain[1], &chain[0], &chain[2]]),
        [0, 1, 3]
    );
    assert_eq!(skipped(&Vec::from_iter(&chain[..40])), [0]);
    assert_eq!(skipped(&[&chain[41], &chain[40], &chain[41]]), [0]);
}

/// Release 0.1.0 reads its anchor as one in the far future.
#[test]
fn version_1_never_orders_a_request_that_names_a_predecessor() {
    let (mut skipped, chain) = (ledger_of(Version::One), chain(2));
    assert_eq!(skipped(&[&chain[0], &chain[1]]), [1]);
    let (first, second) = (chain[0].request().unwrap(), chain[1].request().unwrap());
    assert_eq!(second.bytes()[..16], first.id().0[..16]);
    assert_eq!(second.bytes()[16..24], (1u64 << 63).to_le_bytes());
    assert_eq!(second.anchor(), Some(0));
}

fn keyed(key: u8) -> RequestBuilder {
    let mut builder = RequestBuilder::keyed([key; 32]);
    builder.push(b"pay 5").unwrap();
    builder
}

#[test]
fn in_version_3_only_other_keys_push_a_key_out() {
    for (version, repeated) in [(Version::Two, &[][..]), (Version::Three, &[0])] {
        let mut skipped = ledger_of(version);
        let flood = |skipped: &mut dyn FnMut(&[&RequestBuilder]) -> Vec<u32>| {
            for _ in 0..200 {
                let mut other = RequestBuilder::new(rand::random(), None);
                other.push(b"small").unwrap();
                assert_eq!(skipped(&[&other]), [0; 0]);
            }
        };
        (0..16).for_each(|key| assert_eq!(skipped(&[&keyed(key)]), [0; 0]));
        flood(&mut skipped);
        assert_eq!(skipped(&[&keyed(0)]), repeated);
        assert_eq!(skipped(&[&keyed(16)]), [0; 0]);
        flood(&mut skipped);
        assert_eq!(skipped(&[&keyed(0)]), [0; 0]);
    }
}

#[test]
fn a_keyed_request_is_skipped_once_the_window_has_passed_its_stamp() {
    let mut skipped = ledger_of(Version::Three);
    (0..20).for_each(|key| assert_eq!(skipped(&[&keyed(key)]), [0; 0]));
    let stamped = |count| RequestBuilder::stamp(count);
    assert_eq!(skipped(&[&stamped(3), &keyed(20)]), [0, 1]);
    assert_eq!(skipped(&[&stamped(4), &keyed(20), &keyed(21)]), [0, 2]);
}

//! The ledger against a model that keeps every request in a list.

use alea_protocol::{Ledger, Settings, Standing};
use alea_wire::peer::Proof;
use alea_wire::{Batch, Committee, LedgerState, Parameters, Preset, ReplicaId, RequestBuilder};
use alea_wire::{RequestId, Round};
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
            batch_bytes_max: 1 << 22,
        };
        let settings = Settings::new(parameters, ReplicaId(0), 1, 1, seed);
        let mut ledger = Ledger::new(&settings, LedgerState::default(), Vec::new());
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
            let proof = Proof {
                queue: ReplicaId(0),
                slot: Default::default(),
                digest: batch.digest(),
                signature: Default::default(),
            };
            dropped += skipped.len();
            assert_eq!(
                ledger.append(Round(round), proof, &batch).header.skipped,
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

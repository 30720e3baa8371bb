//! What several benchmarks need.

#![allow(dead_code, reason = "each benchmark uses a part")]

use std::sync::Arc;
use std::time::Duration;

use alea_crypto::{Domain, PublicKeys, SecretShare, Signature, Signer, deal};
use alea_protocol::Settings;
use alea_wire::limits::{BATCH_BYTES_DEFAULT, WINDOW_DEFAULT};
use alea_wire::{ClusterId, Committee, Parameters, Preset, ReplicaId, RequestBuilder};
use criterion::Criterion;

pub const REPLICAS: [usize; 6] = [4, 8, 16, 32, 64, 128];
pub const TRANSACTION_BYTES: usize = 250;

/// Runs `benchmarks` with short default times, which the command line may change.
pub fn run(benchmarks: impl FnOnce(&mut Criterion)) {
    let mut criterion = Criterion::default()
        .sample_size(20)
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2))
        .configure_from_args();
    benchmarks(&mut criterion);
    criterion.final_summary();
}

pub fn settings(replicas: usize, me: ReplicaId) -> Settings {
    let parameters = Parameters {
        cluster: ClusterId([1; 32]),
        committee: Committee::new(replicas).unwrap(),
        preset: Preset::Fast,
        window: WINDOW_DEFAULT,
        keyed_window: alea_wire::limits::KEYED_WINDOW,
        batch_bytes_max: BATCH_BYTES_DEFAULT,
    };
    Settings::new(parameters, me, 16_384, 2, rand::random())
}

/// `count` distinct requests of `bundle` transactions each.
pub fn requests(count: usize, bundle: usize, transaction_bytes: usize) -> Vec<RequestBuilder> {
    let transaction = vec![7; transaction_bytes];
    let request = |_| {
        let mut request = RequestBuilder::new(rand::random(), None);
        (0..bundle).for_each(|_| request.push(&transaction).unwrap());
        request
    };
    (0..count).map(request).collect()
}

/// A dealt key set whose threshold is the quorum.
pub struct Keys {
    pub public: Arc<PublicKeys>,
    secrets: Vec<SecretShare>,
}

impl Keys {
    pub fn deal(replicas: usize) -> Self {
        let quorum = Committee::new(replicas).unwrap().quorum();
        let (public, secrets) = deal(replicas, quorum, &mut rand::rng());
        Self {
            public: Arc::new(public),
            secrets,
        }
    }

    /// A signer with nothing in its caches.
    pub fn signer(&self, index: usize) -> Signer {
        Signer::new(self.public.clone(), self.secrets[index].clone())
    }

    /// The shares of a random quorum.
    pub fn shares(&self, domain: Domain, message: &[u8]) -> Vec<(u16, Signature)> {
        let signers = rand::seq::index::sample(
            &mut rand::rng(),
            self.secrets.len(),
            self.public.threshold(),
        );
        signers
            .iter()
            .map(|index| (index as u16, self.signer(index).sign(domain, message)))
            .collect()
    }
}

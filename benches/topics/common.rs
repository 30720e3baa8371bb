//! What several benchmarks need.

#![allow(dead_code, reason = "each benchmark uses a part")]

use std::sync::Arc;
use std::time::Duration;

use alea_crypto::{Domain, PublicKeys, SecretShare, Signature, Signer, deal};
use alea_log::{Disk, Identity, Log, Options, block_on};
use alea_protocol::{Ledger, Settings};
use alea_wire::limits::{BATCH_BYTES_DEFAULT, WINDOW_DEFAULT};
use alea_wire::peer::Certificate;
use alea_wire::store::{Fence, Record, Recovered};
use alea_wire::{Batch, Round, Slot, Version};
use alea_wire::{ClusterId, Committee, Parameters, Preset, ReplicaId, RequestBuilder};
use criterion::{BatchSize, Bencher, Criterion};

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

/// Makes an empty log on `disk`, and returns a way to open it.
pub fn log<D: Disk + Clone>(
    disk: D,
    settings: &Settings,
    options: Options,
) -> impl Fn() -> (Log<D>, Recovered) {
    let identity = Identity {
        parameters: settings.parameters,
        replica: settings.me,
    };
    let create = Log::create(Version::LATEST, disk.clone(), identity, Fence::None);
    block_on(create).unwrap();
    move || {
        let (mut log, recovered) =
            block_on(Log::open(disk.clone(), identity, None, options)).unwrap();
        log.set_covered(true);
        (log, recovered)
    }
}

/// The records that store and order a batch of `count` new requests of `bundle` transactions each.
pub fn next_block(ledger: &mut Ledger, count: usize, bundle: usize) -> [Record; 2] {
    let requests = requests(count, bundle, TRANSACTION_BYTES);
    let batch = Batch::new(requests.iter().filter_map(RequestBuilder::request));
    let (queue, slot, signed) = (ReplicaId(0), Slot(ledger.state().round.0), true);
    let proof = Certificate {
        queue,
        slot,
        digest: batch.digest(),
        signature: Default::default(),
    };
    let block = Arc::new(ledger.append(Round(slot.0), proof, &batch));
    [
        Record::Batch {
            queue,
            slot,
            signed,
            batch,
        },
        Record::Ordered(block),
    ]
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

    /// Times `work`, with a new signer each time.
    pub fn time<T>(&self, bencher: &mut Bencher, work: impl FnMut(&mut Signer) -> T) {
        bencher.iter_batched_ref(|| self.signer(0), work, BatchSize::SmallInput);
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

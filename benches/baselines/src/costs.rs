//! Measuring what the simulator charges for cryptography and coding, on this machine.

use crate::cipher::{BaekZheng, Cipher};
use crate::coding::Coder;
use alea_crypto::{Domain, Signer};
use alea_protocol::Settings;
use alea_sim::CpuCosts;
use alea_wire::limits::{BATCH_BYTES_DEFAULT, WINDOW_LOWEST};
use alea_wire::{ClusterId, Committee, Parameters, Preset, ReplicaId, RequestBuilder};
use rustix::time::{ClockId, clock_gettime};
use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

const REPLICAS: usize = 16;
const FOLD: usize = 16;
const BYTES: usize = 1 << 20;

pub(crate) fn settings(replicas: usize, me: u16) -> Settings {
    let parameters = Parameters {
        cluster: ClusterId::default(),
        committee: Committee::new(replicas).expect("N is from 1 to 128"),
        preset: Preset::Fast,
        window: WINDOW_LOWEST,
        keyed_window: alea_wire::limits::KEYED_WINDOW,
        batch_bytes_max: BATCH_BYTES_DEFAULT,
    };
    Settings::new(parameters, ReplicaId(me), 1, 1, me.into())
}

/// The median CPU time that this thread spends on `work`, which other load hardly changes.
pub fn thread_time_of<T>(mut work: impl FnMut() -> T) -> Duration {
    let now = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
    let mut times: [Duration; 15] = std::array::from_fn(|_| {
        let before = now();
        black_box(work());
        now().saturating_sub(before)
    });
    times.sort_unstable();
    times[times.len() / 2]
}

fn per_byte(time: Duration, fixed: Duration) -> f64 {
    time.saturating_sub(fixed).as_nanos() as f64 / BYTES as f64
}

/// Replaces the costs of signatures, hashing, coding and encryption with measured ones.
pub fn measure_costs(cpu: &mut CpuCosts) {
    measure_signatures(cpu);
    let committee = settings(REPLICAS, 0).parameters.committee;
    let value = vec![7; BYTES];

    let mut request = RequestBuilder::new([0; 16], None);
    (0..BYTES / 16 / 254).for_each(|_| request.push(&[7; 250]).expect("64 KiB fit in a request"));
    let requests = || std::iter::repeat_n(request.request(), 16).flatten();
    cpu.hash_nanos = per_byte(
        thread_time_of(|| Vec::from_iter(requests().map(|request| request.id()))),
        Duration::ZERO,
    );

    let mut coder = Coder::new(committee);
    let mut coding_times = |value: &[u8]| {
        let (encode, coded) = (thread_time_of(|| coder.encode(value)), coder.encode(value));
        let odd = (0..coder.needed()).map(|index| (2 * index + 1, coded.shard(2 * index + 1)));
        let shards: Vec<_> = odd.collect();
        (
            encode,
            thread_time_of(|| coder.decode(&shards)).saturating_sub(encode),
        )
    };
    let (small, large) = (coding_times(&[7]), coding_times(&value));
    (cpu.encode_nanos, cpu.restore, cpu.restore_nanos) = (
        per_byte(large.0, Duration::ZERO),
        small.1,
        per_byte(large.1, small.1),
    );

    let (mut cipher, label) = (BaekZheng::new(&settings(REPLICAS, 0)), (0, ReplicaId(0)));
    cpu.encrypt = thread_time_of(|| cipher.encrypt(label, &[7]));
    cpu.cipher_nanos = (per_byte(
        thread_time_of(|| cipher.encrypt(label, &value)),
        cpu.encrypt,
    ) - cpu.hash_nanos)
        .max(0.0);
    let ciphertexts: Vec<_> = (0..FOLD).map(|_| cipher.encrypt(label, &[7])).collect();
    let labelled: Vec<_> = ciphertexts
        .iter()
        .map(|bytes| (label, &bytes[..]))
        .collect();
    let release = thread_time_of(|| {
        cipher
            .check(&labelled)
            .iter()
            .flatten()
            .map(|u| cipher.share(u))
            .collect::<Vec<_>>()
    });
    cpu.decryption_share = release.saturating_sub(cpu.verify - cpu.verify_folded) / FOLD as u32;
}

fn measure_signatures(cpu: &mut CpuCosts) {
    let quorum = settings(REPLICAS, 0).parameters.committee.quorum();
    let (keys, secrets) = alea_crypto::deal(REPLICAS, quorum, &mut rand::rng());
    let keys = Arc::new(keys);
    let mut signers: Vec<_> = secrets
        .into_iter()
        .map(|secret| Signer::new(keys.clone(), secret))
        .collect();
    let mut serial = 1000u64;
    cpu.sign = thread_time_of(|| {
        serial += 1;
        signers[0].sign(Domain::Proof, &serial.to_le_bytes())
    });
    let mut shares_of = |message: &[u8]| -> Vec<_> {
        let scattered = signers.iter_mut().filter(|signer| signer.index() % 4 != 1);
        scattered
            .map(|signer| (signer.index(), signer.sign(Domain::Proof, message)))
            .collect()
    };
    let messages: Vec<_> = (0..FOLD as u8)
        .map(|index| ([index], shares_of(&[index])))
        .collect();
    let signer = &mut signers[0];
    cpu.combine_per_share =
        thread_time_of(|| signer.combine_unchecked(&messages[0].1)) / quorum as u32;
    let signatures: Vec<_> = messages
        .iter()
        .flat_map(|(_, shares)| signer.combine_unchecked(shares))
        .collect();
    let signed: Vec<_> = (messages.iter().zip(&signatures))
        .map(|((message, _), signature)| (Domain::Proof, &message[..], signature))
        .collect();
    cpu.verify = thread_time_of(|| signer.verify_all(&signed[..1]));
    let folded = thread_time_of(|| signer.verify_all(&signed)).saturating_sub(cpu.verify)
        / (FOLD as u32 - 1);
    cpu.verify_folded = folded.min(cpu.verify);
}

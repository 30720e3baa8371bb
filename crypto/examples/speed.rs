//! Times each operation from wire bytes, against blst's own verification one by one.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use alea_crypto::{Domain::Proof, Signer, deal};
use blst::{BLST_ERROR, min_sig};

/// Prints and returns the fastest of many runs, in microseconds.
fn time<T>(name: &str, mut operation: impl FnMut() -> T) -> f64 {
    let once = |_| {
        let start = Instant::now();
        black_box(operation());
        start.elapsed().as_secs_f64() * 1e6
    };
    let best = (0..60).map(once).fold(f64::MAX, f64::min);
    println!("{name:<36}{best:>8.0} us");
    best
}

fn main() {
    let (keys, secrets) = deal(1, 1, &mut rand::rng());
    let key = min_sig::PublicKey::uncompress(&keys.group_key()).unwrap();
    let keys = Arc::new(keys);
    // A fresh signer has hashed nothing yet.
    let fresh = || Signer::new(keys.clone(), secrets[0].clone());
    let messages: Vec<[u8; 64]> = (0..64).map(|index| [index; 64]).collect();
    let mut warm = fresh();
    let proofs: Vec<_> = messages
        .iter()
        .map(|message| warm.sign(Proof, message))
        .collect();
    let signed: Vec<_> = messages
        .iter()
        .zip(&proofs)
        .map(|(m, p)| (Proof, &m[..], p))
        .collect();

    time("sign", || fresh().sign(Proof, &messages[0]));
    let stock = time("verify with blst", || {
        let proof = min_sig::Signature::uncompress(&proofs[0]).unwrap();
        let verdict = proof.verify(true, &messages[0], Proof.tag().as_bytes(), &[], &key, false);
        assert_eq!(verdict, BLST_ERROR::BLST_SUCCESS);
    });
    time("verify", || fresh().verify_all(&signed[..1]));
    time("verify, signed earlier", || warm.verify_all(&signed[..1]));
    let cold = time("64 proofs", || fresh().verify_all(&signed));
    let hot = time("64 proofs, signed earlier", || warm.verify_all(&signed));
    println!(
        "  {:.1} and {:.1} times one by one",
        64.0 * stock / cold,
        64.0 * stock / hot
    );

    for (count, threshold) in [(4, 3), (16, 11), (128, 86)] {
        let (keys, secrets) = deal(count, threshold, &mut rand::rng());
        let keys = Arc::new(keys);
        let fresh = |index: usize| Signer::new(keys.clone(), secrets[index].clone());
        let chosen = rand::seq::index::sample(&mut rand::rng(), count, threshold);
        let shares: Vec<_> = chosen
            .iter()
            .map(|i| (i as u16, fresh(i).sign(Proof, b"m")))
            .collect();
        time(&format!("combine {threshold}, a new set"), || {
            fresh(0).combine_unchecked(&shares)
        });
        let all = time(&format!("verify {threshold} shares"), || {
            fresh(0).bad_shares(Proof, b"m", &shares)
        });
        println!("  {:.1} times one by one", threshold as f64 * stock / all);
    }
}

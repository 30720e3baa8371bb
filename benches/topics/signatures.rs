//! Signing, verifying, combining and the coin. Runs start with empty caches, unless they are named
//! "signed earlier".

mod common;

use alea_crypto::{Domain, coin};
use common::{Keys, REPLICAS};

const MESSAGE: &[u8] = &[5; 74];

fn main() {
    common::run(|criterion| {
        let keys = Keys::deal(1);
        let proof = keys.signer(0).sign(Domain::Proof, MESSAGE);
        criterion.bench_function("sign", |bencher| {
            keys.time(bencher, |signer| signer.sign(Domain::Proof, MESSAGE));
        });
        criterion.bench_function("verify", |bencher| {
            keys.time(bencher, |signer| {
                assert!(signer.verify(Domain::Proof, MESSAGE, &proof))
            });
        });
        // A replica checks proofs of messages that it has just signed, and need not hash them again.
        let mut warm = keys.signer(0);
        warm.sign(Domain::Proof, MESSAGE);
        criterion.bench_function("verify, signed earlier", |bencher| {
            bencher.iter(|| assert!(warm.verify(Domain::Proof, MESSAGE, &proof)));
        });
        for replicas in [4, 7] {
            let keys = Keys::deal(replicas);
            let share = |signer: u16| {
                (
                    signer,
                    keys.signer(signer.into()).sign(Domain::Proof, MESSAGE),
                )
            };
            let signer = keys.signer(0);
            let shares = Vec::from_iter((0..replicas as u16).map(share));
            criterion.bench_function(&format!("combine-unanimous/N={replicas}"), |bencher| {
                bencher.iter(|| signer.combine_unanimous(&shares).unwrap());
            });
        }
        for replicas in REPLICAS {
            let keys = Keys::deal(replicas);
            let shares = keys.shares(Domain::Coin, MESSAGE);
            criterion.bench_function(&format!("combine/N={replicas}"), |bencher| {
                keys.time(bencher, |signer| signer.combine_unchecked(&shares).unwrap());
            });
            // One replica's whole part in a toss.
            let toss = |signer: &mut alea_crypto::Signer| {
                let share = signer.sign(Domain::Coin, MESSAGE);
                (
                    share,
                    coin(&signer.combine(Domain::Coin, MESSAGE, &shares).unwrap()),
                )
            };
            criterion.bench_function(&format!("coin/N={replicas}"), |bencher| {
                keys.time(bencher, toss);
            });
        }
    });
}

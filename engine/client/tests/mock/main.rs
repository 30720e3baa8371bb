//! The client against mock replicas, honest and not.

mod carrying;
mod cluster;
mod currency;
mod leaving;
mod reading;
mod submitting;
mod timing;
#[path = "../../../node/tests/watchdog/mod.rs"]
mod watchdog;
mod wearing;
mod world;

use std::ops::Range;
use std::time::Duration;

use alea_client::{Client, MemberId, Options, Pending, Transactions};
use cluster::Cluster;

const WINDOW: u64 = 1 << 22;

/// Fails a test that would otherwise hang.
async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future)
        .await
        .expect("no progress")
}

/// A client that starts with replica 0.
fn client(cluster: &Cluster, bundle: Option<usize>) -> Client {
    let mut options = Options::default();
    (options.replica, options.bundle) = (Some(MemberId(0)), bundle);
    Client::start(&cluster.config, options).unwrap()
}

fn numbered(numbers: Range<usize>) -> Transactions {
    let mut transactions = Transactions::new();
    numbers.for_each(|number| transactions.push(number.to_string().as_bytes()).unwrap());
    transactions
}

async fn positions(pending: Pending) -> Vec<u64> {
    soon(pending)
        .await
        .positions()
        .map(Result::unwrap)
        .collect()
}

/// Asserts that the log holds 0, 1, 2, ... once each, in order, at the confirmed positions.
fn assert_log(cluster: &Cluster, positions: &[u64]) {
    let expected: Vec<_> = positions
        .iter()
        .zip(0..)
        .map(|(&at, number)| (at, format!("{number}").into_bytes()))
        .collect();
    assert!(
        cluster.world.borrow().log() == expected,
        "the log differs from what was confirmed"
    );
}

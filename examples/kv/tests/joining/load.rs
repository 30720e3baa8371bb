//! The clients: one fills the store, and one keeps overwriting it.

use alea_client::{Client, ClientConfig, Options, Pending, Transactions};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

/// A row as a snapshot has it: a key, a value, their quotes and two separators.
pub const ROW_BYTES: u64 = 1024;
const KEY_BYTES: usize = 12;
const VALUE_BYTES: usize = ROW_BYTES as usize - KEY_BYTES - 6;

const SENDS_PER_SECOND: u64 = 25;

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().build().unwrap().block_on(future)
}

fn puts(keys: impl Iterator<Item = u64>) -> Transactions {
    let mut transactions = Transactions::new();
    for key in keys {
        let value: u128 = rand::random();
        let command = format!("put {key:0KEY_BYTES$} {value:0VALUE_BYTES$x}");
        let transaction = [&value.to_le_bytes(), command.as_bytes()].concat();
        transactions.push(&transaction).unwrap();
    }
    transactions
}

async fn confirm(pending: VecDeque<Pending>) -> u64 {
    let mut count = 0;
    for group in pending {
        count += group.await.positions().map(Result::unwrap).count() as u64;
    }
    count
}

pub fn fill(config: ClientConfig, rows: u64, retention_bytes: u64) -> JoinHandle<()> {
    // A log is pruned only behind a checkpoint, and one burst would leave no time for any.
    let mut options = Options::default();
    options.in_flight_bytes = options.in_flight_bytes.min(retention_bytes as usize / 8);
    let fill = async move {
        let (client, mut pending) = (Client::start(&config, options).unwrap(), VecDeque::new());
        for first in (0..rows).step_by(256) {
            pending.push_back(client.send(puts(first..rows.min(first + 256))).await);
        }
        assert_eq!(confirm(pending).await, rows);
    };
    std::thread::spawn(move || block_on(fill))
}

/// Offers `rate` puts a second, to keys at random, until it is `done`. Returns how many it made.
pub fn overwrite(
    config: ClientConfig,
    rows: u64,
    rate: u64,
    done: Arc<AtomicBool>,
) -> JoinHandle<u64> {
    let overwrite = async move {
        let (client, mut pending) = (
            Client::start(&config, Options::default()).unwrap(),
            VecDeque::new(),
        );
        let mut ticks = tokio::time::interval(Duration::from_secs(1) / SENDS_PER_SECOND as u32);
        while !done.load(SeqCst) {
            ticks.tick().await;
            let keys = (0..rate.div_ceil(SENDS_PER_SECOND)).map(|_| rand::random_range(0..rows));
            pending.push_back(client.send(puts(keys)).await);
        }
        confirm(pending).await
    };
    std::thread::spawn(move || block_on(overwrite))
}

//! Two hops, there and back, between roles on one executor and on two that sleep meanwhile.

mod common;

use std::sync::Arc;
use std::time::{Duration, Instant};

use alea_engine::{CoreMap, Mailbox};
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};

type Mailboxes = Arc<[Mailbox<u64>; 2]>;

fn executor(cpu: usize) -> LocalExecutor {
    LocalExecutorBuilder::new(Placement::Fixed(cpu))
        .io_memory(64 << 10)
        .make()
        .unwrap()
}

async fn echo(mailboxes: Mailboxes, trips: u64) {
    for _ in 0..=trips {
        mailboxes[1].send(mailboxes[0].receive().await).await;
    }
}

async fn time(mailboxes: Mailboxes, trips: u64) -> Duration {
    let trip = async |number| {
        mailboxes[0].send(number).await;
        assert_eq!(mailboxes[1].receive().await, number);
    };
    // The first trip waits for the other side to start.
    trip(0).await;
    let started = Instant::now();
    for number in 0..trips {
        trip(number).await;
    }
    started.elapsed()
}

fn round_trips(near: usize, far: usize, trips: u64) -> Duration {
    let mailboxes = Arc::new([Mailbox::new(1024), Mailbox::new(1024)]);
    let (timing, echoing) = (time(mailboxes.clone(), trips), echo(mailboxes, trips));
    std::thread::scope(|scope| {
        let timer = if near == far {
            scope.spawn(move || {
                executor(near).run(async {
                    let _echoing = glommio::spawn_local(echoing);
                    timing.await
                })
            })
        } else {
            scope.spawn(move || executor(far).run(echoing));
            scope.spawn(move || executor(near).run(timing))
        };
        timer.join().unwrap()
    })
}

fn main() {
    let cpus = CoreMap::resolve("auto").unwrap().cpus();
    let (near, far) = (*cpus.first().unwrap(), *cpus.last().unwrap());
    common::run(|criterion| {
        criterion.bench_function("round trip/one executor", |bencher| {
            bencher.iter_custom(|trips| round_trips(near, near, trips))
        });
        if near != far {
            criterion.bench_function("round trip/two executors", |bencher| {
                bencher.iter_custom(|trips| round_trips(near, far, trips))
            });
        }
    });
}

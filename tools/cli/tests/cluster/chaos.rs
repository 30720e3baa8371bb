//! Random kills, pauses and cut links under load.
//!
//! `ALEA_CHAOS_FAULTS` sets how many faults, and `ALEA_CHAOS_SEED` which. The seed fixes the
//! faults and the pauses between them, but not the replicas' own timing.

use std::io::Write;
use std::process::ChildStdin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{sleep, spawn};
use std::time::Duration;

use rand::prelude::*;

use crate::harness::{Cluster, eventually, lines};
use crate::proxy::Network;

const REPLICAS: usize = 4;
/// After this many faults all is healed, and every client must get on before the next.
const FAULTS_AT_ONCE: u64 = 4;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// Writes distinct lines until told to stop, and returns them.
fn feed(client: usize, mut stdin: ChildStdin, stop: &AtomicBool) -> String {
    let mut sent = String::new();
    while !stop.load(SeqCst) {
        let piece = lines(&format!("{client}/{}", sent.len()), 40);
        stdin.write_all(piece.as_bytes()).unwrap();
        sent += &piece;
        sleep(Duration::from_millis(10));
    }
    sent
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Running,
    Paused,
    Dead,
}

#[test]
fn every_confirmed_transaction_survives_at_its_position_in_every_log_once() {
    let (faults, seed) = (
        setting("ALEA_CHAOS_FAULTS", 16),
        setting("ALEA_CHAOS_SEED", 1),
    );
    eprintln!("ALEA_CHAOS_SEED={seed} ALEA_CHAOS_FAULTS={faults}");
    let mut random = StdRng::seed_from_u64(seed);
    // Small segments, so that kills also fall into rolls.
    let mut cluster = Cluster::init(
        REPLICAS,
        &["--segment-bytes", "1MiB", "--retention-bytes", "16GiB"],
    );
    let network = Network::insert(&cluster);
    (0..REPLICAS).for_each(|id| cluster.spawn(id, &[]));
    let stop = Arc::new(AtomicBool::new(false));
    let start_client = |id: usize| {
        let flags = [
            "--replica",
            &id.to_string(),
            "--bundle",
            "16",
            "--positions",
            "--timeout",
            "120",
        ];
        let mut submit = cluster.client("submit", &flags);
        let (stdin, stop) = (submit.stdin(), stop.clone());
        (submit, spawn(move || feed(id, stdin, &stop)))
    };
    let clients: Vec<_> = (0..REPLICAS).map(start_client).collect();

    let mut states = [State::Running; REPLICAS];
    for fault in 0..faults {
        if fault % FAULTS_AT_ONCE == 0 {
            heal(&mut cluster, &network, &mut states);
            for (submit, _) in &clients {
                let confirmed = submit.stdout().len();
                eventually("a client gets on", || {
                    (submit.stdout().len() > confirmed).then_some(())
                });
            }
            cluster.until_up();
        }
        let victim = random.random_range(0..REPLICAS);
        let other = (victim + random.random_range(1..REPLICAS)) % REPLICAS;
        match random.random_range(0..8) {
            // Every run has this one, whatever its seed.
            kind if kind == 0 || fault == FAULTS_AT_ONCE => {
                (0..REPLICAS).for_each(|id| cluster.kill(id));
                (0..REPLICAS).for_each(|id| cluster.spawn(id, &[]));
                states.fill(State::Running);
            }
            1 | 2 => {
                cluster.spawn(victim, &[]);
                states[victim] = State::Running;
            }
            3 => {
                cluster.kill(victim);
                states[victim] = State::Dead;
            }
            4 | 5 if states[victim] == State::Running => {
                cluster.pause(victim);
                states[victim] = State::Paused;
            }
            6 => (0..REPLICAS)
                .filter(|&id| id != victim)
                .for_each(|id| network.link(victim, id).cut()),
            _ => network.link(victim, other).cut(),
        }
        sleep(Duration::from_millis(random.random_range(0..300)));
    }
    heal(&mut cluster, &network, &mut states);
    stop.store(true, SeqCst);

    let mut placed: Vec<(usize, String)> = Vec::new();
    for (submit, feeder) in clients {
        let (positions, sent) = (submit.succeed(), feeder.join().unwrap());
        assert_eq!(positions.lines().count(), sent.lines().count());
        let positions = positions.lines().map(|line| line.parse::<usize>().unwrap());
        placed.extend(positions.zip(sent.split_inclusive('\n').map(String::from)));
    }
    placed.sort_unstable();
    assert!(
        placed
            .iter()
            .map(|(position, _)| *position)
            .eq(0..placed.len())
    );
    eprintln!("{} transactions were confirmed", placed.len());
    cluster.assert_logs(&placed.into_iter().map(|(_, line)| line).collect::<String>());
    for id in 0..REPLICAS {
        assert!(!cluster.replica(id).stderr().contains("misbehaves"));
        cluster.stop(id);
    }
    for verify in (0..REPLICAS)
        .map(|id| cluster.verify_data(id))
        .collect::<Vec<_>>()
    {
        verify.succeed();
    }
}

fn heal(cluster: &mut Cluster, network: &Network, states: &mut [State]) {
    network.heal();
    for (id, state) in states.iter_mut().enumerate() {
        match std::mem::replace(state, State::Running) {
            State::Running => {}
            State::Paused => cluster.resume(id),
            State::Dead => cluster.spawn(id, &[]),
        }
    }
}

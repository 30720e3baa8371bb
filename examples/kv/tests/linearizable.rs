//! The store's history, while replicas are killed, under the Porcupine checker.

#[path = "../../../engine/node/tests/watchdog/mod.rs"]
mod watchdog;

use alea_config::{Deal, Layout, ReplicaConfig};
use alea_wire::MemberId;
use porcupine_rs::{Model, Operation, check_operations};
use rand::{Rng, SeedableRng, rngs::StdRng};
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

const KEYS: u32 = 3;

/// One key.
#[derive(Clone, Debug)]
struct Register;

#[derive(Clone, Debug)]
struct Call {
    key: u32,
    put: Option<u64>,
    /// What the key held before, unless the answer was lost.
    answer: Option<Option<u64>>,
}

impl Model for Register {
    type State = Option<u64>;
    type Op = Call;
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        (0..KEYS)
            .map(|key| {
                history
                    .iter()
                    .filter(|call| call.op.key == key)
                    .cloned()
                    .collect()
            })
            .collect()
    }

    fn init() -> Option<u64> {
        None
    }

    fn step(state: &Option<u64>, call: &Call) -> (bool, Option<u64>) {
        (
            call.answer.is_none_or(|answer| answer == *state),
            call.put.or(*state),
        )
    }
}

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn ask(mut stream: &TcpStream, call: &Call) -> io::Result<Option<u64>> {
    let line = match call.put {
        Some(value) => format!("put {} {value}\n", call.key),
        None => format!("get {}\n", call.key),
    };
    stream.set_read_timeout(Some(Duration::from_secs(30)))?;
    stream.write_all(line.as_bytes())?;
    let mut answer = String::new();
    BufReader::new(stream).read_line(&mut answer)?;
    match answer.trim_end().split_once(' ') {
        None if answer == "none\n" => Ok(None),
        Some(("value", value)) => Ok(Some(value.parse().unwrap())),
        _ => Err(io::Error::other(answer)),
    }
}

fn client(
    seed: u64,
    port: u16,
    start: Instant,
    answered: &AtomicUsize,
    done: &AtomicBool,
) -> Vec<Operation<Register>> {
    let (mut rng, mut history) = (StdRng::seed_from_u64(seed), Vec::new());
    let now = || start.elapsed().as_nanos() as i64;
    while !done.load(SeqCst) && start.elapsed() < Duration::from_secs(300) {
        let Ok(stream) = TcpStream::connect(("127.0.0.1", port + rng.random_range(0..4))) else {
            std::thread::sleep(Duration::from_millis(5));
            continue;
        };
        let put = rng.random_bool(0.5).then(|| rng.random());
        let mut op = Call {
            key: rng.random_range(0..KEYS),
            put,
            answer: None,
        };
        let call_time = now();
        op.answer = ask(&stream, &op).ok();
        answered.fetch_add(op.answer.iter().count(), SeqCst);
        // A put whose answer was lost may take effect at any later time, or never.
        let return_time = if op.answer.is_some() { now() } else { i64::MAX };
        if op.answer.is_some() || put.is_some() {
            history.push(Operation {
                client_id: None,
                call_time,
                return_time,
                op,
                metadata: None,
            });
        }
    }
    history
}

#[test]
fn the_history_is_linearizable_while_replicas_are_killed() {
    let _watchdog = watchdog::Watchdog::start();
    let bind = |port: u16| TcpListener::bind(("127.0.0.1", port)).ok();
    let claim = |base: u16| {
        bind(base + 31)
            .filter(|_| (base..base + 31).all(|port| bind(port).is_some()))
            .map(|held| (base, held))
    };
    let (base, _claim) = (8_904..9_200).step_by(32).find_map(claim).unwrap();
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut deal = Deal::default();
    deal.base_port = base;
    deal.write(&directory).unwrap();
    let config = |id| Layout::new(directory.path()).replica(MemberId(id));
    let spawn = |id: u16| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_alea-kv"));
        Some(Server(
            command
                .arg(config(id))
                .arg((base + 16 + id).to_string())
                .spawn()
                .unwrap(),
        ))
    };
    for id in 0..4 {
        alea_engine::create_data_directory(&ReplicaConfig::load(config(id)).unwrap()).unwrap();
    }

    let (start, answered, done) = (
        Instant::now(),
        &AtomicUsize::new(0),
        &AtomicBool::new(false),
    );
    let await_answers = || {
        let target = answered.load(SeqCst) + 40;
        while answered.load(SeqCst) < target {
            assert!(
                start.elapsed() < Duration::from_secs(300),
                "the store stalled"
            );
            std::thread::sleep(Duration::from_millis(5));
        }
    };
    let mut servers: Vec<_> = (0..4).map(spawn).collect();
    let mut history: Vec<_> = std::thread::scope(|scope| {
        let clients: Vec<_> = (0..4)
            .map(|seed| scope.spawn(move || client(seed, base + 16, start, answered, done)))
            .collect();
        for victims in [0..1, 1..2, 2..3, 3..4, 0..4, 1..3] {
            await_answers();
            victims
                .clone()
                .for_each(|id| servers[usize::from(id)] = None);
            if victims.len() == 1 {
                await_answers();
            }
            victims.for_each(|id| servers[usize::from(id)] = spawn(id));
        }
        await_answers();
        done.store(true, SeqCst);
        clients
            .into_iter()
            .flat_map(|client| client.join().unwrap())
            .collect()
    });
    assert!(check_operations(&history));

    // The checker can fail: the last read, had it found its key empty, would be stale.
    let reads = history.iter_mut().filter(|call| call.op.put.is_none());
    reads.max_by_key(|call| call.call_time).unwrap().op.answer = Some(None);
    assert!(!check_operations(&history));
}

//! A new member joins a large store under load, past retention, while one peer serves false chunks.
//!
//! `ALEA_KV_MIB` sets the size of the store. From 128 MiB on, the new member is also killed halfway
//! through its download, and must resume.

mod load;
mod process;
mod replica;
#[path = "../../src/store.rs"]
mod store;
#[path = "../../../../engine/node/tests/watchdog/mod.rs"]
mod watchdog;

use alea_config::{ClientConfig, Deal, Layout, ReplicaConfig, learner};
use alea_wire::MemberId;
use alea_wire::membership::{Ballot, Body, Change};
use process::Process;
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

const NAME: &str = "a_new_member_joins_a_large_store_while_one_peer_serves_false_chunks";

const MEMBERS: u16 = 4;
const LIAR: u16 = 1;

/// What a replica may use besides its database's cache.
const MEMORY_MIB_MAX: u64 = 512;

static STORE_MIB: LazyLock<u64> = LazyLock::new(|| {
    std::env::var("ALEA_KV_MIB").map_or(24, |it| it.parse().expect("ALEA_KV_MIB is a number"))
});

fn main() {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let mut filters = arguments
        .iter()
        .filter(|it| !it.starts_with('-'))
        .peekable();
    match &arguments[..] {
        [flag, config] if flag == "--replica" => replica::run(Path::new(config)),
        _ if arguments.iter().any(|it| it == "--ignored") => {}
        _ if arguments.iter().any(|it| it == "--list") => println!("{NAME}: test"),
        _ if filters.peek().is_none() || filters.any(|it| NAME.contains(it)) => {
            run();
            println!("test {NAME} ... ok");
        }
        _ => {}
    }
}

fn run() {
    let _watchdog = watchdog::Watchdog::start();
    let mib = *STORE_MIB;
    let (base_port, _claim) = claim_ports();
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let layout = Layout::new(directory.path());
    let mut deal = Deal::default();
    (deal.base_port, deal.retention_bytes) = (base_port, (mib / 4).max(8) << 20);
    let cluster = deal.write(&directory).unwrap();
    let configs = Vec::from_iter((0..MEMBERS).map(|id| layout.replica(MemberId(id))));
    let mut replicas = Vec::from_iter(configs.iter().map(|config| Process::create(config)));
    let client = ClientConfig::load(layout.client()).unwrap();

    let (began, rows) = (Instant::now(), (mib << 20) / load::ROW_BYTES);
    let filling = load::fill(client.clone(), rows, deal.retention_bytes);
    until("the store is filled", &mut replicas, |all| {
        all.iter().all(|it| it.latest().applied == rows)
    });
    filling.join().unwrap();
    println!(
        "filled {mib} MiB in {rows} rows in {:.1?}; the log keeps {} MiB",
        began.elapsed(),
        deal.retention_bytes >> 20
    );

    let done = Arc::new(AtomicBool::new(false));
    let rate = (mib / 2).clamp(50, 2000);
    let loading = load::overwrite(client, rows, rate, done.clone());
    until("the log is pruned", &mut replicas, |all| {
        all.iter().all(|it| it.latest().oldest > 0)
    });
    let began = Instant::now();
    let home = directory.path().join(format!("replica-{MEMBERS}"));
    (deal.hosts, deal.base_port) = (vec!["127.0.0.1".into()], base_port + 3 * MEMBERS);
    let config = learner::write(&home, &cluster, &deal).unwrap();
    replicas.iter().for_each(Process::forget_pauses);
    replicas.push(Process::create(&config));
    let change = Change {
        add: vec![learner::load(&home.join("member.toml"), &cluster).unwrap()],
        ..Change::default()
    };
    configs[..3].iter().for_each(|it| vote(it, &change));

    let (new, data) = (usize::from(MEMBERS), home.join("data"));
    if mib >= 128 {
        until("half is fetched", &mut replicas, |_| {
            partial_bytes(&data) > mib << 19
        });
        replicas[new].restart();
        println!("{:>8.1?} killed with half of the snapshot", began.elapsed());
    }
    let fetched = "has all the chunks";
    until("all is fetched", &mut replicas, |all| {
        all[new].said(fetched).is_some()
    });
    println!(
        "{:>8.1?} {}",
        began.elapsed(),
        replicas[new].said(fetched).unwrap()
    );
    until("it restores", &mut replicas, |all| {
        all[new].latest().applied >= rows
    });
    println!("{:>8.1?} restored", began.elapsed());
    until("it is admitted", &mut replicas, |all| {
        all.iter().all(|it| it.latest().epoch == 1)
    });
    println!("{:>8.1?} is a member", began.elapsed());

    done.store(true, SeqCst);
    let puts = loading.join().unwrap();
    println!("meanwhile {puts} puts were ordered, of {rate} a second offered");
    let pauses = Vec::from_iter(replicas.iter().map(Process::longest_pause));
    until("all apply everything", &mut replicas, |all| {
        all.iter().all(|it| it.latest().applied == rows + puts)
    });
    report(&replicas, &pauses);

    let hash = replicas[0].latest().hash;
    assert!(replicas.iter().all(|it| it.latest().hash == hash));
    let blame = replicas[new].said("a peer sent a false chunk");
    assert!(blame.is_some_and(|line| line.ends_with(&format!("peer={LIAR}"))));
    assert_eq!(partial_bytes(&data), 0);
    if mib >= 128 {
        assert!(!replicas[new].said(fetched).unwrap().ends_with("kept=0"));
    }
}

fn report(replicas: &[Process], pauses: &[Duration]) {
    let cache = store::CACHE_BYTES as u64 >> 20;
    println!("replica  peak memory  less the cache  longest pause in applying");
    for (id, (replica, pause)) in replicas.iter().zip(pauses).enumerate() {
        let peak = replica.peak_mib();
        let pause = match id < usize::from(MEMBERS) {
            true => format!("{pause:.1?}"),
            false => "(the new member)".into(),
        };
        println!(
            "{id:>7} {peak:>8} MiB {:>11} MiB  {pause}",
            peak.saturating_sub(cache)
        );
    }
    assert!(
        replicas
            .iter()
            .all(|it| it.peak_mib() <= MEMORY_MIB_MAX + cache)
    );
}

/// Waits for `condition`, and fails with the replicas' logs if one stops or it never holds.
fn until(what: &str, replicas: &mut [Process], condition: impl Fn(&[Process]) -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120 + *STORE_MIB);
    while !condition(replicas) {
        if Instant::now() > deadline || replicas.iter_mut().any(Process::has_ended) {
            replicas.iter().for_each(Process::print_log);
            panic!("never happened: {what}");
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// What `alea member vote` does.
fn vote(config: &Path, change: &Change) {
    let config = ReplicaConfig::load(config).unwrap();
    let vote = config.sign(1, Body::Vote(Ballot::For(change.clone())));
    let client = config.as_client();
    let (me, patience) = (config.advertised.member, Duration::from_secs(120));
    let began = Instant::now();
    load::block_on(async {
        loop {
            let told = alea_client::members::tell_own(&client, me, Some(vote.clone()), patience);
            let pending = told.await.unwrap();
            if pending.attempt.is_some() || pending.votes.iter().any(|vote| vote.0 == me) {
                return;
            }
            assert!(began.elapsed() < patience, "a vote is not ordered");
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
    })
}

fn files_ending(directory: &Path, suffix: &str) -> impl Iterator<Item = PathBuf> {
    let paths = std::fs::read_dir(directory)
        .unwrap()
        .map(|it| it.unwrap().path());
    paths.filter(move |path| path.to_string_lossy().ends_with(suffix))
}

fn partial_bytes(data: &Path) -> u64 {
    let files = files_ending(data, ".partial").flat_map(std::fs::metadata);
    files.map(|file| file.blocks() * 512).sum()
}

/// A block of free ports, and the listener that keeps other tests out of it.
fn claim_ports() -> (u16, TcpListener) {
    let bind = |port: u16| TcpListener::bind(("127.0.0.1", port)).ok();
    let claim = |base: u16| {
        let held = bind(base + 31)?;
        (base..base + 31)
            .all(|port| bind(port).is_some())
            .then_some((base, held))
    };
    (8_904..9_200).step_by(32).find_map(claim).unwrap()
}

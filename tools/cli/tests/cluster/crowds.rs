//! Many connections at once, and who gets in all the same.

use std::io::{BufRead, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use alea_config::ClientConfig;
use alea_crypto::tls;
use alea_wire::client::{Command, Reply, reply_limits};
use alea_wire::frame::{self, Decoder};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustls::{ClientConnection, StreamOwned};

use crate::harness::{Cluster, alea, can, eventually, lines, long_lines};
use crate::web::{bearer, connect, follow, get, metric, post};

/// A connection to replica 0's client port, which costs less than a process.
struct Native(StreamOwned<ClientConnection, TcpStream>, Decoder);

impl Native {
    fn connect(config: &ClientConfig) -> Self {
        let replica = &config.cluster.replicas[0];
        let stream = TcpStream::connect(&replica.client_address).unwrap();
        stream.set_nodelay(true).unwrap();
        let patience = Some(Duration::from_secs(120));
        stream.set_read_timeout(patience).unwrap();
        let tls = tls::client_config(&config.link_key, replica.link_key);
        let tls = ClientConnection::new(tls, tls::server_name()).unwrap();
        let decoder = Decoder::new(reply_limits(&config.cluster.parameters()));
        let mut native = Self(StreamOwned::new(tls, stream), decoder);
        assert!(matches!(native.next(), Some(Reply::Welcome { .. })));
        native
    }

    fn follow(config: &ClientConfig, from: u64) -> Self {
        let (mut native, payload) = (Self::connect(config), true);
        let command = frame::encode(&Command::Read { from, payload }, 0);
        native.0.write_all(&command).unwrap();
        native
    }

    /// None once the replica has closed it.
    fn next(&mut self) -> Option<Reply> {
        loop {
            let mut input = self.0.fill_buf().ok().filter(|input| !input.is_empty())?;
            let (before, frame) = (input.len(), self.1.feed(&mut input).unwrap());
            let taken = before - input.len();
            self.0.consume(taken);
            if let Some(frame) = frame {
                return Some(frame.message().unwrap());
            }
        }
    }

    #[track_caller]
    fn read_to(&mut self, end: u64) {
        loop {
            match self.next() {
                Some(Reply::Block(header)) if header.ledger.position >= end => return,
                Some(Reply::Block(_)) => {}
                other => panic!("{other:?}"),
            }
        }
    }
}

fn client(cluster: &Cluster) -> ClientConfig {
    ClientConfig::load(cluster.path("client.toml")).unwrap()
}

fn can_open_files(count: u64) -> bool {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    setrlimit(Resource::Nofile, Rlimit { current, maximum }).unwrap();
    can("a higher limit on open files", maximum >= Some(count))
}

fn until_readers(cluster: &Cluster, port: &str, count: u64) {
    let series = format!(r#"alea_connections{{port="{port}",kind="readers"}}"#);
    eventually("the followers are counted", || {
        (metric(cluster, 0, &series) == count).then_some(())
    });
}

#[track_caller]
fn assert_writers_and_operators_get_in(cluster: &Cluster) {
    cluster.submit(0, "a writer\n");
    cluster.client("status", &[]).succeed();
    assert_eq!(post(cluster, 0, "", "another").status, 200);
    for path in ["/v1/log?limit=1", "/v1/status", "/healthz", "/metrics"] {
        assert_eq!(get(cluster, 0, path).status, 200, "{path}");
    }
}

#[test]
fn two_thousand_idle_followers_of_each_kind_are_served_and_keep_nobody_out() {
    if !can_open_files(16_384) {
        return;
    }
    let cluster = Cluster::start(1, &[]);
    let config = client(&cluster);
    let mut natives = Vec::from_iter((0..2000).map(|_| Native::follow(&config, 0)));
    let mut streams = Vec::from_iter((0..2000).map(|_| follow(&cluster, 0, "follow=true", "")));
    assert_writers_and_operators_get_in(&cluster);
    natives.iter_mut().for_each(|native| native.read_to(2));
    for stream in &mut streams {
        assert!(stream.any(|line| line == "id: 1"));
    }
    drop((natives, streams));
    until_readers(&cluster, "client", 0);
    until_readers(&cluster, "http", 0);
}

#[test]
fn a_hundred_busy_followers_of_the_end_do_not_read_the_disk() {
    const COUNT: u64 = 3000;
    let mut cluster = Cluster::init(1, &[]);
    cluster.spawn(0, &["--batch-size", "50"]);
    cluster.until_up();
    let (config, last) = (client(&cluster), format!("id: {}", COUNT - 1));
    std::thread::scope(|scope| {
        for _ in 0..50 {
            let mut native = Native::follow(&config, 0);
            let (mut stream, last) = (follow(&cluster, 0, "follow=true", ""), &last);
            scope.spawn(move || native.read_to(COUNT));
            scope.spawn(move || assert!(stream.any(|line| line == *last)));
        }
        until_readers(&cluster, "client", 50);
        cluster.submit(0, &lines("busy", COUNT as usize));
    });
    assert_eq!(metric(&cluster, 0, "alea_disk_reads_total"), 0);

    // After a restart nothing is cached: each block is read once, for all of them.
    cluster.spawn(0, &[]);
    cluster.until_up();
    let natives = Vec::from_iter((0..100).map(|_| Native::follow(&config, 0)));
    (natives.into_iter()).for_each(|mut native| native.read_to(COUNT));
    let reads = metric(&cluster, 0, "alea_disk_reads_total");
    assert!((1..=COUNT / 20).contains(&reads), "{reads}");
}

#[test]
fn idle_sockets_on_every_port_take_nothing_from_the_log_the_peers_or_a_writer() {
    if !can_open_files(4096) {
        return;
    }
    let mut cluster = Cluster::init(4, &["--retention-bytes", "256KiB"]);
    let (current, maximum) = (Some(256), Some(256));
    let few_files = move || Ok(setrlimit(Resource::Nofile, Rlimit { current, maximum })?);
    cluster.adopt(0, cluster.run_confined(0, few_files));
    cluster.until_up();
    let (config, base) = (client(&cluster), cluster.ports.base);
    let _keyed = Vec::from_iter((0..300).map(|_| Native::connect(&config)));
    let _followers = Vec::from_iter((0..300).map(|_| Native::follow(&config, 0)));
    let ports = (0..900).map(|count| base + count % 3);
    let _idle = Vec::from_iter(ports.map(|port| TcpStream::connect(("127.0.0.1", port)).unwrap()));

    // The quorum needs replica 0, and its log must open new segments.
    (1..3).for_each(|id| cluster.spawn(id, &[]));
    cluster.submit(0, &long_lines("roll", 20, 100_000));
    assert_writers_and_operators_get_in(&cluster);
    let log = cluster.replica(0).stderr();
    for port in ["peer", "client", "http"] {
        let words = format!(r#"limit is reached port="{port}" kind="strangers""#);
        assert!(log.contains(&words), "{log}");
    }
    assert!(!log.contains("open files"), "{log}");
}

#[test]
fn a_limit_that_is_set_is_kept_and_named_to_whoever_is_refused() {
    let mut cluster = Cluster::init(1, &[]);
    cluster.set(0, "readers_max = 2");
    cluster.spawn(0, &[]);
    let streams = [(); 2].map(|()| follow(&cluster, 0, "follow=true", ""));
    let refused = get(&cluster, 0, "/v1/log?follow=true");
    assert!(refused.status == 429 && refused.head.contains("retry-after: 1"));
    assert!(refused.body.contains("readers_max"));
    let config = client(&cluster);
    let _natives = [(); 2].map(|()| Native::follow(&config, 0));
    until_readers(&cluster, "client", 2);
    let refused = Native::follow(&config, 0).next();
    assert!(matches!(refused, Some(Reply::Refused { reason }) if reason.contains("readers_max")));
    cluster.until_logged(0, r#"port="client" kind="readers" limit=2"#);
    assert_writers_and_operators_get_in(&cluster);
    drop(streams);
    until_readers(&cluster, "http", 0);
}

#[test]
fn pages_that_are_not_read_and_bodies_that_are_not_sent_hold_up_nobody() {
    let cluster = Cluster::start(1, &[]);
    post(&cluster, 0, "", "small");
    post(&cluster, 0, "", "\0".repeat((1 << 20) - 1));
    let begin = |line: &str, headers: &str| {
        let (mut stream, token) = (connect(&cluster, 0), bearer(&cluster));
        write!(stream, "{line} HTTP/1.1\r\n{token}{headers}\r\n").unwrap();
        stream
    };
    let announce = |_| begin("POST /v1/transactions", "Content-Length: 1048576\r\n");
    let _unsent = Vec::from_iter((0..40).map(announce));
    let unread = Vec::from_iter((0..40).map(|_| {
        let (mut stream, mut status) = (begin("GET /v1/log?from=1", ""), [0; 12]);
        stream.read_exact(&mut status).unwrap();
        (stream, status.ends_with(b"200"))
    }));
    // Each of these pages has 8 MiB, so the memory for them is bounded.
    assert_eq!(unread.iter().filter(|(_, is_served)| *is_served).count(), 4);
    assert_eq!(get(&cluster, 0, "/v1/log").json()["next"], 1);
    assert_writers_and_operators_get_in(&cluster);
    drop(unread);
    eventually("large pages are served again", || {
        (get(&cluster, 0, "/v1/log?from=1").status == 200).then_some(())
    });
}

#[test]
fn a_revoked_reader_gets_nothing_more() {
    let cluster = Cluster::start(1, &[]);
    let file = cluster.path("cluster.toml");
    let change = |flags: &[&str]| {
        let whom = ["--cluster", &file, "--name", "audit"];
        alea(&[&["client"], flags, &whom].concat()).succeed();
        cluster.reload(0);
    };
    change(&["issue", "--dir", &cluster.path("audit")]);
    let config = ClientConfig::load(cluster.path("audit/client.toml")).unwrap();
    let [mut revoked, mut kept] = [&config, &client(&cluster)].map(|key| Native::follow(key, 0));
    cluster.submit(0, "public\n");
    revoked.read_to(1);

    change(&["revoke"]);
    cluster.submit(0, "secret\n");
    kept.read_to(2);
    assert_eq!(revoked.next(), None);
}

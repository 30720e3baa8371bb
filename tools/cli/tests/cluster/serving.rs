//! How the HTTP port treats its connections: stopping, idling, costly bodies and certificates.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Cluster, Process, alea, eventually};
use crate::web::{Site, connect, dial, exchange, rest_of, secure};

/// A POST of which the server has read the head, and has been sent the body.
fn begin(site: &Site, headers: &str, body: &[u8]) -> TcpStream {
    let (mut stream, length) = (dial(site.port), body.len());
    let head = format!(
        "POST /v1/transactions HTTP/1.1\r\nHost: alea\r\n{}{headers}Connection: close\r\n\
         Expect: 100-continue\r\nContent-Length: {length}\r\n\r\n",
        site.bearer
    );
    stream.write_all(head.as_bytes()).unwrap();
    let mut interim = [0; b"HTTP/1.1 100 Continue\r\n\r\n".len()];
    stream.read_exact(&mut interim).unwrap();
    stream.write_all(body).unwrap();
    stream
}

#[track_caller]
fn assert_answer(stream: TcpStream, status: &str) -> String {
    let answer = String::from_utf8(rest_of(stream)).unwrap();
    assert_eq!(answer.split(' ').nth(1), Some(status), "{answer}");
    answer
}

/// Stops `server` while eight writes wait for the replicas that `hold` pauses and resumes.
fn assert_finishes_writes(server: Process, site: &Site, hold: impl Fn(Signal)) {
    assert_eq!(site.ask("POST /v1/transactions", "", "first").status, 200);
    let (_idle, _stream) = (dial(site.port), site.stream("from=0", ""));
    hold(Signal::STOP);
    let writes = [(); 8].map(|()| begin(site, "", b"pay"));
    server.signal(Signal::TERM);
    eventually("the port closes", || {
        TcpStream::connect(("127.0.0.1", site.port)).err()
    });
    hold(Signal::CONT);
    for write in writes {
        assert_answer(write, "200");
    }
    server.succeed();
}

#[test]
fn on_sigterm_a_gateway_and_a_replica_finish_the_writes_under_way() {
    let mut cluster = Cluster::start(4, &[]);
    let (gateway, site) = Site::gateway(&cluster, &[]);
    let servers = [
        (gateway, site),
        (cluster.disown(0), Site::replica(&cluster, 0)),
    ];
    for (server, site) in servers {
        let hold = |signal| (2..4).for_each(|id| cluster.replica(id).signal(signal));
        assert_finishes_writes(server, &site, hold);
    }
}

#[test]
fn on_sigterm_a_local_cluster_finishes_the_writes_under_way() {
    let cluster = Cluster::init(4, &[]);
    let local = alea(&["local", "--dir", &cluster.path("")]);
    let greeting = local.until_printed("Ctrl-C");
    let pids = greeting.split(['(', ')']).nth(1).unwrap().split([' ', ',']);
    let pids = Vec::from_iter(pids.filter_map(|it| Pid::from_raw(it.parse().ok()?)));
    let hold = |signal| (pids[2..].iter()).for_each(|&pid| kill_process(pid, signal).unwrap());
    assert_finishes_writes(local, &Site::replica(&cluster, 0), hold);
}

#[test]
fn a_write_that_cannot_finish_is_answered_and_does_not_prevent_the_stop() {
    let cluster = Cluster::init(1, &[]);
    let (gateway, site) = Site::gateway(&cluster, &[]);
    let keyed = begin(&site, "Idempotency-Key: a\r\n", b"pay");
    let unkeyed = begin(&site, "", b"pay");
    gateway.signal(Signal::TERM);
    assert!(assert_answer(keyed, "503").contains("same token and Idempotency-Key"));
    assert!(assert_answer(unkeyed, "503").contains("twice"));
    gateway.succeed();
}

#[test]
fn an_idle_connection_outlasts_a_minute_and_a_slow_head_does_not() {
    let cluster = Cluster::start(1, &[]);
    let ask = |mut stream: &TcpStream| {
        (stream.write_all(b"GET /livez HTTP/1.1\r\nHost: alea\r\n\r\n")).unwrap();
        let mut lines = BufReader::new(stream).lines();
        assert!(lines.any(|line| line.unwrap() == "ok"));
    };
    let [used, unused, mut slow] = [(); 3].map(|()| connect(&cluster, 0));
    ask(&used);
    ask(&slow);
    slow.write_all(b"GET /livez HT").unwrap();
    sleep(Duration::from_secs(62));
    ask(&used);
    ask(&unused);
    assert!(rest_of(slow).is_empty());
}

fn deflate(bytes: &[u8]) -> Vec<u8> {
    rest_of(flate2::read::ZlibEncoder::new(bytes, Default::default()))
}

#[test]
fn a_compressed_body_is_ordered_whole_or_refused() {
    let mut cluster = Cluster::start(1, &[]);
    let site = Site::replica(&cluster, 0);
    let text = hex::encode(Vec::from_iter((0..8000).map(|_| rand::random::<u8>())));
    let gzip = |it: &[u8]| rest_of(flate2::read::GzEncoder::new(it, Default::default()));
    let (first, second) = text.as_bytes().split_at(9000);
    let members = [gzip(first), gzip(second)].concat();
    for (coding, body) in [("deflate", deflate(text.as_bytes())), ("gzip", members)] {
        let header = format!("Content-Encoding: {coding}\r\n");
        let post = |body: &[u8]| site.ask("POST /v1/transactions", &header, body).status;
        for length in (0..12).chain([3000]).chain(body.len() - 12..body.len()) {
            assert_eq!(post(&body[..length]), 400, "{length} bytes of {coding}");
        }
        assert_eq!(post(&[&body[..], &deflate(b"more")].concat()), 400);
        assert_eq!(post(&body), 200);
    }
    cluster.assert_logs(&format!("{text}\n").repeat(2));
}

#[test]
fn bodies_that_are_costly_to_decode_hold_up_nobody_else() {
    let cluster = Cluster::start(1, &[]);
    let site = Site::replica(&cluster, 0);
    // Empty blocks that each bring their own Huffman tables, with no final block after them.
    let blocks = hex::decode("04c081000000000010ffd524000e040000000080f8af260170200000000000c47f35098003010000000020feab49001c080000000000f15f4d02e040000000000088ff6a120007020000000040fc57930038100000000000e2bf9a").unwrap();
    let bomb = [&[0x78, 0x9c], &*blocks.repeat(1_040_000 / blocks.len())].concat();
    let header = "Content-Encoding: deflate\r\n";
    let bombs = [(); 4].map(|()| begin(&site, header, &bomb));
    let is_waiting = |stream: &TcpStream| {
        stream.set_nonblocking(true).unwrap();
        let is_waiting = stream.peek(&mut [0]).is_err();
        stream.set_nonblocking(false).unwrap();
        is_waiting
    };
    // However slow the machine is, many others get a turn before the first of them is through.
    for _ in 0..10 {
        assert_eq!(site.get("/livez").status, 200);
    }
    assert!(bombs.iter().all(is_waiting));
    for bomb in bombs {
        assert_answer(bomb, "400");
    }
}

#[test]
fn accept_is_negotiated_by_its_weights() {
    let cluster = Cluster::start(1, &[]);
    let site = Site::replica(&cluster, 0);
    let ask = |query: &str, accept: &str| {
        let line = format!("GET /v1/log?limit=0{query}");
        site.ask(&line, &format!("Accept: {accept}\r\n"), "")
    };
    for (accept, expected) in [
        ("text/event-stream;q=0", "application/json"),
        ("text/event-stream; Q=0.0, */*", "application/json"),
        (
            "text/event-stream;q=0.1, application/json",
            "application/json",
        ),
        (
            "application/json;q=0.5, application/x-lines",
            "application/x-lines",
        ),
        (
            "Application/X-Lines; charset=utf-8, */*",
            "application/x-lines",
        ),
        ("application/x-lines-not", "application/json"),
        ("text/html, *; q=.2", "application/json"),
    ] {
        let head = ask("", accept).head;
        assert!(head.contains(expected), "{accept}: {head}");
    }
    assert_eq!(ask("", "application/json;q=0").status, 406);
    assert_eq!(ask("&follow=true", "text/event-stream;q=0").status, 406);
}

#[track_caller]
fn assert_serves(cluster: &mut Cluster, flags: &[&str], certificate: &str) {
    cluster.spawn(0, flags);
    let stream = secure(connect(cluster, 0), certificate).unwrap();
    assert_eq!(exchange(stream, "GET /livez", "", "").status, 200);
    cluster.kill(0);
}

#[test]
fn the_self_signed_certificate_outlasts_the_data_directory() {
    let mut cluster = Cluster::init(4, &[]);
    cluster.listen_for_https(0);
    let [data, copy] = ["replica-0/data", "replica-0/data/http.crt"].map(|it| cluster.path(it));
    assert_serves(&mut cluster, &[], &copy);
    let pinned = cluster.file("pinned.crt", fs::read(&copy).unwrap());
    fs::remove_dir_all(&data).unwrap();
    assert_serves(&mut cluster, &["--rejoin"], &pinned);

    // Earlier releases kept both files in the data directory.
    for name in ["http.crt", "http.key"] {
        let path = cluster.path(&format!("replica-0/{name}"));
        fs::rename(path, format!("{data}/{name}")).unwrap();
    }
    assert_serves(&mut cluster, &[], &pinned);
    fs::remove_dir_all(&data).unwrap();
    assert_serves(&mut cluster, &["--rejoin"], &pinned);
    let key = fs::metadata(cluster.path("replica-0/http.key")).unwrap();
    assert_eq!(key.permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_certificate_that_cannot_be_put_beside_the_keys_stays_with_the_data() {
    let mut cluster = Cluster::init(1, &[]);
    cluster.listen_for_https(0);
    // Unlike a directory's mode, this stops root too.
    fs::create_dir(cluster.path("replica-0/http.key")).unwrap();
    let certificate = cluster.path("replica-0/data/http.crt");
    assert_serves(&mut cluster, &[], &certificate);
    let pinned = cluster.file("pinned.crt", fs::read(&certificate).unwrap());
    assert_serves(&mut cluster, &[], &pinned);
    cluster.spawn(0, &[]);
    cluster.until_logged(0, "cannot move the HTTPS certificate");
}

//! The HTTP interface, through plain sockets.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use bls12_381::hash_to_curve::{ExpandMsgXmd, HashToCurve};
use bls12_381::{G1Affine, G1Projective, G2Affine, pairing};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::{Value, json};

use crate::harness::{Cluster, eventually};

struct Answer {
    status: u16,
    head: String,
    body: String,
}

impl Answer {
    fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

fn connect(cluster: &Cluster, replica: u16) -> TcpStream {
    let port = cluster.ports.base + 3 * replica + 2;
    let stream = eventually("the HTTP port opens", || {
        TcpStream::connect(("127.0.0.1", port)).ok()
    });
    stream
        .set_read_timeout(Some(Duration::from_secs(120)))
        .unwrap();
    stream
}

fn bearer(cluster: &Cluster) -> String {
    format!(
        "Authorization: Bearer {}\r\n",
        fs::read_to_string(cluster.path("http.token"))
            .unwrap()
            .trim()
    )
}

fn exchange(mut stream: impl Read + Write, line: &str, headers: &str, body: &str) -> Answer {
    let length = if body.is_empty() {
        String::new()
    } else {
        format!("Content-Length: {}\r\n", body.len())
    };
    let request = format!(
        "{line} HTTP/1.1\r\nHost: alea\r\nConnection: close\r\n{headers}{length}\r\n{body}"
    );
    stream.write_all(request.as_bytes()).unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    Answer {
        status: head[9..12].parse().unwrap(),
        head: head.to_lowercase(),
        body: body.into(),
    }
}

fn get(cluster: &Cluster, replica: u16, path: &str) -> Answer {
    exchange(
        connect(cluster, replica),
        &format!("GET {path}"),
        &bearer(cluster),
        "",
    )
}

fn post(cluster: &Cluster, replica: u16, headers: &str, body: &str) -> Answer {
    exchange(
        connect(cluster, replica),
        "POST /v1/transactions",
        &(bearer(cluster) + headers),
        body,
    )
}

#[test]
fn a_repeated_idempotency_key_is_ordered_once_at_whichever_replica() {
    let mut cluster = Cluster::start(4, &[]);
    for replica in [0, 0, 1, 2, 3] {
        assert_eq!(
            post(&cluster, replica, "Idempotency-Key: a\r\n", "pay").json(),
            json!({ "position": 0 })
        );
    }
    assert_eq!(
        post(&cluster, 1, "Idempotency-Key: b\r\n", "pay").json()["position"],
        1
    );
    assert_eq!(post(&cluster, 2, "", "pay").json()["position"], 2);
    assert_eq!(post(&cluster, 2, "", "pay").json()["position"], 3);
    cluster.assert_logs(&"pay\n".repeat(4));
    let page =
        json!({ "transactions": [{ "position": 1, "text": "pay", "hex": "706179" }], "next": 2 });
    assert_eq!(get(&cluster, 3, "/v1/log?from=1&limit=1").json(), page);
    assert_eq!(
        get(&cluster, 3, "/v1/log?from=9").json(),
        json!({ "transactions": [], "next": 9 })
    );
}

#[test]
fn without_the_token_nothing_under_v1_opens() {
    let mut cluster = Cluster::start(1, &[]);
    let openapi = get(&cluster, 0, "/openapi.json").json();
    for (path, operations) in openapi["paths"].as_object().unwrap() {
        let method = operations
            .as_object()
            .unwrap()
            .keys()
            .next()
            .unwrap()
            .to_uppercase();
        for headers in [
            "",
            "Authorization: Bearer \r\n",
            "Authorization: Bearer 0123456789abcdef\r\n",
        ] {
            let answer = exchange(
                connect(&cluster, 0),
                &format!("{method} {path}"),
                headers,
                "",
            );
            assert_eq!(
                answer.status,
                if path.starts_with("/v1") { 401 } else { 200 },
                "{path}"
            );
        }
    }
    cluster.assert_logs("");
}

#[test]
fn bad_requests_are_refused_by_name_and_garbage_disturbs_nobody() {
    let cluster = Cluster::start(1, &[]);
    connect(&cluster, 0).write_all(&[0xff; 4096]).unwrap();
    let huge = post(&cluster, 0, "Content-Length: 1048577\r\n", "");
    assert_eq!(
        (huge.status, huge.json()),
        (
            413,
            json!({ "error": "a transaction has at most 1048576 bytes" })
        )
    );
    assert_eq!(
        post(
            &cluster,
            0,
            "Idempotency-Key: a\r\nIdempotency-Key: b\r\n",
            ""
        )
        .status,
        400
    );
    for (path, status) in [
        ("/v1/log?from=-1", 400),
        ("/v1/log?form=1", 400),
        ("/v1/log?limit=10001", 400),
        ("/v1/log?from=18446744073709551615", 200),
        ("/v1/transactions", 405),
        ("/v1/checkpoint", 404),
        ("/elsewhere", 404),
    ] {
        assert_eq!(get(&cluster, 0, path).status, status, "{path}");
    }
    assert_eq!(
        post(&cluster, 0, "", &"x".repeat(1 << 20)).json()["position"],
        0
    );
}

#[test]
fn a_follower_gets_each_transaction_as_one_event_and_too_many_get_429() {
    let cluster = Cluster::start(1, &[]);
    post(&cluster, 0, "", "seen before");
    let follow = |_| {
        let mut stream = connect(&cluster, 0);
        let headers = bearer(&cluster) + "Accept: text/event-stream\r\nLast-Event-ID: 0\r\n";
        write!(
            stream,
            "GET /v1/log HTTP/1.1\r\nHost: alea\r\n{headers}\r\n"
        )
        .unwrap();
        let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
        assert_eq!(lines.next().unwrap(), "HTTP/1.1 200 OK");
        lines
    };
    let mut followers: Vec<_> = (0..16).map(follow).collect();
    let refused = get(&cluster, 0, "/v1/log");
    assert!(refused.status == 429 && refused.head.contains("retry-after: 1"));

    post(&cluster, 0, "", "a\n\nid: 99\ndata: forged");
    post(&cluster, 0, "", "b");
    let events = followers[0]
        .by_ref()
        .filter(|line| line.starts_with("id: "))
        .take(2);
    assert_eq!(events.collect::<Vec<_>>(), ["id: 1", "id: 2"]);
    drop(followers);
    eventually("followers that left free their places", || {
        (get(&cluster, 0, "/v1/log").status == 200).then_some(())
    });
}

#[test]
fn an_independent_bls_library_accepts_a_checkpoint_and_refuses_an_altered_one() {
    let cluster = Cluster::start(4, &[]);
    post(&cluster, 0, "", "covered");
    let checkpoint = eventually("a checkpoint is made", || {
        Some(get(&cluster, 2, "/v1/checkpoint")).filter(|answer| answer.status == 200)
    })
    .json();
    assert_eq!(
        checkpoint["log_hash"],
        get(&cluster, 0, "/v1/status").json()["log_hash"]
    );

    let text = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
    let group_key = hex::decode(&text.split_once("group_key = \"").unwrap().1[..192]).unwrap();
    let group_key = G2Affine::from_compressed(&group_key.try_into().unwrap()).unwrap();
    let field = |name: &str| hex::decode(checkpoint[name].as_str().unwrap()).unwrap();
    let signature = G1Affine::from_compressed(&field("signature").try_into().unwrap()).unwrap();
    let verifies = |position: u64| {
        let message = [
            field("cluster"),
            position.to_le_bytes().into(),
            field("log_hash"),
            field("state_hash"),
        ];
        let tag = checkpoint["domain_tag"].as_str().unwrap().as_bytes();
        let point =
            <G1Projective as HashToCurve<ExpandMsgXmd<sha2::Sha256>>>::hash_to_curve(message, tag);
        pairing(&signature, &G2Affine::generator()) == pairing(&point.into(), &group_key)
    };
    assert_eq!(checkpoint["position"], 1);
    assert!(verifies(1) && !verifies(2));
}

#[test]
fn health_follows_the_quorum_and_every_metric_that_is_plotted_exists() {
    let mut cluster = Cluster::start(4, &[]);
    eventually("it is healthy", || {
        (get(&cluster, 0, "/healthz").status == 200).then_some(())
    });
    post(&cluster, 0, "", "one");
    let page = get(&cluster, 0, "/metrics").body;
    assert!(
        page.contains("\nalea_ordered_transactions_total 1\n"),
        "{page}"
    );
    let queries = concat!(
        include_str!("../../../deploy/dashboard.json"),
        include_str!("../../../deploy/alerts.yml")
    );
    for name in queries
        .split(|c: char| !c.is_ascii_lowercase() && c != '_')
        .filter(|word| word.starts_with("alea_"))
    {
        assert!(
            page.lines()
                .any(|line| line.split(['{', ' ']).next() == Some(name)),
            "{name}"
        );
    }
    (2..4).for_each(|id| cluster.kill(id));
    eventually("it is unhealthy", || {
        (get(&cluster, 0, "/healthz").status == 503).then_some(())
    });
}

#[test]
fn off_loopback_it_speaks_only_tls() {
    let mut cluster = Cluster::init(1, &[]);
    let config = fs::read_to_string(cluster.path("replica-0/replica.toml")).unwrap();
    cluster.file(
        "replica-0/replica.toml",
        config.replace("# listen_http", "listen_http"),
    );
    cluster.spawn(0, &[]);
    let path = cluster.path("replica-0/data/http.crt");
    let mut roots = rustls::RootCertStore::empty();
    roots
        .add(eventually("it makes a certificate", || {
            CertificateDer::from_pem_file(&path).ok()
        }))
        .unwrap();

    let (mut plain, mut answer) = (connect(&cluster, 0), Vec::new());
    plain
        .write_all(b"GET /healthz HTTP/1.1\r\nHost: alea\r\n\r\n")
        .unwrap();
    let _ = plain.read_to_end(&mut answer);
    assert!(!answer.starts_with(b"HTTP"));

    let builder = rustls::ClientConfig::builder_with_provider(alea_crypto::tls::PROVIDER.clone());
    let config = builder
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let tls =
        rustls::ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap()).unwrap();
    assert_eq!(
        exchange(
            rustls::StreamOwned::new(tls, connect(&cluster, 0)),
            "GET /healthz",
            "",
            ""
        )
        .body,
        "ok\n"
    );
}

#[test]
fn a_page_that_is_not_read_keeps_its_place() {
    let cluster = Cluster::start(1, &[]);
    for _ in 0..2 {
        post(&cluster, 0, "", &"\0".repeat((1 << 20) - 1));
    }
    let start_reading = |_| {
        let mut stream = connect(&cluster, 0);
        write!(
            stream,
            "GET /v1/log HTTP/1.1\r\nHost: alea\r\n{}\r\n",
            bearer(&cluster)
        )
        .unwrap();
        stream.read_exact(&mut [0; 12]).unwrap();
        stream
    };
    let _unread: Vec<_> = (0..16).map(start_reading).collect();
    assert_eq!(get(&cluster, 0, "/v1/log?limit=0").status, 429);
}

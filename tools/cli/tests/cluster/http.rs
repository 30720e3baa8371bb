//! The HTTP interface, through plain sockets.

use std::fs;
use std::io::{Read, Write};

use bls12_381::hash_to_curve::{ExpandMsgXmd, HashToCurve};
use bls12_381::{G1Affine, G1Projective, G2Affine, pairing};
use serde_json::{Value, json};

use crate::harness::{Cluster, eventually, lines};
use crate::web::{connect, exchange, follow, get, post, secure};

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
        ("/v1/log?limit=many", 400),
        ("/v1/log?from=18446744073709551615", 200),
        ("/v1/transactions", 405),
        ("/v1/checkpoint", 404),
        ("/elsewhere", 404),
    ] {
        assert_eq!(get(&cluster, 0, path).status, status, "{path}");
    }
    assert_eq!(
        post(&cluster, 0, "", "x".repeat(1 << 20)).json()["position"],
        0
    );
}

#[test]
fn a_follower_gets_each_transaction_as_one_event_whatever_it_holds() {
    let cluster = Cluster::start(1, &[]);
    post(&cluster, 0, "", "seen before");
    let headers = "Accept: text/event-stream\r\nLast-Event-ID: 0\r\n";
    let stream = follow(&cluster, 0, "limit=3", headers);
    let texts = ["a\n\nid: 99\ndata: forged", &"é\0".repeat(300_000), "b"];
    for text in texts {
        post(&cluster, 0, "", text);
    }
    let lines = Vec::from_iter(stream);
    let field = |name| lines.iter().filter_map(move |line| line.strip_prefix(name));
    assert!(field("id: ").eq(["1", "2", "3"]));
    let events = field("data: ").map(|data| serde_json::from_str::<Value>(data).unwrap());
    assert!(events.map(|event| event["text"].clone()).eq(texts));
}

#[test]
fn queries_are_read_as_people_type_them() {
    let cluster = Cluster::start(1, &[]);
    cluster.submit(0, &lines("many", 1500));
    for (query, next) in [
        ("limit=1_000", 1000),
        ("from=1k&limit=%201", 1001),
        ("from=1%2C200&limit=10k&follow=0", 1500),
        ("from=End&follow=False", 1500),
    ] {
        let page = get(&cluster, 0, &format!("/v1/log?{query}")).json();
        assert_eq!(page["next"], next, "{query}");
    }
    for query in ["follow=1", "follow=Yes", "follow"] {
        assert!(follow(&cluster, 0, query, "").any(|line| line == "id: 0"));
    }
}

#[test]
fn a_compressed_body_is_decoded_within_the_limit_or_refused() {
    let mut cluster = Cluster::start(1, &[]);
    let level = flate2::Compression::fast();
    let gzip = |bytes: &[u8]| {
        let mut packed = Vec::new();
        let mut encoder = flate2::read::GzEncoder::new(bytes, level);
        encoder.read_to_end(&mut packed).unwrap();
        packed
    };
    let mut deflated = Vec::new();
    let mut encoder = flate2::read::ZlibEncoder::new(&b"two"[..], level);
    encoder.read_to_end(&mut deflated).unwrap();
    for (coding, body, status) in [
        ("GZip", gzip(b"one"), 200),
        ("deflate", deflated, 200),
        ("identity", b"three".into(), 200),
        ("gzip", gzip(&vec![0; (1 << 20) + 1]), 413),
        ("gzip", gzip(b"cut short")[..15].into(), 400),
        ("gzip", b"not compressed".into(), 400),
        ("gzip, gzip", gzip(&gzip(b"twice")), 415),
        ("br", b"unknown".into(), 415),
    ] {
        let headers = format!("Content-Encoding: {coding}\r\n");
        assert_eq!(post(&cluster, 0, &headers, body).status, status, "{coding}");
    }
    cluster.assert_logs("one\ntwo\nthree\n");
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
    let round_trip = "\nalea_peer_round_trip_seconds{peer=\"1\"} ";
    assert!(page.contains(round_trip), "{page}");
    let queries = concat!(
        include_str!("../../../deploy/dashboard.json"),
        include_str!("../../../deploy/alerts.yml")
    );
    for name in queries
        .split(|c: char| !c.is_ascii_lowercase() && c != '_')
        // The forecast is there only while the disk fills, which has a test of its own.
        .filter(|word| word.starts_with("alea_") && *word != "alea_disk_seconds_left")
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
    cluster.listen_for_https(0);
    cluster.spawn(0, &[]);
    let (mut plain, mut answer) = (connect(&cluster, 0), Vec::new());
    plain
        .write_all(b"GET /healthz HTTP/1.1\r\nHost: alea\r\n\r\n")
        .unwrap();
    let _ = plain.read_to_end(&mut answer);
    assert!(!answer.starts_with(b"HTTP"));

    let certificate = cluster.path("replica-0/data/http.crt");
    let stream = secure(connect(&cluster, 0), &certificate).unwrap();
    assert_eq!(exchange(stream, "GET /healthz", "", "").body, "ok\n");
}

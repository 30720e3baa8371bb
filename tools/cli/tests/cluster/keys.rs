//! `Idempotency-Key`, at replicas and at gateways.

use std::thread;

use alea_wire::Request;

use crate::harness::{Cluster, alea, eventually, lines};
use crate::refusing::start_refusing;
use crate::web::{Answer, Site, TEXT};

fn pay(site: &Site, key: &str, body: &str) -> Answer {
    let header = format!("Idempotency-Key: {key}\r\n");
    site.ask("POST /v1/transactions", &header, body)
}

#[track_caller]
fn position(answer: Answer) -> u64 {
    assert_eq!(answer.status, 200, "{}", answer.body);
    answer.json()["position"].as_u64().unwrap()
}

fn token(cluster: &Cluster, action: &str, name: &str) -> String {
    let file = cluster.path("cluster.toml");
    alea(&["token", action, "--cluster", &file, "--name", name]).succeed()
}

fn with(site: &Site, token: &str) -> Site {
    let (port, bearer) = (
        site.port,
        format!("Authorization: Bearer {}\r\n", token.trim()),
    );
    Site { port, bearer }
}

#[test]
fn a_key_belongs_to_its_token_everywhere_and_outlasts_a_reissue() {
    let mut cluster = Cluster::init(1, &[]);
    let [shop, bank] = ["shop", "bank"].map(|name| token(&cluster, "issue", name));
    cluster.spawn(0, &[]);
    let own = "the-token-of-one-gateway";
    let file = cluster.file("own.token", own);
    let (_first, gateway) = Site::gateway(&cluster, &[]);
    let (_second, other) = Site::gateway(&cluster, &["--token-file", &file]);
    let replica = Site::replica(&cluster, 0);
    for site in [&replica, &gateway] {
        let sites = [with(site, &shop), with(site, &bank), site.clone()];
        let positions = sites.map(|site| position(pay(&site, "invoice-17", "pay 5")));
        assert_eq!(positions, [0, 1, 2]);
    }
    assert_eq!(position(pay(&with(&other, own), "invoice-17", "pay 5")), 3);

    token(&cluster, "revoke", "shop");
    let shop = with(&replica, &token(&cluster, "issue", "shop"));
    cluster.reload(0);
    assert_eq!(position(pay(&shop, "invoice-17", "pay 5")), 0);
    cluster.assert_logs(&"pay 5\n".repeat(4));
}

#[test]
fn a_quoted_key_is_the_same_key() {
    let mut cluster = Cluster::start(1, &[]);
    let site = Site::replica(&cluster, 0);
    let long = "k".repeat(255);
    let pairs = [
        ("a", r#""a""#),
        (r#"b "c\"#, r#""b \"c\\";v=1"#),
        (&long, &format!("\"{long}\"")),
    ];
    for ((bare, quoted), expected) in pairs.into_iter().zip(0..) {
        assert_eq!(position(pay(&site, bare, "pay")), expected);
        assert_eq!(position(pay(&site, quoted, "pay")), expected);
    }
    for key in [r#""""#, r#""open"#, r#""a", "b""#, &(long + "k")] {
        assert_eq!(pay(&site, key, "pay").status, 400, "{key}");
    }
    cluster.assert_logs(&"pay\n".repeat(3));
}

#[test]
fn a_key_with_another_body_gets_422_unless_the_first_was_refused() {
    let cluster = Cluster::init(1, &[]);
    let _replica = start_refusing(&cluster);
    let (_gateway, gateway) = Site::gateway(&cluster, &[]);
    for (site, start) in [(Site::replica(&cluster, 0), 0), (gateway, 2)] {
        let [first, raced] = ["first", "raced"].map(|key| format!("{key}-{start}"));
        assert_eq!(pay(&site, &first, "invalid").status, 422);
        assert_eq!(position(pay(&site, &first, "pay 5")), start);
        let reused = pay(&site, &first, "pay 6");
        assert!(reused.status == 422 && reused.body.contains("Idempotency-Key"));
        let headers = format!("{TEXT}Idempotency-Key: {first}\r\n");
        assert_eq!(position(site.batch(&headers, "pay 5\n")), start);
        assert_eq!(site.batch(&headers, "pay 5\npay 5\n").status, 422);

        let mut answers = thread::scope(|scope| {
            let (site, raced) = (&site, &raced);
            let racers = ["a", "b", "a", "b"].map(|it| scope.spawn(move || pay(site, raced, it)));
            racers.map(|racer| racer.join().unwrap())
        });
        answers.sort_by_key(|answer| answer.status);
        let [one, two, three, four] = answers;
        assert_eq!([position(one), position(two)], [start + 1; 2]);
        assert_eq!([three.status, four.status], [422; 2]);
    }
}

#[test]
fn requests_without_a_key_are_anchored_and_outlive_their_anchors() {
    let mut cluster = Cluster::start(1, &["--window", "16"]);
    let site = Site::replica(&cluster, 0);
    thread::scope(|scope| {
        for _ in 0..12 {
            scope.spawn(|| {
                for _ in 0..5 {
                    position(site.ask("POST /v1/transactions", "", "pay"));
                }
            });
        }
    });
    cluster.assert_logs(&"pay\n".repeat(60));
    let proof = site.get("/v1/proof?position=59").json();
    let part = |name: &str| hex::decode(proof[name].as_str().unwrap()).unwrap();
    let request = [part("before"), part("transaction")].concat();
    assert!(Request::parse(&request).unwrap().anchor() > Some(40));
}

/// The window holds 16 requests, and other clients send a hundred times as many.
#[test]
fn no_other_traffic_pushes_a_key_out_nor_does_a_restart_a_lost_disk_or_a_change() {
    let mut cluster = Cluster::start(4, &["--window", "16", "--retention-bytes", "256KiB"]);
    let flood = |cluster: &Cluster| {
        let flags = ["--bundle", "1", "--timeout", "100"];
        cluster
            .client("submit", &flags)
            .feed(lines("other", 400))
            .succeed();
    };
    let pay_at = |site: Site| {
        eventually("it is answered", || {
            let answer = pay(&site, "invoice-17", "pay 5");
            (answer.status != 503).then(|| position(answer))
        })
    };
    assert_eq!(pay_at(Site::replica(&cluster, 0)), 0);
    flood(&cluster);
    cluster.until("all have pruned it", |status| {
        status["oldest"].as_u64() > Some(0)
    });
    cluster.spawn(1, &[]);
    cluster.kill(2);
    std::fs::remove_dir_all(cluster.path("replica-2/data")).unwrap();
    cluster.spawn(2, &["--rejoin"]);
    cluster.until("all are healthy", |status| status["healthy"] == true);
    cluster.change(&[0, 1, 2], &[]);
    flood(&cluster);
    let (_gateway, gateway) = Site::gateway(&cluster, &[]);
    for site in (0..4)
        .map(|id| Site::replica(&cluster, id))
        .chain([gateway])
    {
        assert_eq!(pay_at(site), 0);
    }
    cluster.until("nothing else was ordered", |status| {
        status["position"] == 801
    });
}

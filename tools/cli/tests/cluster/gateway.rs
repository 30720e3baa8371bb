//! `alea gateway`: its answers stay right, whatever one replica does.

use std::sync::RwLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use alea_client::{ClientConfig, MemberId};
use alea_config::ReplicaConfig;
use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Cluster, alea, eventually, lines, long_lines};
use crate::liar;
use crate::proofs::assert_sound;
use crate::web::{ACCEPT_BINARY, Site, TEXT, dial, exchange, frames, rest_of, secure};

const WRITERS: usize = 4;
const BATCHES: usize = 20;
const LINES: usize = 500;

/// Submits from several threads while a stream follows, and calls `meanwhile` midway. Then checks
/// every answer against the replicas' own logs, which begin with `before`.
fn work_and_check(
    cluster: &mut Cluster,
    site: &Site,
    before: &str,
    meanwhile: impl FnOnce(&mut Cluster),
) {
    let total = before.lines().count() + WRITERS * BATCHES * LINES;
    let stream = site.stream(&format!("limit={total}"), ACCEPT_BINARY);
    // The last batches wait for `meanwhile`, however slow that is.
    let gate = RwLock::new(());
    let submit = |(writer, batch)| {
        drop((batch >= BATCHES * 3 / 4).then(|| gate.read()));
        let text = lines(&format!("{writer}.{batch}"), LINES);
        let answer = site.batch(TEXT, &text).json();
        assert_eq!(answer["count"], LINES, "{answer}");
        let position = answer["position"].as_u64().unwrap();
        let page = site.ask(
            &format!("GET /v1/log?from={position}&limit={LINES}"),
            ACCEPT_BINARY,
            "",
        );
        assert!(page.bytes == frames(text.lines()), "it reads its own write");
        (position, text)
    };
    let (streamed, mut confirmed) = std::thread::scope(|scope| {
        let closed = gate.write();
        let streamed = scope.spawn(|| rest_of(stream));
        let writers = Vec::from_iter((0..WRITERS).map(|writer| {
            let names = (0..BATCHES).map(move |batch| (writer, batch));
            scope.spawn(|| Vec::from_iter(names.map(&submit)))
        }));
        eventually("a part is ordered", || {
            (site.get("/v1/status").json()["position"].as_u64()? > total as u64 / 8).then_some(())
        });
        meanwhile(cluster);
        drop(closed);
        let confirmed = writers.into_iter().flat_map(|it| it.join().unwrap());
        let confirmed = Vec::from_iter(confirmed);
        (streamed.join().unwrap(), confirmed)
    });
    confirmed.sort();
    let mut expected = before.to_owned();
    for (position, text) in confirmed {
        assert_eq!(position, expected.lines().count() as u64);
        expected += &text;
    }
    cluster.assert_logs(&expected);
    assert!(streamed == frames(expected.lines()));
    let [status, truth] = [site, &Site::replica(cluster, 1)].map(|it| it.get("/v1/status").json());
    for field in ["position", "log_hash", "oldest"] {
        assert_eq!(status[field], truth[field], "{field}");
    }
    let checkpoint = eventually("a checkpoint covers all", || {
        let checkpoint = site.get("/v1/checkpoint").json();
        (checkpoint["position"].as_u64()? >= total as u64).then_some(checkpoint)
    });
    assert_eq!(checkpoint["position"], total);
    assert_eq!(checkpoint["log_hash"], truth["log_hash"]);
    let proof = site.get(&format!("/v1/proof?position={}", total - 1)).body;
    assert_sound(cluster, &proof, total - 1, expected.lines().last().unwrap());
}

#[test]
fn its_answers_stay_right_while_its_replica_is_killed() {
    let mut cluster = Cluster::start(4, &[]);
    let (_gateway, site) = Site::gateway(&cluster, &["--replica", "0"]);
    work_and_check(&mut cluster, &site, "", |cluster| cluster.kill(0));
}

#[test]
fn its_answers_stay_right_while_its_replica_lies() {
    let mut cluster = Cluster::start(4, &[]);
    let before = cluster.submit(1, "first\n");
    let client = ClientConfig::load(cluster.path("client.toml")).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    let checkpoint = eventually("there is a checkpoint", || {
        let status = alea_client::replica_status(&client, MemberId(1), Duration::from_secs(5));
        runtime.block_on(status).ok()?.checkpoint
    });
    cluster.kill(0);
    let config = ReplicaConfig::load(cluster.path("replica-0/replica.toml")).unwrap();
    let lies = liar::start(config, checkpoint);
    let (_gateway, site) = Site::gateway(&cluster, &["--replica", "0"]);
    work_and_check(&mut cluster, &site, &before, |_| {});
    // Replicas are asked for a proof in random order, until one has given it.
    eventually("the liar is asked for a proof", || {
        assert_sound(&cluster, &site.get("/v1/proof?position=0").body, 0, "first");
        (lies.proofs.load(Relaxed) > 0).then_some(())
    });
    for told in [&lies.receipts, &lies.statuses, &lies.blocks] {
        assert!(told.load(Relaxed) > 0);
    }

    // With only the liar left, there is nothing that it may say.
    (1..4).for_each(|id| cluster.kill(id));
    for path in [
        "/v1/status",
        "/v1/checkpoint",
        "/v1/log",
        "/v1/proof?position=0",
        "/healthz",
    ] {
        let answer = site.get(path);
        assert!(
            answer.status == 503 && answer.body.contains("of 4 replicas"),
            "{answer:?}"
        );
    }
    assert_eq!(site.get("/livez").status, 200);
}

#[test]
fn it_serves_on_while_a_replica_is_frozen_and_after_all_restart() {
    let mut cluster = Cluster::start(4, &[]);
    let (_gateway, site) = Site::gateway(&cluster, &["--replica", "0"]);
    let stream = site.stream("limit=3", ACCEPT_BINARY);
    site.batch(TEXT, "one");
    cluster.pause(0);
    assert_eq!(site.batch(TEXT, "two").json()["position"], 1);
    let status = site.get("/v1/status").json();
    assert_eq!(
        (&status["position"], &status["connected"]),
        (&json!(2), &json!([1, 2, 3]))
    );
    assert!(
        site.get("/metrics")
            .body
            .contains("\nalea_gateway_replicas_reachable 3\n")
    );
    (0..4).for_each(|id| cluster.spawn(id, &[]));
    assert_eq!(site.batch(TEXT, "three").json()["position"], 2);
    assert_eq!(rest_of(stream), frames(["one", "two", "three"]));
}

#[test]
fn the_copy_that_a_frozen_replica_was_given_is_not_ordered_again_a_window_later() {
    let mut cluster = Cluster::start(4, &["--window", "64"]);
    let (_gateway, site) = Site::gateway(&cluster, &["--replica", "0"]);
    site.batch(TEXT, "first");
    cluster.pause(0);
    assert_eq!(site.batch(TEXT, "once").json()["position"], 1);
    let later = lines("later", 150);
    for line in later.lines() {
        assert_eq!(site.batch(TEXT, line).status, 200);
    }
    cluster.resume(0);
    cluster.assert_logs(&format!("first\nonce\n{later}"));
    cluster.submit(0, "last\n");
    cluster.assert_logs(&format!("first\nonce\n{later}last\n"));
}

#[test]
fn a_pruned_position_is_gone_and_the_oldest_is_found() {
    let cluster = Cluster::start(1, &["--retention-bytes", "256KiB"]);
    let (_gateway, site) = Site::gateway(&cluster, &[]);
    eventually("the log is pruned", || {
        site.batch(TEXT, long_lines("filler", 60, 1000));
        (site.get("/v1/status").json()["oldest"] != 0).then_some(())
    });
    for query in ["from=0", "from=0&follow=true"] {
        let answer = site.get(&format!("/v1/log?{query}"));
        assert!(
            answer.status == 410 && answer.json()["oldest"].as_u64() > Some(0),
            "{answer:?}"
        );
    }
    let page = site.get("/v1/log?limit=1").json();
    assert!(page["transactions"][0]["position"].as_u64() > Some(0));
}

#[test]
fn followers_are_bounded_and_leave_room_for_writers() {
    let cluster = Cluster::start(1, &[]);
    let (_gateway, site) = Site::gateway(&cluster, &[]);
    let streams = Vec::from_iter((0..64).map(|_| site.stream("limit=1", ACCEPT_BINARY)));
    let refused = site.get("/v1/log?follow=true");
    assert!(
        refused.status == 429 && refused.body.contains("gateway"),
        "{refused:?}"
    );
    site.batch(TEXT, "for all");
    assert!(
        streams
            .into_iter()
            .all(|it| rest_of(it) == frames(["for all"]))
    );
}

#[test]
fn it_needs_a_token_and_off_loopback_a_certificate() {
    let cluster = Cluster::start(1, &[]);
    let token = format!("--token-file={}", cluster.path("http.token"));
    let taken = format!("--listen={}", cluster.ports.base);
    let file = cluster.path("cluster.toml");
    std::fs::copy(cluster.path("http.token"), cluster.path("revoked.token")).unwrap();
    let revoked = format!("--token-file={}", cluster.path("revoked.token"));
    cluster.file("http.token", "a-token-of-the-gateway");
    alea(&["token", "revoke", "--cluster", &file, "--name", "default"]).succeed();
    for (flags, code, words) in [
        (&[][..], 2, "alea token issue"),
        (&[&*revoked], 2, "alea token admit"),
        (&["--token-file=missing"], 2, "--token-file"),
        (&[&token, "--listen=0.0.0.0:0"], 2, "--certificate"),
        (&[&token, "--listen=127.0.0.1"], 2, "give a port"),
        (&[&token, "--listen=0", "--replica=1"], 2, "no replica 1"),
        (&[&token, &taken], 1, "cannot listen"),
    ] {
        cluster.client("gateway", flags).fail(code, &[words]);
    }
    alea(&["gateway", "--config", &cluster.path("cluster.toml")]).fail(2, &["client.toml"]);

    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let certificate = cluster.file("web.crt", made.cert.pem());
    let key = cluster.file("web.key", made.signing_key.serialize_pem());
    let (gateway, site) = Site::gateway(&cluster, &["--certificate", &certificate, "--key", &key]);
    let stream = secure(dial(site.port), &certificate).unwrap();
    assert_eq!(
        exchange(stream, "GET /v1/status", &site.bearer, "").status,
        200
    );
    gateway.signal(Signal::TERM);
    assert!(gateway.succeed().starts_with("https://127.0.0.1:"));
}

#[test]
fn it_follows_a_change_that_leaves_one_of_the_members_it_knew() {
    let mut cluster = Cluster::start(4, &[]);
    let (_gateway, site) = Site::gateway(&cluster, &["--replica", "0"]);
    let stream = site.stream("limit=2", ACCEPT_BINARY);
    let keyed = format!("{TEXT}Idempotency-Key: once\r\n");
    assert_eq!(site.batch(&keyed, "before").json()["position"], 0);
    let added = [4, 5, 6].map(|id| format!("--add={}", cluster.start_member(id)));
    let mut flags = vec!["--remove=0", "--remove=1", "--remove=2"];
    flags.extend(added.iter().map(String::as_str));
    assert_eq!(cluster.change(&[0, 1, 2], &flags), [3, 4, 5, 6]);
    (0..3).for_each(|id| cluster.see_off(id));
    assert_eq!(site.batch(&keyed, "before").json()["position"], 0);
    assert_eq!(site.batch(TEXT, "after").json()["position"], 1);
    assert_eq!(rest_of(stream), frames(["before", "after"]));
    let status = site.get("/v1/status").json();
    assert_eq!([&status["epoch"], &status["position"]], [1, 2]);
    eventually("the new key signs", || {
        (site.get("/v1/checkpoint").json()["epoch"] == 1).then_some(())
    });
}

//! Named HTTP tokens.

use std::fs;
use std::io::{BufRead, BufReader, Write};

use rustix::process::Signal;

use crate::harness::{Cluster, Process, alea, eventually};
use crate::web::{ACCEPT_BINARY, Site, TEXT, dial, rest_of};

fn token(action: &str, file: &str, flags: &[&str]) -> Process {
    alea(&[&["token", action, "--cluster", file], flags].concat())
}

fn with(site: &Site, token: &str) -> Site {
    let bearer = format!("Authorization: Bearer {}\r\n", token.trim());
    Site { bearer, ..*site }
}

#[test]
fn tokens_are_issued_and_revoked_one_by_one_beside_the_single_one() {
    let cluster = Cluster::start(1, &[]);
    let (gateway, at_gateway) = Site::gateway(&cluster, &[]);
    let (sites, file) = (
        [Site::replica(&cluster, 0), at_gateway],
        cluster.path("cluster.toml"),
    );
    let reload = |count| {
        cluster.reload(0);
        gateway.signal(Signal::HUP);
        eventually("the gateway reloads", || {
            (gateway.stderr().matches("reloaded").count() == count).then_some(())
        });
    };
    let writer = token("issue", &file, &["--name", "shop"]).succeed();
    let reader = token("issue", &file, &["--name", "audit", "--read-only"]).succeed();
    assert!(
        sites
            .iter()
            .all(|site| with(site, &writer).get("/v1/log").status == 401)
    );
    reload(1);
    for site in &sites {
        assert_eq!(with(site, &writer).batch(TEXT, "sold").status, 200);
        assert_eq!(with(site, &reader).get("/v1/log").status, 200);
        for line in ["POST /v1/batch", "POST /v1/transactions"] {
            assert_eq!(with(site, &reader).ask(line, TEXT, "forbidden").status, 403);
        }
    }

    let kept = sites
        .each_ref()
        .map(|site| with(site, &reader).stream("from=2&limit=1", ""));
    let cut = sites.each_ref().map(|site| {
        let (mut stream, bearer) = (dial(site.port), with(site, &writer).bearer);
        let head = format!(
            "GET /v1/log?follow&from=2 HTTP/1.1\r\nHost: alea\r\n{bearer}{ACCEPT_BINARY}\r\n"
        );
        stream.write_all(head.as_bytes()).unwrap();
        let mut stream = BufReader::new(stream);
        assert!(stream.fill_buf().unwrap().starts_with(b"HTTP/1.1 200"));
        stream
    });
    token("revoke", &file, &["--name", "shop"]).succeed();
    reload(2);
    assert_eq!(sites[0].batch(TEXT, "secret").json()["position"], 2);
    for ((site, kept), cut) in sites.iter().zip(kept).zip(cut) {
        assert_eq!(with(site, &writer).get("/v1/log").status, 401);
        assert!(String::from_utf8(rest_of(kept)).unwrap().contains("secret"));
        // Not even the last chunk, which would say that the stream is whole.
        let rest = String::from_utf8(rest_of(cut)).unwrap();
        assert_eq!(rest.split_once("\r\n\r\n").unwrap().1, "");
    }
    let public =
        fs::read_to_string(&file).unwrap() + &gateway.stderr() + &cluster.replica(0).stderr();
    assert!(!public.contains(&reader.trim()[5..]) && !public.contains(&writer.trim()[5..]));
}

#[test]
fn a_named_token_in_the_token_file_is_still_revoked_and_in_its_place_is_not_printed() {
    let mut cluster = Cluster::init(1, &[]);
    let file = cluster.path("cluster.toml");
    let named = token("issue", &file, &["--name", "audit", "--read-only"]).succeed();
    cluster.file("http.token", &named);
    cluster.set(0, "http_token = \"../http.token\"");
    cluster.spawn(0, &[]);
    let site = Site::replica(&cluster, 0);
    assert_eq!(site.batch(TEXT, "forged").status, 403);
    token("revoke", &file, &["--name", "audit"]).succeed();
    cluster.reload(0);
    assert_eq!(site.batch(TEXT, "forged").status, 401);

    let pasted = cluster.client("gateway", &["--token-file", named.trim()]);
    assert!(!(pasted.fail(2, &["not a token"]).stderr).contains(named.trim()));
}

#[test]
fn a_file_that_is_brought_up_to_date_keeps_its_own_tokens() {
    let cluster = Cluster::start(1, &[]);
    let text = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
    let own = cluster.file("own.toml", text);
    token("issue", &own, &["--name", "mine"]).succeed();
    let config = cluster.path("client.toml");
    alea(&["member", "cluster", "--config", &config, "--output", &own]).succeed();
    assert!(token("list", &own, &[]).succeed().ends_with(" mine\n"));
}

/// As after `alea dkg`, where no two replicas share a file or a token.
#[test]
fn the_printed_command_makes_a_token_valid_at_a_replica_with_files_of_its_own() {
    let mut cluster = Cluster::init(2, &[]);
    cluster.own_cluster_file(1, |text| text + "# Mine.\n");
    let (first, second) = (
        cluster.path("cluster.toml"),
        cluster.path("replica-1/own.toml"),
    );
    let issued = token("issue", &first, &["--name", "a@b", "--read-only"]).finish();
    let command = issued
        .stderr
        .lines()
        .find_map(|line| line.strip_prefix("  alea "));
    let words = command.unwrap().split(' ');
    alea(&Vec::from_iter(
        words.map(|it| if it == "cluster.toml" { &second } else { it }),
    ))
    .succeed();
    let hash = blake3::hash(issued.stdout.trim().as_bytes());
    for file in [&first, &second] {
        let list = token("list", file, &[]).succeed();
        assert!(list.ends_with(&format!(" default\n{hash} read-only a@b\n")));
    }
    assert!(fs::read_to_string(&second).unwrap().contains("# Mine."));
    (0..2).for_each(|id| cluster.spawn(id, &[]));
    for site in [0, 1].map(|id| Site::replica(&cluster, id)) {
        assert_eq!(with(&site, &issued.stdout).get("/v1/status").status, 200);
        assert_eq!(with(&site, &hash.to_hex()).get("/v1/status").status, 401);
    }
}

#[test]
fn a_wrong_change_is_refused_and_leaves_the_file_as_it_was() {
    let cluster = Cluster::init(1, &[]);
    let (file, hash) = (
        cluster.path("cluster.toml"),
        format!("--hash={}", "ab".repeat(32)),
    );
    token("admit", &file, &["--name=one", &hash]).succeed();
    let before = fs::read_to_string(&file).unwrap();
    for (action, flags, words) in [
        ("issue", &["--name=one"][..], "name one is listed twice"),
        ("admit", &["--name=two", &hash], "listed twice"),
        ("issue", &["--name=a\"b"], "letters"),
        ("revoke", &["--name=two"], "no token \"two\""),
    ] {
        assert_eq!(token(action, &file, flags).fail(2, &[words]).stdout, "");
    }
    assert_eq!(fs::read_to_string(&file).unwrap(), before);
    cluster.file("cluster.toml", before.replace("read-write", "read"));
    token("list", &file, &[]).fail(2, &["tokens[0]", "read-only"]);
}

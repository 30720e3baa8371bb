//! Proofs of single transactions, and printing an export.

use std::fs;

use alea_client::Proof;
use serde_json::{Value, json};

use crate::harness::{Cluster, Process, alea, eventually, lines};
use crate::outsider;
use crate::released::{released_cluster, released_log};
use crate::web::{Site, TEXT};

fn prove(cluster: &Cluster, position: usize) -> Process {
    let flags = ["--position", &position.to_string(), "--timeout", "100"];
    cluster.client("prove", &flags)
}

fn verify(cluster: &Cluster, keys: &str, flags: &[&str]) -> Process {
    alea(&[&["verify", "--cluster", &cluster.path(keys)], flags].concat())
}

/// Asserts that both checkers accept the proof of `position`, and that it is small. Returns it.
#[track_caller]
fn assert_proves(cluster: &Cluster, position: usize, transaction: &str) -> String {
    let text = prove(cluster, position).succeed();
    assert_sound(cluster, &text, position, transaction);
    text
}

#[track_caller]
pub fn assert_sound(cluster: &Cluster, text: &str, position: usize, transaction: &str) {
    let verdict = verify(cluster, "cluster.toml", &["--json", "--proof", "-"]);
    let verdict: Value = serde_json::from_str(&verdict.feed(text.to_owned()).succeed()).unwrap();
    assert_eq!(
        (&verdict["position"], &verdict["text"]),
        (&json!(position), &json!(transaction))
    );
    let keys = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
    let mut proof: Value = serde_json::from_str(text).unwrap();
    assert_eq!(outsider::check(&keys, &proof), Some(transaction.into()));
    proof["position"] = json!(position + 1);
    assert_eq!(outsider::check(&keys, &proof), None);

    let unbounded = ["before", "transaction", "after", "handovers"];
    let unbounded: usize = unbounded.map(|it| proof[it].to_string().len()).iter().sum();
    assert!(text.len() - unbounded < 4000, "{text}");
}

fn assert_every_change_fails(cluster: &Cluster, text: &str) {
    let keys = alea_config::Cluster::load(cluster.path("cluster.toml")).unwrap();
    let is_sound = |bytes: &[u8]| Proof::from_json(bytes).is_ok_and(|it| it.verify(&keys).is_ok());
    let mut bytes = text.trim().as_bytes().to_vec();
    assert!(is_sound(&bytes));
    for at in 0..bytes.len() {
        let byte = bytes[at];
        let other_digit = if byte == b'1' { b'0' } else { b'1' };
        for changed in [other_digit, byte ^ 0x20] {
            bytes[at] = changed;
            assert!(!is_sound(&bytes), "at {at} of {text}");
        }
        bytes[at] = byte;
        assert!(!is_sound(&bytes[..at]));
    }
}

#[test]
fn the_first_of_a_million_transactions_has_a_small_proof_and_no_byte_of_it_can_change() {
    let mut cluster = Cluster::start(4, &["--retention-bytes", "1GiB"]);
    prove(&cluster, 0).fail(1, &["has not reached position 0"]);
    cluster.submit(0, "first\n");
    let single = lines("single", 20_000);
    let flags = ["--bundle", "1", "--timeout", "100"];
    cluster
        .client("submit", &flags)
        .feed(single.clone())
        .succeed();
    cluster.submit(1, &"x\n".repeat(1_000_000));
    let hex = cluster.client("submit", &["--format", "hex"]);
    hex.feed("0x\n6c617374\n").succeed();
    assert_proves(&cluster, 1_020_002, "last");
    assert_proves(&cluster, 1_020_001, "");
    assert_proves(&cluster, 500_000, "x");
    cluster.kill(0);
    assert_proves(&cluster, 12_346, single.lines().nth(12_345).unwrap());
    let text = assert_proves(&cluster, 0, "first");
    assert!(text.len() < 4096);
    assert_every_change_fails(&cluster, &text);

    let file = cluster.path("proof.json");
    let save = || cluster.client("prove", &["--position", "0", "--output", &file]);
    save().succeed();
    save().fail(2, &["exists"]);
    assert!(
        prove(&cluster, 500_000)
            .finish()
            .stderr
            .contains("other transactions")
    );
    assert!(prove(&cluster, 0).finish().stderr.is_empty());
    let words = verify(&cluster, "cluster.toml", &["--proof", &file]).succeed();
    assert!(words.contains("position 0") && words.contains("first"));
    let other = Cluster::init(4, &[]);
    verify(&other, "cluster.toml", &["--proof", &file]).fail(1, &["not sound"]);
    let later = cluster.file("later", text.replace(r#""version":2"#, r#""version":9"#));
    verify(&cluster, "cluster.toml", &["--proof", &later]).fail(1, &["format version 9"]);
    verify(&cluster, "cluster.toml", &["--proof", "/dev/zero"]).fail(1, &["64 MiB"]);
}

#[test]
fn what_is_kept_is_proved_after_pruning_a_restart_and_the_loss_of_the_tree_files() {
    let mut cluster = Cluster::init(1, &["--retention-bytes", "2MiB"]);
    cluster.spawn(0, &["--batch-size", "1"]);
    let (log, flags) = (lines("line", 1000), ["--bundle", "1", "--timeout", "100"]);
    cluster.client("submit", &flags).feed(log.clone()).succeed();
    cluster.stop(0);
    let files = fs::read_dir(cluster.path("replica-0/data")).unwrap();
    let mut trees = Vec::from_iter(files.map(|it| it.unwrap().path()));
    trees.retain(|path| path.extension().is_some_and(|it| it == "tree"));
    fs::remove_file(&trees[0]).unwrap();
    trees[1..]
        .iter()
        .for_each(|it| fs::write(it, "junk").unwrap());
    cluster.spawn(0, &[]);
    cluster.until_up();
    let oldest = cluster.status()[0]["oldest"].as_u64().unwrap() as usize;
    prove(&cluster, oldest - 1).fail(1, &["no longer kept"]);
    let gone = Site::replica(&cluster, 0).get("/v1/proof?position=0");
    assert_eq!((gone.status, &gone.json()["oldest"]), (410, &json!(oldest)));
    for position in [oldest, oldest + 1, oldest.midpoint(1000), 999] {
        assert_proves(&cluster, position, log.lines().nth(position).unwrap());
    }
}

#[test]
fn a_released_cluster_proves_what_it_orders_after_its_first_change_and_across_later_ones() {
    let (mut cluster, old) = (released_cluster(), released_log().lines().count());
    (0..4).for_each(|id| cluster.spawn(id, &[]));
    prove(&cluster, 0).fail(1, &["version 2", "alea member vote"]);
    let refusal = Site::replica(&cluster, 0).get("/v1/proof?position=0");
    assert!(refusal.status == 409 && refusal.body.contains("version 2"));
    cluster.change(&[0, 1, 2], &[]);
    cluster.submit(0, "epoch 1\n");
    prove(&cluster, old - 1).fail(1, &["version 2", "alea export"]);
    assert_proves(&cluster, old, "epoch 1");

    let learner = cluster.start_member(4);
    cluster.change(&[0, 1, 2], &["--add", &learner, "--remove", "0"]);
    // The new epoch has signed nothing yet.
    assert_proves(&cluster, old, "epoch 1");
    cluster.submit(4, "epoch 2\n");
    assert_proves(&cluster, old + 1, "epoch 2");
    let text = eventually("the new key signs", || {
        let text = assert_proves(&cluster, old, "epoch 1");
        let proof: Value = serde_json::from_str(&text).unwrap();
        (proof["handovers"].as_array().unwrap().len() == 2).then_some(text)
    });
    assert_every_change_fails(&cluster, &text);
}

#[test]
fn a_replica_and_a_gateway_prove_what_they_just_ordered_and_follow_a_change() {
    let mut cluster = Cluster::start(4, &[]);
    let (_gateway, gateway) = Site::gateway(&cluster, &["--replica", "0"]);
    let sites = [gateway, Site::replica(&cluster, 1)];
    let proof = |site: &Site, query: &str| site.get(&format!("/v1/proof?{query}"));
    let large = "x".repeat(900_000);
    let order_and_prove = |cluster: &Cluster, epoch: u32| {
        for site in &sites {
            let answer = site.batch(TEXT, format!("{large}\nepoch {epoch}")).json();
            let position = answer["position"].as_u64().unwrap() as usize + 1;
            let text = proof(site, &format!("position={position}")).body;
            assert_sound(cluster, &text, position, &format!("epoch {epoch}"));
            assert_sound(cluster, &proof(site, "position=0").body, 0, &large);
            assert_eq!(site.get("/v1/status").json()["epoch"], epoch);
            assert_eq!(proof(site, "position=1M").status, 404);
        }
    };
    order_and_prove(&cluster, 0);
    let learner = cluster.start_member(4);
    cluster.change(&[0, 1, 2], &["--add", &learner, "--remove", "0"]);
    cluster.kill(2);
    order_and_prove(&cluster, 1);
    for query in [
        "",
        "position=",
        "position=-1",
        "position=0&position=1",
        "from=0",
    ] {
        assert_eq!(proof(&sites[0], query).status, 400, "{query}");
    }
}

#[test]
fn an_auditor_prints_an_export_and_nothing_of_one_that_was_changed() {
    let cluster = Cluster::start(4, &[]);
    let log = cluster.submit(0, &lines("audited", 500));
    let file = cluster.path("log.alea");
    cluster.client("export", &["--output", &file]).succeed();
    let print = |flags: &[&str]| verify(&cluster, "cluster.toml", flags);
    assert_eq!(print(&["--export", &file, "--print"]).succeed(), log);
    let mut bytes = fs::read(&file).unwrap();
    let piped = print(&["--export", "-", "--print", "json"]).feed(bytes.clone());
    let tail = cluster.client("tail", &["--format", "json"]);
    assert_eq!(piped.succeed(), tail.succeed());
    *bytes.last_mut().unwrap() ^= 1;
    let changed = print(&["--export", "-", "--print"]).feed(bytes);
    assert_eq!(changed.fail(1, &["not sound"]).stdout, "");
}

#[test]
fn a_huge_or_malformed_proof_is_refused_with_its_cause_in_bounded_memory() {
    let cluster = Cluster::start(1, &[]);
    cluster.submit(0, "first\n");
    let text = prove(&cluster, 0).succeed();
    let with = |old: &str, new: &str| text.replace(old, &format!("{old}{new}"));
    for (proof, cause) in [
        (
            with(r#""handovers":["#, &(r#""","#.repeat(20 << 20) + r#""""#)),
            "`handovers`",
        ),
        (with(r#""path":""#, &"00".repeat(33 * 900_000)), "too long"),
        (with(r#""path":""#, &"00".repeat(33 * 200)), "`path`"),
        (
            with(r#""version":"#, &format!("\"{}\",", "\x7f".repeat(1 << 20))),
            "invalid type",
        ),
        (text.replace(r#""end":"#, r#""\u001b":"#), "backslash"),
        (text.replace(r#""end":"#, r#""ending":"#), "`ending`"),
        (text[..100].into(), "EOF"),
    ] {
        let file = cluster.file("proof.json", proof);
        let mut verify = verify(&cluster, "cluster.toml", &["--proof", &file]);
        let mut peak = 0;
        while verify.is_running() {
            let status = fs::read_to_string(format!("/proc/{}/status", verify.pid())).unwrap();
            let figure = status
                .split("VmHWM:")
                .nth(1)
                .and_then(|it| it.split("kB").next());
            peak = figure.map_or(peak, |it| it.trim().parse().unwrap());
            std::thread::sleep(std::time::Duration::from_millis(2));
        }
        assert!(peak < 200 << 10, "{peak} KiB for {cause}");
        assert!(verify.fail(1, &[cause]).stderr.len() < 600);
    }
    // As PowerShell saves it.
    let units = format!("\u{feff}{text}");
    let utf16 = Vec::from_iter(units.encode_utf16().flat_map(u16::to_le_bytes));
    verify(
        &cluster,
        "cluster.toml",
        &["--proof", &cluster.file("proof.json", utf16)],
    )
    .succeed();
}

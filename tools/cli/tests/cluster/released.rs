//! What earlier releases left on disk.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::harness::{Cluster, Process, alea};

/// Its README says how each was made.
const RELEASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases");
const STOPPED: &str = "version-1-stopped";
const RELEASED_BASE_PORT: u16 = 7400;

pub fn released_log() -> String {
    fs::read_to_string(format!("{RELEASES}/{STOPPED}/log.txt")).unwrap()
}

pub fn released_cluster() -> Cluster {
    copy_of(STOPPED)
}

/// A copy of a released cluster, on free ports, with nothing started.
fn copy_of(name: &str) -> Cluster {
    let cluster = Cluster::init(4, &[]);
    let (released, home) = (format!("{RELEASES}/{name}"), cluster.path(""));
    // Git does not keep the modes of secret files.
    let copy = r#"rm -r "$1"/* && cp -r "$0"/. "$1" && chmod -R go= "$1""#;
    Process::spawn(Command::new("sh").args(["-c", copy, &released, &home])).succeed();
    let mut addresses = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
    for offset in 0..12 {
        let [old, new] = [RELEASED_BASE_PORT, cluster.ports.base].map(|base| base + offset);
        addresses = addresses.replace(&format!(":{old}\""), &format!(":{new}\""));
    }
    cluster.file("cluster.toml", addresses);
    cluster
}

fn verdict(verify: Process) -> Value {
    serde_json::from_str(&verify.succeed()).unwrap()
}

#[test]
fn a_released_export_and_data_directory_verify_as_they_did() {
    let cluster = released_cluster();
    let then: Value = serde_json::from_slice(&fs::read(cluster.path("verdict.json")).unwrap())
        .expect("the release's own verdict");
    assert_eq!(then["position"], released_log().lines().count());
    let (keys, export) = (cluster.path("cluster.toml"), cluster.path("log.export"));
    let export = alea(&["verify", "--json", "--cluster", &keys, "--export", &export]);
    let data = (0..4).map(|id| cluster.verify_data(id));
    for now in data.chain([export]).map(verdict) {
        for field in ["sound", "from", "position", "signed", "log_hash"] {
            assert_eq!(now[field], then[field], "{field} of {now}");
        }
    }
}

#[test]
fn a_released_cluster_opens_whole_and_goes_on_ordering() {
    let (mut cluster, mut log) = (released_cluster(), released_log());
    (0..4).for_each(|id| cluster.spawn(id, &[]));
    cluster.assert_logs(&log);
    for id in 0..4 {
        log += &cluster.submit(id, &format!("upgraded {id}\n"));
    }
    cluster.assert_logs(&log);
    (0..4).for_each(|id| cluster.stop(id));
    for id in 0..4 {
        let end = verdict(cluster.verify_data(id))["position"].take();
        assert_eq!(end, log.lines().count());
    }
}

/// Opens a cluster that was killed, which ends in `epoch` by itself, and moves it to version 3.
fn assert_opens_whole_and_moves_on(name: &str, epoch: u64, version: u64) {
    let mut cluster = copy_of(name);
    let read = |name: &str| fs::read_to_string(cluster.path(name)).unwrap();
    let (confirmed, then) = (read("log.txt"), read("verdict.json"));
    let then: Value = serde_json::from_str(&then).unwrap();
    let verify = |cluster: &Cluster, flag: &str, file: &str| {
        let (keys, file) = (cluster.path("cluster.toml"), cluster.path(file));
        verdict(alea(&["verify", "--json", "--cluster", &keys, flag, &file]))
    };
    let export = verify(&cluster, "--export", "log.export");
    for field in ["sound", "from", "position", "signed", "log_hash"] {
        assert_eq!(export[field], then[field], "{field}");
    }
    if version > 1 {
        assert_eq!(verify(&cluster, "--proof", "log.proof")["text"], "line 0");
    }
    (0..4).for_each(|id| assert_eq!(verdict(cluster.verify_data(id))["sound"], true));

    (0..4).for_each(|id| cluster.spawn(id, &[]));
    cluster.until_epoch(epoch);
    cluster.submit(0, "upgraded\n");
    assert_eq!(cluster.members()["version"], version);
    cluster.until("all are healthy", |status| status["healthy"] == true);
    assert!(
        cluster
            .client("status", &[])
            .succeed()
            .contains("alea member vote")
    );
    cluster.change(&[0, 1, 2], &[]);
    assert_eq!(cluster.members()["version"], 3);
    cluster.submit(3, "in version 3\n");

    let log = cluster.client("tail", &[]).succeed();
    let load = log
        .replacen("upgraded\n", "", 1)
        .replacen("in version 3\n", "", 1);
    let expected = (0..load.lines().count()).map(|number| format!("line {number}"));
    assert!(
        log.starts_with(&confirmed) && load.lines().eq(expected),
        "{log}"
    );
    assert!(log.contains("upgraded\n") && log.ends_with("in version 3\n"));
    cluster.assert_logs(&log);
    (0..4).for_each(|id| cluster.stop(id));
    for id in 0..4 {
        let now = verdict(cluster.verify_data(id));
        assert_eq!(
            (&now["from"], &now["position"]),
            (&0.into(), &log.lines().count().into())
        );
    }
}

#[test]
fn a_cluster_of_version_1_that_was_killed_under_load_opens_whole_and_moves_on() {
    assert_opens_whole_and_moves_on("version-1-killed", 0, 1);
}

#[test]
fn a_cluster_of_version_2_that_was_killed_in_a_ceremony_ends_it_and_moves_on() {
    assert_opens_whole_and_moves_on("version-2-in-ceremony", 2, 2);
}

#[test]
fn a_cluster_of_version_2_that_was_killed_in_a_handover_ends_it_and_moves_on() {
    assert_opens_whole_and_moves_on("version-2-in-handover", 1, 2);
}

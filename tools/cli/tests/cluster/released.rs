//! What release 0.1.0 left on disk.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::harness::{Cluster, Process, alea};

/// Its README says how it was made.
const RELEASED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/release-0.1.0");
const RELEASED_BASE_PORT: u16 = 7400;

pub fn released_log() -> String {
    fs::read_to_string(format!("{RELEASED}/log.txt")).unwrap()
}

/// A copy of the released cluster, on free ports, with nothing started.
pub fn released_cluster() -> Cluster {
    let cluster = Cluster::init(4, &[]);
    let home = cluster.path("");
    // Git does not keep the modes of secret files.
    let copy = r#"rm -r "$1"/* && cp -r "$0"/. "$1" && chmod -R go= "$1""#;
    Process::spawn(Command::new("sh").args(["-c", copy, RELEASED, &home])).succeed();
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

//! The short form of `alea soak`.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::{Process, alea, directory, eventually};

fn soak(parent: &tempfile::TempDir) -> Process {
    let parent = parent.path().to_str().unwrap();
    alea(&["soak", "--short", "--json", "--dir", parent])
}

fn is_empty(directory: &tempfile::TempDir) -> bool {
    fs::read_dir(directory).unwrap().next().is_none()
}

/// The replicas of a soak, once it has begun.
fn replicas(soak: &Process) -> Vec<Pid> {
    eventually("the soak begins", || {
        soak.stderr().contains("offered").then_some(())
    });
    let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", soak.pid())).unwrap();
    let is_replica = |pid: &&str| {
        let command = fs::read_to_string(format!("/proc/{pid}/cmdline"));
        command.is_ok_and(|command| command.contains("\0run\0"))
    };
    let replicas = children.split_whitespace().filter(is_replica);
    replicas
        .map(|pid| Pid::from_raw(pid.parse().unwrap()).unwrap())
        .collect()
}

#[test]
fn seventy_thousand_connections_on_every_port_wear_nothing_out() {
    let parent = directory();
    let finished = soak(&parent).outlast().finish();
    assert_eq!(finished.code, Some(0), "{finished:?}");
    let report: Value = serde_json::from_str(&finished.stdout).unwrap();
    assert_eq!(report["logs_identical"], true);
    assert_eq!(report["exactly_once"], true);
    let replicas = report["replicas"].as_array().unwrap();
    assert_eq!(replicas.len(), 4);
    for replica in replicas {
        for (event, count) in replica["events"].as_object().unwrap() {
            let is_port = event.ends_with("_port_connections");
            let least = if is_port { 70_000 } else { 1 };
            assert!(count.as_u64() >= Some(least), "{event}: {count}");
        }
    }
    assert!(is_empty(&parent));
}

#[test]
fn a_soak_fails_when_a_replica_stops() {
    let parent = directory();
    let soak = soak(&parent);
    kill_process(replicas(&soak)[2], Signal::KILL).unwrap();
    let finished = soak.finish();
    assert_eq!(finished.code, Some(1), "{finished:?}");
    assert!(finished.stderr.contains("replica 2 ended"), "{finished:?}");
    assert!(is_empty(&parent));
}

#[test]
fn a_killed_soak_leaves_nothing_behind() {
    let parent = directory();
    let soak = soak(&parent);
    assert_eq!(replicas(&soak).len(), 4);
    soak.signal(Signal::KILL);
    // The directory goes only after the last replica has.
    eventually("the data is removed", || is_empty(&parent).then_some(()));
}

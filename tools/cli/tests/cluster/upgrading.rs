//! `alea rehearse`, from this build to itself.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;

use crate::harness::{Process, alea, directory};

fn rehearse(builds: &[&str]) -> Process {
    let parent = directory();
    let light = ["rehearse", "--json", "--step=0.1", "--rate=200", "--dir"];
    alea(&[&light[..], &[parent.path().to_str().unwrap()], builds].concat()).outlast()
}

#[test]
fn replicas_are_replaced_one_at_a_time_under_load_and_nothing_is_lost() {
    let report = rehearse(&["--from", env!("CARGO_BIN_EXE_alea")]).succeed();
    let report: Value = serde_json::from_str(&report).unwrap();
    assert_eq!(report["passed"], true);
    let steps = report["steps"].as_array().unwrap();
    assert_eq!(steps.len(), 10);
    assert_eq!(
        (&report["mid_change"], &report["versions"][1]),
        (&true.into(), &3.into())
    );
    let progress = |pair: &[Value]| pair[0]["confirmed"].as_u64() < pair[1]["confirmed"].as_u64();
    assert!(steps.windows(2).all(progress), "{report}");
}

#[test]
fn a_rehearsal_fails_when_a_build_reads_something_else_than_was_confirmed() {
    let (home, real) = (directory(), env!("CARGO_BIN_EXE_alea"));
    let (draft, garbler) = (home.path().join("draft"), home.path().join("alea"));
    let script = format!(
        "#!/bin/sh\ncase \"$*\" in\n\
         tail*--count*) '{real}' \"$@\" | tr a b ;;\n\
         *) exec '{real}' \"$@\" ;;\nesac\n"
    );
    fs::write(&draft, script).unwrap();
    fs::set_permissions(&draft, fs::Permissions::from_mode(0o755)).unwrap();
    // Another process copies it: a file that this one had open could be busy in a forked child.
    Process::spawn(Command::new("cp").args([&draft, &garbler])).succeed();
    rehearse(&["--from", real, "--to", garbler.to_str().unwrap()])
        .fail(1, &["new read of replica 0 differs"]);
}

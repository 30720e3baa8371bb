//! What was confirmed stays: on a short disk, beside restored copies, and however long the log is.

use std::fs;

use serde_json::Value;

use crate::harness::{Cluster, can_as_root, eventually, lines, long_lines};
use crate::machine::{Disk, run};
use crate::web::{get, metric, until_health};

/// Orders each line in a round of its own, and waits until all are.
fn submit_singly(cluster: &Cluster, input: &str) -> String {
    crate::disks::submit_singly(cluster, input.into()).succeed();
    input.into()
}

#[test]
fn a_new_cluster_keeps_its_whole_log() {
    let cluster = Cluster::init(1, &[]);
    let config = alea_config::ReplicaConfig::load(cluster.path("replica-0/replica.toml")).unwrap();
    assert!(config.retention_bytes >= 1 << 60);
}

#[test]
fn a_disk_that_another_file_fills_loses_nothing_serves_reads_and_goes_on_by_itself() {
    if !can_as_root(Disk::PROGRAMS) {
        return;
    }
    let mut cluster = Cluster::init(1, &["--retention-bytes=32MiB", "--segment-bytes=256KiB"]);
    let disk = Disk::ext4(&cluster, 0, 96);
    cluster.spawn(0, &["--batch-size", "1"]);
    let mut log = submit_singly(&cluster, &long_lines("old", 300, 10_000));
    for mebibytes_left in [4, 0] {
        disk.fill("other", mebibytes_left);
        let flags = ["--timeout", "100"];
        let mut waiting = cluster.client("submit", &flags).feed("new\n");
        until_health(&cluster, 0, 503, "its disk is full");
        assert_eq!(metric(&cluster, 0, r#"alea_trouble{kind="disk_full"}"#), 1);
        assert_eq!(get(&cluster, 0, "/v1/log?from=0&limit=1").json()["next"], 1);
        assert!(cluster.client("tail", &[]).succeed() == log && waiting.is_running());

        fs::remove_file(cluster.path("replica-0/data/other")).unwrap();
        waiting.succeed();
        log += "new\n";
        cluster.assert_logs(&log);
    }
}

#[test]
fn a_filling_disk_is_announced_with_the_time_left_and_keeps_all_that_it_took() {
    if !can_as_root(Disk::PROGRAMS) {
        return;
    }
    let mut cluster = Cluster::init(1, &[]);
    let _disk = Disk::ext4(&cluster, 0, 96);
    cluster.spawn(0, &[]);
    let log = cluster.submit(0, &long_lines("fits", 100, 50_000));
    cluster.until_logged(0, "at this pace the disk is full in");
    assert!(metric(&cluster, 0, "alea_disk_seconds_left") > 0);
    assert_eq!(get(&cluster, 0, "/healthz").status, 200);

    let too_much = long_lines("more than fits", 3000, 50_000);
    let _submit = cluster.client("submit", &[]).feed(too_much);
    until_health(&cluster, 0, 503, "its disk is full");
    assert!(cluster.client("tail", &[]).succeed().starts_with(&log));
}

/// Replicas 0 to 2 are put back to before `lost` was ordered, and order `other` in its place.
fn restore_three(lost: &str, other: &str) -> Cluster {
    let mut cluster = Cluster::start(4, &[]);
    let first = cluster.submit(0, "first\n");
    cluster.assert_logs(&first);
    let data = [0, 1, 2].map(|id| cluster.path(&format!("replica-{id}/data")));
    (0..4).for_each(|id| cluster.stop(id));
    for data in &data {
        run("cp", &["-a", data, &format!("{data}.copy")]);
    }
    (0..4).for_each(|id| cluster.spawn(id, &["--batch-size", "1"]));
    let end = (first + &submit_singly(&cluster, lost)).lines().count();
    cluster.until("all is signed", |status| status["checkpoint"] == end);
    (0..4).for_each(|id| cluster.stop(id));
    for (id, data) in data.iter().enumerate() {
        fs::remove_dir_all(data).unwrap();
        fs::rename(format!("{data}.copy"), data).unwrap();
        cluster.spawn(id, &[]);
    }
    cluster.submit(0, other);
    cluster
}

#[test]
fn a_replica_whose_log_contradicts_a_checkpoint_stops_and_keeps_its_data() {
    let cluster = restore_three(&lines("lost", 20), "other\n");
    let stopped = cluster.run(3, &[]).finish();
    assert_eq!(stopped.code, Some(1), "{stopped:?}");
    assert!(
        stopped
            .stderr
            .contains("contradicts what the cluster signed")
    );
    let verdict: Value = serde_json::from_str(&cluster.verify_data(3).succeed()).unwrap();
    assert_eq!(verdict["position"], 21);
}

#[test]
fn status_fails_on_logs_that_differ_whatever_their_lengths() {
    let mut cluster = restore_three("lost\nlost too\n", "other\n");
    // It hears nothing of the others, and so cannot know.
    let [near, far] = [0, 30].map(|offset| cluster.ports.base + offset);
    cluster.own_cluster_file(3, |text| {
        let moved = |text: String, id| {
            text.replace(
                &format!(":{}\"", near + 3 * id),
                &format!(":{}\"", far + id),
            )
        };
        (0..3).fold(text, moved)
    });
    cluster.spawn(3, &[]);
    cluster.until_up();
    for more in ["as long\n", "longer\n", ""] {
        for flags in [&[][..], &["--all"], &["--json"]] {
            (cluster.client("status", flags)).fail(1, &["logs of replicas", "differ"]);
        }
        cluster.submit(0, more);
    }
}

/// Peers keep the whole log, and their history would lead there too, round by round.
#[test]
fn a_learner_and_a_rejoining_replica_skip_a_long_history_and_fetch_it_afterwards() {
    let mut cluster = Cluster::init(4, &[]);
    (0..4).for_each(|id| cluster.spawn(id, &["--batch-size", "1"]));
    // So many that going through them takes much longer than asking again for a checkpoint's window.
    let log = submit_singly(&cluster, &lines("old", 4000));
    cluster.until("all is signed", |status| status["checkpoint"] == 4000);

    cluster.kill(3);
    fs::remove_dir_all(cluster.path("replica-3/data")).unwrap();
    cluster.spawn(3, &["--rejoin"]);
    cluster.until("it has rejoined", |status| status["rejoining"] == false);
    let learner = cluster.start_member(4);
    cluster.change(&[0, 1, 2], &["--add", &learner]);
    for id in [3, 4] {
        assert!(
            cluster
                .replica(id)
                .stderr()
                .contains("skipped to a checkpoint")
        );
    }
    cluster.until("the gaps are filled", |status| status["oldest"] == 0);
    cluster.assert_logs(&log);
}

#[test]
fn the_release_and_the_version_are_told_everywhere() {
    let cluster = Cluster::start(1, &[]);
    assert_eq!(
        crate::harness::alea(&["--version"]).succeed(),
        "alea 0.2.0\n"
    );
    let status = eventually("it is healthy", || {
        let status = cluster.client("status", &["--json"]).finish();
        serde_json::from_str::<Value>(&status.stdout).ok()
    });
    assert_eq!(status["version"], 3);
    assert_eq!(status["replicas"][0]["release"], "0.2.0");
    assert!(cluster.client("status", &[]).succeed().contains("0.2.0"));
    assert_eq!(get(&cluster, 0, "/v1/status").json()["release"], "0.2.0");
    let series = r#"alea_build_info{release="0.2.0",version="3"}"#;
    assert_eq!(metric(&cluster, 0, series), 1);
}

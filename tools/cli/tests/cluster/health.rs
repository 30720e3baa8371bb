//! Replicas that cannot order, or must not: lost disks, old backups and copies.

use std::fs;

use crate::harness::{Cluster, eventually, lines};
use crate::machine::run;
use crate::web::{follow, get, metric, post, until_health};

#[test]
fn with_two_disks_of_four_lost_all_say_why_nothing_can_be_ordered() {
    let mut cluster = Cluster::start(4, &[]);
    let log = cluster.submit(0, &lines("before", 100));
    cluster.assert_logs(&log);
    let mut follower = follow(&cluster, 0, "follow=1&from=end", "");
    (2..4).for_each(|id| cluster.kill(id));
    for id in 2..4 {
        fs::remove_dir_all(cluster.path(&format!("replica-{id}/data"))).unwrap();
        cluster.spawn(id, &["--rejoin"]);
    }
    let cause = "no quorum: ordering needs 3 replicas, but replicas 2, 3 are rejoining";
    for id in 0..4 {
        until_health(&cluster, id, 503, cause);
        cluster.until_logged(id.into(), "cannot order: no quorum");
        assert_eq!(metric(&cluster, id, "alea_healthy"), 0);
        assert_eq!(get(&cluster, id, "/livez").status, 200);
    }
    let status = cluster.client("status", &[]).finish();
    assert!(
        status.code == Some(1) && status.stdout.contains("rejoining"),
        "{status:?}"
    );
    assert!(post(&cluster, 1, "", "in vain").body.contains(cause));
    assert!(follower.any(|line| line.contains("no_quorum")));
    // What is left to do begins with saving the log.
    assert_eq!(cluster.client("tail", &["--replica", "0"]).succeed(), log);
}

#[test]
fn an_old_backup_is_refused_with_or_without_rejoin() {
    let mut cluster = Cluster::start(4, &[]);
    let (data, backup) = (cluster.path("replica-1/data"), cluster.path("backup"));
    let mut log = cluster.submit(1, "early\n");
    cluster.stop(1);
    run("cp", &["-a", &data, &backup]);
    cluster.spawn(1, &[]);
    log += &cluster.submit(1, &lines("late", 100));
    cluster.assert_logs(&log);
    // Its peers hear how long its log is, at the latest when it greets them.
    cluster.spawn(1, &[]);
    cluster.until_linked();
    cluster.stop(1);

    fs::remove_dir_all(&data).unwrap();
    run("cp", &["-a", &backup, &data]);
    let refused = cluster.run_quietly(1, &["--rejoin"]);
    refused.fail(2, &["--rejoin is for a lost log", "backup"]);
    let refused = cluster.run_quietly(1, &[]);
    refused.fail(2, &["old backup", "--rejoin"]);
    cluster.until_logged(0, "old backup");

    fs::remove_dir_all(&data).unwrap();
    cluster.spawn(1, &["--rejoin"]);
    until_health(&cluster, 1, 200, "ok");
    cluster.assert_logs(&log);
}

#[test]
fn a_copy_that_runs_beside_its_replica_is_called_a_duplicate_key() {
    let mut cluster = Cluster::init(4, &[]);
    run(
        "cp",
        &["-a", &cluster.path("replica-3"), &cluster.path("replica-9")],
    );
    for (offset, port) in (27..).zip(["peer", "client", "http"]) {
        let number = cluster.ports.base + offset;
        cluster.set(9, &format!("listen_{port} = \"127.0.0.1:{number}\""));
    }
    (0..4).for_each(|id| cluster.spawn(id, &[]));
    cluster.until_linked();
    assert!(!cluster.replica(0).stderr().contains("duplicate key"));

    let twin = cluster.run(9, &[]);
    cluster.until_logged(0, "duplicate key");
    assert!(cluster.replica(0).stderr().contains("replica=3 key="));
    eventually("the twins are told too", || {
        let logs = twin.stderr() + &cluster.replica(3).stderr();
        logs.contains("duplicate key").then_some(())
    });
    cluster.submit(0, "the others go on\n");
}

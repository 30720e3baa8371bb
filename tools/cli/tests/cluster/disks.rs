//! The disks that servers really have: frozen, small, odd, and tidied by hand.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::harness::{Cluster, Process, alea, can_as_root, eventually, lines, long_lines};
use crate::machine::{Disk, with_files};
use crate::web::{get, metric, post, until_health};

fn doctor(cluster: &Cluster) -> Process {
    alea(&["doctor", "-c", &cluster.path("replica-0/replica.toml")])
}

fn segments(cluster: &Cluster) -> Vec<PathBuf> {
    let entries = fs::read_dir(cluster.path("replica-0/data")).unwrap();
    let mut paths = Vec::from_iter(entries.map(|entry| entry.unwrap().path()));
    paths.retain(|path| path.extension().is_some_and(|kind| kind == "segment"));
    paths.sort();
    paths
}

/// Orders each line in a round of its own, since the last rounds are never pruned.
pub fn submit_singly(cluster: &Cluster, input: String) -> Process {
    let flags = ["--bundle", "1", "--timeout", "100"];
    cluster.client("submit", &flags).feed(input)
}

#[test]
fn a_frozen_disk_is_named_everywhere_and_nobody_is_left_waiting() {
    if !can_as_root(Disk::PROGRAMS) {
        return;
    }
    let mut cluster = Cluster::init(4, &[]);
    let disk = Disk::ext4(&cluster, 0, 256);
    (0..4).for_each(|id| cluster.spawn(id, &[]));
    let mut log = cluster.submit(0, "before\n");
    cluster.assert_logs(&log);
    until_health(&cluster, 0, 200, "ok");
    let follower = cluster.client("tail", &["--replica", "0", "--follow"]);

    // The cluster is idle, so only the replica's own probe can find this out.
    disk.freeze();
    until_health(&cluster, 0, 503, "its disk has been stuck");
    cluster.until_logged(0, "cannot order: its disk has been stuck");
    assert_eq!(metric(&cluster, 0, r#"alea_trouble{kind="stuck_disk"}"#), 1);
    assert_eq!(get(&cluster, 0, "/livez").status, 200);
    assert_eq!(get(&cluster, 1, "/healthz").status, 200);
    let refused = post(&cluster, 0, "", "refused");
    assert_eq!(refused.json()["troubles"][0]["name"], "stuck_disk");
    assert_eq!(cluster.status()[0]["healthy"], false);
    let status = cluster.client("status", &["--replica", "0"]).finish();
    assert!(
        status.code == Some(1) && status.stdout.contains("stuck"),
        "{status:?}"
    );
    eventually("its follower is told", || {
        follower.stderr().contains("stuck").then_some(())
    });
    log += &cluster.submit(0, "during\n");

    disk.thaw();
    until_health(&cluster, 0, 200, "ok");
    cluster.until_logged(0, "can order again");
    cluster.assert_logs(&log);
}

#[test]
fn a_disk_smaller_than_the_retention_is_warned_of() {
    if !can_as_root(Disk::PROGRAMS) {
        return;
    }
    let mut cluster = Cluster::init(1, &["--retention-bytes", "1GiB"]);
    let _disk = Disk::ext4(&cluster, 0, 96);
    cluster.spawn(0, &[]);
    cluster.until_logged(0, "will be full before the log reaches retention_bytes");
    cluster.until_logged(0, "serving HTTP");
    let [free, needed] = ["alea_disk_free_bytes", "alea_disk_needed_bytes"];
    assert!(metric(&cluster, 0, free) < metric(&cluster, 0, needed));
}

#[test]
fn on_a_full_disk_the_doctor_says_so_and_a_lower_retention_prunes_at_the_start() {
    if !can_as_root(Disk::PROGRAMS) {
        return;
    }
    let mut cluster = Cluster::init(1, &["--retention-bytes", "32MiB"]);
    cluster.set(0, "segment_bytes = \"1MiB\"");
    let disk = Disk::ext4(&cluster, 0, 96);
    cluster.spawn(0, &["--batch-size", "1"]);
    submit_singly(&cluster, long_lines("old", 600, 10_000)).succeed();
    // Only what a checkpoint covers may be pruned.
    cluster.until("all is signed", |status| status["checkpoint"] == 600);
    assert_eq!(cluster.status()[0]["oldest"], 0);
    cluster.stop(0);
    disk.fill("other", 0);
    let report = doctor(&cluster).finish();
    assert!(
        report.code == Some(1) && report.stdout.contains("nearly full"),
        "{report:?}"
    );
    assert!(!report.stdout.contains("ext4"), "{report:?}");

    cluster.set(0, "retention_bytes = \"1MiB\"");
    cluster.spawn(0, &[]);
    cluster.until("it has pruned", |status| {
        status["oldest"].as_u64() > Some(0)
    });
    fs::remove_file(cluster.path("replica-0/data/other")).unwrap();
    cluster.submit(0, "new\n");
    let last = cluster.client("tail", &["--from", "600"]).succeed();
    assert_eq!(last, "new\n");
}

#[test]
fn segments_that_are_deleted_count_as_pruned() {
    let mut cluster = Cluster::init(1, &[]);
    cluster.set(0, "segment_bytes = \"256KiB\"");
    cluster.spawn(0, &["--batch-size", "1"]);
    let log = long_lines("kept", 300, 5000);
    submit_singly(&cluster, log.clone()).succeed();
    cluster.stop(0);
    fs::remove_file(&segments(&cluster)[0]).unwrap();
    cluster.spawn(0, &[]);
    cluster.until_up();
    let first = cluster.status()[0]["oldest"].as_u64().unwrap();
    assert_eq!(get(&cluster, 0, "/v1/log?from=0").json()["oldest"], first);

    // And one more, under the running replica.
    fs::remove_file(&segments(&cluster)[0]).unwrap();
    let gone = get(&cluster, 0, &format!("/v1/log?from={first}"));
    assert_eq!(gone.status, 410, "{gone:?}");
    let oldest = gone.json()["oldest"].as_u64().unwrap();
    assert!(0 < first && first < oldest);
    cluster.until("it says so", |status| status["oldest"] == oldest);
    assert_eq!(
        get(&cluster, 0, "/v1/log?limit=1").json()["next"],
        oldest + 1
    );
    let rest = cluster.client("tail", &["--from", &oldest.to_string()]);
    assert!(rest.succeed().lines().eq(log.lines().skip(oldest as usize)));
    cluster.submit(0, "it goes on\n");
}

#[test]
fn it_starts_where_sysfs_lists_the_first_minor_number_as_a_partition() {
    if !can_as_root(&["unshare", "mount"]) {
        return;
    }
    let mut cluster = Cluster::init(1, &[]);
    let major = rustix::fs::major(fs::metadata(cluster.path("")).unwrap().dev());
    fs::create_dir_all(cluster.path(&format!("block/{major}:0"))).unwrap();
    cluster.file(&format!("block/{major}:0/partition"), "1\n");
    let mock = [(&*cluster.path("block"), "/sys/dev/block")];
    cluster.adopt(0, with_files(&cluster, "run", 0, &mock));
    cluster.until_up();
    let log = cluster.submit(0, &lines("on nvme", 10));
    cluster.assert_logs(&log);
}

#[test]
fn tmpfs_is_warned_of_and_a_lack_of_direct_io_is_named() {
    if !can_as_root(&["mount"]) {
        return;
    }
    let mut cluster = Cluster::init(1, &[]);
    let _disk = Disk::in_memory(&cluster, 0, "tmpfs");
    cluster.spawn(0, &[]);
    cluster.submit(0, "fleeting\n");
    assert!(cluster.replica(0).stderr().contains("nothing is durable"));

    let cluster = Cluster::init(1, &[]);
    let _disk = Disk::in_memory(&cluster, 0, "ramfs");
    let refused = cluster.run_quietly(0, &[]).fail(1, &["O_DIRECT", "ext4"]);
    assert!(!refused.stderr.contains("permissions"));
    assert!(doctor(&cluster).finish().stdout.contains("O_DIRECT"));
}

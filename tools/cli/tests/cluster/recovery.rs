//! Torn, damaged, full and lost disks, and replicas that fall far behind.

use std::fs;

use rustix::process::{Resource, Rlimit, setrlimit};

use crate::harness::{Cluster, eventually, lines, long_lines};

const PAGE_BYTES: usize = 4096;

/// Changes the oldest segment of a stopped replica.
fn edit_segment(cluster: &Cluster, id: usize, edit: impl FnOnce(&mut Vec<u8>)) {
    let entries = fs::read_dir(cluster.path(&format!("replica-{id}/data"))).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    let segments = paths.filter(|path| path.extension().is_some_and(|kind| kind == "segment"));
    let oldest = segments.min().unwrap();
    let mut bytes = fs::read(&oldest).unwrap();
    edit(&mut bytes);
    fs::write(&oldest, bytes).unwrap();
}

/// The offsets of a segment's frames.
fn frames(segment: &[u8]) -> Vec<usize> {
    (0..segment.len())
        .step_by(PAGE_BYTES)
        .filter(|&at| segment[at..].starts_with(b"ALOG"))
        .collect()
}

fn find(bytes: &[u8], text: &str) -> Option<usize> {
    memchr::memmem::find(bytes, text.as_bytes())
}

#[test]
fn a_write_torn_by_a_kill_is_cut_and_the_replica_starts_by_itself() {
    let mut cluster = Cluster::start(1, &[]);
    cluster.submit(0, "kept\n");
    cluster.stop(0);
    // The kernel kills it at the limit, which falls inside the next large batch.
    let mut end = 0;
    edit_segment(&cluster, 0, |bytes| {
        end = *frames(bytes).last().unwrap() as u64
    });
    let limit = Rlimit {
        current: Some(end + (256 << 10)),
        maximum: None,
    };
    let no_core = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    let doomed = cluster.run_confined(0, move || {
        setrlimit(Resource::Core, no_core)?;
        Ok(setrlimit(Resource::Fsize, limit)?)
    });
    let submit = cluster
        .client("submit", &["--timeout", "100"])
        .feed(long_lines("torn", 1, 1_000_000));
    assert_ne!(doomed.finish().code, Some(0));
    drop(submit);
    edit_segment(&cluster, 0, |bytes| {
        assert!(find(bytes, "torn 0").is_some())
    });

    cluster.spawn(0, &[]);
    cluster.until_logged(0, "torn_tail_cut=true");
    cluster.submit(0, "after\n");
    cluster.assert_logs("kept\nafter\n");
}

#[test]
fn a_damaged_batch_is_never_served_and_is_repaired_from_peers() {
    damage_and_repair(|_| {});
}

#[test]
fn a_damaged_batch_of_an_earlier_epoch_and_a_member_that_left_is_repaired_too() {
    damage_and_repair(|cluster| {
        cluster.change(&[0, 1, 2], &["--remove", "3"]);
        cluster.see_off(3);
    });
}

fn damage_and_repair(meanwhile: fn(&mut Cluster)) {
    let mut cluster = Cluster::start(4, &[]);
    let mut log = cluster.submit(3, "before\n") + &cluster.submit(3, "precious\n");
    cluster.assert_logs(&log);
    meanwhile(&mut cluster);
    log += &cluster.submit(0, "after\n");
    cluster.assert_logs(&log);
    cluster.stop(2);
    edit_segment(&cluster, 2, |bytes| {
        let at = find(bytes, "precious").unwrap();
        bytes[at] = b'X';
    });
    cluster
        .verify_data(2)
        .fail(1, &["does not match its digest"]);

    cluster.spawn(2, &[]);
    cluster.until_linked();
    eventually("it serves the whole log", || {
        let served = cluster.client("tail", &["--replica", "2"]).finish().stdout;
        assert!(log.starts_with(&served), "it served {served}");
        (served == log).then_some(())
    });
    cluster.until_logged(2, "repaired a batch from a peer");
    cluster.stop(2);
    cluster.verify_data(2).succeed();
}

#[test]
fn damaged_votes_stop_the_start_and_rejoining_brings_the_replica_back() {
    let mut cluster = Cluster::start(4, &[]);
    let mut log = cluster.submit(2, &lines("before", 1000));
    cluster.assert_logs(&log);
    cluster.stop(2);
    edit_segment(&cluster, 2, |bytes| {
        let frames = frames(bytes);
        bytes[frames[frames.len() / 2] + 32] ^= 1;
    });
    for flags in [&[][..], &["--rejoin"]] {
        cluster
            .run_quietly(2, flags)
            .fail(1, &[".segment is damaged at byte", "--rejoin"]);
    }
    fs::rename(cluster.path("replica-2/data"), cluster.path("damaged")).unwrap();
    cluster.run(2, &[]).fail(2, &["missing", "--rejoin"]);
    cluster.spawn(2, &["--rejoin"]);
    cluster.until("it has rejoined", |status| status["rejoining"] == false);
    // The quorum now needs its signature.
    cluster.kill(0);
    log += &cluster.submit(2, &lines("after", 1000));
    cluster.assert_logs(&log);
}

#[test]
fn a_write_that_fails_stops_a_replica_cleanly_and_it_resumes_once_it_can() {
    let mut cluster = Cluster::init(4, &[]);
    (0..3).for_each(|id| cluster.spawn(id, &[]));
    let limit = Rlimit {
        current: Some(2 << 20),
        maximum: None,
    };
    let cramped = cluster.run_confined(3, move || {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
        Ok(setrlimit(Resource::Fsize, limit)?)
    });
    let log = cluster.submit(3, &long_lines("fill", 200, 30_000));
    let ended = cramped.finish();
    let errors = ended
        .stderr
        .lines()
        .filter(|line| line.starts_with("error: "));
    assert!(ended.code == Some(1) && errors.count() == 1, "{ended:?}");
    assert!(
        ended.stderr.contains("cannot write") && !ended.stderr.contains("panicked"),
        "{ended:?}"
    );
    cluster.spawn(3, &[]);
    cluster.assert_logs(&log);
}

#[test]
fn restarts_under_load_with_another_replica_down_stop_nothing() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.kill(3);
    let input = lines("load", 6000);
    let flags = ["--bundle", "1", "--positions", "--timeout", "100"];
    let mut submit = cluster.client("submit", &flags);
    let mut stdin = submit.stdin();
    for (victim, part) in input.as_bytes().chunks(input.len().div_ceil(3)).enumerate() {
        let confirmed = submit.stdout().len();
        std::io::Write::write_all(&mut stdin, part).unwrap();
        eventually("more is confirmed", || {
            (submit.stdout().len() > confirmed).then_some(())
        });
        cluster.spawn(victim, &[]);
    }
    drop(stdin);
    submit.succeed();
    cluster.assert_logs(&input);
    for id in 0..3 {
        assert!(!cluster.replica(id).stderr().contains("misbehaves"));
    }
}

#[test]
fn catching_up_on_large_batches_takes_less_memory_than_was_missed() {
    const MISSED_MIB: usize = 320;
    let mut cluster = Cluster::start(4, &["--batch-bytes-max", "2MiB"]);
    cluster.pause(3);
    cluster.submit(0, &long_lines("large", MISSED_MIB, (1 << 20) - 100));
    cluster.resume(3);
    cluster.until("it has caught up", |status| {
        status["position"] == MISSED_MIB
    });
    let statuses = cluster.status();
    assert_eq!(statuses[3]["log_hash"], statuses[0]["log_hash"]);
    assert_eq!(statuses[3]["oldest"], 0);
    // Neither it nor the peers that waited for it ever held the backlog.
    for id in 0..4 {
        let status =
            fs::read_to_string(format!("/proc/{}/status", cluster.replica(id).pid())).unwrap();
        let peak = status
            .split_once("VmHWM:")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap();
        assert!(
            peak.parse::<usize>().unwrap() >> 10 < MISSED_MIB * 3 / 4,
            "replica {id}: {peak} KiB"
        );
    }
}

#[test]
fn a_replica_behind_all_retention_skips_ahead_and_readers_learn_the_oldest_position() {
    let mut cluster = Cluster::init(4, &["--retention-bytes", "256KiB"]);
    (0..3).for_each(|id| cluster.spawn(id, &["--batch-size", "1"]));
    let flags = ["--bundle", "1", "--timeout", "100"];
    cluster
        .client("submit", &flags)
        .feed(lines("missed", 200))
        .succeed();
    cluster.until("all have pruned", |status| {
        status["oldest"].as_u64() > Some(0)
    });
    cluster.spawn(3, &[]);
    cluster.until_logged(3, "skipped to a checkpoint");
    cluster.until("it is level", |status| status["position"] == 200);

    // The oldest position moves back while the gap is being filled.
    eventually("a reader is told the oldest position", || {
        let advice = format!("--from {}", cluster.status()[3]["oldest"]);
        let tail = cluster.client("tail", &["--replica", "3", "--from", "0"]);
        tail.fail(1, &["--from"])
            .stderr
            .contains(&advice)
            .then_some(())
    });
    cluster.kill(0);
    cluster.submit(3, "needs its signature\n");
    let flags = ["--replica", "3", "--from", "200", "--count", "1"];
    assert_eq!(
        cluster.client("tail", &flags).succeed(),
        "needs its signature\n"
    );
}

#[test]
fn disks_that_are_replaced_in_turn_get_back_all_that_was_kept() {
    let mut cluster = Cluster::init(4, &["--retention-bytes", "8MiB"]);
    (0..4).for_each(|id| cluster.spawn(id, &["--batch-size", "1"]));
    let flags = ["--bundle", "1", "--timeout", "100"];
    let input = long_lines("old", 300, 40_000);
    cluster
        .client("submit", &flags)
        .feed(input.clone())
        .succeed();
    cluster.until("all have pruned", |status| {
        status["oldest"].as_u64() > Some(0) && status["position"] == 300
    });
    for id in 0..4 {
        cluster.stop(id);
        cluster.set(id, "retention_bytes = '1GiB'");
        cluster.spawn(id, &[]);
    }
    cluster.until_linked();
    // What only the first disk holds is lost with it.
    let kept = cluster.status().into_iter().map(|it| it["oldest"].as_u64());
    let oldest = kept.skip(1).min().flatten().unwrap();
    for id in 0..4 {
        cluster.stop(id);
        fs::remove_dir_all(cluster.path(&format!("replica-{id}/data"))).unwrap();
        cluster.spawn(id, &["--rejoin"]);
        cluster.until_logged(id, "skipped to a checkpoint");
        eventually("it has rejoined and filled its gap", || {
            let status = &cluster.status()[id];
            (status["rejoining"] == false && status["oldest"] == oldest).then_some(())
        });
    }
    let expected: String = input.split_inclusive('\n').skip(oldest as usize).collect();
    assert!(cluster.client("tail", &[]).succeed() == expected);
    cluster.stop(1);
    cluster.verify_data(1).succeed();
}

#[test]
fn a_version_that_is_changed_by_hand_meets_neither_the_log_nor_the_peers() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.stop(3);
    cluster.own_cluster_file(3, |text| text.replace("version = 3", "version = 1"));
    let words = ["written with version 3", "configuration has 1"];
    cluster.run_quietly(3, &[]).fail(2, &words);
    fs::remove_dir_all(cluster.path("replica-3/data")).unwrap();
    cluster.spawn(3, &["--rejoin"]);
    cluster.until_logged(3, "version is 3 there and 1 here");
}

#[test]
fn an_idle_cluster_signs_its_tip_and_then_writes_nothing() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.submit(0, &lines("once", 10));
    cluster.until("a checkpoint covers the tip", |status| {
        status["checkpoint"] == 10
    });
    let activity = || {
        let mut used = Vec::new();
        for (id, status) in cluster.status().iter().enumerate() {
            let files = fs::read_dir(cluster.path(&format!("replica-{id}/data"))).unwrap();
            let bytes: Vec<u8> = files
                .flat_map(|file| fs::read(file.unwrap().path()).unwrap())
                .collect();
            used.push((
                status["counters"]["rounds"].as_u64().unwrap(),
                blake3::hash(&bytes),
            ));
        }
        used
    };
    // The last commit's seal may still be on its way.
    eventually("nothing changes for longer than any timer", || {
        let before = activity();
        std::thread::sleep(std::time::Duration::from_secs(3));
        (activity() == before).then_some(())
    });
}

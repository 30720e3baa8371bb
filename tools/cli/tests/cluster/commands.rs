//! The flags and output of `tail`, `status`, `local` and `bench`.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Cluster, Ports, Process, alea, directory, eventually};

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

fn children(process: &Process) -> Vec<String> {
    let is_child = |pid: &String| state(pid).is_some_and(|(_, parent)| parent == process.pid());
    let names = fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .map(|entry| entry.file_name().into_string().unwrap());
    names.filter(is_child).collect()
}

/// Whether a process is alive, and its parent.
fn state(pid: &str) -> Option<(bool, u32)> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()? != "Z", fields.next()?.parse().ok()?))
}

fn until_ended(pids: &[String]) {
    let is_alive = |pid: &String| state(pid).is_some_and(|(alive, _)| alive);
    eventually("the children end", || {
        (!pids.iter().any(is_alive)).then_some(())
    });
}

#[test]
fn tail_selects_formats_and_waits() {
    let cluster = Cluster::start(4, &[]);
    assert_eq!(cluster.client("tail", &[]).succeed(), "");
    let waiting = cluster.client("tail", &["--from", "3", "--count", "1"]);
    let following = cluster.client("tail", &["--follow", "--format", "hex"]);
    let input = "61\n620a22\nff\n64\n";
    let summary = cluster
        .client("submit", &["--format", "hex", "--json"])
        .feed(input)
        .succeed();
    assert_eq!(
        parse(&summary),
        json!({"confirmed": 4, "first_position": 0, "last_position": 3})
    );
    assert_eq!(waiting.succeed(), "d\n");
    eventually("the follower has everything", || {
        (following.stdout() == input).then_some(())
    });

    assert_eq!(
        cluster.client("tail", &["--count", "2"]).succeed(),
        "a\n\\b\\n\"\n"
    );
    assert_eq!(cluster.client("tail", &["--from", "99"]).succeed(), "");
    let objects = cluster
        .client("tail", &["--from", "1", "--count", "2", "--format", "json"])
        .succeed();
    let expected = [
        json!({"position": 1, "text": "b\n\"", "hex": "620a22"}),
        json!({"position": 2, "text": null, "hex": "ff"}),
    ];
    assert_eq!(objects.lines().map(parse).collect::<Vec<_>>(), expected);
}

#[test]
fn status_shows_every_replica_and_tail_needs_enough_of_them() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.client("submit", &[]).feed("a\nb\n").succeed();
    cluster.assert_logs("a\nb\n");
    cluster.kill(2);
    let replicas = parse(&cluster.client("status", &["--json"]).succeed())["replicas"].take();
    let hash = replicas[0]["log_hash"].as_str().unwrap();
    let row =
        |id: usize| json!(["id", "up", "position", "log_hash"].map(|field| &replicas[id][field]));
    assert_eq!(
        [row(2), row(3)],
        [json!([2, false, null, null]), json!([3, true, 2, hash])]
    );
    let watch = cluster.client("status", &["--watch"]);
    eventually("the view has rates", || {
        watch.stdout().contains("tx/s").then_some(())
    });
    assert!(
        watch.stdout().contains("down: connection refused") && watch.stdout().contains(&hash[..16])
    );

    cluster.kill(0);
    cluster.kill(1);
    cluster
        .client("tail", &[])
        .fail(1, &["1 of 4", "--replica"]);
    cluster
        .client("tail", &["--count", "1", "--timeout", "1"])
        .fail(1, &["cannot read the log"]);
    cluster
        .client("tail", &["--replica", "0"])
        .fail(1, &["replica 0: connection refused"]);
    assert_eq!(
        cluster.client("tail", &["--replica", "3"]).succeed(),
        "a\nb\n"
    );
}

#[test]
fn local_runs_until_interrupted_and_keeps_its_log() {
    let (directory, ports) = (directory(), Ports::claim());
    let (path, port) = (directory.path().to_str().unwrap(), ports.base.to_string());
    let client = format!("{path}/client.toml");
    for expected in ["hello\n", "hello\nhello\n"] {
        let mut local = alea(&["local", "--dir", path, "--base-port", &port]);
        eventually("it says what to type", || {
            assert!(local.is_running());
            local.stdout().contains("submit --config").then_some(())
        });
        alea(&["local", "--dir", path]).fail(2, &["already running"]);
        alea(&["submit", "--config", &client])
            .feed("hello")
            .succeed();
        assert_eq!(alea(&["tail", "--config", &client]).succeed(), expected);
        let replicas = children(&local);
        assert_eq!(replicas.len(), 4);
        local.signal(Signal::INT);
        local.succeed();
        until_ended(&replicas);
    }
}

#[test]
fn bench_reports_its_figures_and_leaves_nothing_behind() {
    let directory = directory();
    let common = [
        "bench",
        "--json",
        "--duration",
        "2",
        "--warmup",
        "0.5",
        "--dir",
        directory.path().to_str().unwrap(),
    ];
    for flags in [
        &["--kill-after", "1"][..],
        &["--rate", "2000", "--crash", "1", "--bundle", "1"],
    ] {
        let report = parse(&alea(&[&common, flags].concat()).succeed());
        for field in [
            "tx_per_s",
            "mean_ms",
            "p50_ms",
            "p99_ms",
            "cpu_s_per_mtx",
            "peak_rss_mib",
            "sigma",
        ] {
            assert!(report[field].as_f64() > Some(0.0), "{field} in {report}");
        }
        assert_eq!(
            json!([
                report["logs_identical"],
                report["exactly_once"],
                report["replicas_compared"]
            ]),
            json!([true, true, 3])
        );
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
    }
    let report = parse(&alea(&[&common[..], &["--change-after", "1"]].concat()).succeed());
    assert!(report["change_s"].as_f64() > Some(0.0), "{report}");
    assert_eq!(
        json!([report["exactly_once"], report["replicas_compared"]]),
        json!([true, 4])
    );
    alea(&[&common[..], &["--cores", "fast"]].concat()).fail(2, &["core map"]);
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn bench_loads_an_existing_cluster() {
    let cluster = Cluster::start(1, &[]);
    let report = parse(
        &cluster
            .client(
                "bench",
                &[
                    "--json",
                    "--duration",
                    "2",
                    "--warmup",
                    "0",
                    "--rate",
                    "500",
                ],
            )
            .succeed(),
    );
    assert_eq!(report["confirmed"], cluster.status()[0]["position"]);
    assert_eq!(report["logs_identical"], true);
}

#[test]
fn bench_removes_its_data_and_children_however_it_ends() {
    for signal in [Signal::INT, Signal::TERM, Signal::HUP, Signal::KILL] {
        let directory = directory();
        let bench = alea(&[
            "bench",
            "--duration",
            "600",
            "--rate",
            "1000",
            "--dir",
            directory.path().to_str().unwrap(),
        ]);
        eventually("the load starts", || {
            bench.stderr().contains("offered").then_some(())
        });
        let children = children(&bench);
        assert_eq!(
            (children.len(), fs::read_dir(&directory).unwrap().count()),
            (5, 1)
        );
        bench.signal(signal);
        assert_ne!(bench.finish().code, Some(0));
        until_ended(&children);
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
    }
}

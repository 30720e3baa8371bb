//! The floor, replay, faults and sweep of `alea bench`, and `alea tune`. No test judges a speed.

use std::fs;

use serde_json::Value;

use crate::harness::{Process, alea, can, can_as_root, directory};

fn start(command: &str, flags: &str, output: &[&str]) -> Process {
    let common = [command, "--json", "--dir", env!("CARGO_TARGET_TMPDIR")];
    alea(&[&common[..], &flags.split(' ').collect::<Vec<_>>(), output].concat())
}

fn report(process: Process) -> Value {
    serde_json::from_str(&process.succeed()).unwrap()
}

#[test]
fn the_floor_counts_bytes_that_reached_the_disk() {
    let floor = report(start(
        "bench",
        "--floor --replicas 2 --warmup 0 --duration 2",
        &[],
    ));
    assert!(floor["tx_per_s"].as_f64() > Some(0.0), "{floor}");
    start("bench", "--floor --rate 5", &[]).fail(2, &["--floor", "--rate"]);
}

#[test]
fn a_replica_among_stand_ins_orders_exactly_what_they_feed_it() {
    for shape in [
        "--batch-size 1000",
        "--replicas 7 --batch-size 50 --bundle 1",
    ] {
        let flags = format!("--replay --warmup 0 --duration 3 {shape}");
        let replay = report(start("bench", &flags, &[]));
        assert!(replay["fed"].as_u64() > Some(0), "{replay}");
        assert_eq!(replay["position"], replay["fed"], "{replay}");
        // It has refused no share and no proof, and has done every kind of work.
        assert_eq!(replay["faults"], Value::Array(Vec::new()), "{replay}");
        assert!(replay["proposed_share"].as_f64() > Some(0.0), "{replay}");
        for role in ["network", "verify", "agreement", "storage"] {
            let cost = replay["role_cpu_s_per_mtx"][role].as_f64();
            assert!(cost > Some(0.0), "{replay}");
        }
    }
}

#[test]
fn a_replay_refuses_what_stand_ins_cannot_act_out() {
    for (flags, words) in [
        ("--rate 5", "--rate"),
        ("--crash 1", "--crash"),
        ("--preset paper", "--preset"),
        ("--replicas 1", "needs a replica with peers"),
        ("--cores network=0", "bad core map"),
    ] {
        start("bench", &format!("--replay {flags}"), &[]).fail(2, &[words]);
    }
}

#[test]
fn a_faulty_replica_misbehaves_and_the_others_agree() {
    let run = |fault: &str| {
        let report = report(start(
            "bench",
            &format!("--rate 2000 --warmup 0 --duration 3 --faulty {fault}"),
            &[],
        ));
        assert!(
            report["logs_identical"] == true && report["replicas_compared"] == 3,
            "{report}"
        );
        report
    };
    let invalid = run("invalid-batches");
    assert!(
        invalid["counters"]["faults.3.invalid_batch"].is_u64() && invalid["exactly_once"] == true,
        "{invalid}"
    );
    let shares = run("bad-shares");
    assert!(
        shares["counters"]["faults.3.bad_share"].is_u64() && shares["exactly_once"] == true,
        "{shares}"
    );
    let slow = run("slow-proofs");
    assert!(
        slow["position"].as_u64() > slow["confirmed"].as_u64(),
        "{slow}"
    );
    start("bench", "--faulty bad-shares --crash 1", &[]).fail(2, &["tolerates 1"]);
}

#[test]
fn a_paused_replica_and_a_deaf_client_stop_nobody() {
    let flags = "--rate 2000 --warmup 0 --duration 4 --pause-at 0.5 --pause-for 1 --deaf-client";
    let report = report(start("bench", flags, &[]));
    assert!(
        report["logs_identical"] == true && report["replicas_compared"] == 4,
        "{report}"
    );
    assert!(report.get("catch_up_s").is_some(), "{report}");
    // The deaf client's requests are ordered once, however often it sends them.
    assert_eq!(
        report["position"].as_u64(),
        report["confirmed"].as_u64().map(|count| count + 64)
    );
}

#[test]
fn a_sweep_writes_a_point_for_each_load() {
    let directory = directory();
    let output = directory.path().join("curve");
    let flags = "--sweep --replicas 1 --in-flight 64KiB --warmup 0 --duration 1 --output";
    let sweep = report(start("bench", flags, &[output.to_str().unwrap()]));
    assert_eq!(sweep["points"].as_array().unwrap().len(), 8);
    assert_eq!(
        fs::read_to_string(output.with_extension("csv"))
            .unwrap()
            .lines()
            .count(),
        1 + 2 * 8
    );
    assert!(
        fs::read_to_string(output.with_extension("svg"))
            .unwrap()
            .contains("latency (ms)")
    );
}

#[test]
fn tune_picks_a_run_that_met_the_bound_or_says_that_none_did() {
    let directory = directory();
    let output = directory.path().join("tuning");
    let tune = |bound: &str| {
        let flags = format!("--replicas 1 --duration 2 --budget 1 --p99-ms {bound} --output");
        start("tune", &flags, &[output.to_str().unwrap()])
    };
    let best = report(tune("1e6"));
    assert_eq!(best["tx_per_s"], best["trials"][0]["runs"][0]["tx_per_s"]);
    assert!(
        best["cores"].as_str().unwrap().contains("agreement=")
            && output.with_extension("svg").exists()
    );
    let hopeless = tune("0.001").finish();
    assert!(
        hopeless.code == Some(1) && hopeless.stderr.contains("no run had a p99 under"),
        "{hopeless:?}"
    );
}

fn can_delay_links() -> bool {
    let device = fs::File::options().write(true).open("/dev/net/tun");
    can_as_root(&[]) && can("a tun device", device.is_ok())
}

/// Three trips of 100 ms and two copies of each byte are lower bounds, whatever the machine.
#[test]
fn delayed_links_hold_back_packets_and_bytes() {
    if !can_delay_links() {
        return;
    }
    let late = report(start(
        "bench",
        "--network 100ms --rate 100 --warmup 0 --duration 2",
        &[],
    ));
    assert!(late["p50_ms"].as_f64() >= Some(300.0), "{late}");
    assert_eq!(late["exactly_once"], true);
    assert_eq!(late["counters"]["limited_ns.pipeline"], 0, "{late}");
    // A client's first confirmation covers 256 KiB, which takes about two seconds on these links.
    let flags =
        "--network 1 --bandwidth 12 --batch-size 200 --in-flight 1MB --warmup 0 --duration 8";
    let slow = report(start("bench", flags, &[]));
    let most = 4.0 * 12e6 / 8.0 / (2.0 * 250.0);
    assert!(
        (1.0..most).contains(&slow["tx_per_s"].as_f64().unwrap()),
        "{slow}"
    );
    for name in ["limited_ns.pipeline", "sent_bytes.1", "received_bytes.1"] {
        assert!(slow["counters"][name].as_u64() > Some(0), "{name}: {slow}");
    }
}

#[test]
fn a_network_is_refused_where_it_cannot_apply() {
    for (flags, words) in [
        ("--network far", "uniform, wan, or the delay"),
        ("--network 3s", "up to 2000"),
        ("--bandwidth 10", "--network"),
        ("--network 5 --floor", "--floor"),
        ("--network 5 --replay", "--replay"),
    ] {
        start("bench", flags, &[]).fail(2, &[words]);
    }
}

#[test]
fn a_simulation_of_changes_is_measured_like_any_other() {
    let changes = report(alea(&["sim", "--json", "--changes", "--rate=100"]));
    for name in ["tx_per_s", "p50_ms", "sigma"] {
        assert!(changes[name].as_f64() > Some(0.0), "{changes}");
    }
    assert!(changes["coverage"]["epochs"].as_u64() > Some(0));
}

#[test]
fn the_searches_of_the_simulator_print_what_they_found() {
    let explored = report(alea(&["sim", "--json", "--explore=1"]));
    assert!(explored["schedules"].as_u64() > Some(2) && explored["failure"].is_null());
    alea(&["sim", "--explore=4", "--plant=silent-lack"]).fail(1, &["Progress", "Start"]);
    let slowest = report(alea(&["sim", "--json", "--slowest=2", "--duration=3"]));
    for name in ["tx_per_s", "p50_ms"] {
        assert!(slowest[name]["crashed"].as_f64() > Some(0.0), "{slowest}");
    }
}

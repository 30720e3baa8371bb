//! Alea and the three baselines as real processes, and the figures that compare them.

use serde_json::Value;

use crate::harness::{alea, directory};

fn all_four_protocols_give_identical_logs(replicas: usize) {
    for protocol in ["alea", "honeybadger", "dumbo1", "dumbo2"] {
        let line = format!(
            "bench --json --protocol {protocol} --replicas {replicas} --rate 2000 --warmup 0 --duration 3"
        );
        let output = alea(&line.split(' ').collect::<Vec<_>>()).succeed();
        let report: Value = serde_json::from_str(&output).unwrap();
        assert_eq!(report["protocol"], protocol);
        assert_eq!(report["replicas_compared"], replicas, "{report}");
        assert_eq!(report["logs_identical"], true, "{report}");
        assert_eq!(report["exactly_once"], true, "{report}");
        assert!(report["confirmed"].as_u64().unwrap() > 0, "{report}");
        if protocol == "honeybadger" {
            let sigma = report["sigma"].as_f64().unwrap();
            assert_eq!(sigma, replicas as f64, "one agreement per proposal");
        }
    }
}

#[test]
fn four_replicas_of_each_protocol_give_identical_logs() {
    all_four_protocols_give_identical_logs(4);
}

#[test]
fn seven_replicas_of_each_protocol_give_identical_logs() {
    all_four_protocols_give_identical_logs(7);
}

#[test]
fn a_figure_shows_all_five_contenders_and_says_that_it_is_simulated() {
    let directory = directory();
    let output = directory.path().to_str().unwrap();
    alea(&[
        "figures",
        "--only=latency",
        "--replicas-max=4",
        "--output",
        output,
    ])
    .succeed();
    let read = |name| std::fs::read_to_string(directory.path().join(name)).unwrap();
    let (svg, csv) = (read("latency.svg"), read("latency.csv"));
    assert!(svg.contains("(simulated)") && read("report.html").contains(&svg));
    for name in ["Alea fast", "Alea paper", "HoneyBadger", "Dumbo1", "Dumbo2"] {
        assert!(
            svg.contains(name) && csv.contains(&format!("{name},4,")),
            "{name}"
        );
    }
}

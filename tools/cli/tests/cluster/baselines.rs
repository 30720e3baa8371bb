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

/// The chart, the data and the report of the smallest run of `alea figures`.
fn latency_figure(flags: &[&str]) -> [String; 3] {
    let directory = directory();
    let smallest = ["figures", "--only=latency", "--replicas-max=4", "--output"];
    alea(&[&smallest[..], &[directory.path().to_str().unwrap()], flags].concat()).succeed();
    ["latency.svg", "latency.csv", "report.html"]
        .map(|name| std::fs::read_to_string(directory.path().join(name)).unwrap())
}

#[test]
fn a_figure_shows_all_five_contenders_and_the_report_judges_the_claims() {
    let [svg, csv, report] = latency_figure(&[]);
    assert!(svg.contains("(simulated)") && report.contains(&svg));
    for name in ["Alea fast", "Alea paper", "HoneyBadger", "Dumbo1", "Dumbo2"] {
        assert!(
            svg.contains(name) && csv.contains(&format!("{name},4,")),
            "{name}"
        );
    }
    assert!(report.contains("slower than HoneyBadger's</a><td><b>Not tested"));
}

#[test]
fn figures_repeat_exactly_unless_the_costs_are_measured() {
    let recorded = latency_figure(&[]);
    assert_eq!(recorded, latency_figure(&[]));
    assert!(recorded[2].contains("recorded on one Zen 4 core"));
    let measured = latency_figure(&["--measure-costs"]);
    assert!(measured[2].contains("measured on this machine"));
    assert_ne!(measured[1], recorded[1]);
}

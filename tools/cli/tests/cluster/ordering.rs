//! What goes in comes out of every replica, once and in one order.

use crate::harness::{Cluster, lines};

fn a_file_keeps_its_order_and_concurrent_submitters_see_one(replicas: usize, preset: &str) {
    let mut cluster = Cluster::start(replicas, &["--preset", preset]);
    let file = lines("file", 100_000);
    cluster
        .client("submit", &[&cluster.file("input", &file)])
        .succeed();
    cluster.assert_logs(&file);

    let inputs: Vec<String> = (0..replicas.max(2))
        .map(|id| lines(&format!("from {id}"), 5_000))
        .collect();
    let submit = |(id, input): (usize, &String)| {
        let flags = [
            "--positions",
            "--bundle",
            "7",
            "--replica",
            &(id % replicas).to_string(),
        ];
        cluster.client("submit", &flags).feed(input.as_str())
    };
    let submitters: Vec<_> = inputs.iter().enumerate().map(submit).collect();
    let mut placed: Vec<(usize, &str)> = Vec::new();
    for (submitter, input) in submitters.into_iter().zip(&inputs) {
        let positions: Vec<usize> = submitter
            .succeed()
            .lines()
            .map(|line| line.parse().unwrap())
            .collect();
        assert!(positions.len() == 5_000 && positions.is_sorted());
        placed.extend(positions.into_iter().zip(input.split_inclusive('\n')));
    }
    placed.sort_unstable();
    assert!(
        placed
            .iter()
            .map(|(position, _)| *position)
            .eq(100_000..100_000 + placed.len())
    );
    let expected = file + &placed.into_iter().map(|(_, line)| line).collect::<String>();
    cluster.assert_logs(&expected);
    assert!(cluster.client("tail", &[]).succeed() == expected);
}

macro_rules! clusters {
    ($($name:ident: $replicas:literal, $preset:literal;)*) => {$(
        #[test]
        fn $name() {
            a_file_keeps_its_order_and_concurrent_submitters_see_one($replicas, $preset);
        }
    )*};
}

clusters! {
    one_fast_replica_keeps_one_order: 1, "fast";
    four_fast_replicas_keep_one_order: 4, "fast";
    five_fast_replicas_keep_one_order: 5, "fast";
    six_fast_replicas_keep_one_order: 6, "fast";
    seven_fast_replicas_keep_one_order: 7, "fast";
    one_paper_replica_keeps_one_order: 1, "paper";
    four_paper_replicas_keep_one_order: 4, "paper";
    five_paper_replicas_keep_one_order: 5, "paper";
    six_paper_replicas_keep_one_order: 6, "paper";
    seven_paper_replicas_keep_one_order: 7, "paper";
}

#[test]
fn equal_lines_are_distinct_transactions() {
    let mut cluster = Cluster::start(4, &[]);
    for _ in 0..2 {
        cluster
            .client("submit", &["--bundle", "1"])
            .feed("same\n".repeat(50))
            .succeed();
    }
    cluster.assert_logs(&"same\n".repeat(100));
}

#[test]
fn a_window_so_small_that_requests_expire_loses_repeats_and_reorders_nothing() {
    let mut cluster = Cluster::start(4, &["--window", "64"]);
    let inputs = ["a", "b", "c", "d"].map(|name| (name, lines(name, 300)));
    let submit = |id: usize| {
        cluster
            .client("submit", &["--bundle", "1", "--replica", &id.to_string()])
            .feed(inputs[id].1.as_str())
    };
    for submitter in [0, 1, 2, 3].map(submit) {
        submitter.succeed();
    }
    let log = cluster.client("tail", &[]).succeed();
    for (name, input) in inputs {
        assert_eq!(
            log.split_inclusive('\n')
                .filter(|line| line.starts_with(name))
                .collect::<String>(),
            input
        );
    }
    cluster.assert_logs(&log);
}

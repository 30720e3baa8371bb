//! Replicas that die, pause and come back.

use std::io::Write;

use crate::harness::{Cluster, eventually, lines};

/// Submits through replica 0, and calls `fault` when some is confirmed and more is on its way.
fn submit_across(cluster: &mut Cluster, fault: impl FnOnce(&mut Cluster)) -> String {
    let input = lines("load", 300_000);
    let mut submit = cluster.client(
        "submit",
        &["--replica", "0", "--positions", "--timeout", "100"],
    );
    let mut stdin = submit.stdin();
    let (early, rest) = input.as_bytes().split_at(input.len() / 10);
    let (middle, late) = rest.split_at(rest.len() / 2);
    stdin.write_all(early).unwrap();
    eventually("something is confirmed", || {
        (!submit.stdout().is_empty()).then_some(())
    });
    stdin.write_all(middle).unwrap();
    fault(cluster);
    stdin.write_all(late).unwrap();
    drop(stdin);
    assert!(
        submit
            .succeed()
            .lines()
            .map(|line| line.parse::<usize>().unwrap())
            .eq(0..300_000)
    );
    input
}

#[test]
fn killing_any_one_of_four_under_load_confirms_everything_exactly_once() {
    for (victim, preset) in [(0, "fast"), (2, "fast"), (0, "paper")] {
        let mut cluster = Cluster::start(4, &["--preset", preset]);
        let input = submit_across(&mut cluster, |cluster| cluster.kill(victim));
        cluster.assert_logs(&input);
        cluster.spawn(victim, &[]);
        cluster.assert_logs(&input);
    }
}

#[test]
fn pausing_the_clients_replica_confirms_everything_exactly_once() {
    let mut cluster = Cluster::start(4, &[]);
    let input = submit_across(&mut cluster, |cluster| cluster.pause(0));
    cluster.resume(0);
    cluster.assert_logs(&input);
}

#[test]
fn killing_all_at_once_loses_nothing_confirmed() {
    let mut cluster = Cluster::start(4, &[]);
    let input = submit_across(&mut cluster, |cluster| {
        (0..4).for_each(|id| cluster.kill(id));
        (0..4).for_each(|id| cluster.spawn(id, &[]));
    });
    cluster.assert_logs(&input);
}

#[test]
fn with_two_of_four_killed_nothing_is_confirmed_and_submit_says_why() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.client("submit", &[]).feed("before\n").succeed();
    cluster.assert_logs("before\n");
    cluster.kill(1);
    cluster.kill(3);
    let submit = cluster
        .client("submit", &["--timeout", "4", "--positions"])
        .feed("during\n");
    let words = [
        "2 of 4 replicas are reachable",
        "replicas 1, 3: connection refused",
        "quorum is 3",
    ];
    assert_eq!(submit.fail(1, &words).stdout, "");
    cluster
        .client("status", &[])
        .fail(1, &["no quorum", "needs 3"]);
    cluster.assert_logs("before\n");
    assert_eq!(cluster.client("tail", &[]).succeed(), "before\n");

    cluster.spawn(1, &[]);
    cluster.client("submit", &[]).feed("after\n").succeed();
    assert_eq!(
        cluster
            .client("tail", &[])
            .succeed()
            .replace("during\n", ""),
        "before\nafter\n"
    );
}

#[test]
fn six_replicas_with_three_up_order_nothing() {
    let mut cluster = Cluster::init(6, &[]);
    (0..3).for_each(|id| cluster.spawn(id, &[]));
    cluster.until_up();
    cluster
        .client("submit", &["--timeout", "3"])
        .feed("never\n")
        .fail(1, &["3 of 6", "quorum is 4"]);
    cluster.assert_logs("");
}

#[test]
fn a_stopped_replica_exits_cleanly_and_keeps_its_log() {
    let mut cluster = Cluster::start(1, &[]);
    cluster.client("submit", &[]).feed("kept\n").succeed();
    cluster.stop(0);
    cluster.spawn(0, &[]);
    cluster.assert_logs("kept\n");
}

//! Links that are slow, dead, half dead, or between replicas that disagree.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use crate::harness::{Cluster, can, eventually, lines, long_lines};
use crate::proxy::Network;

fn proxied() -> (Cluster, Network) {
    let mut cluster = Cluster::init(4, &[]);
    let network = Network::insert(&cluster);
    (0..4).for_each(|id| cluster.spawn(id, &[]));
    cluster.until_linked();
    (cluster, network)
}

#[test]
fn a_peer_that_reads_slowly_holds_up_no_other_link() {
    let (mut cluster, network) = proxied();
    (0..3).for_each(|peer| network.link(3, peer).slow.store(true, SeqCst));
    // Its fifteen connections together would need over a minute for this.
    let input = long_lines("bulk", 640, 64 << 10);
    cluster.submit(0, &input);
    cluster.until("the others have it all", |status| {
        status["id"] == 3 || status["position"] == 640
    });
    assert!(cluster.status()[3]["position"].as_u64().unwrap() < 640);
    (0..3).for_each(|peer| network.link(3, peer).slow.store(false, SeqCst));
    cluster.assert_logs(&input);
}

#[test]
fn an_unreachable_peer_is_dialled_ever_more_slowly_and_logged_once() {
    let mut cluster = Cluster::init(4, &[]);
    let network = Network::insert(&cluster);
    let (link, started) = (network.link(1, 0), Instant::now());
    link.cut();
    cluster.spawn(1, &[]);
    // Replica 2 dials replica 0's own port, where nothing listens.
    cluster.own_cluster_file(2, |text| text);
    cluster.spawn(2, &[]);
    cluster.until_logged(2, "cannot connect to a peer peer=0");
    eventually("it has tried often", || {
        (link.attempts.load(SeqCst) >= 22).then_some(())
    });
    // A slow machine only adds to this. Without back-off it would be a fifth of a second.
    assert!(started.elapsed().as_secs() >= 2);
    let count = |cluster: &Cluster, words| cluster.replica(2).stderr().matches(words).count();
    assert_eq!(
        count(&cluster, "peer=0"),
        1,
        "{}",
        cluster.replica(2).stderr()
    );

    cluster.spawn(0, &[]);
    cluster.until_logged(2, "connected to a peer peer=0");
    cluster.kill(0);
    cluster.until_logged(2, "lost a peer peer=0");
    assert_eq!(
        count(&cluster, "connected to a peer peer=0"),
        count(&cluster, "lost a peer peer=0")
    );
}

#[test]
fn connections_that_die_at_one_end_or_in_silence_are_replaced() {
    let (mut cluster, network) = proxied();
    // Three are a bare quorum, so every link must work again in both directions.
    cluster.kill(3);
    network.link(1, 0).silence(Some(0));
    network.link(2, 0).silence(Some(1));
    network.link(2, 1).silence(None);
    let mut expected = String::new();
    for id in 0..3 {
        expected += &cluster.submit(id, &lines(&format!("from {id}"), 100));
    }
    cluster.assert_logs(&expected);
    cluster.until_logged(2, "lost a peer peer=1");
    cluster.until_linked();
}

#[test]
fn a_restart_that_peers_do_not_notice_heals_in_both_directions() {
    let (mut cluster, network) = proxied();
    cluster.kill(3);
    // Replica 1 dials one of them and is dialled by the other.
    [0, 2]
        .into_iter()
        .for_each(|peer| network.link(1, peer).silence(None));
    cluster.spawn(1, &[]);
    let expected = cluster.submit(1, "from it\n") + &cluster.submit(2, "to it\n");
    cluster.assert_logs(&expected);
    cluster.until_linked();
}

#[test]
fn replicas_whose_parameters_differ_both_name_the_difference() {
    let mut cluster = Cluster::init(4, &["--window", "4096"]);
    cluster.own_cluster_file(3, |text| text.replace("window = 4096", "window = 8192"));
    cluster
        .run_quietly(3, &[])
        .fail(2, &["window", "4096", "8192"]);
    std::fs::remove_dir_all(cluster.path("replica-3/data")).unwrap();
    (0..3).for_each(|id| cluster.spawn(id, &[]));
    cluster.spawn(3, &["--rejoin"]);
    cluster.until_logged(3, "window is 4096 there and 8192 here");
    cluster.until_logged(0, "window is 8192 there and 4096 here");
    cluster.submit(0, "the others go on\n");
    assert_eq!(cluster.status()[3]["position"], 0);
}

#[test]
fn batches_that_are_lost_with_a_further_bulk_connection_are_sent_again() {
    // Both are needed for a proof, and nobody else has a copy.
    let mut cluster = Cluster::init(2, &[]);
    let network = Network::insert(&cluster);
    cluster.spawn(0, &[]);
    cluster.until_logged(0, "recovered the log");
    cluster.spawn(1, &[]);
    cluster.until_linked();
    let mut expected = cluster.submit(0, &long_lines("before", 8, 1 << 19));
    eventually("it has all its connections", || {
        network.link(1, 0).silence_stripes(3).then_some(())
    });
    expected += &cluster.submit(0, &long_lines("after", 40, 1 << 19));
    cluster.assert_logs(&expected);
}

#[test]
fn the_batches_of_one_peer_spread_over_the_network_shards() {
    let allowed = rustix::thread::sched_getaffinity(None).unwrap();
    let cpus = Vec::from_iter((0..1024).filter(|&cpu| allowed.is_set(cpu)).take(2));
    if !can("two CPUs", cpus.len() == 2) {
        return;
    }
    let (first, second) = (cpus[0], cpus[1]);
    let cores =
        format!("network={first},{second},verify={first},agreement={first},storage={first}");
    let mut cluster = Cluster::init(2, &[]);
    cluster.spawn(0, &["--cores", &cores]);
    cluster.spawn(1, &[]);
    cluster.until_linked();
    cluster.submit(1, &long_lines("bulk", 80, 1 << 19));
    let counters = &cluster.status()[0]["counters"];
    for shard in 0..2 {
        let bytes = &counters[format!("shard_received_bytes.{shard}")];
        assert!(bytes.as_u64() > Some(8 << 20), "{counters}");
    }
}

//! When a client leaves its replica, and when it stays.

use std::time::Duration;

use alea_client::{Client, Trouble};
use tokio::time::sleep;

use crate::cluster::Cluster;
use crate::cluster::Conduct::*;
use crate::{WINDOW, assert_log, client, numbered, positions, soon};

const STUCK: Trouble = Trouble::StuckDisk { seconds: 9 };
const BEHIND: Trouble = Trouble::Behind { rounds: 900 };

fn say(cluster: &Cluster, replica: usize, trouble: Option<Trouble>) {
    cluster.world.send_modify(|world| {
        let status = &mut world.statuses[replica];
        status.rejoining = matches!(trouble, Some(Trouble::Rejoining { .. }));
        status.troubles = Vec::from_iter(trouble);
    });
}

/// Makes the hoarders order their oldest `requests` after each `gap`.
fn release(cluster: &Cluster, requests: usize, gap: Duration) {
    let world = cluster.world.clone();
    tokio::spawn(async move {
        loop {
            sleep(gap).await;
            world.send_modify(|world| {
                for _ in 0..requests.min(world.hoard.len()) {
                    let oldest = world.hoard.pop_front().unwrap();
                    world.order(oldest);
                }
            });
        }
    });
}

fn given(cluster: &Cluster) -> Vec<usize> {
    cluster.world.borrow().submitted.clone()
}

/// Submits one transaction at a time, until `enough` holds for their number. Checks the log.
async fn submit_until(cluster: &Cluster, client: &Client, enough: impl Fn(usize) -> bool) {
    let mut confirmed = vec![];
    while !enough(confirmed.len()) {
        assert!(confirmed.len() < 40, "it stayed: {:?}", given(cluster));
        let next = numbered(confirmed.len()..confirmed.len() + 1);
        confirmed.extend(positions(client.send(next).await).await);
        sleep(Duration::from_millis(100)).await;
    }
    assert_log(cluster, &confirmed);
}

async fn until_health_is(client: &Client, words: &str) {
    soon(async {
        while client.health().to_string() != words {
            sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_waiting_client_is_told_of_troubles_and_of_their_end() {
    let cluster = Cluster::start(&[Mute; 4], WINDOW).await;
    let client = client(&cluster, None);
    let pending = client.send(numbered(0..10)).await;
    soon(cluster.until(|world| world.ledger.position == 10)).await;
    for (replica, trouble) in [(0, STUCK), (2, STUCK), (3, BEHIND)] {
        say(&cluster, replica, Some(trouble));
    }
    let told = "4 of 4 replicas are reachable; replicas 0, 2: its disk has been stuck for 9 s; \
                replica 3: it is 900 rounds behind its peers";
    until_health_is(&client, told).await;
    let troubles = Vec::from_iter(client.health().troubles().map(|(id, what)| (id.0, what)));
    assert_eq!(troubles, [(0, STUCK), (2, STUCK), (3, BEHIND)]);
    (0..4).for_each(|replica| cluster.set(replica, Honest));
    assert_log(&cluster, &positions(pending).await);
    (0..4).for_each(|replica| say(&cluster, replica, None));
    until_health_is(&client, "4 of 4 replicas are reachable").await;
}

/// These replicas order all the same, so silence is never what moves the client.
#[tokio::test]
async fn a_replica_that_says_it_cannot_order_is_left_for_one_that_can() {
    let stalled = Trouble::Stalled { seconds: 11 };
    for trouble in [STUCK, stalled, BEHIND, Trouble::Rejoining { votes: false }] {
        let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
        (0..2).for_each(|replica| say(&cluster, replica, Some(trouble)));
        let client = client(&cluster, None);
        submit_until(&cluster, &client, |_| given(&cluster)[2..] != [0, 0]).await;
        assert_eq!(given(&cluster)[1], 0);
    }
}

#[tokio::test]
async fn a_rejoining_replica_that_votes_or_names_no_trouble_is_kept() {
    for trouble in [Some(Trouble::Rejoining { votes: true }), None] {
        let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
        say(&cluster, 0, trouble);
        (cluster.world).send_modify(|world| world.statuses[0].rejoining = true);
        submit_until(&cluster, &client(&cluster, None), |count| count == 20).await;
        assert_eq!(given(&cluster), [20, 0, 0, 0]);
    }
}

#[tokio::test]
async fn a_trouble_of_a_moment_moves_nobody() {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    say(&cluster, 0, Some(BEHIND));
    let client = client(&cluster, None);
    let told = "4 of 4 replicas are reachable; replica 0: it is 900 rounds behind its peers";
    until_health_is(&client, told).await;
    say(&cluster, 0, None);
    submit_until(&cluster, &client, |count| count == 20).await;
    assert_eq!(given(&cluster), [20, 0, 0, 0]);
}

#[tokio::test]
async fn a_replica_that_orders_one_request_before_each_deadline_is_left() {
    let cluster = Cluster::start(&[Hoards, Honest, Honest, Honest], WINDOW).await;
    release(&cluster, 1, Duration::from_millis(300));
    let pending = client(&cluster, Some(1)).send(numbered(0..1000)).await;
    assert_log(&cluster, &positions(pending).await);
    assert!(cluster.world.borrow().hoard.len() > 980);
}

#[tokio::test]
async fn a_deep_window_in_a_slow_cluster_is_not_sent_to_everyone() {
    let cluster = Cluster::start(&[Hoards; 7], WINDOW).await;
    release(&cluster, 10, Duration::from_millis(50));
    let pending = client(&cluster, Some(1)).send(numbered(0..600)).await;
    assert_log(&cluster, &positions(pending).await);
    assert!(given(&cluster).contains(&0), "{:?}", given(&cluster));
}

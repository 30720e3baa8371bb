use std::time::Duration;

use alea_client::{Client, Error, MemberId, Options, Transactions, status};
use alea_crypto::LinkKey;
use alea_wire::client::Outcome;
use tokio::time::timeout;

use crate::cluster::Conduct::*;
use crate::cluster::{BATCH_SIZE, Cluster, INVALID};
use crate::{WINDOW, assert_log, client, numbered, positions, soon};

async fn order(cluster: &Cluster, bundle: Option<usize>, count: usize) {
    let confirmed = positions(client(cluster, bundle).send(numbered(0..count)).await).await;
    assert_eq!(confirmed.len(), count);
    assert_log(cluster, &confirmed);
}

#[tokio::test]
async fn requests_respect_the_bundle_and_the_replicas_batch_size() {
    for (replicas, bundle, largest) in [
        (1, None, BATCH_SIZE),
        (4, Some(1), 1),
        (7, Some(7), 7),
        (4, Some(500), BATCH_SIZE),
    ] {
        let cluster = Cluster::start(&vec![Honest; replicas], WINDOW).await;
        order(&cluster, bundle, 5000).await;
        let world = cluster.world.borrow();
        let sizes = world
            .blocks
            .iter()
            .flat_map(|(_, batch)| batch.summaries())
            .map(|s| s.transactions as usize);
        assert_eq!(sizes.max(), Some(largest));
    }
}

#[tokio::test]
async fn concurrent_calls_share_requests_and_get_their_own_positions() {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    let client = client(&cluster, None);
    let submit = |number: usize| {
        let client = client.clone();
        tokio::spawn(async move { client.submit(number.to_string().as_bytes()).await.unwrap() })
    };
    let mut confirmed = vec![];
    for call in (0..300).map(submit).collect::<Vec<_>>() {
        confirmed.push(soon(call).await.unwrap());
    }
    assert_log(&cluster, &confirmed);
    assert!(cluster.world.borrow().ledger.requests < 30);
}

#[tokio::test]
async fn the_largest_and_the_smallest_inputs_work() {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    let client = client(&cluster, Some(5));
    let mut transactions = Transactions::new();
    [0, 1 << 20, 200_000, 1 << 20]
        .iter()
        .for_each(|&size| transactions.push(&vec![7; size]).unwrap());
    assert_eq!(
        positions(client.send(transactions).await).await,
        [0, 1, 2, 3]
    );
    assert_eq!(
        soon(client.send(Transactions::new()).await)
            .await
            .all_ordered(),
        Ok(0)
    );
    let bytes = (1 << 20) + 1;
    assert_eq!(
        client.submit(&vec![0; bytes]).await,
        Err(Error::TooLarge { bytes })
    );
}

#[tokio::test]
async fn one_faulty_replica_changes_nothing_even_as_the_first_choice() {
    let lies = [
        Outcome::Ordered { position: u64::MAX },
        Outcome::Expired,
        Outcome::TooOld,
        Outcome::Rejected,
    ];
    for fault in [Down, Paused, Mute, Babbles]
        .into_iter()
        .chain(lies.map(Claims))
    {
        order(
            &Cluster::start(&[fault, Honest, Honest, Honest], WINDOW).await,
            Some(3),
            3000,
        )
        .await;
    }
    let lie = Claims(lies[0]);
    order(
        &Cluster::start(&[lie, lie, Honest, Honest, Honest, Honest, Honest], WINDOW).await,
        None,
        300,
    )
    .await;
}

#[tokio::test]
async fn losing_every_connection_in_flight_loses_and_repeats_nothing() {
    let cluster = Cluster::start(&[Mute; 4], WINDOW).await;
    let client = client(&cluster, Some(10));
    let first = client.send(numbered(0..1000)).await;
    soon(cluster.until(|world| world.ledger.position == 1000)).await;
    (0..4).for_each(|replica| cluster.set(replica, Down));
    while client.health().reachable() > 0 {
        tokio::task::yield_now().await;
    }
    let second = client.send(numbered(1000..2000)).await;
    (1..4).for_each(|replica| cluster.set(replica, Honest));
    assert_log(
        &cluster,
        &[positions(first).await, positions(second).await].concat(),
    );
}

#[tokio::test]
async fn a_client_that_is_turned_away_names_the_cause_and_gets_in_later() {
    let cluster = Cluster::start(&[TurnsAway; 4], WINDOW).await;
    let client = client(&cluster, None);
    let pending = client.send(numbered(0..100)).await;
    let told = r#"replicas 0, 1, 2, 3: it refused: "raise clients_max""#;
    soon(async {
        while !client.health().to_string().contains(told) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
    (1..4).for_each(|replica| cluster.set(replica, Honest));
    assert_log(&cluster, &positions(pending).await);
}

#[tokio::test]
async fn a_replica_that_falls_behind_slows_nobody_and_is_not_overasked() {
    for fault in [Paused, Mute] {
        let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
        let client = client(&cluster, Some(1));
        let first = positions(client.send(numbered(0..1)).await).await;
        cluster.set(3, fault);
        let rest = positions(client.send(numbered(1..200_000)).await).await;
        assert_log(&cluster, &[first, rest].concat());
    }
}

#[tokio::test]
async fn expired_requests_are_sent_again_in_order() {
    let cluster = Cluster::start(&[Honest; 4], 64).await;
    let client = client(&cluster, Some(2));
    let mut confirmed = vec![];
    for start in (0..1000).step_by(100) {
        let pending = client.send(numbered(start..start + 100)).await;
        soon(cluster.until(|world| world.log().len() > start)).await;
        cluster.world.send_modify(|world| world.delays = 1);
        confirmed.extend(positions(pending).await);
    }
    assert_log(&cluster, &confirmed);
    assert!(
        cluster.world.borrow().submitted.iter().sum::<usize>() > 500,
        "nothing expired"
    );
}

#[tokio::test]
async fn requests_older_than_the_window_are_looked_up_in_the_log() {
    for pruned in [false, true] {
        let cluster = Cluster::start(&[Mute; 4], 64).await;
        let client = client(&cluster, Some(1));
        let ordered = client.send(numbered(0..5)).await;
        soon(cluster.until(|world| world.ledger.position == 5)).await;
        cluster.world.send_modify(|world| world.order_noise(200));
        let never_ordered = client.send(numbered(5..10)).await;
        soon(cluster.until(|world| world.submitted.iter().sum::<usize>() >= 10)).await;
        cluster.world.send_modify(|world| {
            (world.conduct, world.oldest) = (vec![Honest; 4], u64::from(pruned) * 5)
        });
        if pruned {
            assert_eq!(soon(ordered).await.all_ordered(), Err(Error::Unknown));
            assert_eq!(cluster.world.borrow().log().len(), 5);
        } else {
            assert_log(
                &cluster,
                &[positions(ordered).await, positions(never_ordered).await].concat(),
            );
        }
    }
}

#[tokio::test]
async fn a_rejected_request_fails_alone() {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    let mut transactions = Transactions::new();
    [b"0", INVALID, b"1"]
        .iter()
        .for_each(|transaction| transactions.push(transaction).unwrap());
    let confirmation = soon(client(&cluster, Some(1)).send(transactions).await).await;
    assert_eq!(
        confirmation.positions().collect::<Vec<_>>(),
        [Ok(0), Err(Error::Rejected), Ok(1)]
    );
}

#[tokio::test]
async fn of_concurrent_calls_only_the_refused_one_is_rejected() {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    let client = client(&cluster, None);
    let mut calls = Vec::from_iter((0..100).map(|number| number.to_string().into_bytes()));
    calls.insert(50, INVALID.into());
    let calls = Vec::from_iter(calls.into_iter().map(|transaction| {
        let client = client.clone();
        tokio::spawn(async move { client.submit(&transaction).await })
    }));
    let mut answers = Vec::new();
    for call in calls {
        answers.push(soon(call).await.unwrap());
    }
    assert_eq!(answers.remove(50), Err(Error::Rejected));
    assert_log(
        &cluster,
        &Vec::from_iter(answers.into_iter().map(Result::unwrap)),
    );
}

#[tokio::test]
async fn refused_transactions_are_found_among_more_than_may_be_in_flight_singly() {
    for (window, liar) in [
        (64, Honest),
        (1024, Claims(Outcome::Rejected)),
        (WINDOW, Honest),
    ] {
        let cluster = Cluster::start(&[liar, Honest, Honest, Honest], window).await;
        let (mut transactions, mut refused) = (Transactions::new(), Vec::new());
        for number in 0..600 {
            if number % 97 < 2 {
                refused.push(transactions.len());
                transactions.push(INVALID).unwrap();
            }
            transactions.push(number.to_string().as_bytes()).unwrap();
        }
        let confirmation = soon(client(&cluster, None).send(transactions).await).await;
        let answers = Vec::from_iter(confirmation.positions());
        assert!(
            refused
                .iter()
                .all(|&it| answers[it] == Err(Error::Rejected))
        );
        let positions = Vec::from_iter(answers.into_iter().flatten());
        assert_eq!(positions.len(), 600);
        assert_log(&cluster, &positions);
    }
}

#[tokio::test]
async fn many_rejections_do_not_send_the_rest_again_for_each() {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    let mut transactions = Transactions::new();
    for number in 0..5000 {
        transactions.push(number.to_string().as_bytes()).unwrap();
        transactions.push(INVALID).unwrap();
    }
    let confirmation = soon(client(&cluster, Some(1)).send(transactions).await).await;
    let positions = Vec::from_iter(confirmation.positions().step_by(2).map(Result::unwrap));
    assert_log(&cluster, &positions);
    let mut refused = confirmation.positions().skip(1).step_by(2);
    assert!(refused.all(|answer| answer == Err(Error::Rejected)));
    let sent: usize = cluster.world.borrow().submitted.iter().sum();
    assert!(sent < 200_000, "{sent}");
}

#[tokio::test]
async fn a_full_pipeline_pushes_back_and_drops_nothing() {
    let cluster = Cluster::start(&[Mute; 4], WINDOW).await;
    let mut options = Options::default();
    options.in_flight_bytes = 1 << 20;
    let client = Client::start(&cluster.config, options).unwrap();
    let mut pending = vec![];
    let group = |index: usize| numbered(index * 10_000..(index + 1) * 10_000);
    while let Ok(sent) = timeout(
        Duration::from_millis(300),
        client.send(group(pending.len())),
    )
    .await
    {
        pending.push(sent);
        assert!(pending.len() < 30, "no back-pressure");
    }
    (0..4).for_each(|replica| cluster.set(replica, Honest));
    let mut confirmed = vec![];
    for pending in pending {
        confirmed.extend(positions(pending).await);
    }
    assert_log(&cluster, &confirmed);
}

#[tokio::test]
async fn the_client_returns_to_its_preferred_replica() {
    let cluster = Cluster::start(&[Down, Honest, Honest, Honest], WINDOW).await;
    let client = client(&cluster, None);
    let mut confirmed = positions(client.send(numbered(0..1)).await).await;
    cluster.set(0, Honest);
    while cluster.world.borrow().submitted[0] == 0 {
        assert!(confirmed.len() < 600, "it never returned");
        tokio::time::sleep(Duration::from_millis(100)).await;
        confirmed.push(
            soon(client.submit(confirmed.len().to_string().as_bytes()))
                .await
                .unwrap(),
        );
    }
    assert_log(&cluster, &confirmed);
}

#[tokio::test]
async fn status_says_why_each_replica_is_missing() {
    let mut cluster = Cluster::start(&[Honest, Down, Honest, Honest], WINDOW).await;
    cluster.config.cluster.replicas[2].link_key = LinkKey::from_bytes(&[1; 32]).public();
    let answers = status(&cluster.config, Duration::from_secs(30)).await;
    assert_eq!(answers[3].as_ref().unwrap().id, MemberId(3));
    assert_eq!(
        alea_client::Health::of(&cluster.config, &answers).to_string(),
        "2 of 4 replicas are reachable (replica 1: connection closed; replica 2: its key is not the one in cluster.toml)"
    );
}

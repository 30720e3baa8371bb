use std::time::Duration;

use alea_client::{Error, MemberId, Observer, Reader};
use tokio::time::timeout;

use crate::cluster::Cluster;
use crate::cluster::Conduct::*;
use crate::{WINDOW, client, numbered, positions, soon};

/// Four honest replicas whose log is 0 to 99, in blocks of ten.
async fn filled() -> Cluster {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    let client = client(&cluster, Some(3));
    for start in (0..100).step_by(10) {
        positions(client.send(numbered(start..start + 10)).await).await;
    }
    cluster
}

async fn assert_reads_until(reader: &mut Reader, end: u64) {
    let mut expected = reader.position();
    while reader.position() < end {
        for (position, transaction) in soon(reader.next()).await.unwrap().transactions() {
            assert_eq!(
                (position, transaction),
                (expected, expected.to_string().as_bytes())
            );
            expected += 1;
        }
    }
    assert_eq!(expected, end);
}

#[tokio::test]
async fn reading_starts_inside_a_block_and_follows_the_log() {
    let cluster = filled().await;
    let mut readers = [
        Reader::vouched(&cluster.config, 37),
        Reader::replica(&cluster.config, MemberId(2), 37).unwrap(),
    ];
    for reader in &mut readers {
        assert_reads_until(reader, 100).await;
        assert!(
            timeout(Duration::from_millis(50), reader.next())
                .await
                .is_err()
        );
    }
    positions(client(&cluster, None).send(numbered(100..120)).await).await;
    for reader in &mut readers {
        assert_reads_until(reader, 120).await;
    }
}

#[tokio::test]
async fn a_vouched_read_survives_any_one_faulty_replica() {
    let cluster = filled().await;
    for fault in [
        Down,
        Paused,
        Babbles,
        ForgesLog,
        ForgesPayload,
        WithholdsPayload,
    ] {
        // The source is drawn at random, so enough readers meet the faulty one wherever it is.
        for faulty in 0..4 {
            cluster.set(faulty, fault);
            let read = |mut reader| async move { assert_reads_until(&mut reader, 100).await };
            let readers: tokio::task::JoinSet<_> = (0..8)
                .map(|_| read(Reader::vouched(&cluster.config, 0)))
                .collect();
            readers.join_all().await;
            cluster.set(faulty, Honest);
        }
    }
}

#[tokio::test]
async fn a_source_that_starts_to_lie_is_replaced() {
    let cluster = filled().await;
    let (client, mut reader) = (client(&cluster, None), Reader::vouched(&cluster.config, 0));
    assert_reads_until(&mut reader, 100).await;
    for liar in 0..4 {
        // Only the payload is false, so that a past liar is a good witness again.
        cluster.set(liar, ForgesPayload);
        positions(client.send(numbered(100 + liar..101 + liar)).await).await;
        assert_reads_until(&mut reader, 101 + liar as u64).await;
        cluster.set(liar, Honest);
    }
}

#[tokio::test]
async fn one_replica_alone_is_not_believed() {
    let cluster = filled().await;
    cluster
        .world
        .send_modify(|world| world.conduct = vec![ForgesLog, Honest, Down, Down]);
    let mut reader = Reader::vouched(&cluster.config, 0);
    assert!(
        timeout(Duration::from_millis(500), reader.next())
            .await
            .is_err()
    );
    cluster.set(3, Honest);
    assert_reads_until(&mut reader, 100).await;
}

#[tokio::test]
async fn a_single_replicas_failure_is_reported_and_the_read_resumes() {
    let cluster = filled().await;
    let mut reader = Reader::replica(&cluster.config, MemberId(1), 0).unwrap();
    for fault in [Down, ForgesPayload] {
        cluster.set(1, fault);
        assert!(matches!(
            soon(reader.next()).await,
            Err(Error::Replica {
                replica: MemberId(1),
                ..
            })
        ));
    }
    cluster.set(1, Honest);
    assert_reads_until(&mut reader, 100).await;
}

#[tokio::test]
async fn a_pruned_position_names_the_oldest_one_kept() {
    let cluster = filled().await;
    cluster.world.send_modify(|world| world.oldest = 50);
    for mut reader in [
        Reader::vouched(&cluster.config, 7),
        Reader::replica(&cluster.config, MemberId(0), 7).unwrap(),
    ] {
        assert_eq!(
            soon(reader.next()).await.unwrap_err(),
            Error::Pruned {
                position: 7,
                oldest: 50
            }
        );
    }
    assert_reads_until(&mut Reader::vouched(&cluster.config, 50), 100).await;
}

#[tokio::test]
async fn one_liar_cannot_move_the_oldest_position_past_what_is_kept() {
    let cluster = filled().await;
    for third in [Honest, Down] {
        let conduct = vec![Pruned(1 << 40), Pruned(50), third, Down];
        cluster.world.send_modify(|world| world.conduct = conduct);
        let error = soon(Reader::vouched(&cluster.config, 0).next()).await;
        let (position, oldest) = (0, 50);
        assert_eq!(error.unwrap_err(), Error::Pruned { position, oldest });
    }
}

/// Waits on `reader` until its health shows every replica refusing with `cause`.
async fn until_refused(reader: &mut Reader, cause: &str) {
    let refusals = |reader: &Reader| {
        let health = reader.health();
        let causes = health.unreachable().map(|(_, error)| error);
        (causes.filter(|error| error.is_refusal() && error.to_string().contains(cause))).count()
    };
    while refusals(reader) < 4 {
        let waited = timeout(Duration::from_millis(10), reader.next()).await;
        assert!(waited.is_err(), "{waited:?}");
    }
}

#[tokio::test]
async fn a_vouched_reader_names_a_refusal_and_reads_on_after_it() {
    let cluster = filled().await;
    let (client, mut reader) = (client(&cluster, None), Reader::vouched(&cluster.config, 0));
    (0..4).for_each(|replica| cluster.set(replica, Full));
    soon(until_refused(&mut reader, "raise readers_max")).await;
    (0..4).for_each(|replica| cluster.set(replica, CannotOrder));
    for end in [110, 120, 130] {
        positions(client.send(numbered(end - 10..end)).await).await;
        assert_reads_until(&mut reader, end as u64).await;
        soon(until_refused(&mut reader, "no quorum")).await;
    }
}

#[tokio::test]
async fn closed_connections_lose_and_reorder_nothing() {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    let (client, mut reader) = (
        client(&cluster, Some(3)),
        Reader::vouched(&cluster.config, 0),
    );
    let evict = || cluster.world.send_modify(|world| world.evictions += 1);
    let mut confirmed = Vec::new();
    for (round, start) in (0..600).step_by(100).enumerate() {
        let pending = client.send(numbered(start..start + 100)).await;
        // Alternately before the replica has the requests, and once it has some.
        if round % 2 == 1 {
            soon(cluster.until(|world| world.ledger.position > start as u64)).await;
        }
        evict();
        confirmed.extend(positions(pending).await);
        assert_reads_until(&mut reader, start as u64 + 100).await;
    }
    crate::assert_log(&cluster, &confirmed);
}

#[tokio::test]
async fn an_observer_keeps_its_connections_and_replaces_closed_ones() {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    let mut observer = Observer::new(&cluster.config);
    for connections in [4, 8] {
        for _ in 0..50 {
            let answers = observer.status(Duration::from_secs(60)).await;
            assert!(answers.iter().all(Result::is_ok), "{answers:?}");
        }
        assert_eq!(cluster.world.borrow().connections, connections);
        cluster.world.send_modify(|world| world.evictions += 1);
    }
}

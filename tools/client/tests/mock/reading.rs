use std::time::Duration;

use alea_client::{Error, Reader, ReplicaId};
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
        Reader::replica(&cluster.config, ReplicaId(2), 37).unwrap(),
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
    let mut reader = Reader::replica(&cluster.config, ReplicaId(1), 0).unwrap();
    for fault in [Down, ForgesPayload] {
        cluster.set(1, fault);
        assert!(matches!(
            soon(reader.next()).await,
            Err(Error::Replica {
                replica: ReplicaId(1),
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
        Reader::replica(&cluster.config, ReplicaId(0), 7).unwrap(),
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

//! The forwarder, which has whole requests ordered for the gateway.

use alea_client::{Error, Forwarder, MemberId};
use alea_wire::RequestBuilder;
use alea_wire::client::Outcome;

use crate::cluster::Conduct::*;
use crate::cluster::{Cluster, INVALID};
use crate::{WINDOW, assert_log, soon};

fn at(position: u64) -> Outcome {
    Outcome::Ordered { position }
}

async fn order(forwarder: &Forwarder, transactions: &[&[u8]]) -> Outcome {
    let mut builder = RequestBuilder::new([0; 16], None);
    transactions.iter().for_each(|it| builder.push(it).unwrap());
    soon(forwarder.order(builder.request().unwrap()))
        .await
        .unwrap()
}

#[tokio::test]
async fn a_request_is_ordered_once_whatever_its_first_replica_does() {
    let lies = [
        Outcome::Ordered { position: 9 },
        Outcome::Rejected,
        Outcome::Expired,
    ];
    for conduct in [Honest, Down, Paused, Mute, Hoards, Babbles, TurnsAway, Busy]
        .into_iter()
        .chain(lies.map(Claims))
    {
        let cluster = Cluster::start(&[conduct, Honest, Honest, Honest], WINDOW).await;
        let forwarder = Forwarder::start(&cluster.config, Some(MemberId(0))).unwrap();
        for _ in 0..2 {
            assert_eq!(order(&forwarder, &[b"0", b"1"]).await, at(0), "{conduct:?}");
        }
        assert_eq!(order(&forwarder, &[b"2"]).await, at(2), "{conduct:?}");
        assert_log(&cluster, &[0, 1, 2]);
        assert_eq!(forwarder.anchor(), 2, "{conduct:?}");
    }
}

#[tokio::test]
async fn one_refused_transaction_fails_its_request_and_no_other() {
    let cluster = Cluster::start(&[Honest, Mute, Down, Honest], WINDOW).await;
    let forwarder = Forwarder::start(&cluster.config, Some(MemberId(0))).unwrap();
    let answers = tokio::join!(
        order(&forwarder, &[b"valid", INVALID]),
        order(&forwarder, &[b"0"])
    );
    assert_eq!(answers, (Outcome::Rejected, at(0)));
    assert_log(&cluster, &[0]);
}

#[tokio::test]
async fn the_cluster_is_busy_once_a_correct_replica_says_so() {
    let cluster = Cluster::start(&[Busy, Down, Busy, Busy], WINDOW).await;
    let forwarder = Forwarder::start(&cluster.config, Some(MemberId(0))).unwrap();
    let mut builder = RequestBuilder::keyed([0; 32]);
    builder.push(b"0").unwrap();
    let answer = soon(forwarder.order(builder.request().unwrap())).await;
    assert_eq!(answer, Err(Error::Busy));
    assert_log(&cluster, &[]);
}

#[tokio::test]
async fn watches_that_will_never_be_answered_do_not_pile_up() {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    let forwarder = Forwarder::start(&cluster.config, Some(MemberId(0))).unwrap();
    for _ in 0..4500 {
        assert_eq!(order(&forwarder, &[INVALID]).await, Outcome::Rejected);
    }
    soon(cluster.until(|world| world.connections > 4)).await;
    assert_eq!(order(&forwarder, &[b"0"]).await, at(0));
}

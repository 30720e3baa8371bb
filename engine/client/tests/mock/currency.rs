//! Receipts count only while a quorum calls the client's epoch current.

use std::time::Duration;

use alea_client::Forwarder;
use alea_wire::RequestBuilder;
use alea_wire::client::Outcome;
use tokio::time::timeout;

use crate::cluster::Cluster;
use crate::cluster::Conduct::{Claims, Down, Honest};
use crate::{WINDOW, client, numbered, positions};

/// Long enough for the lies to come, which they do at once.
const WHILE: Duration = Duration::from_millis(1500);
const LIE: Outcome = Outcome::Ordered { position: 777 };

#[tokio::test]
async fn a_client_that_was_cut_off_does_not_believe_two_who_take_old_members_places() {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    let client = client(&cluster, None);
    assert_eq!(positions(client.send(numbered(0..1)).await).await, [0]);
    cluster
        .world
        .send_modify(|world| world.conduct = vec![Down; 4]);
    while client.health().reachable() > 0 {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    (2..4).for_each(|replica| cluster.set(replica, Claims(LIE)));
    let confirmed = timeout(WHILE, client.submit(b"pay 5")).await;
    assert!(confirmed.is_err(), "{confirmed:?}");
}

#[tokio::test]
async fn nor_does_a_forwarder_that_hears_only_those_two() {
    let cluster = Cluster::start(&[Down, Down, Claims(LIE), Claims(LIE)], WINDOW).await;
    let forwarder = Forwarder::start(&cluster.config, None).unwrap();
    let mut request = RequestBuilder::new([0; 16], None);
    request.push(b"pay 5").unwrap();
    let confirmed = timeout(WHILE, forwarder.order(request.request().unwrap())).await;
    assert!(confirmed.is_err(), "{confirmed:?}");
}

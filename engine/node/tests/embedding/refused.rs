//! A replica without its peers' check, which has proposed a batch that they refuse.

use super::{Cluster, Hasher, eventually, submit};
use alea_engine::{Builder, Handle, Replica};
use alea_wire::RequestBuilder;
use alea_wire::client::Outcome;
use alea_wire::membership::Change;
use futures_lite::future::{block_on, poll_once};

/// Replica 3 ran without a check and took a bad transaction. Now it runs the right program.
fn with_a_stuck_queue(cluster: &Cluster) -> Vec<Replica> {
    let mut replicas = Vec::from_iter((0..3).map(|id| cluster.start(id, &Hasher::default())));
    let plain = Builder::new(cluster.config(3)).start().unwrap();
    let mut request = RequestBuilder::new([0; 16], None);
    request.push(b"invalid").unwrap();
    block_on(poll_once(plain.handle().submit(request.request().unwrap())));
    eventually("a peer refuses its batch", || {
        let counters = block_on(replicas[0].handle().status()).unwrap().counters;
        counters.iter().any(|it| it.0 == "faults.3.invalid_batch")
    });
    drop(plain);
    replicas.push(cluster.start(3, &Hasher::default()));
    replicas
}

fn troubles(replica: &Handle) -> Vec<&'static str> {
    let troubles = block_on(replica.status()).unwrap().troubles();
    troubles.into_iter().map(|it| it.name()).collect()
}

#[test]
fn it_reports_that_its_peers_refuse_its_batch() {
    let cluster = Cluster::new(4, |_| {});
    let replicas = with_a_stuck_queue(&cluster);
    eventually("it says why it cannot order", || {
        troubles(&replicas[3].handle()).first() == Some(&"refused")
    });
    assert_eq!(troubles(&replicas[0].handle()), [""; 0]);
}

#[test]
fn it_takes_part_in_a_change_of_epoch_which_cures_it() {
    let cluster = Cluster::new(4, |_| {});
    let replicas = with_a_stuck_queue(&cluster);
    (1..4).for_each(|id| cluster.vote(id, &Change::default()));
    let cured = replicas[3].handle();
    eventually("the next epoch begins", || cured.cluster().epoch() == 1);
    assert_eq!(submit(&cured, b"valid"), Outcome::Ordered { position: 0 });
}

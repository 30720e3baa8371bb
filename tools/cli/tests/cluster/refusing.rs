//! A cluster whose application refuses some transactions.

use alea_config::ReplicaConfig;
use alea_engine::{Builder, Replica};
use alea_http::Server;

use crate::harness::Cluster;

/// Runs replica 0 in this process, with its HTTP port. It refuses the transaction `invalid`.
pub fn start_refusing(cluster: &Cluster) -> Replica {
    let config = ReplicaConfig::load(cluster.path("replica-0/replica.toml")).unwrap();
    let builder = Builder::new(config.clone()).check(|it| it != b"invalid");
    let replica = builder.start().unwrap();
    let serving = Server::bind(&config).unwrap().serve(replica.handle());
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    std::thread::spawn(move || runtime.enable_all().build().unwrap().block_on(serving));
    replica
}

#[test]
fn submit_names_each_refused_line_and_orders_all_others() {
    let cluster = Cluster::init(1, &[]);
    let _replica = start_refusing(&cluster);
    let file = cluster.file("input", "a\n\r\nb\ninvalid\nc\n\ninvalid\nd\n");
    let finished = cluster.client("submit", &["--positions", &file]).finish();
    let numbers = (finished.stderr.split(", line ").skip(1)).map(|rest| &rest[..2]);
    assert_eq!(Vec::from_iter(numbers), ["4:", "7:"], "{}", finished.stderr);
    assert_eq!(finished.stdout, "0\n1\nrefused\n2\nrefused\n3\n");
    assert_eq!(finished.code, Some(1));
    assert_eq!(cluster.client("tail", &[]).succeed(), "a\nb\nc\nd\n");
}

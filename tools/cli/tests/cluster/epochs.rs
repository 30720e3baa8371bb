//! No number of epochs stops a cluster, its commands or its clients.

use std::fs;
use std::time::Instant;

use serde_json::Value;

use crate::harness::{Cluster, alea, eventually};
use crate::proxy::far_away;
use crate::web::Site;

#[test]
fn a_client_that_is_500_epochs_behind_and_far_away_catches_up_in_a_few_trips() {
    let mut cluster = Cluster::init(4, &[]);
    cluster.forge_past(500);
    let mut text = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
    for id in 0..4 {
        cluster.own_cluster_file(id, |own| own);
        cluster.spawn(id, &[]);
        let port = cluster.ports.base + 3 * id as u16 + 1;
        text = text.replace(&format!("127.0.0.1:{port}"), &far_away(port));
    }
    cluster.file("cluster.toml", text);
    (0..4).for_each(|id| cluster.until_logged(id, "serving HTTP"));
    // At one trip for each handover, these would take 75 s.
    let config = cluster.path("client.toml");
    let ask = |command: &[&str]| {
        alea(&[&["member"], command, &["-c", &config, "--timeout", "10"]].concat())
    };
    let list: Value = serde_json::from_str(&ask(&["list", "--json"]).succeed()).unwrap();
    assert_eq!(list["epoch"], 500);
    assert_eq!(
        ask(&["cluster"]).succeed().matches("[[handovers]]").count(),
        500
    );
}

#[test]
fn a_past_of_over_4_mib_opens_and_every_file_that_is_written_of_it_is_read() {
    let mut cluster = Cluster::init(1, &["--hosts", &["a".repeat(62).as_str(); 4].join(".")]);
    cluster.forge_past(2000);
    assert!(
        fs::metadata(cluster.path("replica-0/data/handovers.toml"))
            .unwrap()
            .len()
            > 4 << 20
    );
    for (name, port) in ["peer", "client", "http"]
        .into_iter()
        .zip(cluster.ports.base..)
    {
        cluster.set(0, &format!("listen_{name} = \"127.0.0.1:{port}\""));
    }
    cluster.spawn(0, &[]);
    cluster.until_logged(0, "serving HTTP");
    let (config, file) = (
        cluster.path("replica-0/replica.toml"),
        cluster.path("cluster.toml"),
    );
    alea(&["member", "cluster", "--config", &config, "--output", &file]).succeed();
    assert!(fs::metadata(&file).unwrap().len() > 4 << 20);
    alea(&["token", "issue", "--cluster", &file, "--name", "late"]).succeed();
    cluster.stop(0);
    cluster.spawn(0, &[]);
    cluster.until_logged(0, "epoch=2000");
}

#[test]
fn a_changed_handover_in_a_file_is_found() {
    let cluster = Cluster::init(1, &[]);
    cluster.forge_past(3);
    let config = cluster.path("replica-0/replica.toml");
    let text = alea(&["member", "cluster", "--config", &config]).succeed();
    for (at, _) in text.match_indices("\nbytes = \"") {
        // A digit of the position, which only the signature covers.
        let mut changed = text.clone();
        changed.replace_range(at + 110..at + 111, "1");
        let file = cluster.file("changed.toml", changed);
        alea(&["client", "list", "--cluster", &file]).fail(2, &["did not sign"]);
    }
}

/// `ALEA_EPOCHS` sets how many. docs/internals/testing.md has the command for a long run.
#[test]
fn epoch_after_epoch_the_first_file_serves_clients_replicas_and_auditors() {
    let epochs = std::env::var("ALEA_EPOCHS").map_or(36, |text| text.parse().unwrap());
    let (mut cluster, started) = (Cluster::start(4, &[]), Instant::now());
    let mut log = cluster.submit(0, "in the first epoch\n");
    let follower = cluster.client("tail", &["--follow"]);
    for epoch in 1..=epochs {
        let votes = [0, 1, 2].map(|id| cluster.vote(id, &[]));
        votes.into_iter().for_each(|vote| drop(vote.succeed()));
        (0..4).for_each(|id| cluster.until_in_epoch(id, epoch));
        if epoch % 100 == 0 {
            log += &cluster.submit(0, &format!("in epoch {epoch}\n"));
            eprintln!("epoch {epoch} after {:.0?}", started.elapsed());
        }
    }

    // One comes back with nothing but its key and the first file, and the others start anew.
    cluster.kill(3);
    fs::remove_dir_all(cluster.path("replica-3/data")).unwrap();
    (0..3).for_each(|id| cluster.spawn(id, &[]));
    cluster.spawn(3, &["--rejoin"]);
    let position = log.lines().count().to_string();
    log += &cluster.submit(1, "in the last epoch\n");
    cluster.assert_logs(&log);
    eventually("the follower has read all", || {
        (follower.stdout() == log).then_some(())
    });
    assert_eq!(cluster.members()["epoch"], epochs);

    let (first, latest) = (cluster.path("cluster.toml"), cluster.path("latest.toml"));
    assert!(!fs::read_to_string(&first).unwrap().contains("handovers"));
    let config = cluster.path("client.toml");
    alea(&[
        "member", "cluster", "--config", &config, "--output", &latest,
    ])
    .succeed();
    let export = cluster.path("log.export");
    cluster.client("export", &["--output", &export]).succeed();
    let proof = cluster
        .client("prove", &["--position", &position])
        .succeed();
    let proof = cluster.file("proof.json", proof);
    for keys in [&first, &latest] {
        alea(&["verify", "--cluster", keys, "--export", &export]).succeed();
        alea(&["verify", "--cluster", keys, "--proof", &proof]).succeed();
    }
    for (since, given) in [(epochs - 1, 1), (epochs, 0)] {
        let flags = ["--position", &position, "--since-epoch", &since.to_string()];
        let text = cluster.client("prove", &flags).succeed();
        let query = format!("/v1/proof?position={position}&since_epoch={since}");
        let served = Site::replica(&cluster, 1).get(&query).json();
        assert_eq!(served["handovers"].as_array().unwrap().len(), given);
        let mut fields: Value = serde_json::from_str(&text).unwrap();
        assert_eq!(fields["handovers"].as_array().unwrap().len(), given);
        let verify =
            |keys, text: String| alea(&["verify", "--cluster", keys, "--proof", "-"]).feed(text);
        verify(&latest, text.clone()).succeed();
        verify(&first, text).fail(1, &["leaves out the handovers up to epoch"]);
        fields["epoch"] = (epochs - 1).into();
        verify(&latest, fields.to_string()).fail(1, &["not sound"]);
    }
    cluster.stop(0);
    cluster.verify_data(0).succeed();
    eprintln!(
        "{epochs} epochs, and all checks, in {:.0?}",
        started.elapsed()
    );
}

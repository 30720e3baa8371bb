//! Changes of members that could leave a cluster, a replica or a client with no way on.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Cluster, alea, eventually};
use crate::web::{Site, TEXT};

impl Cluster {
    /// Has replica `id` announce ports that nobody listens on. It goes on listening on its own.
    fn announce_closed_ports(&self, id: usize, ports: &[u16]) {
        let name = format!("replica-{id}/member.toml");
        let mut text = fs::read_to_string(self.path(&name)).unwrap();
        for (key, &offset) in ports
            .iter()
            .map(|it| (["peer", "client"][*it as usize], it))
        {
            let port = self.ports.base + 3 * id as u16 + offset;
            self.set(id, &format!("listen_{key} = \"127.0.0.1:{port}\""));
            text = text.replace(&format!(":{port}\""), &format!(":{}\"", port + 30));
        }
        self.file(&name, text);
    }

    /// Waits until `alea member list` has these words.
    #[track_caller]
    fn until_listed(&self, words: &str) {
        let config = self.path("client.toml");
        eventually(&format!("the list says {words}"), || {
            let list = alea(&["member", "list", "-c", &config]).finish();
            list.stdout.contains(words).then_some(())
        });
    }

    fn grow_from_one_to_four(&mut self) {
        let [a, b, c] = [1, 2, 3].map(|id| self.start_member(id));
        self.change(&[0], &["--add", &a, "--add", &b, "--add", &c]);
        (0..4).for_each(|id| self.until_in_epoch(id, 1));
    }
}

#[test]
fn the_docs_put_a_new_member_where_the_shipped_unit_looks_for_it() {
    let after = |text: &'static str, flag| {
        text.split_once(flag)
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
    };
    let directory = after(
        include_str!("../../../../docs/members.md"),
        "member new --cluster cluster.toml --dir ",
    );
    let config = after(
        include_str!("../../../deploy/alea.service"),
        "alea run --config ",
    );
    assert_eq!(format!("{directory}/replica.toml"), config);
}

#[test]
fn a_learner_that_cannot_be_dialled_is_named_and_the_cluster_goes_on_without_it() {
    let mut cluster = Cluster::start(1, &[]);
    let [a, b, c] = [1, 2, 3].map(|id| cluster.make_member(id));
    cluster.announce_closed_ports(1, &[0]);
    cluster.announce_closed_ports(2, &[1]);
    (1..4).for_each(|id| cluster.spawn(id, &[]));
    cluster
        .vote(0, &["--add", &a, "--add", &b, "--add", &c])
        .succeed();
    let base = cluster.ports.base;
    cluster.until_listed(&format!("cannot reach 1 at 127.0.0.1:{}", base + 33));
    cluster.until_listed(&format!("cannot reach 2 at 127.0.0.1:{}", base + 37));
    cluster.until_listed("It waits for 1, 2 to");
    cluster.submit(0, "it still orders\n");
    assert_eq!(cluster.change(&[0], &["--add", &c]), [0, 1]);
}

#[test]
fn a_learner_that_cannot_dial_a_member_is_not_ready_until_it_can() {
    let mut cluster = Cluster::start(2, &[]);
    let learner = cluster.make_member(2);
    let right = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
    let [port, closed] = [3, 33].map(|offset| format!(":{}\"", cluster.ports.base + offset));
    cluster.file("replica-2/cluster.toml", right.replace(&port, &closed));
    cluster.spawn(2, &[]);
    (0..2).for_each(|id| drop(cluster.vote(id, &["--add", &learner]).succeed()));
    cluster.until_listed("Member 1 cannot reach 2");
    cluster.until_listed("It waits for 2 to store");
    cluster.file("replica-2/cluster.toml", right);
    cluster.reload(2);
    assert_eq!(cluster.until_epoch(1), [0, 1, 2]);
}

#[test]
fn a_gateway_takes_new_addresses_and_new_members_from_its_file_on_sighup() {
    let mut cluster = Cluster::start(1, &[]);
    let right = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
    let [port, closed] = [1, 31].map(|offset| format!(":{}\"", cluster.ports.base + offset));
    cluster.file("cluster.toml", right.replace(&port, &closed));
    let (gateway, site) = Site::gateway(&cluster, &[]);
    let serves_after_sighup = || {
        assert_eq!(site.get("/v1/status").status, 503);
        gateway.signal(Signal::HUP);
        eventually("it serves", || {
            (site.get("/v1/status").status == 200).then_some(())
        });
        assert_eq!(site.batch(TEXT, "hello").status, 200);
    };
    cluster.file("cluster.toml", right);
    serves_after_sighup();

    gateway.signal(Signal::STOP);
    let learner = cluster.start_member(1);
    cluster
        .vote(0, &["--add", &learner, "--remove", "0"])
        .succeed();
    cluster.see_off(0);
    gateway.signal(Signal::CONT);
    let (config, file) = (
        cluster.path("replica-0/replica.toml"),
        cluster.path("cluster.toml"),
    );
    alea(&["member", "cluster", "--config", &config, "--output", &file]).succeed();
    serves_after_sighup();
    assert_eq!(site.get("/v1/log?from=0").status, 200);
}

#[test]
fn alea_local_starts_the_present_members() {
    let mut cluster = Cluster::start(2, &[]);
    let learner = cluster.start_member(2);
    cluster.change(&[0, 1], &["--add", &learner, "--remove", "0"]);
    cluster.see_off(0);
    (1..3).for_each(|id| cluster.stop(id));
    let mut local = alea(&["local", "--dir", &cluster.path("")]);
    eventually("it runs both", || {
        assert!(local.is_running());
        local.stdout().contains("Running 2 replicas").then_some(())
    });
    cluster.submit(2, "to the learner\n");
}

#[test]
fn an_address_that_stands_for_no_one_machine_is_refused() {
    let mut cluster = Cluster::init(1, &[]);
    let (file, dir) = (cluster.path("cluster.toml"), cluster.path("new"));
    for host in [
        "0.0.0.0",
        "::",
        "[::]",
        "::ffff:0.0.0.0",
        "224.0.0.1",
        "255.255.255.255",
    ] {
        for command in [
            &["member", "new", "--cluster", &file, "--host"][..],
            &["init", "--hosts"],
            &["dkg", "start", "--id", "0", "--host"],
        ] {
            alea(&[command, &[host, "--dir", &dir]].concat()).fail(2, &["cannot be dialled"]);
        }
    }
    let text = fs::read_to_string(cluster.make_member(1)).unwrap();
    let edited = cluster.file("edited.toml", text.replace("127.0.0.1", "0.0.0.0"));
    cluster
        .vote(0, &["--add", &edited])
        .fail(2, &["cannot be dialled"]);
}

#[test]
fn once_all_members_are_gone_any_replicas_files_give_the_new_cluster_file() {
    let mut cluster = Cluster::start(1, &[]);
    let learner = cluster.start_member(1);
    cluster
        .vote(0, &["--add", &learner, "--remove", "0"])
        .succeed();
    cluster.see_off(0);
    cluster
        .client("status", &[])
        .fail(1, &["alea member cluster"]);
    let [old, new] = [0, 1].map(|id| cluster.path(&format!("replica-{id}/replica.toml")));
    let texts = [&old, &new].map(|config| alea(&["member", "cluster", "-c", config]).succeed());
    assert_eq!(texts[0], texts[1]);
    assert!(
        alea(&["member", "list", "-c", &new])
            .succeed()
            .contains("Epoch 1")
    );
    cluster.file("cluster.toml", &texts[0]);
    cluster.submit(1, "to the new member\n");
}

#[test]
fn a_member_that_joined_later_and_moves_is_found_by_whoever_has_the_first_file() {
    let mut cluster = Cluster::start(1, &[]);
    let learner = cluster.start_member(1);
    cluster.change(&[0], &["--add", &learner]);
    cluster.until_in_epoch(1, 1);
    cluster.stop(1);
    let mut text = fs::read_to_string(&learner).unwrap();
    let base = cluster.ports.base;
    for port in base + 3..base + 6 {
        text = text.replace(&format!(":{port}\""), &format!(":{}\"", port + 30));
    }
    fs::write(&learner, text).unwrap();
    cluster.spawn(1, &[]);
    cluster.until_logged(1, "serving HTTP");
    cluster.change(&[0, 1], &[]);
    let moved = json!(format!("127.0.0.1:{}", base + 34));
    assert_eq!(cluster.members()["members"][1]["client_address"], moved);
    cluster.until_up();
    let config = cluster.path("replica-0/replica.toml");
    let file = alea(&["member", "cluster", "-c", &config]).succeed();
    assert!(file.contains(&format!("client_address = {moved}")));
}

#[test]
fn a_founder_whose_first_file_names_nobody_else_asks_for_a_newer_one_and_rejoins_with_it() {
    let mut cluster = Cluster::start(1, &[]);
    let first_keys = fs::read(cluster.path("replica-0/replica.key")).unwrap();
    cluster.grow_from_one_to_four();
    let log = cluster.submit(1, "before\n");
    cluster.kill(0);
    fs::remove_dir_all(cluster.path("replica-0/data")).unwrap();
    let keys = fs::read(cluster.path("replica-0/replica.key")).unwrap();
    for keys in [first_keys, keys] {
        cluster.file("replica-0/replica.key", keys);
        cluster
            .run_quietly(0, &["--rejoin"])
            .fail(2, &["alea member cluster"]);
    }
    let (config, file) = (
        cluster.path("replica-1/replica.toml"),
        cluster.path("cluster.toml"),
    );
    alea(&["member", "cluster", "--config", &config, "--output", &file]).succeed();
    cluster.spawn(0, &["--rejoin"]);
    cluster.assert_logs(&log);
    cluster.until("all are healthy", |status| status["healthy"] == true);
}

#[test]
fn a_disk_that_is_lost_during_the_ceremony_ends_the_attempt_and_the_next_one_works() {
    let mut cluster = Cluster::start(4, &[]);
    // The ceremony waits for this one, so the disk is surely lost in the middle of it.
    let learner = cluster.make_member(4);
    let flags = ["--add", &learner];
    (0..3).for_each(|id| drop(cluster.vote(id, &flags).succeed()));
    cluster.until_listed("It waits for 4 to answer");
    cluster.kill(3);
    fs::remove_dir_all(cluster.path("replica-3/data")).unwrap();
    cluster.spawn(3, &["--rejoin"]);
    cluster.spawn(4, &[]);
    cluster.until_listed("because 3 lost its secret for it. Vote again.");
    let failure: Value = cluster.members()["pending"]["failure"].take();
    assert_eq!(failure, json!({ "culprit": 3, "fault": "lost_secret" }));
    assert_eq!(cluster.change(&[0, 1, 2], &flags), [0, 1, 2, 3, 4]);
}

#[test]
fn a_member_that_loses_its_disk_after_it_was_ready_ends_the_attempt_too() {
    let mut cluster = Cluster::start(4, &[]);
    let learner = cluster.make_member(4);
    cluster.announce_closed_ports(4, &[0]);
    cluster.spawn(4, &[]);
    (0..3).for_each(|id| drop(cluster.vote(id, &["--add", &learner]).succeed()));
    cluster.until_listed("It waits for 4 to store");
    cluster.kill(3);
    fs::remove_dir_all(cluster.path("replica-3/data")).unwrap();
    cluster.spawn(3, &["--rejoin"]);
    cluster.until_listed("because 3 lost its secret for it. Vote again.");
}

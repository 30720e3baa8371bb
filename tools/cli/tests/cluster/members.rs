//! Changing the members and keys of real clusters.

use std::fs;

use alea_config::ReplicaConfig;
use alea_crypto::{Domain, Signer};
use alea_wire::membership::Epoch;
use alea_wire::{Digest, Round, Signature, Subject};
use serde_json::{Value, json};

use crate::changing::Load;
use crate::harness::{Cluster, alea, eventually, lines, long_lines};
use crate::released::{released_cluster, released_log};

fn verify_export(cluster: &Cluster, keys: &str, export: &str) -> crate::harness::Process {
    alea(&[
        "verify",
        "--json",
        "--cluster",
        &cluster.path(keys),
        "--export",
        export,
    ])
}

fn share_of(cluster: &Cluster, id: usize) -> Option<String> {
    let keys = fs::read_to_string(cluster.path(&format!("replica-{id}/replica.key"))).unwrap();
    keys.lines()
        .find(|line| line.starts_with("share_secret"))
        .map(String::from)
}

#[test]
fn a_dead_member_is_replaced_under_load_and_then_another_may_die() {
    let mut cluster = Cluster::start(4, &[]);
    let load = Load::start(&cluster, &["--replica", "1"]);
    cluster.kill(3);
    let learner = cluster.start_member(4);
    assert_eq!(
        cluster.change(&[0, 1, 2], &["--add", &learner, "--remove", "3"]),
        [0, 1, 2, 4]
    );
    load.until_it_moves();
    cluster.kill(1);
    let sent = load.finish();
    cluster.assert_logs(&sent);

    // The dead one comes back, with a share that is of no use.
    cluster.spawn(3, &[]);
    cluster.spawn(1, &[]);
    cluster.see_off(3);
    assert_eq!(share_of(&cluster, 3), None);
    cluster.assert_logs(&sent);
}

#[test]
fn four_grow_to_seven_and_shrink_back_under_load() {
    let mut cluster = Cluster::start(4, &[]);
    let load = Load::start(&cluster, &[]);
    let [a, b, c] = [4, 5, 6].map(|id| cluster.start_member(id));
    let grow = ["--add", &a, "--add", &b, "--add", &c];
    assert_eq!(cluster.change(&[0, 1, 2], &grow), [0, 1, 2, 3, 4, 5, 6]);
    assert!(
        cluster
            .vote(3, &grow)
            .succeed()
            .contains("That change is made")
    );
    load.until_it_moves();

    cluster.until("all are in the new epoch", |status| {
        status["counters"]["epoch"] == 1
    });
    let shrink = ["--remove", "0,2", "--remove", "5"];
    let warned = cluster.vote(6, &shrink).finish();
    assert!(
        warned
            .stderr
            .contains("4 members will tolerate 1 fault, where the cluster now tolerates 2")
    );
    assert_eq!(cluster.change(&[0, 1, 2, 4], &shrink), [1, 3, 4, 6]);
    [0, 2, 5].into_iter().for_each(|id| cluster.see_off(id));
    let sent = load.finish();
    cluster.assert_logs(&sent);
}

#[test]
fn all_four_are_replaced_one_by_one_and_the_first_keys_still_verify_the_log() {
    let mut cluster = Cluster::start(4, &[]);
    fs::copy(cluster.path("cluster.toml"), cluster.path("first.toml")).unwrap();
    let load = Load::start(&cluster, &["--replica", "0"]);
    for old in 0..4 {
        let (learner, id) = (cluster.start_member(old + 4), old.to_string());
        let members = cluster.change(
            &[old, old + 1, old + 2],
            &["--add", &learner, "--remove", &id],
        );
        assert_eq!(members, Vec::from_iter(old as u64 + 1..old as u64 + 5));
        // A command that starts later must know one of the present members.
        if old == 2 {
            let (config, output) = (cluster.path("client.toml"), cluster.path("cluster.toml"));
            alea(&[
                "member", "cluster", "--config", &config, "--output", &output,
            ])
            .succeed();
        }
        cluster.see_off(old);
    }
    let sent = load.finish();
    cluster.assert_logs(&sent);

    let export = cluster.path("log.export");
    cluster.client("export", &["--output", &export]).succeed();
    for keys in ["first.toml", "cluster.toml"] {
        let verdict: Value =
            serde_json::from_str(&verify_export(&cluster, keys, &export).succeed()).unwrap();
        assert_eq!(
            (&verdict["from"], &verdict["position"]),
            (&json!(0), &json!(sent.lines().count()))
        );
    }
    let bytes = fs::read(&export).unwrap();
    for at in (8..3000).step_by(97) {
        let mut changed = bytes.clone();
        changed[at] ^= 1;
        verify_export(&cluster, "first.toml", &cluster.file("changed", changed))
            .fail(1, &["not sound"]);
    }
    for id in 4..8 {
        cluster.stop(id);
        let data = cluster.path(&format!("replica-{id}/data"));
        alea(&[
            "verify",
            "--cluster",
            &cluster.path("first.toml"),
            "--data",
            &data,
        ])
        .succeed();
    }
}

#[test]
fn all_members_are_replaced_at_once_and_take_no_history_with_them() {
    let mut cluster = Cluster::start(4, &[]);
    let load = Load::start(&cluster, &[]);
    let files = [4, 5, 6, 7].map(|id| cluster.start_member(id));
    let mut flags = Vec::from_iter(files.iter().flat_map(|file| ["--add", file]));
    flags.extend(["--remove", "0,1,2,3"]);
    (0..3).for_each(|id| drop(cluster.vote(id, &flags).succeed()));
    cluster.until_logged(0, "a new epoch begins");
    let (config, output) = (cluster.path("client.toml"), cluster.path("cluster.toml"));
    // It takes a moment until one that was removed is in the new epoch, and can tell of it.
    eventually("the new file is written", || {
        alea(&[
            "member", "cluster", "--config", &config, "--output", &output,
        ])
        .finish();
        fs::read_to_string(&output)
            .unwrap()
            .contains("handovers")
            .then_some(())
    });
    (0..4).for_each(|id| cluster.see_off(id));
    let sent = load.finish();
    cluster.assert_logs(&sent);
}

#[test]
fn fewer_than_a_quorum_change_nothing_and_a_change_that_waits_can_be_replaced_or_withdrawn() {
    let mut cluster = Cluster::start(4, &[]);
    let silent = cluster.make_member(4);
    assert!(
        cluster
            .vote(0, &["--remove", "3"])
            .succeed()
            .contains("1 of the 3 votes")
    );
    cluster.vote(1, &["--remove", "3"]).succeed();
    cluster.vote(2, &["--add", &silent]).succeed();
    cluster.vote(1, &["--add", &silent]).succeed();
    cluster.vote(3, &["--remove", "3"]).succeed();
    let mut log = cluster.submit(0, "before\n");
    let pending = |cluster: &Cluster| cluster.members()["pending"].take();
    eventually("all votes show", || {
        (pending(&cluster)["votes"].as_array()?.len() == 4).then_some(())
    });
    assert_eq!(
        (&cluster.members()["epoch"], &pending(&cluster)["change"]),
        (&json!(0), &Value::Null)
    );

    let waits_for_it = || {
        eventually("it waits", || {
            (pending(&cluster)["waiting_for"] == json!([4])).then_some(())
        })
    };
    cluster.vote(0, &["--add", &silent]).succeed();
    waits_for_it();
    log += &cluster.submit(0, "while it waits\n");
    let text = alea(&["member", "list", "-c", &cluster.path("client.toml")]).succeed();
    assert!(text.contains("It waits for 4 to answer"), "{text}");
    (0..3).for_each(|id| drop(cluster.vote(id, &["--withdraw"]).succeed()));
    eventually("it is withdrawn", || {
        pending(&cluster)["change"].is_null().then_some(())
    });

    (1..4).for_each(|id| drop(cluster.vote(id, &["--add", &silent]).succeed()));
    waits_for_it();
    let (key, shares) = (
        cluster.members()["group_key"].take(),
        [0, 1].map(|id| share_of(&cluster, id)),
    );
    assert_eq!(cluster.change(&[0, 1, 2], &[]), [0, 1, 2, 3]);
    assert_ne!(cluster.members()["group_key"], key);
    log += &cluster.submit(3, "after\n");
    cluster.assert_logs(&log);
    for (id, old) in shares.into_iter().enumerate() {
        assert!(share_of(&cluster, id).is_some_and(|new| Some(new) != old));
        let files = fs::read_dir(cluster.path(&format!("replica-{id}/data"))).unwrap();
        assert!(
            files
                .flatten()
                .all(|file| file.path().extension() != Some("key".as_ref()))
        );
    }
}

#[test]
fn the_shares_of_an_old_epoch_sign_nothing_that_the_new_one_accepts() {
    let cluster = Cluster::start(4, &[]);
    let load = |id| ReplicaConfig::load(cluster.path(&format!("replica-{id}/replica.toml")));
    let old = [0, 1, 2].map(|id| load(id).unwrap());
    cluster.change(&[0, 1, 2], &[]);
    let new = [0, 1, 2].map(|id| {
        let is_renewed = |it: &ReplicaConfig| it.cluster.epoch() == 1 && it.has_share;
        eventually("the share is renewed", || load(id).ok().filter(is_renewed))
    });
    let (present, round) = (&new[0].cluster, Round(0));
    let subject = Subject::Coin { round, step: 2 };
    let sign = |quorum: [&ReplicaConfig; 3], domain, message: &[u8]| {
        let mut signers =
            quorum.map(|it| Signer::new(it.cluster.keys.clone(), it.secret_share.clone()));
        let shares = (signers.each_mut()).map(|it| (it.index(), it.sign(domain, message)));
        Signature(signers[0].combine_unchecked(&shares).unwrap())
    };
    let is_accepted = |quorum: [&ReplicaConfig; 3]| {
        let signature = sign(quorum, Domain::Coin, &subject.message(present.signing_id()));
        present.has_signed(Epoch(1), &subject, &signature)
    };
    assert!(is_accepted(new.each_ref()));
    assert!(!is_accepted(old.each_ref()) && !is_accepted([&new[0], &new[1], &old[2]]));

    // Nor do they extend or replace their own epoch's log, for a proof or an export.
    let end = present.handovers[0].checkpoint.statement.ledger;
    let is_believed = |position, log_hash| {
        let subject = Subject::Checkpoint {
            position,
            log_hash,
            state_hash: Digest([1; 32]),
        };
        let signature = sign(
            old.each_ref(),
            Domain::Checkpoint,
            &subject.message(present.id),
        );
        present.has_signed(Epoch(0), &subject, &signature)
    };
    assert!(is_believed(end.position, end.log_hash));
    assert!(!is_believed(end.position + 1, end.log_hash));
    assert!(!is_believed(end.position, Digest([1; 32])));
}

#[test]
fn a_change_that_cannot_work_is_refused_with_its_reason() {
    let mut cluster = Cluster::init(4, &[]);
    let learner = cluster.make_member(4);
    let text = fs::read_to_string(&learner).unwrap();
    let edited = |from: &str, to: &str| cluster.file("edited.toml", text.replace(from, to));
    let value = |text: &str, key: &str| {
        let line = text.lines().rfind(|line| line.starts_with(key)).unwrap();
        line.split('"').nth(1).unwrap().to_owned()
    };
    let keys = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
    let replicas = keys.split("[[clients]]").next().unwrap();

    cluster
        .vote(0, &["--remove", "9"])
        .fail(2, &["no member 9"]);
    cluster
        .vote(0, &["--remove", "0,1,2,3"])
        .fail(2, &["no member would be left"]);
    cluster
        .vote(0, &["--batch-bytes-max", "1k"])
        .fail(2, &["2MiB to 512MiB"]);
    cluster
        .vote(0, &["--add", &learner, "--add", &learner])
        .fail(2, &["key of member 4"]);
    for (key, source, reason) in [
        ("link_key", replicas, "key of member 3"),
        ("link_key", &keys[..], "key of the client default"),
        ("peer_address", replicas, "in use by member 3"),
    ] {
        let file = edited(&value(&text, key), &value(source, key));
        cluster.vote(0, &["--add", &file]).fail(2, &[reason]);
    }
    let foreign = edited(&value(&text, "cluster"), &"0".repeat(64));
    cluster
        .vote(0, &["--add", &foreign])
        .fail(2, &["another cluster"]);
    cluster.vote(4, &[]).fail(2, &["not a member"]);
    cluster
        .vote(0, &[])
        .fail(1, &["cannot vote", "Start that replica"]);
}

#[test]
fn a_member_that_sleeps_through_two_epochs_learns_that_it_was_removed_and_stays_out() {
    let mut cluster = Cluster::start(4, &[]);
    let learner = cluster.start_member(4);
    cluster.change(&[0, 1, 2], &["--add", &learner]);
    cluster.until("all are in the new epoch", |status| {
        status["counters"]["epoch"] == 1
    });
    cluster.kill(4);
    cluster.change(&[0, 1, 2, 3], &["--remove", "4"]);
    cluster.until("all are in the new epoch", |status| {
        status["counters"]["epoch"] == 2
    });
    cluster.change(&[0, 1, 2], &[]);
    cluster.until("all are in the new epoch", |status| {
        status["counters"]["epoch"] == 3
    });
    cluster
        .vote(0, &["--add", &learner])
        .fail(2, &["key of member 4"]);
    cluster.spawn(4, &[]);
    cluster.see_off(4);
}

#[test]
fn a_lost_disk_rejoins_in_a_later_epoch_and_a_lost_share_is_renewed() {
    let mut cluster = Cluster::start(4, &[]);
    let first_keys = fs::read(cluster.path("replica-3/replica.key")).unwrap();
    let mut log = cluster.submit(0, &lines("first", 100));
    cluster.change(&[0, 1, 2], &[]);
    let wipe = |cluster: &mut Cluster| {
        cluster.until("all are healthy in the new epoch", |it| {
            it["counters"]["epoch"] == 1 && it["healthy"] == true
        });
        cluster.kill(3);
        fs::remove_dir_all(cluster.path("replica-3/data")).unwrap();
    };
    wipe(&mut cluster);
    cluster.spawn(3, &["--rejoin"]);
    cluster.until_logged(3, "a new epoch begins");
    wipe(&mut cluster);

    cluster.file("replica-3/replica.key", first_keys);
    cluster.spawn(3, &["--rejoin"]);
    cluster.until_logged(3, "no share of this epoch's key");
    log += &cluster.submit(0, &lines("second", 100));
    cluster.assert_logs(&log);
    cluster.change(&[1, 2, 3], &[]);
    cluster.kill(0);
    log += &cluster.submit(3, &lines("third", 100));
    cluster.assert_logs(&log);
}

#[test]
fn blocks_from_before_a_smaller_batch_limit_still_reach_readers_and_learners() {
    let mut cluster = Cluster::start(4, &["--batch-bytes-max", "16MiB"]);
    let mut log = cluster.submit(0, &long_lines("large", 400, 60_000));
    cluster.change(&[0, 1, 2], &["--batch-bytes-max", "2MiB"]);
    assert_eq!(cluster.members()["batch_bytes_max"], 2 << 20);
    cluster.until("all are in the new epoch", |status| {
        status["counters"]["epoch"] == 1
    });
    log += &cluster.submit(1, &long_lines("small", 100, 60_000));
    let learner = cluster.start_member(4);
    cluster.change(&[0, 1, 2], &["--add", &learner]);
    cluster.assert_logs(&log);
}

#[test]
fn a_released_cluster_changes_a_member_and_still_serves_and_verifies_its_old_log() {
    let (mut cluster, mut log) = (released_cluster(), released_log());
    (0..4).for_each(|id| cluster.spawn(id, &[]));
    cluster.assert_logs(&log);
    assert_eq!(cluster.members()["version"], 1);
    let learner = cluster.start_member(4);
    assert_eq!(
        cluster.change(&[0, 1, 2], &["--add", &learner, "--remove", "0"]),
        [1, 2, 3, 4]
    );
    assert_eq!(cluster.members()["version"], 3);
    cluster.see_off(0);
    log += &cluster.submit(4, &lines("version 2", 1000));
    cluster.assert_logs(&log);

    let export = cluster.path("whole.export");
    cluster.client("export", &["--output", &export]).succeed();
    verify_export(&cluster, "cluster.toml", &export).succeed();
    for id in 1..5 {
        cluster.stop(id);
        let verdict: Value = serde_json::from_str(&cluster.verify_data(id).succeed()).unwrap();
        assert_eq!(
            (&verdict["from"], &verdict["position"]),
            (&json!(0), &json!(log.lines().count()))
        );
    }
}

#[test]
fn epoch_after_epoch_leaves_no_descriptor_behind() {
    let cluster = Cluster::start(1, &[]);
    let directory = format!("/proc/{}/fd", cluster.replica(0).pid());
    let open = || fs::read_dir(&directory).unwrap().count();
    cluster.change(&[0], &[]);
    let first = open();
    for _ in 0..12 {
        cluster.change(&[0], &[]);
    }
    eventually("no more are open than at first", || {
        (open() <= first).then_some(())
    });
}

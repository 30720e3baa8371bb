//! Secrets stay with their owners, and a removed server's are good for nothing.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use alea_config::ReplicaConfig;
use alea_wire::{Checkpoint, Statement};

use crate::harness::{Cluster, alea, can, eventually};
use crate::liar::{self, Lies};
use crate::proxy::far_away;
use crate::web::Site;

fn mode(path: &str) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o777
}

#[test]
fn removal_ends_the_operators_key_and_erases_the_link_key() {
    let mut cluster = Cluster::init(2, &[]);
    let (file, dir) = (cluster.path("cluster.toml"), cluster.path("operator"));
    // `alea dkg` gives each server a client of this name.
    let issue = [
        "client",
        "issue",
        "--cluster",
        &file,
        "--name",
        "operator-1",
    ];
    alea(&[&issue[..], &["--dir", &dir]].concat()).succeed();
    (0..2).for_each(|id| cluster.spawn(id, &[]));
    let config = cluster.path("operator/client.toml");
    alea(&["submit", "-c", &config])
        .feed("as a member\n")
        .succeed();
    cluster.change(&[0, 1], &["--remove", "1"]);
    cluster.see_off(1);
    let is_shut_out = || {
        let refusal = ["does not accept this client's key"];
        alea(&["submit", "-c", &config, "--timeout", "5"])
            .feed("removed\n")
            .fail(1, &refusal);
        alea(&["tail", "-c", &config, "--replica", "0"]).fail(1, &refusal);
    };
    is_shut_out();
    cluster.reload(0);
    is_shut_out();
    let keys = fs::read_to_string(cluster.path("replica-1/replica.key")).unwrap();
    assert!(!keys.contains("_secret"), "a secret is left");
    cluster
        .run_quietly(1, &[])
        .fail(2, &["was removed from the cluster"]);
    let config = cluster.path("client.toml");
    assert!(
        !alea(&["member", "cluster", "-c", &config])
            .succeed()
            .contains("operator-1")
    );
}

#[test]
fn a_server_needs_only_the_hash_of_the_token_that_init_makes() {
    let mut cluster = Cluster::init(1, &[]);
    let token = fs::read_to_string(cluster.path("http.token")).unwrap();
    let site = Site::replica(&cluster, 0);
    fs::remove_file(cluster.path("http.token")).unwrap();
    for name in [
        "cluster.toml",
        "replica-0/replica.toml",
        "replica-0/replica.key",
    ] {
        assert!(
            !fs::read_to_string(cluster.path(name))
                .unwrap()
                .contains(token.trim())
        );
    }
    cluster.spawn(0, &[]);
    cluster.until_up();
    cluster.until_logged(0, "serving HTTP");
    assert_eq!(site.ask("POST /v1/transactions", "", "hello").status, 200);
}

#[test]
fn secrets_are_for_their_owner_alone_however_they_were_found() {
    let mut cluster = Cluster::init(1, &[]);
    let [replica, client, own] =
        ["replica-0/replica.key", "client.key", "own.token"].map(|name| cluster.path(name));
    cluster.file(
        "own.token",
        "a token of this server's own".replace(' ', "-"),
    );
    cluster.set(0, "http_token = \"../own.token\"");
    let loosen = |path: &String| fs::set_permissions(path, Permissions::from_mode(0o644)).unwrap();
    [&replica, &client, &own].into_iter().for_each(loosen);
    cluster.spawn(0, &[]);
    cluster.until_up();
    cluster.until_logged(0, "replica.key had mode 0644");
    assert_eq!([&replica, &client, &own].map(|it| mode(it)), [0o600; 3]);
    loosen(&replica);
    cluster.change(&[0], &[]);
    let is_renewed = || fs::read_to_string(&replica).unwrap().contains("epoch = 1");
    eventually("the share is replaced", || is_renewed().then_some(()));
    assert_eq!(mode(&replica), 0o600);

    let token = cluster.file("shop.token", "");
    loosen(&token);
    let issued = Command::new(env!("CARGO_BIN_EXE_alea"))
        .args([
            "token",
            "issue",
            "--name",
            "shop",
            "--cluster",
            &cluster.path("cluster.toml"),
        ])
        .stdout(File::create(&token).unwrap())
        .stderr(Stdio::null())
        .status();
    assert!(issued.unwrap().success());
    assert_eq!(mode(&token), 0o600);
}

#[test]
fn a_file_that_root_rewrites_keeps_its_owner_and_mode() {
    if !can("root", rustix::process::geteuid().is_root()) {
        return;
    }
    let cluster = Cluster::start(1, &[]);
    let [file, key] = ["cluster.toml", "replica-0/replica.key"].map(|name| cluster.path(name));
    fs::set_permissions(&file, Permissions::from_mode(0o640)).unwrap();
    for path in [&file, &key] {
        chown(path, Some(1234), Some(5678)).unwrap();
    }
    let owner = |path: &str| fs::metadata(path).map(|it| (it.uid(), it.gid())).unwrap();
    let (config, dir) = (cluster.path("client.toml"), cluster.path("shop"));
    cluster.change(&[0], &[]);
    for command in [
        &["token", "issue", "--name", "shop", "--cluster"][..],
        &["token", "revoke", "--name", "shop", "--cluster"],
        &[
            "client",
            "issue",
            "--name",
            "shop",
            "--dir",
            &dir,
            "--cluster",
        ],
        &["client", "revoke", "--name", "shop", "--cluster"],
        &["member", "cluster", "--config", &config, "--output"],
    ] {
        alea(&[command, &[&file]].concat()).succeed();
        assert_eq!(
            (owner(&file), mode(&file)),
            ((1234, 5678), 0o640),
            "{command:?}"
        );
    }
    let is_renewed = || fs::read_to_string(&key).unwrap().contains("epoch = 1");
    eventually("the share is replaced", || is_renewed().then_some(()));
    assert_eq!(owner(&key), (1234, 5678));
}

#[test]
fn commands_that_edit_one_file_at_once_lose_none_of_the_edits() {
    let cluster = Cluster::init(1, &[]);
    let file = cluster.path("cluster.toml");
    let issue = |number| {
        alea(&[
            "token",
            "issue",
            "--cluster",
            &file,
            "--name",
            &format!("shop-{number}"),
        ])
    };
    Vec::from_iter((0..16).map(issue))
        .into_iter()
        .for_each(|it| drop(it.succeed()));
    let list = alea(&["token", "list", "--cluster", &file]).succeed();
    assert_eq!(list.matches("shop-").count(), 16);
}

/// The keys of members 2 and 3, as a thief would have copied them.
fn steal(cluster: &Cluster) -> [ReplicaConfig; 2] {
    [2, 3]
        .map(|id| ReplicaConfig::load(cluster.path(&format!("replica-{id}/replica.toml"))).unwrap())
}

/// Takes a member's place, says that the first epoch goes on, and tells the same lies as its like.
fn impersonate(stolen: ReplicaConfig) -> Arc<Lies> {
    let statement = Statement {
        ledger: Default::default(),
        window_hash: Default::default(),
        heads: Vec::new(),
    };
    let signature = Default::default();
    liar::start(
        stolen,
        Checkpoint {
            statement,
            signature,
        },
    )
}

#[test]
fn the_link_keys_of_two_replaced_members_confirm_nothing_to_a_client_with_the_first_file() {
    // The client hears only the thieves.
    let cluster = Cluster::init(4, &[]);
    let lies = steal(&cluster).map(impersonate);
    let submit = cluster.client("submit", &["--timeout", "4", "--replica", "2"]);
    submit.feed("pay 5\n").fail(1, &[]);
    assert!(lies.iter().all(|it| it.receipts.load(Relaxed) > 0));
}

#[test]
fn they_give_a_reader_no_false_log_though_they_answer_before_the_present_members() {
    let mut cluster = Cluster::start(4, &[]);
    let (stolen, log) = (steal(&cluster), cluster.submit(0, "true\n"));
    cluster.change(&[0, 1, 2], &["--remove", "2,3"]);
    (2..4).for_each(|id| cluster.see_off(id));
    let lies = stolen.map(impersonate);
    let mut text = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
    for port in [1, 4].map(|offset| cluster.ports.base + offset) {
        text = text.replace(&format!("127.0.0.1:{port}"), &far_away(port));
    }
    cluster.file("cluster.toml", text);
    assert_eq!(
        cluster
            .client("tail", &["--from", "0", "--count", "1"])
            .succeed(),
        log
    );
    assert!(lies.iter().all(|it| it.blocks.load(Relaxed) > 0));
}

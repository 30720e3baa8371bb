//! What an operator does: the key ceremony, clients' credentials, restarts, the doctor, the README.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Cluster, Ports, Process, alea, can, directory, eventually, lines};

/// Four participants, each with a directory of its own.
struct Room(TempDir, Ports);

impl Room {
    fn path(&self, id: usize, name: &str) -> String {
        format!("{}/{id}/{name}", self.0.path().display())
    }

    fn step(&self, step: &str, id: usize, flags: &[&str]) -> Process {
        alea(
            &[
                &[
                    "dkg",
                    step,
                    "--dir",
                    &self.path(id, ""),
                    "--id",
                    &id.to_string(),
                ],
                flags,
            ]
            .concat(),
        )
    }

    /// Sends each one's file to the others, through Windows.
    fn exchange(&self, kind: &str) {
        for (from, to) in (0..4).flat_map(|from| (0..4).map(move |to| (from, to))) {
            let name = format!("{kind}-{from}.toml");
            let text = fs::read_to_string(self.path(from, &name)).unwrap();
            if from != to {
                fs::write(
                    self.path(to, &name),
                    format!("\u{feff}{}", text.replace('\n', "\r\n")),
                )
                .unwrap();
            }
        }
    }

    fn start(flags_of_last: &[&str]) -> Self {
        let room = Self(directory(), Ports::claim());
        let port = room.1.base.to_string();
        for id in 0..4 {
            let flags = [
                &["--host", "localhost", "--base-port", &port][..],
                if id == 3 { flags_of_last } else { &[] },
            ];
            room.step("start", id, &flags.concat()).succeed();
        }
        room.step("deal", 0, &[])
            .fail(2, &["hello-1.toml", "missing"]);
        room.exchange("hello");
        room
    }

    fn deal(self) -> Self {
        (0..4).for_each(|id| drop(self.step("deal", id, &[]).succeed()));
        self.exchange("deal");
        self
    }
}

#[test]
fn a_ceremony_gives_a_working_cluster_and_leaves_each_machine_only_its_own_secrets() {
    let room = Room::start(&[]).deal();
    let ids: Vec<_> = (0..4)
        .map(|id| {
            room.step("finish", id, &[])
                .succeed()
                .lines()
                .next()
                .unwrap()
                .to_owned()
        })
        .collect();
    assert!(ids.iter().all(|id| *id == ids[0]));
    // A repeat must not make a lost disk look new.
    fs::remove_dir_all(room.path(0, "replica-0/data")).unwrap();
    let repeat = room.step("finish", 0, &[]).finish();
    assert!(repeat.stdout.starts_with(&ids[0]) && repeat.stderr.contains("--rejoin"));
    assert!(!fs::exists(room.path(0, "replica-0/data")).unwrap());
    for secret in ["replica-2/replica.key", "client.key", "http.token"] {
        assert_eq!(
            fs::metadata(room.path(2, secret))
                .unwrap()
                .permissions()
                .mode()
                & 0o777,
            0o600
        );
    }
    assert!(!fs::exists(room.path(2, "replica-2/ceremony.key")).unwrap());
    assert!(!fs::exists(room.path(2, "replica-1")).unwrap());

    let run = |id| {
        alea(&[
            "run",
            "--config",
            &room.path(id, &format!("replica-{id}/replica.toml")),
        ])
    };
    let _replicas: Vec<_> = (1..4).map(run).collect();
    alea(&["submit", "--config", &room.path(0, "client.toml")])
        .feed("together\n")
        .succeed();
    assert_eq!(
        alea(&[
            "tail",
            "--config",
            &room.path(3, "client.toml"),
            "--count",
            "1"
        ])
        .succeed(),
        "together\n"
    );
}

#[test]
fn a_bad_contribution_or_another_choice_aborts_the_ceremony_and_names_its_sender() {
    Room::start(&["--window", "64"])
        .step("deal", 0, &[])
        .fail(2, &["hello-3.toml", "window is 64 there"]);

    let room = Room::start(&[]).deal();
    fs::copy(room.path(0, "deal-1.toml"), room.path(0, "deal-2.toml")).unwrap();
    room.step("finish", 0, &[])
        .fail(2, &["deal-2.toml", "participant 2", "aborted"]);
    assert!(!fs::exists(room.path(0, "cluster.toml")).unwrap());
}

#[test]
fn one_client_is_issued_and_revoked_without_a_restart_or_harm_to_another() {
    let mut cluster = Cluster::start(1, &[]);
    let file = cluster.file(
        "cluster.toml",
        fs::read_to_string(cluster.path("cluster.toml")).unwrap() + "# a note\n",
    );
    let change = |flags: &[&str]| {
        alea(
            &[
                &["client"],
                flags,
                &["--cluster", &file, "--name", "billing"],
            ]
            .concat(),
        )
        .succeed();
        cluster.reload(0);
    };
    change(&["issue", "--dir", &cluster.path("billing")]);
    let config = cluster.path("billing/client.toml");
    let mut billing = alea(&["submit", "--config", &config, "--timeout", "5"]);
    let mut input = billing.stdin();
    input.write_all(b"admitted\n").unwrap();
    assert_eq!(
        cluster.client("tail", &["--count", "1"]).succeed(),
        "admitted\n"
    );

    change(&["revoke"]);
    cluster.client("submit", &[]).feed("another\n").succeed();
    let _ = input.write_all(b"revoked\n");
    drop(input);
    assert_eq!(billing.finish().code, Some(1));
    cluster.assert_logs("admitted\nanother\n");
    assert!(fs::read_to_string(&file).unwrap().contains("# a note"));
    alea(&["client", "revoke", "--cluster", &file, "--name", "billing"]).fail(2, &["no client"]);
}

#[test]
fn restarting_the_replicas_in_turn_under_load_fails_no_request() {
    let mut cluster = Cluster::start(4, &[]);
    let mut submit = cluster.client("submit", &["--timeout", "120"]);
    let (mut input, mut sent) = (submit.stdin(), String::new());
    for id in 0..4 {
        for restart in [Cluster::stop, |cluster: &mut Cluster, id| {
            cluster.spawn(id, &[])
        }] {
            let more = lines(&format!("after-{}", sent.len()), 5_000);
            input.write_all(more.as_bytes()).unwrap();
            sent += &more;
            restart(&mut cluster, id);
        }
        cluster.until_up();
    }
    drop(input);
    submit.succeed();
    cluster.assert_logs(&sent);
}

#[test]
fn replicas_link_over_ipv6() {
    if !can(
        "an IPv6 loopback",
        std::net::TcpListener::bind("[::1]:0").is_ok(),
    ) {
        return;
    }
    let mut cluster = Cluster::start(4, &["--hosts", "::1"]);
    cluster.client("submit", &[]).feed("six\n").succeed();
    cluster.assert_logs("six\n");
}

#[test]
fn the_doctor_finds_a_loose_key_a_wrong_core_map_and_a_stranger_on_a_peers_port() {
    let mut cluster = Cluster::init(4, &[]);
    cluster.spawn(1, &[]);
    cluster.until_up();
    let config = cluster.path("replica-0/replica.toml");
    let examine = || {
        let finished = alea(&["doctor", "--json", "--config", &config]).finish();
        let report: Value = serde_json::from_str(&finished.stdout).unwrap();
        let checks = report["checks"].as_array().unwrap().iter();
        let troubled = checks.filter(|check| check["verdict"] != "ok" && check["fix"].is_string());
        let named = troubled.map(|check| {
            format!(
                "{} {}",
                check["verdict"].as_str().unwrap(),
                check["check"].as_str().unwrap()
            )
        });
        (
            finished.code,
            named
                .filter(|line| line != "warn sync" && line != "warn space")
                .collect::<Vec<_>>()
                .join(", "),
        )
    };
    assert_eq!(examine(), (Some(0), "warn peer 2, warn peer 3".into()));

    fs::set_permissions(
        cluster.path("replica-0/replica.key"),
        fs::Permissions::from_mode(0o644),
    )
    .unwrap();
    let text = fs::read_to_string(&config).unwrap();
    fs::write(
        &config,
        text.replace(
            "cores = \"auto\"",
            "cores = \"network=999,verify=0,agreement=0,storage=0\"",
        ),
    )
    .unwrap();
    let address = |offset: u16| format!(":{}\"", cluster.ports.base + offset);
    let text = fs::read_to_string(cluster.path("cluster.toml")).unwrap();
    cluster.file(
        "cluster.toml",
        text.replace(&address(3), &address(40))
            .replace(&address(6), &address(3)),
    );
    assert_eq!(
        examine(),
        (
            Some(1),
            "fail cores, fail secret, warn peer 1, fail peer 2, warn peer 3".into()
        )
    );
}

#[test]
fn logs_are_json_on_request_and_completions_name_the_commands() {
    let cluster = Cluster::init(1, &[]);
    let mut command = Command::new(env!("CARGO_BIN_EXE_alea"));
    command.env("ALEA_LOG_FORMAT", "json").args([
        "run",
        "--config",
        &cluster.path("replica-0/replica.toml"),
    ]);
    let replica = Process::spawn(&mut command);
    let line = eventually("it logs", || {
        Some(replica.stderr().split_once('\n')?.0.to_owned())
    });
    assert_eq!(
        serde_json::from_str::<Value>(&line).unwrap()["message"],
        "recovered the log"
    );
    assert!(
        alea(&["completions", "bash"])
            .succeed()
            .contains("--batch-size")
    );
}

/// Runs every line of the README's shell blocks but those that build or test. It only lightens the
/// benchmark and moves the ports.
#[test]
fn the_readmes_commands_work() {
    let (home, ports) = (directory(), Ports::claim());
    let blocks = include_str!("../../../../README.md")
        .split("```sh\n")
        .skip(1);
    let commands = blocks.flat_map(|block| block.split_once("```").unwrap().0.lines());
    let (mut local, mut output) = (None, String::new());
    for line in commands.map(|line| line.split(" #").next().unwrap().trim()) {
        if line.starts_with("cargo test") || line.starts_with("cargo install") {
            continue;
        }
        let line = line.replace(
            "cargo run --release -- bench",
            "alea bench --duration 5 --warmup 0 --rate 1000",
        );
        let line = line.replace(
            "alea local",
            &format!("exec alea local --base-port {}", ports.base),
        );
        let line = line.replace(":7402/", &format!(":{}/", ports.base + 2));
        let binaries = std::path::Path::new(env!("CARGO_BIN_EXE_alea"))
            .parent()
            .unwrap();
        let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
        let process = Process::spawn(
            Command::new("sh")
                .args(["-c", &line])
                .env("PATH", path)
                .current_dir(&home),
        );
        if line.starts_with("exec") {
            eventually("the cluster is up", || {
                (process.stdout() + &process.stderr())
                    .contains("alea submit")
                    .then_some(())
            });
            local = Some(process);
        } else {
            output += &process.succeed();
        }
    }
    assert!(
        output.contains("identical")
            && output.contains("\nhello\n")
            && output.contains("\"position\":1"),
        "{output}"
    );
    let local = local.unwrap();
    local.signal(Signal::INT);
    local.succeed();
}

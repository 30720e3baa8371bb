//! Flags, paths and positions as people type them, and what commands say while they wait.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::FromRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::ptr::{null, null_mut};

use alea_config::ReplicaConfig;
use rustix::process::{Pid, Signal, ioctl_tiocsctty, kill_process, setsid};
use rustix::termios::{LocalModes, Winsize, tcgetattr, tcsetwinsize};
use serde_json::Value;

use crate::harness::{Cluster, Process, alea, directory, eventually, lines};
use crate::web::metric;

/// Starts `alea` in `home`, which is also its home directory, with `ALEA_CONFIG` set to `config`.
fn at_home(home: &str, config: &str, arguments: &[&str]) -> Process {
    let mut command = Command::new(env!("CARGO_BIN_EXE_alea"));
    command.current_dir(home).args(arguments);
    Process::spawn(command.env("HOME", home).env("ALEA_CONFIG", config))
}

#[test]
fn sizes_numbers_times_lists_and_words_are_read_as_meant() {
    let flags = [
        ["--retention-bytes", "1.5GiB"],
        ["--segment-bytes", "512Mi"],
        ["--batch-bytes-max", "10M"],
        ["--window", "10k"],
        ["--preset", "Paper"],
    ];
    let mut cluster = Cluster::init(1, flags.as_flattened());
    let config = ReplicaConfig::load(cluster.path("replica-0/replica.toml")).unwrap();
    let (sizes, found) = (
        [config.retention_bytes, config.segment_bytes],
        config.cluster,
    );
    assert_eq!(sizes, [3 << 29, 512 << 20]);
    assert_eq!((found.batch_bytes_max, found.window), (10_000_000, 10_000));
    cluster.spawn(0, &["--cores", "Auto", "--batch-size", "1_000"]);
    let flags = ["--format", "HEX", "--timeout", "2m"];
    cluster.client("submit", &flags).feed("6869\n").succeed();
    let flags = ["--from", "0k", "--format", "Hex", "--timeout", "90000ms"];
    assert_eq!(cluster.client("tail", &flags).succeed(), "6869\n");

    let trace = |flags: &str| {
        let words = ["sim", "--json", "--runs", "2"]
            .into_iter()
            .chain(flags.split(';'));
        let report = alea(&Vec::from_iter(words)).succeed();
        serde_json::from_str::<Value>(&report).unwrap()["trace_hash"].take()
    };
    assert_eq!(
        trace(
            "--replicas=4, 7;--preset=Fast, PAPER;--network=WAN;--protocol=Alea;--faults=None;--rate=0.1k;--duration=500ms;--seed=1_000;--tx-size=1KiB;--bandwidth=1Gbit"
        ),
        trace(
            "--replicas=4,7;--preset=fast,paper;--network=wan;--rate=100;--duration=0.5;--seed=1000;--tx-size=1024;--bandwidth=1000"
        ),
    );
    alea(&[
        "init",
        "--dir",
        &cluster.path("other"),
        "--retention-bytes",
        "1,500MB",
    ])
    .fail(2, &["comma", "1.5 or 1500"]);
}

#[test]
fn a_tilde_is_the_home_and_the_configuration_has_a_short_flag_and_a_variable() {
    let directory = directory();
    let home = directory.path().to_str().unwrap();
    at_home(home, "", &["init", "--dir=~/x", "--replicas=1"]).succeed();
    assert!(directory.path().join("x/cluster.toml").exists());
    at_home(home, "", &["init", "--dir=-"]).fail(2, &["give a path"]);
    assert_eq!(fs::read_dir(home).unwrap().count(), 1);

    let cluster = Cluster::start(1, &[]);
    let home = &cluster.path("");
    fs::create_dir(cluster.path("below")).unwrap();
    let text = "version = 1\ncluster = '~/cluster.toml'\nsecret_key = '~/client.key'";
    cluster.file("below/client.toml", text);
    at_home(home, "~/below/client.toml", &["submit"])
        .feed("hello")
        .succeed();
    let tail = at_home(home, "missing.toml", &["tail", "-c", "~/client.toml"]);
    assert_eq!(tail.succeed(), "hello\n");
    for command in ["run", "status", "bench"] {
        at_home(home, "missing.toml", &[command]).fail(2, &["missing.toml"]);
    }
    // A flag that asks for a fresh cluster overrules the variable.
    at_home(home, "missing.toml", &["bench", "--crash", "2"]).fail(2, &["tolerates 1"]);
}

#[test]
fn a_dash_is_standard_input_or_output() {
    let cluster = Cluster::start(1, &[]);
    cluster.submit(0, "a\nb\n");
    let home = &cluster.path("");
    let mut export = Command::new(env!("CARGO_BIN_EXE_alea"));
    export.args(["export", "-c", "client.toml", "--output", "-"]);
    let export = export.current_dir(home).output().unwrap();
    assert!(export.status.success() && !fs::exists(cluster.path("-")).unwrap());
    let verify = ["verify", "--cluster", "cluster.toml", "--export", "-"];
    let verdict = at_home(home, "", &verify).feed(export.stdout).succeed();
    assert!(verdict.starts_with("Sound: 2 transactions"), "{verdict}");

    let config = fs::read(cluster.path("client.toml")).unwrap();
    assert_eq!(
        at_home(home, "-", &["tail"]).feed(config).succeed(),
        "a\nb\n"
    );
    at_home(home, "-", &["submit"]).fail(2, &["two files"]);
    at_home(home, "", &["client", "revoke", "--cluster=-", "--name=a"])
        .fail(2, &["cannot be changed"]);
}

#[test]
fn reading_starts_at_the_oldest_position_or_near_the_end() {
    let mut cluster = Cluster::init(4, &["--retention-bytes", "256KiB"]);
    (0..4).for_each(|id| cluster.spawn(id, &["--batch-size", "1"]));
    let log = lines("entry", 200);
    let flags = ["--bundle", "1", "--timeout", "100"];
    // A few at a time, or the duplicates of one failover could push all of them out of the log.
    for some in Vec::from_iter(log.split_inclusive('\n')).chunks(5) {
        let submit = cluster.client("submit", &flags);
        submit.feed(some.concat()).succeed();
    }
    cluster.until("all have pruned, and are level", |status| {
        let is_idle = |name| status["counters"][name] == 0;
        status["oldest"].as_u64() > Some(0)
            && status["checkpoint"] == 200
            && ["waiting_bytes", "batch_bytes"].into_iter().all(is_idle)
    });
    let tail = |flags: &[&str]| cluster.client("tail", flags).succeed();
    for flags in [&[][..], &["--replica", "1"], &["-n", "1k"]] {
        let kept = tail(flags);
        assert!(
            !kept.is_empty() && kept != log && log.ends_with(&kept),
            "{kept}"
        );
    }
    assert_eq!(tail(&["--count", "1"]).lines().count(), 1);
    assert!(tail(&["-n", "2"]).lines().eq(log.lines().skip(198)));
    assert_eq!(tail(&["--from", "End"]), "");
    cluster.client("tail", &["-n", "+2"]).fail(2, &["--from"]);
    cluster
        .client("tail", &["--from", "0"])
        .fail(1, &["no longer kept", "--from"]);
    let wrote = cluster
        .client("export", &["--output", &cluster.path("log.alea")])
        .succeed();
    assert!(!wrote.contains("from position 0"), "{wrote}");

    let follower = cluster.client("tail", &["--from", "end", "--follow"]);
    eventually("the follower sees a new transaction", || {
        cluster.submit(0, "new\n");
        follower.stdout().starts_with("new\n").then_some(())
    });
}

#[test]
fn a_client_that_was_never_admitted_is_told_how_to_be() {
    let cluster = Cluster::start(4, &[]);
    let copy = cluster.file("copy.toml", fs::read(cluster.path("cluster.toml")).unwrap());
    let home = &cluster.path("new");
    alea(&[
        "client",
        "issue",
        "--cluster",
        &copy,
        "--name",
        "new",
        "--dir",
        home,
    ])
    .succeed();
    let start = |words: &[&str]| at_home(home, "client.toml", words);
    let commands = [
        &["status"][..],
        &["status", "--replica", "1"],
        &["submit"],
        &["tail"],
        &["tail", "--count", "1"],
        &["tail", "--replica", "1"],
        &["tail", "--replica", "1", "--count", "1"],
        &["export", "--output", "log.alea"],
        &["bench"],
    ];
    for process in commands.map(|words| start(words).feed("hello\n")) {
        let error = process.fail(1, &["alea client admit"]).stderr;
        assert!(!error.contains("Start"), "{error}");
    }
    for process in [["tail", "--follow"], ["status", "--watch"]].map(|words| start(&words)) {
        let said = || process.stdout() + &process.stderr();
        eventually("it names the remedy", || {
            said().contains("client admit").then_some(())
        });
    }
    fs::copy(
        cluster.path("cluster.toml"),
        cluster.path("new/cluster.toml"),
    )
    .unwrap();
    start(&["status"]).fail(2, &["alea client admit"]);
}

#[test]
fn status_and_waiting_commands_name_why_the_cluster_cannot_order() {
    let mut cluster = Cluster::start(4, &[]);
    cluster.submit(0, "before\n");
    cluster.assert_logs("before\n");
    cluster.until("all are healthy", |status| status["healthy"] == true);
    cluster.client("status", &["--all"]).succeed();
    cluster.kill(3);
    cluster.client("status", &["--replica", "0"]).succeed();
    for flags in [&["--all"][..], &["--replica", "3"]] {
        cluster
            .client("status", flags)
            .fail(1, &["replica 3: connection refused"]);
    }
    cluster
        .client("status", &["--replica", "4"])
        .fail(2, &["no replica 4"]);

    cluster.kill(2);
    let follower = cluster.client("tail", &["--follow"]);
    eventually("the follower is told", || {
        follower.stderr().contains("replicas 2, 3").then_some(())
    });
    for id in [2, 3] {
        fs::remove_dir_all(cluster.path(&format!("replica-{id}/data"))).unwrap();
        cluster.spawn(id, &["--rejoin"]);
    }
    cluster.until_up();
    let submit = cluster
        .client("submit", &["--timeout", "100"])
        .feed("during\n");
    eventually("the writer is told", || {
        submit.stderr().contains("rejoining").then_some(())
    });
    let table = cluster
        .client("status", &[])
        .fail(1, &["cannot order", "rejoining"])
        .stdout;
    assert!(table.contains("it is rejoining"), "{table}");
    let wiped = &cluster.status()[3];
    assert!(wiped["up"] == true && wiped["healthy"] == false);
    assert!(
        wiped["troubles"]
            .to_string()
            .contains(r#""name":"rejoining""#)
    );
    let tail = cluster.client("tail", &["--replica", "3"]).finish().stderr;
    assert!(
        tail.contains("may be behind") && tail.contains("rejoining"),
        "{tail}"
    );
}

#[test]
fn a_refused_reader_is_told_the_limit_and_a_follower_gets_in_later() {
    let mut cluster = Cluster::init(1, &[]);
    cluster.set(0, "readers_max = 1");
    cluster.spawn(0, &[]);
    let log = cluster.submit(0, "one\n");
    let follow = || cluster.client("tail", &["--replica", "0", "--follow"]);
    let first = follow();
    eventually("the first reads", || (first.stdout() == log).then_some(()));
    let second = follow();
    for flags in [
        &["--timeout", "2"][..],
        &["--timeout", "2", "--replica", "0"],
    ] {
        let refused = cluster.client("tail", flags).fail(1, &["readers_max"]);
        assert!(!refused.stderr.contains("Start"), "{refused:?}");
    }
    eventually("the second is told", || {
        second.stderr().contains("readers_max").then_some(())
    });
    drop(first);
    eventually("the second reads", || {
        (second.stdout() == log).then_some(())
    });
}

#[test]
fn a_displaced_writer_confirms_everything_once_and_in_order() {
    let mut cluster = Cluster::init(1, &[]);
    cluster.set(0, "clients_max = 1");
    cluster.spawn(0, &[]);
    cluster.until_up();
    let mut submit = cluster.client("submit", &["--positions", "--timeout", "100"]);
    let (mut input, log) = (submit.stdin(), lines("entry", 5));
    for (before, line) in log.lines().enumerate() {
        writeln!(input, "{line}").unwrap();
        cluster.client("status", &[]).finish();
        eventually("the line is confirmed", || {
            (submit.stdout().lines().count() > before).then_some(())
        });
    }
    drop(input);
    assert_eq!(submit.succeed(), "0\n1\n2\n3\n4\n");
    let displaced = r#"alea_connections_turned_away_total{port="client",kind="clients"}"#;
    assert!(metric(&cluster, 0, displaced) > 0);
    cluster.assert_logs(&log);
}

#[test]
fn watching_keeps_its_connection() {
    let cluster = Cluster::start(1, &[]);
    let watch = cluster.client("status", &["--watch", "--timeout", "100"]);
    let connections_after = |tables| {
        eventually("it redraws", || {
            (watch.stdout().matches("log hash").count() >= tables).then_some(())
        });
        let series = r#"alea_connections_admitted_total{port="client",kind="clients"}"#;
        metric(&cluster, 0, series)
    };
    cluster.until_logged(0, "serving HTTP");
    assert_eq!(connections_after(2), connections_after(6));
}

/// A new terminal of 80 columns: the user's side, and the program's.
fn terminal() -> (File, File) {
    let (mut user, mut program) = (0, 0);
    // SAFETY: it writes two new descriptors, which nothing else owns.
    let sides = unsafe {
        assert_eq!(
            libc::openpty(&mut user, &mut program, null_mut(), null(), null()),
            0
        );
        (File::from_raw_fd(user), File::from_raw_fd(program))
    };
    let size = Winsize {
        ws_row: 24,
        ws_col: 80,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    tcsetwinsize(&sides.0, size).unwrap();
    rustix::io::ioctl_fionbio(&sides.0, true).unwrap();
    sides
}

#[test]
fn watching_fits_the_terminal_and_leaves_it_as_it_was() {
    let cluster = Cluster::start(1, &[]);
    for signal in [
        None,
        Some(Signal::INT),
        Some(Signal::TERM),
        Some(Signal::HUP),
    ] {
        let (mut user, program) = terminal();
        let modes = || tcgetattr(&program).unwrap().local_modes;
        let found = modes();
        let mut command = Command::new(env!("CARGO_BIN_EXE_alea"));
        command.args([
            "status",
            "--watch",
            "--config",
            &cluster.path("client.toml"),
        ]);
        command
            .stdin(program.try_clone().unwrap())
            .stdout(program.try_clone().unwrap());
        let own = program.try_clone().unwrap();
        let take_terminal = move || Ok(setsid().and_then(|_| ioctl_tiocsctty(&own))?);
        // SAFETY: between fork and exec the closure makes two system calls and allocates nothing.
        let mut watch = unsafe { command.pre_exec(take_terminal) }.spawn().unwrap();
        let mut shown = Vec::new();
        eventually("it shows rates, and reads keys", || {
            let _ = user.read_to_end(&mut shown);
            let has_rates = String::from_utf8_lossy(&shown).contains("tx/s");
            (has_rates && !modes().contains(LocalModes::ECHO)).then_some(())
        });
        match signal {
            Some(signal) => kill_process(Pid::from_child(&watch), signal).unwrap(),
            None => user.write_all(b"q").unwrap(),
        }
        eventually("it ends", || watch.try_wait().unwrap());
        assert!(watch.wait().unwrap().success());
        assert_eq!(modes(), found);
        for line in String::from_utf8_lossy(&shown).lines() {
            assert!(line.rsplit("\x1b[2K").next().unwrap().len() <= 80, "{line}");
        }
    }
}

#[test]
fn local_sets_a_long_log_aside() {
    let cluster = Cluster::init(1, &[]);
    let local = alea(&["local", "--dir", &cluster.path("")]);
    eventually("it runs", || {
        local.stdout().contains("Running").then_some(())
    });
    let log = File::options()
        .write(true)
        .open(cluster.path("replica-0/replica.log"))
        .unwrap();
    log.set_len(20 << 20).unwrap();
    eventually("the log is short", || {
        (log.metadata().unwrap().len() < 1 << 20).then_some(())
    });
    assert!(
        fs::metadata(cluster.path("replica-0/replica.log.1"))
            .unwrap()
            .len()
            >= 20 << 20
    );
}

//! The limits of an ordinary user's account, and what else keeps a replica from starting.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Resource, Rlimit, geteuid, getrlimit, setrlimit};

use crate::harness::{Cluster, Process};

const NOBODY: u32 = 65_534;

fn limit_memlock(bytes: u64) -> std::io::Result<()> {
    let bytes = Some(bytes.min(getrlimit(Resource::Memlock).maximum.unwrap_or(bytes)));
    Ok(setrlimit(
        Resource::Memlock,
        Rlimit {
            current: bytes,
            maximum: bytes,
        },
    )?)
}

#[test]
fn too_low_a_memlock_limit_is_named_with_its_remedy() {
    let cluster = Cluster::init(1, &[]);
    cluster
        .run_confined(0, || limit_memlock(64 << 10))
        .fail(1, &["memlock is 64 KiB", "ulimit -l"]);
}

#[test]
fn four_replicas_run_as_an_ordinary_user_within_8_mib_of_locked_memory() {
    let mut cluster = Cluster::init(4, &[]);
    // That user may not be able to reach the build directory, so all it needs is given by
    // relative paths from its working directory.
    // Another process copies it: a file that this one had open could be busy in a forked child.
    let mut copy = Command::new("cp");
    assert!(
        copy.args([env!("CARGO_BIN_EXE_alea"), &cluster.path("alea")])
            .status()
            .unwrap()
            .success()
    );
    if geteuid().is_root() {
        let mut chown = Command::new("chown");
        assert!(
            chown
                .args(["-R", &NOBODY.to_string(), &cluster.path("")])
                .status()
                .unwrap()
                .success()
        );
    }
    for id in 0..4 {
        let mut command = Command::new("./alea");
        command.current_dir(cluster.path("")).args([
            "run",
            "--config",
            &format!("replica-{id}/replica.toml"),
        ]);
        let confine = || {
            limit_memlock(8 << 20)?;
            if geteuid().is_root() {
                rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(NOBODY))?;
            }
            Ok(())
        };
        // SAFETY: between fork and exec the closure makes only system calls.
        unsafe { command.pre_exec(confine) };
        cluster.adopt(id, Process::spawn(&mut command));
    }
    cluster.until_up();
    let log = cluster.submit(0, "unprivileged\n");
    cluster.assert_logs(&log);
}

#[test]
fn the_doctor_fails_for_whatever_run_refuses_and_in_the_same_words() {
    for setting in [
        "http_certificate = \"missing.crt\"\nhttp_key = \"replica.key\"",
        "http_token = \"../short.token\"",
        "readers_max = 1000",
        "listen_http = \"127.0.0.1:TAKEN\"",
        "data = \"../replica-1/data\"",
    ] {
        let cluster = Cluster::init(4, &[]);
        let token = cluster.file("short.token", "short");
        std::fs::set_permissions(token, PermissionsExt::from_mode(0o600)).unwrap();
        let taken = std::net::TcpListener::bind(("127.0.0.1", 0)).unwrap();
        let port = taken.local_addr().unwrap().port().to_string();
        cluster.set(0, &setting.replace("TAKEN", &port));
        let [run, doctor] = ["run", "doctor"].map(|verb| {
            let mut command = Command::new("sh");
            command.args(["-c", r#"ulimit -n 1024 && exec "$@""#, "sh"]);
            command.args([env!("CARGO_BIN_EXE_alea"), verb, "-c"]);
            Process::spawn(command.arg(cluster.path("replica-0/replica.toml"))).finish()
        });
        let cause = (run.stderr.lines()).find_map(|line| line.strip_prefix("error: "));
        assert!(doctor.stdout.contains(cause.unwrap()), "{run:?} {doctor:?}");
        assert_eq!(doctor.code, Some(1));
    }
}

//! The limits of an ordinary user's account.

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

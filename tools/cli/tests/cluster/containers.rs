//! What `tools/deploy` ships, run for real: the seccomp profile in runc, and the unit in systemd.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Cluster, Process, can, can_as_root, directory, eventually, long_lines};

/// The user and the working directory of the Dockerfile.
const USER: u32 = 10_001;
const HOME: &str = "/var/lib/alea";

fn deployed(name: &str) -> PathBuf {
    let tools = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    tools.join("deploy").join(name)
}

fn shipped_profile() -> Value {
    serde_json::from_slice(&fs::read(deployed("seccomp.json")).unwrap()).unwrap()
}

/// Starts containers as `compose.yaml` does, but from this machine's libraries and on its network.
struct Runtime {
    bundles: TempDir,
    volume: String,
    profile: Value,
    names: Vec<String>,
}

impl Runtime {
    fn new(cluster: &Cluster, profile: Value) -> Self {
        let (volume, owner) = (cluster.path(""), format!("{USER}:{USER}"));
        Process::spawn(Command::new("chown").args(["-R", &owner, &volume])).succeed();
        Self {
            bundles: directory(),
            volume,
            profile,
            names: Vec::new(),
        }
    }

    fn runc(&self, action: &str) -> Command {
        let mut runc = Command::new("runc");
        runc.arg("--root").arg(self.bundles.path().join("state"));
        runc.arg(action);
        runc
    }

    /// Runs a shell command in a new container. The process passes on signals and the exit status.
    fn run(&mut self, command: &str) -> Process {
        // The name is also that of a control group, which all tests share.
        let name = format!("alea-test-{:x}", rand::random::<u64>());
        let bundle = self.bundles.path().join(&name);
        fs::create_dir_all(bundle.join("rootfs")).unwrap();
        let config = self.specification(command).to_string();
        fs::write(bundle.join("config.json"), config).unwrap();
        let process = Process::spawn(self.runc("run").arg("--bundle").arg(bundle).arg(&name));
        self.names.push(name);
        process
    }

    fn specification(&self, command: &str) -> Value {
        let bind = |from: &str, to: &str, mode: &str| {
            let options = ["bind", mode];
            json!({"source": from, "destination": to, "options": options})
        };
        let mut mounts = vec![
            json!({"destination": "/proc", "type": "proc"}),
            json!({"destination": "/dev", "type": "tmpfs", "source": "tmpfs"}),
            bind(env!("CARGO_BIN_EXE_alea"), "/opt/alea", "ro"),
            bind(&self.volume, HOME, "rw"),
        ];
        let shared = ["/bin", "/etc/hosts", "/lib", "/lib64", "/sys", "/usr"].into_iter();
        let present = shared.filter(|path| Path::new(path).exists());
        mounts.extend(present.map(|path| bind(path, path, "ro")));
        json!({
            "ociVersion": "1.0.2",
            "root": {"path": "rootfs", "readonly": true},
            "mounts": mounts,
            "process": {
                "args": ["/bin/sh", "-c", format!("exec {command}")],
                "env": ["PATH=/opt:/bin"],
                "cwd": HOME,
                "user": {"uid": USER, "gid": USER},
                "capabilities": {},
                "noNewPrivileges": true,
            },
            "linux": {
                "namespaces": [{"type": "ipc"}, {"type": "mount"}, {"type": "pid"}],
                "seccomp": self.profile,
            },
        })
    }

    fn replica(&mut self, id: usize) -> Process {
        self.run(&format!("alea run --config replica-{id}/replica.toml"))
    }
}

/// A container outlives a `runc run` that is killed.
impl Drop for Runtime {
    fn drop(&mut self) {
        for name in &self.names {
            let mut delete = self.runc("delete");
            let _ = (delete.args(["--force", name]).stderr(Stdio::null())).status();
        }
    }
}

/// The answer of replica 0, which must be a 200.
fn http(cluster: &Cluster, request: &str, body: &str) -> String {
    let address = ("localhost", cluster.ports.base + 2);
    let mut stream = eventually("HTTP is served", || TcpStream::connect(address).ok());
    let token = fs::read_to_string(cluster.path("http.token")).unwrap();
    let (token, length) = (token.trim(), body.len());
    write!(
        stream,
        "{request} HTTP/1.1\r\nHost: alea\r\nAuthorization: Bearer {token}\r\n\
         Connection: close\r\nContent-Length: {length}\r\n\r\n{body}"
    )
    .unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 200"), "{request}: {answer}");
    answer
}

#[test]
fn a_cluster_rolls_prunes_serves_and_restarts_under_the_shipped_seccomp_profile() {
    if !can_as_root(&["runc"]) {
        return;
    }
    let flags = [
        "--hosts=localhost",
        "--segment-bytes=1MiB",
        "--retention-bytes=4MiB",
    ];
    let mut cluster = Cluster::init(4, &flags);
    let mut runtime = Runtime::new(&cluster, shipped_profile());
    runtime.run("alea init --dir another").succeed();
    let doctor = "alea doctor --config replica-0/replica.toml";
    runtime.run(doctor).succeed();
    (0..4).for_each(|id| cluster.adopt(id, runtime.replica(id)));
    cluster.until_linked();

    // A log keeps its last rounds whatever its retention, so pruning takes many batches.
    let mut load = runtime.run("alea submit --config client.toml --bundle 1");
    let (mut input, mut count) = (load.stdin(), 0);
    let files = fs::read_dir(cluster.path("replica-0/data")).unwrap();
    let segments = (files.map(|file| file.unwrap().path()))
        .filter(|file| file.extension().is_some_and(|kind| kind == "segment"));
    let first_segment = segments.max().unwrap();
    eventually("a segment is pruned", || {
        let lines = long_lines("load", 4, 10_000);
        input.write_all(lines.as_bytes()).unwrap();
        count += 4;
        (!first_segment.exists()).then_some(())
    });
    drop(input);
    load.succeed();
    http(&cluster, "POST /v1/transactions", "before");
    cluster.replica(0).signal(rustix::process::Signal::HUP);
    cluster.until_logged(0, "reloaded");

    (0..4).for_each(|id| cluster.stop(id));
    (0..4).for_each(|id| cluster.adopt(id, runtime.replica(id)));
    cluster.until_linked();
    http(&cluster, "POST /v1/transactions", "after");
    cluster.until("all have both", |status| status["position"] == count + 2);
    let page = http(&cluster, &format!("GET /v1/log?from={count}"), "");
    assert!(page.contains(&hex::encode("before")), "{page}");
    http(&cluster, "GET /metrics", "");
    let tail = format!("alea tail --config client.toml --from {count}");
    assert_eq!(runtime.run(&tail).succeed(), "before\nafter\n");
    runtime.run("alea status --config client.toml").succeed();
    (0..4).for_each(|id| cluster.stop(id));
}

#[test]
fn a_system_call_that_the_profile_blocks_is_named_by_run_and_doctor() {
    if !can_as_root(&["runc"]) {
        return;
    }
    for call in ["pwritev", "fdatasync", "sendto"] {
        let mut profile = shipped_profile();
        let allowed = profile["syscalls"][0]["names"].as_array_mut().unwrap();
        allowed.retain(|name| name != call);
        let cluster = Cluster::init(1, &[]);
        let mut runtime = Runtime::new(&cluster, profile);
        runtime.replica(0).fail(1, &[call, "seccomp.json"]);
        let doctor = runtime.run("alea doctor --config replica-0/replica.toml");
        let doctor = doctor.finish();
        assert_eq!(doctor.code, Some(1), "{doctor:?}");
        assert!(doctor.stdout.contains(call), "{doctor:?}");
    }
}

#[test]
fn the_shipped_unit_starts_reloads_and_restarts_under_systemd() {
    let has_systemd = Path::new("/usr/lib/systemd/systemd").exists();
    if can_as_root(&["runc", "kill"]) && can("systemd", has_systemd) {
        let mut trial = Command::new(deployed("try-unit"));
        let trial = Process::spawn(trial.arg(env!("CARGO_BIN_EXE_alea")));
        let steps = trial.outlast().succeed();
        assert!(steps.contains("ok: it comes up after that"), "{steps}");
    }
}

//! Stand-ins for a server's disks and system files. All need root.

use std::fs;
use std::process::Command;

use crate::harness::{Cluster, Process};

#[track_caller]
pub fn run(program: &str, arguments: &[&str]) {
    let _watchdog = crate::watchdog::Watchdog::start();
    let output = Command::new(program).args(arguments).output().unwrap();
    assert!(output.status.success(), "{program}: {output:?}");
}

/// A file system of its own under a replica's data directory. Drop it before the cluster.
pub struct Disk(pub String);

impl Disk {
    pub const PROGRAMS: &[&str] = &["mount", "mkfs.ext4", "fsfreeze"];

    pub fn ext4(cluster: &Cluster, id: usize, mebibytes: u64) -> Self {
        let image = cluster.path(&format!("disk-{id}"));
        let file = fs::File::create(&image).unwrap();
        file.set_len(mebibytes << 20).unwrap();
        run("mkfs.ext4", &["-q", "-m", "0", "-b", "4096", &image]);
        Self::mount(cluster, id, &["-o", "loop", &image])
    }

    pub fn in_memory(cluster: &Cluster, id: usize, kind: &str) -> Self {
        Self::mount(cluster, id, &["-t", kind, "none"])
    }

    fn mount(cluster: &Cluster, id: usize, source: &[&str]) -> Self {
        let data = cluster.path(&format!("replica-{id}/data"));
        let aside = format!("{data}.aside");
        fs::rename(&data, &aside).unwrap();
        fs::create_dir(&data).unwrap();
        run("mount", &[source, &[&data]].concat());
        let disk = Self(data);
        run("cp", &["-a", &format!("{aside}/."), &disk.0]);
        disk
    }

    pub fn freeze(&self) {
        run("fsfreeze", &["--freeze", &self.0]);
    }

    pub fn thaw(&self) {
        run("fsfreeze", &["--unfreeze", &self.0]);
    }

    /// Takes all of the free space but `mebibytes`, with a file of this name.
    pub fn fill(&self, name: &str, mebibytes: u64) {
        let system = rustix::fs::statvfs(&self.0).unwrap();
        let bytes = (system.f_bavail * system.f_frsize).saturating_sub(mebibytes << 20);
        let file = fs::File::create(format!("{}/{name}", self.0)).unwrap();
        // With nothing to be left, the file's own tables do not fit. It keeps what it got.
        let _ = rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, bytes);
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // A process cannot even be killed while it waits for a frozen disk.
        for (program, flag) in [("fsfreeze", "--unfreeze"), ("umount", "--lazy")] {
            let _ = Command::new(program).args([flag, &self.0]).output();
        }
    }
}

/// Runs `alea VERB` for a replica that alone sees each first path in place of the second.
pub fn with_files(cluster: &Cluster, verb: &str, id: usize, files: &[(&str, &str)]) -> Process {
    let script = r#"while [ "$1" != -- ]; do mount --bind "$1" "$2" || exit 9; shift 2; done; shift; exec "$@""#;
    let config = cluster.path(&format!("replica-{id}/replica.toml"));
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", script, "sh"]);
    command.args(files.iter().flat_map(|(mock, real)| [mock, real]));
    command.args(["--", env!("CARGO_BIN_EXE_alea"), verb, "--config", &config]);
    Process::spawn(&mut command)
}

//! A replica under a CPU quota, as in a container that has no cpuset.

use std::fs::{self, File};
use std::path::PathBuf;

use rustix::process::Pid;
use rustix::thread::sched_getaffinity;

use crate::harness::{Cluster, can};

/// A cgroup that may use one CPU's worth of time.
struct Quota(PathBuf);

impl Quota {
    fn new() -> Option<Self> {
        let versions = [
            ("/sys/fs/cgroup/cpu", "cpu.cfs_quota_us"),
            ("/sys/fs/cgroup", "cpu.max"),
        ];
        versions.into_iter().find_map(|(root, file)| {
            let quota = Self(format!("{root}/alea-test-{}", std::process::id()).into());
            fs::create_dir(&quota.0).ok()?;
            let mut file = File::options().write(true).open(quota.0.join(file)).ok()?;
            std::io::Write::write_all(&mut file, b"100000").ok()?;
            Some(quota)
        })
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

#[test]
fn under_a_cpu_quota_auto_pins_no_thread() {
    let all = sched_getaffinity(None).unwrap();
    let quota = Quota::new().filter(|_| all.count() > 1);
    if !can("two CPUs, and a cgroup with a CPU quota", quota.is_some()) {
        return;
    }
    let members = quota.as_ref().unwrap().0.join("cgroup.procs");
    let members = File::options().write(true).open(members).unwrap();
    let mut cluster = Cluster::init(1, &[]);
    let join = move || Ok(rustix::io::write(&members, b"0").map(drop)?);
    cluster.adopt(0, cluster.run_confined(0, join));
    cluster.submit(0, "ordered\n");
    for thread in fs::read_dir(format!("/proc/{}/task", cluster.replica(0).pid())).unwrap() {
        let id = thread
            .unwrap()
            .file_name()
            .to_str()
            .unwrap()
            .parse()
            .unwrap();
        // A thread may have ended meanwhile.
        assert_eq!(sched_getaffinity(Pid::from_raw(id)).unwrap_or(all), all);
    }
}

//! A directory that is removed however the benchmark ends, even by SIGKILL.
//!
//! A child process makes the directory and reads a pipe. The benchmark and each replica hold the
//! other end, so the pipe closes when the last of them has ended, and the child removes what it made.

use std::fs::File;
use std::io::{self, BufRead, PipeWriter, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use alea_command::children::this_program;
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{note, quoted};
use rustix::fs::{Access, access, statfs, statvfs};

/// The magic numbers of tmpfs and ramfs, where a sync costs nothing.
const MEMORY_FILE_SYSTEMS: [u32; 2] = [0x0102_1994, 0x8584_58f6];

/// Make a temporary directory, print its path, and remove it when standard input ends
#[derive(clap::Args)]
pub struct Arguments {
    parent: PathBuf,
}

pub fn execute(arguments: Arguments) -> Outcome {
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    let directory = tempfile::Builder::new()
        .prefix("alea-bench-")
        .tempdir_in(arguments.parent);
    let directory = directory.context("cannot make a directory")?;
    let announcement = [directory.path().as_os_str().as_bytes(), b"\0"].concat();
    if io::stdout()
        .write_all(&announcement)
        .and_then(|()| io::stdout().flush())
        .is_ok()
    {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
    }
    directory
        .close()
        .context("cannot remove the benchmark's data")
}

pub struct Scratch {
    pub path: PathBuf,
    lease: Option<PipeWriter>,
    keeper: Child,
}

impl Scratch {
    /// A new directory under `parent`, or else under the first usual place that is on a disk.
    pub fn new(parent: Option<&Path>) -> Outcome<Self> {
        let usual = [std::env::temp_dir(), "/var/tmp".into(), ".".into()];
        let on_disk = || {
            usual
                .iter()
                .find(|place| access(*place, Access::WRITE_OK).is_ok() && !is_in_memory(place))
        };
        let parent = parent.or_else(|| on_disk().map(PathBuf::as_path));
        let parent = parent.ok_or_else(|| {
            Failure::usage("found no directory on a disk for the data").and("Name one with --dir.")
        })?;
        std::fs::create_dir_all(parent)
            .and_then(|()| Ok(access(parent, Access::WRITE_OK)?))
            .map_err(|cause| {
                Failure::usage(format!("cannot write under {}: {cause}", quoted(parent)))
                    .and("Name another directory with --dir.")
            })?;
        if is_in_memory(parent) {
            note(format!(
                "warning: {} is in memory, so the figures leave out the disk",
                quoted(parent)
            ));
        }
        let (watched, lease) = io::pipe().context("cannot make a pipe")?;
        // In a process group of its own, so that Ctrl-C reaches only the benchmark.
        let keeper = Command::new(this_program()?)
            .process_group(0)
            .args(["scratch", "--"])
            .arg(parent)
            .stdin(watched)
            .stdout(Stdio::piped())
            .spawn();
        let mut scratch = Self {
            path: PathBuf::new(),
            lease: Some(lease),
            keeper: keeper.context("cannot start a process")?,
        };
        let announcement = io::BufReader::new(scratch.keeper.stdout.take().expect("it is piped"));
        let Some(Ok(path)) = announcement.split(0).next() else {
            let problem = format!("cannot make a directory under {}", quoted(parent));
            return Err(Failure::failed(problem));
        };
        scratch.path = std::ffi::OsString::from_vec(path).into();
        Ok(scratch)
    }

    /// A standard output for a child. The directory stays until that child has ended.
    pub fn lease(&self) -> Outcome<Stdio> {
        Ok(self
            .lease
            .as_ref()
            .expect("held until dropped")
            .try_clone()
            .context("cannot share a pipe")?
            .into())
    }

    pub fn free_bytes(&self) -> u64 {
        statvfs(&self.path).map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.lease = None;
        let _ = self.keeper.wait();
    }
}

fn is_in_memory(path: &Path) -> bool {
    statfs(path).is_ok_and(|disk| MEMORY_FILE_SYSTEMS.contains(&(disk.f_type as u32)))
}

/// A new file that is written past the page cache, as a replica's log is.
pub fn create_direct(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.write(true).create_new(true);
    options.custom_flags(libc::O_DIRECT).open(path)
}

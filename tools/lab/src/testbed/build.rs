//! A build of `alea` to put to the test: this one, or another given by its path.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};

use alea_command::children::{dependent, this_program};
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{printable, quoted};

pub struct Build(PathBuf);

impl Build {
    /// The program at `path`, or else this one.
    pub fn at(path: Option<&Path>) -> Outcome<Self> {
        let build = Self(match path {
            // Made absolute, so that a bare name is not looked up on the PATH.
            Some(path) => std::path::absolute(path).unwrap_or(path.into()),
            None => this_program()?,
        });
        let version = output(build.command().arg("--version"));
        if !version.is_ok_and(|version| version.starts_with("alea ")) {
            let problem = format!("{} is not a build of alea", quoted(&build.0));
            return Err(Failure::usage(problem).and("Give the path of the program itself."));
        }
        Ok(build)
    }

    /// The program, which does not outlive this one. Its log is read, so its level is fixed.
    pub fn command(&self) -> Command {
        let mut command = dependent(&self.0);
        command.env("ALEA_LOG", "info").stdin(Stdio::null());
        command
    }

    /// Whether it has this subcommand, which an early release may not.
    pub fn has_command(&self, name: &str) -> bool {
        output(self.command().args([name, "--help"])).is_ok()
    }
}

/// Runs a [`Build::command`] to its end, and returns what it printed unless it failed.
pub fn output(command: &mut Command) -> Outcome<String> {
    let name = quoted(command.get_program().as_ref());
    let output = command.output().context(&format!("cannot run {name}"))?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into());
    }
    let action = command.get_args().next().unwrap_or_default().display();
    let cause = cause(&output.stderr, output.status);
    Err(Failure::failed(format!("{name} {action}: {cause}")))
}

/// Why a command failed: the first line of its error, or else how it ended.
pub fn cause(stderr: &[u8], status: ExitStatus) -> String {
    let error = String::from_utf8_lossy(stderr);
    let cause = error.lines().find_map(|line| line.strip_prefix("error: "));
    cause.map_or(status.to_string(), printable)
}

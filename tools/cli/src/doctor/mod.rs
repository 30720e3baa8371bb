//! `alea doctor`: checks that a machine can run a replica well, and says how to mend it.

mod disk;
mod host;
mod peers;
mod start;

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{counted, printable, quoted, say};
use alea_config::ReplicaConfig;
use serde::Serialize;

/// Check this machine, and with --config a replica's files and peers
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea doctor                                       the machine, and the disk of this directory
  alea doctor --config demo/replica-0/replica.toml

It writes up to 64 MiB to an unnamed file to time the disk. Exit status 1 means that a check failed.")]
pub struct Arguments {
    /// The replica's replica.toml
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warn,
    Fail,
}

#[derive(Serialize)]
struct Finding {
    check: String,
    verdict: Verdict,
    found: String,
    fix: Option<String>,
}

impl Finding {
    fn ok(check: impl Into<String>, found: impl Into<String>) -> Self {
        Self {
            check: check.into(),
            verdict: Verdict::Ok,
            found: found.into(),
            fix: None,
        }
    }

    /// Turns into `verdict`, with its fix.
    fn but(mut self, verdict: Verdict, fix: impl Into<String>) -> Self {
        (self.verdict, self.fix) = (verdict, Some(fix.into()));
        self
    }

    fn but_if(self, bad: bool, verdict: Verdict, fix: impl Into<String>) -> Self {
        if bad { self.but(verdict, fix) } else { self }
    }

    /// From what a check found, or else its error.
    fn of(check: &str, found: Result<impl Into<String>, impl ToString>) -> Self {
        match found {
            Ok(found) => Self::ok(check, found),
            Err(error) => Self::failed(check, error),
        }
    }

    /// From an error whose second line is its remedy.
    fn failed(check: &str, error: impl ToString) -> Self {
        let error = error.to_string();
        let (found, fix) = error
            .split_once('\n')
            .unwrap_or((&error, "Correct it, and run this again."));
        Self::ok(check, found).but(Verdict::Fail, fix)
    }
}

pub fn execute(arguments: Arguments) -> Outcome {
    let mut findings = vec![
        host::kernel(),
        host::io_uring(),
        start::system_calls(),
        host::tcp(),
    ];
    match arguments.config.map(ReplicaConfig::load) {
        None => {
            findings.extend(host::cores_and_memlock("auto"));
            findings.extend(disk::check(Path::new("."), None));
        }
        Some(Err(error)) => findings.push(Finding::failed("configuration", error)),
        Some(Ok(config)) => {
            findings.push(Finding::ok(
                "configuration",
                match (
                    config.cluster.member(config.advertised.member),
                    config.has_share,
                ) {
                    (Some(it), true) => format!("the keys match replica {}", it.member),
                    (Some(it), false) => format!(
                        "replica {} has no share until the keys are renewed",
                        it.member
                    ),
                    (None, _) => "the keys are not those of a member".into(),
                },
            ));
            findings.extend(host::cores_and_memlock(&config.cores));
            findings.extend(disk::check(&config.data, config.retention()));
            findings.extend(start::check(&config));
            let https_key = config.http_tls.as_ref().map(|(_, key)| key);
            findings.extend(
                [
                    Some(&config.secret_key),
                    config.http_token.as_ref(),
                    https_key,
                ]
                .into_iter()
                .flatten()
                .map(|path| secret(path)),
            );
            findings.extend(peers::check(&config));
        }
    }
    let failed = findings
        .iter()
        .filter(|finding| finding.verdict == Verdict::Fail)
        .count();
    if arguments.json {
        say(serde_json::json!({ "ok": failed == 0, "checks": findings }))?;
    } else {
        findings.iter().try_for_each(print)?;
    }
    match failed {
        0 => Ok(()),
        _ => Err(Failure::failed(format!(
            "{} failed",
            counted(failed as u64, "check")
        ))),
    }
}

fn print(finding: &Finding) -> Outcome {
    let verdict = match finding.verdict {
        Verdict::Ok => "ok",
        Verdict::Warn => "warn",
        Verdict::Fail => "FAIL",
    };
    say(format!(
        "{verdict:<5} {:<14} {}",
        finding.check,
        printable(&finding.found)
    ))?;
    finding
        .fix
        .iter()
        .try_for_each(|fix| say(format!("{:<20} {}", "", printable(fix))))
}

fn secret(path: &Path) -> Finding {
    let shown = quoted(path);
    match std::fs::File::open(path).and_then(|file| file.metadata()) {
        Ok(metadata) => {
            let mode = metadata.permissions().mode() & 0o777;
            Finding::ok("secret", format!("{shown} has mode {mode:04o}")).but_if(
                mode & 0o077 != 0,
                Verdict::Fail,
                format!("chmod 600 {shown}"),
            )
        }
        Err(cause) => Finding::failed(
            "secret",
            format!("cannot open {shown}: {cause}\nRestore it, and give it to the replica's user."),
        ),
    }
}

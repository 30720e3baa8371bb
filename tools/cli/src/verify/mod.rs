//! `alea verify`: checks a data directory, an export or a proof, trusting only `cluster.toml`.

mod proof;

use std::fs::{File, TryLockError};
use std::io::{BufReader, Read, Seek};
use std::path::{Path, PathBuf};

use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{counted, note, printable, quoted, say};
use alea_config::Cluster;
use alea_log::StdDisk;
use alea_wire::Request;
use serde::Serialize;

use crate::conventions::{self, is_standard};
use crate::export::format;
use crate::printer::{Format, Printer};

/// Check a replica's data directory, or a file from `alea export` or `alea prove`
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true), after_help = "\
Examples:
  alea verify --cluster demo/cluster.toml --data demo/replica-0/data
  alea verify --cluster demo/cluster.toml --export log.alea --json
  alea verify --cluster demo/cluster.toml --export log.alea --print
  alea verify --cluster demo/cluster.toml --proof proof.json

It needs no secret key and no running replica, and changes nothing.")]
pub struct Arguments {
    /// The cluster.toml
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
    /// The data directory of a stopped replica
    #[arg(long, value_name = "DIR", group = "source")]
    data: Option<PathBuf>,
    /// A file from `alea export`, or - for standard input
    #[arg(long, value_name = "FILE", group = "source")]
    export: Option<PathBuf>,
    /// A file from `alea prove`, or - for standard input
    #[arg(long, value_name = "FILE", group = "source")]
    proof: Option<PathBuf>,
    /// Print the export's transactions, once all of it has been found sound
    #[arg(long, value_name = "FORMAT", num_args = 0..=1, default_missing_value = "lines", conflicts_with_all = ["data", "proof", "json"])]
    print: Option<Format>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Verdict {
    sound: bool,
    problems: Vec<String>,
    #[serde(flatten)]
    extent: Option<Extent>,
}

/// What was checked.
#[derive(Serialize)]
struct Extent {
    from: u64,
    position: u64,
    log_hash: String,
    /// The position of the latest checkpoint.
    signed: Option<u64>,
    blocks: u64,
    torn_tail: bool,
}

/// What could be read, and what is wrong.
type Findings = (Option<Extent>, Vec<String>);

pub fn execute(arguments: Arguments) -> Outcome {
    let sources = [&arguments.data, &arguments.export, &arguments.proof];
    let path = sources
        .into_iter()
        .flatten()
        .next()
        .expect("clap requires one");
    conventions::one_reader_of_input(&arguments.cluster, path)?;
    let cluster = Cluster::load(&arguments.cluster)?;
    let open = || {
        let source = File::open(path)
            .map_err(|cause| Failure::usage(format!("cannot open {}: {cause}", quoted(path))))?;
        if path.is_dir() != arguments.data.is_some() {
            return Err(Failure::usage(format!(
                "{} is of the wrong kind: --data takes a directory, and --export and --proof a file",
                quoted(path)
            )));
        }
        Ok(source)
    };
    let input = || -> Outcome<Box<dyn Read>> {
        Ok(match is_standard(path) {
            true => Box::new(std::io::stdin()),
            false => Box::new(open()?),
        })
    };
    if arguments.proof.is_some() {
        return proof::check(path, input()?, &cluster, arguments.json);
    }
    let ((extent, problems), remedy) = if arguments.data.is_some() {
        (
            check_directory(path, &open()?, &cluster)?,
            "A replica repairs ordered batches from its peers. For other damage, move the directory away and start it with --rejoin.",
        )
    } else {
        (
            match arguments.print {
                Some(format) if !is_standard(path) && path.is_file() => {
                    print_export(open()?, &cluster, format)?
                }
                Some(format) => print_export(spool(input()?)?, &cluster, format)?,
                None => check_export(input()?, &cluster, |_, _| true),
            },
            "Do not rely on it. Check that cluster.toml is its cluster's, or export it again.",
        )
    };
    let verdict = Verdict {
        sound: problems.is_empty(),
        problems,
        extent,
    };
    if arguments.json {
        say(serde_json::to_string(&verdict).context("cannot write JSON")?)?;
    } else if let Some(extent) = verdict.extent.as_ref().filter(|_| verdict.sound) {
        match arguments.print {
            Some(_) => note(describe(extent)),
            None => say(describe(extent))?,
        }
    } else if verdict.problems.len() > 1 {
        verdict.problems.iter().try_for_each(say)?;
    }
    match verdict.problems.first() {
        None => Ok(()),
        Some(first) => {
            Err(Failure::failed(format!("{} is not sound: {first}", quoted(path))).and(remedy))
        }
    }
}

fn check_directory(path: &Path, directory: &File, cluster: &Cluster) -> Outcome<Findings> {
    // A running replica rolls and prunes its files, which would look like damage.
    if let Err(TryLockError::WouldBlock) = directory.try_lock_shared() {
        return Err(
            Failure::failed(format!("{} is in use by a replica", quoted(path)))
                .and("Stop it first, or check the running cluster's log with `alea export`."),
        );
    }
    let mut cluster = cluster.clone();
    cluster.follow_stored(path)?;
    let check = alea_log::verify(
        StdDisk::new(path),
        cluster.parameters(),
        alea_wire::membership::Epoch(cluster.epoch()),
        |epoch, subject, signature| cluster.has_signed(epoch, subject, signature),
    );
    let report = alea_log::block_on(check).map_err(|cause| match cause {
        alea_log::Error::NotInitialised | alea_log::Error::Mismatch { .. } => Failure::usage(cause),
        _ => Failure::failed(cause),
    })?;
    let extent = Extent {
        from: report.oldest,
        position: report.ledger.position,
        log_hash: report.ledger.log_hash.to_string(),
        signed: report.signed.map(|ledger| ledger.position),
        blocks: report.blocks,
        torn_tail: report.torn_tail,
    };
    let cause = |problem: &alea_log::Error| {
        printable(problem.to_string().lines().next().unwrap_or_default())
    };
    Ok((Some(extent), report.problems.iter().map(cause).collect()))
}

/// A copy of a pipe's contents that can be read twice.
fn spool(mut input: impl Read) -> Outcome<File> {
    let doing = "cannot keep the export in a temporary file";
    let mut file = tempfile::tempfile().context(doing)?;
    std::io::copy(&mut input, &mut file).context(doing)?;
    file.rewind().context(doing)?;
    Ok(file)
}

/// Reads it twice, since only its end shows whether the rest is true.
fn print_export(mut file: File, cluster: &Cluster, format: Format) -> Outcome<Findings> {
    let findings = check_export(&file, cluster, |_, _| true);
    if !findings.1.is_empty() {
        return Ok(findings);
    }
    file.rewind().context("cannot read the export again")?;
    let (mut printer, mut printed) = (Printer::new(format), Ok(()));
    let findings = check_export(&file, cluster, |position, request| {
        printed = printer.print((position..).zip(request.transactions()));
        printed.is_ok()
    });
    printed.map(|()| findings)
}

fn check_export(
    file: impl Read,
    cluster: &Cluster,
    see: impl FnMut(u64, Request<'_>) -> bool,
) -> Findings {
    match format::check(&mut BufReader::new(file), cluster, see) {
        Ok(contents) => {
            let extent = Extent {
                from: contents.start.position,
                position: contents.end.position,
                log_hash: contents.end.log_hash.to_string(),
                signed: Some(contents.end.position).filter(|end| *end > 0),
                blocks: contents.blocks,
                torn_tail: false,
            };
            (Some(extent), Vec::new())
        }
        Err(problem) => (None, vec![problem.to_string()]),
    }
}

fn describe(extent: &Extent) -> String {
    let signed = match extent.signed {
        Some(signed) if signed == extent.position => "The cluster signed all of it.".into(),
        Some(signed) => format!("The cluster signed the order before position {signed}."),
        None => "No checkpoint covers it yet.".into(),
    };
    let tail = if extent.torn_tail {
        "\nIts last write is unfinished, and the next start cuts it."
    } else {
        ""
    };
    format!(
        "Sound: {} from position {}, in {}. {signed}\nLog hash {}{tail}",
        counted(extent.position.saturating_sub(extent.from), "transaction"),
        extent.from,
        counted(extent.blocks, "block"),
        extent.log_hash,
    )
}

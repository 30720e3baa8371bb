//! `alea verify`: checks a data directory or an export, trusting only `cluster.toml`.

use std::fs::{File, TryLockError};
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{counted, printable, quoted, say};
use alea_config::Cluster;
use alea_log::StdDisk;
use serde::Serialize;

use crate::conventions::{self, is_standard};
use crate::export::format;

/// Check a replica's data directory, or a file from `alea export`
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true), after_help = "\
Examples:
  alea verify --cluster demo/cluster.toml --data demo/replica-0/data
  alea verify --cluster demo/cluster.toml --export log.alea --json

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

pub fn execute(arguments: Arguments) -> Outcome {
    let path = arguments
        .data
        .as_ref()
        .or(arguments.export.as_ref())
        .expect("clap requires one");
    conventions::one_reader_of_input(&arguments.cluster, path)?;
    let cluster = Cluster::load(&arguments.cluster)?;
    let open = || {
        let source = File::open(path)
            .map_err(|cause| Failure::usage(format!("cannot open {}: {cause}", quoted(path))))?;
        if path.is_dir() != arguments.data.is_some() {
            return Err(Failure::usage(format!(
                "{} is of the wrong kind: --data takes a directory, and --export a file",
                quoted(path)
            )));
        }
        Ok(source)
    };
    let ((extent, problems), remedy) = if arguments.data.is_some() {
        (
            check_directory(path, &open()?, &cluster)?,
            "A replica repairs ordered batches from its peers. For other damage, move the directory away and start it with --rejoin.",
        )
    } else {
        (
            match is_standard(path) {
                true => check_export(std::io::stdin(), &cluster),
                false => check_export(open()?, &cluster),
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
        say(describe(extent))?;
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

fn check_directory(
    path: &Path,
    directory: &File,
    cluster: &Cluster,
) -> Outcome<(Option<Extent>, Vec<String>)> {
    // A running replica rolls and prunes its files, which would look like damage.
    if let Err(TryLockError::WouldBlock) = directory.try_lock_shared() {
        return Err(
            Failure::failed(format!("{} is in use by a replica", quoted(path)))
                .and("Stop it first, or check the running cluster's log with `alea export`."),
        );
    }
    let mut cluster = cluster.clone();
    cluster.follow_stored(path)?;
    let check = alea_log::verify_epochs(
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

fn check_export(file: impl Read, cluster: &Cluster) -> (Option<Extent>, Vec<String>) {
    match format::check(&mut BufReader::new(file), cluster) {
        Ok(contents) => {
            let extent = Extent {
                from: contents.start.position,
                position: contents.end.position,
                log_hash: contents.end.log_hash.to_string(),
                signed: Some(contents.end.position),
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

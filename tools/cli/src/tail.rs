//! `alea tail`: prints the ordered log.

use std::path::PathBuf;
use std::time::Duration;

use alea_client::{ClientConfig, Error};
use alea_command::diagnosis::{Diagnosis, joined};
use alea_command::failure::Outcome;
use alea_command::terminal::note;
use alea_command::values;
use alea_wire::MemberId;

use crate::cursor::{Cursor, Silence, advice, config_with, vouched_end};
use crate::printer::{Format, Printer};

/// How long a replica gets to say where the log ends, when others can say it too.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

/// Print the ordered log, one transaction per line
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea tail --config demo/client.toml
  alea tail --config demo/client.toml -n 10 --follow
  alea tail --config demo/client.toml --from 1000 --count 10 --format json
  alea tail --config demo/client.toml --replica 2 --from end --follow")]
pub struct Arguments {
    /// The client.toml of the cluster
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Read this replica's own log, instead of what f+1 replicas vouch for
    #[arg(long, value_name = "I", value_parser = values::member)]
    replica: Option<MemberId>,
    /// The first position to print, counting transactions from 0, or oldest or end
    #[arg(long, value_name = "POS", default_value = "oldest", value_parser = start)]
    from: Start,
    /// Start this many transactions before the current end
    #[arg(long, short = 'n', alias = "lines", value_name = "K", conflicts_with = "from", value_parser = last)]
    last: Option<u64>,
    /// Print this many, waiting for them if need be [default: up to the current end]
    #[arg(long, value_name = "K", value_parser = values::whole::<u64>)]
    count: Option<u64>,
    /// Do not stop at the current end, nor when replicas are unreachable
    #[arg(long, short)]
    follow: bool,
    /// How to print a transaction
    #[arg(long, value_enum, default_value_t = Format::Lines)]
    format: Format,
    /// Give up when the log cannot be read for this long
    #[arg(long, value_name = "SECS", default_value = "10", value_parser = values::positive_seconds)]
    timeout: Duration,
}

#[derive(Clone, Copy)]
enum Start {
    Oldest,
    At(u64),
    BeforeEnd(u64),
}

fn start(text: &str) -> Result<Start, &'static str> {
    match text.trim().to_lowercase().as_str() {
        "oldest" => Ok(Start::Oldest),
        "end" => Ok(Start::BeforeEnd(0)),
        _ => (values::whole(text).map(Start::At))
            .map_err(|_| "give a position such as 0 or 10k, or oldest, or end"),
    }
}

fn last(text: &str) -> Result<u64, String> {
    // To the system's tail, +K counts from the start.
    if text.trim().starts_with('+') {
        return Err("this counts from the end; to count from the start, use --from".into());
    }
    values::whole(text)
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let replica = arguments.replica;
    let mut config = config_with(&arguments.config, replica).await?;
    let start = arguments.last.map_or(arguments.from, Start::BeforeEnd);
    let silence = match arguments.count {
        _ if arguments.follow => Silence::Persists,
        Some(_) => Silence::Waits,
        None => Silence::Fails,
    };
    let needs_end = silence == Silence::Fails || matches!(start, Start::BeforeEnd(_));
    let end = match replica {
        Some(id) => end_of_replica(&config, id, needs_end, arguments.timeout).await?,
        None if needs_end => end_of_cluster(&mut config, arguments.timeout).await?,
        None => u64::MAX,
    };
    let mut cursor = match start {
        Start::Oldest => Cursor::at_least(&config, replica, 0),
        Start::At(position) => Cursor::at(&config, replica, position),
        Start::BeforeEnd(last) => Cursor::at_least(&config, replica, end.saturating_sub(last)),
    }?;
    let mut printer = Printer::new(arguments.format);
    loop {
        let stop = match arguments.count {
            Some(count) => cursor.start().saturating_add(count),
            None if arguments.follow => u64::MAX,
            None => end,
        };
        if cursor.position() >= stop {
            return Ok(());
        }
        if let Some(block) = cursor.next(silence, arguments.timeout).await? {
            printer.print(block.transactions().take_while(|(at, _)| *at < stop))?;
        }
    }
}

/// Where one replica's log ends, with a warning if it says that the cluster's may not end there.
/// If the end is not `needed`, a replica that is down is left to the reader.
async fn end_of_replica(
    config: &ClientConfig,
    id: MemberId,
    needed: bool,
    timeout: Duration,
) -> Outcome<u64> {
    let timeout = if needed {
        timeout
    } else {
        STATUS_TIMEOUT.min(timeout)
    };
    let status = match alea_client::replica_status(config, id, timeout).await {
        Ok(status) => status,
        Err(Error::Replica { .. }) if !needed => return Ok(u64::MAX),
        Err(Error::Replica { cause, .. }) => {
            let answers = vec![Err(cause); config.cluster.replicas.len()];
            let diagnosis = Diagnosis::of(config, &answers).only(Some(id));
            return Err(diagnosis.failure("cannot read the log", &advice(config, Some(id))));
        }
        Err(error) => return Err(error.into()),
    };
    let troubles = status.troubles();
    if !troubles.is_empty() {
        let causes = joined(&troubles, "; ");
        note(format!(
            "warning: the log of replica {id} may be behind the cluster's: {causes}"
        ));
    }
    Ok(status.ledger.position)
}

/// Also moves `config` on to the present epoch.
async fn end_of_cluster(config: &mut ClientConfig, timeout: Duration) -> Outcome<u64> {
    let mut observer = alea_client::Observer::new(config);
    let mut answers = observer.status(STATUS_TIMEOUT.min(timeout)).await;
    if answers.iter().flatten().count() < observer.config().cluster.committee().mostly_correct() {
        answers = observer.status(timeout).await;
    }
    *config = observer.config().clone();
    vouched_end(config, &answers).ok_or_else(|| {
        Diagnosis::of(config, &answers).failure("cannot read the log", &advice(config, None))
    })
}

//! `alea tail`: prints the ordered log.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use alea_client::{Block, ClientConfig, Error, Health, Reader};
use alea_wire::ReplicaId;

use crate::failure::{Failure, Outcome};
use crate::terminal::{note, printable, write};
use crate::values;

/// How long a replica gets to say where the log ends, when others can say it too.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
const CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// Print the ordered log, one transaction per line
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea tail --config demo/client.toml
  alea tail --config demo/client.toml --from 1000 --count 10 --format json
  alea tail --config demo/client.toml --replica 2 --follow")]
pub struct Arguments {
    /// The client.toml of the cluster
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Read this replica's own log, instead of what f+1 replicas vouch for
    #[arg(long, value_name = "I")]
    replica: Option<u16>,
    /// The first position to print, counting transactions from 0
    #[arg(long, value_name = "POS", default_value_t = 0)]
    from: u64,
    /// Print this many, waiting for them if need be [default: up to the current end]
    #[arg(long, value_name = "K")]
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

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// Its bytes; a line feed inside it is shown as \n
    Lines,
    /// Its bytes in hexadecimal
    Hex,
    /// An object with position, hex, and text (null unless it is UTF-8)
    Json,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let config = ClientConfig::load(&arguments.config)?;
    let (mut reader, needed) = match arguments.replica {
        Some(id) => (Reader::replica(&config, ReplicaId(id), arguments.from)?, 1),
        None => (
            Reader::vouched(&config, arguments.from),
            config.cluster.committee().one_correct(),
        ),
    };
    let end = match arguments.count {
        Some(count) => arguments.from.saturating_add(count),
        None if arguments.follow => u64::MAX,
        None => current_end(&config, &arguments).await?,
    };
    let mut printer = Printer::new(arguments.format);
    while reader.position() < end {
        printer.print(&next_block(&mut reader, needed, &arguments).await?, end)?;
    }
    Ok(())
}

async fn current_end(config: &ClientConfig, arguments: &Arguments) -> Outcome<u64> {
    if let Some(id) = arguments.replica {
        let status = alea_client::replica_status(config, ReplicaId(id), arguments.timeout).await;
        return Ok(status
            .map_err(|error| Failure::from(error).and("Start it, or leave out --replica."))?
            .ledger
            .position);
    }
    let committee = config.cluster.committee();
    let mut answers = alea_client::status(config, STATUS_TIMEOUT.min(arguments.timeout)).await;
    if Health::of(&answers).reachable() < committee.mostly_correct() {
        answers = alea_client::status(config, arguments.timeout).await;
    }
    let mut ends: Vec<u64> = answers
        .iter()
        .flatten()
        .map(|status| status.ledger.position)
        .collect();
    ends.sort_unstable_by(|a, b| b.cmp(a));
    ends.get(committee.faulty())
        .copied()
        .ok_or_else(|| unreadable(Health::of(&answers), committee.one_correct()))
}

fn unreadable(health: Health, needed: usize) -> Failure {
    Failure::failed(format!("cannot read the log: {health}"))
        .and(format!("It takes {needed} that agree to vouch for it. Start the others, or trust one with --replica."))
}

/// Waits without limit at the end of a healthy log, but not on one that cannot be read.
async fn next_block(reader: &mut Reader, needed: usize, arguments: &Arguments) -> Outcome<Block> {
    let may_idle = arguments.follow || arguments.count.is_some();
    let (mut healthy_at, mut warned, mut last_error) = (Instant::now(), false, None);
    loop {
        match tokio::time::timeout(CHECK_INTERVAL, reader.next()).await {
            Ok(Ok(block)) => return Ok(block),
            Ok(Err(error @ Error::Replica { .. })) => {
                last_error = Some(error);
                tokio::time::sleep(CHECK_INTERVAL).await;
            }
            Ok(Err(error)) => return Err(error.into()),
            Err(_) if may_idle && reader.health().reachable() >= needed => {
                (healthy_at, warned) = (Instant::now(), false)
            }
            Err(_) => {}
        }
        if healthy_at.elapsed() > arguments.timeout && !std::mem::replace(&mut warned, true) {
            let failure = match (arguments.replica, last_error.take()) {
                (None, _) => unreadable(reader.health(), needed),
                (Some(_), Some(error)) => error.into(),
                (Some(id), None) => Failure::failed(format!("replica {id}: no answer")),
            };
            if !arguments.follow {
                return Err(failure);
            }
            failure.report();
            note("Still trying.");
        }
    }
}

struct Printer {
    format: Format,
    /// Other clients' bytes must not steer a terminal. A pipe gets them as they are.
    terminal: bool,
    warned: bool,
    buffer: Vec<u8>,
}

impl Printer {
    fn new(format: Format) -> Self {
        Self {
            format,
            terminal: std::io::stdout().is_terminal(),
            warned: false,
            buffer: Vec::new(),
        }
    }

    fn print(&mut self, block: &Block, end: u64) -> Outcome {
        self.buffer.clear();
        for (position, transaction) in block
            .transactions()
            .take_while(|(position, _)| *position < end)
        {
            match self.format {
                Format::Lines => self.line(position, transaction),
                Format::Hex => self.buffer.extend(hex::encode(transaction).as_bytes()),
                Format::Json => {
                    let (hex, text) = (
                        hex::encode(transaction),
                        serde_json::json!(str::from_utf8(transaction).ok()),
                    );
                    let _ = write!(
                        self.buffer,
                        r#"{{"position":{position},"text":{text},"hex":"{hex}"}}"#
                    );
                }
            }
            self.buffer.push(b'\n');
        }
        write(&self.buffer)
    }

    fn line(&mut self, position: u64, transaction: &[u8]) {
        if self.terminal {
            return self
                .buffer
                .extend(printable(&String::from_utf8_lossy(transaction)).as_bytes());
        }
        let mut start = 0;
        for feed in memchr::memchr_iter(b'\n', transaction) {
            self.buffer.extend(&transaction[start..feed]);
            self.buffer.extend(br"\n");
            start = feed + 1;
        }
        self.buffer.extend(&transaction[start..]);
        if start > 0 && !std::mem::replace(&mut self.warned, true) {
            note(format!(
                r"note: transaction {position} holds a line feed, shown as \n; --format hex is exact"
            ));
        }
    }
}

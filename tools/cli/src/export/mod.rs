//! `alea export`: a range of the log, in a file that proves itself.

pub mod format;

use std::io::{BufWriter, IsTerminal, Write, stdout};
use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use alea_client::{ClientConfig, Observer};
use alea_command::diagnosis::{Diagnosis, NOTICE_AFTER};
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{counted, interruption, note, quoted, say};
use alea_command::values;
use alea_wire::Checkpoint;

use crate::conventions::{self, is_standard};
use crate::cursor::{Cursor, Silence, vouched_end};
use format::Point;

const STATUS_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Write the log up to a signed checkpoint to a file that `alea verify` can check
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea export --config demo/client.toml --output log.alea
  alea export --config demo/client.toml --from 1000000 --output recent.alea
  alea export --config demo/client.toml --output - | gzip > log.alea.gz")]
pub struct Arguments {
    /// The client.toml
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Begin with the block that holds this position [default: the oldest that is kept]
    #[arg(long, value_name = "POS", value_parser = values::whole::<u64>)]
    from: Option<u64>,
    /// The file to make, which must not exist, or - for standard output
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// Give up after this long without progress
    #[arg(long, value_name = "SECS", default_value = "30", value_parser = values::positive_seconds)]
    timeout: Duration,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let config = ClientConfig::load(&arguments.config)?;
    if is_standard(&arguments.output) {
        if stdout().is_terminal() {
            return Err(
                Failure::usage("an export is not text, and standard output is a terminal")
                    .and("Pipe it to a program, or name a file with --output."),
            );
        }
        let written = export(&config, &arguments, stdout(), "cannot write the output").await?;
        note(format!("Wrote {written}."));
        return Ok(());
    }
    let interrupted = interruption()?;
    tokio::select! {
        outcome = export_to_file(&config, &arguments) => outcome,
        () = interrupted => Err(Failure::failed("interrupted; no file was made")),
    }
}

async fn export_to_file(config: &ClientConfig, arguments: &Arguments) -> Outcome {
    let output = &arguments.output;
    conventions::must_be_new(output)?;
    let (draft, cannot_write) = conventions::draft_of(output)?;
    let written = export(config, arguments, draft.as_file(), &cannot_write).await?;
    draft.as_file().sync_all().context(&cannot_write)?;
    draft.persist_noclobber(output).context(&cannot_write)?;
    say(format!("Wrote {written} to {}.", quoted(output)))
}

/// Writes the export, and says in words what it holds.
async fn export(
    config: &ClientConfig,
    arguments: &Arguments,
    output: impl Write,
    cannot_write: &str,
) -> Outcome<String> {
    let mut observer = Observer::new(config);
    let checkpoint = covering_checkpoint(&mut observer, arguments).await?;
    let config = observer.config();
    let mut file = BufWriter::new(output);
    let positions = match checkpoint {
        Some(checkpoint) => {
            write_log(config, arguments, &checkpoint, &mut file, cannot_write).await?
        }
        None => {
            format::write_empty_log(&mut file, &config.cluster).context(cannot_write)?;
            0..0
        }
    };
    file.flush().context(cannot_write)?;
    let transactions = counted(positions.end - positions.start, "transaction");
    Ok(format!("{transactions} from position {}", positions.start))
}

/// Writes the log up to `checkpoint`, and returns the positions that it holds.
async fn write_log(
    config: &ClientConfig,
    arguments: &Arguments,
    checkpoint: &Checkpoint,
    mut file: impl Write,
    cannot_write: &str,
) -> Outcome<Range<u64>> {
    let end = checkpoint.statement.ledger;
    if arguments.from == Some(end.position) {
        let (position, log_hash) = (end.position, end.log_hash);
        let point = Point { position, log_hash };
        format::write_header(&mut file, &config.cluster, point, checkpoint)
            .context(cannot_write)?;
        return Ok(position..position);
    }
    let mut cursor = match arguments.from {
        Some(from) => Cursor::at(config, None, from),
        None => Cursor::at_least(config, None, 0),
    }?;
    let (mut start, mut reached) = (None, None);
    while cursor.position() < end.position {
        let Some(block) = cursor.next(Silence::Fails, arguments.timeout).await? else {
            continue;
        };
        let (header, batch) = block.parts();
        if start.is_none() {
            let point = Point {
                position: header.position,
                log_hash: header.previous,
            };
            format::write_header(&mut file, &config.cluster, point, checkpoint)
                .context(cannot_write)?;
            start = Some(point.position);
        }
        let requests = batch
            .requests_except(&header.skipped)
            .map(|(request, _)| request);
        format::write_block(&mut file, &requests.collect::<Vec<_>>()).context(cannot_write)?;
        reached = Some(block.log_hash());
    }
    let start = start.ok_or_else(|| {
        Failure::failed("the replicas pruned their latest checkpoint before it could be read")
            .and("Try again, or raise their retention_bytes.")
    })?;
    if reached != Some(end.log_hash) {
        return Err(Failure::failed(
            "the log that replicas serve differs from the checkpoint they signed",
        )
        .and("More of them are faulty than the cluster tolerates."));
    }
    Ok(start..end.position)
}

/// Waits for a checkpoint of all that f+1 replicas hold now, and so of all that was confirmed. None
/// if the log is empty.
async fn covering_checkpoint(
    observer: &mut Observer,
    arguments: &Arguments,
) -> Outcome<Option<Checkpoint>> {
    let (started, mut tip, mut told) = (Instant::now(), None, false);
    let from = arguments.from.unwrap_or(0);
    loop {
        let answers = observer.status(STATUS_TIMEOUT).await;
        let config = observer.config();
        tip = tip.or(vouched_end(config, &answers));
        if let Some(tip) = tip {
            let position = |checkpoint: &Checkpoint| checkpoint.statement.ledger.position;
            let offered = answers.iter().flatten().flat_map(|it| &it.checkpoint);
            let covering = offered.filter(|it| position(it) >= tip.max(from).max(1));
            let mut signed = covering.filter(|it| format::is_signed(&config.cluster, it));
            match signed.next() {
                Some(checkpoint) => return Ok(Some(checkpoint.clone())),
                None if from > tip => {
                    let length = counted(tip, "transaction");
                    let problem =
                        format!("the log has not reached position {from}: it holds {length}");
                    return Err(Failure::failed(problem).and(format!("Give --from at most {tip}.")));
                }
                None if tip == 0 => return Ok(None),
                None => {}
            }
        }
        let diagnosis = Diagnosis::of(config, &answers);
        let if_down = "Start the missing replicas.";
        if started.elapsed() > arguments.timeout || diagnosis.is_locked_out() {
            return Err(diagnosis.failure("no checkpoint covers the end of the log", if_down));
        }
        if !told && started.elapsed() > NOTICE_AFTER && !diagnosis.can_order() {
            diagnosis.notify(if_down);
            told = true;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

//! `alea export`: a range of the log, in a file that proves itself.

pub mod format;

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use alea_client::{ClientConfig, Health, Reader};
use alea_wire::Checkpoint;

use crate::failure::{Context, Failure, Outcome};
use crate::terminal::{counted, interruption, quoted, say};
use crate::values;
use format::Point;

const STATUS_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Write the log up to a signed checkpoint to a file that `alea verify` can check
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea export --config demo/client.toml --output log.alea
  alea export --config demo/client.toml --from 1000000 --output recent.alea")]
pub struct Arguments {
    /// The client.toml
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Begin with the block that holds this position
    #[arg(long, value_name = "POS", default_value_t = 0)]
    from: u64,
    /// The file to make. It must not exist
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// Give up after this long without progress
    #[arg(long, value_name = "SECS", default_value = "30", value_parser = values::positive_seconds)]
    timeout: Duration,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let interrupted = interruption()?;
    tokio::select! {
        outcome = export(&arguments) => outcome,
        () = interrupted => Err(Failure::failed("interrupted; no file was made")),
    }
}

async fn export(arguments: &Arguments) -> Outcome {
    let (config, output) = (ClientConfig::load(&arguments.config)?, &arguments.output);
    let cannot_write = format!("cannot write {}", quoted(output));
    if output.exists() {
        return Err(Failure::usage(format!("{} exists", quoted(output)))
            .and("Name a new file with --output."));
    }
    // The file gets its name only once it is whole.
    let draft = tempfile::NamedTempFile::new_in(output.parent().unwrap_or(Path::new(".")));
    let mut draft =
        draft.map_err(|cause| Failure::usage(format!("{cannot_write}: {}", cause.kind())))?;
    let checkpoint = covering_checkpoint(&config, arguments).await?;
    let end = checkpoint.statement.ledger;

    let mut file = BufWriter::new(draft.as_file_mut());
    let (mut reader, mut start) = (Reader::vouched(&config, arguments.from), None);
    let mut reached = None;
    while reader.position() < end.position {
        let Ok(block) = tokio::time::timeout(arguments.timeout, reader.next()).await else {
            return Err(Failure::failed(format!(
                "cannot read the log: {}",
                reader.health()
            )));
        };
        let block = block?;
        let (header, batch) = block.parts();
        if start.is_none() {
            let point = Point {
                position: header.position,
                log_hash: header.previous,
            };
            format::write_header(&mut file, &config.cluster, point, &checkpoint)
                .context(&cannot_write)?;
            start = Some(point.position);
        }
        let requests = batch
            .requests_except(&header.skipped)
            .map(|(request, _)| request);
        format::write_block(&mut file, &requests.collect::<Vec<_>>()).context(&cannot_write)?;
        reached = Some(block.log_hash());
    }
    if reached != Some(end.log_hash) {
        return Err(Failure::failed(
            "the log that replicas serve differs from the checkpoint they signed",
        )
        .and("More of them are faulty than the cluster tolerates."));
    }
    file.flush().context(&cannot_write)?;
    drop(file);
    draft.as_file().sync_all().context(&cannot_write)?;
    draft.persist_noclobber(output).context(&cannot_write)?;
    let start = start.unwrap_or_default();
    say(format!(
        "Wrote {} from position {start} to {}.",
        counted(end.position - start, "transaction"),
        quoted(output)
    ))
}

/// Waits for a checkpoint of all that f+1 replicas hold now, and so of all that was confirmed.
async fn covering_checkpoint(config: &ClientConfig, arguments: &Arguments) -> Outcome<Checkpoint> {
    let (started, cluster, mut tip) = (Instant::now(), &config.cluster, None);
    loop {
        let answers = alea_client::status(config, STATUS_TIMEOUT).await;
        let mut positions: Vec<u64> = answers
            .iter()
            .flatten()
            .map(|status| status.ledger.position)
            .collect();
        positions.sort_unstable();
        tip = tip.or(positions.into_iter().nth_back(cluster.committee().faulty()));
        if let Some(tip) = tip {
            if arguments.from >= tip {
                let length = counted(tip, "transaction");
                return Err(Failure::failed(format!(
                    "nothing to export from position {}: the log holds {length}",
                    arguments.from
                )));
            }
            let mut checkpoints = answers
                .iter()
                .flatten()
                .filter_map(|status| status.checkpoint.as_ref());
            if let Some(checkpoint) = checkpoints.find(|checkpoint| {
                checkpoint.statement.ledger.position >= tip
                    && format::is_signed(
                        cluster,
                        &checkpoint.statement.subject(),
                        &checkpoint.signature,
                    )
            }) {
                return Ok(checkpoint.clone());
            }
        }
        if started.elapsed() > arguments.timeout {
            return Err(Failure::failed(format!(
                "no checkpoint covers the end of the log: {}",
                Health::of(&answers)
            )));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

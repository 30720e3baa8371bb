//! `alea prove`: a small file that shows what lies at one position.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use alea_client::{ClientConfig, Error, Observer, Proof};
use alea_command::diagnosis::{Diagnosis, NOTICE_AFTER, STATUS_TIMEOUT};
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{counted, note, quoted, say};
use alea_command::values;

use crate::conventions::{self, is_standard};

/// Prove what lies at a position, to anyone who has cluster.toml
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea prove --config demo/client.toml --position 0 --output proof.json
  alea verify --cluster demo/cluster.toml --proof proof.json")]
pub struct Arguments {
    /// The client.toml
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The transaction's position, counting from 0
    #[arg(long, value_name = "POS", value_parser = values::whole::<u64>)]
    position: u64,
    /// Leave out the handovers up to this epoch, for a reader whose cluster.toml has them
    #[arg(long, value_name = "E", default_value_t = 0, value_parser = values::whole::<u32>)]
    since_epoch: u32,
    /// The file to make, which must not exist [default: standard output]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Give up after this long
    #[arg(long, value_name = "SECS", default_value = "30", value_parser = values::positive_seconds)]
    timeout: Duration,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let (config, position) = (ClientConfig::load(&arguments.config)?, arguments.position);
    let output = arguments.output.as_deref().filter(|it| !is_standard(it));
    output.map_or(Ok(()), conventions::must_be_new)?;
    let proof = tokio::select! {
        proof = alea_client::prove(&config, position) => proof.map_err(advise)?,
        failure = give_up(&config, arguments.timeout) => return Err(failure),
    };
    if let others @ 1.. = proof.others_shown() {
        let others = counted(others as u64, "other transaction");
        note(format!(
            "note: this proof also shows {others} of the same request; `alea submit --bundle 1` keeps them apart"
        ));
    }
    let json = proof.since_epoch(arguments.since_epoch).to_json();
    if json.len() >= Proof::JSON_BYTES_MAX {
        return Err(Failure::failed("with all its handovers, the proof is too large to verify")
            .and("Give its reader a recent cluster.toml, and name that file's epoch with --since-epoch."));
    }
    match output {
        Some(output) => save(output, &json),
        None => say(json),
    }
}

fn advise(error: Error) -> Failure {
    let remedy = match error {
        Error::Pruned { .. } => "Make proofs within retention_bytes, or keep exports.",
        Error::Unprovable { .. } => {
            "Upgrade every replica and change the epoch once, with `alea member vote`. For what was ordered before that, use `alea export`."
        }
        _ => "`alea status` shows how long the log is.",
    };
    Failure::failed(error).and(remedy)
}

/// Ends after `timeout`, or as soon as it is plain that the replicas do not admit this client.
async fn give_up(config: &ClientConfig, timeout: Duration) -> Failure {
    let (deadline, mut observer) = (tokio::time::sleep(timeout), Observer::new(config));
    let mut deadline = std::pin::pin!(deadline);
    loop {
        let is_over = tokio::time::timeout(NOTICE_AFTER, &mut deadline)
            .await
            .is_ok();
        let answers = observer.status(STATUS_TIMEOUT).await;
        let diagnosis = Diagnosis::of(observer.config(), &answers);
        if is_over || diagnosis.is_locked_out() {
            return diagnosis.failure("no replica gave a proof", "Start the missing replicas.");
        }
    }
}

fn save(output: &Path, json: &str) -> Outcome {
    let (mut draft, cannot_write) = conventions::draft_of(output)?;
    writeln!(draft, "{json}").context(&cannot_write)?;
    draft.as_file().sync_all().context(&cannot_write)?;
    draft.persist_noclobber(output).context(&cannot_write)?;
    say(format!("Wrote the proof to {}.", quoted(output)))
}

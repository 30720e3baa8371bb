//! `alea run`: one replica, until it is told to stop.

use std::path::PathBuf;

use alea_config::ReplicaConfig;

use crate::failure::{Context, Failure, Outcome};
use crate::terminal::interruption;
use crate::values;

/// Run one replica, until SIGINT or SIGTERM
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea run --config demo/replica-0/replica.toml
  alea run --config replica.toml --cores network=0-1,verify=2-3,agreement=4,storage=5")]
pub struct Arguments {
    /// The replica's replica.toml
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Which CPUs each role gets: auto, or a map as in the example [default: from the file]
    #[arg(long, value_name = "MAP")]
    cores: Option<String>,
    /// The most transactions in a batch [default: from the file]
    #[arg(long, value_name = "B", value_parser = values::batch_size)]
    batch_size: Option<usize>,
    /// The most batches in flight [default: from the file]
    #[arg(long, value_name = "K", value_parser = values::pipeline)]
    pipeline: Option<usize>,
    /// Bring back a replica whose data directory is lost
    #[arg(long)]
    rejoin: bool,
}

pub fn execute(arguments: Arguments) -> Outcome {
    let mut config = ReplicaConfig::load(&arguments.config)?;
    config.cores = arguments.cores.unwrap_or(config.cores);
    config.batch_size = arguments.batch_size.unwrap_or(config.batch_size);
    config.pipeline = arguments.pipeline.unwrap_or(config.pipeline);

    let replica = alea_engine::Builder::new(config)
        .rejoin(arguments.rejoin)
        .start()
        .map_err(failure)?;
    // Until here a signal ends the process at once, which a replica survives like any crash.
    let stopper = replica.stopper();
    let watch = move || {
        crate::block_on(async {
            interruption()?.await;
            stopper.stop();
            Ok(())
        })
    };
    std::thread::Builder::new()
        .name("signals".into())
        .spawn(watch)
        .context("cannot start a thread")?;
    replica.wait().map_err(failure)
}

pub fn failure(error: alea_engine::Error) -> Failure {
    if error.is_configuration() {
        Failure::usage(error)
    } else {
        Failure::failed(error)
    }
}

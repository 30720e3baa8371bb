//! `alea run`: one replica, until it is told to stop.

use std::path::{Path, PathBuf};

use alea_baselines::{Baseline, Kind, control_bytes_max};
use alea_config::ReplicaConfig;
use alea_engine::{Builder, Replica};
use tokio::signal::unix::{SignalKind, signal};

use crate::failure::{Context, Failure, Outcome};
use crate::terminal::interruption;
use crate::values;

/// Run one replica, until SIGINT or SIGTERM
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea run --config demo/replica-0/replica.toml
  alea run --config replica.toml --cores network=0-1,verify=2-3,agreement=4,storage=5

SIGHUP reloads the list of clients from cluster.toml.")]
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
    /// How `alea bench` starts a baseline, on a fresh cluster. Not for real clusters
    #[arg(long, hide = true, value_parser = Kind::ALL.map(Kind::name))]
    bench_protocol: Option<String>,
    #[command(flatten)]
    faults: crate::bench::faulty::Flags,
}

pub fn execute(arguments: Arguments) -> Outcome {
    let mut config = ReplicaConfig::load(&arguments.config)?;
    config.cores = arguments.cores.unwrap_or(config.cores);
    config.batch_size = arguments.batch_size.unwrap_or(config.batch_size);
    config.pipeline = arguments.pipeline.unwrap_or(config.pipeline);

    let builder = Builder::new(config.clone()).rejoin(arguments.rejoin);
    let mut builder = arguments.faults.apply(builder);
    if let Some(kind) = arguments.bench_protocol.as_deref().and_then(Kind::named) {
        let limit = control_bytes_max(&config.cluster.parameters());
        builder = builder.protocol(kind.name(), limit, move |settings, recovered| {
            let is_fresh = recovered.delivered.0 == 0 && recovered.votes.is_empty();
            assert!(is_fresh, "a baseline needs a cluster that has never run");
            Box::new(Baseline::new(kind, settings))
        });
    }
    let replica = builder.start().map_err(failure)?;
    let http = alea_http::Server::bind(&config).map_err(failure)?;
    crate::block_on(attend(replica, http, &arguments.config))
}

/// Serves HTTP and signals on this thread, which is not pinned, until the replica ends.
async fn attend(replica: Replica, http: alea_http::Server, path: &Path) -> Outcome {
    // Until here a signal ends the process at once, which a replica survives like any crash.
    let interrupted = interruption()?;
    let mut hang_up = signal(SignalKind::hangup()).context("cannot catch signals")?;
    let (handle, stopper) = (replica.handle(), replica.stopper());
    let ended = tokio::task::spawn_blocking(|| replica.wait());
    let reload = async {
        while hang_up.recv().await.is_some() {
            match ReplicaConfig::load(path) {
                Ok(config) => {
                    handle.set_clients(&config.cluster).await;
                    tracing::info!(
                        clients = config.cluster.clients.len(),
                        "reloaded the list of clients"
                    );
                }
                Err(error) => {
                    tracing::error!(error = ?error.to_string(), "kept the old list of clients")
                }
            }
        }
    };
    let until_interrupted = async {
        tokio::select! {
            Err(error) = http.serve(handle.clone()) => tracing::error!(%error, "cannot serve HTTP"),
            () = reload => {}
            () = interrupted => {}
        }
        stopper.stop();
        std::future::pending().await
    };
    tokio::select! {
        ended = ended => ended.context("the replica panicked")?.map_err(failure),
        never = until_interrupted => never,
    }
}

pub fn failure(error: alea_engine::Error) -> Failure {
    if error.is_configuration() {
        Failure::usage(error)
    } else {
        Failure::failed(error)
    }
}

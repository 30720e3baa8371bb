//! `alea run`: one replica, until it is told to stop.

use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use alea_command::failure::{Context, Outcome};
use alea_command::terminal::interruption;
use alea_command::values;
use alea_config::{ConfigError, ReplicaConfig};
use alea_engine::serving::{Notice, Port};
use alea_engine::{Builder, Handle, Replica};
use alea_http::{Reloader, Server};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;

/// Run one replica, until SIGINT or SIGTERM
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea run --config demo/replica-0/replica.toml
  alea run --config replica.toml --cores network=0-1,verify=2-3,agreement=4,storage=5

SIGHUP reloads the clients, the peers' addresses, the HTTP tokens and the certificate.
SIGUSR1 finishes the HTTP requests under way and closes that port, but leaves the replica running.")]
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

/// Serves HTTP and signals on this thread, which is not pinned, until the replica ends. `adjust`
/// has the last word on how it is built.
pub async fn execute(
    arguments: Arguments,
    adjust: impl FnOnce(Builder, &ReplicaConfig) -> Builder + Send + 'static,
) -> Outcome {
    let arguments = Arc::new(arguments);
    // Before anything that takes time: a SIGHUP from here on is kept, and acted on after the start.
    let mut hang_up = signal(SignalKind::hangup()).context("cannot catch signals")?;
    let mut drain = signal(SignalKind::user_defined1()).context("cannot catch signals")?;
    let mut interrupted = pin!(interruption()?);
    let starting = spawn_blocking({
        let arguments = arguments.clone();
        move || start(&arguments, adjust)
    });
    let (settings, replica, http) = tokio::select! {
        started = starting => started.context("the start panicked")??,
        // A replica survives this like any crash.
        () = &mut interrupted => return Ok(()),
    };
    tell_systemd(&[NotifyState::Ready, NotifyState::Status("serving")]);
    let (handle, stopper, reloader) = (replica.handle(), replica.stopper(), http.reloader());
    let mut ending = spawn_blocking(|| replica.wait());
    let reloads = async {
        while hang_up.recv().await.is_some() {
            if let Err(error) = reload(&arguments, &settings, &handle, &reloader).await {
                tracing::error!(?error, "kept the old configuration");
            }
        }
    };
    let mut ended = None;
    let stop = async {
        tokio::select! {
            end = &mut ending => ended = Some(end),
            () = reloads => {}
            () = interrupted => {}
        }
        tell_systemd(&[NotifyState::Stopping]);
    };
    {
        let mut stop = pin!(stop);
        let is_stopping = async {
            tokio::select! {
                () = &mut stop => true,
                _ = drain.recv() => false,
            }
        };
        match http.serve_until(handle.clone(), is_stopping).await {
            Ok(true) => {}
            Ok(false) => stop.await,
            Err(error) => tracing::error!(%error, "cannot serve HTTP"),
        }
    }
    stopper.stop();
    let ended = match ended {
        Some(ended) => ended,
        None => ending.await,
    };
    Ok(ended.context("the replica panicked")??)
}

impl Arguments {
    /// The file, with the flags in place of what they override.
    fn load(&self) -> Result<ReplicaConfig, ConfigError> {
        let mut config = ReplicaConfig::load(&self.config)?;
        config.cores = self.cores.clone().unwrap_or(config.cores);
        config.batch_size = self.batch_size.unwrap_or(config.batch_size);
        config.pipeline = self.pipeline.unwrap_or(config.pipeline);
        Ok(config)
    }
}

fn start(
    arguments: &Arguments,
    adjust: impl FnOnce(Builder, &ReplicaConfig) -> Builder,
) -> Outcome<(Settings, Replica, Server)> {
    let config = load_once_resolved(arguments)?;
    let mut builder = Builder::new(config.clone());
    if arguments.rejoin {
        builder = builder.rejoin_or_refuse();
    }
    let replica = adjust(builder, &config).start()?;
    let http = Server::bind(&config)?;
    Ok((fixed_settings(&config), replica, http))
}

/// Early in a boot, a machine's name may not resolve yet. The file is read anew for each try, so a
/// misspelt name can be corrected meanwhile.
fn load_once_resolved(arguments: &Arguments) -> Outcome<ReplicaConfig> {
    let mut reminder = Notice::every(Duration::from_secs(30));
    loop {
        let config = arguments.load()?;
        let mut errors = Port::ALL
            .iter()
            .filter_map(|port| port.locate(&config).err());
        let Some(error) = errors.find(alea_engine::Error::is_unresolved) else {
            return Ok(config);
        };
        if reminder.is_due() {
            tracing::warn!(error = ?error.to_string(), "waiting for its name to resolve");
            tell_systemd(&[NotifyState::Status("waiting for its name to resolve")]);
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

/// Takes all that may change while a replica runs, or nothing.
async fn reload(
    arguments: &Arc<Arguments>,
    before: &Settings,
    replica: &Handle,
    http: &Reloader,
) -> Result<(), String> {
    let (arguments, reader) = (arguments.clone(), http.clone());
    let read = spawn_blocking(move || {
        let config = arguments.load().map_err(|error| error.to_string())?;
        config.tighten_secrets();
        let credentials = reader.read(&config).map_err(|error| error.to_string())?;
        Ok::<_, String>((config, credentials))
    });
    let (config, credentials) = read.await.map_err(|error| error.to_string())??;
    (replica.reload(&config.cluster).await).map_err(|error| error.to_string())?;
    http.apply(credentials);
    for (setting, _) in fixed_settings(&config)
        .iter()
        .filter(|now| !before.contains(now))
    {
        tracing::warn!(setting, "this change takes effect only at the next start");
    }
    tracing::info!(
        clients = config.cluster.clients.len(),
        "reloaded the list of clients, the peers' addresses, the tokens and the certificate"
    );
    Ok(())
}

/// What a reload cannot change. The configuration itself is not kept, since it holds a share.
type Settings = [(&'static str, String); 12];

fn fixed_settings(config: &ReplicaConfig) -> Settings {
    let settings: [(_, &dyn std::fmt::Debug); _] = [
        ("link_key", &config.link_key),
        ("data", &config.data),
        ("listen_peer", &config.listen_peer),
        ("listen_client", &config.listen_client),
        ("listen_http", &config.listen_http),
        ("cores", &config.cores),
        ("batch_size", &config.batch_size),
        ("pipeline", &config.pipeline),
        ("retention_bytes", &config.retention_bytes),
        ("segment_bytes", &config.segment_bytes),
        ("clients_max", &config.clients_max),
        ("readers_max", &config.readers_max),
    ];
    settings.map(|(name, value)| (name, format!("{value:?}")))
}

/// Does nothing unless systemd started this process with `Type=notify`.
fn tell_systemd(states: &[NotifyState]) {
    if let Err(cause) = sd_notify::notify(states) {
        tracing::warn!(%cause, "cannot notify systemd");
    }
}

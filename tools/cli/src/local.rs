//! `alea local`: a whole cluster on this machine.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use alea_client::{ClientConfig, Observer};
use alea_command::children::{self, Replica};
use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{counted, interruption, quoted, say};
use alea_command::{cores, dealing, values};
use alea_config::{Deal, Layout, ReplicaConfig};
use rustix::process::Signal;

/// Run a whole cluster on this machine, until Ctrl-C
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea local
  alea local --dir demo --replicas 7 --base-port 9000

The first run creates the cluster. Later runs go on with its keys and its log.")]
pub struct Arguments {
    /// Where the cluster's files and data are kept
    #[arg(long, value_name = "D", default_value = "alea-local")]
    dir: PathBuf,
    /// How many replicas [default: 4]
    #[arg(long, value_name = "N", value_parser = values::replicas)]
    replicas: Option<usize>,
    /// The first of the 3N ports to use [default: 7400]
    #[arg(long, value_name = "P", value_parser = values::whole::<u16>)]
    base_port: Option<u16>,
    #[command(flatten)]
    parameters: dealing::Parameters,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let interrupted = interruption()?;
    let layout = Layout::new(&arguments.dir);
    if !layout.cluster().exists() {
        create(&arguments)?;
    }
    let config = present_config(&arguments.dir)?;
    let members = config.cluster.members();
    // The others were made elsewhere, and are run from there.
    let ids = Vec::from_iter(members.filter(|&id| layout.replica(id).exists()));
    let first = ReplicaConfig::load(layout.replica(ids.first().copied().unwrap_or_default()))?;
    check_unchanged(&arguments, &first)?;
    if alea_client::status(&config, Duration::from_secs(1))
        .await
        .iter()
        .any(Result::is_ok)
    {
        let message = format!(
            "the cluster in {} is already running",
            quoted(&arguments.dir)
        );
        return Err(
            Failure::usage(message).and("Stop it first, or choose another --dir and --base-port.")
        );
    }

    let mut replicas = Vec::new();
    for (place, &id) in ids.iter().enumerate() {
        // Each `auto` would take the whole machine. A map that the user wrote is left alone.
        let is_auto = ReplicaConfig::load(layout.replica(id))?.cores == "auto";
        let cores = is_auto.then(|| format!("--cores={}", cores::share(place, ids.len())));
        let mut command = children::dependent(&children::this_program()?);
        command.arg("run").args(cores).stdout(Stdio::null());
        replicas.push(Replica::spawn(&mut command, &layout, id)?);
    }
    let outcome = tokio::select! {
        outcome = supervise(&mut replicas, &config, &arguments.dir) => outcome,
        () = interrupted => Ok(()),
    };
    if outcome.is_ok() {
        let _ = tokio::time::timeout(alea_http::STOP_TIMEOUT, drain(&mut replicas, &config)).await;
    }
    children::stop(replicas).await;
    outcome
}

/// Has all replicas finish their HTTP requests. That takes a quorum, so none may stop before.
async fn drain(replicas: &mut Vec<Replica>, config: &ClientConfig) {
    replicas.retain_mut(|replica| replica.check().is_ok());
    replicas.iter().for_each(|it| it.signal(Signal::USR1));
    let mut observer = Observer::new(config);
    let none = ("connections.http.clients".into(), 0);
    loop {
        tokio::time::sleep(Duration::from_millis(50)).await;
        let answers = observer.status(Duration::from_secs(1)).await;
        let drained = answers
            .iter()
            .flatten()
            .filter(|it| it.counters.contains(&none));
        replicas.retain_mut(|replica| replica.check().is_ok());
        if drained.count() >= replicas.len() {
            return;
        }
    }
}

/// The client's configuration, in the latest epoch that any replica in `directory` knows of.
fn present_config(directory: &Path) -> Outcome<ClientConfig> {
    let mut config = ClientConfig::load(Layout::new(directory).client())?;
    let homes = std::fs::read_dir(directory).into_iter().flatten().flatten();
    let known = homes
        .filter_map(|home| ReplicaConfig::load_cluster(&home.path().join("replica.toml")).ok());
    let known =
        known.filter(|it| it.id == config.cluster.id && it.epoch() > config.cluster.epoch());
    if let Some(mut latest) = known.max_by_key(|it| it.epoch()) {
        latest.take_edits(&config.cluster);
        config.cluster = latest;
    }
    Ok(config)
}

fn create(arguments: &Arguments) -> Outcome {
    let mut deal = Deal::default();
    deal.replicas = arguments.replicas.unwrap_or(deal.replicas);
    deal.base_port = arguments.base_port.unwrap_or(deal.base_port);
    arguments.parameters.apply(&mut deal);
    // The ports are written into the files, so find a clash while it is still easy to avoid.
    let mut ports = (deal.base_port..=u16::MAX).take(3 * deal.replicas);
    if let Some((port, cause)) = ports.find_map(|port| {
        Some((
            port,
            std::net::TcpListener::bind(("127.0.0.1", port)).err()?,
        ))
    }) {
        return Err(
            Failure::usage(format!("cannot listen on port {port}: {cause}"))
                .and("Choose another --base-port."),
        );
    }
    dealing::create(&deal, &arguments.dir).map(drop)
}

/// A flag that contradicts the existing cluster is an error, rather than ignored.
fn check_unchanged(arguments: &Arguments, first: &ReplicaConfig) -> Outcome {
    let replicas = &first.cluster.replicas;
    let difference = if arguments
        .replicas
        .is_some_and(|count| count != replicas.len())
    {
        counted(replicas.len() as u64, "replica")
    } else if arguments
        .base_port
        .is_some_and(|port| !replicas[0].peer_address.ends_with(&format!(":{port}")))
    {
        format!("ports from {}", replicas[0].peer_address)
    } else if arguments.parameters.as_found_in(first) != arguments.parameters {
        "other parameters".into()
    } else {
        return Ok(());
    };
    let message = format!(
        "{} already holds a cluster, with {difference}",
        quoted(&arguments.dir)
    );
    Err(Failure::usage(message).and("Leave out the flag that differs, or choose another --dir."))
}

async fn supervise(
    replicas: &mut Vec<Replica>,
    config: &ClientConfig,
    directory: &Path,
) -> Outcome {
    children::until_ready(replicas, config).await?;
    let client = quoted(&Layout::new(directory).client());
    let pids: Vec<String> = replicas
        .iter()
        .map(|replica| replica.pid().to_string())
        .collect();
    // As it was invoked, because it may not be on the PATH.
    let alea = quoted(Path::new(
        &std::env::args_os().next().unwrap_or("alea".into()),
    ));
    say(format!(
        "Running {} (pids {}), with logs in {}/replica-*/replica.log.\n\
         In another terminal, try:\n  \
         echo hello | {alea} submit --config {client}\n  \
         {alea} tail --config {client}\n  \
         {alea} status --config {client}\n\
         Ctrl-C stops the cluster and keeps its data.",
        counted(replicas.len() as u64, "replica"),
        pids.join(", "),
        quoted(directory),
    ))?;
    // Killing a replica is a fair thing to try, so the others carry on.
    while !replicas.is_empty() {
        tokio::time::sleep(Duration::from_millis(500)).await;
        replicas.retain_mut(|replica| replica.check().map_err(Failure::report).is_ok());
        for replica in replicas.iter() {
            // A log that cannot be moved is no reason to stop a cluster.
            let _ = replica.rotate_log();
        }
    }
    Err(Failure::failed("the cluster has stopped").and("Run the same command to start it again."))
}

//! `alea member`: changing a running cluster's members and keys.

mod list;
mod vote;

use std::path::PathBuf;
use std::time::Duration;

use alea_client::{ClientConfig, Observer};
use alea_command::diagnosis::Diagnosis;
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{note, quoted, say, write};
use alea_command::{block_on, values};
use alea_config::{BASE_PORT_DEFAULT, Cluster, Deal, ReplicaConfig, credentials, learner};

use crate::conventions::is_standard;

/// Add, remove and replace members, and renew the cluster's keys
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea member new --cluster cluster.toml --dir new --host db5.example.com
  alea run --config new/replica.toml
  alea member vote --config replica.toml --add new/member.toml --remove 3
  alea member list --config client.toml

A change is made once a quorum of the members has cast the same vote. Ordering goes on meanwhile.")]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make the keys and files of a replica that is to be voted in
    #[command(
        after_help = "Example:\n  alea member new --cluster cluster.toml --dir new --host db5.example.com"
    )]
    New {
        /// A cluster.toml of the cluster, of any epoch that still names a member
        #[arg(long, value_name = "FILE")]
        cluster: PathBuf,
        /// Where its files and its data go
        #[arg(long, value_name = "D")]
        dir: PathBuf,
        /// The name or address by which the others reach this machine
        #[arg(long, value_name = "H")]
        host: String,
        /// Its port for peers. The next two are for clients and HTTP
        #[arg(long, value_name = "P", default_value_t = BASE_PORT_DEFAULT, value_parser = values::whole::<u16>)]
        port: u16,
    },
    Vote(vote::Arguments),
    List(list::Arguments),
    /// Write the cluster.toml of the present epoch
    #[command(
        after_help = "Examples:\n  alea member cluster --config client.toml --output cluster.toml\n  alea member cluster --config replica.toml"
    )]
    Cluster {
        /// A client.toml whose cluster.toml still names a member, or any replica's replica.toml
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// The file to write. An old cluster.toml of this cluster is replaced
        #[arg(long, value_name = "FILE", default_value = "-")]
        output: PathBuf,
        /// How long to wait for a replica's answer
        #[arg(long, value_name = "SECS", default_value = "3", value_parser = values::positive_seconds)]
        timeout: Duration,
    },
}

pub fn execute(arguments: Arguments) -> Outcome {
    match arguments.command {
        Command::New {
            cluster,
            dir,
            host,
            port,
        } => {
            let mut choices = Deal::default();
            (choices.hosts, choices.base_port) = (vec![host], port);
            let path = learner::write(&dir, &Cluster::load(cluster)?, &choices)?;
            alea_engine::create_data_directory(&ReplicaConfig::load(&path)?)?;
            let public = quoted(&dir.join("member.toml"));
            say(format!(
                "Start it with `alea run --config {}`.\nThen give {public} to the operators, who each run `alea member vote --config replica.toml --add member.toml`.",
                quoted(&path)
            ))
        }
        Command::Vote(arguments) => block_on(vote::execute(arguments)),
        Command::List(arguments) => block_on(list::execute(arguments)),
        Command::Cluster {
            config,
            output,
            timeout,
        } => block_on(async {
            let mut cluster = match alea_config::is_replica_file(&config) {
                true => ReplicaConfig::load_cluster(&config)?,
                false => {
                    present(&ClientConfig::load(config)?, timeout)
                        .await?
                        .cluster
                }
            };
            if is_standard(&output) {
                return write(cluster.to_toml().as_bytes());
            }
            let old = credentials::load(&output).ok();
            if let Some((old, _lock)) = old.as_ref().filter(|old| old.0.is_same(&cluster)) {
                // A replica that was removed or is behind may know less than the file.
                if old.epoch() > cluster.epoch() {
                    cluster = old.clone();
                }
                cluster.take_edits(old);
            } else if output.exists() {
                let message = format!(
                    "{} exists, and is no cluster.toml of this cluster",
                    quoted(&output)
                );
                return Err(Failure::usage(message).and("Name a new file with --output."));
            }
            cluster.save(&output).context("cannot write the file")?;
            note(format!(
                "Wrote epoch {} to {}.",
                cluster.epoch(),
                quoted(&output)
            ));
            Ok(())
        }),
    }
}

/// The configuration in the present epoch. One of f+1 members that answer is correct.
async fn present(config: &ClientConfig, timeout: Duration) -> Outcome<ClientConfig> {
    let mut observer = Observer::new(config);
    let answers = observer.status(timeout).await;
    let (config, reachable) = (observer.config(), answers.iter().flatten().count());
    if reachable < config.cluster.committee().one_correct() {
        let diagnosis = Diagnosis::of(config, &answers);
        return Err(diagnosis.failure(
            "cannot tell who the members are",
            "Start the missing replicas.",
        ));
    }
    Ok(config.clone())
}

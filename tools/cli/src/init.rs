//! `alea init`: deals a new cluster's keys and writes its files.

use std::path::{Path, PathBuf};

use alea_config::{BASE_PORT_DEFAULT, Cluster, Deal, Layout, ReplicaConfig, parse_size};
use alea_wire::{Preset, ReplicaId};

use crate::failure::Outcome;
use crate::terminal::{counted, quoted, say};
use crate::{run, values};

/// Deal keys and write the files of a new cluster
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea init --dir demo
  alea init --dir production --hosts db1,db2,db3,db4 --retention-bytes 100GiB

Existing keys are never overwritten.")]
pub struct Arguments {
    /// Where to write the files
    #[arg(long, value_name = "D")]
    dir: PathBuf,
    /// How many replicas [default: 4, or one per host]
    #[arg(long, value_name = "N", value_parser = values::replicas)]
    replicas: Option<usize>,
    /// Replica I listens for peers on P+3I, clients on P+3I+1 and HTTP on P+3I+2
    #[arg(long, value_name = "P", default_value_t = BASE_PORT_DEFAULT, value_parser = values::whole::<u16>)]
    base_port: u16,
    /// Each replica's name or IP address, or one for all
    #[arg(
        long,
        value_name = "A,B,..",
        value_delimiter = ',',
        default_value = "127.0.0.1"
    )]
    hosts: Vec<String>,
    #[command(flatten)]
    parameters: Parameters,
}

/// The choices for a new cluster that `init`, `local` and `bench` share.
#[derive(clap::Args, Clone, Default, PartialEq)]
#[group(id = "parameters")]
pub struct Parameters {
    /// The protocol's variant: fast, or paper for the one published [default: fast]
    #[arg(long, value_name = "NAME", value_parser = values::word::<Preset>)]
    preset: Option<Preset>,
    /// How many ordered requests are remembered, to drop duplicates [default: 4194304]
    #[arg(long, value_name = "W", value_parser = values::whole::<u64>)]
    window: Option<u64>,
    /// The largest batch [default: 4MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    batch_bytes_max: Option<u64>,
    /// How much of the log each replica keeps [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    retention_bytes: Option<u64>,
    /// The size of each log file [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    segment_bytes: Option<u64>,
}

impl Parameters {
    /// Overrides what was given, and leaves the rest of `deal` as it is.
    pub fn apply(&self, deal: &mut Deal) {
        deal.preset = self.preset.unwrap_or(deal.preset);
        deal.window = self.window.unwrap_or(deal.window);
        deal.batch_bytes_max = self.batch_bytes_max.unwrap_or(deal.batch_bytes_max);
        deal.retention_bytes = self.retention_bytes.unwrap_or(deal.retention_bytes);
        deal.segment_bytes = self.segment_bytes.or(deal.segment_bytes);
    }

    /// The settings of an existing replica, as far as these parameters name them.
    pub fn as_found_in(&self, replica: &ReplicaConfig) -> Self {
        Self {
            preset: self.preset.and(Some(replica.cluster.preset)),
            window: self.window.and(Some(replica.cluster.window)),
            batch_bytes_max: self
                .batch_bytes_max
                .and(Some(replica.cluster.batch_bytes_max as u64)),
            retention_bytes: self.retention_bytes.and(Some(replica.retention_bytes)),
            segment_bytes: self.segment_bytes.and(Some(replica.segment_bytes)),
        }
    }
}

pub fn execute(mut arguments: Arguments) -> Outcome {
    // A list may end with a comma.
    arguments.hosts.pop_if(|host| host.trim().is_empty());
    let mut deal = Deal::default();
    let one_per_host = Some(arguments.hosts.len()).filter(|&hosts| hosts > 1);
    deal.replicas = arguments.replicas.or(one_per_host).unwrap_or(deal.replicas);
    deal.base_port = arguments.base_port;
    deal.hosts = arguments.hosts;
    arguments.parameters.apply(&mut deal);
    let committee = create(&deal, &arguments.dir)?.committee();
    say(format!(
        "Wrote a cluster of {}, which tolerates {} faulty. Start each like this:\n  alea run --config {}",
        counted(committee.size() as u64, "replica"),
        committee.faulty(),
        quoted(&Layout::new(&arguments.dir).replica(ReplicaId(0))),
    ))
}

/// Writes the cluster's files and each replica's empty data directory.
pub fn create(deal: &Deal, directory: &Path) -> Outcome<Cluster> {
    let cluster = deal.write(directory)?;
    for id in cluster.committee().replicas() {
        let config = ReplicaConfig::load(Layout::new(directory).replica(id))?;
        alea_engine::create_data_directory(&config).map_err(run::failure)?;
    }
    Ok(cluster)
}

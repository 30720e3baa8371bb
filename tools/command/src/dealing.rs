//! Dealing a new cluster's keys and files.

use std::path::Path;

use alea_config::{Cluster, Deal, Layout, ReplicaConfig, parse_size};
use alea_wire::Preset;

use crate::failure::Outcome;
use crate::values;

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
    /// How much of the log each replica keeps [default: all; 1GiB in a throwaway cluster]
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

/// Writes the cluster's files and each replica's empty data directory.
pub fn create(deal: &Deal, directory: &Path) -> Outcome<Cluster> {
    let cluster = deal.write(directory)?;
    for id in cluster.members() {
        let config = ReplicaConfig::load(Layout::new(directory).replica(id))?;
        alea_engine::create_data_directory(&config)?;
    }
    Ok(cluster)
}

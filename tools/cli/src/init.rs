//! `alea init`: deals a new cluster's keys and writes its files.

use std::path::PathBuf;

use alea_command::dealing::{Parameters, create};
use alea_command::failure::Outcome;
use alea_command::terminal::{counted, quoted, say};
use alea_command::values;
use alea_config::{BASE_PORT_DEFAULT, Deal, Layout};
use alea_wire::MemberId;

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
        quoted(&Layout::new(&arguments.dir).replica(MemberId(0))),
    ))
}

//! `alea dkg`: the key ceremony without a dealer.

use std::path::PathBuf;

use alea_command::failure::Outcome;
use alea_command::terminal::{note, quoted, say};
use alea_command::{dealing, values};
use alea_config::{BASE_PORT_DEFAULT, Deal, Layout, ReplicaConfig, ceremony};
use alea_wire::MemberId;

/// Make a cluster's keys together, so that no machine ever holds another's secret
#[derive(clap::Args)]
#[command(after_help = "\
Examples, on the machine of replica 2:
  alea dkg start --dir cluster --id 2 --host db2     then exchange the hello-*.toml files
  alea dkg deal --dir cluster --id 2                 then exchange the deal-*.toml files
  alea dkg finish --dir cluster --id 2               then compare the cluster ids

The files that are exchanged are public. A bad one is named, with its sender.
A step that is run again repeats its result.")]
pub struct Arguments {
    #[command(subcommand)]
    step: Step,
}

#[derive(clap::Args)]
struct Place {
    /// This participant's directory
    #[arg(long, value_name = "D")]
    dir: PathBuf,
    /// The number of this participant's replica, from 0
    #[arg(long, value_name = "I", value_parser = values::member)]
    id: MemberId,
}

#[derive(clap::Subcommand)]
enum Step {
    /// Make this machine's keys, and write hello-I.toml
    Start {
        #[command(flatten)]
        place: Place,
        /// The name or IP address at which others reach this machine
        #[arg(long, value_name = "NAME", default_value = "127.0.0.1")]
        host: String,
        /// How many replicas
        #[arg(long, value_name = "N", default_value_t = 4, value_parser = values::replicas)]
        replicas: usize,
        /// Replica I listens for peers on P+3I, clients on P+3I+1 and HTTP on P+3I+2
        #[arg(long, value_name = "P", default_value_t = BASE_PORT_DEFAULT, value_parser = values::whole::<u16>)]
        base_port: u16,
        #[command(flatten)]
        parameters: dealing::Parameters,
    },
    /// With everyone's hello file in the directory, write deal-I.toml
    Deal(Place),
    /// With everyone's deal file in the directory, write cluster.toml and this replica's key
    Finish(Place),
}

pub fn execute(arguments: Arguments) -> Outcome {
    let (written, place, next) = match arguments.step {
        Step::Start {
            place,
            host,
            replicas,
            base_port,
            parameters,
        } => {
            let mut choices = Deal::default();
            (choices.hosts, choices.replicas, choices.base_port) =
                (vec![host], replicas, base_port);
            parameters.apply(&mut choices);
            (
                ceremony::start(&place.dir, place.id, &choices)?,
                place,
                "deal",
            )
        }
        Step::Deal(place) => (ceremony::deal(&place.dir, place.id)?, place, "finish"),
        Step::Finish(place) => return finish(&place),
    };
    say(format!(
        "Send {} to every other participant, and put theirs beside it. Then:\n  alea dkg {next} --dir {} --id {}",
        quoted(&written),
        quoted(&place.dir),
        place.id
    ))
}

fn finish(place: &Place) -> Outcome {
    let layout = Layout::new(&place.dir);
    let is_repeat = layout.cluster().exists();
    let cluster = ceremony::finish(&place.dir, place.id)?;
    let config = layout.replica(place.id);
    let replica = ReplicaConfig::load(&config)?;
    if !is_repeat {
        alea_engine::create_data_directory(&replica)?;
    } else if !replica.data.exists() {
        // The replica may have voted since. With a fresh directory it would vote again, differently.
        note(format!(
            "warning: {} is missing, so start the replica with --rejoin",
            quoted(&replica.data)
        ));
    }
    say(format!(
        "Cluster id: {}\nCheck with every participant, in a way you trust, that they got this same id. Then:\n  alea run --config {}",
        cluster.id,
        quoted(&config)
    ))
}

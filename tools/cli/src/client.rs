//! `alea client`: issuing and revoking clients' credentials.

use std::path::PathBuf;

use alea_command::failure::Outcome;
use alea_command::terminal::{quoted, say};
use alea_config::{Cluster, Layout, credentials};
use alea_crypto::LinkPublicKey;

const RELOAD: &str = "A running replica takes the change on SIGHUP (systemctl reload alea).";

/// Issue, admit, revoke and list the keys of clients
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea client issue --cluster demo/cluster.toml --name billing --dir billing
  alea client admit --cluster cluster.toml --name billing --key 3b6a27bc..
  alea client revoke --cluster demo/cluster.toml --name billing

Each replica admits the clients in its own copy of cluster.toml.")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Args)]
pub struct Entry {
    /// The cluster.toml to change
    #[arg(long, value_name = "FILE")]
    pub cluster: PathBuf,
    /// The name to list it under: up to 64 letters, digits and -_.@
    #[arg(long, value_name = "NAME")]
    pub name: String,
}

#[derive(clap::Args)]
pub struct Listing {
    /// The cluster.toml to read
    #[arg(long, value_name = "FILE")]
    pub cluster: PathBuf,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make a key for a new client, and admit it
    Issue {
        #[command(flatten)]
        entry: Entry,
        /// Where to write the client's files
        #[arg(long, value_name = "D")]
        dir: PathBuf,
    },
    /// Admit a client whose key was issued elsewhere
    Admit {
        #[command(flatten)]
        entry: Entry,
        /// The client's public key
        #[arg(long, value_name = "HEX", value_parser = hex_32)]
        key: [u8; 32],
    },
    /// Stop admitting a client. Its connections close when the replica reloads
    Revoke(Entry),
    /// Print each client's name and public key
    List(Listing),
}

/// A public key or a hash.
pub fn hex_32(text: &str) -> Result<[u8; 32], &'static str> {
    hex::FromHex::from_hex(text.trim()).map_err(|_| "give 64 hexadecimal digits")
}

pub fn execute(arguments: Arguments) -> Outcome {
    match arguments.action {
        Action::Issue {
            entry: Entry { cluster, name },
            dir,
        } => {
            let key = credentials::issue(&cluster, &name, &dir)?;
            say(format!(
                "Wrote {}. In every other copy of cluster.toml:\n  alea client admit --cluster cluster.toml --name={name} --key {key}\n{RELOAD}",
                quoted(&Layout::new(dir).client())
            ))
        }
        Action::Admit { entry, key } => {
            credentials::admit(&entry.cluster, &entry.name, LinkPublicKey(key))?;
            say(format!("Admitted {}. {RELOAD}", entry.name))
        }
        Action::Revoke(entry) => {
            credentials::revoke(&entry.cluster, &entry.name)?;
            say(format!(
                "Revoked {}. Do the same in every other copy of cluster.toml.\n{RELOAD}",
                entry.name
            ))
        }
        Action::List(Listing { cluster }) => {
            let clients = Cluster::load(cluster)?.clients;
            clients
                .iter()
                .try_for_each(|client| say(format!("{} {}", client.link_key, client.name)))
        }
    }
}

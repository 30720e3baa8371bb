//! `alea token`: issuing and revoking named HTTP tokens.

use std::os::fd::AsFd;

use alea_command::failure::Outcome;
use alea_command::terminal::{note, say};
use alea_config::{Cluster, permissions, tokens};

use crate::client::{Entry, Listing, hex_32};

const RELOAD: &str =
    "A running replica or gateway takes the change on SIGHUP (systemctl reload alea).";

/// Issue, admit, revoke and list named HTTP tokens
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea token issue --cluster demo/cluster.toml --name dashboard --read-only > dashboard.token
  alea token admit --cluster cluster.toml --name dashboard --read-only --hash 9f86d081..
  alea token revoke --cluster demo/cluster.toml --name dashboard

Each replica and gateway admits the tokens in its own copy of cluster.toml, which holds only hashes.")]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Args)]
struct Grant {
    #[command(flatten)]
    entry: Entry,
    /// It may read, and not submit
    #[arg(long)]
    read_only: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Make a token, admit it, and print it. It cannot be shown again
    Issue(Grant),
    /// Admit a token that was issued elsewhere
    Admit {
        #[command(flatten)]
        grant: Grant,
        /// The token's hash, as `issue` and `list` print it
        #[arg(long, value_name = "HEX", value_parser = hex_32)]
        hash: [u8; 32],
    },
    /// Stop admitting a token. Its streams end when the server reloads
    Revoke(Entry),
    /// Print each token's hash, access and name
    List(Listing),
}

/// The shell makes the file of `> shop.token`, with a mode that lets all read it.
fn make_output_private() {
    let output = std::io::stdout().as_fd().try_clone_to_owned();
    if let Err(cause) = output.and_then(|it| permissions::make_private(&it.into())) {
        note(format!(
            "warning: others can read the file that the token goes to, and its mode cannot be changed: {cause}"
        ));
    }
}

pub fn execute(arguments: Arguments) -> Outcome {
    match arguments.action {
        Action::Issue(Grant { entry, read_only }) => {
            make_output_private();
            let (text, token) = tokens::issue(&entry.cluster, &entry.name, read_only)?;
            say(text.as_str())?;
            note(format!(
                "Issued {name}. In every other copy of cluster.toml:\n  alea token admit --cluster cluster.toml --name={name}{} --hash {}\n{RELOAD}",
                if read_only { " --read-only" } else { "" },
                hex::encode(token.hash),
                name = token.name,
            ));
            Ok(())
        }
        Action::Admit {
            grant: Grant { entry, read_only },
            hash,
        } => {
            tokens::admit(&entry.cluster, &entry.name, hash, read_only)?;
            say(format!("Admitted {}. {RELOAD}", entry.name))
        }
        Action::Revoke(entry) => {
            tokens::revoke(&entry.cluster, &entry.name)?;
            say(format!(
                "Revoked {}. Do the same in every other copy of cluster.toml.\n{RELOAD}",
                entry.name
            ))
        }
        Action::List(Listing { cluster }) => {
            Cluster::load(cluster)?.tokens.iter().try_for_each(|token| {
                let (hash, access) = (hex::encode(token.hash), token.access());
                say(format!("{hash} {access} {}", token.name))
            })
        }
    }
}

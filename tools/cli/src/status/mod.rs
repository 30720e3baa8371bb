//! `alea status`: what each replica says of itself.

mod keyboard;
mod table;

use std::io::{IsTerminal, stdout};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use alea_client::{ClientConfig, Fork, Observer, Status};
use alea_command::diagnosis::{Answer, Diagnosis};
use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{say, write};
use alea_command::values;
use alea_wire::{MemberId, Version};
use serde_json::{Map, Value, json};

use table::Room;

/// The width of `--watch` when its output is not a terminal, or one that does not tell.
const COLUMNS_DEFAULT: usize = 80;

/// Show each replica's position, log hash and health
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea status --config demo/client.toml
  alea status --config demo/client.toml --json
  alea status --config demo/client.toml --watch
  until alea status --config demo/client.toml --all; do sleep 1; done

Exits 0 when the cluster can order: a quorum of replicas answers and reports no trouble, and no
two logs differ.")]
pub struct Arguments {
    /// The client.toml of the cluster
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Refresh every second, with each replica's rate, until q or Ctrl-C
    #[arg(long, conflicts_with_all = ["json", "replica", "all"])]
    watch: bool,
    /// Exit 0 only if this replica is healthy
    #[arg(long, value_name = "I", value_parser = values::member)]
    replica: Option<MemberId>,
    /// Exit 0 only if every replica is healthy
    #[arg(long, conflicts_with = "replica")]
    all: bool,
    /// How long to wait for a replica's answer
    #[arg(long, value_name = "SECS", default_value = "3", value_parser = values::positive_seconds)]
    timeout: Duration,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let config = ClientConfig::load(&arguments.config)?;
    if arguments.watch {
        return tokio::select! {
            outcome = watch(&config, arguments.timeout) => outcome,
            outcome = keyboard::until_quit() => outcome,
        };
    }
    let (only, mut observer) = (arguments.replica, Observer::new(&config));
    let answers = observer.status(arguments.timeout).await;
    let config = observer.config().clone();
    if let Some(replica) = only.filter(|&id| config.cluster.member(id).is_none()) {
        return Err(alea_client::members::no_such_member(&config, replica).into());
    }
    let forks = observer.forks(&answers, arguments.timeout).await;
    say(if arguments.json {
        to_json(&config, &answers, &forks).to_string()
    } else {
        let columns = screen().unwrap_or(Room::UNLIMITED).columns;
        let room = Room {
            columns,
            ..Room::UNLIMITED
        };
        table::lines(&config, &answers, None, room).join("\n")
    })?;
    if config.cluster.version < Version::LATEST && !arguments.json {
        let (version, latest) = (config.cluster.version, Version::LATEST);
        say(format!(
            "The cluster has version {version} of the rules. To move it to {latest}, a quorum runs `alea member vote`."
        ))?;
    }
    let concerns = |fork: &&Fork| only.is_none_or(|id| fork.replicas.contains(&id));
    if let Some(Fork {
        replicas: [one, other],
        position,
        ..
    }) = forks.iter().find(concerns)
    {
        return Err(Failure::failed(format!(
            "the logs of replicas {one} and {other} differ before position {position}"
        ))
        .and("One is faulty, or replicas were restored from old copies. See \"Logs that differ\" in docs/guarantees.md."));
    }
    let diagnosis = Diagnosis::of(&config, &answers).only(only);
    if only.is_none() && !arguments.all {
        return diagnosis.require_ordering();
    }
    match diagnosis.is_healthy() {
        true => Ok(()),
        false => Err(diagnosis.failure("not healthy", "Start what is down.")),
    }
}

/// The size of the terminal that standard output goes to, less a line for the cursor.
fn screen() -> Option<Room> {
    let size = rustix::termios::tcgetwinsize(stdout()).ok()?;
    (size.ws_col > 0 && size.ws_row > 1).then(|| Room {
        columns: size.ws_col.into(),
        lines: usize::from(size.ws_row) - 1,
    })
}

async fn watch(config: &ClientConfig, timeout: Duration) -> Outcome {
    // Drawing over the last table, unlike clearing it, adds nothing to the terminal's history.
    let (clear, [home, line_start, end]) = match stdout().is_terminal() {
        true => ("\x1b[2J", ["\x1b[H", "\x1b[2K", "\x1b[J"]),
        false => ("", ["", "", "\n"]),
    };
    write(clear.as_bytes())?;
    let mut observer = Observer::new(config);
    let mut earlier: Option<(Vec<_>, Instant)> = None;
    loop {
        let asked = Instant::now();
        let epoch = observer.config().cluster.epoch();
        let answers = observer.status(timeout).await;
        let config = observer.config();
        earlier.take_if(|_| config.cluster.epoch() != epoch);
        let ago = (earlier.as_ref()).map(|(answers, then)| (&answers[..], asked - *then));
        let mut room = screen().unwrap_or(Room {
            columns: COLUMNS_DEFAULT,
            ..Room::UNLIMITED
        });
        let diagnosis = Diagnosis::of(config, &answers);
        let remedy = diagnosis.is_locked_out().then(|| diagnosis.remedy(""));
        let remedy = remedy.map_or(Vec::new(), |remedy| table::wrap(&remedy, room.columns));
        room.lines = room.lines.saturating_sub(remedy.len());
        let lines = table::lines(config, &answers, ago, room)
            .into_iter()
            .chain(remedy);
        let text = String::from_iter(lines.map(|line| format!("{line_start}{line}\n")));
        write(format!("{home}{text}{end}").as_bytes())?;
        earlier = Some((answers, asked));
        tokio::time::sleep_until((asked + Duration::from_secs(1)).into()).await;
    }
}

fn to_json(config: &ClientConfig, answers: &[Answer], forks: &[Fork]) -> Value {
    let replicas = config.cluster.replicas.iter().zip(answers).map(|(replica, answer)| {
        let status = answer.as_ref().ok();
        let troubles = status.map(Status::troubles);
        json!({
            "id": replica.member.0,
            "address": replica.client_address,
            "release": status.map(|status| status.release.to_string()),
            "up": status.is_some(),
            "healthy": troubles.as_ref().is_some_and(Vec::is_empty),
            "troubles": troubles.iter().flatten().map(|trouble| json!({ "name": trouble.name(), "cause": trouble.to_string() })).collect::<Vec<_>>(),
            "error": answer.as_ref().err().map(ToString::to_string),
            "position": status.map(|status| status.ledger.position),
            "log_hash": status.map(|status| status.ledger.log_hash.to_string()),
            "oldest": status.map(|status| status.oldest),
            "checkpoint": status.and_then(|status| Some(status.checkpoint.as_ref()?.statement.ledger.position)),
            "connected": status.map(|status| status.connected.iter().map(|peer| peer.0).collect::<Vec<_>>()),
            "rejoining": status.map(|status| status.rejoining),
            "counters": status.map(|status| status.counters.iter().map(|(name, count)| (name.clone(), json!(count))).collect::<Map<_, _>>()),
        })
    });
    let healthy = Diagnosis::of(config, answers).can_order() && forks.is_empty();
    let fork =
        |it: &Fork| json!({ "replicas": it.replicas.map(|id| id.0), "position": it.position });
    json!({ "healthy": healthy, "forks": Vec::from_iter(forks.iter().map(fork)), "version": config.cluster.version as u16, "epoch": config.cluster.epoch(), "quorum": config.cluster.committee().quorum(), "replicas": replicas.collect::<Vec<_>>() })
}

#[cfg(test)]
mod tests {
    use alea_client::Trouble;
    use alea_config::{Deal, Layout};

    use super::*;

    /// A client of four replicas on `host`, which it never dials.
    pub fn config(host: &str) -> ClientConfig {
        let (directory, mut deal) = (tempfile::tempdir().unwrap(), Deal::default());
        deal.hosts = vec![host.into()];
        deal.write(&directory).unwrap();
        ClientConfig::load(Layout::new(directory.path()).client()).unwrap()
    }

    pub fn answer(trouble: Option<Trouble>) -> Answer {
        Ok(Status {
            rejoining: matches!(trouble, Some(Trouble::Rejoining { .. })),
            troubles: Vec::from_iter(trouble),
            ..Status::default()
        })
    }

    #[test]
    fn a_quorum_that_answers_cannot_order_while_it_has_troubles() {
        let config = config("localhost");
        let stuck = Some(Trouble::StuckDisk { seconds: 9 });
        let diagnose = |other| Diagnosis::of(&config, &[other, None, stuck, None].map(answer));
        let voting = diagnose(Some(Trouble::Rejoining { votes: true }));
        assert!(voting.can_order() && !voting.is_healthy());
        assert!(voting.only(Some(MemberId(1))).is_healthy());
        let silent = diagnose(Some(Trouble::Rejoining { votes: false }));
        assert!(!silent.can_order() && !silent.remedy("Start").contains("Start"));
        assert_eq!(
            diagnose(stuck).to_string(),
            "4 of 4 replicas are reachable; replicas 0, 2: its disk has been stuck for 9 s"
        );
    }
}

//! `alea status`: what each replica says of itself.

use std::fmt::Write;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use alea_client::{ClientConfig, Health, LinkError, Status};
use serde_json::{Map, Value, json};

use crate::failure::{Failure, Outcome};
use crate::terminal::{grouped, say, write};
use crate::values;

type Answers = [Result<Status, LinkError>];

/// Show each replica's position and log hash
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea status --config demo/client.toml
  alea status --config demo/client.toml --json
  alea status --config demo/client.toml --watch

Exits 0 when a quorum of replicas answers.")]
pub struct Arguments {
    /// The client.toml of the cluster
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Refresh every second, with each replica's rate, until Ctrl-C
    #[arg(long, conflicts_with = "json")]
    watch: bool,
    /// How long to wait for a replica's answer
    #[arg(long, value_name = "SECS", default_value = "3", value_parser = values::positive_seconds)]
    timeout: Duration,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let config = ClientConfig::load(&arguments.config)?;
    if arguments.watch {
        return watch(&config, arguments.timeout).await;
    }
    let answers = alea_client::status(&config, arguments.timeout).await;
    say(if arguments.json {
        to_json(&config, &answers).to_string()
    } else {
        table(&config, &answers, None)
    })?;
    require_quorum(&config, &answers)
}

pub fn require_quorum(config: &ClientConfig, answers: &Answers) -> Outcome {
    let (health, quorum) = (Health::of(answers), config.cluster.committee().quorum());
    if health.reachable() < quorum {
        return Err(Failure::failed(format!("no quorum: {health}")).and(format!(
            "Ordering needs {quorum}. Start the missing replicas."
        )));
    }
    Ok(())
}

async fn watch(config: &ClientConfig, timeout: Duration) -> Outcome {
    let (clear, end) = if std::io::stdout().is_terminal() {
        ("\x1b[H\x1b[2J", "")
    } else {
        ("", "\n")
    };
    let mut earlier: Option<(Vec<_>, Instant)> = None;
    loop {
        let asked = Instant::now();
        let answers = alea_client::status(config, timeout).await;
        let since = earlier
            .as_ref()
            .map(|(answers, then)| (&answers[..], asked - *then));
        write(format!("{clear}{}\n{end}", table(config, &answers, since)).as_bytes())?;
        earlier = Some((answers, asked));
        tokio::time::sleep_until((asked + Duration::from_secs(1)).into()).await;
    }
}

/// Whether no two replicas at the same position have different hashes.
pub fn hashes_agree<'a>(statuses: impl Iterator<Item = &'a Status> + Clone) -> bool {
    let ledgers = statuses.map(|status| status.ledger);
    ledgers.clone().all(|a| {
        ledgers
            .clone()
            .all(|b| a.position != b.position || a.log_hash == b.log_hash)
    })
}

fn to_json(config: &ClientConfig, answers: &Answers) -> Value {
    let replicas = config.cluster.replicas.iter().zip(answers).map(|(replica, answer)| {
        let status = answer.as_ref().ok();
        json!({
            "id": replica.id.0,
            "address": replica.client_address,
            "up": status.is_some(),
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
    json!({ "quorum": config.cluster.committee().quorum(), "replicas": replicas.collect::<Vec<_>>() })
}

fn table(config: &ClientConfig, answers: &Answers, since: Option<(&Answers, Duration)>) -> String {
    let replicas = &config.cluster.replicas;
    let width = replicas
        .iter()
        .map(|replica| replica.client_address.len())
        .fold(7, usize::max);
    let mut text = format!(
        "replica  {:width$}  {:9}  {:>15}  {:16}  peers",
        "address", "state", "position", "log hash"
    );
    if since.is_some() {
        text += "        tx/s";
    }
    for (replica, answer) in replicas.iter().zip(answers) {
        let _ = write!(
            text,
            "\n{:<7}  {:width$}  ",
            replica.id.0, replica.client_address
        );
        let status = match answer {
            Ok(status) => status,
            Err(cause) => {
                let _ = write!(text, "down: {cause}");
                continue;
            }
        };
        let state = if status.rejoining { "rejoining" } else { "up" };
        let (position, hash) = (
            grouped(status.ledger.position),
            status.ledger.log_hash.to_string(),
        );
        let peers = format!("{}/{}", status.connected.len(), replicas.len() - 1);
        let _ = write!(text, "{state:9}  {position:>15}  {hash:.16}  {peers:>5}");
        if let Some((Ok(before), elapsed)) =
            since.map(|(answers, elapsed)| (&answers[replica.id.index()], elapsed))
        {
            let rate = status
                .ledger
                .position
                .saturating_sub(before.ledger.position) as f64
                / elapsed.as_secs_f64();
            let _ = write!(text, "  {:>10}", grouped(rate as u64));
        }
    }
    if !hashes_agree(answers.iter().flatten()) {
        text += "\nReplicas at the same position report different hashes: at least one is faulty.";
    }
    text
}

//! `alea member list`: the members, and the state of the next change.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use alea_client::{ClientConfig, members};
use alea_command::diagnosis::joined;
use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::say;
use alea_command::values;
use alea_config::{Cluster, format_size};
use alea_wire::membership::inquiry::Pending;
use alea_wire::membership::{Ballot, Change, Epoch, Misstep, Step};
use serde_json::{Value, json};

const RETRY: Duration = Duration::from_millis(50);

/// Show the members, the votes so far, and whom a change waits for
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  alea member list --config client.toml --json\n\nIt shows what f+1 members say alike."
)]
pub struct Arguments {
    /// The client.toml of the cluster
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// How long to wait for the replicas' answers
    #[arg(long, value_name = "SECS", default_value = "3", value_parser = values::positive_seconds)]
    timeout: Duration,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let (mut config, started) = (ClientConfig::load(&arguments.config)?, Instant::now());
    loop {
        let is_late = started.elapsed() > arguments.timeout;
        match super::present(&config, arguments.timeout).await {
            Ok(present) => config = present,
            Err(failure) if is_late => return Err(failure),
            Err(_) => {}
        }
        let answers = members::pending(&config, arguments.timeout).await;
        let cluster = &config.cluster;
        if let Some(pending) = vouched(cluster, answers.iter().flatten().cloned()) {
            return say(match arguments.json {
                true => to_json(cluster, &pending).to_string(),
                false => to_text(cluster, &pending),
            });
        }
        if is_late {
            let cause = answers.iter().find_map(|answer| answer.as_ref().err());
            let cause = cause.map_or(String::new(), |cause| format!(" (one of them: {cause})"));
            return Err(Failure::failed(format!(
                "too few members say the same of the votes{cause}"
            ))
            .and("Check them with `alea status`, and try again."));
        }
        tokio::time::sleep(RETRY).await;
    }
}

/// The latest state of the present epoch that a correct member is in.
fn vouched(cluster: &Cluster, answers: impl Iterator<Item = Pending>) -> Option<Pending> {
    let is_present = |it: &Pending| it.epoch == Epoch(cluster.epoch()) && !it.has_ended;
    let outdated = Vec::new;
    let answers = Vec::from_iter(answers.filter(is_present).map(|it| Pending {
        outdated: outdated(),
        ..it
    }));
    let backers = |it: &Pending| answers.iter().filter(|other| *other == it).count();
    let backed = answers
        .iter()
        .filter(|it| backers(it) >= cluster.committee().one_correct());
    let numbers = |it: &Pending| {
        it.votes
            .iter()
            .fold(0u64, |sum, vote| sum.saturating_add(vote.1))
    };
    backed.max_by_key(|it| (it.attempts, numbers(it))).cloned()
}

/// What a vote is for, in words.
pub fn describe(cluster: &Cluster, ballot: &Ballot) -> String {
    let Ballot::For(change) = ballot else {
        return "no change".into();
    };
    let added = (next_id(cluster)..).zip(&change.add);
    let mut parts =
        Vec::from_iter(added.map(|(id, it)| format!("add {id} at {}", it.addresses[0])));
    parts.extend(change.remove.iter().map(|id| format!("remove {id}")));
    parts.extend(
        (change.batch_bytes_max)
            .map(|bytes| format!("batch_bytes_max {}", format_size(bytes.into()))),
    );
    match parts.is_empty() {
        true => "new keys".into(),
        false => parts.join(", "),
    }
}

fn next_id(cluster: &Cluster) -> u32 {
    alea_engine::checks::tenure(cluster).next_id().0.into()
}

fn step_names(step: Step) -> (&'static str, &'static str) {
    match step {
        Step::Greeting => ("greeting", "to answer"),
        Step::Dealing => ("dealing", "to deal"),
        Step::Ready => ("ready", "to store the new share and catch up"),
    }
}

fn to_text(cluster: &Cluster, pending: &Pending) -> String {
    let committee = cluster.committee();
    let mut lines = vec![format!(
        "Epoch {}: {} members, of which {} may fail. A change needs {} equal votes.",
        cluster.epoch(),
        committee.size(),
        committee.faulty(),
        committee.quorum()
    )];
    for member in &cluster.replicas {
        let vote = pending
            .votes
            .iter()
            .find(|vote| vote.0 == member.member_id());
        let vote = vote.and_then(|vote| vote.2.as_ref());
        let vote = vote.map_or(String::new(), |it| {
            format!("  votes for: {}", describe(cluster, it))
        });
        lines.push(format!(
            "{:>4}  {}{vote}",
            member.member.0, member.peer_address
        ));
    }
    if let Some((change, step, awaited)) = &pending.attempt {
        let change = describe(cluster, &Ballot::For(change.clone()));
        let (who, what) = (joined(awaited, ", "), step_names(*step).1);
        lines.push(format!("Under way: {change}. It waits for {who} {what}."));
    }
    if let Some(failure) = pending.failure {
        let fault = match failure.misstep {
            Misstep::BadDealing => "dealt a bad share",
            Misstep::FalseComplaint => "complained of a good share",
        };
        lines.push(format!(
            "The last change was thrown away, because {} {fault}. Vote again without it.",
            failure.culprit
        ));
    }
    lines.join("\n")
}

fn change_json(cluster: &Cluster, change: &Change) -> Value {
    let added = (next_id(cluster)..).zip(&change.add).map(|(id, it)| {
        json!({ "id": id, "peer_address": it.addresses[0], "link_key": hex::encode(it.link_key) })
    });
    json!({
        "add": Vec::from_iter(added),
        "remove": Vec::from_iter(change.remove.iter().map(|id| id.0)),
        "batch_bytes_max": change.batch_bytes_max,
    })
}

fn to_json(cluster: &Cluster, pending: &Pending) -> Value {
    let members = cluster.replicas.iter().map(|it| {
        json!({
            "id": it.member.0,
            "peer_address": it.peer_address,
            "client_address": it.client_address,
            "http_address": it.http_address,
            "link_key": it.link_key.to_string(),
        })
    });
    let votes = pending.votes.iter().filter_map(|(member, _, ballot)| {
        let change = match ballot.as_ref()? {
            Ballot::For(change) => change_json(cluster, change),
            Ballot::Withdraw if pending.attempt.is_some() => Value::Null,
            Ballot::Withdraw => return None,
        };
        Some(json!({ "member": member.0, "change": change }))
    });
    let attempt = pending.attempt.as_ref();
    json!({
        "epoch": cluster.epoch(),
        "version": cluster.version as u16,
        "quorum": cluster.committee().quorum(),
        "batch_bytes_max": cluster.batch_bytes_max,
        "group_key": hex::encode(cluster.keys.group_key()),
        "members": Vec::from_iter(members),
        "pending": {
            "votes": Vec::from_iter(votes),
            "change": attempt.map(|it| change_json(cluster, &it.0)),
            "step": attempt.map(|it| step_names(it.1).0),
            "waiting_for": Vec::from_iter(attempt.iter().flat_map(|it| &it.2).map(|id| id.0)),
            "failure": pending.failure.map(|it| json!({ "culprit": it.culprit.0, "fault": it.misstep.name() })),
        },
    })
}

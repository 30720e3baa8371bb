//! `alea member list`: the members, and the state of the next change.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use alea_client::{ClientConfig, members};
use alea_command::diagnosis::joined;
use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{printable, say};
use alea_command::values;
use alea_config::{Cluster, ReplicaConfig, format_size};
use alea_wire::Version;
use alea_wire::membership::inquiry::Pending;
use alea_wire::membership::{Ballot, Change, Epoch, MemberId, Misstep, Step};
use serde_json::{Value, json};

const RETRY: Duration = Duration::from_millis(50);

/// Show the members, the votes so far, and whom a change waits for
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  alea member list --config client.toml --json\n\nIt shows what f+1 members say alike."
)]
pub struct Arguments {
    /// A client.toml of the cluster, or a member's replica.toml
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
    let (path, started) = (&arguments.config, Instant::now());
    let is_replica = alea_config::is_replica_file(path);
    let load_replica = || ReplicaConfig::load(path).map(|it| it.as_client());
    let mut config = if is_replica {
        load_replica()?
    } else {
        ClientConfig::load(path)?
    };
    loop {
        let is_late = started.elapsed() > arguments.timeout;
        let present = match is_replica {
            true => Ok(load_replica()?),
            false => super::present(&config, arguments.timeout).await,
        };
        match present {
            Ok(present) => config = present,
            Err(failure) if is_late => return Err(failure),
            Err(_) => {}
        }
        let answers = members::pending(&config, arguments.timeout).await;
        let cluster = &config.cluster;
        if let Some(pending) = vouched(cluster, answers.iter().flatten().cloned()) {
            let unreached = unreached(cluster, &pending, &answers);
            return say(match arguments.json {
                true => to_json(cluster, &pending, &unreached).to_string(),
                false => to_text(cluster, &pending, &unreached),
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
    let answers = Vec::from_iter(answers.filter(is_present).map(|it| Pending {
        unreached: Vec::new(),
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

/// A member, a participant that it says that it cannot reach, and where and why.
type Unreached = (MemberId, MemberId, String);

/// For each participant that the change waits for, what each member says of it, in safe words.
fn unreached<E>(
    cluster: &Cluster,
    pending: &Pending,
    answers: &[Result<Pending, E>],
) -> Vec<Unreached> {
    let mut found = Vec::new();
    for (member, answer) in cluster.replicas.iter().zip(answers) {
        let Some(answer) = answer
            .as_ref()
            .ok()
            .filter(|it| it.attempts == pending.attempts)
        else {
            continue;
        };
        for awaited in pending.attempt.iter().flat_map(|it| &it.2) {
            let cause = answer.unreached.iter().find(|it| it.0 == *awaited);
            let cause = cause.map(|it| printable(&String::from_iter(it.1.chars().take(400))));
            found.extend(cause.map(|cause| (member.member, *awaited, cause)));
        }
    }
    found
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
    alea_engine::checks::membership(cluster).next_id().0.into()
}

fn step_names(step: Step) -> (&'static str, &'static str) {
    match step {
        Step::Greeting => ("greeting", "to answer"),
        Step::Dealing => ("dealing", "to deal"),
        Step::Ready => ("ready", "to store the new share, catch up and be reached"),
    }
}

fn to_text(cluster: &Cluster, pending: &Pending, unreached: &[Unreached]) -> String {
    let committee = cluster.committee();
    let mut lines = vec![format!(
        "Epoch {}: {} members, of which {} may fail. A change needs {} equal votes.",
        cluster.epoch(),
        committee.size(),
        committee.faulty(),
        committee.quorum()
    )];
    for member in &cluster.replicas {
        let vote = pending.votes.iter().find(|vote| vote.0 == member.member);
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
    let unreached = unreached.iter();
    lines.extend(
        unreached.map(|(by, id, cause)| format!("Member {by} cannot reach {id} at {cause}")),
    );
    if let Some(failure) = pending.failure {
        let fault = match failure.misstep {
            Misstep::BadDealing => "dealt a bad share. Vote again without it.",
            Misstep::LostSecret => "lost its secret for it. Vote again.",
            Misstep::FalseComplaint if cluster.version < Version::Three => {
                "lost its secret for it, or complained of a good share. Vote again, and without it unless it has lost its disk."
            }
            Misstep::FalseComplaint => "complained of a good share. Vote again without it.",
        };
        let culprit = failure.culprit;
        lines.push(format!(
            "The last change was thrown away, because {culprit} {fault}"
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

fn to_json(cluster: &Cluster, pending: &Pending, unreached: &[Unreached]) -> Value {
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
            "unreached": Vec::from_iter(unreached.iter().map(|(by, id, cause)| json!({ "id": id.0, "by": by.0, "cause": cause }))),
            "failure": pending.failure.map(|it| json!({ "culprit": it.culprit.0, "fault": it.misstep.name() })),
        },
    })
}

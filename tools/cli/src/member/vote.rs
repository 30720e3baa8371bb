//! `alea member vote`: one operator's vote for a change.

use std::path::PathBuf;
use std::time::{Duration, Instant, UNIX_EPOCH};

use alea_client::members;
use alea_command::failure::{Failure, Outcome};
use alea_command::terminal::{counted, note, say};
use alea_command::values;
use alea_config::{Cluster, ReplicaConfig, learner};
use alea_crypto::LinkPublicKey;
use alea_wire::Committee;
use alea_wire::membership::inquiry::Pending;
use alea_wire::membership::{
    Ballot, Body, Change, Epoch, MemberId, ReconfigMessage, SignedReconfigMessage,
};

use super::list::describe;

const POLL_INTERVAL: Duration = Duration::from_millis(25);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// A replica drops its connections between two epochs, and is back within this time.
const TURN_TIME: Duration = Duration::from_secs(2);

/// Cast a running replica's vote for a change. With none named, for new keys alone
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea member vote --config replica.toml --add member.toml --remove 3
  alea member vote --config replica.toml
  alea member vote --config replica.toml --withdraw

A later vote replaces an earlier one. Votes count together only if they name the same change, with
the new members in the same order.")]
pub struct Arguments {
    /// The replica.toml of the replica that votes
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The member.toml of a replica to add. New members get the next unused ids, in this order
    #[arg(long, value_name = "FILE")]
    add: Vec<PathBuf>,
    /// The id of a member to remove
    #[arg(long, value_name = "ID", value_delimiter = ',', value_parser = values::member)]
    remove: Vec<MemberId>,
    /// The largest batch from then on
    #[arg(long, value_name = "SIZE", value_parser = alea_config::parse_size)]
    batch_bytes_max: Option<u64>,
    /// Take back this replica's vote. A quorum of these also ends a change that is under way
    #[arg(long, conflicts_with_all = ["add", "remove", "batch_bytes_max"])]
    withdraw: bool,
    /// Give up if the vote is not ordered by then
    #[arg(long, value_name = "SECS", default_value = "30", value_parser = values::positive_seconds)]
    timeout: Duration,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let mut config = ReplicaConfig::load(&arguments.config)?;
    let ballot = arguments.ballot(&config.cluster)?;
    let (started, mut heard) = (Instant::now(), None);
    let (mut cast, mut checked): (Option<SignedReconfigMessage>, _) = (None, None);
    loop {
        config.catch_up()?;
        let (epoch, me) = (Epoch(config.cluster.epoch()), config.advertised.member);
        if checked.replace(epoch) != Some(epoch) {
            // New keys are all that a vote with nothing named asks for, and every epoch has them.
            if is_made(&config.cluster, &ballot, cast.take().is_some()) {
                return say(format!("That change is made: epoch {epoch} has begun."));
            }
            check(&config, &ballot)?;
        }
        let client = config.as_client();
        match members::tell_own(&client, me, cast.clone(), ANSWER_TIMEOUT).await {
            Ok(pending) if pending.epoch == epoch && !pending.has_ended => {
                heard = Some(Instant::now());
                let last = (pending.votes.iter()).find_map(|vote| (vote.0 == me).then_some(vote.1));
                match &cast {
                    Some(cast) if last >= Some(cast.message.number) => {
                        return say(report(&config.cluster, &ballot, &pending));
                    }
                    Some(_) => {}
                    None => {
                        // A vote of an earlier command may still be on its way, under the next number.
                        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
                        let now = ReconfigMessage::lowest_vote(alea_wire::Version::LATEST) + now;
                        let number = now.max(last.unwrap_or(0).saturating_add(1));
                        cast = Some(config.sign(number, Body::Vote(ballot.clone())));
                        continue;
                    }
                }
            }
            Ok(_) => heard = Some(Instant::now()),
            Err(_) if heard.unwrap_or(started).elapsed() < TURN_TIME => {}
            Err(error) => {
                return Err(Failure::failed(format!("cannot vote: {error}"))
                    .and("Start that replica, and vote on its machine."));
            }
        }
        if started.elapsed() > arguments.timeout {
            return Err(Failure::failed("the vote is not ordered yet, and may still be")
                .and("`alea status` shows whether the cluster can order, and `alea member list` the votes."));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

impl Arguments {
    fn ballot(&self, cluster: &Cluster) -> Outcome<Ballot> {
        let add = self.add.iter().map(|path| learner::load(path, cluster));
        let mut remove = self.remove.clone();
        remove.sort_unstable();
        remove.dedup();
        let change = Change {
            add: add.collect::<Result<_, _>>()?,
            remove,
            batch_bytes_max: (self.batch_bytes_max)
                .map(|bytes| bytes.try_into().unwrap_or(u32::MAX)),
        };
        Ok(match self.withdraw {
            true => Ballot::Withdraw,
            false => Ballot::For(change),
        })
    }
}

/// Whether the last handover made just this change, as it has for an operator who votes after a
/// quorum. One that changes no member counts only if this vote `was_cast` before it.
fn is_made(cluster: &Cluster, ballot: &Ballot, was_cast: bool) -> bool {
    let (Ballot::For(change), Some(handover)) = (ballot, cluster.handovers.last()) else {
        return false;
    };
    let epoch_config = &handover.epoch_config;
    let newest = epoch_config
        .members
        .iter()
        .rev()
        .map(|it| it.contact.link_key);
    let names_members = !change.add.is_empty() || !change.remove.is_empty();
    (was_cast || names_members)
        && newest
            .take(change.add.len())
            .eq(change.add.iter().rev().map(|it| it.link_key))
        && epoch_config
            .departed
            .iter()
            .map(|it| &it.0)
            .eq(&change.remove)
        && change
            .batch_bytes_max
            .is_none_or(|bytes| bytes == epoch_config.batch_bytes_max)
}

/// Refuses a change that cannot work, and warns of one that tolerates fewer faults.
fn check(config: &ReplicaConfig, ballot: &Ballot) -> Outcome {
    let cluster = &config.cluster;
    if !cluster.committee().contains(config.id) {
        return Err(
            Failure::usage("this replica is not a member, and has no vote")
                .and("Vote with the replica.toml of a member."),
        );
    }
    let Ballot::For(change) = ballot else {
        return Ok(());
    };
    let refusal = |reason| {
        Failure::usage(format!("that change cannot be made: {reason}"))
            .and("`alea member list` shows the members.")
    };
    let members = alea_engine::checks::membership(cluster)
        .after(change)
        .map_err(refusal)?;
    let mut taken = Vec::from_iter(cluster.replicas.iter().flat_map(|it| {
        let is_leaving = change.remove.contains(&it.member);
        (it.contact().addresses)
            .map(|address| (address, format!("member {}", it.member), is_leaving))
    }));
    for contact in &change.add {
        if let Some(client) = cluster.client_with_key(&LinkPublicKey(contact.link_key)) {
            return Err(refusal(format!(
                "a new member has the key of the client {}",
                client.name
            )));
        }
        for address in &contact.addresses {
            alea_wire::address::check_dialable(address).map_err(Failure::usage)?;
            match taken.iter().find(|it| it.0.eq_ignore_ascii_case(address)) {
                Some((_, owner, false)) => {
                    return Err(refusal(format!(
                        "the address {address} is in use by {owner}"
                    )));
                }
                // A dead server's address is free for the one that replaces it.
                _ => taken.insert(0, (address.clone(), "another new member".into(), false)),
            }
        }
    }
    // `alea init` of earlier releases gave every server the same token, and no operator a key.
    let is_dealt = cluster.clients.iter().any(|it| it.name == "default");
    let is_founder = config
        .http_token
        .as_ref()
        .is_some_and(|it| it.ends_with("../http.token"));
    if is_dealt && is_founder && !change.remove.is_empty() {
        note(
            "warning: the server that leaves may hold this one's http.token. Replace it, or use `alea token issue` and delete http_token from replica.toml",
        );
    }
    let (before, after) = (cluster.committee().faulty(), Committee::new(members.len()));
    if let Some(after) = after.filter(|after| after.faulty() < before) {
        note(format!(
            "warning: {} will tolerate {}, where the cluster now tolerates {before}",
            counted(after.size() as u64, "member"),
            counted(after.faulty() as u64, "fault"),
        ));
    }
    Ok(())
}

fn report(cluster: &Cluster, ballot: &Ballot, pending: &Pending) -> String {
    let alike = pending
        .votes
        .iter()
        .filter(|vote| vote.2.as_ref() == Some(ballot));
    let (votes, quorum) = (alike.count(), cluster.committee().quorum());
    let state = match (ballot, &pending.attempt) {
        (Ballot::For(change), Some((begun, ..))) if begun == change => {
            "The change is under way.".into()
        }
        (Ballot::Withdraw, None) => {
            return "This replica's vote is withdrawn, and no change is under way.".into();
        }
        _ => format!("It has {votes} of the {quorum} votes that it needs."),
    };
    format!(
        "The vote is ordered: {}. {state}",
        describe(cluster, ballot)
    )
}

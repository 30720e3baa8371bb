//! The first exchange on a peer connection, which keeps differently configured replicas apart.
//!
//! After its settings, a hello has notes in the same form. Its frame has the wire version and the
//! release, like any other, so both sides of a mismatch can name both releases.

use super::{Connection, Connector, Link};
use crate::boards::acquaintances::{Introduction, Suspicion};
use crate::error::Error;
use crate::mail::agreement::{STRIPES, Strand};
use crate::mail::lock;
use crate::notice::Notice;
use alea_wire::frame::FrameLimits;
use alea_wire::limits::HELLO_BYTES_MAX;
use alea_wire::peer::{Channel, Hello};
use alea_wire::{Digest, ReplicaId};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

pub(super) const LIMITS: FrameLimits = FrameLimits {
    control: HELLO_BYTES_MAX,
    payload: 0,
};

const SAME_FILE: &str = "all replicas need the same cluster.toml";
const EPOCH: &str = "epoch";

/// The note that names a run whose data is old, and the one that says that the receiver has a twin.
const OLD_DATA: &str = "old data of run";
const TWINS: &str = "twins";

/// The note that says which stripe a connection is.
const STRIPE: &str = "stripe";

fn settings(connector: &Connector) -> Vec<(String, String)> {
    let cluster = &connector.config.cluster;
    let (parameters, keys) = (cluster.parameters(), &cluster.keys);
    let mut hasher = blake3::Hasher::new();
    hasher.update(&keys.group_key());
    for replica in &cluster.replicas {
        hasher.update(&replica.link_key.0);
    }
    let settings = [
        ("cluster id", parameters.cluster.to_string()),
        ("protocol", connector.protocol.to_string()),
        (EPOCH, cluster.epoch().to_string()),
        ("version", cluster.version.to_string()),
        ("replicas", parameters.committee.size().to_string()),
        ("preset", parameters.preset.to_string()),
        ("window", parameters.window.to_string()),
        ("batch_bytes_max", parameters.batch_bytes_max.to_string()),
        (
            "the hash of the keys",
            Digest(hasher.finalize().into()).to_string(),
        ),
    ];
    settings
        .map(|(name, value)| (name.to_owned(), value))
        .into()
}

/// The dialer's side.
pub(super) async fn open(
    connector: &Connector,
    connection: &Connection,
    peer: ReplicaId,
    strand: Strand,
) -> io::Result<Link> {
    send(connector, connection, peer, strand).await?;
    let link = judge(connector, peer, &receive(connection).await?)?;
    Ok(Link { strand, ..link })
}

/// The listener's side. It answers even a hello that it refuses, so that both sides can say why.
pub(super) async fn answer(
    connector: &Connector,
    connection: &Connection,
    peer: ReplicaId,
) -> io::Result<Link> {
    let hello = receive(connection).await;
    let channel = hello.as_ref().map_or(Channel::Votes, |hello| hello.channel);
    let link = hello.and_then(|hello| judge(connector, peer, &hello));
    let stripe = link.as_ref().map_or(0, |link| link.strand.stripe);
    send(connector, connection, peer, Strand { channel, stripe }).await?;
    link
}

async fn send(
    connector: &Connector,
    connection: &Connection,
    peer: ReplicaId,
    strand: Strand,
) -> io::Result<()> {
    let (mut settings, me) = (settings(connector), connector.config.id);
    settings.push((format!("run of {me}"), connector.run.to_string()));
    if !connector.is_forgetful {
        let round = connector.ports.health.pulse().round;
        settings.push((format!("round of {me}"), round.to_string()));
    }
    let suspicion =
        are_members(connector, peer).then(|| lock(&connector.ports.acquaintances).suspicion(peer));
    let suspicion = suspicion.flatten();
    settings.extend(suspicion.map(|suspicion| match suspicion {
        Suspicion::OldData { run } => (OLD_DATA.into(), run.to_string()),
        Suspicion::Twins => (TWINS.into(), "1".into()),
    }));
    settings.push((STRIPE.into(), strand.stripe.to_string()));
    let channel = strand.channel;
    connection.write(&Hello { channel, settings }, &[]).await?;
    connection.flush().await
}

fn judge(connector: &Connector, peer: ReplicaId, hello: &Hello) -> io::Result<Link> {
    compare(&settings(connector), hello)?;
    let note = |name: &str| {
        let found = hello.settings.iter().find(|(other, _)| other == name);
        found.and_then(|(_, value)| value.parse::<u64>().ok())
    };
    let run = match are_members(connector, peer) {
        true => Some(recognise(connector, peer, note)?),
        false => None,
    };
    let strand = match (hello.channel, note(STRIPE).unwrap_or(0)) {
        (Channel::Votes, 0) => Strand::VOTES,
        (Channel::Bulk, stripe) if stripe < STRIPES as u64 => Strand::bulk(stripe as usize),
        _ => return Err(io::Error::other("it names a stripe that does not exist")),
    };
    Ok(Link { peer, strand, run })
}

/// A guest's seat is not the same on both sides, and nothing is remembered of its runs.
fn are_members(connector: &Connector, peer: ReplicaId) -> bool {
    (connector.config.cluster.committee()).contains(peer.max(connector.config.id))
}

/// Takes in what a member's notes say of its process and of this one. Returns its run.
fn recognise(
    connector: &Connector,
    peer: ReplicaId,
    note: impl Fn(&str) -> Option<u64>,
) -> io::Result<u64> {
    hear_accusation(connector, peer, note(OLD_DATA) == Some(connector.run))?;
    if note(TWINS).is_some() {
        warn_of_twins(connector, connector.config.id, peer);
    }
    let (run, round) = (
        note(&format!("run of {peer}")),
        note(&format!("round of {peer}")),
    );
    let run = run.ok_or_else(|| io::Error::other("its hello names no run"))?;
    let introduction = Introduction { run, round };
    match lock(&connector.ports.acquaintances).meet(peer, introduction) {
        None => {}
        Some(Suspicion::Twins) => warn_of_twins(connector, peer, connector.config.id),
        Some(Suspicion::OldData { .. }) => {
            return Err(io::Error::other(
                "its log is shorter than it was: it runs on an old backup, or is a copy with a duplicate key",
            ));
        }
    }
    Ok(run)
}

/// Stops the replica once f+1 peers say that its data is old.
fn hear_accusation(connector: &Connector, peer: ReplicaId, accuses: bool) -> io::Result<()> {
    let accusers = lock(&connector.ports.acquaintances).note_accusation(peer, accuses);
    if accusers.len() >= connector.config.cluster.committee().one_correct() {
        let ids = Vec::from_iter(
            accusers
                .iter()
                .map(|id| connector.ports.members.name(id).to_string()),
        )
        .join(", ");
        connector.ports.stop.fail(Error::configuration(format!(
            "{} is an old backup or a copy: peers ({ids}) have seen a longer log under this replica's key\n\
             If another process runs with this duplicate key, leave it at that. Otherwise move the data away, and start with --rejoin.",
            connector.config.data.display()
        )));
    }
    if accuses {
        return Err(io::Error::other(
            "it has seen a longer log under this replica's key; if the data here is a backup, move it away and start with --rejoin",
        ));
    }
    Ok(())
}

fn warn_of_twins(connector: &Connector, replica: ReplicaId, witness: ReplicaId) {
    thread_local! {
        // One thread does all the handshakes of a replica.
        static NOTICE: RefCell<Notice> = Notice::every(Duration::from_secs(60)).into();
    }
    if NOTICE.with_borrow_mut(Notice::is_due) {
        tracing::warn!(
            replica = connector.ports.members.name(replica).0,
            key = %Digest(connector.config.cluster.replicas[replica.index()].link_key.0),
            seen_by = connector.ports.members.name(witness).0,
            "duplicate key: two processes run as this replica and displace each other; stop both, and rejoin one"
        );
    }
}

async fn receive(connection: &Connection) -> io::Result<Hello> {
    let (frame, ()) = connection.read(async |_| ()).await?;
    frame.message().map_err(io::Error::other)
}

fn compare(ours: &[(String, String)], hello: &Hello) -> io::Result<()> {
    for (name, value) in ours {
        let theirs = hello.settings.iter().find(|(other, _)| other == name);
        let remedy = match &name[..] {
            EPOCH => "the earlier side follows by itself",
            _ => SAME_FILE,
        };
        let theirs = theirs.map_or("missing", |(_, value)| value);
        if theirs != value {
            let theirs = theirs.chars().take(80).collect::<String>();
            return Err(io::Error::other(format!(
                "{name} is {} there and {value} here; {remedy}",
                theirs.escape_debug()
            )));
        }
    }
    Ok(())
}

/// The most complaints in a minute about one peer, which can give a new reason at each attempt.
const COMPLAINTS_PER_MINUTE: u32 = 10;

/// Logs why a peer cannot be connected to, once each time the reason changes.
#[derive(Default)]
pub(super) struct Complaints(RefCell<BTreeMap<ReplicaId, (Option<String>, Notice)>>);

impl Complaints {
    pub(super) fn note<T>(&self, peer: ReplicaId, outcome: io::Result<T>) -> io::Result<T> {
        let mut peers = self.0.borrow_mut();
        let fresh = Notice::at_most(COMPLAINTS_PER_MINUTE, Duration::from_secs(60));
        let (logged, notice) = peers.entry(peer).or_insert((None, fresh));
        match outcome.as_ref().err().map(ToString::to_string) {
            None => *logged = None,
            Some(reason) if logged.as_ref() != Some(&reason) && notice.is_due() => {
                tracing::warn!(peer = peer.0, reason, "cannot connect to a peer");
                *logged = Some(reason);
            }
            Some(_) => {}
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::notice::logged_by;

    #[test]
    fn a_peer_with_ever_new_reasons_gets_a_few_lines_and_silences_no_other() {
        let complaints = Complaints::default();
        let fail = |peer, reason: u32| {
            let refusal = io::Error::other(reason.to_string());
            drop(complaints.note::<()>(ReplicaId(peer), Err(refusal)));
        };
        let flood = logged_by(|| (0..1000).for_each(|reason| fail(1, reason)));
        assert_eq!(flood.len(), COMPLAINTS_PER_MINUTE as usize);
        let other = logged_by(|| (0..1000).for_each(|_| fail(2, 0)));
        assert_eq!(other.len(), 1);
    }
}

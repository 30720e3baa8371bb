//! The first exchange on a peer connection, which keeps differently configured replicas apart.
//!
//! Its frame has the wire version and the release, like any other, so both sides of a mismatch can
//! name both releases.

use super::{Connection, Connector, Link};
use crate::channels::agreement::{ConnectionId, STRIPES};
use crate::channels::lock;
use crate::error::Error;
use crate::notice::Notice;
use alea_wire::frame::FrameLimits;
use alea_wire::limits::HELLO_BYTES_MAX;
use alea_wire::link::{Hello, Introduction, Settings, Suspicion};
use alea_wire::peer::Channel;
use alea_wire::{Digest, MemberId, ReplicaId};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

pub(super) const LIMITS: FrameLimits = FrameLimits {
    control: HELLO_BYTES_MAX,
    payload: 0,
};

/// The dialer's side.
pub(super) async fn open(
    connector: &Connector,
    connection: &Connection,
    peer: ReplicaId,
    connection_id: ConnectionId,
) -> io::Result<Link> {
    send(connector, connection, peer, connection_id).await?;
    let link = judge(connector, peer, &connection.receive::<Hello>().await?)?;
    Ok(Link {
        connection_id,
        ..link
    })
}

/// The listener's side. It answers even a hello that it refuses, so that both sides can say why.
pub(super) async fn answer(
    connector: &Connector,
    connection: &Connection,
    peer: ReplicaId,
) -> io::Result<Link> {
    let hello = connection.receive::<Hello>().await;
    let channel = hello.as_ref().map_or(Channel::Votes, |hello| hello.channel);
    let link = hello.and_then(|hello| judge(connector, peer, &hello));
    let stripe = link.as_ref().map_or(0, |link| link.connection_id.stripe);
    send(
        connector,
        connection,
        peer,
        ConnectionId { channel, stripe },
    )
    .await?;
    link
}

async fn send(
    connector: &Connector,
    connection: &Connection,
    peer: ReplicaId,
    connection_id: ConnectionId,
) -> io::Result<()> {
    let round = connector.ports.health.heartbeat().round;
    let suspicion = || lock(&connector.ports.acquaintances).suspicion(peer);
    let hello = Hello {
        settings: connector.config.cluster.link_settings(connector.protocol),
        channel: connection_id.channel,
        stripe: connection_id.stripe as u8,
        sender: Introduction {
            run: connector.run,
            round: (!connector.is_forgetful).then_some(round),
        },
        suspicion: are_members(connector, peer).then(suspicion).flatten(),
    };
    connection.send(&hello).await
}

fn judge(connector: &Connector, peer: ReplicaId, hello: &Hello) -> io::Result<Link> {
    let ours = connector.config.cluster.link_settings(connector.protocol);
    compare(&ours, &hello.settings)?;
    let run = are_members(connector, peer).then(|| recognise(connector, peer, hello));
    let run = run.transpose()?;
    let connection_id = match (hello.channel, usize::from(hello.stripe)) {
        (Channel::Votes, 0) => ConnectionId::VOTES,
        (Channel::Bulk, stripe) if stripe < STRIPES => ConnectionId::bulk(stripe),
        _ => return Err(io::Error::other("it names a stripe that does not exist")),
    };
    Ok(Link {
        peer,
        connection_id,
        run,
    })
}

/// A non-member's seat is not the same on both sides, and nothing is remembered of its runs.
fn are_members(connector: &Connector, peer: ReplicaId) -> bool {
    (connector.config.cluster.committee()).contains(peer.max(connector.config.id))
}

/// Takes in what a member's hello says of its process and of this one. Returns its run.
fn recognise(connector: &Connector, peer: ReplicaId, hello: &Hello) -> io::Result<u64> {
    let accusation = Suspicion::OldData { run: connector.run };
    hear_accusation(connector, peer, hello.suspicion == Some(accusation))?;
    if hello.suspicion == Some(Suspicion::Twins) {
        warn_of_twins(connector, connector.config.id, peer);
    }
    match lock(&connector.ports.acquaintances).meet(peer, hello.sender) {
        None => {}
        Some(Suspicion::Twins) => warn_of_twins(connector, peer, connector.config.id),
        Some(Suspicion::OldData { .. }) => {
            return Err(io::Error::other(
                "its log is shorter than it was: it runs on an old backup, or is a copy with a duplicate key",
            ));
        }
    }
    Ok(hello.sender.run)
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

/// Fails with the first setting that differs, and both its values.
fn compare(ours: &Settings, theirs: &Settings) -> io::Result<()> {
    let describe = |settings: &Settings| {
        [
            ("cluster id", settings.cluster.to_string()),
            (
                "protocol",
                format!("{:.80}", settings.protocol.escape_debug().to_string()),
            ),
            ("epoch", settings.epoch.to_string()),
            ("version", settings.version.to_string()),
            ("replicas", settings.replicas.to_string()),
            ("preset", settings.preset.to_string()),
            ("window", settings.window.to_string()),
            ("batch_bytes_max", settings.batch_bytes_max.to_string()),
            ("the hash of the keys", settings.keys.to_string()),
        ]
    };
    let mut pairs = describe(ours).into_iter().zip(describe(theirs));
    let Some(((name, here), (_, there))) = pairs.find(|(here, there)| here != there) else {
        return Ok(());
    };
    let remedy = match name {
        "epoch" => "the earlier side follows by itself",
        _ => "all replicas need the same cluster.toml",
    };
    Err(io::Error::other(format!(
        "{name} is {there} there and {here} here; {remedy}"
    )))
}

/// The most complaints in a minute about one peer, which can give a new reason at each attempt.
const COMPLAINTS_PER_MINUTE: u32 = 10;

/// Logs why a peer cannot be connected to, once each time the reason changes.
#[derive(Default)]
pub(super) struct Complaints(RefCell<BTreeMap<MemberId, (Option<String>, Notice)>>);

impl Complaints {
    pub(super) fn note<T>(&self, peer: MemberId, outcome: io::Result<T>) -> io::Result<T> {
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
            drop(complaints.note::<()>(MemberId(peer), Err(refusal)));
        };
        let flood = logged_by(|| (0..1000).for_each(|reason| fail(1, reason)));
        assert_eq!(flood.len(), COMPLAINTS_PER_MINUTE as usize);
        let other = logged_by(|| (0..1000).for_each(|_| fail(2, 0)));
        assert_eq!(other.len(), 1);
    }
}

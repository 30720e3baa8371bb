//! The first exchange on a peer connection, which keeps differently configured replicas apart.

use super::connection::Connection;
use crate::shared::Shared;
use alea_wire::frame::FrameLimits;
use alea_wire::limits::HELLO_BYTES_MAX;
use alea_wire::peer::{Channel, Hello};
use alea_wire::{Digest, ReplicaId};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;

pub(super) const LIMITS: FrameLimits = FrameLimits {
    control: HELLO_BYTES_MAX,
    payload: 0,
};

fn settings(shared: &Shared) -> Vec<(String, String)> {
    let (parameters, keys) = (&shared.parameters, &shared.config.cluster.keys);
    let mut hasher = blake3::Hasher::new();
    hasher.update(&keys.group_key());
    for replica in &shared.config.cluster.replicas {
        hasher.update(&replica.link_key.0);
    }
    let settings = [
        ("cluster id", parameters.cluster.to_string()),
        ("protocol", shared.protocol.to_string()),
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
    shared: &Shared,
    connection: &Connection,
    channel: Channel,
) -> io::Result<()> {
    send(shared, connection, channel).await?;
    compare(&settings(shared), &receive(connection).await?)
}

/// The listener's side. It answers even a hello that it refuses, so that both sides can say why.
pub(super) async fn answer(shared: &Shared, connection: &Connection) -> io::Result<Channel> {
    let hello = receive(connection).await;
    send(
        shared,
        connection,
        hello.as_ref().map_or(Channel::Votes, |hello| hello.channel),
    )
    .await?;
    let hello = hello?;
    compare(&settings(shared), &hello).map(|()| hello.channel)
}

async fn send(shared: &Shared, connection: &Connection, channel: Channel) -> io::Result<()> {
    connection
        .write(
            &Hello {
                channel,
                settings: settings(shared),
            },
            &[],
        )
        .await?;
    connection.flush().await
}

async fn receive(connection: &Connection) -> io::Result<Hello> {
    let (frame, ()) = connection.read(async |_| ()).await?;
    frame.message().map_err(io::Error::other)
}

fn compare(ours: &[(String, String)], hello: &Hello) -> io::Result<()> {
    for (name, value) in ours {
        let theirs = hello.settings.iter().find(|(other, _)| other == name);
        let theirs = theirs.map_or("missing", |(_, value)| value);
        if theirs != value {
            let theirs = theirs.chars().take(80).collect::<String>();
            return Err(io::Error::other(format!(
                "{name} is {} there and {value} here; all replicas need the same cluster.toml",
                theirs.escape_debug()
            )));
        }
    }
    Ok(())
}

/// Logs why a peer cannot be connected to, once each time the reason changes.
#[derive(Default)]
pub(super) struct Complaints(RefCell<BTreeMap<ReplicaId, String>>);

impl Complaints {
    pub(super) fn note<T>(&self, peer: ReplicaId, outcome: io::Result<T>) -> io::Result<T> {
        let mut last = self.0.borrow_mut();
        match &outcome {
            Ok(_) => drop(last.remove(&peer)),
            Err(cause) => {
                let reason = cause.to_string();
                if last.insert(peer, reason.clone()).as_ref() != Some(&reason) {
                    tracing::warn!(peer = peer.0, reason, "cannot connect to a peer");
                }
            }
        }
        outcome
    }
}

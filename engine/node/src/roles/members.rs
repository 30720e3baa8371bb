//! The members role: this replica's part in a key ceremony, and storing the handover that ends it.
//!
//! It runs on a thread that is not pinned, since it waits for files and takes its time.

use crate::boards::Stop;
use crate::error::Error;
use crate::mail::agreement::Command;
use crate::mail::members::Errand;
use crate::mail::{Receiver, Sender};
use crate::notary::ceremony;
use alea_config::{ConfigError, ReplicaConfig};
use alea_crypto::dkg::{Abort, ExchangeKey};
use alea_protocol::members::{Chore, Sitting};
use alea_wire::membership::{Body, Epoch, Greeting, Handover, Post, SignedPost};
use futures_lite::{FutureExt, future};
use std::sync::Arc;
use tokio::sync::watch;

pub(crate) struct Ports {
    pub(crate) errands: Receiver<Errand>,
    pub(crate) commands: Sender<Command>,
    /// How far the application has come.
    pub(crate) applied: watch::Receiver<u64>,
    pub(crate) stop: Arc<Stop>,
}

/// Why an epoch's roles are to end.
pub(crate) enum Ending {
    Stopped,
    /// The next epoch's handover is in the data directory.
    HandedOver,
    Removed,
}

pub(crate) async fn run(config: &ReplicaConfig, ports: Ports) -> Result<Ending, Error> {
    let stop = ports.stop.clone();
    let stopped = async {
        stop.wait().await;
        Ok(Ending::Stopped)
    };
    let ending = stopped.or(serve(config, ports)).await;
    ending.map_err(|cause: ConfigError| Error::failure(cause.to_string()))
}

async fn serve(config: &ReplicaConfig, mut ports: Ports) -> Result<Ending, ConfigError> {
    // What it is to post once the application has reached a position.
    let mut due: Option<(u64, Body, u64)> = None;
    loop {
        let has_applied = async {
            match &due {
                Some((.., position)) => drop(ports.applied.wait_for(|at| at >= position).await),
                None => future::pending().await,
            }
            None
        };
        let errand = async { Some(ports.errands.receive().await) };
        due = match has_applied.or(errand).await {
            None => {
                let posts = due.map(|(attempt, body, _)| sign(config, attempt, body));
                for post in posts.into_iter() {
                    ports.commands.send(Command::Post(Box::new(post))).await;
                }
                None
            }
            Some(Errand::Released) => return Ok(Ending::Removed),
            Some(Errand::Chore(Chore::HandOver(handover))) => match store(config, *handover)? {
                true => return Ok(Ending::HandedOver),
                false => due,
            },
            Some(Errand::Chore(Chore::Greet(attempt))) => {
                Some((attempt, greet(config, attempt)?, 0))
            }
            Some(Errand::Chore(Chore::Deal(sitting, place))) => {
                let dealing = ceremony(config.cluster.id, &sitting)
                    .contribute(place as u16, &config.link_key);
                Some((sitting.attempt, Body::Dealing(dealing), 0))
            }
            Some(Errand::Chore(Chore::Finish(sitting, place, position))) => {
                finish(config, &sitting, place)?.map(|body| match body {
                    Body::Ready => (sitting.attempt, body, position),
                    complaint => (sitting.attempt, complaint, 0),
                })
            }
        };
    }
}

fn sign(config: &ReplicaConfig, attempt: u64, body: Body) -> SignedPost {
    let post = Post {
        epoch: Epoch(config.cluster.epoch()),
        sender: config.link_key.public().0,
        number: attempt,
        body,
    };
    let signature = config.link_key.sign(&post.message(config.cluster.id));
    SignedPost { post, signature }
}

fn greet(config: &ReplicaConfig, attempt: u64) -> Result<Body, ConfigError> {
    tracing::info!(
        attempt,
        "making the next epoch's key with its other members"
    );
    let secret = config.exchange_secret(attempt)?;
    Ok(Body::Greeting(Greeting {
        addresses: config.advertised.contact().addresses,
        exchange_key: ExchangeKey::from_bytes(&secret).public(),
    }))
}

fn finish(
    config: &ReplicaConfig,
    sitting: &Sitting,
    place: usize,
) -> Result<Option<Body>, ConfigError> {
    let secret = config.exchange_secret(sitting.attempt)?;
    let key = ExchangeKey::from_bytes(&secret);
    if key.public() != sitting.participants[place].1 {
        tracing::error!(
            "the secret of this key ceremony is lost or damaged; vote for the change again"
        );
        return Ok(None);
    }
    Ok(
        match ceremony(config.cluster.id, sitting).finish(place as u16, &key, &sitting.dealings) {
            Ok((_, share)) => {
                config.store_next_share(&share)?;
                Some(Body::Ready)
            }
            Err(Abort::Contribution { sender: dealer, .. }) => Some(Body::Complaint {
                dealer,
                secret: *secret,
            }),
            // Its own shares are good, and the owner of the zero key can never be ready.
            Err(_) => Some(Body::Ready),
        },
    )
}

/// Returns whether `handover` is the one that ends this epoch.
fn store(config: &ReplicaConfig, handover: Handover) -> Result<bool, ConfigError> {
    let mut next = config.cluster.clone();
    let is_true = next.follow(handover).is_ok();
    if is_true {
        config.store_handovers(&next.handovers)?;
    }
    Ok(is_true)
}

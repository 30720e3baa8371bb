//! The members role: this replica's part in a key ceremony, and storing the handover that ends it.
//!
//! It runs on a thread that is not pinned, since it waits for files and takes its time.

use super::dkg_verifier::ceremony;
use super::{DkgCommand, Members};
use crate::channels::agreement::Command;
use crate::channels::{Receiver, Sender};
use alea_config::{ConfigError, ReplicaConfig};
use alea_crypto::dkg::{Abort, ExchangeKey};
use alea_protocol::members::{ReconfigTask, Transcript};
use alea_wire::membership::{Body, Greeting, Handover};
use futures_lite::{FutureExt, future};
use std::sync::Arc;
use tokio::sync::watch;

pub(crate) struct Ports {
    pub(crate) dkg_commands: Receiver<DkgCommand>,
    pub(crate) commands: Sender<Command>,
    /// How far the application has come.
    pub(crate) applied: watch::Receiver<u64>,
    pub(crate) members: Arc<Members>,
}

/// Why an epoch's roles are to end.
pub(crate) enum Ending {
    Stopped,
    /// The next epoch's handover is in the data directory.
    HandedOver,
    Removed,
}

pub(crate) async fn run(config: &ReplicaConfig, mut ports: Ports) -> Result<Ending, ConfigError> {
    // The attempt that it is ready for, once the application has reached this position.
    let mut readiness: Option<(Transcript, u64)> = None;
    loop {
        let is_ready = async {
            let Some((transcript, position)) = &readiness else {
                return future::pending().await;
            };
            drop(ports.applied.wait_for(|at| at >= position).await);
            let participants = Vec::from_iter(transcript.participants.iter().map(|it| it.0));
            let own = config.link_key.public().0;
            (ports
                .members
                .until_reached(own, transcript.attempt, &participants))
            .await;
            Err(transcript.attempt)
        };
        let command = async { Ok(ports.dkg_commands.receive().await) };
        let (attempt, body) = match is_ready.or(command).await {
            Err(attempt) => (attempt, Body::Ready),
            Ok(DkgCommand::Released) => return Ok(Ending::Removed),
            Ok(DkgCommand::Handovers(run)) => match store(config, &run)? {
                true => return Ok(Ending::HandedOver),
                false => continue,
            },
            Ok(DkgCommand::ReconfigTask(ReconfigTask::HandOver(handover))) => {
                match store(config, &[handover.into()])? {
                    true => return Ok(Ending::HandedOver),
                    false => continue,
                }
            }
            Ok(DkgCommand::ReconfigTask(ReconfigTask::Greet(attempt))) => {
                (attempt, greet(config, attempt)?)
            }
            Ok(DkgCommand::ReconfigTask(ReconfigTask::Deal(transcript, place))) => {
                let dealing = ceremony(config.cluster.id, &transcript)
                    .contribute(place as u16, &config.link_key);
                (transcript.attempt, Body::Dealing(dealing))
            }
            Ok(DkgCommand::ReconfigTask(ReconfigTask::Finish(transcript, place, position))) => {
                match finish(config, &transcript, place)? {
                    Body::Ready => {
                        readiness = Some((transcript, position));
                        continue;
                    }
                    objection => (transcript.attempt, objection),
                }
            }
        };
        readiness = None;
        let message = Box::new(config.sign(attempt, body));
        ports.commands.send(Command::Reconfig(message)).await;
    }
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
    transcript: &Transcript,
    place: usize,
) -> Result<Body, ConfigError> {
    let secret = config.exchange_secret(transcript.attempt)?;
    let key = ExchangeKey::from_bytes(&secret);
    if key.public() != transcript.participants[place].1 {
        tracing::error!(
            "the secret of this key ceremony is lost or damaged; vote for the change again"
        );
        return Ok(Body::RESIGNATION);
    }
    let ceremony = ceremony(config.cluster.id, transcript);
    let finished = ceremony.finish(place as u16, &key, &transcript.dealings);
    Ok(match finished {
        Ok((_, share)) => {
            config.store_next_share(&share)?;
            Body::Ready
        }
        Err(Abort::Contribution { sender: dealer, .. }) => Body::Complaint {
            dealer,
            secret: *secret,
        },
        // Its own shares are good, and the owner of the zero key can never be ready.
        Err(_) => Body::Ready,
    })
}

/// Returns whether `run` truly ends this epoch.
fn store(config: &ReplicaConfig, run: &[Arc<Handover>]) -> Result<bool, ConfigError> {
    let (mut next, epoch) = (config.cluster.clone(), config.cluster.epoch());
    // What is true of it counts, so that a liar cannot have the same signatures checked again.
    let _ = run.chunks(64).try_for_each(|part| next.follow_all(part));
    let is_true = next.epoch() > epoch;
    if is_true {
        next.store_handovers(&config.data, epoch)?;
    }
    Ok(is_true)
}

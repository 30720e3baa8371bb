//! Serving one connection to a peer.

use super::{Connection, Link, Shard};
use crate::channels::agreement::Input;
use crate::channels::{Budget, Outbound, after, lock};
use crate::runtime::{Timer, sleep};
use alea_protocol::Fault;
use alea_wire::Batch;
use alea_wire::frame::{Frame, FrameLimits};
use alea_wire::limits::SLOT_WINDOW;
use alea_wire::peer::{Channel, Message, Packet};
use futures_lite::FutureExt;
use std::io;
use std::time::Duration;

/// A heartbeat is sent this often. TCP alone would not notice a hung process or a broken proxy.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);

/// A heartbeat that has changed is sent this many times as often.
const CHECKS_PER_HEARTBEAT: u32 = 8;

/// A connection is given up after this many intervals without a byte.
const SILENT_INTERVALS_MAX: u32 = 4;

/// How much of one connection's input may wait for the agreement role, besides one frame.
const UNHANDLED_BYTES: usize = 256 << 10;

/// How many bytes of votes may wait for a peer, per replica of the cluster: its whole window of
/// rounds, many times over.
const VOTE_BYTES_PER_REPLICA: usize = 512 << 10;

pub(super) async fn serve(shard: &Shard, connection: Connection, link: Link) {
    let Link {
        peer,
        connection_id,
        ..
    } = link;
    let limits = shard.peer_limits;
    let (limits, queue_bytes) = match connection_id.channel {
        Channel::Votes => (
            FrameLimits {
                payload: 0,
                ..limits
            },
            shard.parameters.committee.size() * VOTE_BYTES_PER_REPLICA,
        ),
        // A window of this replica's own batches, and as many that the peer asked for.
        Channel::Bulk => (
            limits,
            2 * SLOT_WINDOW as usize * (limits.payload + limits.control),
        ),
    };
    connection.set_limits(limits);
    let outbound = Outbound::new(queue_bytes);
    shard
        .ports
        .inputs
        .send(Input::LinkUp {
            peer,
            connection_id,
            outbound: outbound.clone(),
        })
        .await;
    let cause = io::Error::other("replaced, or too far behind");
    let closed = after(outbound.closed(), Err(cause));
    let work = write(shard, &connection, link, &outbound).or(read(shard, &connection, link));
    if let Err(cause) = closed.or(work).or(watch_for_silence(&connection)).await {
        tracing::debug!(peer = peer.0, ?connection_id, %cause, "a connection ended");
    }
    outbound.abandon();
    drop(connection);
    shard.ports.inputs.send(Input::LinkDown { peer }).await;
}

async fn read(shard: &Shard, connection: &Connection, link: Link) -> io::Result<()> {
    let from = link.peer;
    let unhandled = Budget::new(UNHANDLED_BYTES);
    loop {
        // Counting each frame as at least 4 KiB leaves room in the mailbox for other peers.
        let (frame, reservation) = connection
            .read(async |size: FrameLimits| unhandled.acquire(size.total().max(4096)).await)
            .await?;
        let meters = &shard.ports.links[from.index()];
        meters.received.add(frame.payload.len() as u64);
        shard.ports.received.add(frame.payload.len() as u64);
        let input = match validate(shard, frame) {
            Ok(packet) => match packet.message {
                Message::Heartbeat(heartbeat) => {
                    // Those of one connection come in order.
                    if let Some(run) = link
                        .run
                        .filter(|_| link.connection_id.channel == Channel::Votes)
                    {
                        lock(&shard.ports.acquaintances).hear(from, run, heartbeat);
                    }
                    continue;
                }
                Message::Snapshot(message) => {
                    shard.ports.snapshots.offer(from, message);
                    continue;
                }
                _ => Input::Packet {
                    from,
                    packet,
                    _reservation: reservation,
                },
            },
            Err(fault) => Input::Fault { peer: from, fault },
        };
        shard.ports.inputs.send(input).await;
    }
}

fn validate(shard: &Shard, frame: Frame) -> Result<Packet, Fault> {
    let message = frame.message().map_err(|_| Fault::Malformed)?;
    if frame.payload.is_empty() {
        return Ok(Packet {
            message,
            batch: None,
        });
    }
    let parameters = match message {
        Message::BlockRange(_) => shard.ever,
        _ => shard.parameters,
    };
    let fits = frame.payload.len() <= parameters.batch_bytes_max;
    let batch = Batch::validate(frame.payload, parameters.batch_requests_max());
    let batch = batch.ok().filter(|_| fits).ok_or(Fault::InvalidBatch)?;
    // A FILLER is not checked: a quorum has signed it, and the log must take it regardless.
    if matches!(message, Message::Send { .. }) && !shard.ports.check.passes_all(&batch) {
        return Err(Fault::InvalidBatch);
    }
    Ok(Packet {
        message,
        batch: Some(batch),
    })
}

async fn write(
    shard: &Shard,
    connection: &Connection,
    link: Link,
    outbound: &Outbound<Packet>,
) -> io::Result<()> {
    let meters = &shard.ports.links[link.peer.index()];
    let is_votes = link.connection_id.channel == Channel::Votes;
    let steps = if is_votes { CHECKS_PER_HEARTBEAT } else { 1 };
    let (mut timer, mut step, mut told) = (Timer::new(Duration::ZERO), 0, None);
    loop {
        let mut next = after(&mut timer, None).or(outbound.receive()).await;
        if next.is_none() {
            if outbound.is_closed() {
                return Ok(());
            }
            (timer, step) = (Timer::new(HEARTBEAT_INTERVAL / steps), (step + 1) % steps);
            if is_votes && let Some(round_trip) = connection.round_trip() {
                meters.round_trip.set(round_trip.as_nanos() as u64);
            }
            let now = shard.ports.log.health.heartbeat();
            if told.replace(now) != Some(now) || step == 0 {
                connection.write(&Message::Heartbeat(now), &[]).await?;
            }
        }
        while let Some((packet, _queued)) = next {
            let payload = packet.batch.as_ref().map_or(&[][..], Batch::bytes);
            connection.write(&packet.message, payload).await?;
            meters.sent.add(payload.len() as u64);
            next = outbound.try_receive();
        }
        connection.flush().await?;
    }
}

/// Counts intervals, not time, so that a replica that was itself paused blames nobody.
async fn watch_for_silence(connection: &Connection) -> io::Result<()> {
    let (mut last, mut silent) = (None, 0);
    while silent < SILENT_INTERVALS_MAX {
        sleep(HEARTBEAT_INTERVAL).await;
        let silence = connection.silence();
        silent = if silence.is_some() && silence == last {
            silent + 1
        } else {
            0
        };
        last = silence;
    }
    Err(io::ErrorKind::TimedOut.into())
}

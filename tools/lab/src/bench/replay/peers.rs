//! The stand-ins' connections, and the tasks that carry the script over them.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use alea_config::ReplicaConfig;
use alea_wire::link::{Heartbeat, Hello, Introduction, PROTOCOL};
use alea_wire::peer::{self, Channel, Message};
use alea_wire::{Batch, Committee, ReplicaId, Round, Slot};
use tokio::sync::{mpsc, watch};
use tokio::time::{interval, timeout};

use super::link::Link;
use super::script::{LISTENER, Script, round_of};
use super::template::Template;
use super::{REAL, Tasks};

/// Well within the silence after which a replica drops a connection.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
/// The most messages that wait for the script. The replica's pipeline bounds the batches among them.
const HEARD_MAX: usize = 256;

enum Heard {
    Message(ReplicaId, Message),
    Batch(Slot, Batch),
}

/// Connects every member but the real one, and plays `script` until a task fails.
pub async fn start(
    members: &[ReplicaConfig],
    template: &Template,
    script: Rc<RefCell<Script>>,
    tasks: &mut Tasks,
) -> io::Result<()> {
    let committee = members[0].cluster.committee();
    let (horizon, _) = watch::channel(Round(0));
    let (hear, heard) = mpsc::channel(HEARD_MAX);
    let mut voices = Vec::new();
    for member in members.iter().filter(|member| member.id != REAL) {
        let votes = dial(member, Channel::Votes).await?;
        let bulk = dial(member, Channel::Bulk).await?;
        let id = member.id;
        tasks.spawn_local(hear_messages(votes.clone(), id, hear.clone()));
        let (template, horizon) = (template.clone(), horizon.subscribe());
        tasks.spawn_local(propose(bulk.clone(), committee, id, template, horizon));
        if id == LISTENER {
            tasks.spawn_local(hear_batches(bulk, hear.clone()));
        } else {
            tasks.spawn_local(async move { bulk.discard().await });
        }
        voices.push(votes);
    }
    tasks.spawn_local(answer(script, heard, voices, horizon));
    Ok(())
}

async fn dial(member: &ReplicaConfig, channel: Channel) -> io::Result<Rc<Link>> {
    let real = &member.cluster.replicas[REAL.index()];
    let limits = peer::frame_limits(&member.cluster.parameters());
    let link = Link::dial(&real.peer_address, &member.link_key, real.link_key, limits).await?;
    let hello = Hello {
        settings: member.cluster.link_settings(PROTOCOL),
        channel,
        stripe: 0,
        sender: Introduction {
            run: 1,
            round: None,
        },
        suspicion: None,
    };
    link.send(&hello).await?;
    link.receive().await?;
    Ok(link.into())
}

async fn hear_messages(link: Rc<Link>, id: ReplicaId, hear: mpsc::Sender<Heard>) -> io::Result<()> {
    loop {
        let message = link.receive().await?.message().map_err(io::Error::other)?;
        let _ = hear.send(Heard::Message(id, message)).await;
    }
}

/// The replica cuts its own batches, so one copy of each must be read to learn its digest.
async fn hear_batches(link: Rc<Link>, hear: mpsc::Sender<Heard>) -> io::Result<()> {
    loop {
        let frame = link.receive().await?;
        if let Message::Send { slot } = frame.message().map_err(io::Error::other)? {
            let batch = Batch::validate(frame.payload, usize::MAX).map_err(io::Error::other)?;
            let _ = hear.send(Heard::Batch(slot, batch)).await;
        }
    }
}

async fn propose(
    link: Rc<Link>,
    committee: Committee,
    queue: ReplicaId,
    mut template: Template,
    mut horizon: watch::Receiver<Round>,
) -> io::Result<()> {
    for slot in (0..).map(Slot) {
        while *horizon.borrow_and_update() <= round_of(committee, queue, slot) {
            match timeout(HEARTBEAT_INTERVAL, horizon.changed()).await {
                Ok(changed) => changed.map_err(io::Error::other)?,
                Err(_) => link.send(&Message::Heartbeat(Heartbeat::default())).await?,
            }
        }
        let batch = template.stamp(queue, slot.0);
        link.send_batch(&Message::Send { slot }, batch).await?;
    }
    Ok(())
}

/// `voices` are the stand-ins' connections for votes, in order.
async fn answer(
    script: Rc<RefCell<Script>>,
    mut heard: mpsc::Receiver<Heard>,
    voices: Vec<Rc<Link>>,
    horizon: watch::Sender<Round>,
) -> io::Result<()> {
    let (mut news, mut lines) = (Vec::new(), Vec::new());
    let mut heartbeat = interval(HEARTBEAT_INTERVAL);
    loop {
        tokio::select! {
            1.. = heard.recv_many(&mut news, HEARD_MAX) => {}
            _ = heartbeat.tick() => for voice in &voices {
                voice.send(&Message::Heartbeat(Heartbeat::default())).await?;
            }
        }
        let reach = {
            let mut script = script.borrow_mut();
            for item in news.drain(..) {
                match item {
                    Heard::Message(to, message) => script.on_message(to, message, &mut lines),
                    Heard::Batch(slot, batch) => script.on_batch(slot, &batch, &mut lines),
                }
            }
            script.vote(&mut lines);
            script.horizon()
        };
        for (from, message) in lines.drain(..) {
            voices[from.index() - 1].send(&message).await?;
        }
        horizon.send_if_modified(|known| std::mem::replace(known, reach) != reach);
    }
}

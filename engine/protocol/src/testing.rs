//! What the parts' tests share. The replica under test is A.

use crate::context::Context;
use crate::peers::Peers;
use crate::queues::Queues;
use crate::{Action, Job, Settings, Time};
use alea_wire::peer::{Certificate, Message, Progress};
use alea_wire::{Batch, Committee, Parameters, Preset, ReplicaId, RequestBuilder, Round, Slot};

pub const A: ReplicaId = ReplicaId(0);
pub const B: ReplicaId = ReplicaId(1);
pub const C: ReplicaId = ReplicaId(2);
pub const D: ReplicaId = ReplicaId(3);

pub fn context(replicas: usize) -> Context {
    let parameters = Parameters {
        cluster: Default::default(),
        committee: Committee::new(replicas).unwrap(),
        preset: Preset::Fast,
        window: 16,
        keyed_window: 16,
        batch_bytes_max: 1 << 22,
    };
    Context::new(Settings::new(parameters, A, 10, 2, 0))
}

pub fn queues(replicas: usize) -> Queues {
    Queues::new(&vec![Slot(0); replicas], Vec::new())
}

/// Peers that have all delivered the rounds before `round`, and no slot of A's.
pub fn peers_at(cx: &Context, round: u64) -> Peers {
    let mut peers = Peers::new(cx.committee);
    for peer in cx.peers() {
        let (round, slot) = (Round(round), Slot(0));
        peers.on_progress(cx.now(), peer, Progress { round, slot });
    }
    peers
}

/// A batch of one request, which `number` tells from others.
pub fn batch(number: u8) -> Batch {
    let mut builder = RequestBuilder::new([number; 16], None);
    builder.push(b"transaction").unwrap();
    Batch::new(builder.request())
}

pub fn cert(queue: ReplicaId, slot: u64, batch: &Batch) -> Certificate {
    Certificate {
        queue,
        slot: Slot(slot),
        digest: batch.digest(),
        signature: Default::default(),
    }
}

pub fn actions(cx: &mut Context) -> Vec<Action> {
    let mut actions = Vec::new();
    cx.drain(&mut actions);
    actions
}

/// What has left since the last look, once for each receiver.
pub fn sent(cx: &mut Context) -> Vec<(ReplicaId, Message)> {
    let (mut actions, mut sent) = (Vec::new(), Vec::new());
    cx.outbox.drain(&mut actions);
    for action in actions {
        if let Action::Send { to, packet } = action {
            sent.extend(to.iter().map(|peer| (peer, packet.message.clone())));
        }
    }
    sent
}

pub fn jobs(cx: &mut Context) -> Vec<Job> {
    std::mem::take(&mut cx.jobs)
}

/// Makes every record durable.
pub fn sync(cx: &mut Context) {
    cx.outbox.on_durable(cx.outbox.mark());
}

pub fn wait(cx: &mut Context, milliseconds: u64) {
    cx.clock.set(cx.now() + Time::from_millis(milliseconds));
}

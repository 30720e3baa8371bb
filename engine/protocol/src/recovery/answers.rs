//! Answering peers that lack something: from memory if it is there, and otherwise from the log.

use crate::context::Context;
use crate::queues::Queues;
use crate::{Action, Ledger, Time};
use alea_wire::limits::{REPLICAS_MAX, WINDOW_GROUPS_PER_MESSAGE};
use alea_wire::peer::{BatchId, Message, Packet};
use alea_wire::store::Query;
use alea_wire::{Digest, ReplicaId, Round, Slot, WindowKind};
use std::collections::VecDeque;
use std::time::Duration;

/// How many of one peer's questions wait for the log. More are dropped; the peer asks again.
const LOADS_PER_PEER: usize = 16;

/// A stretch of old blocks takes many reads, and commits wait meanwhile. So the log serves one at a
/// time, and then rests for this many times as long as that took, within these bounds.
const STRETCH_RESTS: u32 = 8;
const STRETCH_REST_LEAST: Duration = Duration::from_millis(20);
const STRETCH_REST_MOST: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(crate) struct Answers {
    /// Per peer and guest, how many of its questions wait for the log.
    loads: Vec<usize>,
    /// The peers that wait for a stretch, first come first, each with its last question.
    waiting: VecDeque<(ReplicaId, u64)>,
    /// Since when the log has been reading one.
    reading_since: Option<Time>,
    next_stretch: Time,
}

impl Answers {
    pub fn new() -> Self {
        Self {
            loads: vec![0; REPLICAS_MAX],
            waiting: VecDeque::new(),
            reading_since: None,
            next_stretch: Time::ZERO,
        }
    }

    /// A proof that was delivered already reaches the peer with the history instead.
    pub fn proof(cx: &mut Context, queues: &Queues, to: ReplicaId, queue: ReplicaId, slot: Slot) {
        if let Some(proof) = queues.get(queue, slot).proof {
            cx.outbox.send(to, Message::Final(proof));
        }
    }

    /// What this replica holds of the asker's own queue.
    pub fn holding(cx: &mut Context, queues: &Queues, to: ReplicaId) {
        let slots = queues.slots(to);
        let held = slots.filter_map(|(slot, held)| Some((slot, held.batch.as_ref()?.digest())));
        let batches = held.collect();
        cx.outbox.send(to, Message::Holding { batches });
    }

    /// Returns the answer, unless the log must give that.
    pub fn batch(
        &mut self,
        cx: &mut Context,
        queues: &Queues,
        to: ReplicaId,
        id: BatchId,
        digest: Digest,
    ) -> Option<Packet> {
        let batch = match id {
            BatchId::Slot(queue, slot) if slot >= queues.delivered(queue) => {
                queues.get(queue, slot).batch_with(digest).cloned()
            }
            _ => {
                self.load(cx, to, Query::Batch(id));
                return None;
            }
        };
        let message = match batch {
            Some(_) => Message::Filler(id),
            None => Message::Missing(id),
        };
        Some(Packet { message, batch })
    }

    pub fn history(&mut self, cx: &mut Context, to: ReplicaId, from: Round, delivered: Round) {
        if from < delivered {
            self.load(cx, to, Query::History { from });
        }
    }

    /// Groups that have left the window are in the log, if the latest checkpoint needs them.
    pub fn window(
        &mut self,
        cx: &mut Context,
        ledger: &Ledger,
        to: ReplicaId,
        (kind, group): (WindowKind, u64),
    ) {
        if ledger.window_group(kind, group).is_none() {
            return self.load(cx, to, Query::Window { kind, group });
        }
        let numbers = (group.saturating_sub(WINDOW_GROUPS_PER_MESSAGE - 1)..=group).rev();
        let groups = numbers
            .map_while(|number| ledger.window_group(kind, number).cloned())
            .collect();
        cx.outbox.send(
            to,
            Message::Window {
                kind,
                group,
                groups,
            },
        );
    }

    pub fn stretch(&mut self, to: ReplicaId, end: u64) {
        match self.waiting.iter_mut().find(|(peer, _)| *peer == to) {
            Some((_, wanted)) => *wanted = end,
            None => self.waiting.push_back((to, end)),
        }
    }

    /// Passes on the next question for a stretch, when its time has come.
    pub fn poll(&mut self, cx: &mut Context) {
        let is_due =
            |_: &mut _| self.reading_since.is_none() && cx.clock.has_come(self.next_stretch);
        if let Some((to, end)) = self.waiting.pop_front_if(is_due) {
            self.reading_since = Some(cx.now());
            self.loads[to.index()] += 1;
            let query = Query::Stretch { end };
            cx.outbox.after_sync(Action::Load { to, query });
        }
    }

    /// Passes a peer's question to the log, once the log holds all that was delivered.
    fn load(&mut self, cx: &mut Context, to: ReplicaId, query: Query) {
        let loads = &mut self.loads[to.index()];
        if *loads < LOADS_PER_PEER {
            *loads += 1;
            cx.outbox.after_sync(Action::Load { to, query });
        }
    }

    pub fn on_loaded(&mut self, cx: &mut Context, to: ReplicaId, answer: &Message) {
        let loads = &mut self.loads[to.index()];
        *loads = loads.saturating_sub(1);
        let is_stretch = matches!(answer, Message::Stretch(_) | Message::NoStretch { .. });
        if let Some(since) = self.reading_since.take_if(|_| is_stretch) {
            let rest = cx.now().saturating_sub(since) * STRETCH_RESTS;
            self.next_stretch = cx.now() + rest.clamp(STRETCH_REST_LEAST, STRETCH_REST_MOST);
        }
    }
}

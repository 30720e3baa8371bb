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

/// A block range of old blocks takes many reads, and commits wait meanwhile. So the log serves one at a
/// time, and then rests for this many times as long as that took, within these bounds.
const BLOCK_RANGE_RESTS: u32 = 8;
const BLOCK_RANGE_REST_LEAST: Duration = Duration::from_millis(20);
const BLOCK_RANGE_REST_MOST: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(crate) struct Answers {
    /// Per peer and non-member, how many of its questions wait for the log.
    loads: Vec<usize>,
    /// The peers that wait for a block range, first come first, each with its last question.
    waiting: VecDeque<(ReplicaId, u64)>,
    /// Since when the log has been reading one.
    reading_since: Option<Time>,
    next_block_range: Time,
}

impl Answers {
    pub fn new() -> Self {
        Self {
            loads: vec![0; REPLICAS_MAX],
            waiting: VecDeque::new(),
            reading_since: None,
            next_block_range: Time::ZERO,
        }
    }

    /// A certificate that was delivered already reaches the peer with the history instead.
    pub fn cert(cx: &mut Context, queues: &Queues, to: ReplicaId, queue: ReplicaId, slot: Slot) {
        if let Some(cert) = queues.get(queue, slot).cert {
            cx.outbox.send(to, Message::Final(cert));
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

    pub fn block_range(&mut self, to: ReplicaId, end: u64) {
        match self.waiting.iter_mut().find(|(peer, _)| *peer == to) {
            Some((_, wanted)) => *wanted = end,
            None => self.waiting.push_back((to, end)),
        }
    }

    /// Passes on the next question for a block range, when its time has come.
    pub fn poll(&mut self, cx: &mut Context) {
        let is_due =
            |_: &mut _| self.reading_since.is_none() && cx.clock.has_come(self.next_block_range);
        if let Some((to, end)) = self.waiting.pop_front_if(is_due) {
            self.reading_since = Some(cx.now());
            self.loads[to.index()] += 1;
            let query = Query::BlockRange { end };
            cx.outbox.after_sync(Action::Load { to, query });
        }
    }

    /// Passes a peer's question to the log, once the log holds all that was delivered.
    fn load(&mut self, cx: &mut Context, to: ReplicaId, query: Query) {
        let loads = &mut self.loads[to.index()];
        if *loads < cx.settings.limits.loads_per_peer {
            *loads += 1;
            cx.outbox.after_sync(Action::Load { to, query });
        }
    }

    pub fn on_loaded(&mut self, cx: &mut Context, to: ReplicaId, answer: &Message) {
        let loads = &mut self.loads[to.index()];
        *loads = loads.saturating_sub(1);
        let is_block_range = matches!(
            answer,
            Message::BlockRange(_) | Message::NoBlockRange { .. }
        );
        if let Some(since) = self.reading_since.take_if(|_| is_block_range) {
            let rest = cx.now().saturating_sub(since) * BLOCK_RANGE_RESTS;
            self.next_block_range =
                cx.now() + rest.clamp(BLOCK_RANGE_REST_LEAST, BLOCK_RANGE_REST_MOST);
        }
    }
}

//! Answering peers that lack something: from memory if it is there, and otherwise from the log.

use crate::context::Context;
use crate::queues::Queues;
use crate::{Action, Ledger, Time};
use alea_wire::limits::WINDOW_GROUPS_PER_MESSAGE;
use alea_wire::peer::{Message, Packet};
use alea_wire::store::Query;
use alea_wire::{Committee, Digest, ReplicaId, Round, Slot, stretch};
use std::collections::BTreeMap;
use std::time::Duration;

/// How many of one peer's questions wait for the log. More are dropped; the peer asks again.
const LOADS_PER_PEER: usize = 16;

/// One peer gets a stretch of old blocks this often at most, since each takes many reads.
const STRETCH_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(crate) struct Answers {
    /// Per peer, how many of its questions wait for the log.
    loads: Vec<usize>,
    /// Per peer, when it may have its next stretch.
    next_stretch: Vec<Time>,
    /// The last question for a stretch of each peer that waits for that.
    waiting: BTreeMap<ReplicaId, Query>,
}

impl Answers {
    pub fn new(committee: Committee) -> Self {
        Self {
            loads: vec![0; committee.size()],
            next_stretch: vec![Time::ZERO; committee.size()],
            waiting: BTreeMap::new(),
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

    pub fn batch(
        &mut self,
        cx: &mut Context,
        queues: &Queues,
        to: ReplicaId,
        (queue, slot): (ReplicaId, Slot),
        digest: Digest,
    ) {
        if slot < queues.delivered(queue) {
            return self.load(cx, to, Query::Batch { queue, slot });
        }
        let batch = queues.get(queue, slot).batch_with(digest).cloned();
        let message = match batch {
            Some(_) => Message::Filler { queue, slot },
            None => Message::Missing { queue, slot },
        };
        cx.outbox.send(to, Packet { message, batch });
    }

    pub fn history(&mut self, cx: &mut Context, to: ReplicaId, from: Round, delivered: Round) {
        if from < delivered {
            self.load(cx, to, Query::History { from });
        }
    }

    /// Groups that have left the window are in the log, if the latest checkpoint needs them.
    pub fn window(&mut self, cx: &mut Context, ledger: &Ledger, to: ReplicaId, group: u64) {
        if stretch::end_for(group).is_some() {
            self.waiting.insert(to, Query::window(group));
            return;
        }
        if ledger.window_group(group).is_none() {
            return self.load(cx, to, Query::window(group));
        }
        let numbers = (group.saturating_sub(WINDOW_GROUPS_PER_MESSAGE - 1)..=group).rev();
        let groups = numbers
            .map_while(|number| ledger.window_group(number).cloned())
            .collect();
        cx.outbox.send(to, Message::Window { group, groups });
    }

    /// Passes on the questions for stretches whose time has come.
    pub fn poll(&mut self, cx: &mut Context) {
        for (to, query) in std::mem::take(&mut self.waiting) {
            if cx.clock.has_come(self.next_stretch[to.index()]) {
                self.next_stretch[to.index()] = cx.now() + STRETCH_INTERVAL;
                self.load(cx, to, query);
            } else {
                self.waiting.insert(to, query);
            }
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

    pub fn on_loaded(&mut self, cx: &mut Context, to: ReplicaId, packet: Packet) {
        let loads = &mut self.loads[to.index()];
        *loads = loads.saturating_sub(1);
        cx.outbox.send(to, packet);
    }
}

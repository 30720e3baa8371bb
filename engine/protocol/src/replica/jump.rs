//! Skipping ahead to a checkpoint, when peers no longer keep the history this replica needs.
//!
//! All that is needed besides the checkpoint is the deduplication window. Its groups are fetched
//! newest first: each names the hash of the one before, so each is checked as it comes, and any
//! peer can supply any of them. Groups stay good when a newer checkpoint takes over as the target.
//!
//! **Why no block is lost.** f+1 correct replicas have stored every block that a checkpoint covers.
//! A liar can make slow replicas jump early, but that leaves gaps only in other logs than those.
//!
//! **Why a replica can always come back.** Take the latest checkpoint that any correct replica has
//! stored. Every correct replica keeps the blocks that it has from there on, and the holder keeps the
//! checkpoint's window and sends the checkpoint with every answer about history. A replica that is
//! before it gets the history from f+1 peers, or is told `Pruned` by a correct one and jumps. From
//! there on, a round is either decided by the history of f+1, or recent enough for votes.

use super::Replica;
use crate::{Action, Ledger, Time};
use alea_wire::limits::WINDOW_GROUPS_PER_MESSAGE;
use alea_wire::peer::Message;
use alea_wire::store::{Query, Record};
use alea_wire::{Checkpoint, Digest, LedgerState, Parameters, ReplicaId, WindowGroup};
use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

/// How long to hope for history when a peer has pruned it, but fewer than f+1 say so. The peers
/// that still have it may be too few to decide a round.
const STALL_LIMIT: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(super) struct Transfer {
    target: Checkpoint,
    /// Verified groups, by number.
    groups: BTreeMap<u64, Arc<WindowGroup>>,
    /// The peer whose answer came first last time.
    source: ReplicaId,
    /// Each question also goes to one other peer, in turn, so a slow source is soon replaced.
    rival: ReplicaId,
    /// The group asked of them.
    asked: Option<u64>,
    retry: Time,
}

impl Transfer {
    fn range(&self, parameters: &Parameters) -> Range<u64> {
        let requests = self.target.statement.ledger.requests;
        parameters.first_window_group(requests)..requests.div_ceil(parameters.window_group())
    }

    /// The newest group still lacking, and the hash it must have.
    fn next(&self, parameters: &Parameters) -> Option<(u64, Digest)> {
        let mut hash = self.target.statement.window_hash;
        for number in self.range(parameters).rev() {
            match self.groups.get(&number) {
                Some(group) => hash = group.previous,
                None => return Some((number, hash)),
            }
        }
        None
    }

    fn retarget(&mut self, target: Checkpoint, parameters: &Parameters) {
        self.target = target;
        let (range, full) = (self.range(parameters), parameters.window_group() as usize);
        self.groups
            .retain(|number, group| range.contains(number) && group.entries.len() == full);
        self.asked = None;
    }
}

impl Replica {
    pub(super) fn fetch_window(&mut self) {
        let parameters = self.settings.parameters;
        let Some(mut transfer) = self.transfer.take().or_else(|| self.begin_transfer()) else {
            return;
        };
        let timed_out = self.has_come(transfer.retry);
        if timed_out {
            transfer.asked = None;
            // Peers may have moved on too far to still have this target's oldest groups.
            if let Some(newer) = self
                .checkpoints
                .ahead
                .clone()
                .filter(|c| *c != transfer.target)
            {
                transfer.retarget(newer, &parameters);
            }
        }
        let Some((group, _)) = transfer.next(&parameters) else {
            return self.jump(transfer);
        };
        if transfer.asked.replace(group) != Some(group) {
            let mut peers = self
                .peers()
                .cycle()
                .skip_while(|&peer| peer != transfer.rival);
            transfer.rival = peers.nth(1).unwrap_or(transfer.rival);
            let both = [transfer.source, transfer.rival].into_iter().collect();
            self.outbox.multicast(both, Message::AskWindow { group });
            transfer.retry = Time::ZERO;
            self.retry_is_due(&mut transfer.retry);
        }
        self.transfer = Some(transfer);
    }

    fn begin_transfer(&mut self) -> Option<Transfer> {
        let pruned = self.history.pruned_by(self.delivered);
        let ahead = self.checkpoints.ahead.as_ref().filter(|_| pruned > 0);
        let target = ahead
            .filter(|c| c.statement.ledger.round > self.delivered)?
            .clone();
        let hopeless = pruned >= self.committee.one_correct()
            || self
                .history
                .stalled_since
                .map(|since| since.max(self.checkpoints.ahead_since))
                .is_some_and(|since| self.has_come(since + STALL_LIMIT));
        hopeless.then_some(Transfer {
            target,
            groups: BTreeMap::new(),
            source: self.peers().next()?,
            rival: self.peers().next()?,
            asked: None,
            retry: Time::ZERO,
        })
    }

    /// Groups that have left the window are in the log, if the latest checkpoint needs them.
    pub(super) fn on_ask_window(&mut self, from: ReplicaId, group: u64) {
        if self.ledger.window_group(group).is_none() {
            return self.load(from, Query::window(group));
        }
        let numbers = (group.saturating_sub(WINDOW_GROUPS_PER_MESSAGE - 1)..=group).rev();
        let groups = numbers
            .map_while(|number| self.ledger.window_group(number).cloned())
            .collect();
        self.outbox.send(from, Message::Window { group, groups });
    }

    /// An answer that is empty or false is left to time out, which turns to the next peer.
    pub(super) fn on_window(&mut self, from: ReplicaId, newest: u64, groups: Vec<WindowGroup>) {
        let parameters = self.settings.parameters;
        let Some(transfer) = &mut self.transfer else {
            return;
        };
        let Some((wanted, mut hash)) = transfer.next(&parameters).filter(|next| next.0 <= newest)
        else {
            return;
        };
        // A short answer from another peer may have overtaken this one.
        let groups = groups
            .into_iter()
            .skip(usize::try_from(newest - wanted).unwrap_or(usize::MAX));
        let requests = transfer.target.statement.ledger.requests;
        let group_size = parameters.window_group();
        for (number, mut group) in (transfer.range(&parameters).start..=wanted)
            .rev()
            .zip(groups)
        {
            // The peer's copy of the target's last group may have grown since.
            let size = (requests - number * group_size).min(group_size) as usize;
            group.entries.truncate(size);
            if group.entries.len() < size || group.hash() != hash {
                return;
            }
            group.entries.shrink_to_fit();
            hash = group.previous;
            transfer.groups.insert(number, Arc::new(group));
            transfer.source = from;
        }
    }

    fn jump(&mut self, transfer: Transfer) {
        let Transfer { target, groups, .. } = transfer;
        let (state, window) = (
            target.statement.clone(),
            groups.into_values().collect::<Vec<_>>(),
        );
        // The old window goes first, so that the two indexes are never in memory together.
        self.ledger = Ledger::new(&self.settings, LedgerState::default(), Vec::new());
        self.ledger = Ledger::new(&self.settings, state.ledger, window.clone());
        self.delivered = state.ledger.round;
        self.move_queues(&state.heads);
        self.won = BTreeMap::new();
        self.history.on_delivery();

        self.checkpoints.ahead.take_if(|ahead| *ahead == target);
        self.checkpoints.latest = Some(target.clone());
        let mark = self.outbox.persist(Record::Jump {
            checkpoint: target,
            window,
        });
        self.checkpoints.stored = mark;
        self.outbox.after_sync(Action::Jumped(state.ledger));
        self.checkpoints.on_state(state, mark);
    }
}

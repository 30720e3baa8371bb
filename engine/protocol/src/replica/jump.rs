//! Skipping ahead to a checkpoint, when peers no longer keep the history this replica needs.
//!
//! All that is needed besides the checkpoint is the deduplication window. Its groups are fetched
//! newest first: each names the hash of the one before, so each is checked as it comes, and any
//! peer can supply any of them. Groups stay good when a newer checkpoint takes over as the target.
//!
//! Jumping is always safe, and loses nothing that this replica had. It relies on one thing for
//! progress: a log keeps at least its last two round windows of blocks, whatever its retention.
//! The f+1 correct replicas that took part in the last round can then reach the same state, and
//! get it signed.

use super::Replica;
use crate::{Action, Ledger, Time};
use alea_wire::peer::Message;
use alea_wire::store::Record;
use alea_wire::{Checkpoint, Digest, LedgerState, Parameters, ReplicaId, WindowGroup};
use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

/// How many groups one answer holds.
const GROUPS_PER_MESSAGE: u64 = 8;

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

    pub(super) fn on_ask_window(&mut self, from: ReplicaId, group: u64) {
        let numbers = (group.saturating_sub(GROUPS_PER_MESSAGE - 1)..=group).rev();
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
        self.outbox.after_sync(Action::Jumped(state.ledger));
        self.checkpoints.on_state(state, mark);
    }
}

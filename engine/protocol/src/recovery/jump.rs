//! Skipping ahead to a checkpoint, when peers no longer keep the history this replica needs.
//!
//! All that is needed besides the checkpoint is the deduplication window. Its groups are fetched
//! newest first: each names the hash of the one before, so each is checked as it comes, and any
//! peer can supply any of them. Groups stay good when a newer checkpoint takes over as the target.
//!
//! **Why no block is lost.** f+1 correct replicas have stored every block that a checkpoint covers.
//! A liar can make slow replicas jump early, but that leaves gaps only in other logs than those, and
//! [`backfill`](super::backfill) then closes them.
//!
//! **Why a replica can always come back.** Take the latest checkpoint that any correct replica has
//! stored. Every correct replica keeps the blocks that it has from there on, and the holder keeps the
//! checkpoint's window and sends the checkpoint with every answer about history. A replica that is
//! before it gets the history from f+1 peers, or is told `Pruned` by a correct one and jumps. From
//! there on, a round is either decided by the history of f+1, or recent enough for votes.

use super::{CatchUp, Checkpoints};
use crate::Time;
use crate::context::Context;
use alea_wire::peer::Message;
use alea_wire::{Checkpoint, Digest, Parameters, ReplicaId, Round, WindowGroup};
use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

/// How long to hope for history when a peer has pruned it, but fewer than f+1 say so. The peers
/// that still have it may be too few to decide a round.
const STALL_LIMIT: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub(crate) struct Jump(Option<Transfer>);

/// The fetching of one checkpoint's window.
#[derive(Debug)]
struct Transfer {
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

impl Jump {
    /// A replica that delivers has no need to jump.
    pub fn abandon(&mut self) {
        self.0 = None;
    }

    /// Fetches a checkpoint's window if the history from round `delivered` is not to be had.
    /// Returns both once the window is whole.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        catch_up: &CatchUp,
        checkpoints: &Checkpoints,
        delivered: Round,
    ) -> Option<(Checkpoint, Vec<Arc<WindowGroup>>)> {
        let parameters = cx.settings.parameters;
        if self.0.is_none() {
            self.0 = begin(cx, catch_up, checkpoints, delivered);
        }
        let transfer = self.0.as_mut()?;
        if cx.clock.has_come(transfer.retry) {
            transfer.asked = None;
            // Peers may have moved on too far to still have this target's oldest groups.
            if let Some((newer, _)) = checkpoints.ahead()
                && *newer != transfer.target
            {
                transfer.retarget(newer.clone(), &parameters);
            }
        }
        let Some((group, _)) = transfer.next(&parameters) else {
            let Transfer { target, groups, .. } = self.0.take()?;
            return Some((target, groups.into_values().collect()));
        };
        if transfer.asked.replace(group) != Some(group) {
            transfer.rival = cx.peer_after(transfer.rival);
            let both = [transfer.source, transfer.rival].into_iter().collect();
            cx.outbox.multicast(both, Message::AskWindow { group });
            transfer.retry = Time::ZERO;
            cx.retry_is_due(&mut transfer.retry);
        }
        None
    }

    /// An answer that is empty or false is left to time out, which turns to the next peer.
    pub fn on_window(
        &mut self,
        parameters: &Parameters,
        from: ReplicaId,
        newest: u64,
        groups: Vec<WindowGroup>,
    ) {
        let Some(transfer) = &mut self.0 else { return };
        let Some((wanted, mut hash)) = transfer.next(parameters).filter(|next| next.0 <= newest)
        else {
            return;
        };
        // A short answer from another peer may have overtaken this one.
        let overtaken = usize::try_from(newest - wanted).unwrap_or(usize::MAX);
        let requests = transfer.target.statement.ledger.requests;
        let group_size = parameters.window_group();
        let numbers = (transfer.range(parameters).start..=wanted).rev();
        for (number, mut group) in numbers.zip(groups.into_iter().skip(overtaken)) {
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
}

fn begin(
    cx: &mut Context,
    catch_up: &CatchUp,
    checkpoints: &Checkpoints,
    delivered: Round,
) -> Option<Transfer> {
    let (target, ahead_since) = checkpoints.ahead()?;
    let pruned = catch_up.pruned_by(delivered);
    if pruned == 0 || target.statement.ledger.round <= delivered {
        return None;
    }
    let has_waited = |since: Time| cx.clock.has_come(since.max(ahead_since) + STALL_LIMIT);
    let hopeless =
        pruned >= cx.committee.one_correct() || catch_up.stalled_since().is_some_and(has_waited);
    let first = cx.peers().next().filter(|_| hopeless)?;
    Some(Transfer {
        target: target.clone(),
        groups: BTreeMap::new(),
        source: first,
        rival: first,
        asked: None,
        retry: Time::ZERO,
    })
}

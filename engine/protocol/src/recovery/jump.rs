//! Skipping ahead to a checkpoint, when peers no longer keep the history this replica needs.
//!
//! All that is needed besides the checkpoint is its annex, if it names one, and the deduplication
//! window. The log's own full groups of that are good. The others are fetched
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
use crate::context::Context;
use crate::{Ledger, Time};
use alea_wire::membership::{Annex, Note};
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
    /// The annex that the target names, or that an earlier one did.
    annex: Option<(Digest, Annex)>,
    /// What was asked of them.
    asked: Option<Message>,
    retry: Time,
}

/// A checkpoint, with all that it takes to go on from there.
pub(crate) struct Landing {
    pub target: Checkpoint,
    pub window: Vec<Arc<WindowGroup>>,
    pub annex: Option<Annex>,
}

impl Transfer {
    /// The question for what is still lacking. The annex comes first, as peers keep it least long.
    fn question(&self, parameters: &Parameters) -> Option<Message> {
        let named = self.target.statement.annex();
        match named.filter(|&digest| self.annex.as_ref().is_none_or(|held| held.0 != digest)) {
            Some(digest) => Some(Note::AskAnnex(digest).into()),
            None => (self.next(parameters)).map(|(group, _)| Message::AskWindow { group }),
        }
    }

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

    /// Fetches what a checkpoint needs if the history after `ledger` is not to be had, which is so
    /// at once if that `is_stale`: of an earlier epoch. Returns all of it once it is whole.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        (catch_up, checkpoints): (&CatchUp, &Checkpoints),
        (ledger, delivered): (&Ledger, Round),
        is_stale: bool,
    ) -> Option<Landing> {
        let parameters = cx.settings.parameters;
        if self.0.is_none() {
            let (target, ahead_since) = checkpoints.ahead()?;
            let is_ahead = target.statement.ledger.round > delivered;
            if is_stale || (is_ahead && is_hopeless(cx, catch_up, ahead_since, delivered)) {
                self.0 = Some(begin(cx, target, ledger));
            }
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
        let Some(question) = transfer.question(&parameters) else {
            let Transfer {
                target,
                groups,
                annex,
                ..
            } = self.0.take()?;
            let is_named = target.statement.annex().is_some();
            return Some(Landing {
                target,
                window: groups.into_values().collect(),
                annex: annex.map(|(_, annex)| annex).filter(|_| is_named),
            });
        };
        if transfer.asked.replace(question.clone()).as_ref() != Some(&question) {
            transfer.rival = cx.peer_after(transfer.rival);
            let both = [transfer.source, transfer.rival].into_iter();
            cx.outbox
                .multicast(both.filter(|&peer| peer != cx.me).collect(), question);
            transfer.retry = Time::ZERO;
            cx.retry_is_due(&mut transfer.retry);
        }
        None
    }

    /// A question that was asked before there was a link is asked again, of the peer that has come.
    pub fn on_link_up(&mut self, peer: ReplicaId) {
        if let Some(transfer) = &mut self.0 {
            (transfer.source, transfer.asked) = (peer, None);
        }
    }

    pub fn on_annex(&mut self, annex: Annex) {
        if let Some(transfer) = &mut self.0
            && let Some(named) = transfer.target.statement.annex()
            && annex.digest() == named
        {
            transfer.annex = Some((named, annex));
        }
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

fn is_hopeless(cx: &mut Context, catch_up: &CatchUp, ahead_since: Time, delivered: Round) -> bool {
    let pruned = catch_up.pruned_by(delivered);
    let has_waited = |since: Time| cx.clock.has_come(since.max(ahead_since) + STALL_LIMIT);
    pruned >= cx.committee.one_correct()
        || (pruned > 0 && catch_up.stalled_since().is_some_and(has_waited))
}

fn begin(cx: &Context, target: &Checkpoint, ledger: &Ledger) -> Transfer {
    let first = cx.sources().next().unwrap_or(cx.me);
    let mut transfer = Transfer {
        target: target.clone(),
        groups: ledger.window_groups().collect(),
        source: first,
        rival: first,
        annex: None,
        asked: None,
        retry: Time::ZERO,
    };
    transfer.retarget(target.clone(), &cx.settings.parameters);
    transfer
}

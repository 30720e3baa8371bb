//! Skipping ahead to a checkpoint, when peers no longer keep the history this replica needs, or when
//! it is new and that history is long.
//!
//! All that is needed besides the checkpoint is its reconfiguration state, if it names one, and the
//! deduplication windows. The log's own full groups of those are good. The others are fetched newest
//! first: each names the hash of the one before, so each is checked as it comes, and any peer can
//! supply any of them. Groups stay good when another checkpoint takes over as the target.
//!
//! **Why no block is lost.** f+1 correct replicas have stored every block that a checkpoint covers.
//! A liar can make slow replicas jump early, but that leaves gaps only in other logs than those, and
//! [`backfill`](super::backfill) then closes them.
//!
//! **Why a replica can always come back.** Take the latest checkpoint that any correct replica has
//! stored. Every correct replica keeps the blocks that it has from there on, and the holder keeps the
//! checkpoint's reconfiguration state and windows. A replica that is before it gets the history from
//! f+1 peers, or is told `Pruned` by a correct one and jumps. From there on, a round is either decided
//! by the history of f+1, or recent enough for votes.
//!
//! **Why no peer can choose the target.** Whenever a question goes unanswered, the replica turns to
//! the checkpoint of a peer that it has not tried, and asks that peer. Once it has tried all, it
//! begins again and waits twice as long. A correct peer either serves its checkpoint or has a later
//! one, and it sends that with every answer that it lacks something. So the holder's turn comes.

use super::checkpoints::round_of;
use super::fetch::{Backoff, Fetch};
use super::{CatchUp, Checkpoints};
use crate::context::Context;
use crate::{Flaw, Ledger, Time};
use alea_wire::membership::ReconfigState;
use alea_wire::peer::Message;
use alea_wire::{Checkpoint, Digest, Parameters, ReplicaId, ReplicaSet, Round};
use alea_wire::{WindowGroup, WindowKind, Windows};
use std::{collections::BTreeMap, ops::Range, sync::Arc};

#[derive(Debug, Default)]
pub(crate) struct Jump {
    transfer: Option<Transfer>,
    /// Whether it has jumped over history that was still to be had. Once is enough to come near.
    has_leapt: bool,
}

/// Where the log stands.
#[derive(Clone, Copy)]
pub(crate) struct Standpoint<'a> {
    pub ledger: &'a Ledger,
    /// The first undelivered round.
    pub delivered: Round,
    /// Whether it lacks the end of the epoch before.
    pub is_stale: bool,
    /// Whether the replica is a learner or has lost its disk, and so does not vote yet.
    pub is_new: bool,
}

/// The fetching of what one checkpoint needs.
#[derive(Debug)]
struct Transfer {
    target: Checkpoint,
    /// Whether the history is still to be had, and is only too long to wait for.
    is_leap: bool,
    /// Each window's verified groups, by number.
    groups: [BTreeMap<u64, Arc<WindowGroup>>; 2],
    /// The reconfiguration state that the target names, or that an earlier one did.
    reconfig: Option<(Digest, ReconfigState)>,
    /// Its sources are the holders of checkpoints.
    fetch: Fetch,
    /// The target's holder, or the peer whose answer came first last time.
    source: ReplicaId,
    /// Each question also goes to one other peer, in turn, so a slow source is soon replaced.
    rival: ReplicaId,
    /// What was asked of them.
    asked: Option<Message>,
}

/// A checkpoint, with all that it takes to go on from there.
pub(crate) struct Landing {
    pub target: Checkpoint,
    pub windows: Windows,
    pub reconfig: Option<ReconfigState>,
}

impl Transfer {
    /// The question for what is still lacking. The reconfiguration state comes first, as peers keep it
    /// least long.
    fn question(&self, parameters: &Parameters) -> Option<Message> {
        let named = self.target.statement.reconfig();
        match named.filter(|&digest| self.reconfig.as_ref().is_none_or(|held| held.0 != digest)) {
            Some(digest) => Some(Message::AskReconfigState(digest)),
            None => WindowKind::ALL.into_iter().find_map(|kind| {
                let (group, _) = self.next(parameters, kind)?;
                Some(Message::AskWindow { kind, group })
            }),
        }
    }

    fn range(&self, parameters: &Parameters, kind: WindowKind) -> Range<u64> {
        (parameters.shape(kind)).groups(self.target.statement.window(kind).count)
    }

    /// The newest group still lacking, and the hash it must have.
    fn next(&self, parameters: &Parameters, kind: WindowKind) -> Option<(u64, Digest)> {
        let mut hash = self.target.statement.window(kind).hash;
        for number in self.range(parameters, kind).rev() {
            match self.groups[kind].get(&number) {
                Some(group) => hash = group.previous,
                None => return Some((number, hash)),
            }
        }
        None
    }

    /// Turns to the latest checkpoint past `delivered` whose holder it has not tried.
    fn turn(&mut self, cx: &mut Context, checkpoints: &Checkpoints, at: Standpoint) {
        self.asked = None;
        let mut held = Vec::from_iter(candidates(checkpoints, at));
        held.sort_by_key(|(_, it)| round_of(it));
        if cx.settings.has(Flaw::OneTarget) {
            held.retain(|(_, it)| round_of(it) >= round_of(&self.target));
        }
        let next = self.fetch.next(cx, held.iter().rev().map(|it| it.0));
        let Some(&(holder, target)) = held.iter().rfind(|it| Some(it.0) == next) else {
            return;
        };
        self.fetch.turn_to(holder);
        self.source = holder;
        if *target != self.target {
            self.target = target.clone();
            self.keep_useful_groups(&cx.settings.parameters);
        }
    }

    /// Those that are full, and that the target has full too.
    fn keep_useful_groups(&mut self, parameters: &Parameters) {
        for kind in WindowKind::ALL {
            let (size, count) = (
                parameters.shape(kind).group,
                self.target.statement.window(kind).count,
            );
            let full = self.range(parameters, kind).start..count / size;
            (self.groups[kind])
                .retain(|number, it| full.contains(number) && it.entries.len() as u64 == size);
        }
    }

    fn ask(&mut self, cx: &mut Context, question: Message) {
        self.rival = cx.peer_after(self.rival);
        // An opening comes from no peer, so nothing tells which has its window.
        let to = match self.source == cx.me {
            true => cx.sources().collect(),
            false => ReplicaSet::from_iter([self.source, self.rival]),
        };
        cx.outbox.multicast(to, question);
        self.fetch.wait(cx);
    }
}

impl Jump {
    /// A replica that delivers has no need to jump, unless it is to spare itself the history.
    pub fn on_delivery(&mut self, delivered: Round) {
        (self.transfer).take_if(|it| !it.is_leap || round_of(&it.target) <= delivered);
    }

    /// Fetches what a checkpoint needs, if the log should jump. Returns all of it once it is whole.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        (catch_up, checkpoints): (&CatchUp, &Checkpoints),
        at: Standpoint,
    ) -> Option<Landing> {
        let parameters = cx.settings.parameters;
        if self.transfer.is_none() {
            let (holder, target) = candidates(checkpoints, at).max_by_key(|it| round_of(it.1))?;
            let near =
                at.delivered + cx.settings.limits.history_windows * cx.committee.round_window();
            let is_leap = at.is_new && !self.has_leapt && round_of(target) > near;
            let since = checkpoints.ahead_since();
            if !is_leap && !at.is_stale && !is_hopeless(cx, catch_up, since, at.delivered) {
                return None;
            }
            let transfer = self.transfer.insert(Transfer {
                target: target.clone(),
                is_leap,
                groups: WindowKind::ALL.map(|kind| at.ledger.window_groups(kind).collect()),
                reconfig: None,
                fetch: Fetch::new(Backoff::LongerWaits),
                source: holder,
                rival: holder,
                asked: None,
            });
            transfer.fetch.turn_to(holder);
            transfer.keep_useful_groups(&parameters);
        }
        let transfer = self.transfer.as_mut()?;
        let mut question = transfer.question(&parameters);
        if question.is_some() && question == transfer.asked && transfer.fetch.is_due(cx) {
            transfer.turn(cx, checkpoints, at);
            question = transfer.question(&parameters);
        }
        if let Some(question) = question {
            if transfer.asked.replace(question.clone()).as_ref() != Some(&question) {
                transfer.ask(cx, question);
            }
            return None;
        }
        let done = self.transfer.take()?;
        let is_named = done.target.statement.reconfig().is_some();
        self.has_leapt |= done.is_leap;
        Some(Landing {
            target: done.target,
            windows: done.groups.map(|groups| groups.into_values().collect()),
            reconfig: done
                .reconfig
                .map(|(_, reconfig)| reconfig)
                .filter(|_| is_named),
        })
    }

    /// A question that was asked before there was a link is asked of the peer that has come, too.
    pub fn on_link_up(&mut self, cx: &mut Context, peer: ReplicaId) {
        if let Some(question) = self.transfer.as_ref().and_then(|it| it.asked.clone()) {
            cx.outbox.send(peer, question);
        }
    }

    pub fn on_reconfig(&mut self, reconfig: ReconfigState) {
        if let Some(transfer) = &mut self.transfer
            && let Some(named) = transfer.target.statement.reconfig()
            && reconfig.digest() == named
        {
            transfer.reconfig = Some((named, reconfig));
        }
    }

    /// An answer that is empty or false is left to time out, which turns to the next peer.
    pub fn on_window(
        &mut self,
        parameters: &Parameters,
        from: ReplicaId,
        (kind, newest): (WindowKind, u64),
        groups: Vec<WindowGroup>,
    ) {
        let Some(transfer) = &mut self.transfer else {
            return;
        };
        let next = transfer.next(parameters, kind);
        let Some((wanted, mut hash)) = next.filter(|next| next.0 <= newest) else {
            return;
        };
        // A short answer from another peer may have overtaken this one.
        let overtaken = usize::try_from(newest - wanted).unwrap_or(usize::MAX);
        let count = transfer.target.statement.window(kind).count;
        let group_size = parameters.shape(kind).group;
        let numbers = (transfer.range(parameters, kind).start..=wanted).rev();
        for (number, mut group) in numbers.zip(groups.into_iter().skip(overtaken)) {
            // The peer's copy of the target's last group may have grown since.
            let size = (count - number * group_size).min(group_size) as usize;
            group.entries.truncate(size);
            if group.entries.len() < size || group.hash() != hash {
                return;
            }
            group.entries.shrink_to_fit();
            hash = group.previous;
            transfer.groups[kind].insert(number, Arc::new(group));
            transfer.source = from;
        }
    }
}

/// The checkpoints that the log could jump to, each with its holder.
fn candidates<'a>(
    checkpoints: &'a Checkpoints,
    at: Standpoint,
) -> impl Iterator<Item = (ReplicaId, &'a Checkpoint)> {
    (checkpoints.ahead()).filter(move |(_, it)| at.is_stale || round_of(it) > at.delivered)
}

fn is_hopeless(cx: &mut Context, catch_up: &CatchUp, ahead_since: Time, delivered: Round) -> bool {
    let pruned = catch_up.pruned_by(delivered);
    let stall = cx.settings.limits.stall;
    let has_waited = |since: Time| cx.clock.has_come(since.max(ahead_since) + stall);
    pruned >= cx.committee.one_correct()
        || (pruned > 0 && catch_up.stalled_since().is_some_and(has_waited))
}

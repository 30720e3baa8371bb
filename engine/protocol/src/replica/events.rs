//! Routes each event to the part that it is for.

use super::{Replica, restraint};
use crate::context::Context;
use crate::members::{Members, Status};
use crate::recovery::Answers;
use crate::{Done, Fault, Flaw};
use alea_wire::block_range::BlockRange;
use alea_wire::peer::{BatchId, History, Message, Packet, Vote};
use alea_wire::{ReplicaId, Subject};

/// Whether the queue that `id` names is one of this epoch.
fn exists(cx: &Context, id: BatchId) -> bool {
    !matches!(id, BatchId::Slot(queue, _) if !cx.committee.contains(queue))
}

impl Replica {
    /// Whether a message from `from` is of any use to it. Non-members may only ask, and an outgoing
    /// member answer. A replica that does not take part hears nothing that could make it sign.
    fn heeds(&self, from: ReplicaId, message: &Message) -> bool {
        use Message::*;
        if !self.cx.committee.contains(from) {
            let non_member = self.members.as_ref().and_then(|it| it.non_member(from));
            return non_member.is_some_and(|non_member| match message {
                Reconfig(_) | AskReconfigState(_) | ReconfigState(_) | EpochDone => true,
                Window { .. } | BlockRange(_) | NoBlockRange { .. } => non_member.is_outgoing,
                AskHistory { .. }
                | Fetch { .. }
                | FillGap { .. }
                | AskWindow { .. }
                | AskBlockRange { .. }
                | Greeting => !non_member.is_outgoing,
                _ => false,
            });
        }
        match message {
            _ if self.takes_part() => true,
            AskWindow { .. } | Window { .. } | Greeting => true,
            Reconfig(_) | AskReconfigState(_) | ReconfigState(_) | EpochDone => true,
            AskBlockRange { .. } | BlockRange(_) | NoBlockRange { .. } => true,
            _ if self.status() == Status::Outgoing => false,
            Votes { .. } | Checkpoint(_) => true,
            Send { .. } | Echo { .. } | AskCheckpoint(_) | CheckpointShare { .. } | Nudge => false,
            _ => !self.is_stale(),
        }
    }

    pub(super) fn on_packet(&mut self, from: ReplicaId, packet: Packet) {
        if !self.heeds(from, &packet.message) {
            return;
        }
        let (cx, queues) = (&mut self.cx, &mut self.queues);
        match (packet.message, packet.batch) {
            (Message::Send { slot }, Some(batch)) => {
                let restraint = restraint(&self.rejoin, &self.checkpoints);
                (self.broadcast).on_send(cx, queues, restraint, (from, slot), batch);
            }
            (Message::Filler(id), Some(batch)) if exists(cx, id) => {
                let forgotten = self.rejoin.forgotten(cx, queues);
                if let Some((slot, own)) =
                    (self.gaps).on_filler(cx, queues, from, id, batch, forgotten)
                {
                    self.proposer.propose_in(cx, queues, slot, own);
                }
            }
            (Message::BlockRange(outline), Some(batch)) => {
                let outline = *outline;
                self.backfill
                    .on_block_range(from, BlockRange { outline, batch });
            }
            (message, None) => self.on_message(from, message),
            (_, Some(_)) => cx.fault(from, Fault::Malformed),
        }
    }

    fn on_message(&mut self, from: ReplicaId, message: Message) {
        let (is_stale, proposes) = (self.is_stale(), self.takes_part());
        let (cx, queues, answers) = (&mut self.cx, &mut self.queues, &mut self.answers);
        match message {
            Message::Echo {
                queue,
                slot,
                digest,
                share,
            } => (self.broadcast).on_echo(cx, queues, from, (queue, slot), digest, share),
            Message::Final(cert) => self.broadcast.on_cert(cx, queues, from, cert),
            Message::Votes { progress, votes } => {
                self.at_rest &= self.peers.on_progress(cx.now(), from, progress);
                self.rejoin.on_claim(from, progress.round);
                for (round, vote) in votes.into_iter().filter(|_| !is_stale) {
                    self.at_rest &=
                        (self.lanes).on_vote(cx, self.rejoin.fence(), from, round, vote);
                }
            }
            Message::Greeting if cx.committee.contains(from) => self.lanes.on_greeting(from),
            Message::Greeting => self
                .members
                .iter_mut()
                .for_each(Members::on_non_member_greeting),
            Message::FillGap { queue, slot } if cx.committee.contains(queue) => {
                Answers::cert(cx, queues, from, queue, slot);
            }
            Message::Fetch(id, digest) if exists(cx, id) => {
                if let Some(answer) = answers.batch(cx, queues, from, id, digest) {
                    self.answer(from, answer);
                }
            }
            Message::Missing(id) => self.gaps.on_missing(from, id),
            Message::AskHistory { from: round } => {
                answers.history(cx, from, round, self.lanes.delivered());
            }
            Message::History(history) => self.on_history(from, history),
            Message::Pruned { from: round } => self.catch_up.on_pruned(from, round),
            Message::AskCheckpoint(state) => self.checkpoints.on_ask(cx.now(), from, &state),
            Message::CheckpointShare { round, share } => {
                self.checkpoints.on_share(cx, from, round, share);
            }
            Message::Checkpoint(signed) => self.checkpoints.on_checkpoint(cx, from, *signed),
            Message::AskWindow { kind, group } => {
                answers.window(cx, self.delivery.ledger(), from, (kind, group));
            }
            Message::Window {
                kind,
                group,
                groups,
            } => {
                (self.jump).on_window(&cx.settings.parameters, from, (kind, group), groups);
            }
            Message::AskBlockRange { end } => answers.block_range(from, end),
            Message::NoBlockRange { end } => self.backfill.on_lacking(from, end),
            Message::Nudge => (self.proposer).nudge(|| self.rejoin.allows_nudge(cx, from)),
            Message::Reconfig(signed) => {
                let members = self.members.as_mut().filter(|_| proposes);
                if let Some(parcel) =
                    members.and_then(|it| it.on_submitted(cx.now(), from, &signed))
                {
                    self.proposer.submit_reconfig(parcel, cx.now());
                }
            }
            Message::AskReconfigState(digest) => {
                if (self.members.as_mut()).is_some_and(|it| !it.send_reconfig(cx, from, digest)) {
                    self.tell_what_it_has(from);
                }
            }
            Message::ReconfigState(reconfig) => self.jump.on_reconfig(*reconfig),
            Message::EpochDone => (self.members.iter_mut()).for_each(|it| it.on_epoch_done(from)),
            Message::Refused => {}
            Message::AskHolding => Answers::holding(cx, queues, from),
            Message::Holding { batches } => self.rejoin.on_holding(cx, from, batches),
            Message::Send { .. }
            | Message::Filler { .. }
            | Message::FillGap { .. }
            | Message::Fetch { .. }
            | Message::BlockRange(_)
            | Message::Foreign { .. }
            | Message::Heartbeat(_)
            | Message::Snapshot(_) => cx.fault(from, Fault::Malformed),
        }
    }

    fn on_history(&mut self, from: ReplicaId, history: History) {
        let (cx, fence) = (&mut self.cx, self.rejoin.fence());
        for (round, cert) in (self.catch_up).on_history(cx, from, history, self.lanes.window()) {
            let value = cert.is_some();
            (self.lanes).on_vote(cx, fence, from, round, Vote::Finish { value });
            if let Some(cert) = cert {
                self.broadcast.on_cert(cx, &self.queues, from, cert);
            }
        }
    }

    pub(super) fn on_link_up(&mut self, peer: ReplicaId) {
        if let Some(members) = &mut self.members {
            members.on_link_up(&mut self.cx, peer);
        }
        let is_outgoing = self.cx.outgoing.contains(peer);
        if self.is_stale() && (is_outgoing || self.cx.committee.contains(peer)) {
            self.jump.on_link_up(&mut self.cx, peer);
        }
        if is_outgoing {
            return self.backfill.on_outgoing();
        }
        self.send_checkpoint(peer);
        if !self.cx.committee.contains(peer) {
            return;
        }
        self.peers.forget(peer);
        self.checkpoints.on_link_up(peer);
        self.lanes.on_link_up(peer);
        self.cx.outbox.send(peer, Message::Greeting);
        if self.takes_part() {
            self.broadcast.on_link_up(&self.cx, &self.queues, peer);
        }
        self.gaps.on_link_up(peer);
        self.catch_up.on_link_up(peer);
    }

    pub(super) fn on_loaded(&mut self, to: ReplicaId, packet: Packet) {
        self.answers.on_loaded(&mut self.cx, to, &packet.message);
        self.answer(to, packet);
    }

    /// "I lack that" always says what the sender has instead, since nobody else may tell the asker.
    /// So does a history, whose batches may be gone by the time they are fetched.
    fn answer(&mut self, to: ReplicaId, packet: Packet) {
        match &packet.message {
            Message::Filler { .. } | Message::BlockRange(_) => {}
            Message::Window { groups, .. } if !groups.is_empty() => {}
            _ => self.tell_what_it_has(to),
        }
        self.cx.outbox.send(to, packet);
    }

    fn tell_what_it_has(&mut self, to: ReplicaId) {
        if !self.cx.settings.has(Flaw::SilentLack) {
            self.send_checkpoint(to);
        }
    }

    fn send_checkpoint(&mut self, to: ReplicaId) {
        (self.checkpoints).send(&mut self.cx, [to].into_iter().collect());
    }

    pub(super) fn on_done(&mut self, done: Done) {
        let cx = &mut self.cx;
        let (Done::Signed { subject, .. }
        | Done::Combined { subject, .. }
        | Done::BadShares { subject, .. }
        | Done::Verified { subject, .. }) = done;
        cx.job_times.on_end(subject, cx.now());
        if let Done::BadShares { culprits, .. } = done {
            (culprits.iter()).for_each(|culprit| cx.fault(culprit, Fault::BadShare));
        }
        match subject {
            Subject::Batch {
                queue,
                slot,
                digest,
            } => (self.broadcast).on_job(cx, &mut self.queues, (queue, slot), digest, done),
            Subject::Coin { round, step } => self.lanes.on_coin_job(cx, round, step, done),
            Subject::Checkpoint { .. } => self.checkpoints.on_job(cx, done),
        }
    }
}

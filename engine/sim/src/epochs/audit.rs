//! The promises, across epochs.

use super::World;
use super::host::{Nature, host_of};
use crate::Promise;
use alea_log::block_on;
use alea_protocol::members::{MembershipStatus, Status};
use alea_protocol::{Fault, Machine};
use alea_wire::Version;
use alea_wire::inclusion::{Evidence, Inclusion};
use alea_wire::membership::{Ballot, Change, Epoch, Handover, Misstep};
use alea_wire::peer::{Message, Packet, Vote};
use alea_wire::store::{Block, Record};
use alea_wire::{Digest, LedgerState, ReplicaId, RequestId, Round, Slot};
use alea_wire::{Entry, Request, tree};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

#[derive(Default)]
pub(super) struct Audit {
    pub broken: Option<(Promise, String)>,
    /// The one log, by the round after each block.
    pub blocks: BTreeMap<Round, Arc<Block>>,
    pub ordered: BTreeSet<RequestId>,
    pub handovers: Vec<Arc<Handover>>,
    /// The position that each host has told its clients of.
    delivered: BTreeMap<usize, u64>,
    /// What honest hosts have signed and input, through all their lives.
    echoes: BTreeMap<(usize, Epoch, (ReplicaId, Slot)), Digest>,
    inputs: BTreeMap<(usize, Round), bool>,
    /// What honest operators have voted for.
    votes: Vec<(usize, Epoch, Change)>,
}

impl Audit {
    pub fn violate(&mut self, promise: Promise, detail: String) {
        self.broken.get_or_insert((promise, detail));
    }

    pub fn end(&self) -> LedgerState {
        (self.blocks.values().next_back()).map_or_else(Default::default, |it| it.header.ledger)
    }

    pub fn on_durable(&mut self, host: usize, record: &Record) {
        let Record::Ordered(block) = record else {
            return;
        };
        let (header, end) = (&block.header, self.end());
        let round = header.ledger.round;
        let fits = match self.blocks.get(&round) {
            Some(known) => known == block,
            None => {
                let has_ended = self.handovers.len() > Epoch::of(round).0 as usize;
                (header.position, header.previous) == (end.position, end.log_hash)
                    && round > end.round
                    && !has_ended
            }
        };
        if !fits {
            self.violate(
                Promise::Agreement,
                format!("host {host} has another log at round {round}"),
            );
        } else if self.blocks.insert(round, block.clone()).is_none()
            && !block
                .entries
                .iter()
                .all(|entry| self.ordered.insert(entry.id))
        {
            self.violate(
                Promise::Integrity,
                format!("round {round} orders a request again"),
            );
        }
    }

    pub fn on_delivery(&mut self, host: usize, ledger: LedgerState) {
        self.delivered.insert(host, ledger.position);
    }

    /// `torn` are the records that a crash may or may not have kept.
    pub fn on_recovery(&mut self, host: usize, torn: &[Record], ledger: LedgerState) {
        let is_kept = |record: &&Record| matches!(record, Record::Ordered(it) if it.header.ledger.round <= ledger.round);
        torn.iter()
            .filter(is_kept)
            .for_each(|record| self.on_durable(host, record));
        if self
            .delivered
            .get(&host)
            .is_some_and(|&told| told > ledger.position)
        {
            self.violate(
                Promise::Durability,
                format!("host {host} has lost what it delivered"),
            );
        }
    }

    pub fn on_wipe(&mut self, host: usize) {
        self.delivered.remove(&host);
    }

    pub fn on_vote(&mut self, host: usize, epoch: Epoch, ballot: &Ballot) {
        if let Ballot::For(change) = ballot {
            self.votes.push((host, epoch, change.clone()));
        }
    }

    pub fn on_send(&mut self, host: usize, epoch: Epoch, packet: &Packet) {
        let is_consistent = match &packet.message {
            Message::Echo {
                queue,
                slot,
                digest,
                ..
            } => {
                self.echoes
                    .entry((host, epoch, (*queue, *slot)))
                    .or_insert(*digest)
                    == digest
            }
            Message::Votes { votes, .. } => votes.iter().all(|&(round, vote)| match vote {
                Vote::Estimate { step: 0, value } => {
                    *self.inputs.entry((host, round)).or_insert(value) == value
                }
                _ => true,
            }),
            _ => true,
        };
        if !is_consistent {
            self.violate(
                Promise::Consistency,
                format!("host {host} contradicts itself"),
            );
        }
    }
}

impl World {
    pub(super) fn on_blame(&mut self, host: usize, seat: ReplicaId, fault: Fault) {
        self.coverage.add(fault.name(), 1);
        let blamed = self.process(host).and_then(|it| it.host_in(seat));
        let is_excused = |it: usize| fault == Fault::Equivocation && self.hosts[it].was_wiped;
        if let Some(other) = blamed.filter(|&it| self.hosts[it].is_honest() && !is_excused(it)) {
            (self.audit).violate(
                Promise::Consistency,
                format!("host {host} blames host {other}: {fault:?}"),
            );
        }
    }

    /// An attempt was voted for, and its culprit is a liar.
    pub(super) fn check_membership_status(
        &mut self,
        host: usize,
        membership_status: &MembershipStatus,
    ) {
        let process = self.process(host).expect("it runs");
        let (membership, pending) = (&process.membership, &membership_status.pending);
        let before = process.membership_status.as_ref().map(|it| &it.pending);
        if let Some((change, ..)) = &pending.attempt {
            let is_for = |member: &&(_, _)| {
                let host = host_of(&member.1);
                !self.hosts[host].is_honest()
                    || self
                        .audit
                        .votes
                        .contains(&(host, pending.epoch, change.clone()))
            };
            if membership.members.iter().filter(is_for).count()
                < self.parameters(membership).committee.quorum()
            {
                return (self.audit).violate(
                    Promise::Integrity,
                    format!("no quorum voted for {change:?}"),
                );
            }
        }
        let attempt = before
            .filter(|it| it.attempts == pending.attempts)
            .and_then(|it| it.attempt.as_ref());
        if let Some((failure, (change, ..))) = pending.failure.zip(attempt) {
            let members = membership.after(change).expect("it was under way");
            let culprit = members
                .iter()
                .find(|it| it.0 == failure.culprit)
                .map(|it| host_of(&it.1));
            let version = membership
                .epoch_config()
                .map_or(self.plan.version, |it| it.version.into());
            let resignation = match version >= Version::Three {
                true => Misstep::LostSecret,
                false => Misstep::FalseComplaint,
            };
            self.coverage.add(failure.misstep.name(), 1);
            let has_resigned =
                |it: usize| self.hosts[it].was_wiped && failure.misstep == resignation;
            if culprit.is_none_or(|it| self.hosts[it].is_honest() && !has_resigned(it)) {
                (self.audit).violate(
                    Promise::Consistency,
                    format!("an honest host is named for {failure:?}"),
                );
            }
        }
    }

    /// An epoch has one handover, at its last block, and every new member has its share by then.
    pub(super) fn check_handover(&mut self, handover: &Handover) {
        let (epoch_config, ledger) = (&handover.epoch_config, handover.checkpoint.statement.ledger);
        let epoch = epoch_config.epoch;
        if let Some(known) = self.audit.handovers.get(epoch.0 as usize - 1) {
            if **known != *handover {
                (self.audit).violate(
                    Promise::Agreement,
                    format!("epoch {epoch} has two handovers"),
                );
            }
            return;
        }
        if ledger != self.audit.end() {
            (self.audit).violate(
                Promise::Agreement,
                format!("epoch {epoch} does not begin at the log's end"),
            );
        }
        for host in epoch_config
            .members
            .iter()
            .map(|it| host_of(&it.contact.link_key))
        {
            let state = &self.hosts[host];
            if state.is_honest()
                && !state.was_wiped
                && state.data.next_share != Some(epoch_config.group_key)
            {
                (self.audit).violate(
                    Promise::Durability,
                    format!("host {host} is in epoch {epoch} without a share"),
                );
            }
        }
        let is_asleep = |it: &&super::host::Host| {
            !it.is_gone && it.share.is_some() && it.data.handovers.len() + 2 == epoch.0 as usize
        };
        (self.coverage).add(
            "slept_through_two_epochs",
            self.hosts.iter().filter(is_asleep).count() as u64,
        );
        let stay = epoch_config
            .members
            .iter()
            .filter(|it| it.id < self.present().next_id());
        self.coverage
            .add("all_replaced_at_once", (stay.count() == 0).into());
        self.audit.handovers.push(Arc::new(handover.clone()));
    }

    /// What the calm has yet to bring.
    pub(super) fn owed(&self) -> Option<String> {
        let (present, end) = (self.present(), self.audit.end());
        if self.operators.last_epoch.is_none() {
            let members = present.members.iter().map(|it| host_of(&it.1));
            let mut sound = members
                .filter(|&it| self.is_sound(it))
                .filter_map(|it| self.process(it));
            let state = sound
                .find_map(|it| it.membership_status.as_ref())
                .map(|it| &it.pending);
            return Some(format!("the faulty members are not voted out: {state:?}"));
        }
        if !self.operators.requests.is_empty() {
            return Some("a request is not ordered".into());
        }
        let keeps_all = self.plan.retention_bytes > 0;
        for host in (0..self.hosts.len()).filter(|&host| self.is_sound(host)) {
            let owed = |what: &str| Some(format!("host {host} {what}"));
            // With its disk it lost its handovers, and nobody is left that its `cluster.toml` lists.
            let is_stranded = self.hosts[host].was_wiped
                && (self.process(host))
                    .is_some_and(|it| it.contacts().all(|other| self.hosts[other].is_gone));
            if present.former().any(|it| host_of(&it.1) == host) && !is_stranded {
                return owed("was removed, and stays");
            }
            if present.members.iter().all(|it| host_of(&it.1) != host) {
                continue;
            }
            let Some(process) = self.process(host).filter(|it| it.status == Status::Voter) else {
                let state = self
                    .process(host)
                    .map(|it| (it.status, it.membership.epoch()));
                return owed(&format!(
                    "does not vote in epoch {}: {state:?}",
                    present.epoch()
                ));
            };
            let report = process.machine.report();
            let signed = report.checkpoint.map(|it| it.statement.ledger);
            let has_non_members = process
                .membership_status
                .as_ref()
                .is_none_or(|it| !it.non_members.is_empty());
            match () {
                () if signed.map(|it| it.log_hash) != Some(end.log_hash) => {
                    return owed("has no checkpoint of the end");
                }
                () if (process.pending.iter()).any(|it| matches!(it, Record::Checkpoint(_))) => {
                    return owed("has not stored its checkpoint");
                }
                () if report.rejoining => return owed("is still rejoining"),
                () if keeps_all && (process.log.gap().is_some() || process.log.oldest() > 0) => {
                    return owed("lacks old blocks");
                }
                () if process.log.gap().is_none() && has_non_members => {
                    return owed("lets a removed host in");
                }
                () => {}
            }
        }
        None
    }

    /// A log without a gap proves whatever it keeps of version 2, however it came by that.
    fn check_proofs(&mut self, host: usize) {
        let first = self
            .audit
            .handovers
            .first()
            .filter(|_| !self.plan.version.has_tree());
        let first = first.map_or(0, |it| it.checkpoint.statement.ledger.position);
        let process = self.hosts[host].process.as_mut();
        let Some(log) = process
            .map(|it| &mut it.log)
            .filter(|it| it.gap().is_none())
        else {
            return;
        };
        for position in (log.oldest()..self.audit.end().position).rev().step_by(5) {
            let leads_to_root = |it: &Inclusion| {
                let id = Request::parse(&it.request).map(Request::id);
                let root = tree::climb(tree::leaf(&it.entries), &it.path);
                id.is_ok_and(|id| it.entries.contains(&Entry { id, position }))
                    && it.checkpoint.statement.supplement().tree.root() == Some(root)
            };
            match block_on(log.prove(position)) {
                Ok(Evidence::Found(it)) if leads_to_root(&it) => self.coverage.add("proofs", 1),
                Ok(Evidence::Treeless) if position < first => {}
                // Retention leaves no room to fill what lies before this.
                Ok(Evidence::Pruned(_)) if self.plan.retention_bytes == 0 => return,
                other => {
                    let detail = format!("host {host} cannot prove position {position}: {other:?}");
                    return self.audit.violate(Promise::Durability, detail);
                }
            }
        }
    }

    /// Runs `alea verify` on the disk of a member that has been through the most epochs.
    pub(super) fn verify_disk(&mut self) {
        let present = self.present();
        let mut members = present.members.iter().map(|it| host_of(&it.1));
        let Some(host) = members.find(|&it| self.hosts[it].nature != Nature::Byzantine) else {
            return;
        };
        self.check_proofs(host);
        let epochs = 0..=present.handovers.len();
        let mut keys = Vec::from_iter(
            epochs.map(|it| self.keys(&self.membership(present.handovers[..it].to_vec()))),
        );
        let report = block_on(alea_log::verify(
            self.hosts[host].data.disk.clone(),
            self.parameters(&present),
            present.epoch(),
            |epoch, subject, signature| keys[epoch.0 as usize].verify(subject, signature),
        ));
        if let Some(problem) = report.map_or_else(Some, |it| it.problems.into_iter().next()) {
            (self.audit).violate(
                Promise::Durability,
                format!("the log of host {host} does not verify: {problem}"),
            );
        }
    }
}

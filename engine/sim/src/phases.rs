//! The phases of a run: load and faults; perhaps more load once messages flow; then a calm. Every
//! debt must be paid by the end of the next phase.

use crate::agenda::Happening;
use crate::{Promise, Simulation};
use alea_protocol::Time;
use alea_wire::limits::WINDOW_DEFAULT;
use alea_wire::{ReplicaSet, Round};
use std::time::Duration;

pub(crate) const REVIEW_INTERVAL: Duration = Duration::from_millis(250);

const MEASURING_MIN: Duration = Duration::from_secs(2);

/// A run ends when nothing is owed and no correct replica has written for this long.
const QUIET: Duration = Duration::from_secs(3);

/// Once messages flow, this long without a step toward paying the debts is a stall.
const STALL: Duration = Duration::from_secs(120);

/// While the load goes on, the log must also have moved by this many round windows, or stand still.
/// A rough cluster's rounds are slow, and a rejoining replica's own requests wait for four windows.
const BACKLOG_WINDOWS: u64 = 6;

/// It is also a stall if a calm lasts this long, whatever is delivered in it.
const CALM_MAX: Duration = Duration::from_secs(7200);

/// How much there was when the faults ended. New load must not keep it from being dealt with.
#[derive(Clone, Copy)]
pub(crate) struct Backlog {
    tickets: usize,
    blocks: usize,
}

#[derive(Default)]
pub(crate) struct Headway {
    /// It grows as debts are paid.
    count: usize,
    /// When it last did, and where the log was then.
    time: Time,
    round: Round,
}

impl Simulation {
    /// Whether requests still come, from plain clients and from faulty replicas.
    pub(crate) fn is_offering(&self) -> bool {
        self.loaded || self.backlog.is_some()
    }

    pub(crate) fn review(&mut self) {
        (self.agenda).add(self.now + REVIEW_INTERVAL, Happening::Review);
        let slowest = self.correct().map(|id| self.checker.delivered_by(id)).min();
        self.archive.forget(slowest.unwrap_or(0));
        self.audit_users();
        match self.backlog {
            _ if self.loaded => self.review_load(),
            Some(backlog) => self.review_backlog(backlog),
            None => self.review_calm(),
        }
    }

    fn review_load(&mut self) {
        let spent = (self.now.div_duration_f64(self.plan.duration))
            .max(self.work as f64 / self.plan.work_max as f64);
        self.spent = spent.min(1.0);
        self.cause_long_outages(spent);
        // Less than this would measure nothing but the start.
        let too_short =
            self.plan.roughness.is_none() && self.now < self.plan.duration.min(MEASURING_MIN);
        if spent >= 1.0 && !too_short {
            self.heal();
        }
    }

    /// Ends all faults but the Byzantine ones.
    fn heal(&mut self) {
        (self.loaded, self.load_end) = (false, self.now);
        self.headway.time = self.now;
        self.clients.stop();
        self.backlog = self.plan.load_lingers.then_some(Backlog {
            tickets: self.clients.count(),
            blocks: self.checker.blocks.len(),
        });
        self.links.side = ReplicaSet::default();
        for node in 0..self.nodes.len() {
            let disk = &self.nodes[node].storage.disk;
            disk.fail_after(None);
            disk.set_capacity(None);
            self.start(node);
        }
        self.refresh_links();
        self.release_held_packets();
    }

    fn has_stalled(&mut self, count: usize) -> bool {
        let (time, round) = (self.now, self.checker.ledger().round);
        if count != self.headway.count {
            self.headway = Headway { count, time, round };
        }
        let rounds = BACKLOG_WINDOWS * self.plan.parameters.committee.round_window();
        let has_had_turns = round > self.headway.round + rounds;
        let is_moving = self.backlog.is_some() && time < self.last_record + QUIET;
        let is_overdue = time > self.headway.time + STALL && (has_had_turns || !is_moving);
        is_overdue || time > self.load_end + CALM_MAX
    }

    /// The load goes on until every correct proposer, replica and user has had its due.
    fn review_backlog(&mut self, backlog: Backlog) {
        // In a small window, others' requests can make a user's expire again and again.
        let has_room = self.plan.parameters.window == WINDOW_DEFAULT;
        let debt = (self.unpaid(backlog)).or(self.unanswered_user().filter(|_| has_room));
        let delivered = |id| self.checker.delivered_by(id).min(backlog.blocks);
        let delivered: usize = self.correct().map(delivered).sum();
        let headway = delivered + self.clients.headway(backlog.tickets) + self.users_progress().0;
        match debt {
            Some(debt) if self.has_stalled(headway) => {
                (self.checker).violate(Promise::Progress, format!("under load, {debt}"));
            }
            Some(_) => {}
            None => {
                self.coverage.add("backlogs_paid_under_load", 1);
                self.clients.stop();
                (self.backlog, self.headway.time) = (None, self.now);
            }
        }
    }

    fn review_calm(&mut self) {
        let delivered: usize = self.correct().map(|id| self.checker.delivered_by(id)).sum();
        let (answers, reads) = self.users_progress();
        let stalled = self.has_stalled(delivered + answers + reads);
        let restless = self.now < self.last_record + QUIET;
        if stalled || !restless {
            match (self.debt()).or(restless.then(|| "the logs never stop growing".into())) {
                None => self.over = true,
                Some(debt) if stalled => self.checker.violate(Promise::Progress, debt),
                Some(_) => {}
            }
        }
    }

    /// A block of the `backlog` that a correct replica lacks, or a request of it that one accepted.
    fn unpaid(&mut self, Backlog { tickets, blocks }: Backlog) -> Option<String> {
        let request = self.first_debt(tickets).map(|(request, by)| {
            format!("{request:?}, which replica {by} accepted, is never ordered")
        });
        let block = self.correct().find_map(|id| {
            let at = self.checker.delivered_by(id);
            (at < blocks).then(|| format!("replica {id} stays at block {at} of {blocks}"))
        });
        block.or(request)
    }

    /// Something that the cluster still has to do.
    fn debt(&mut self) -> Option<String> {
        let (tickets, blocks) = (self.clients.count(), self.checker.blocks.len());
        (self.unpaid(Backlog { tickets, blocks }))
            .or_else(|| self.unfinished_recovery())
            .or_else(|| self.unanswered_user())
            .or_else(|| self.lagging_reader())
            .or_else(|| self.unfilled_gap())
    }

    fn unfinished_recovery(&self) -> Option<String> {
        self.correct().find_map(|id| {
            let report = self.nodes[id.index()].machine.as_ref()?.report();
            let signed = report.checkpoint.map(|it| it.statement.ledger);
            let never = if self.checker.is_observing(id) {
                "votes again after losing its disk"
            } else if report.rejoining && self.plan.only_disk_is_lost() {
                "finishes rejoining"
            } else if self.config.protocol.recovers
                && signed.unwrap_or_default() != self.checker.ledger()
            {
                "gets a checkpoint of the log's end"
            } else {
                return None;
            };
            Some(format!("replica {id} never {never}"))
        })
    }
}

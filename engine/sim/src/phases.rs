//! The phases of a run: load and faults; perhaps more load once messages flow; then a calm. Every
//! debt must be paid by the end of the next phase.

use crate::{Incident, Promise, Simulation};
use alea_protocol::Time;
use alea_wire::Round;
use alea_wire::limits::WINDOW_DEFAULT;
use std::time::Duration;

pub(crate) const REVIEW_INTERVAL: Duration = Duration::from_millis(250);

const MEASURING_MIN: Duration = Duration::from_secs(2);

/// After the load, the phases of schemes go on for this long.
const AFTERMATH: Duration = Duration::from_secs(20);

/// A run ends when nothing is owed and no correct replica has written for this long.
const QUIET: Duration = Duration::from_secs(3);

/// Once messages flow, this long without a step toward paying the debts is a stall. Two attempts
/// at a snapshot, of two minutes each, may wait for a position that a log at rest never reaches.
const STALL: Duration = Duration::from_secs(300);

/// This many turns must also have passed, unless the logs stand still. A rough cluster's rounds are slow,
/// a faulty proposer can waste eight turns, and a rejoining replica's own requests wait for 64.
const STALL_TURNS: u64 = 96;

/// It is also a stall if a calm lasts this long, whatever is delivered in it.
const CALM_MAX: Duration = Duration::from_secs(7200);

/// How much there was when the faults ended. New load must not keep it from being dealt with.
#[derive(Clone, Copy)]
pub(crate) struct Backlog {
    pub tickets: usize,
    pub blocks: usize,
}

#[derive(Default)]
pub(crate) struct Headway {
    /// It grows as debts are paid.
    count: usize,
    /// When it last did, and the last round then.
    time: Time,
    round: Round,
}

impl Simulation {
    /// Whether requests still come, from plain clients and from faulty replicas.
    pub(crate) fn is_offering(&self) -> bool {
        self.loaded || self.backlog.is_some()
    }

    pub(crate) fn review(&mut self) {
        self.agenda.call(self.now + REVIEW_INTERVAL, Self::review);
        let slowest = self.correct().map(|id| self.checker.delivered_by(id)).min();
        self.archive.forget(slowest.unwrap_or(0));
        self.audit_users();
        (0..self.nodes.len()).for_each(|node| self.tick_application(node));
        if self.config.changes {
            self.operate();
        }
        if self.last_epoch() > 0 {
            (0..self.nodes.len()).for_each(|node| self.inquire(node));
        }
        if !self.loaded {
            self.spent = (1.0 + (self.now - self.load_end).div_duration_f64(AFTERMATH)).min(1.99);
        }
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
        self.cause_long_outages();
        // Less than this would measure nothing but the start.
        let too_short =
            self.plan.roughness.is_none() && self.now < self.plan.duration.min(MEASURING_MIN);
        if spent >= 1.0 && !too_short {
            self.heal();
        }
    }

    /// Ends all faults but the Byzantine ones.
    pub(crate) fn heal(&mut self) {
        (self.loaded, self.load_end) = (false, self.now);
        self.headway.time = self.now;
        self.plan.tidies |= self.config.changes && self.last_epoch() == 0;
        self.clients.stop();
        self.backlog = self.plan.load_lingers.then_some(Backlog {
            tickets: self.clients.count(),
            blocks: self.checker.blocks.len(),
        });
        for node in 0..self.nodes.len() {
            let disk = &self.nodes[node].data.disk;
            disk.fail_after(None);
            disk.set_capacity(None);
            self.start(node);
        }
        self.inject(Incident::Partition(Default::default()));
        self.inject(Incident::Muffle(Default::default()));
    }

    fn has_stalled(&mut self, count: usize) -> bool {
        let (time, round) = (self.now, self.checker.last_round);
        if count != self.headway.count {
            self.headway = Headway { count, time, round };
        }
        let rounds = self.present().parameters.committee.rounds_in(STALL_TURNS);
        let first = self.present().membership.epoch().first_round();
        let has_had_turns = round > self.headway.round.max(first) + rounds;
        let is_moving = time < self.last_record + QUIET;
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
        let stalled = self.has_stalled(delivered + answers + reads + self.recovery_steps());
        let restless = self.now < self.last_record + QUIET;
        if stalled || !restless {
            match (self.debt()).or(restless.then(|| "the logs never stop growing".into())) {
                None => self.over = true,
                Some(debt) if stalled => self.checker.violate(Promise::Progress, debt),
                Some(_) => {}
            }
        }
    }

    /// It grows as gaps are filled, members change and snapshots are fetched.
    fn recovery_steps(&self) -> usize {
        let steps = ["stretches", "epochs", "fetched_snapshots"].map(|it| self.coverage.count(it));
        steps.iter().sum::<u64>() as usize
    }
}

//! One Alea-BFT replica. It polls its parts in order. The rules are in the parts, each under the
//! argument for it.

mod application;
mod events;

use crate::agreement::{Decision, Lanes};
use crate::broadcast::{Broadcast, Proposer, Restraint};
use crate::context::Context;
use crate::fence::Fencing;
use crate::ledger::Delivery;
use crate::members::{Enrolment, Members, Status};
use crate::peers::Peers;
use crate::queues::Queues;
use crate::recovery::{
    Answers, Backfill, CatchUp, Checkpoints, Gaps, Jump, Landing, Rejoin, Standpoint,
};
use crate::{Action, Event, Flaw, Ledger, Machine, Report, Settings, Time};
use alea_wire::limits::PIPELINE_MAX;
use alea_wire::membership::Epoch;
use alea_wire::peer::Message;
use alea_wire::store::{Fence, Recovered};
use alea_wire::{Batch, ReplicaId, Slot};
use application::Application;

/// One replica of the Alea-BFT protocol.
#[derive(Debug)]
pub struct Replica {
    cx: Context,
    /// Whether the last poll found nothing to do, and all that came since were votes that completed
    /// no quorum. Most are such, and a poll looks at all N queues.
    at_rest: bool,
    peers: Peers,
    proposer: Proposer,
    broadcast: Broadcast,
    queues: Queues,
    lanes: Lanes,
    delivery: Delivery,
    gaps: Gaps,
    catch_up: CatchUp,
    checkpoints: Checkpoints,
    jump: Jump,
    backfill: Backfill,
    rejoin: Rejoin,
    answers: Answers,
    /// None unless the driver lets members change.
    members: Option<Members>,
    application: Application,
    /// The outbox's mark of its last jump.
    jumped: u64,
    /// The last [`Action::Covered`].
    is_covered: bool,
}

fn restraint<'a>(rejoin: &'a Rejoin, checkpoints: &Checkpoints) -> Restraint<'a> {
    Restraint {
        fence: rejoin.fence(),
        held: checkpoints.holds_batches(),
    }
}

impl Replica {
    /// A replica that goes on from what its log holds.
    ///
    /// # Panics
    /// If the settings are out of range, or `recovered` is of another committee.
    pub fn new(settings: Settings, recovered: Recovered) -> Self {
        let (committee, statement) = (settings.parameters.committee, recovered.statement);
        // A non-member goes by the first number past the committee.
        assert!(settings.me.index() <= committee.size() && settings.batch_size > 0);
        let pipeline_max = PIPELINE_MAX.min(committee.turn_window() as usize);
        assert!((1..=pipeline_max).contains(&settings.pipeline));
        assert!(statement.fits(committee));
        let mut cx = Context::new(settings);
        let epoch = Epoch::of(recovered.delivered);
        let checkpoint = (recovered.checkpoint)
            .filter(|it| !it.is_opening() && Epoch::of(it.statement.ledger.round) == epoch);
        Self {
            at_rest: false,
            peers: Peers::new(committee),
            proposer: Proposer::new(settings),
            broadcast: Broadcast::new(committee),
            queues: Queues::new(&statement.bare().heads, recovered.slots),
            lanes: Lanes::new(&mut cx, recovered.delivered, &recovered.votes),
            delivery: Delivery::new(
                Ledger::new(&settings, &statement, recovered.windows),
                statement.supplement().tree,
            ),
            gaps: Gaps::new(),
            catch_up: CatchUp::new(committee),
            checkpoints: Checkpoints::new(settings.limits, &statement, checkpoint),
            jump: Jump::default(),
            backfill: Backfill::default(),
            rejoin: Rejoin::new(committee, recovered.fence),
            answers: Answers::new(),
            members: None,
            application: Application::new(statement.ledger.position),
            jumped: 0,
            is_covered: false,
            cx,
        }
    }

    /// Says what it is in which epoch. Without this its members never change.
    pub fn enrolled(mut self, enrolment: Enrolment) -> Self {
        let opening = enrolment.membership.handovers.last().map(|it| it.opening());
        if let Some(opening) = opening.filter(|_| self.is_stale()) {
            self.checkpoints.set_opening(&self.cx, opening);
        }
        if let Some(handover) = enrolment.membership.handovers.last() {
            self.application.set_handover(handover);
        }
        if enrolment.status != Status::Voter {
            self.rejoin = Rejoin::new(self.cx.committee, Fence::Unknown);
            self.catch_up.gets_votes = false;
        }
        let (end, latest) = (self.ledger().state().round, self.checkpoints.latest());
        let members = self
            .members
            .insert(Members::new(&self.cx, enrolment, end, latest));
        self.checkpoints.set_reconfig(members.digest());
        self
    }

    fn status(&self) -> Status {
        self.members.as_ref().map_or(Status::Voter, Members::status)
    }

    /// Whether its log lacks the end of the epoch before.
    fn is_stale(&self) -> bool {
        let is_stale = Epoch::of(self.ledger().state().round) < Epoch::of(self.lanes.delivered());
        is_stale && !self.cx.settings.has(Flaw::VoteWhenStale)
    }

    /// Whether it proposes, signs and votes, as far as its fence lets it.
    fn takes_part(&self) -> bool {
        self.status() == Status::Voter
            && !self.is_stale()
            && self.application.may_vote(self.lanes.delivered())
    }

    fn jump_if_ready(&mut self) {
        let at = Standpoint {
            ledger: self.delivery.ledger(),
            delivered: self.lanes.delivered(),
            is_stale: self.is_stale(),
            is_new: self.rejoin.is_under_way(),
        };
        let cx = &mut self.cx;
        let ready = (self.jump).poll(cx, (&self.catch_up, &self.checkpoints), at);
        let Some(Landing {
            target,
            windows,
            reconfig,
        }) = ready
        else {
            return;
        };
        let round = target.statement.ledger.round;
        if let Some((members, reconfig)) = self.members.as_mut().zip(reconfig) {
            members.adopt(cx, round, reconfig);
            members.keep_for(cx, &target);
        }
        let heads = &target.statement.heads[..cx.committee.size()];
        self.lanes.move_to(round);
        self.queues.move_to(heads);
        self.broadcast.move_to(heads);
        self.catch_up.on_delivery();
        self.jumped = self.delivery.jump(cx, target.clone(), windows);
        self.application.on_jump(target.statement.ledger.position);
        self.checkpoints.on_jump(target, self.jumped);
    }

    /// Decided batches enter the log in round order, however the lanes ran.
    fn deliver(&mut self) {
        while self.members.as_ref().is_none_or(Members::allows_blocks)
            && let Some(decision) = self.lanes.next_decision()
        {
            if let Decision::Deliver(queue, slot) = decision
                && !self.deliver_slot(queue, slot)
            {
                break;
            }
            self.lanes.advance();
            self.catch_up.on_delivery();
            self.jump.on_delivery(self.lanes.delivered());
        }
        self.lanes.forget_old_rounds();
    }

    /// Returns whether the batch was at hand, and the log had room.
    fn deliver_slot(&mut self, queue: ReplicaId, slot: Slot) -> bool {
        let cx = &mut self.cx;
        let taken = (self.delivery.has_room(cx)).then(|| self.queues.deliver(queue, slot));
        let Some((cert, batch, held)) = taken.flatten() else {
            return false;
        };
        let proven = self.broadcast.finish(cx, cert);
        if let Some(proposed) = held.arrived.filter(|_| queue == cx.me) {
            (self.proposer).on_delivery(slot, &batch, [proposed, proven, held.decided, cx.now()]);
        }
        // The decision counted this replica's own votes. If a crash kept the block and lost them,
        // it could cast others, and lead its peers to decide otherwise.
        self.lanes.record_votes(cx);
        let (round, heads) = (
            self.lanes.delivered(),
            self.queues.all_delivered().collect(),
        );
        let reconfig = self.members.as_mut().and_then(|members| {
            members.on_batch(cx, round, &batch);
            members.digest()
        });
        let (state, mark) = self
            .delivery
            .append(cx, round, (cert, batch), heads, reconfig);
        self.checkpoints.on_state(state, mark);
        true
    }

    fn agree(&mut self) {
        // An input can decide a round, and a delivery opens the window for more inputs.
        loop {
            self.lanes.settle(&mut self.cx, &mut self.queues);
            self.deliver();
            if !self.takes_part()
                || !(self.lanes).give_inputs(&mut self.cx, &self.queues, self.rejoin.fence())
            {
                return;
            }
        }
    }

    fn broadcast(&mut self) {
        let (cx, queues, delivered) = (&mut self.cx, &mut self.queues, self.lanes.delivered());
        while let Some((slot, None)) = self.rejoin.own_slot(cx, queues) {
            self.proposer.propose_in(cx, queues, slot, Batch::new([]));
        }
        let restraint = restraint(&self.rejoin, &self.checkpoints);
        (self.proposer).propose(cx, queues, restraint.fence, &self.peers, delivered);
        self.broadcast.spread(cx, queues, &self.peers, restraint);
        self.broadcast.unpark(cx, queues, restraint);
        self.broadcast.echo(cx, queues);
        if cx.settings.has_open_shares() {
            (self.broadcast).prove_openly(cx, queues, &self.peers, delivered);
        } else if cx.settings.is_fast() {
            (self.broadcast).announce(cx, queues, &self.peers, delivered);
        }
    }

    fn recover(&mut self) {
        let (committee, cx, queues) = (self.cx.committee, &mut self.cx, &self.queues);
        let decided = self.lanes.won().map(|(round, slot)| {
            let on_its_way = !self.catch_up.has_covered(round);
            ((committee.queue_of(round), slot), on_its_way)
        });
        let forgotten = self.rejoin.forgotten(cx, queues);
        self.gaps.fill(cx, queues, &self.peers, decided, forgotten);
        self.catch_up.ask(cx, &self.peers, self.lanes.delivered());
        let members = &mut self.members;
        let keep = |cx: &mut _, it: &_| members.as_mut().is_none_or(|all| all.keep_for(cx, it));
        self.checkpoints.store(cx, keep);
        self.backfill.poll(cx, &self.peers);
        let me = cx.me;
        self.application.settle(cx, |round| {
            let has_decided = committee.contains(me) && self.lanes.delivered() > round;
            let is_signed =
                (self.checkpoints.latest()).is_some_and(|it| it.statement.ledger.round > round);
            is_signed
                || self.peers.past(round).len() + usize::from(has_decided) >= committee.quorum()
        });
    }

    fn change_members(&mut self) {
        let (is_stale, takes_part, log) =
            (self.is_stale(), self.takes_part(), self.ledger().state());
        let (Some(members), cx) = (&mut self.members, &mut self.cx) else {
            return;
        };
        // The log names the gap of a jump only once that is durable.
        let has_landed = !is_stale && cx.outbox.is_durable(self.jumped);
        let has_state = has_landed
            && (self.application.has_reached_handover() || cx.settings.has(Flaw::ReleaseEarly));
        members.release(|outgoing| has_state && self.backfill.is_spent(cx, outgoing));
        members.host(cx, (!is_stale).then_some(log.round));
        let has_history = self.backfill.is_settled(cx) || members.may_join_with_gap();
        let caught_up = (has_landed && has_history).then_some(log.position);
        let proposes = takes_part && !self.rejoin.is_under_way();
        for parcel in members.take_part(cx, caught_up, proposes) {
            self.proposer.submit_reconfig(parcel, cx.now());
        }
        if members.has_ended() {
            self.checkpoints.on_last_block();
        }
        members.pass_on(cx, self.checkpoints.stored(cx));
        members.hand_over(cx, self.checkpoints.stored(cx));
        members.publish(cx);
    }
}

impl Machine for Replica {
    fn handle(&mut self, now: Time, event: Event) {
        self.cx.clock.set(now);
        self.at_rest &= match &event {
            Event::Packet { packet, .. } => {
                matches!(packet.message, Message::Votes { .. }) && packet.batch.is_none()
            }
            event => matches!(event, Event::Log(_) | Event::RoundTrips(_)),
        };
        match event {
            Event::Submit(submission) => {
                let keyed = self.ledger().keyed_end().count;
                self.proposer.submit(submission, now, keyed);
            }
            Event::Packet { from, packet } => self.on_packet(from, packet),
            Event::LinkUp(peer) => self.on_link_up(peer),
            Event::Done(done) => self.on_done(done),
            Event::Durable(records) => self.cx.outbox.on_durable(records),
            Event::Loaded { to, packet } => self.on_loaded(to, packet),
            Event::Damaged(damage) => self.gaps.on_damaged(&self.cx, damage),
            Event::Applied(position) => self.application.on_applied(position),
            Event::Log(log) => {
                let is_full = log.is_full && !self.cx.settings.has(Flaw::SignWhenFull);
                self.at_rest &= !self.checkpoints.set_log_full(is_full);
                self.at_rest &= !self.backfill.set_gap(log.gap_end, log.can_fill);
            }
            Event::RoundTrips(known) => self.cx.broadcast_times.set_round_trips(known),
            Event::Reconfig(message) => {
                if let Some(members) = &mut self.members {
                    members.submit(*message);
                }
            }
        }
    }

    fn poll(&mut self, now: Time, actions: &mut Vec<Action>) {
        self.cx.clock.set(now);
        if self.at_rest && self.deadline().is_none_or(|deadline| now < deadline) {
            return;
        }
        self.cx.clock.clear_deadline();
        if self.status() != Status::Outgoing {
            self.jump_if_ready();
        }
        let follows = self.status() != Status::Outgoing && !self.is_stale();
        if follows {
            self.agree();
            self.recover();
        }
        self.change_members();
        if self.takes_part() {
            (self.rejoin).poll(&mut self.cx, &self.queues, self.lanes.delivered());
            self.broadcast();
            (self.checkpoints).poll(&mut self.cx, self.application.can_go_on());
            let logged = self.ledger().state().round;
            (self.lanes).send_votes(&mut self.cx, &self.queues, &self.peers, logged);
        }
        self.answers.poll(&mut self.cx);
        let before = actions.len();
        let is_covered =
            self.checkpoints.is_covered_by_peers() || self.cx.settings.has(Flaw::PruneUncovered);
        if std::mem::replace(&mut self.is_covered, is_covered) != is_covered {
            actions.push(Action::Covered(is_covered));
        }
        self.cx.drain(actions);
        self.at_rest = actions.len() == before && !self.rejoin.is_under_way();
    }

    fn deadline(&self) -> Option<Time> {
        self.cx.clock.deadline()
    }

    fn has_room(&self) -> bool {
        self.proposer.has_room() && self.takes_part()
    }

    fn ledger(&self) -> &Ledger {
        self.delivery.ledger()
    }

    fn report(&self) -> Report {
        let (queues, replicas) = (&self.queues, self.cx.committee.replicas());
        let fenced = |&id: &_| !self.rejoin.fence().may_sign(id, queues.delivered(id));
        let mut report = Report {
            fenced: replicas.filter(fenced).collect(),
            held: self.checkpoints.holds_batches(),
            items: self.cx.outbox.held(),
            checkpoint: self.checkpoints.latest().cloned(),
            rejoining: self.rejoin.is_under_way(),
            ..Report::default()
        };
        self.peers.report(self.lanes.delivered(), &mut report);
        if self.cx.committee.contains(self.cx.me) {
            self.proposer.report(&self.cx, queues, &mut report);
        }
        self.broadcast.report(&mut report);
        queues.report(self.cx.me, &mut report);
        self.lanes.report(&mut report);
        self.delivery.report(&mut report);
        self.gaps.report(&mut report);
        report
    }
}

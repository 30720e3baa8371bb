//! What a liar does unasked: its habits, and its own proposals.

use super::kind::bare_votes;
use super::scheme::{Act, HABITS_END, Habit};
use super::{Behaviour, falsify};
use crate::clients::{INVALID, request};
use crate::epoch::link_key;
use crate::{Simulation, Workload, pick};
use alea_protocol::Event;
use alea_wire::Batch;
use alea_wire::membership::{Ballot, Body, Change};
use alea_wire::peer::{Message, Packet, Vote};
use rand::Rng;
use rand::seq::IndexedRandom;
use std::time::Duration;

impl Simulation {
    pub(crate) fn make_mischief(&mut self) {
        if self.is_offering() || self.spent < HABITS_END {
            let at = self.now + self.up_to(Duration::from_millis(400));
            self.agenda.call(at, Self::make_mischief);
        }
        for node in Vec::from_iter((0..self.nodes.len()).filter(|&it| self.speaks(it))) {
            let liar = self.nodes[node].liar.as_mut().expect("it lies");
            liar.cued.clear();
            for habit in liar
                .scheme
                .habits
                .clone()
                .iter()
                .filter(|it| it.cue.is_none())
            {
                let mut targets = self.epoch_of(node).nodes.clone();
                targets.retain(|&it| habit.targets.contains(it) && it != self.nodes[node].id);
                let peer = targets.choose(&mut self.random);
                peer.iter().for_each(|&&it| self.indulge(node, it, habit));
            }
            self.propose_something(node);
        }
    }

    /// Follows a habit toward `peer`, if it is time for that.
    pub(super) fn indulge(&mut self, node: usize, peer: usize, habit: &Habit) {
        let is_due = habit.phase.contains(&self.spent) && (self.loaded || self.spent < HABITS_END);
        for _ in (0..habit.times).filter(|_| is_due) {
            let packet = self.act_toward(node, peer, habit.act);
            packet.into_iter().for_each(|it| self.send(node, peer, it));
        }
    }

    /// Returns what to send.
    fn act_toward(&mut self, node: usize, peer: usize, act: Act) -> Option<Packet> {
        let (is_offering, turn) = (self.is_offering(), self.own(node).0.rounds_in(1));
        let (state, random) = (&mut self.nodes[node], &mut self.random);
        let (hoard, id) = (&state.liar.as_ref()?.hoard, state.id);
        match act {
            Act::Show(kind) => return hoard.recent.get(&kind)?.choose(random).cloned(),
            Act::Reveal(kind, nth) => {
                let secret = hoard.secrets.get(&kind)?.get(nth)?;
                self.coverage.add("secrets_revealed", 1);
                return Some(secret.clone());
            }
            Act::Forge(kinds) => {
                let model = hoard.recent.get(kinds.choose(random)?)?.choose(random)?;
                return Some(falsify::forge(model.clone(), random));
            }
            Act::BeginRounds => {
                let (first, step, value) = (self.checker.ledger().round, 0, random.random());
                let votes = [Vote::Estimate { step, value }, Vote::Finish { value }];
                let votes = (0..2 * turn).flat_map(|ahead| votes.map(|it| (first + ahead, it)));
                return Some(bare_votes(votes.collect()));
            }
            Act::Vote if is_offering && state.has_room() => return self.vote_idly(node, peer),
            Act::Hurry => {
                state.hardware.skew += self.plan.limits.checkpoint_interval;
                self.poll_soon(node);
            }
            Act::Redial if self.loaded && self.config.protocol.recovers => {
                self.links.disconnect(id, peer);
                self.refresh_links(id);
            }
            Act::Vote | Act::Redial => {}
        }
        None
    }

    /// Votes for what the operators want, for what nobody wants, or in the name of `peer`. Returns the
    /// vote if that peer is to propose it.
    fn vote_idly(&mut self, node: usize, peer: usize) -> Option<Packet> {
        let members = &self.epochs[self.nodes[node].data.epoch].membership.members;
        let mut removal = Change::default();
        removal.remove.push(pick(&mut self.random, members).0);
        let wish = self.operators.wish().unwrap_or(Ballot::Withdraw);
        let ballot = pick(
            &mut self.random,
            &[Ballot::Withdraw, wish, Ballot::For(removal)],
        );
        let mut vote = self.sign(node, self.vote_number(), Body::Vote(ballot));
        match self.random.random_range(0..8) {
            0 => vote.message.sender = link_key(peer),
            1 => return Some(Message::Reconfig(Box::new(vote)).into()),
            _ => {}
        }
        self.handle(
            node,
            Event::Submit(Batch::new(vote.to_request()?.request())),
        );
        None
    }

    fn propose_something(&mut self, node: usize) -> Option<()> {
        let is_wanted = self.is_offering() && self.plan.workload != Workload::Idle;
        let (state, random) = (&self.nodes[node], &mut self.random);
        let liar = (state.liar.as_ref()).filter(|_| is_wanted && state.has_room())?;
        let is_quiet =
            liar.does(Behaviour::InvalidLoad) || random.random_bool(liar.scheme.reticence);
        let batch = match random.random_range(0..8) {
            _ if is_quiet => return None,
            0 if liar.does(Behaviour::InvalidBatches) => request(random, None, &[INVALID], 1),
            1..6 if liar.does(Behaviour::Replays) => self.clients.any_request(random)?,
            6 => request(random, Some(u64::MAX - 1), b"future", 1),
            _ => request(random, None, b"own", 1),
        };
        self.handle(node, Event::Submit(batch));
        Some(())
    }
}

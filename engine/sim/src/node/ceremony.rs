//! A node's part in a change of members: the key ceremony, and storing the handover.

use super::stand_in::{self, BAD, GOOD};
use crate::agenda::Task;
use crate::epoch::{contact, link_key, node_of};
use crate::{Random, Simulation};
use alea_protocol::members::{MembershipStatus, ReconfigTask, Transcript};
use alea_protocol::{Event, snapshots};
use alea_wire::membership::{Body, Epoch, Greeting, Handover};
use alea_wire::membership::{ReconfigMessage, SignedReconfigMessage};
use rand::Rng;
use std::time::Duration;

impl Simulation {
    pub(super) fn do_task(&mut self, node: usize, task: ReconfigTask) {
        let mut readiness = None;
        let (attempt, body) = match task {
            ReconfigTask::HandOver(handover) => return self.hand_over(node, *handover),
            ReconfigTask::Greet(attempt) => {
                let greeting = Greeting {
                    addresses: contact(self.nodes[node].id).addresses,
                    exchange_key: stand_in::exchange_key(&self.exchange_secret(node, attempt)),
                };
                (attempt, Body::Greeting(greeting))
            }
            // Like the real one, it differs each time.
            ReconfigTask::Deal(transcript, _) => {
                let marks = vec![GOOD; 1 + transcript.participants.len()];
                let dealing = [&marks[..], &self.random.random::<[u8; 8]>()].concat();
                (transcript.attempt, Body::Dealing(dealing))
            }
            ReconfigTask::Finish(transcript, place, position) => {
                readiness = Some((transcript.attempt, position));
                let body = self.open_shares(node, &transcript, place);
                (transcript.attempt, body)
            }
        };
        let readiness = readiness.filter(|_| body == Body::Ready);
        (self.nodes[node].process.as_mut().expect("it runs")).readiness = readiness;
        match readiness {
            Some(_) => self.say_if_ready(node),
            None => self.take_part(node, attempt, body),
        }
    }

    pub(super) fn say_if_ready(&mut self, node: usize) {
        let state = &mut self.nodes[node];
        let applied = state.applied().unwrap_or(u64::MAX);
        let process = state.process.as_mut();
        if let Some((attempt, _)) =
            process.and_then(|it| it.readiness.take_if(|it| it.1 <= applied))
        {
            self.take_part(node, attempt, Body::Ready);
        }
    }

    fn take_part(&mut self, node: usize, attempt: u64, mut body: Body) {
        let mut delay = Duration::ZERO;
        if self.nodes[node].liar.is_some() && self.plan.roughness.is_some() {
            let secret = self.exchange_secret(node, attempt);
            cheat(&mut body, secret, &mut self.random);
            // A late last word lets it choose the epoch's last block.
            delay = Duration::from_secs(crate::pick(&mut self.random, &[0, 0, 0, 1, 2, 4, 4, 60]));
        }
        let is_ready = body == Body::Ready;
        let event = Event::Reconfig(Box::new(self.sign(node, attempt, body)));
        self.schedule(node, self.now + delay, Task::Handle(event));
        self.strike_at_step(node, is_ready);
    }

    /// A message of `node` for the epoch that it is in.
    pub(crate) fn sign(&self, node: usize, number: u64, body: Body) -> SignedReconfigMessage {
        let state = &self.nodes[node];
        let message = ReconfigMessage {
            epoch: Epoch(state.data.epoch as u32),
            sender: link_key(state.id),
            number,
            body,
        };
        stand_in::sign(self.plan.parameters.cluster, message)
    }

    fn exchange_secret(&mut self, node: usize, attempt: u64) -> [u8; 32] {
        let data = &mut self.nodes[node].data;
        let name = (data.epoch, attempt);
        data.exchange.take_if(|(stored, _)| *stored != name);
        let fresh = || (name, self.random.random());
        data.exchange.get_or_insert_with(fresh).1
    }

    fn open_shares(&mut self, node: usize, transcript: &Transcript, place: usize) -> Body {
        let secret = self.exchange_secret(node, transcript.attempt);
        if stand_in::exchange_key(&secret) != transcript.participants[place].1 {
            self.coverage.add("resignations", 1);
            return Body::RESIGNATION;
        }
        let mut dealings = transcript.dealings.iter();
        if let Some(dealer) = dealings.position(|it| !stand_in::is_good(it, place)) {
            let dealer = dealer as u16;
            return Body::Complaint { dealer, secret };
        }
        self.nodes[node].data.next_share = Some(stand_in::group_key(transcript));
        Body::Ready
    }

    fn hand_over(&mut self, node: usize, handover: Handover) {
        let (number, signed) = (self.nodes[node].data.epoch, &handover.checkpoint);
        let keys = &mut self.epochs[number].keys;
        if !handover.ends(Epoch(number as u32))
            || !keys.verify(&signed.statement.subject(), &signed.signature)
        {
            return self.coverage.add("forged_handovers", 1);
        }
        self.check_handover(&handover);
        self.stop(node);
        if number == self.last_epoch() {
            self.begin_epoch(handover);
            self.strike_at_handover();
        }
        self.nodes[node].data.epoch += 1;
        let delay = self.hesitation();
        self.restart_after(node, delay);
        self.strike_at_step(node, false);
    }

    pub(super) fn on_membership_status(&mut self, node: usize, status: MembershipStatus) {
        if self.nodes[node].liar.is_none() {
            self.check_membership_status(node, &status);
        }
        let (id, process) = (self.nodes[node].id, self.nodes[node].process.as_mut());
        let admitted = status.non_members.clone();
        let before = process.expect("it runs").membership.replace(status);
        let before = before.map(|it| it.non_members).unwrap_or_default();
        for gone in before.iter().filter(|it| !admitted.contains(it)) {
            self.links.disconnect(id, node_of(&gone.link_key));
        }
        if before != admitted {
            self.refresh_links(id);
            self.tell_application(node, snapshots::Event::NonMembers(admitted));
        }
    }
}

/// Now and then a liar deals badly, or complains without cause.
fn cheat(body: &mut Body, secret: [u8; 32], random: &mut Random) {
    match (&mut *body, random.random_range(0..12)) {
        (Body::Dealing(dealing), 0) => dealing[0] = BAD,
        // Everyone can check the first mark, and only its receiver each of the others.
        (Body::Dealing(dealing), 1) => {
            let mark = random.random_range(1..dealing.len() - 8);
            dealing[mark] = BAD;
        }
        (Body::Ready, way @ 0..2) => {
            let secret = if way == 0 { secret } else { random.random() };
            let dealer = random.random_range(0..6);
            *body = Body::Complaint { dealer, secret };
        }
        _ => {}
    }
}

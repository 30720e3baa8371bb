//! Who has a link to whom, the packets on those links, and the questions asked without one.

use super::host::{Process, host_of, key};
use super::{Task, World};
use alea_protocol::Event;
use alea_protocol::members::{MembershipStatus, ReconfigTask, Status};
use alea_wire::ReplicaId;
use alea_wire::membership::Handover;
use alea_wire::peer::{Channel, Message, Packet};
use rand::Rng;
use std::time::Duration;

/// How long a removed host stays in any case.
const STAY: Duration = Duration::from_secs(2);

/// A non-member is refused until it is admitted, and dials again within this time.
const REDIAL: Duration = Duration::from_secs(1);

/// A learner makes all its connections at once, and may take this much longer over each.
const HANDSHAKES: Duration = Duration::from_millis(100);

/// As in the server, it is a connection for each channel, and each end takes up each of those at a
/// time of its own. What an end sends before that is lost.
pub(super) struct Link {
    number: u64,
    /// The hosts and the channels that they have taken up.
    ends: Vec<(usize, Channel)>,
}

impl Process {
    /// The seat that it gives `host`, as a member or as its non-member.
    pub(super) fn seat_of(&self, host: usize) -> Option<ReplicaId> {
        let member = self
            .membership
            .members
            .iter()
            .position(|it| it.1 == key(host));
        let non_members = self.membership_status.iter().flat_map(|it| &it.non_members);
        let non_member = || non_members.clone().find(|it| it.link_key == key(host));
        (member.map(|seat| ReplicaId(seat as u16))).or_else(|| Some(non_member()?.seat))
    }

    pub(super) fn host_in(&self, seat: ReplicaId) -> Option<usize> {
        let member = self.membership.members.get(seat.index()).map(|it| it.1);
        let mut non_members = self.membership_status.iter().flat_map(|it| &it.non_members);
        let key = member.or_else(|| Some(non_members.find(|it| it.seat == seat)?.link_key));
        key.map(|key| host_of(&key))
    }

    /// The hosts whose addresses it has.
    pub(super) fn contacts(&self) -> impl Iterator<Item = usize> {
        let successors = self.membership_status.iter().flat_map(|it| &it.successors);
        let members = self.membership.members.iter().map(|it| &it.1);
        members
            .chain(successors.map(|it| &it.link_key))
            .map(host_of)
    }

    pub(super) fn knows(&self, host: usize) -> bool {
        self.seat_of(host).is_some() || self.membership.former().any(|it| it.1 == key(host))
    }
}

fn pair(a: usize, b: usize) -> (usize, usize) {
    (a.min(b), a.max(b))
}

impl World {
    pub(super) fn process(&self, host: usize) -> Option<&Process> {
        self.hosts[host].process.as_ref()
    }

    /// If they can have a link, whether one of them is a non-member on it.
    fn can_link(&self, a: usize, b: usize) -> Option<bool> {
        let (here, there) = (self.process(a)?, self.process(b)?);
        let can_link =
            here.membership.epoch() == there.membership.epoch() && !self.weather.parts(a, b);
        let last = here.seat_of(b)?.max(there.seat_of(a)?);
        can_link.then_some(last.index() >= here.membership.members.len())
    }

    /// Ends the links that cannot be, and makes those that can.
    pub(super) fn refresh_links(&mut self) {
        for b in 0..self.hosts.len() {
            for a in 0..b {
                let Some(has_non_member) = self.can_link(a, b) else {
                    self.links.remove(&(a, b));
                    continue;
                };
                if !self.links.contains_key(&(a, b)) {
                    self.dial(a, b, has_non_member);
                }
            }
        }
    }

    fn dial(&mut self, a: usize, b: usize, has_non_member: bool) {
        self.work += 1;
        let (number, ends) = (self.work, Vec::new());
        self.links.insert((a, b), Link { number, ends });
        let wait = self.up_to(REDIAL * u32::from(has_non_member));
        for (host, other) in [(a, b), (b, a)] {
            for channel in [Channel::Votes, Channel::Bulk] {
                let is_busy = self
                    .process(host)
                    .is_some_and(|it| it.status == Status::Learner);
                let delay = wait + self.delay() + self.up_to(HANDSHAKES * u32::from(is_busy));
                self.schedule(host, delay, Task::Connect(other, number, channel));
            }
        }
    }

    /// Has `host` take up a connection, unless it has. Returns the seat of `other`, if their link
    /// is still the one with this `number`.
    pub(super) fn connect(
        &mut self,
        (host, other): (usize, usize),
        number: u64,
        channel: Channel,
    ) -> Option<ReplicaId> {
        let seat = self.process(host)?.seat_of(other)?;
        let link = (self.links.get_mut(&pair(host, other))).filter(|it| it.number == number)?;
        if !link.ends.contains(&(host, channel)) {
            link.ends.push((host, channel));
            self.handle(host, Event::LinkUp(seat));
        }
        Some(seat)
    }

    pub(super) fn cut(&mut self, a: usize, b: usize) {
        self.links.remove(&pair(a, b));
    }

    pub(super) fn on_membership_status(
        &mut self,
        host: usize,
        membership_status: MembershipStatus,
    ) {
        if self.hosts[host].is_honest() {
            self.check_membership_status(host, &membership_status);
        }
        let process = self.hosts[host].process.as_mut().expect("it runs");
        let before = process
            .membership_status
            .replace(membership_status.clone())
            .unwrap_or_default();
        for gone in before
            .non_members
            .iter()
            .filter(|it| !membership_status.non_members.contains(it))
        {
            self.cut(host, host_of(&gone.link_key));
        }
        self.refresh_links();
    }

    pub(super) fn send(&mut self, from: usize, seat: ReplicaId, packet: Packet) {
        let process = self.process(from).expect("it runs");
        let (to, epoch) = (process.host_in(seat), process.membership.epoch());
        let is_proposal = matches!(packet.message, Message::Send { .. });
        if is_proposal && epoch.0 == 0 && self.plan.refused == Some(from) {
            return self.coverage.add("refused_batches", 1);
        }
        let packet = match self.hosts[from].liar.as_mut() {
            Some(liar) => liar.tamper(packet, &mut self.random),
            None => {
                self.audit.on_send(from, epoch, &packet);
                Some(packet)
            }
        };
        if let Some((to, packet)) = to.zip(packet) {
            self.transmit(from, to, packet);
        }
    }

    pub(super) fn transmit(&mut self, from: usize, to: usize, packet: Packet) {
        let is_up = |link: &&Link| link.ends.contains(&(from, packet.channel()));
        if let Some(link) = self.links.get(&pair(from, to)).filter(is_up) {
            let (link, delay) = (link.number, self.delay());
            self.schedule(to, delay, Task::Arrive(from, link, packet));
        }
    }

    pub(super) fn arrive(&mut self, host: usize, sender: usize, link: u64, packet: Packet) {
        if let Some(from) = self.connect((host, sender), link, packet.channel()) {
            if let Some(liar) = &mut self.hosts[host].liar {
                liar.overhear(&packet, &mut self.random);
            }
            self.handle(host, Event::Packet { from, packet });
        }
    }

    /// Each host asks those it has no link to whether its epoch has ended, or whether it may go.
    pub(super) fn inquire(&mut self) {
        for host in 0..self.hosts.len() {
            let Some(process) = self.process(host) else {
                continue;
            };
            let is_absent =
                |&other: &usize| other != host && !self.links.contains_key(&pair(host, other));
            let members = process.membership.members.iter().map(|it| host_of(&it.1));
            if members.filter(is_absent).count() > 0 {
                let asked = Vec::from_iter(process.contacts().filter(is_absent));
                asked.into_iter().for_each(|other| self.ask(host, other));
            }
            let process = self.process(host).expect("it runs");
            let quorum = self.parameters(&process.membership).committee.quorum();
            let is_released =
                process.releasers.len() >= quorum && self.now > process.started + STAY;
            if is_released && self.hosts[host].is_honest() {
                self.coverage.add("departures", 1);
                self.hosts[host].is_gone = true;
                self.stop(host);
            }
        }
    }

    fn ask(&mut self, host: usize, other: usize) {
        let answerer = self
            .process(other)
            .filter(|it| it.knows(host) && !self.weather.parts(host, other));
        let Some((asker, answerer)) = self.process(host).zip(answerer) else {
            return;
        };
        let (epoch, is_honest) = (asker.membership.epoch(), self.hosts[other].is_honest());
        let handover = answerer.membership.handovers.get(epoch.0 as usize);
        let handover = handover.map(|it| Handover::clone(it));
        let is_done = answerer.membership_status.is_some() && answerer.seat_of(host).is_none();
        let releases = asker.status == Status::Outgoing
            && asker.seat_of(other).is_some()
            && (!is_honest || (is_done && answerer.membership.epoch() == epoch));
        if let Some(mut handover) = handover {
            if !is_honest && self.random.random() {
                handover
                    .epoch_config
                    .members
                    .retain(|it| it.contact.link_key == key(other));
            }
            let delay = self.delay();
            self.schedule(
                host,
                delay,
                Task::ReconfigTask(ReconfigTask::HandOver(Box::new(handover))),
            );
        } else if let Some(process) = self.hosts[host].process.as_mut().filter(|_| releases) {
            process.releasers.insert(other);
        }
    }
}

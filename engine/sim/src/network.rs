//! Links: their delays, their bandwidth, and the connections that come and go on them.

use crate::agenda::{Flight, Task};
use crate::costs::for_bytes;
use crate::epoch::Nodes;
use crate::{Network, Simulation};
use alea_protocol::{Event, Time, snapshots};
use alea_wire::peer::{Channel, Message, Packet};
use alea_wire::{ReplicaId, frame};
use rand::Rng;
use std::{rc::Rc, sync::LazyLock, time::Duration};

const ROUND_TRIPS_MS: &str = include_str!("../data/aws-rtt.csv");

/// What TLS and TCP/IP add to a frame.
const OVERHEAD_BYTES: usize = 74;

/// A non-member is refused until it is admitted, and dials again within this time. It then makes all
/// its connections at once, and may take the second time over each.
const REDIAL: Duration = Duration::from_secs(1);
const HANDSHAKES: Duration = Duration::from_millis(100);

const CHANNELS: [Channel; 2] = [Channel::Votes, Channel::Bulk];

impl Network {
    /// How long a packet takes from one replica to another.
    pub fn delay(self, from: ReplicaId, to: ReplicaId) -> Duration {
        static REGIONS: LazyLock<Vec<Vec<Duration>>> = LazyLock::new(|| {
            let one_way = |ms: &str| {
                let round_trip: f64 = ms.parse().expect("the table holds numbers");
                Duration::from_secs_f64(round_trip / 2000.0)
            };
            let rows = ROUND_TRIPS_MS.lines().filter(|line| !line.starts_with('#'));
            let row = |row: &str| row.split(',').skip(1).map(one_way).collect();
            rows.skip(1).map(row).collect()
        });
        match self {
            Self::Uniform => Duration::from_millis(50),
            Self::Loopback => Duration::from_micros(20),
            Self::Wan => REGIONS[from.index() % REGIONS.len()][to.index() % REGIONS.len()],
        }
    }
}

/// As in the server, a link is a connection for each channel, and each end takes up each of those at
/// a time of its own. What an end sends before that is lost.
#[derive(Clone, Copy, Debug, Default)]
struct Link {
    /// It is odd from when the link is dialled until it breaks.
    number: u32,
    /// A bit for each end and channel that is taken up.
    ends: u8,
}

fn end_bit(end: usize, other: usize, channel: Channel) -> u8 {
    1 << (2 * u8::from(end > other) + u8::from(channel == Channel::Bulk))
}

#[derive(Default)]
pub(crate) struct Links {
    /// Indexed by the higher node, then the lower.
    links: Vec<Vec<Link>>,
    /// One side of the partition.
    pub side: Nodes,
    /// The nodes whose packets the network keeps back for now.
    pub muffled: Nodes,
    /// What it keeps back, oldest first.
    held: Vec<Flight>,
    /// When N-f replicas last delivered a block.
    log_grew: Time,
}

impl Links {
    pub fn add_node(&mut self) {
        self.links.push(vec![Link::default(); self.links.len()]);
    }

    fn link(&mut self, a: usize, b: usize) -> &mut Link {
        &mut self.links[a.max(b)][a.min(b)]
    }

    pub fn is_up(&self, a: usize, b: usize) -> bool {
        a != b && self.links[a.max(b)][a.min(b)].number % 2 == 1
    }

    pub fn parts(&self, a: usize, b: usize) -> bool {
        self.side.contains(a) != self.side.contains(b)
    }

    pub fn disconnect(&mut self, a: usize, b: usize) {
        let link = self.link(a, b);
        (link.number, link.ends) = (link.number.next_multiple_of(2), 0);
    }
}

fn payload_bytes(packet: &Packet, scale: usize) -> usize {
    packet.batch.as_ref().map_or(0, |it| it.bytes().len()) * scale
}

fn wire_bytes(packet: &Packet, scale: usize) -> usize {
    // Encoding every frame only to learn its size would take most of a run.
    static BARE: LazyLock<usize> = LazyLock::new(|| frame::encode(&Message::Greeting, 0).len());
    let control = match &packet.message {
        Message::Foreign {
            channel: Channel::Bulk,
            bytes,
        } => *BARE + bytes.len() * scale,
        Message::Foreign { bytes, .. } => *BARE + bytes.len(),
        Message::Votes { votes, .. } => *BARE + size_of_val(&votes[..]),
        message => frame::encode(message, 0).len(),
    };
    control + payload_bytes(packet, scale) + OVERHEAD_BYTES
}

impl Simulation {
    fn delay(&self, from: usize, to: usize) -> Duration {
        (self.config.network).delay(ReplicaId(from as u16), ReplicaId(to as u16))
    }

    /// If they can have a link, whether one of them is a non-member on it.
    fn can_link(&self, a: usize, b: usize) -> Option<bool> {
        let (epoch, theirs) = (self.process(a)?.epoch, self.process(b)?.epoch);
        let last = self.seat_at(a, b)?.max(self.seat_at(b, a)?);
        let has_non_member = last.index() >= self.epochs[epoch].nodes.len();
        (epoch == theirs && !self.links.parts(a, b)).then_some(has_non_member)
    }

    /// Ends the links of `a` that can no longer exist, and dials those that can.
    pub(crate) fn refresh_links(&mut self, a: usize) {
        for b in (0..self.nodes.len()).filter(|&b| b != a) {
            match self.can_link(a, b).filter(|_| self.nodes[b].id == b) {
                None => self.links.disconnect(a, b),
                Some(has_non_member) if !self.links.is_up(a, b) => {
                    self.dial_peer(a, b, has_non_member)
                }
                Some(_) => {}
            }
        }
    }

    pub(crate) fn partition(&mut self, side: Nodes) {
        self.links.side = side;
        (0..self.nodes.len()).for_each(|node| self.refresh_links(self.nodes[node].id));
    }

    fn dial_peer(&mut self, a: usize, b: usize, has_non_member: bool) {
        self.links.link(a, b).number += 1;
        let link = self.links.link(a, b).number;
        let wait = self.up_to(REDIAL * has_non_member.into());
        for (end, other) in [(a, b), (b, a)] {
            if self.plan.roughness.is_none() || !self.config.protocol.recovers {
                self.connect(end, other, link, &CHANNELS);
                continue;
            }
            for channel in CHANNELS {
                let handshake = self.up_to(HANDSHAKES * has_non_member.into());
                let at = self.now + wait + handshake + self.hesitation();
                self.schedule(end, at, Task::Connect(other, link, channel));
            }
        }
    }

    /// Has `id` take up connections that it has not, if its link to `other` still has this `number`.
    pub(crate) fn connect(&mut self, id: usize, other: usize, number: u32, channels: &[Channel]) {
        let bits: u8 = channels.iter().map(|&it| end_bit(id, other, it)).sum();
        let link = self.links.link(id, other);
        if link.number != number || link.ends & bits == bits {
            return;
        }
        link.ends |= bits;
        let members = &self.epoch_of(id).nodes;
        let in_reach = members.iter().filter(|&&peer| self.links.is_up(id, peer));
        let round_trips = Vec::from_iter(in_reach.map(|&peer| self.delay(id, peer) * 2));
        for node in self.receivers(id) {
            self.nodes[node].tell(self.now, Event::RoundTrips(round_trips.clone()));
            if let Some(seat) = self.seat_at(node, other) {
                self.handle(node, Event::LinkUp(seat));
            }
        }
    }

    /// The node `id`, and its twin if that is in the same epoch.
    fn receivers(&self, id: usize) -> impl Iterator<Item = usize> + use<> {
        let is_alike = |&twin: &usize| self.nodes[twin].data.epoch == self.nodes[id].data.epoch;
        std::iter::once(id).chain(self.nodes[id].twin.filter(is_alike))
    }

    pub(crate) fn send(&mut self, sender: usize, to: usize, packet: Packet) {
        self.multicast(sender, &[to], packet);
    }

    pub(crate) fn multicast(&mut self, sender: usize, to: &[usize], packet: Packet) {
        let from = self.nodes[sender].id;
        let messages = match (&packet.message, self.config.protocol.foreign) {
            (Message::Votes { votes, .. }, _) => votes.len().max(1),
            (Message::Foreign { bytes, .. }, Some(foreign)) => {
                (foreign.count)(bytes, self.plan.parameters.committee).max(1)
            }
            _ => 1,
        };
        let bytes = match (self.config.bandwidth, &self.config.cpu) {
            (None, None) => 0,
            _ => wire_bytes(&packet, self.config.scale),
        };
        let is_disfavoured = match packet.message {
            Message::Send { .. } => self.plan.favourite.is_some_and(|it| it != from),
            _ => self.plan.laggards.contains(from),
        };
        let is_held = (self.loaded && is_disfavoured) || self.links.muffled.contains(from);
        let (channel, packet) = (packet.channel(), Rc::new(packet));
        for &peer in to.iter().filter(|&&peer| peer != from) {
            let Link { number, ends } = *self.links.link(from, peer);
            if ends & end_bit(from, peer, channel) == 0 {
                continue;
            }
            self.nodes[sender].hardware.frames += 1;
            self.nodes[sender].hardware.messages += messages as u64;
            let leaves = self.transmit(sender, channel, bytes);
            for node in self.receivers(peer) {
                let flight = Flight {
                    from,
                    node,
                    link: number,
                    sent: self.now,
                    packet: packet.clone(),
                    bytes,
                };
                match is_held {
                    true => self.links.held.push(flight),
                    false => self.launch(leaves, flight),
                }
            }
        }
    }

    /// Puts a frame through its sender's core and uplink. Returns when it has left.
    fn transmit(&mut self, sender: usize, channel: Channel, bytes: usize) -> Time {
        let ready = self.charge_for(sender, bytes);
        let Some(bandwidth) = self.config.bandwidth else {
            return ready;
        };
        let takes = Duration::from_secs_f64(bytes as f64 / bandwidth as f64);
        let free = &mut self.nodes[sender].hardware.uplink_free;
        *free = ready.max(*free) + takes;
        // Votes use up bandwidth, but have a connection of their own and do not queue.
        if channel == Channel::Bulk {
            *free
        } else {
            ready + takes
        }
    }

    /// N-f replicas have delivered a block. What laggards sent before the previous epoch ended is
    /// now too late to count, and is let through, so that they stay within their peers' windows.
    pub(crate) fn release_stale_packets(&mut self) {
        let before = std::mem::replace(&mut self.links.log_grew, self.now);
        if self.plan.laggards != Nodes::default() && before < self.now {
            let released = self.release_packets(|flight| flight.sent < before);
            self.coverage.add("stale_packets", released as u64);
        }
    }

    pub(crate) fn release_packets(&mut self, is_due: impl Fn(&Flight) -> bool) -> usize {
        let due = Vec::from_iter(self.links.held.extract_if(.., |it| is_due(it)));
        let count = due.len();
        due.into_iter()
            .for_each(|flight| self.launch(self.now, flight));
        count
    }

    fn launch(&mut self, leaves: Time, flight: Flight) {
        let mut delay = self.delay(flight.from, self.nodes[flight.node].id);
        if let Some(roughness) = self.plan.roughness {
            let congested_until = self.nodes[flight.from].hardware.congested_until;
            let congestion =
                Duration::from_secs(2) * (self.loaded && self.now < congested_until).into();
            delay = delay / 2 + self.up_to(roughness.jitter + congestion) + self.straying();
        }
        self.schedule(flight.node, leaves + delay, Task::Arrive(flight));
    }

    pub(crate) fn arrive(&mut self, flight: Flight) {
        let (node, id) = (flight.node, self.nodes[flight.node].id);
        let started = self.process(node).map(|it| it.started);
        // What a broken connection had on its way may or may not have reached the receiver's queues.
        let is_lost = self.links.link(flight.from, id).number != flight.link
            && (Some(flight.sent) <= started.max(self.nodes[flight.from].wiped)
                || self.random.random());
        let Some(from) = self.seat_at(node, flight.from).filter(|_| !is_lost) else {
            return;
        };
        let packet = Rc::unwrap_or_clone(flight.packet);
        self.connect(id, flight.from, flight.link, &[packet.channel()]);
        match (&packet.message, &packet.batch) {
            _ if self.nodes[node].liar.is_some() => self.overhear(node, flight.from, &packet),
            // As in the server, the application's check comes before the protocol sees a proposal.
            (Message::Send { .. }, Some(batch)) if crate::clients::is_invalid(batch) => {
                return self.coverage.add("invalid_batches", 1);
            }
            (Message::Votes { votes, .. }, _) => self.work += votes.len() as u64 / 4,
            _ => {}
        }
        self.charge_for(node, flight.bytes);
        let hashed = payload_bytes(&packet, self.config.scale);
        self.charge(node, |cpu| for_bytes(hashed, cpu.hash_nanos));
        match packet.message {
            Message::Snapshot(it) => {
                self.tell_application(node, snapshots::Event::Message(from, it))
            }
            _ => self.handle(node, Event::Packet { from, packet }),
        }
    }

    fn charge_for(&mut self, node: usize, bytes: usize) -> Time {
        self.charge(node, |cpu| cpu.message + for_bytes(bytes, cpu.byte_nanos))
    }
}

//! Links: their delays, their bandwidth, and the connections that come and go on them.

use crate::agenda::{Flight, Happening, Task};
use crate::costs::for_bytes;
use crate::{Network, Simulation};
use alea_protocol::{Event, Time};
use alea_wire::peer::{Channel, Message, Packet};
use alea_wire::{ReplicaId, ReplicaSet, frame};
use rand::Rng;
use std::{rc::Rc, sync::LazyLock, time::Duration};

const ROUND_TRIPS_MS: &str = include_str!("../data/aws-rtt.csv");

/// What TLS and TCP/IP add to a frame.
const OVERHEAD_BYTES: usize = 74;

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

#[derive(Clone, Copy, Debug, Default)]
struct Link {
    up: bool,
    /// How many connections it has lost.
    connection: u32,
}

pub(crate) struct Links {
    network: Network,
    /// Indexed by the higher id, then the lower.
    links: Vec<Vec<Link>>,
    /// One side of the partition.
    pub side: ReplicaSet,
    /// Per replica, until when its packets are slow.
    pub congested_until: Vec<Time>,
    /// What the scheduler keeps back, oldest first.
    held: Vec<Flight>,
    /// When N-f replicas last delivered a block.
    log_grew: Time,
}

impl Links {
    pub fn new(network: Network, replicas: usize) -> Self {
        Self {
            network,
            links: (0..replicas).map(|id| vec![Link::default(); id]).collect(),
            side: ReplicaSet::default(),
            congested_until: vec![Time::ZERO; replicas],
            held: Vec::new(),
            log_grew: Time::ZERO,
        }
    }

    fn link(&mut self, a: ReplicaId, b: ReplicaId) -> &mut Link {
        &mut self.links[a.max(b).index()][a.min(b).index()]
    }

    pub fn disconnect(&mut self, a: ReplicaId, b: ReplicaId) {
        let link = self.link(a, b);
        link.connection += u32::from(std::mem::take(&mut link.up));
    }
}

fn payload_bytes(packet: &Packet, scale: usize) -> usize {
    packet
        .batch
        .as_ref()
        .map_or(0, |batch| batch.bytes().len() * scale)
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
    fn can_connect(&self, a: ReplicaId, b: ReplicaId) -> bool {
        self.links.side.contains(a) == self.links.side.contains(b)
            && [a, b]
                .iter()
                .all(|id| self.nodes[id.index()].machine.is_some())
    }

    /// Ends the connections that can no longer exist, and dials those that can.
    pub(crate) fn refresh_links(&mut self) {
        for a in self.plan.parameters.committee.replicas() {
            for b in (0..a.0).map(ReplicaId) {
                if !self.can_connect(a, b) {
                    self.links.disconnect(a, b);
                } else if !self.links.link(a, b).up {
                    let at = self.now + self.hesitation();
                    self.agenda.add(at, Happening::Connect(a, b));
                }
            }
        }
    }

    pub(crate) fn connect(&mut self, a: ReplicaId, b: ReplicaId) {
        if !self.can_connect(a, b) || std::mem::replace(&mut self.links.link(a, b).up, true) {
            return;
        }
        for (end, peer) in [(a, b), (b, a)] {
            for node in self.nodes_of(end) {
                self.tell_round_trips(node);
                let at = self.now + self.hesitation();
                self.schedule(node, at, Task::Handle(Event::LinkUp(peer)));
            }
        }
    }

    fn tell_round_trips(&mut self, node: usize) {
        let (me, network) = (self.nodes[node].id, self.links.network);
        let replicas = self.plan.parameters.committee.replicas();
        let in_reach = replicas.filter(|&peer| peer != me && self.links.link(me, peer).up);
        let known = in_reach.map(|peer| network.delay(me, peer) * 2).collect();
        self.nodes[node].tell(self.now, Event::RoundTrips(known));
    }

    pub(crate) fn send(&mut self, sender: usize, to: ReplicaId, packet: Packet) {
        self.multicast(sender, [to].into_iter().collect(), packet);
    }

    pub(crate) fn multicast(&mut self, sender: usize, to: ReplicaSet, packet: Packet) {
        let from = self.nodes[sender].id;
        assert!(!to.contains(from), "a replica sent a packet to itself");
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
        let disfavoured = self.loaded && self.plan.holds_back(from, &packet.message);
        let packet = Rc::new(packet);
        for peer in to.iter() {
            let Link { up, connection } = *self.links.link(from, peer);
            if !up {
                continue;
            }
            self.nodes[sender].frames += 1;
            self.nodes[sender].messages += messages as u64;
            let leaves = self.transmit(sender, packet.channel(), bytes);
            for node in self.nodes_of(peer) {
                let flight = Flight {
                    from,
                    node,
                    connection,
                    sent: self.now,
                    packet: packet.clone(),
                    bytes,
                };
                if disfavoured {
                    self.links.held.push(flight);
                } else {
                    self.launch(leaves, flight);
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
        let free = &mut self.nodes[sender].uplink_free;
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
        if self.plan.laggards.is_empty() || before == self.now {
            return;
        }
        let held = &mut self.links.held;
        let fresh = held.split_off(held.partition_point(|flight| flight.sent < before));
        self.coverage.add("stale_packets", held.len() as u64);
        self.release_held_packets();
        self.links.held = fresh;
    }

    pub(crate) fn release_held_packets(&mut self) {
        for flight in std::mem::take(&mut self.links.held) {
            self.launch(self.now, flight);
        }
    }

    fn launch(&mut self, leaves: Time, flight: Flight) {
        let mut delay = self
            .links
            .network
            .delay(flight.from, self.nodes[flight.node].id);
        if let Some(roughness) = self.plan.roughness {
            delay = delay / 2 + self.up_to(roughness.jitter);
            let congested = self.now < self.links.congested_until[flight.from.index()];
            if self.loaded && (congested || self.random.random_bool(roughness.stray)) {
                delay += self.up_to(Duration::from_secs(2));
            }
        }
        self.agenda.add(leaves + delay, Happening::Arrival(flight));
    }

    pub(crate) fn arrive(&mut self, flight: Flight) {
        let Flight {
            from,
            node,
            connection,
            sent,
            packet,
            bytes,
        } = flight;
        let (sender, receiver) = (&self.nodes[from.index()], &self.nodes[node]);
        // What a broken connection had on its way may or may not have reached the receiver's queues.
        let lost = self.links.link(from, receiver.id).connection != connection
            && (sent <= receiver.started.max(sender.wiped) || self.random.random());
        if lost {
            return;
        }
        // As in the server, the application's check comes before the protocol sees a proposal.
        if let (Message::Send { .. }, Some(batch)) = (&packet.message, &packet.batch) {
            if sender.liar.is_none() {
                self.copy_from(node, batch);
            } else if receiver.liar.is_none() && crate::clients::is_invalid(batch) {
                return self.coverage.add("invalid_batches", 1);
            }
        }
        if let Message::Votes { votes, .. } = &packet.message {
            self.work += votes.len() as u64 / 4;
        }
        self.charge_for(node, bytes);
        let hashed = payload_bytes(&packet, self.config.scale);
        self.charge(node, |cpu| for_bytes(hashed, cpu.hash_nanos));
        let packet = Rc::unwrap_or_clone(packet);
        self.perform(node, Task::Handle(Event::Packet { from, packet }));
    }

    fn charge_for(&mut self, node: usize, bytes: usize) -> Time {
        self.charge(node, |cpu| cpu.message + for_bytes(bytes, cpu.byte_nanos))
    }
}

//! What goes wrong under load: the network, power, disks, and what Byzantine hosts do.

use super::host::{Nature, host_of, key};
use super::{Task, World, stand_in};
use crate::falsify::{falsify, falsify_vote};
use crate::{Faults, Random};
use alea_protocol::Event;
use alea_wire::Batch;
use alea_wire::membership::{Ballot, Body, Change, ReconfigMessage, SignedReconfigMessage};
use alea_wire::peer::{Message, Packet};
use rand::Rng;
use rand::seq::IndexedRandom;
use std::time::Duration;

/// How many packets, and how many reconfiguration messages, a liar keeps for later.
const STASH_MAX: usize = 24;

/// Each seed turns on only some of the faults, so that the loud ones do not hide the quiet ones.
/// The chances are per tick, but for the last.
#[derive(Default)]
pub(super) struct Weather {
    faults: Option<Faults>,
    delay: Duration,
    slowness: Duration,
    stray: f64,
    crash: f64,
    sleep: f64,
    cut: f64,
    partition: f64,
    /// That all lose power just as one has taken a step of a change.
    blackout: f64,
    /// A bit for each host: its side of the partition.
    sides: u128,
}

impl Weather {
    pub fn new(faults: Faults, random: &mut Random) -> Self {
        let mut pick = |choices: &[f64]| *choices.choose(random).expect("not empty");
        let (delay, slowness) = (pick(&[0.001, 0.01, 0.05]), pick(&[0.0002, 0.002, 0.02]));
        let mild = Self {
            faults: Some(faults),
            delay: Duration::from_secs_f64(delay),
            slowness: Duration::from_secs_f64(slowness),
            ..Self::default()
        };
        if faults != Faults::All {
            return mild;
        }
        Self {
            stray: pick(&[0.0, 0.002, 0.02]),
            crash: pick(&[0.0, 0.05, 0.2]),
            sleep: pick(&[0.0, 0.0, 0.05]),
            cut: pick(&[0.0, 0.3]),
            partition: pick(&[0.0, 0.0, 0.1]),
            blackout: pick(&[0.0, 0.0, 0.03, 0.15]),
            ..mild
        }
    }

    pub fn parts(&self, a: usize, b: usize) -> bool {
        (self.sides >> (a % 128) ^ self.sides >> (b % 128)) & 1 == 1
    }
}

/// A Byzantine host runs the production replica, and tampers with what that sends.
pub(super) struct Liar {
    withholds: f64,
    falsifies: f64,
    /// Packets of this and earlier epochs, and reconfiguration messages of anyone, to send again.
    packets: Vec<Packet>,
    reconfigs: Vec<Batch>,
}

fn stash<T>(kept: &mut Vec<T>, item: T, random: &mut Random) {
    if kept.len() == STASH_MAX {
        kept.swap_remove(random.random_range(0..STASH_MAX));
    }
    kept.push(item);
}

impl Liar {
    pub fn new(random: &mut Random) -> Self {
        let mut pick = |choices: &[f64]| *choices.choose(random).expect("not empty");
        Self {
            withholds: pick(&[0.0, 0.0, 0.1, 0.5]),
            falsifies: pick(&[0.0, 0.0, 0.05, 0.4]),
            packets: Vec::new(),
            reconfigs: Vec::new(),
        }
    }

    pub fn tamper(&mut self, mut packet: Packet, random: &mut Random) -> Option<Packet> {
        self.overhear(&packet, random);
        if random.random_bool(self.falsifies) {
            if let Message::Votes { votes, .. } = &mut packet.message {
                votes
                    .iter_mut()
                    .for_each(|(_, vote)| falsify_vote(vote, random));
            }
            packet = falsify(packet, random);
        }
        (!random.random_bool(self.withholds)).then_some(packet)
    }

    pub fn overhear(&mut self, packet: &Packet, random: &mut Random) {
        let batch = packet.batch.as_ref();
        if let Some(batch) = batch.filter(|it| {
            it.summaries()
                .iter()
                .any(SignedReconfigMessage::is_carried_by)
        }) {
            stash(&mut self.reconfigs, batch.clone(), random);
        } else if random.random_ratio(1, 16) {
            stash(&mut self.packets, packet.clone(), random);
        }
    }
}

impl World {
    pub(super) fn draw_nature(&mut self) -> Nature {
        use Nature::*;
        let natures: &[_] = match self.weather.faults {
            Some(Faults::All) => &[Byzantine, Byzantine, Byzantine, Forgetful, Mortal, Correct],
            Some(Faults::Byzantine) => &[Byzantine],
            Some(Faults::Crash) => &[Mortal],
            _ => &[Correct],
        };
        *natures.choose(&mut self.random).expect("not empty")
    }

    pub(super) fn hesitation(&mut self) -> Duration {
        self.up_to(self.weather.slowness)
    }

    pub(super) fn delay(&mut self) -> Duration {
        match self.random.random_bool(self.weather.stray) {
            true => self.up_to(Duration::from_secs(2)),
            false => self.up_to(self.weather.delay),
        }
    }

    /// After how many operations the disk fails in this start, if it does.
    pub(super) fn start_failure(&mut self) -> Option<u64> {
        let fails = self.random.random_bool(self.weather.blackout);
        fails.then(|| self.random.random_range(0..24))
    }

    pub(super) fn strike_at_step(&mut self) {
        if self.random.random_bool(self.weather.blackout) {
            self.coverage.add("blackouts", 1);
            let running =
                Vec::from_iter((0..self.hosts.len()).filter(|&it| self.process(it).is_some()));
            (running.into_iter())
                .for_each(|host| self.crash(host, true, Duration::from_millis(400)));
        }
    }

    /// The network heals and all who can start do. Liars go on, or fall silent.
    pub(super) fn calm_down(&mut self) {
        let Weather {
            faults,
            delay,
            slowness,
            ..
        } = self.weather;
        self.weather = Weather {
            faults,
            delay,
            slowness,
            ..Weather::default()
        };
        for host in 0..self.hosts.len() {
            if let Some(liar) = self.hosts[host]
                .liar
                .as_mut()
                .filter(|_| self.random.random())
            {
                liar.withholds = 1.0;
            }
            self.schedule(host, Duration::ZERO, Task::Start);
        }
        self.refresh_links();
    }

    pub(super) fn cause_trouble(&mut self) {
        let hosts = self.hosts.len();
        let [a, b] = [(); 2].map(|()| self.random.random_range(0..hosts));
        let Weather {
            crash,
            sleep,
            cut,
            partition,
            ..
        } = self.weather;
        let [crashes, sleeps, cuts, parts] =
            [crash, sleep, cut, partition].map(|it| self.random.random_bool(it));
        let is_struck = self.calm_since.is_none() && self.random.random_ratio(1, 6);
        match self.hosts[a].nature {
            _ if self.process(a).is_none() => {}
            Nature::Forgetful if is_struck => self.wipe(a),
            Nature::Mortal if is_struck => {
                self.hosts[a].is_gone = true;
                self.stop(a);
            }
            _ if sleeps => self.crash(a, true, Duration::from_secs(3600)),
            _ if crashes => {
                let loses_power = self.random.random();
                self.crash(a, loses_power, Duration::from_secs(1));
            }
            _ => {}
        }
        if parts || (self.weather.sides != 0 && self.random.random_ratio(1, 4)) {
            self.weather.sides = if parts { self.random.random() } else { 0 };
        }
        if cuts {
            self.cut(a, b);
        }
        self.refresh_links();
        (0..hosts).for_each(|host| self.make_mischief(host));
    }

    /// Sends old packets, proposes old and forged messages, and votes for changes that nobody wants.
    /// A removed liar does so for as long as anyone listens.
    fn make_mischief(&mut self, host: usize) {
        let (Some(liar), Some(process)) = (&self.hosts[host].liar, &self.hosts[host].process)
        else {
            return;
        };
        let (random, members) = (&mut self.random, &process.membership.members);
        let (victim, name) = *members.choose(random).expect("an epoch has members");
        let (old_packet, old_reconfigs) = (
            liar.packets.choose(random).cloned(),
            liar.reconfigs.choose(random).cloned(),
        );
        let ballot = match random.random_range(0..3) {
            0 => Ballot::Withdraw,
            1 => self.operators.wish().unwrap_or(Ballot::Withdraw),
            _ => Ballot::For(Change {
                remove: vec![victim],
                ..Change::default()
            }),
        };
        let message = ReconfigMessage {
            epoch: process.membership.epoch(),
            sender: if random.random() { key(host) } else { name },
            number: self.now.as_millis() as u64,
            body: Body::Vote(ballot),
        };
        let vote = stand_in::sign(self.plan.parameters.cluster, &key(host), message);
        let batch = vote.to_request().map(|it| Batch::new(it.request()));
        match (random.random_range(0..12), old_packet, old_reconfigs, batch) {
            (0..3, Some(packet), ..) => self.transmit(host, host_of(&name), packet),
            (3, _, Some(batch), _) | (4, .., Some(batch)) => {
                self.handle(host, Event::Submit(batch))
            }
            (5, ..) => self.transmit(
                host,
                host_of(&name),
                Message::Reconfig(Box::new(vote)).into(),
            ),
            (6, ..) => self.transmit(host, host_of(&name), Message::EpochDone.into()),
            _ => {}
        }
    }
}

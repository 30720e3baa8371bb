//! Byzantine replicas. Each runs the real machine, so that its lies are well timed. Its [`Scheme`]
//! says what becomes of each thing that the machine sends, and what it does besides.
//!
//! It *hoards* what it withholds and some of what it hears, to show that later to whom it likes. And
//! it *watches*: a packet or an act can wait for a message of some kind from its target.

mod coin;
mod exploration;
mod falsify;
mod hoard;
mod kind;
mod mischief;
mod scheme;
mod slowness;

pub use coin::{CoinAttack, coin_attack};
pub use exploration::{Absence, Exploration, Move, explore};
pub(crate) use falsify::{falsify_reply, scramble, spoil};
pub(crate) use kind::Kind;
pub(crate) use scheme::{Scheme, Treatment};
pub use slowness::{Slowdown, slowest};

use crate::agenda::Task;
use crate::epoch::Nodes;
use crate::{Lie, Simulation, pick};
use alea_protocol::Event;
use alea_wire::peer::{Message, Packet, Vote};
use alea_wire::{Batch, ReplicaId, Round};
use hoard::Hoard;
use kind::{Own, bare_votes};
use rand::Rng;
use std::{collections::BTreeSet, time::Duration};

/// How many packets may wait for their cues. More are withheld.
const WAITING_MAX: usize = 256;

/// A way to misbehave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Behaviour {
    /// Two processes share the key, each with requests of its own.
    Twins,
    /// Sends some peers another batch for the same slot.
    EquivocatingProposer,
    /// Sends each peer votes of its choosing.
    EquivocatingVoter,
    /// Sends shares that do not verify.
    BadShares,
    /// Sends certificates and checkpoints that do not verify.
    BadProofs,
    /// Never speaks to some peers.
    Selective,
    /// Drops packets at random.
    Lossy,
    /// Shows its batches and certificates to as few as it must, and serves none.
    Withholding,
    /// Proposes what the application refuses, and sends malformed messages.
    InvalidBatches,
    /// Proposes clients' old requests.
    Replays,
    /// Answers with false batches, histories and windows.
    FalseAnswers,
    /// Sends huge round, step and slot numbers, and asks about them.
    Flood,
    /// Votes in rounds that nobody has a reason to begin.
    EmptyRounds,
    /// Helps while the others are in trouble, and falls silent for good when the load ends.
    Deserter,
    /// Proposes full batches that the application refuses, as fast as it may, and is correct otherwise.
    InvalidLoad,
    /// Follows rules that the seed draws for each phase, target and kind of message.
    Scheming,
}

impl Behaviour {
    /// The scripted behaviours that a seed may pick.
    pub const ALL: [Self; 14] = [
        Self::Twins,
        Self::EquivocatingProposer,
        Self::EquivocatingVoter,
        Self::BadShares,
        Self::BadProofs,
        Self::Selective,
        Self::Lossy,
        Self::Withholding,
        Self::InvalidBatches,
        Self::Replays,
        Self::FalseAnswers,
        Self::Flood,
        Self::EmptyRounds,
        Self::Deserter,
    ];
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Liar {
    behaviours: Vec<Behaviour>,
    /// The peers that it treats worse than the others.
    victims: Nodes,
    pub scheme: Scheme,
    hoard: Hoard,
    /// Packets that go to a peer some time after it has sent a message of some kind.
    waiting: Vec<(usize, Kind, Duration, Packet)>,
    /// The habits that their cues have set off since its last mischief. Each is once at most.
    cued: BTreeSet<usize>,
    /// The last round of its lane that it has declined on seeing an input.
    declined: Round,
}

impl Liar {
    pub fn new(behaviours: &[Behaviour], world: &mut Simulation) -> Self {
        let (members, away) = (world.present().nodes.clone(), world.plan.straggler);
        let any = std::iter::repeat_with(|| pick(&mut world.random, &members));
        let victims = Nodes::of(away.into_iter().chain(any).take(members.len().div_ceil(4)));
        let mut scheme = Scheme::default();
        if behaviours.contains(&Behaviour::Scheming) {
            scheme = Scheme::draw(victims, away.is_some(), &mut world.random);
            if world.plan.collusion {
                scheme = world.plot.get_or_insert(scheme).clone();
            }
        }
        let adopt = |scheme: Scheme, it: &_| scheme.adopt(*it, victims, &mut world.random);
        Self {
            behaviours: behaviours.to_vec(),
            victims,
            scheme: behaviours.iter().fold(scheme, adopt),
            ..Self::default()
        }
    }

    pub fn does(&self, behaviour: Behaviour) -> bool {
        self.behaviours.contains(&behaviour)
    }

    pub fn shun(&mut self, peers: Nodes) {
        self.scheme = self
            .scheme
            .clone()
            .and(peers, Kind::ALL, Treatment::Withhold);
    }

    /// Its answer to an input in its own lane, and when to send it.
    fn decline(&mut self, message: &Message, own: Own) -> Option<(Duration, Packet)> {
        let (delay, Message::Votes { votes, .. }) = (self.scheme.declines_after?, message) else {
            return None;
        };
        let is_own_input = |(round, vote): &&(Round, Vote)| {
            matches!(vote, Vote::Estimate { step: 0, .. }) && own.0.queue_of(*round) == own.1
        };
        let next = votes.iter().rfind(is_own_input)?.0 + own.0.rounds_in(1);
        self.declined = Some(next).filter(|&next| next > self.declined)?;
        let (step, value) = (0, false);
        Some((
            delay,
            bare_votes(vec![(next, Vote::Estimate { step, value })]),
        ))
    }
}

impl Simulation {
    /// All liars follow this scheme from now on.
    pub(crate) fn follow(&mut self, scheme: Scheme) {
        let liars = self.nodes.iter_mut().flat_map(|it| &mut it.liar);
        liars.for_each(|liar| liar.scheme = scheme.clone());
    }

    /// What `node` does now with something of this kind that is for `to`.
    pub(crate) fn treatment(&self, node: usize, to: usize, kind: Kind) -> Treatment {
        match &self.nodes[node].liar {
            Some(_) if !self.speaks(node) => Treatment::Withhold,
            Some(liar) => liar.scheme.treatment(self.spent, to, kind),
            None => Treatment::Send,
        }
    }

    /// Whether it is a liar that runs in its sibling's epoch, and has not fallen silent for good.
    fn speaks(&self, node: usize) -> bool {
        let state = &self.nodes[node];
        let is_awake = |it: &Liar| it.scheme.silent_from.is_none_or(|from| self.spent < from);
        let epoch = state.process.as_ref().map(|it| it.epoch);
        state.liar.as_ref().is_some_and(is_awake) && epoch == Some(self.nodes[state.id].data.epoch)
    }

    fn own(&self, node: usize) -> Own {
        let seat = self.process(node).expect("it runs").seat;
        (self.epoch_of(node).parameters.committee, seat)
    }

    pub(crate) fn send_dishonestly(&mut self, node: usize, to: ReplicaId, mut packet: Packet) {
        let (Some(peer), own) = (self.node_in(node, to), self.own(node)) else {
            return;
        };
        let liar = self.nodes[node].liar.as_ref().expect("it lies");
        if let Some(foreign) = self.config.protocol.foreign
            && let Message::Foreign { bytes, .. } = &mut packet.message
        {
            let mut lie = Lie {
                committee: own.0,
                to,
                to_victim: liar.victims.contains(peer),
                random: &mut self.random,
                behaviours: &liar.behaviours,
            };
            *bytes = (foreign.distort)(bytes, &mut lie);
        }
        for (treatment, packet) in kind::split(packet, own, |it| self.treatment(node, peer, it)) {
            let (liar, random) = (self.nodes[node].liar.as_mut(), &mut self.random);
            match (treatment, liar.expect("it lies")) {
                (Treatment::Lose, _) if random.random_ratio(1, 4) => {}
                (Treatment::Send | Treatment::Lose, _) => self.send(node, peer, packet),
                (Treatment::Repeat(n), _) => self.multicast(node, &vec![peer; n as usize], packet),
                (Treatment::Delay(delay), _) => self.send_after(delay, node, peer, packet),
                (Treatment::Await(cue, delay), liar) if liar.waiting.len() < WAITING_MAX => {
                    liar.waiting.push((peer, cue, delay, packet));
                }
                (Treatment::Falsify, _) => {
                    let lie = falsify::falsify(packet, random);
                    self.send(node, peer, lie);
                }
                (_, liar) => liar.hoard.withhold(packet, random),
            }
        }
    }

    fn send_after(&mut self, delay: Duration, node: usize, peer: usize, packet: Packet) {
        self.schedule(node, self.now + delay, Task::Send(peer, packet));
    }

    /// A liar has got a packet from `peer`.
    pub(crate) fn overhear(&mut self, node: usize, peer: usize, packet: &Packet) {
        if !self.speaks(node) {
            return;
        }
        let (own, is_honest) = (self.own(node), self.nodes[peer].liar.is_none());
        let liar = self.nodes[node].liar.as_mut().expect("it lies");
        let is_cue = |cue: Kind| kind::kinds_in(&packet.message, own).any(|it| it == cue);
        let is_due = |it: &mut (usize, Kind, _, _)| it.0 == peer && is_cue(it.1);
        let due = Vec::from_iter(liar.waiting.extract_if(.., is_due));
        let decline = is_honest.then(|| liar.decline(&packet.message, own));
        let mut habits = liar.scheme.habits.iter().enumerate();
        let cued = habits.find(|(index, it)| {
            it.cue.is_some_and(is_cue) && it.targets.contains(peer) && liar.cued.insert(*index)
        });
        let (habit, copies) = (cued.map(|it| it.1.clone()), liar.scheme.copies && is_honest);
        liar.hoard.hear(packet, &mut self.random);
        if let (Message::Send { .. }, Some(batch)) = (&packet.message, &packet.batch)
            && (copies && self.nodes[node].has_room())
        {
            self.handle(node, Event::Submit(Batch::new(batch.requests().last())));
        }
        due.into_iter()
            .for_each(|it| self.send_after(it.2, node, peer, it.3));
        if let Some((delay, decline)) = decline.flatten() {
            let members = self.epoch_of(node).nodes.clone().into_iter();
            members.for_each(|peer| self.send_after(delay, node, peer, decline.clone()));
        }
        habit.iter().for_each(|it| self.indulge(node, peer, it));
    }
}

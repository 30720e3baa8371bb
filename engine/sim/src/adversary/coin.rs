//! The scheduler that learns the coin early (HoneyBadgerBFT issue 59), against one production
//! [`Agreement`] per correct replica, at N = 4.
//!
//! Two replicas, the pair, hold one estimate and the third holds the other. The scheduler leads the
//! pair to accept both values, in opposite orders, so that they release their shares and will take
//! the coin. Knowing the coin, it then shows the third only the other value. The estimates are split
//! as before, step after step. With CONF the third must hear from one of the pair, takes the coin
//! too, and the agreement ends.

use crate::epoch::EpochState;
use crate::keys::Keys;
use crate::{Config, Faults, Random};
use alea_protocol::{Agreement, Done, Effects, Job};
use alea_wire::peer::{Values, Vote};
use alea_wire::{Preset, ReplicaId, Round, Subject};
use rand::SeedableRng;

/// A sound agreement lasts this long about once in 2^60 runs.
const STEPS_OF_A_STALL: u8 = 64;

const PAIR: [ReplicaId; 2] = [ReplicaId(0), ReplicaId(1)];
const THIRD: ReplicaId = ReplicaId(2);
const ATTACKER: ReplicaId = ReplicaId(3);

/// How an attack on the coin ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CoinAttack {
    /// The steps in which the scheduler learnt a real coin while one replica had yet to vote.
    pub coins_learnt: u8,
    /// Each correct replica's decision.
    pub decisions: [Option<bool>; 3],
}

struct Arena {
    keys: Keys,
    agreements: Vec<Agreement>,
    /// Sender, receiver and vote.
    in_flight: Vec<(ReplicaId, ReplicaId, Vote)>,
    /// Every vote of a correct replica, as the scheduler overhears it.
    overheard: Vec<(ReplicaId, Vote)>,
}

/// Attacks one agreement of four replicas with the preset, signatures and flaw of `config`.
pub fn coin_attack(config: &Config, seed: u64) -> CoinAttack {
    let config = Config {
        replicas: 4,
        faults: Faults::None,
        byzantine: Vec::new(),
        absent: Vec::new(),
        changes: false,
        ..config.clone()
    };
    let mut random = Random::seed_from_u64(seed);
    let plan = crate::plan::Plan::new(&config, &mut random);
    let epoch = EpochState::new(&plan, &config, Vec::new(), &mut random);
    let agreement = |id| Agreement::new(&epoch.settings(&plan, &config, ReplicaId(id)), Round(0));
    let mut arena = Arena {
        agreements: (0..3).map(agreement).collect(),
        keys: epoch.keys,
        in_flight: Vec::new(),
        overheard: Vec::new(),
    };
    for id in (0..3).map(ReplicaId) {
        arena.run(id, |agreement, effects| {
            agreement.propose(id == THIRD, effects)
        });
    }
    let mut coins_learnt = 0;
    for step in 0..STEPS_OF_A_STALL {
        let fixed_coin = (config.preset == Preset::Fast && step < 2).then_some(step == 0);
        if arena.attack_step(step, fixed_coin).is_some() && fixed_coin.is_none() {
            coins_learnt += 1;
        }
        // The network is asynchronous, not lossy: all of this step arrives in the end.
        arena.deliver(|_, vote| vote.step().is_none_or(|of| of <= step));
    }
    CoinAttack {
        coins_learnt,
        decisions: std::array::from_fn(|id| arena.agreements[id].decision()),
    }
}

fn is_bval(vote: Vote, step: u8, value: bool) -> bool {
    vote == Vote::Estimate { step, value } || vote == Vote::Relay { step, value }
}

impl Arena {
    /// None if the estimates are no longer split, or the coin stayed secret.
    fn attack_step(&mut self, step: u8, fixed_coin: Option<bool>) -> Option<()> {
        let held = self.estimate(PAIR[0], step)?;
        if self.estimate(PAIR[1], step)? != held || self.estimate(THIRD, step)? == held {
            return None;
        }
        for (target, value) in PAIR.into_iter().zip([!held, held]) {
            self.lie(target, Vote::Relay { step, value });
            self.deliver(|to, vote| to == target && is_bval(vote, step, value));
        }
        let subject = Subject::Coin {
            round: Round(0),
            step,
        };
        let share = self.keys.sign(ATTACKER, &subject);
        for target in PAIR {
            for value in [true, false] {
                self.lie(target, Vote::Relay { step, value });
            }
            self.lie(target, Vote::Aux { step, value: held });
            self.lie(
                target,
                Vote::Conf {
                    step,
                    values: Values::Both,
                },
            );
        }
        self.deliver(|to, vote| to != THIRD && vote.step() == Some(step));

        let released = self
            .overheard
            .iter()
            .filter_map(|&(from, vote)| match vote {
                Vote::Coin { step: of, share } if of == step => Some((from, share)),
                _ => None,
            });
        let shares: Vec<_> = released.chain([(ATTACKER, share)]).collect();
        let coin = match fixed_coin {
            Some(coin) => coin,
            None if shares.len() < 3 => return None,
            None => match self.keys.work(ATTACKER, &Job::Combine { subject, shares }) {
                Done::Combined { coin, .. } => coin,
                _ => return None,
            },
        };

        let value = !coin;
        self.lie(THIRD, Vote::Relay { step, value });
        self.lie(THIRD, Vote::Aux { step, value });
        self.lie(
            THIRD,
            Vote::Conf {
                step,
                values: Values::Only(value),
            },
        );
        self.deliver(|to, vote| {
            to == THIRD && (is_bval(vote, step, value) || vote == Vote::Aux { step, value })
        });
        Some(())
    }

    fn estimate(&self, id: ReplicaId, step: u8) -> Option<bool> {
        [true, false].into_iter().find(|&value| {
            self.overheard
                .contains(&(id, Vote::Estimate { step, value }))
        })
    }

    fn lie(&mut self, to: ReplicaId, vote: Vote) {
        self.run(to, |agreement, effects| {
            agreement.on_vote(ATTACKER, vote, effects)
        });
    }

    /// Delivers the votes that `chosen` picks, until none is left in flight.
    fn deliver(&mut self, chosen: impl Fn(ReplicaId, Vote) -> bool) {
        while let Some(index) = self.in_flight.iter().position(|v| chosen(v.1, v.2)) {
            let (from, to, vote) = self.in_flight.remove(index);
            self.run(to, |agreement, effects| {
                agreement.on_vote(from, vote, effects)
            });
        }
    }

    /// Gives a replica an event, does its cryptography, and puts its votes in flight.
    fn run(&mut self, id: ReplicaId, event: impl FnOnce(&mut Agreement, &mut Effects)) {
        let (agreement, mut effects) = (&mut self.agreements[id.index()], Effects::default());
        event(agreement, &mut effects);
        while let Some(job) = effects.jobs.pop() {
            match self.keys.work(id, &job) {
                Done::Signed {
                    subject: Subject::Coin { step, .. },
                    share,
                } => {
                    agreement.on_share(step, share, &mut effects);
                }
                Done::Combined {
                    subject: Subject::Coin { step, .. },
                    coin,
                    ..
                } => {
                    agreement.on_coin(step, Ok(coin), &mut effects);
                }
                other => unreachable!("all shares are good coin shares: {other:?}"),
            }
        }
        for (_, vote) in effects.votes {
            self.overheard.push((id, vote));
            let peers = (0..3).map(ReplicaId).filter(|&peer| peer != id);
            self.in_flight.extend(peers.map(|peer| (id, peer, vote)));
        }
    }
}

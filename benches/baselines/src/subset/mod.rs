//! Agreeing on which proposals an epoch outputs: the part in which the three protocols differ.

mod dumbo1;
mod dumbo2;
mod honey_badger;

pub use dumbo1::kappa;

use crate::Kind;
use crate::epoch::Context;
use crate::note::{Note, Stage};
use alea_protocol::{Agreement, Done, Effects, Fault, Job, Shares};
use alea_wire::{ReplicaId, ReplicaSet, Subject};
use dumbo1::Dumbo1;
use dumbo2::Dumbo2;
use rand::SeedableRng;
use rand::seq::SliceRandom;

/// A step that no binary agreement reaches names the coin of the election.
const ELECTION_STEP: u8 = u8::MAX;

/// What all three have in common.
#[derive(Default)]
struct Core {
    /// The proposals that this replica has delivered.
    delivered: ReplicaSet,
    /// Up to N, made when first needed.
    agreements: Vec<Option<Agreement>>,
    /// Whether one of them has decided since HoneyBadger's rules last looked.
    has_news: bool,
    election: Shares,
    released: bool,
    /// All replicas, in the order that the election drew.
    order: Option<Vec<ReplicaId>>,
    decided: Option<ReplicaSet>,
}

enum Rules {
    HoneyBadger,
    Dumbo1(Dumbo1),
    Dumbo2(Box<Dumbo2>),
}

pub struct Subset {
    core: Core,
    rules: Rules,
}

/// The epoch that a job was for.
pub fn epoch_of(done: &Done, context: &Context) -> Option<u64> {
    match *subject_of(done) {
        Subject::Coin { round, .. } => Some(round.0 / context.committee.rounds_in(1)),
        Subject::Batch { slot, .. } => Some(slot.0 / Stage::ALL.len() as u64),
        Subject::Checkpoint { .. } => None,
    }
}

fn subject_of(done: &Done) -> &Subject {
    let (Done::Signed { subject, .. }
    | Done::Combined { subject, .. }
    | Done::BadShares { subject, .. }
    | Done::Verified { subject, .. }) = done;
    subject
}

fn includes(set: ReplicaSet, subset: ReplicaSet) -> bool {
    set.union(subset) == set
}

impl Core {
    /// Gives an agreement something to take in.
    fn feed(
        &mut self,
        index: usize,
        context: &mut Context,
        feed: impl FnOnce(&mut Agreement, &mut Effects),
    ) {
        let agreement = self.agreements[index]
            .get_or_insert_with(|| Agreement::new(&context.settings, context.round(index)));
        let before = agreement.decision();
        feed(agreement, &mut context.effects);
        self.has_news |= agreement.decision() != before;
    }

    fn input(&mut self, index: usize, value: bool, context: &mut Context) {
        self.feed(index, context, |agreement, effects| {
            agreement.propose(value, effects)
        });
    }

    fn decision(&self, index: usize) -> Option<bool> {
        self.agreements[index].as_ref()?.decision()
    }

    fn election_subject(context: &Context) -> Subject {
        Subject::Coin {
            round: context.round(0),
            step: ELECTION_STEP,
        }
    }

    fn release_election_share(&mut self, context: &mut Context) {
        if !std::mem::replace(&mut self.released, true) {
            context.job(Job::Sign(Self::election_subject(context)));
        }
    }

    fn combine_election(&mut self, context: &mut Context) {
        let job = self
            .election
            .combine(Self::election_subject(context), context.committee.quorum());
        context.effects.jobs.extend(job);
    }
}

impl Subset {
    pub fn new(context: &Context) -> Self {
        let size = context.committee.size();
        Self {
            core: Core {
                agreements: vec![None; size],
                ..Core::default()
            },
            rules: match context.kind {
                Kind::HoneyBadger => Rules::HoneyBadger,
                Kind::Dumbo1 => Rules::Dumbo1(Dumbo1::new(context.committee)),
                Kind::Dumbo2 => Rules::Dumbo2(Box::new(Dumbo2::new(size))),
            },
        }
    }

    /// The subset, once it is decided and all its proposals are here.
    pub fn chosen(&self) -> Option<ReplicaSet> {
        self.core
            .decided
            .filter(|&set| includes(self.core.delivered, set))
    }

    /// How many binary agreements have decided.
    pub fn agreements(&self) -> usize {
        (0..self.core.agreements.len())
            .filter_map(|index| self.core.decision(index))
            .count()
    }

    pub fn on_proposed(&mut self, context: &mut Context) {
        if let Rules::Dumbo1(_) = self.rules {
            self.core.release_election_share(context);
        }
    }

    pub fn on_delivered(&mut self, proposer: ReplicaId, context: &mut Context) {
        self.core.delivered.insert(proposer);
        match &mut self.rules {
            Rules::HoneyBadger => self.core.input(proposer.index(), true, context),
            Rules::Dumbo1(_) => self.core.release_election_share(context),
            Rules::Dumbo2(_) => dumbo2::vouch_for(proposer, context),
        }
    }

    pub fn on_index_set(&mut self, member: ReplicaId, value: &[u8], context: &Context) {
        if let Rules::Dumbo1(rules) = &mut self.rules {
            rules.on_index_set(member, value, context.committee);
        }
    }

    pub fn on_note(&mut self, from: ReplicaId, note: Note<'_>, context: &mut Context) {
        match (note, &mut self.rules) {
            (Note::Vote { agreement, vote }, _) => {
                self.core
                    .feed(agreement.into(), context, |agreement, effects| {
                        agreement.on_vote(from, vote, effects)
                    });
            }
            (Note::Election(share), _) => {
                self.core.election.add(from, share);
                self.core.combine_election(context);
            }
            (_, Rules::Dumbo2(rules)) => rules.on_note(from, note, context),
            _ => context.blame(from, Fault::Malformed),
        }
    }

    pub fn on_done(&mut self, done: Done, context: &mut Context) {
        if let Done::BadShares { culprits, .. } = done {
            culprits
                .iter()
                .for_each(|peer| context.blame(peer, Fault::BadShare));
        }
        match (*subject_of(&done), &mut self.rules) {
            (
                Subject::Coin {
                    step: ELECTION_STEP,
                    ..
                },
                _,
            ) => self.on_election(done, context),
            (Subject::Coin { round, step }, _) => {
                let index = context.committee.queue_of(round).index();
                self.core
                    .feed(index, context, |agreement, effects| match done {
                        Done::Signed { share, .. } => agreement.on_share(step, share, effects),
                        Done::Combined { coin, .. } => agreement.on_coin(step, Ok(coin), effects),
                        Done::BadShares { culprits, .. } => {
                            agreement.on_coin(step, Err(culprits), effects)
                        }
                        Done::Verified { .. } => {}
                    })
            }
            (
                Subject::Batch {
                    queue,
                    slot,
                    digest,
                },
                Rules::Dumbo2(rules),
            ) => rules.on_done(queue, slot, digest, done, context),
            _ => {}
        }
    }

    fn on_election(&mut self, done: Done, context: &mut Context) {
        match done {
            Done::Signed { share, .. } => context.broadcast(Note::Election(share)),
            Done::Combined { signature, .. } => {
                let mut order: Vec<_> = context.committee.replicas().collect();
                order.shuffle(&mut rand_chacha::ChaCha8Rng::from_seed(
                    blake3::hash(&signature.0).into(),
                ));
                self.core.order = Some(order);
            }
            Done::BadShares { culprits, .. } => {
                self.core.election.reject(culprits);
                self.core.combine_election(context);
            }
            Done::Verified { .. } => {}
        }
    }

    /// Applies every rule whose condition holds. Returns an index set to broadcast, at most once.
    pub fn advance(&mut self, context: &mut Context) -> Option<Vec<u8>> {
        match &mut self.rules {
            Rules::HoneyBadger => honey_badger::advance(&mut self.core, context),
            Rules::Dumbo1(rules) => return rules.advance(&mut self.core, context),
            Rules::Dumbo2(rules) => rules.advance(&mut self.core, context),
        }
        None
    }
}

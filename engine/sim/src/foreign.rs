//! What the simulator and a protocol other than Alea need from each other.

use crate::adversary::{scramble, spoil};
use crate::{Behaviour, CpuCosts};
use alea_protocol::members::Enrolment;
use alea_wire::peer::Vote;
use alea_wire::{Committee, ReplicaId};
use std::cell::{Cell, RefCell};
use std::{any::Any, rc::Rc, time::Duration};

/// How to read a protocol's own frames.
#[derive(Clone, Copy, Debug)]
pub struct Foreign {
    /// The number of messages in a frame.
    pub count: fn(&[u8], Committee) -> usize,
    /// What a Byzantine replica sends in place of a frame.
    pub distort: fn(&[u8], &mut Lie<'_>) -> Vec<u8>,
}

/// The values behind [`Host::shared`].
pub(crate) type Shared = Rc<RefCell<Vec<Rc<dyn Any>>>>;

/// What a machine runs on.
pub struct Host {
    /// Whether to use real cryptography.
    pub real_crypto: bool,
    /// The application's check of a transaction.
    pub check: fn(&[u8]) -> bool,
    /// [`Config::scale`](crate::Config::scale).
    pub scale: usize,
    pub(crate) cpu: Option<CpuCosts>,
    pub(crate) spent: Rc<Cell<Duration>>,
    pub(crate) shared: Shared,
    pub(crate) enrolment: Enrolment,
}

impl Host {
    /// The run's one `T`, in which its machines can keep results that each would otherwise compute
    /// for itself. Each must still [charge](Self::charge) the work.
    pub fn shared<T: Any + Default>(&self) -> Rc<T> {
        let mut values = self.shared.borrow_mut();
        let known = values
            .iter()
            .find_map(|value| value.clone().downcast().ok());
        known.unwrap_or_else(|| {
            let value = Rc::new(T::default());
            values.push(value.clone());
            value
        })
    }

    /// Charges work that the machine does itself to its core.
    pub fn charge(&self, cost: impl FnOnce(&CpuCosts) -> Duration) {
        let cost = self.cpu.as_ref().map(cost).unwrap_or_default();
        self.spent.set(self.spent.get() + cost);
    }
}

/// A Byzantine replica that is about to send a frame.
pub struct Lie<'a> {
    /// The cluster.
    pub committee: Committee,
    /// The receiver.
    pub to: ReplicaId,
    /// Whether that is one of the peers it treats worse.
    pub to_victim: bool,
    /// The run's randomness.
    pub random: &'a mut rand_chacha::ChaCha8Rng,
    pub(crate) behaviours: &'a [Behaviour],
}

impl Lie<'_> {
    /// Whether it misbehaves in this way.
    pub fn does(&self, behaviour: Behaviour) -> bool {
        self.behaviours.contains(&behaviour)
    }

    /// Falsifies a vote of the binary agreement, if that is among its ways.
    pub fn distort_vote(&mut self, vote: &mut Vote) {
        match vote {
            Vote::Coin { share, .. } if self.does(Behaviour::BadShares) => {
                spoil(share, self.random)
            }
            _ if self.does(Behaviour::EquivocatingVoter) => scramble(vote, self.random),
            _ => {}
        }
    }
}

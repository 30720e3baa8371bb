//! Which replicas say that they can order.
//!
//! A status is one replica's word and counts for that replica alone, so a liar can only make the
//! client avoid it. Its claim to be fit excuses nothing: it is still judged by what it confirms.

use std::time::Duration;

use alea_wire::ReplicaId;
use alea_wire::client::Status;
use alea_wire::health::Trouble;

use crate::machine::Time;

/// Replicas that start or recover together say so at slightly different times. So a change is
/// acted on once it has lasted this long, in which the client asks twice more.
const SETTLING: Duration = Duration::from_secs(1);

/// What a replica last said on its present connection, and from when that is acted on.
#[derive(Clone, Copy)]
enum Word {
    Unheard,
    Fit(Time),
    Troubled(Time),
}

pub struct Fitness(Vec<Word>);

impl Fitness {
    pub fn new(replicas: usize) -> Self {
        Self(vec![Word::Unheard; replicas])
    }

    pub fn report(&mut self, replica: ReplicaId, status: &Status, now: Time) {
        let word = &mut self.0[replica.index()];
        let obstacles =
            (status.troubles.iter()).filter(|&&it| it != Trouble::Rejoining { votes: true });
        let settled = obstacles.map(|&trouble| now + settling(trouble));
        *word = match (*word, settled.min()) {
            (Word::Troubled(old), Some(new)) => Word::Troubled(old.min(new)),
            (_, Some(new)) => Word::Troubled(new),
            (Word::Troubled(_), None) => Word::Fit(now + SETTLING),
            (Word::Unheard, None) => Word::Fit(now),
            (fit @ Word::Fit(_), None) => fit,
        };
    }

    /// Its connection has closed.
    pub fn forget(&mut self, replica: ReplicaId) {
        self.0[replica.index()] = Word::Unheard;
    }

    /// Whether it is a replica to go to.
    pub fn is_fit(&self, replica: ReplicaId, now: Time) -> bool {
        matches!(self.0[replica.index()], Word::Fit(from) if from <= now)
    }

    /// Whether it is a replica to leave.
    pub fn is_unfit(&self, replica: ReplicaId, now: Time) -> bool {
        matches!(self.0[replica.index()], Word::Troubled(from) if from <= now)
    }

    /// Whether it last said that it cannot order, for however short a time.
    pub fn is_troubled(&self, replica: ReplicaId) -> bool {
        matches!(self.0[replica.index()], Word::Troubled(_))
    }

    pub fn any_fit(&self, now: Time) -> bool {
        (0..self.0.len() as u16).any(|replica| self.is_fit(ReplicaId(replica), now))
    }
}

fn settling(trouble: Trouble) -> Duration {
    match trouble {
        // A replica names these only once they have lasted for seconds.
        Trouble::StuckDisk { .. } | Trouble::SlowApplication { .. } | Trouble::Stalled { .. } => {
            Duration::ZERO
        }
        _ => SETTLING,
    }
}

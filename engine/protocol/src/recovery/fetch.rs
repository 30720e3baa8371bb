//! Whom to ask for something that this replica lacks, and when to ask another.
//!
//! A fetch goes in *passes*. A pass asks each source once, one at a time, in the order that the caller
//! prefers. It turns to the next when the one that was asked says that it lacks the thing, or gives no
//! good answer in time. The caller drops the fetch once it has what it wanted.
//!
//! **Why no peer can hold it up.** No answer makes a wait longer or earns a second turn in a pass. So a
//! faulty source costs one wait in each pass, and every correct one gets its turn. Only
//! [`Fetch::hurry`] cuts a pass short, so its caller must prefer the sources in rotation.

use crate::Time;
use crate::context::Context;
use alea_wire::peer::Message;
use alea_wire::{ReplicaId, ReplicaSet};
use std::time::Duration;

const WAIT_DOUBLINGS_MAX: u32 = 6;
const REST_MOST: Duration = Duration::from_secs(60);

/// What changes after a pass that was in vain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Backoff {
    /// Nothing: it rests for one wait. For what is pressing.
    #[default]
    Steady,
    /// It waits twice as long for each answer. For answers that may be slow to come.
    LongerWaits,
    /// It rests twice as long before the next pass. For what perhaps nobody has.
    LongerRests,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fetch {
    backoff: Backoff,
    /// The source whose answer is awaited.
    awaited: Option<ReplicaId>,
    /// The sources that this pass has turned to.
    tried: ReplicaSet,
    passes: u32,
    /// When the wait or the rest ends.
    due: Time,
}

impl Fetch {
    pub fn new(backoff: Backoff) -> Self {
        Self {
            backoff,
            ..Self::default()
        }
    }

    pub fn awaited(&self) -> Option<ReplicaId> {
        self.awaited
    }

    /// Whether it is time to turn to another source. If not, the replica is polled when it is.
    pub fn is_due(&self, cx: &mut Context) -> bool {
        cx.clock.has_come(self.due)
    }

    /// The first of `sources` that this pass has not turned to, or none if it rests now.
    pub fn next(
        &mut self,
        cx: &mut Context,
        mut sources: impl Iterator<Item = ReplicaId> + Clone,
    ) -> Option<ReplicaId> {
        self.awaited = None;
        if let Some(untried) = sources.clone().find(|&it| !self.tried.contains(it)) {
            return Some(untried);
        }
        (self.tried, self.passes) = (ReplicaSet::default(), self.passes.saturating_add(1));
        match self.backoff {
            Backoff::Steady => self.wait(cx),
            Backoff::LongerWaits => return sources.next(),
            Backoff::LongerRests => {
                let doubled = 2u32.saturating_pow(self.passes - 1);
                let rest = cx.settings.limits.retry.saturating_mul(doubled);
                self.set_due(cx, rest.min(REST_MOST));
            }
        }
        None
    }

    /// Turns to `source`, sends it the question, and waits.
    pub fn ask(&mut self, cx: &mut Context, source: ReplicaId, question: Message) {
        self.turn_to(source);
        cx.outbox.send(source, question);
        self.wait(cx);
    }

    pub fn turn_to(&mut self, source: ReplicaId) {
        self.awaited = Some(source);
        self.tried.insert(source);
    }

    /// Begins the wait for an answer.
    pub fn wait(&mut self, cx: &mut Context) {
        let doublings = match self.backoff {
            Backoff::LongerWaits => self.passes.min(WAIT_DOUBLINGS_MAX),
            Backoff::Steady | Backoff::LongerRests => 0,
        };
        self.set_due(cx, cx.retry_interval() * (1 << doublings));
    }

    fn set_due(&mut self, cx: &mut Context, after: Duration) {
        self.due = cx.now() + after;
        cx.clock.has_come(self.due);
    }

    /// The awaited source has answered. The wait runs on, in case the answer is of no use.
    pub fn on_answer(&mut self) {
        self.awaited = None;
    }

    /// `source` lacks the thing, or its link was lost. If it is the awaited one, the wait ends.
    pub fn give_up_on(&mut self, source: ReplicaId) {
        if self.awaited.take_if(|awaited| *awaited == source).is_some() {
            self.due = Time::ZERO;
        }
    }

    /// Begins a new pass at once, since there is reason to ask some source again. A second turn for
    /// that one alone would let it keep the pass from ever ending.
    pub fn hurry(&mut self) {
        (self.tried, self.due) = (ReplicaSet::default(), Time::ZERO);
    }
}

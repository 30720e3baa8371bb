//! A replica that misbehaves on purpose, to measure what that costs the others.

use std::collections::VecDeque;
use std::time::Duration;

use alea_engine::Builder;
use alea_protocol::{Action, Event, Ledger, Machine, Replica, Report, Time};
use alea_wire::peer::{Message, Vote};
use alea_wire::{Batch, RequestBuilder, Signature};
use clap::ValueEnum;

/// The faulty replica's transactions. Those of the load are random, and never equal these.
const VALID: &[u8] = b"a faulty replica's transaction";
const INVALID: &[u8] = b"a faulty replica's invalid transaction";
/// The least time between its own batches.
const PROPOSAL_INTERVAL: Duration = Duration::from_millis(5);
/// The longest that a certificate is withheld while waiting for the others to give up on it.
const WITHHOLDING_MAX: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    /// Its signature shares are points of the curve that do not verify
    BadShares,
    /// It proposes batches that fail the others' check
    InvalidBatches,
    /// It withholds the proofs of its own batches, and its shares of them
    SlowProofs,
}

impl Kind {
    pub fn name(self) -> String {
        self.to_possible_value()
            .expect("no kind is hidden")
            .get_name()
            .into()
    }
}

/// Has a correct replica refuse the batches of [`Kind::InvalidBatches`].
pub fn refuse_invalid(builder: Builder) -> Builder {
    builder.check(|transaction| transaction != INVALID)
}

/// Gives a replica this fault. `delay` is how long [`Kind::SlowProofs`] withholds each certificate.
pub fn misbehave(builder: Builder, kind: Kind, delay: Option<Duration>) -> Builder {
    tracing::warn!(
        fault = kind.name(),
        "misbehaving on purpose, for a benchmark"
    );
    builder.protocol("alea", 0, move |settings, recovered| {
        Box::new(Faulty {
            inner: Replica::new(settings, recovered),
            settings,
            kind,
            delay,
            next_proposal: Time::ZERO,
            stale_share: None,
            withheld: VecDeque::new(),
        })
    })
}

struct Faulty {
    inner: Replica,
    settings: alea_protocol::Settings,
    kind: Kind,
    delay: Option<Duration>,
    next_proposal: Time,
    /// Its first share: a good point, and so as dear as can be to find false.
    stale_share: Option<Signature>,
    /// Its certificates and its shares of them, with when each is due. The pipeline bounds them.
    withheld: VecDeque<(Time, Action)>,
}

impl Faulty {
    /// One small batch at a time, for as long as the others keep it busy.
    fn propose(&mut self, now: Time) {
        let transaction = match self.kind {
            Kind::BadShares => return,
            Kind::InvalidBatches => INVALID,
            Kind::SlowProofs => VALID,
        };
        if now < self.next_proposal || self.inner.report().waiting_bytes > 0 {
            return;
        }
        self.next_proposal = now + PROPOSAL_INTERVAL;
        let mut request = RequestBuilder::new(rand::random(), None);
        request.push(transaction).expect("it is small");
        self.inner
            .handle(now, Event::Submit(Batch::new(request.request())));
    }

    /// Whether a peer has just stopped waiting for this replica's certificate. Releasing it then
    /// has used up the whole grace, and may still split the inputs of the others.
    fn gave_up(&self, message: &Message) -> bool {
        let Message::Votes { votes, .. } = message else {
            return false;
        };
        votes.iter().any(|(round, vote)| {
            self.settings.parameters.committee.queue_of(*round) == self.settings.me
                && *vote
                    == Vote::Estimate {
                        step: 0,
                        value: false,
                    }
        })
    }
}

fn message_of(action: &mut Action) -> Option<&mut Message> {
    match action {
        Action::Send { packet, .. } => Some(&mut packet.message),
        _ => None,
    }
}

impl Machine for Faulty {
    fn handle(&mut self, now: Time, event: Event) {
        if let Event::Packet { packet, .. } = &event
            && self.delay.is_none()
            && self.gave_up(&packet.message)
        {
            // A slot's share and its certificate.
            self.withheld
                .iter_mut()
                .take(2)
                .for_each(|(due, _)| *due = now);
        }
        self.inner.handle(now, event);
    }

    fn poll(&mut self, now: Time, actions: &mut Vec<Action>) {
        self.propose(now);
        let first = actions.len();
        self.inner.poll(now, actions);
        if self.kind == Kind::BadShares {
            for message in actions[first..].iter_mut().filter_map(message_of) {
                if let Message::Echo { share, .. } = message {
                    *share = *self.stale_share.get_or_insert(*share);
                }
            }
        }
        if self.kind == Kind::SlowProofs {
            let me = self.settings.me;
            let is_own_cert = |action: &mut Action| match message_of(action) {
                Some(Message::Final(cert)) => cert.queue == me,
                Some(Message::Echo { queue, .. }) => *queue == me,
                _ => false,
            };
            let due = now + self.delay.unwrap_or(WITHHOLDING_MAX);
            self.withheld.extend(
                actions
                    .extract_if(first.., is_own_cert)
                    .map(|action| (due, action)),
            );
            while let Some((_, action)) = self.withheld.pop_front_if(|(due, _)| *due <= now) {
                actions.push(action);
            }
        }
    }

    fn deadline(&self) -> Option<Time> {
        let release = self.withheld.front().map(|(due, _)| *due);
        self.inner.deadline().into_iter().chain(release).min()
    }

    fn has_room(&self) -> bool {
        self.inner.has_room()
    }

    fn ledger(&self) -> &Ledger {
        self.inner.ledger()
    }

    fn report(&self) -> Report {
        self.inner.report()
    }
}

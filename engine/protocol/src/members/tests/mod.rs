//! Four members whose keys are their numbers.

mod handover;
mod reconfigs;
mod rules;
mod submission;

use super::rules::ZERO_KEY;
use super::*;
use crate::testing::*;
use alea_wire::Stored;
use alea_wire::membership::*;
use alea_wire::store::Recovered;

/// A signature starts with its signer's key, a dealing of `[0]` is bad, and one of `[2]` makes its
/// dealer's key zero.
#[derive(Debug)]
struct Lenient;

impl DkgVerifier for Lenient {
    fn is_signed(&self, key: &LinkKey, _: &[u8], signature: &[u8; 64]) -> bool {
        signature.starts_with(key)
    }

    fn keys(&self, transcript: &Transcript) -> Result<Vec<PointKey>, usize> {
        let key = |dealing: &Vec<u8>| if *dealing == [2] { ZERO_KEY } else { [7; 96] };
        let share_keys = transcript.dealings.iter().map(key);
        Ok([[7; 96]].into_iter().chain(share_keys).collect())
    }

    fn upholds(&self, transcript: &Transcript, _: usize, dealer: usize, _: &[u8; 32]) -> bool {
        transcript.dealings[dealer] == [0]
    }
}

fn signed(sender: u8, number: u64, body: Body) -> SignedReconfigMessage {
    let message = ReconfigMessage {
        epoch: Epoch(0),
        sender: [sender; 32],
        number,
        body,
    };
    let signature = [sender; 64];
    SignedReconfigMessage { message, signature }
}

fn removal(id: u16) -> Body {
    Body::Vote(Ballot::For(Change {
        remove: vec![MemberId(id)],
        ..Change::default()
    }))
}

fn greeting() -> Body {
    Body::Greeting(Greeting {
        addresses: [1, 2, 3].map(|port| format!("host:{port}")),
        exchange_key: [0; 32],
    })
}

fn contact(id: u8) -> Contact {
    Contact {
        link_key: [id; 32],
        addresses: [1, 2, 3].map(|port| format!("host:{port}")),
    }
}

fn founders() -> Membership {
    Membership {
        members: Vec::from_iter((0..4).map(|id| (MemberId(id), [id as u8; 32]))),
        handovers: Vec::new(),
    }
}

fn carrying(message: &SignedReconfigMessage) -> Batch {
    Batch::new(message.to_request().unwrap().request())
}

/// Member 0, and the round that its log has reached.
struct Host {
    cx: Context,
    members: Members,
    round: Round,
}

impl Host {
    fn new() -> Self {
        Self::start(context(4), Vec::new(), None)
    }

    /// With a log that holds these.
    fn start(cx: Context, reconfigs: Vec<(Round, Vec<u8>)>, latest: Option<&Checkpoint>) -> Self {
        let round = reconfigs.last().map_or(Round(0), |it| it.0);
        let enrolment = Enrolment {
            membership: founders(),
            link_key: [0; 32],
            status: Status::Voter,
            reconfigs,
            dkg_verifier: Box::new(Lenient),
        };
        let members = Members::new(&cx, enrolment, round, latest);
        Self { cx, members, round }
    }

    /// Delivers one block for each of `senders`, with its message.
    fn order(&mut self, senders: std::ops::Range<u8>, number: u64, body: Body) {
        for sender in senders {
            let batch = carrying(&signed(sender, number, body.clone()));
            self.members.on_batch(&mut self.cx, self.round, &batch);
            self.round = self.round + 1;
        }
    }

    /// One of the log's end.
    fn checkpoint(&self) -> Checkpoint {
        let mut state = Recovered::empty(self.cx.committee).statement;
        state.ledger.round = self.round;
        Checkpoint {
            statement: state.with_reconfig(self.members.digest()),
            signature: Default::default(),
        }
    }

    /// The task that it has given since the last look, if any.
    fn task(&mut self) -> Option<ReconfigTask> {
        actions(&mut self.cx).into_iter().find_map(|it| match it {
            Action::ReconfigTask(task) => Some(*task),
            _ => None,
        })
    }

    /// The reconfiguration states that it has recorded since the last look.
    fn recorded(&mut self) -> Vec<(Round, Vec<u8>)> {
        let stored = |action| match action {
            Action::Persist(alea_wire::store::Record::ReconfigState(round, state)) => {
                Some((round, state.to_stored().to_vec()))
            }
            _ => None,
        };
        actions(&mut self.cx)
            .into_iter()
            .filter_map(stored)
            .collect()
    }
}

/// What members 0 to 2 each send, in turn, to go on without member 3.
fn change() -> [Body; 4] {
    [removal(3), greeting(), Body::Dealing(vec![1]), Body::Ready]
}

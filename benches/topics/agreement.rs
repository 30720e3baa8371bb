//! One replica's work in the usual binary agreement: one step, in which all vote 1.

mod common;

use alea_protocol::{Agreement, Effects, Settings};
use alea_wire::peer::Vote;
use alea_wire::{ReplicaId, Round};

/// Where all inputs are equal, every peer casts the votes that this replica does.
fn agree(settings: &Settings) -> Vec<(Round, Vote)> {
    let (mut agreement, mut effects) = (Agreement::new(settings, Round(0)), Effects::default());
    agreement.propose(true, &mut effects);
    let mut next = 0;
    while !agreement.is_over() {
        let (_, vote) = effects.votes[next];
        for peer in settings.parameters.committee.replicas().skip(1) {
            agreement.on_vote(peer, vote, &mut effects);
        }
        next += 1;
    }
    assert_eq!(agreement.decision(), Some(true));
    effects.votes
}

fn main() {
    common::run(|criterion| {
        for replicas in common::REPLICAS {
            let settings = common::settings(replicas, ReplicaId(0));
            criterion.bench_function(&format!("agreement/N={replicas}"), |bencher| {
                bencher.iter(|| agree(&settings))
            });
        }
    });
}

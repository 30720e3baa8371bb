//! HoneyBadger's subset (Ben-Or, Kelmer and Rabin): one binary agreement per proposal.
//!
//! A replica inputs 1 when the proposal is delivered, and 0 only after N-f agreements decided 1, so
//! at least N-f proposals are chosen. Each was delivered by a correct replica, and so will be by all.

use super::Core;
use crate::epoch::Context;
use alea_wire::ReplicaSet;

pub fn advance(core: &mut Core, context: &mut Context) {
    if core.decided.is_some() || !std::mem::take(&mut core.has_news) {
        return;
    }
    let committee = context.committee;
    let won = |core: &Core| -> ReplicaSet {
        committee
            .replicas()
            .filter(|id| core.decision(id.index()) == Some(true))
            .collect()
    };
    if won(core).len() >= committee.all_correct() {
        (0..committee.size()).for_each(|index| core.input(index, false, context));
        if (0..committee.size()).all(|index| core.decision(index).is_some()) {
            core.decided = Some(won(core));
        }
    }
}

//! The reconfiguration state at the end of the log, and the earlier ones that a checkpoint may name.
//!
//! A replica keeps a checkpoint only together with its reconfiguration state, so whoever jumps to a
//! checkpoint can get the reconfiguration state from its holder.

use crate::Outbox;
use crate::context::Context;
use alea_wire::Stored;
use alea_wire::membership::ReconfigState;
use alea_wire::store::Record;
use alea_wire::{Digest, Round};
use std::collections::VecDeque;
use std::sync::Arc;

type Named = (Digest, Arc<ReconfigState>);

#[derive(Debug, Default)]
pub(super) struct ReconfigStates {
    /// The last is that of the log's end. Empty until the epoch's first reconfiguration message.
    recent: VecDeque<Named>,
    /// That of the latest checkpoint.
    signed: Option<Named>,
}

impl ReconfigStates {
    /// From what a log holds that has reached round `end`, and whose checkpoint names `signed`.
    pub fn new(stored: &[(Round, Vec<u8>)], end: Round, signed: Option<Digest>) -> Self {
        let reached = stored.iter().filter(|(from, _)| *from <= end);
        let reconfigs = reached.filter_map(|(_, bytes)| ReconfigState::from_stored(bytes));
        let recent =
            VecDeque::from_iter(reconfigs.map(|reconfig| (reconfig.digest(), Arc::new(reconfig))));
        let signed = recent.iter().find(|it| Some(it.0) == signed).cloned();
        Self { recent, signed }
    }

    pub fn current(&self) -> Option<&ReconfigState> {
        self.recent.back().map(|(_, reconfig)| &**reconfig)
    }

    pub fn digest(&self) -> Option<Digest> {
        self.recent.back().map(|(digest, _)| *digest)
    }

    pub fn find(&self, digest: Digest) -> Option<&Arc<ReconfigState>> {
        let mut all = self.recent.iter().chain(&self.signed);
        all.find(|it| it.0 == digest).map(|it| &it.1)
    }

    /// The log is about to reach `round`, with this reconfiguration state.
    pub fn push(&mut self, cx: &mut Context, round: Round, reconfig: ReconfigState) {
        if self.recent.len() >= cx.settings.limits.reconfig_states {
            self.recent.pop_front();
        }
        let reconfig = Arc::new(reconfig);
        cx.outbox
            .persist(Record::ReconfigState(round, reconfig.clone()));
        self.recent.push_back((reconfig.digest(), reconfig));
    }

    /// Keeps the reconfiguration state that a checkpoint of `round` names. Returns whether it has that.
    pub fn keep_signed(&mut self, outbox: &mut Outbox, round: Round, digest: Digest) -> bool {
        let Some(reconfig) = self.find(digest).cloned() else {
            return false;
        };
        if self.digest() != Some(digest) {
            outbox.persist(Record::ReconfigState(round, reconfig.clone()));
        }
        self.signed = Some((digest, reconfig));
        true
    }
}

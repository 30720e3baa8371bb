//! What a driver is told of the members.

use super::{Members, NonMember};
use crate::Action;
use crate::context::Context;
use alea_wire::membership::inquiry::Pending;
use alea_wire::membership::{Contact, MemberId, Participant, ReconfigState};

/// What a driver needs to know of the members, whenever that changes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MembershipStatus {
    /// The state of the next change.
    pub pending: Pending,
    /// Who may have links besides the members.
    pub non_members: Vec<NonMember>,
    /// The next epoch's members, as far as they are known. They may have a handover to ask for.
    pub successors: Vec<Contact>,
    /// The participants that are new or have moved, and are not ready yet, as the epoch config would
    /// list them. Each waits until the others have reached it there.
    pub untried: Vec<(MemberId, Contact)>,
}

impl Members {
    /// Tells the driver of any news, once that is durable.
    pub fn publish(&mut self, cx: &mut Context) {
        if std::mem::take(&mut self.has_news) {
            cx.outbox
                .after_sync(Action::MembershipStatus(Box::new(MembershipStatus {
                    pending: self.pending(),
                    non_members: self.non_members.admitted.clone(),
                    successors: self.contacts(),
                    untried: self.untried(),
                })));
        }
    }

    fn contacts(&self) -> Vec<Contact> {
        let attempt = self.voting().and_then(|it| it.attempt.as_ref());
        let greeted = |it| attempt?.contact_of(it);
        match self.reconfigs.current() {
            Some(ReconfigState::Ended(epoch_config)) => (epoch_config.members.iter())
                .map(|it| it.contact.clone())
                .collect(),
            _ => self.participants().filter_map(greeted).collect(),
        }
    }

    fn untried(&self) -> Vec<(MemberId, Contact)> {
        let (membership, attempt) = (
            &self.rules.membership,
            self.voting().and_then(|it| it.attempt.as_ref()),
        );
        let untried = |participant: &Participant| {
            let contact = attempt?.contact_of(participant)?;
            let is_known = match membership.epoch_config() {
                Some(epoch_config) => epoch_config.members.iter().any(|it| it.contact == contact),
                // Every file lists the founders, and a file's addresses win.
                None => participant.id < membership.next_id(),
            };
            (!is_known && !participant.is_ready).then_some((participant.id, contact))
        };
        self.participants().filter_map(untried).collect()
    }

    fn pending(&self) -> Pending {
        let (membership, voting) = (&self.rules.membership, self.voting().unwrap_or(&self.empty));
        let votes = membership.members.iter().zip(&voting.votes);
        let cast = votes.filter(|(_, (number, _))| *number > 0);
        let attempt = voting.attempt.as_ref().and_then(|attempt| {
            let step = attempt.step()?;
            let awaited = self
                .participants()
                .filter(|it| it.next_step() == Some(step));
            Some((
                attempt.change.clone(),
                step,
                awaited.map(|it| it.id).collect(),
            ))
        });
        Pending {
            epoch: membership.epoch(),
            votes: Vec::from_iter(
                cast.map(|(member, (number, vote))| (member.0, *number, vote.clone())),
            ),
            attempts: voting.attempts,
            attempt,
            failure: voting.failure,
            has_ended: self.has_ended(),
            unreached: Vec::new(),
        }
    }
}

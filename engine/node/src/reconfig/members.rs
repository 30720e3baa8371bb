//! Who the members are, and what the log says of the next change.

use super::enrolment::tell_operator;
use crate::channels::lock;
use alea_config::Cluster;
use alea_crypto::LinkPublicKey;
use alea_protocol::members::{MembershipStatus, NonMember};
use alea_wire::membership::inquiry::Answer;
use alea_wire::membership::{Epoch, LinkKey, Step};
use alea_wire::{MemberId, ReplicaId, ReplicaSet};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use tokio::sync::watch;

pub(crate) struct Members {
    /// The present epoch, with the operator's latest edits.
    pub(crate) cluster: watch::Sender<Arc<Cluster>>,
    /// What the agreement role has published in this epoch.
    pub(crate) status: watch::Sender<Option<MembershipStatus>>,
    /// The members that it has links to.
    pub(crate) connected: Mutex<ReplicaSet>,
    /// Who has reached this replica where it announced, and for which attempt it last did.
    reached_by: watch::Sender<BTreeMap<LinkKey, u64>>,
    /// The participants that this replica failed to reach at its last try, and why.
    pub(crate) unreached: Mutex<BTreeMap<LinkKey, String>>,
}

impl Members {
    pub(crate) fn new(cluster: &Cluster) -> Self {
        Self {
            cluster: watch::Sender::new(Arc::new(cluster.clone())),
            status: watch::Sender::new(None),
            connected: Mutex::default(),
            reached_by: watch::Sender::default(),
            unreached: Mutex::default(),
        }
    }

    /// Forgets the last epoch, but for the operator's edits.
    pub(crate) fn turn_to(&self, next: &mut Cluster) {
        self.status.send_replace(None);
        self.reached_by.send_replace(BTreeMap::new());
        (*lock(&self.connected), *lock(&self.unreached)) = Default::default();
        self.cluster.send_modify(|cluster| {
            next.take_edits(cluster);
            *cluster = Arc::new(next.clone());
        });
    }

    /// Takes the agreement role's news, and logs what an operator should know of it.
    pub(crate) fn publish(&self, status: MembershipStatus) {
        let pending = status.pending.clone();
        if let Some(before) = self.status.send_replace(Some(status)) {
            tell_operator(&before.pending, &pending);
        }
    }

    pub(crate) fn cluster(&self) -> Arc<Cluster> {
        self.cluster.borrow().clone()
    }

    fn non_member(&self, is_sought: impl Fn(&NonMember) -> bool) -> Option<NonMember> {
        let status = self.status.borrow();
        status.as_ref()?.non_members.iter().copied().find(is_sought)
    }

    /// The seat of the member or non-member that holds `key`.
    pub(crate) fn seat_of(&self, key: &LinkPublicKey) -> Option<ReplicaId> {
        let member = self.cluster().replica_with_key(key).map(|it| it.id);
        member.or_else(|| Some(self.non_member(|it| it.link_key == key.0)?.seat))
    }

    /// The id by which operators know whoever has `seat`. A seat that was just left gives its own number.
    pub(crate) fn name(&self, seat: ReplicaId) -> MemberId {
        let member = (self.cluster.borrow().replicas.get(seat.index())).map(|it| it.member);
        let non_member = || Some(self.non_member(|it| it.seat == seat)?.id);
        member.or_else(non_member).unwrap_or(MemberId(seat.0))
    }

    /// Whether the holder of `key` is, was or is to be a member, and so may ask for handovers.
    pub(crate) fn knows(&self, key: &LinkPublicKey) -> bool {
        let is_successor =
            |it: &MembershipStatus| it.successors.iter().any(|it| it.link_key == key.0);
        let is_successor = self.status.borrow().as_ref().is_some_and(is_successor);
        is_successor || self.seat_of(key).is_some() || self.cluster().former_member(key).is_some()
    }

    /// Which of the handovers of `cluster` from `epoch` on the holder of `key` gets. One that was
    /// removed gets one past its removal, which shows it that it is not needed any more.
    pub(crate) fn handovers_for(
        cluster: &Cluster,
        epoch: Epoch,
        key: &LinkPublicKey,
    ) -> Range<usize> {
        let last = cluster
            .departure(key)
            .map_or(Epoch::LAST, |(_, since)| since.next());
        let end = cluster.epoch().min(last.0) as usize;
        end.min(epoch.0 as usize)..end
    }

    /// Whether the holder of `key`, who is in `epoch`, was removed, and is needed no more here.
    pub(crate) fn has_released(&self, epoch: Epoch, key: &LinkPublicKey) -> bool {
        let is_present = |it: &MembershipStatus| it.pending.epoch == epoch;
        let is_present = self.status.borrow().as_ref().is_some_and(is_present);
        is_present && self.cluster().former_member(key).is_some() && self.seat_of(key).is_none()
    }

    /// Notes that the holder of `key` has reached this replica where it announced. For a learner,
    /// whose key is `own`, a member's word counts only while they have a link.
    pub(crate) fn note_reached(
        &self,
        [own, key]: [&LinkPublicKey; 2],
        epoch: Epoch,
        attempt: u64,
    ) -> Answer {
        let (cluster, connected) = (self.cluster(), *lock(&self.connected));
        let is_unlinked =
            (cluster.replica_with_key(key)).is_some_and(|it| !connected.contains(it.id));
        if is_unlinked && cluster.replica_with_key(own).is_none() {
            return Answer::Unlinked;
        }
        if epoch.0 == cluster.epoch() {
            self.reached_by
                .send_modify(|all| _ = all.insert(key.0, attempt));
        }
        Answer::Noted
    }

    /// If this replica, whose key is `own`, is new or has moved, waits until all other
    /// `participants` of the attempt have reached it, and anybody at all if there are none.
    pub(crate) async fn until_reached(&self, own: LinkKey, attempt: u64, participants: &[LinkKey]) {
        let is_due = |it: &MembershipStatus| {
            it.pending.attempts == attempt
                && matches!(it.pending.attempt, Some((_, Step::Ready, _)))
        };
        let is_untried = |it: &MembershipStatus| it.untried.iter().any(|it| it.1.link_key == own);
        let mut statuses = self.status.subscribe();
        // Both waits fail only once their senders are gone, and those are in `self`.
        let due = statuses
            .wait_for(|it| it.as_ref().is_some_and(is_due))
            .await;
        if due.is_ok_and(|it| it.as_ref().is_some_and(is_untried)) {
            let is_enough = |by: &BTreeMap<LinkKey, u64>| {
                let mut others = participants.iter().filter(|key| **key != own);
                by.values().any(|it| *it == attempt)
                    && others.all(|key| by.get(key) == Some(&attempt))
            };
            let _ = self.reached_by.subscribe().wait_for(is_enough).await;
        }
    }

    /// Waits until the agreement role has published in this epoch.
    pub(crate) async fn pending(&self) -> Answer {
        let mut statuses = self.status.subscribe();
        let status = statuses.wait_for(Option::is_some).await.ok();
        let MembershipStatus {
            mut pending,
            untried,
            ..
        } = status.and_then(|it| it.clone()).unwrap_or_default();
        let unreached = lock(&self.unreached);
        let failures = untried
            .iter()
            .filter_map(|(id, it)| Some((*id, unreached.get(&it.link_key)?.clone())));
        pending.unreached = failures.collect();
        Answer::Pending(Box::new(pending))
    }
}

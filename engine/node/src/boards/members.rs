//! Who the members are, and what the log says of the next change.

use crate::mail::lock;
use alea_config::Cluster;
use alea_crypto::LinkPublicKey;
use alea_protocol::members::{Bulletin, Guest};
use alea_wire::membership::Epoch;
use alea_wire::membership::inquiry::Answer;
use alea_wire::{ReplicaId, ReplicaSet};
use std::sync::{Arc, Mutex};
use tokio::sync::watch;

pub(crate) struct Members {
    /// The present epoch, with the operator's latest edits.
    pub(crate) cluster: watch::Sender<Arc<Cluster>>,
    /// What the agreement role has posted in this epoch.
    pub(crate) bulletin: watch::Sender<Option<Bulletin>>,
    /// The members that it has links to.
    pub(crate) connected: Mutex<ReplicaSet>,
    /// The members whose last hello showed that they know no epochs.
    pub(crate) outdated: Mutex<ReplicaSet>,
}

impl Members {
    pub(crate) fn new(cluster: &Cluster) -> Self {
        Self {
            cluster: watch::Sender::new(Arc::new(cluster.clone())),
            bulletin: watch::Sender::new(None),
            connected: Mutex::default(),
            outdated: Mutex::default(),
        }
    }

    /// Forgets the last epoch, but for the operator's edits.
    pub(crate) fn turn_to(&self, next: &mut Cluster) {
        self.bulletin.send_replace(None);
        (*lock(&self.connected), *lock(&self.outdated)) = Default::default();
        self.cluster.send_modify(|cluster| {
            next.take_edits(cluster);
            *cluster = Arc::new(next.clone());
        });
    }

    pub(crate) fn cluster(&self) -> Arc<Cluster> {
        self.cluster.borrow().clone()
    }

    fn guest(&self, is_sought: impl Fn(&Guest) -> bool) -> Option<Guest> {
        let bulletin = self.bulletin.borrow();
        bulletin.as_ref()?.guests.iter().copied().find(is_sought)
    }

    /// The seat of the member or guest that holds `key`.
    pub(crate) fn seat_of(&self, key: &LinkPublicKey) -> Option<ReplicaId> {
        let member = self.cluster().replica_with_key(key).map(|it| it.id);
        member.or_else(|| Some(self.guest(|it| it.link_key == key.0)?.seat))
    }

    /// The id by which operators know whoever has `seat`.
    pub(crate) fn name(&self, seat: ReplicaId) -> ReplicaId {
        let member = (self.cluster.borrow().replicas.get(seat.index())).map(|it| it.member);
        let guest = || Some(self.guest(|it| it.seat == seat)?.id.into());
        member.or_else(guest).unwrap_or(seat)
    }

    /// Whether the holder of `key` is, was or is to be a member, and so may ask for handovers.
    pub(crate) fn knows(&self, key: &LinkPublicKey) -> bool {
        self.seat_of(key).is_some() || self.cluster().former_member(key).is_some()
    }

    /// What to tell the holder of `key`, who asks for the handover that ended `epoch`.
    pub(crate) fn handover(&self, epoch: Epoch, key: &LinkPublicKey) -> Answer {
        let cluster = self.cluster();
        if let Some(handover) = cluster.handovers.get(epoch.0 as usize) {
            return Answer::Handover(handover.to_bytes());
        }
        let is_present = |it: &Bulletin| it.pending.epoch == epoch;
        let is_released = (self.bulletin.borrow().as_ref()).is_some_and(is_present)
            && cluster.former_member(key).is_some()
            && self.seat_of(key).is_none();
        Answer::NoHandover { is_released }
    }

    /// Waits until the agreement role has posted in this epoch.
    pub(crate) async fn pending(&self) -> Answer {
        let mut bulletins = self.bulletin.subscribe();
        let bulletin = bulletins.wait_for(Option::is_some).await.ok();
        let pending = bulletin.and_then(|it| Some(it.as_ref()?.pending.clone()));
        let mut pending = Box::new(pending.unwrap_or_default());
        let (cluster, connected, outdated) = (
            self.cluster(),
            *lock(&self.connected),
            *lock(&self.outdated),
        );
        let is_outdated = |seat| connected.contains(seat) && outdated.contains(seat);
        let replicas = cluster.replicas.iter().filter(|it| is_outdated(it.id));
        pending.outdated = replicas.map(|it| it.member_id()).collect();
        Answer::Pending(pending)
    }
}

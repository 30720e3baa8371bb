//! The members of the cluster, as far as a client has followed its handovers.
//!
//! **Why old link keys confirm nothing.** The keys of an epoch that has ended may leak one by one,
//! so f+1 of them prove little. A client takes a connection's receipts only once a quorum of the
//! epoch's members calls that current, on connections that are still open. A correct member that has
//! moved on gives the handovers instead. So a thief needs all of a quorum but the correct members
//! who are still in that epoch.
//!
//! A reader must work with f+1 members. It waits for that quorum too, but only until it has tried
//! every member. So f+1 old keys deceive it only if it reaches no other member that has moved on.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use alea_config::{ClientConfig, Cluster};
use alea_wire::membership::{Epoch, Handover};
use alea_wire::{MemberId, ReplicaId, ReplicaSet};
use tokio::sync::watch;

use crate::connection::Endpoint;
use crate::{Error, LinkError};

/// How long a reader waits for a quorum to call an epoch current, while some members are silent.
const READER_PATIENCE: Duration = Duration::from_secs(2);

/// Shared by all connections of one client. Whichever of them meets a later epoch moves it on.
#[derive(Clone)]
pub struct Directory(watch::Sender<State>);

struct State {
    config: Arc<ClientConfig>,
    /// Per seat, on how many open connections it has called this epoch current.
    calls: Vec<usize>,
    /// The seats that did not when they were last dialled.
    absent: ReplicaSet,
    /// The latest epoch whose handover has been checked, which it may not have moved on to yet.
    checked: u32,
    /// The reloaded file whose addresses it has.
    file: Option<Arc<Cluster>>,
}

impl State {
    fn new(config: ClientConfig) -> Self {
        Self {
            checked: config.cluster.epoch(),
            calls: vec![0; config.cluster.replicas.len()],
            config: Arc::new(config),
            absent: ReplicaSet::default(),
            file: None,
        }
    }

    fn epoch(&self) -> Epoch {
        Epoch(self.config.cluster.epoch())
    }

    fn is_current(&self, epoch: Epoch) -> bool {
        self.epoch() == epoch && self.callers().len() >= self.config.cluster.committee().quorum()
    }

    fn callers(&self) -> ReplicaSet {
        let seats = self.config.cluster.committee().replicas();
        seats.filter(|seat| self.calls[seat.index()] > 0).collect()
    }
}

/// A member's word that an epoch is current. It lasts as long as the connection that it came on.
pub struct Call(Directory, Epoch, ReplicaId);

impl Drop for Call {
    fn drop(&mut self) {
        let Self(directory, epoch, seat) = self;
        // Nobody waits for fewer calls.
        directory.0.send_if_modified(|state| {
            if state.epoch() == *epoch {
                state.calls[seat.index()] -= 1;
            }
            false
        });
    }
}

impl Directory {
    pub fn new(config: &ClientConfig) -> Self {
        Self(watch::Sender::new(State::new(config.clone())))
    }

    pub fn config(&self) -> Arc<ClientConfig> {
        self.0.borrow().config.clone()
    }

    pub fn epoch(&self) -> Epoch {
        self.0.borrow().epoch()
    }

    async fn until(&self, holds: impl FnMut(&State) -> bool) {
        // It fails only once the sender is gone, and that is in `self`.
        let _ = self.0.subscribe().wait_for(holds).await;
    }

    /// Waits until it is past `epoch`.
    pub async fn passed(&self, epoch: u32) {
        self.until(|it| it.epoch().0 > epoch).await;
    }

    /// Waits until a quorum of the members of `epoch` calls it current.
    pub async fn until_current(&self, epoch: Epoch) {
        self.until(|it| it.is_current(epoch)).await;
    }

    /// The same, but only until every member was tried, or the silent ones have had their time.
    pub async fn until_readable(&self, epoch: Epoch) {
        let is_done = |it: &State| {
            it.is_current(epoch) || it.callers().union(it.absent).len() == it.calls.len()
        };
        let _ = self.within(READER_PATIENCE, self.until(is_done)).await;
        self.until(|it| it.epoch() == epoch).await;
    }

    /// Notes that `member` was dialled, and which epoch it called current if it answered.
    pub fn note(&self, member: MemberId, current: Option<Epoch>) -> Option<Call> {
        let mut call = None;
        self.0
            .send_modify(|state| match state.config.cluster.seat_of(member) {
                Some(seat) if current == Some(state.epoch()) => {
                    state.absent.remove(seat);
                    state.calls[seat.index()] += 1;
                    call = Some(Call(self.clone(), state.epoch(), seat));
                }
                Some(seat) => _ = state.absent.insert(seat),
                None => {}
            });
        call
    }

    /// Gives `work` this long, and as long again each time that true handovers have come meanwhile.
    pub async fn within<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Result<T, LinkError> {
        let mut work = pin!(work);
        loop {
            let checked = self.0.borrow().checked;
            match tokio::time::timeout(limit, &mut work).await {
                Err(_) if self.0.borrow().checked > checked => {}
                outcome => return outcome.map_err(|_| LinkError::silent()),
            }
        }
    }

    /// Checks `run`, unless another connection has. Returns the cluster in the latest epoch that
    /// any has reached.
    pub async fn learn(&self, run: Vec<Arc<Handover>>) -> Result<Cluster, LinkError> {
        let directory = self.clone();
        let check = tokio::task::spawn_blocking(move || {
            let cluster = directory.config().learn(&run).map_err(LinkError::new)?;
            directory
                .0
                .send_modify(|it| it.checked = it.checked.max(cluster.epoch()));
            Ok(cluster)
        });
        check.await.map_err(LinkError::new)?
    }

    /// Moves on to the epoch of `later`, unless it is there already.
    pub fn advance(&self, later: Cluster) {
        self.0.send_if_modified(|state| {
            let is_news = later.epoch() > state.epoch().0;
            if is_news {
                let mut config = ClientConfig::clone(&state.config);
                config.cluster = later;
                *state = State::new(config);
            }
            is_news
        });
    }

    /// Takes in the file that its configuration was last given to reload, unless it has.
    pub fn refresh(&self) {
        let Some(file) = self.config().reloaded() else {
            return;
        };
        if file.epoch() > self.epoch().0 {
            self.advance(Cluster::clone(&file));
        }
        self.0.send_if_modified(|state| {
            let is_news = !state.file.as_ref().is_some_and(|it| Arc::ptr_eq(it, &file));
            if is_news {
                Arc::make_mut(&mut state.config).cluster.take_edits(&file);
                state.file = Some(file);
            }
            is_news
        });
    }

    /// The present epoch, and its members by seat.
    pub fn members(&self) -> (Arc<ClientConfig>, Vec<Endpoint>) {
        let config = self.config();
        let endpoints = (config.cluster.replicas.iter()).map(|it| Endpoint::new(self, &config, it));
        (config.clone(), endpoints.collect())
    }

    pub fn member(&self, id: MemberId) -> Result<Endpoint, Error> {
        let config = self.config();
        let member = config
            .cluster
            .member(id)
            .ok_or_else(|| no_such_member(&config, id))?;
        Ok(Endpoint::new(self, &config, member))
    }
}

/// The error for an id that no member of the cluster has.
pub fn no_such_member(config: &ClientConfig, replica: MemberId) -> Error {
    match (config.cluster.epoch(), config.cluster.replicas.len()) {
        (0, replicas) => Error::NoSuchReplica { replica, replicas },
        (epoch, _) => Error::NotAMember { replica, epoch },
    }
}

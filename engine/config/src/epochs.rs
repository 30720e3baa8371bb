//! Following a cluster from one epoch to the next.

use std::sync::Arc;

use alea_crypto::{Domain, LinkPublicKey, PublicKeys};
use alea_wire::membership::{Contact, Epoch, EpochConfig, Handover, MemberId};
use alea_wire::{ClusterId, ReplicaId, Signature, Subject};

use crate::chain::{self, Check};
use crate::{Cluster, ReplicaInfo};

/// `alea dkg` names each server's own client so, followed by the server's member id.
pub(crate) const OPERATOR: &str = "operator-";

/// The domain in which `subject` is signed.
pub fn signing_domain(subject: &Subject) -> Domain {
    match subject {
        Subject::Batch { .. } => Domain::Proof,
        Subject::Coin { .. } => Domain::Coin,
        Subject::Checkpoint { .. } => Domain::Checkpoint,
    }
}

impl Cluster {
    /// How many changes of members or keys lie behind it.
    pub fn epoch(&self) -> u32 {
        self.handovers.len() as u32
    }

    /// What stands at the start of everything that its present key signs.
    pub fn signing_id(&self) -> ClusterId {
        Epoch(self.epoch()).signing_id(self.id)
    }

    /// The replica whose member id this is.
    pub fn member(&self, id: MemberId) -> Option<&ReplicaInfo> {
        self.replicas.iter().find(|replica| replica.member == id)
    }

    /// The seat of the member with this id.
    pub fn seat_of(&self, id: MemberId) -> Option<ReplicaId> {
        self.member(id).map(|replica| replica.id)
    }

    /// The id that the holder of `key` had, if it was removed.
    pub fn former_member(&self, key: &LinkPublicKey) -> Option<MemberId> {
        self.departure(key).map(|(id, _)| id)
    }

    /// The same, with the first epoch that it was not a member of.
    pub fn departure(&self, key: &LinkPublicKey) -> Option<(MemberId, Epoch)> {
        self.handovers.iter().find_map(|handover| {
            let (id, _) = handover
                .epoch_config
                .departed
                .iter()
                .find(|it| it.1 == key.0)?;
            Some((*id, handover.epoch_config.epoch))
        })
    }

    /// Whether the client called `name` is the operator of a member that was removed. Its key lay
    /// on that server, so it ends with it, whatever a `cluster.toml` still lists.
    pub fn has_dismissed(&self, name: &str) -> bool {
        let id = name.strip_prefix(OPERATOR).and_then(|id| id.parse().ok());
        (id.zip(self.epoch_config()))
            .is_some_and(|(id, it)| id < it.next_id.0 && self.member(MemberId(id)).is_none())
    }

    pub(crate) fn epoch_config(&self) -> Option<&EpochConfig> {
        self.handovers.last().map(|handover| &handover.epoch_config)
    }

    /// The largest batch that any epoch allowed, and so that a block may have.
    pub fn block_bytes_max(&self) -> usize {
        (self.epoch_config()).map_or(self.batch_bytes_max, |it| it.batch_bytes_ever as usize)
    }

    /// Whether the key of `epoch`, the present one or an earlier one, signed `subject`. An earlier
    /// key counts for nothing past its epoch's end.
    pub fn has_signed(&self, epoch: Epoch, subject: &Subject, signature: &Signature) -> bool {
        let handover = self.handovers.get(epoch.0 as usize);
        if let Some(end) = handover.map(|it| it.checkpoint.statement.ledger)
            && let Subject::Checkpoint {
                position, log_hash, ..
            } = *subject
            && position >= end.position
            && (position, log_hash) != (end.position, end.log_hash)
        {
            return false;
        }
        let domain = signing_domain(subject);
        let message = subject.message(epoch.signing_id(self.id));
        if epoch.0 == self.epoch() {
            return self.keys.verify(domain, &message, &signature.0);
        }
        let key = match (epoch.0 as usize).checked_sub(1) {
            None => Some(&self.first_group_key),
            Some(before) => self
                .handovers
                .get(before)
                .map(|it| &it.epoch_config.group_key),
        };
        key.is_some_and(|key| alea_crypto::verify(key, domain, &message, &signature.0))
    }

    /// Moves on to the next epoch, if the present key signed `handover`.
    pub fn follow(&mut self, handover: Handover) -> Result<(), String> {
        self.extend(&[Arc::new(handover)], Check::All)
    }

    /// Follows those of `run`, which are in order, that it does not know yet: all of them or none.
    pub fn follow_all(&mut self, run: &[Arc<Handover>]) -> Result<(), String> {
        let known = run
            .iter()
            .take_while(|it| it.epoch_config.epoch.0 <= self.epoch());
        self.extend(&run[known.count()..], Check::All)
    }

    pub(crate) fn extend(&mut self, run: &[Arc<Handover>], check: Check) -> Result<(), String> {
        let Some(config) = run.last().map(|it| &it.epoch_config) else {
            return Ok(());
        };
        chain::check(
            self.id,
            (Epoch(self.epoch()), &self.keys.group_key()),
            run,
            check,
        )?;
        let share_keys = Vec::from_iter(config.members.iter().map(|it| it.share_key));
        let quorum = config.committee().quorum();
        let keys = PublicKeys::from_bytes(quorum, &config.group_key, &share_keys)
            .map_err(|cause| format!("in epoch {}, {cause}", config.epoch))?;
        let listed = self.listed();
        self.keys = Arc::new(keys);
        (self.version, self.batch_bytes_max) =
            (config.version.into(), config.batch_bytes_max as usize);
        self.handovers.extend_from_slice(run);
        self.settle(&listed);
        Ok(())
    }

    /// The members whose addresses its file gave.
    fn listed(&self) -> Vec<Contact> {
        let is_listed = |it: &&ReplicaInfo| !self.unlisted.contains(&it.link_key);
        Vec::from_iter(
            self.replicas
                .iter()
                .filter(is_listed)
                .map(ReplicaInfo::contact),
        )
    }

    /// Gives each member its addresses: those that a file has `listed`, since an operator may have
    /// chosen them, and else those of the latest handover.
    fn settle(&mut self, listed: &[Contact]) {
        let announced = match self.epoch_config() {
            Some(it) => Vec::from_iter(it.members.iter().map(|it| (it.id, it.contact.clone()))),
            None => Vec::from_iter(self.replicas.iter().map(|it| (it.member, it.contact()))),
        };
        (self.replicas, self.unlisted) = Default::default();
        for ((id, announced), seat) in announced.into_iter().zip(0..) {
            let chosen = listed.iter().find(|it| it.link_key == announced.link_key);
            if chosen.is_none() {
                self.unlisted.push(LinkPublicKey(announced.link_key));
            }
            let contact = chosen.cloned().unwrap_or(announced);
            (self.replicas).push(ReplicaInfo::new(ReplicaId(seat), id, contact));
        }
        let mut clients = std::mem::take(&mut self.clients);
        clients.retain(|client| !self.has_dismissed(&client.name));
        self.clients = clients;
    }

    /// Whether `other` is this cluster, in this or any other epoch.
    pub fn is_same(&self, other: &Self) -> bool {
        let (mut earlier, later) = match self.epoch() <= other.epoch() {
            true => (self.clone(), other),
            false => (other.clone(), self),
        };
        let identity = |cluster: &Self| {
            let keys = Vec::from_iter(cluster.replicas.iter().map(|replica| replica.link_key));
            (cluster.parameters(), cluster.keys.group_key(), keys)
        };
        let (past, run) = later.handovers.split_at(earlier.handovers.len());
        earlier.handovers == past
            && earlier.extend(run, Check::First).is_ok()
            && identity(&earlier) == identity(later)
    }

    /// Takes what an operator may edit from `file`: the clients, the tokens and the members' addresses.
    pub fn take_edits(&mut self, file: &Self) {
        self.clients.clone_from(&file.clients);
        self.tokens.clone_from(&file.tokens);
        self.settle(&file.listed());
    }
}

impl ReplicaInfo {
    /// The member with this `contact`, in `seat`.
    pub fn new(seat: ReplicaId, member: MemberId, contact: Contact) -> Self {
        let [peer_address, client_address, http_address] = contact.addresses;
        Self {
            id: seat,
            member,
            peer_address,
            client_address,
            http_address,
            link_key: LinkPublicKey(contact.link_key),
        }
    }

    /// A member of the first epoch, whose seat has the number of its id.
    pub(crate) fn founder(member: MemberId, contact: Contact) -> Self {
        Self::new(ReplicaId(member.0), member, contact)
    }

    /// Its addresses and key, as handovers give them.
    pub fn contact(&self) -> Contact {
        let addresses = [&self.peer_address, &self.client_address, &self.http_address];
        Contact {
            link_key: self.link_key.0,
            addresses: addresses.map(String::clone),
        }
    }
}

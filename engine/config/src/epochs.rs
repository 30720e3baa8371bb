//! Following a cluster from one epoch to the next.

use std::sync::Arc;

use alea_crypto::{Domain, LinkPublicKey, PublicKeys};
use alea_wire::membership::{Charter, Contact, Epoch, Handover, Member, MemberId};
use alea_wire::{ClusterId, ReplicaId, Signature, Subject};

use crate::document::Document;
use crate::{Cluster, ConfigError, ReplicaInfo};

const HANDOVER_KEYS: &[&str] = &["bytes"];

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
    pub fn member(&self, id: ReplicaId) -> Option<&ReplicaInfo> {
        self.replicas.iter().find(|replica| replica.member == id)
    }

    /// The id that the holder of `key` had, if it was removed.
    #[doc(hidden)]
    pub fn former_member(&self, key: &LinkPublicKey) -> Option<ReplicaId> {
        let mut former = self.handovers.iter().flat_map(|it| &it.charter.departed);
        former.find(|it| it.1 == key.0).map(|it| it.0.into())
    }

    /// The largest batch that any epoch allowed, and so that a block may have.
    #[doc(hidden)]
    pub fn block_bytes_max(&self) -> usize {
        let ever = |handover: &Handover| handover.charter.batch_bytes_ever as usize;
        self.handovers.last().map_or(self.batch_bytes_max, ever)
    }

    /// Whether the key of `epoch`, the present one or an earlier one, signed `subject`. An earlier
    /// key counts for nothing past its epoch's end.
    #[doc(hidden)]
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
        let domain = match subject {
            Subject::Batch { .. } => Domain::Proof,
            Subject::Coin { .. } => Domain::Coin,
            Subject::Checkpoint { .. } => Domain::Checkpoint,
        };
        let message = subject.message(epoch.signing_id(self.id));
        let is_signed = |keys: &Arc<PublicKeys>| keys.verify(domain, &message, &signature.0);
        (self
            .earlier_keys
            .iter()
            .chain([&self.keys])
            .nth(epoch.0 as usize))
        .is_some_and(is_signed)
    }

    /// Moves on to the next epoch, if the present key signed `handover`. Members that stay keep the
    /// addresses that they have here, since an operator may have chosen those.
    #[doc(hidden)]
    pub fn follow(&mut self, handover: Handover) -> Result<(), String> {
        let (epoch, checkpoint) = (Epoch(self.epoch()), &handover.checkpoint);
        let is_signed = handover.ends(epoch)
            && self.has_signed(
                epoch,
                &checkpoint.statement.subject(),
                &checkpoint.signature,
            );
        if !is_signed {
            return Err(format!(
                "the key of epoch {epoch} did not sign that handover"
            ));
        }
        let charter = &handover.charter;
        let keys =
            keys_of(charter).map_err(|cause| format!("in epoch {}, {cause}", charter.epoch))?;
        let replicas = (0..)
            .map(ReplicaId)
            .zip(&charter.members)
            .map(|(seat, member)| {
                let known = self.replica_with_key(&LinkPublicKey(member.contact.link_key));
                let contact = known.map_or(member.contact.clone(), ReplicaInfo::contact);
                ReplicaInfo::new(seat, member.id.into(), contact)
            });
        self.replicas = replicas.collect();
        (self.earlier_keys).push(std::mem::replace(&mut self.keys, Arc::new(keys)));
        (self.version, self.batch_bytes_max) =
            (charter.version.into(), charter.batch_bytes_max as usize);
        self.handovers.push(handover);
        Ok(())
    }

    /// Follows those of `handovers`, a chain from the first epoch on, that it does not know yet.
    #[doc(hidden)]
    pub fn follow_all(&mut self, handovers: &[Handover]) -> Result<(), String> {
        let mut new = handovers.iter().skip(self.handovers.len());
        new.try_for_each(|handover| self.follow(handover.clone()))
    }

    /// Whether `other` is this cluster, in this or any other epoch.
    #[doc(hidden)]
    pub fn is_same(&self, other: &Self) -> bool {
        let (mut earlier, later) = match self.epoch() <= other.epoch() {
            true => (self.clone(), other),
            false => (other.clone(), self),
        };
        let identity = |cluster: &Self| {
            let keys = Vec::from_iter(cluster.replicas.iter().map(|replica| replica.link_key));
            (cluster.parameters(), cluster.keys.group_key(), keys)
        };
        earlier.follow_all(&later.handovers).is_ok() && identity(&earlier) == identity(later)
    }

    /// Takes what an operator may edit from `file`: the clients, the tokens and the members' addresses.
    #[doc(hidden)]
    pub fn take_edits(&mut self, file: &Self) {
        self.clients.clone_from(&file.clients);
        self.tokens.clone_from(&file.tokens);
        for replica in &mut self.replicas {
            if let Some(edited) = file.replica_with_key(&replica.link_key) {
                *replica = ReplicaInfo::new(replica.id, replica.member, edited.contact());
            }
        }
    }

    /// Adds the past that a `cluster.toml` of a later epoch gives, if it leads to its present.
    pub(crate) fn read_past(&mut self, file: &Document) -> Result<(), ConfigError> {
        let handovers = read_handovers(file)?;
        if handovers.is_empty() {
            return Ok(());
        }
        let first_key = *file.hex("first_group_key")?;
        let first_keys = PublicKeys::from_bytes(1, &first_key, &[first_key]);
        let mut followed = Self {
            keys: Arc::new(first_keys.map_err(|cause| file.error(cause))?),
            ..self.clone()
        };
        let remedy = "Restore the file that `alea member cluster` wrote.";
        (followed.follow_all(&handovers))
            .map_err(|cause| file.error(format!("{cause}\n{remedy}")))?;
        followed.take_edits(self);
        (self.handovers, self.earlier_keys) = (handovers, followed.earlier_keys.clone());
        match *self == followed {
            true => Ok(()),
            false => Err(file.error(format!(
                "its replicas, keys or batch_bytes_max are not those of its last handover\n{remedy}"
            ))),
        }
    }
}

impl ReplicaInfo {
    #[doc(hidden)]
    pub fn new(seat: ReplicaId, member: ReplicaId, contact: Contact) -> Self {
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

    #[doc(hidden)]
    pub fn member_id(&self) -> MemberId {
        MemberId(self.member.0)
    }

    #[doc(hidden)]
    pub fn contact(&self) -> Contact {
        let addresses = [&self.peer_address, &self.client_address, &self.http_address];
        Contact {
            link_key: self.link_key.0,
            addresses: addresses.map(String::clone),
        }
    }
}

fn keys_of(charter: &Charter) -> Result<PublicKeys, alea_crypto::KeyError> {
    let share_keys = Vec::from_iter(charter.members.iter().map(|it: &Member| it.share_key));
    PublicKeys::from_bytes(
        charter.committee().quorum(),
        &charter.group_key,
        &share_keys,
    )
}

pub(crate) fn read_handovers(file: &Document) -> Result<Vec<Handover>, ConfigError> {
    let read = |table: &Document| {
        let text = table.required("bytes", table.text("bytes")?)?;
        let bytes = hex::decode(text.trim()).ok();
        let handover = bytes.and_then(|bytes| Handover::from_bytes(&bytes).ok());
        handover.ok_or_else(|| table.error("`bytes` is not a handover in hexadecimal"))
    };
    let tables = file.tables("handovers", HANDOVER_KEYS)?;
    tables.iter().map(read).collect()
}

pub(crate) fn handovers_toml(handovers: &[Handover]) -> String {
    let table = |handover: &Handover| {
        let (epoch, bytes) = (handover.charter.epoch, hex::encode(handover.to_bytes()));
        format!("\n# To epoch {epoch}.\n[[handovers]]\nbytes = \"{bytes}\"\n")
    };
    handovers.iter().map(table).collect()
}

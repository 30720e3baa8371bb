//! Who the members are in each epoch. Nodes are numbered once for the whole run, founders first.

use crate::keys::Keys;
use crate::plan::Plan;
use crate::{Config, Random, Simulation};
use alea_protocol::members::Membership;
use alea_protocol::{Flaw, Settings};
use alea_wire::membership::{Contact, Handover, LinkKey, MemberId};
use alea_wire::{Parameters, ReplicaId, Version};
use std::sync::Arc;

/// A set of nodes, by number. Twins, whose numbers may be higher, go by that of their sibling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Nodes(pub u128);

impl Nodes {
    pub const ALL: Self = Self(u128::MAX);

    pub fn of(nodes: impl IntoIterator<Item = usize>) -> Self {
        Self(nodes.into_iter().fold(0, |set, node| set | 1 << node))
    }

    pub fn contains(self, node: usize) -> bool {
        self.0 >> node & 1 == 1
    }
}

pub(crate) fn link_key(node: usize) -> LinkKey {
    [node as u8 + 1; 32]
}

pub(crate) fn node_of(key: &LinkKey) -> usize {
    usize::from(key[0]) - 1
}

pub(crate) fn contact(node: usize) -> Contact {
    Contact {
        link_key: link_key(node),
        addresses: [1, 2, 3].map(|port| format!("node-{node}:{port}")),
    }
}

/// What all nodes that are in an epoch know alike.
pub(crate) struct EpochState {
    pub membership: Membership,
    pub parameters: Parameters,
    pub version: Version,
    /// The members by seat, which is also by number.
    pub nodes: Vec<usize>,
    pub keys: Keys,
}

impl EpochState {
    /// The epoch that these handovers lead to.
    pub fn new(
        plan: &Plan,
        config: &Config,
        handovers: Vec<Arc<Handover>>,
        random: &mut Random,
    ) -> Self {
        let (mut parameters, mut version) = (plan.parameters, plan.version);
        let founder = |node| (MemberId(node as u16), link_key(node));
        let mut members = Vec::from_iter((0..config.replicas).map(founder));
        if let Some(next) = handovers.last().map(|it| &it.epoch_config) {
            members = Vec::from_iter(next.members.iter().map(|it| (it.id, it.contact.link_key)));
            let committee = parameters.committee.resized(members.len());
            parameters.committee = committee.expect("an epoch has members");
            parameters.batch_bytes_max = next.batch_bytes_max as usize;
            version = next.version.into();
        }
        let membership = Membership { members, handovers };
        let cluster = membership.epoch().signing_id(parameters.cluster);
        let is_small = config.flaw == Some(Flaw::SmallQuorum);
        let threshold = parameters.committee.quorum() - usize::from(is_small);
        Self {
            keys: match config.real_crypto {
                true => Keys::real(cluster, threshold, parameters.committee.size(), random),
                false => Keys::stand_in(cluster, threshold),
            },
            nodes: membership.members.iter().map(|it| node_of(&it.1)).collect(),
            membership,
            parameters,
            version,
        }
    }

    pub fn seat_of(&self, node: usize) -> Option<ReplicaId> {
        Some(ReplicaId(self.nodes.binary_search(&node).ok()? as u16))
    }

    /// Whether `node` was a member of an earlier epoch, and is none of this.
    pub fn has_removed(&self, node: usize) -> bool {
        self.membership.former().any(|it| node_of(&it.1) == node)
    }

    pub fn settings(&self, plan: &Plan, config: &Config, me: ReplicaId) -> Settings {
        let seed = me.0.into();
        let mut settings = Settings::new(self.parameters, me, plan.batch_size, plan.pipeline, seed);
        (settings.version, settings.limits) = (self.version, plan.limits);
        settings.flaw = config.flaw;
        settings
    }
}

impl Simulation {
    /// The latest epoch.
    pub(crate) fn present(&self) -> &EpochState {
        &self.epochs[self.last_epoch()]
    }

    /// The epoch that a node is in, or will start in.
    pub(crate) fn epoch_of(&self, node: usize) -> &EpochState {
        &self.epochs[self.nodes[node].data.epoch]
    }

    pub(crate) fn last_epoch(&self) -> usize {
        self.epochs.len() - 1
    }

    /// Whether a node does not lie, and is not down for good.
    pub(crate) fn is_sound(&self, node: usize) -> bool {
        self.nodes[node].liar.is_none() && !self.nodes[node].is_gone
    }

    /// The sound members of the latest epoch.
    pub(crate) fn correct(&self) -> impl Iterator<Item = usize> + Clone {
        let members = self.present().nodes.iter().copied();
        members.filter(|&node| self.is_sound(node))
    }

    /// The first node has stored this handover.
    pub(crate) fn begin_epoch(&mut self, handover: Handover) {
        let mut handovers = self.present().membership.handovers.clone();
        handovers.push(Arc::new(handover));
        let next = EpochState::new(&self.plan, &self.config, handovers, &mut self.random);
        self.checker.begin_epoch(next.parameters, next.version);
        self.epochs.push(next);
        self.coverage.add("epochs", 1);
        self.choose_entrances();
    }
}

//! What the machine is told of its epoch, and what becomes of its news of the members.

use super::dkg_verifier::DkgVerifier;
use alea_config::{Cluster, ReplicaConfig};
use alea_protocol::members::{Enrolment, Membership, Status};
use alea_wire::Round;
use alea_wire::membership::Misstep;
use alea_wire::membership::inquiry::Pending;

/// What the rules for a change need to know of the cluster's present epoch.
pub fn membership(cluster: &Cluster) -> Membership {
    let members = cluster.replicas.iter();
    Membership {
        members: members.map(|it| (it.member, it.link_key.0)).collect(),
        handovers: cluster.handovers.clone(),
    }
}

pub(crate) fn standing(config: &ReplicaConfig) -> Status {
    let (cluster, key) = (&config.cluster, config.link_key.public());
    match cluster.replica_with_key(&key) {
        Some(_) if config.has_share => Status::Voter,
        Some(_) => Status::Observer,
        None if cluster.former_member(&key).is_some() => Status::Outgoing,
        None => Status::Learner,
    }
}

pub(crate) fn enrolment(config: &ReplicaConfig, reconfigs: Vec<(Round, Vec<u8>)>) -> Enrolment {
    let (cluster, status) = (&config.cluster, standing(config));
    match status {
        Status::Learner => tracing::info!("waiting until the members vote this replica in"),
        Status::Outgoing => {
            tracing::info!("no longer a member; serving the others until they have the handover")
        }
        Status::Voter | Status::Observer => {}
    }
    Enrolment {
        membership: membership(cluster),
        link_key: config.link_key.public().0,
        status,
        reconfigs,
        dkg_verifier: Box::new(DkgVerifier(cluster.id)),
    }
}

pub(super) fn tell_operator(before: &Pending, now: &Pending) {
    if let Some((change, ..)) = now
        .attempt
        .as_ref()
        .filter(|_| now.attempts > before.attempts)
    {
        let removed = Vec::from_iter(change.remove.iter().map(|id| id.0));
        let (attempt, added) = (now.attempts, change.add.len());
        tracing::info!(attempt, added, ?removed, "a quorum has voted for a change");
    }
    if let Some(failure) = now
        .failure
        .filter(|_| (now.failure, now.attempts) != (before.failure, before.attempts))
    {
        let (culprit, fault) = (failure.culprit.0, failure.misstep.name());
        let remedy = match failure.misstep {
            Misstep::LostSecret => "vote again",
            Misstep::BadDealing | Misstep::FalseComplaint => {
                "vote again without that member, unless it has just lost its disk"
            }
        };
        tracing::error!(culprit, fault, "the change is thrown away; {remedy}");
    }
}

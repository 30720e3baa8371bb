//! The cryptography behind the protocol's rules for a change of members.

use alea_config::Cluster;
use alea_crypto::LinkPublicKey;
use alea_crypto::dkg::{Abort, Ceremony, ExchangeKey};
use alea_protocol::members::{self, Sitting, Tenure};
use alea_wire::membership::{LinkKey, PointKey};
use alea_wire::{ClusterId, Committee};

/// The ceremony of `alea dkg`, bound to one attempt in one epoch of one cluster.
pub(crate) fn ceremony(cluster: ClusterId, sitting: &Sitting) -> Ceremony {
    let mut context = blake3::Hasher::new_derive_key("alea v2 key ceremony");
    context.update(&sitting.epoch.signing_id(cluster).0);
    context.update(&sitting.attempt.to_le_bytes());
    for (link_key, exchange_key) in &sitting.participants {
        context.update(link_key).update(exchange_key);
    }
    let committee = Committee::new(sitting.participants.len()).expect("a change leaves members");
    let participants = sitting.participants.iter();
    Ceremony {
        context: context.finalize().into(),
        threshold: committee.quorum(),
        participants: participants.map(|it| (LinkPublicKey(it.0), it.1)).collect(),
    }
}

/// What the rules for a change need to know of the cluster's present epoch.
pub fn tenure(cluster: &Cluster) -> Tenure {
    let members = cluster.replicas.iter();
    Tenure {
        members: members.map(|it| (it.member_id(), it.link_key.0)).collect(),
        handovers: cluster.handovers.clone(),
    }
}

#[derive(Debug)]
pub(crate) struct Notary(pub(crate) ClusterId);

impl members::Notary for Notary {
    fn is_signed(&self, key: &LinkKey, message: &[u8], signature: &[u8; 64]) -> bool {
        LinkPublicKey(*key).has_signed(message, signature)
    }

    fn keys(&self, sitting: &Sitting) -> Result<Vec<PointKey>, usize> {
        let keys = ceremony(self.0, sitting).keys(&sitting.dealings);
        keys.map_err(|abort| match abort {
            Abort::Contribution { sender, .. } => sender.into(),
            _ => unreachable!("only a contribution can keep the keys from being added up"),
        })
    }

    fn upholds(&self, sitting: &Sitting, accuser: usize, dealer: usize, secret: &[u8; 32]) -> bool {
        let (key, dealing) = (ExchangeKey::from_bytes(secret), &sitting.dealings[dealer]);
        key.public() == sitting.participants[accuser].1
            && !ceremony(self.0, sitting).has_good_share(
                dealer as u16,
                dealing,
                accuser as u16,
                &key,
            )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use alea_protocol::members::Notary as _;
    use alea_wire::membership::Epoch;

    fn link(place: usize) -> alea_crypto::LinkKey {
        alea_crypto::LinkKey::from_bytes(&[place as u8; 32])
    }

    fn secret(place: usize) -> [u8; 32] {
        [100 + place as u8; 32]
    }

    fn sitting() -> Sitting {
        let keys = |place| {
            (
                link(place).public().0,
                ExchangeKey::from_bytes(&secret(place)).public(),
            )
        };
        let mut sitting = Sitting {
            epoch: Epoch(3),
            attempt: 2,
            participants: (0..4).map(keys).collect(),
            dealings: Vec::new(),
        };
        let ceremony = ceremony(ClusterId::default(), &sitting);
        sitting.dealings =
            Vec::from_iter((0..4).map(|place| ceremony.contribute(place as u16, &link(place))));
        sitting
    }

    #[test]
    fn a_complaint_is_upheld_only_with_the_true_secret_and_a_bad_share() {
        let (notary, mut sitting) = (Notary(ClusterId::default()), sitting());
        assert!(!notary.upholds(&sitting, 1, 2, &secret(1)));
        assert!(!notary.upholds(&sitting, 1, 2, &secret(0)));

        // Dealer 2 seals the share of participant 1 to another key.
        let mut misled = ceremony(notary.0, &sitting);
        misled.participants[1].1 = misled.participants[0].1;
        sitting.dealings[2] = misled.contribute(2, &link(2));
        assert_eq!(notary.keys(&sitting).map(|keys| keys.len()), Ok(5));
        assert!(notary.upholds(&sitting, 1, 2, &secret(1)));
        assert!(!notary.upholds(&sitting, 0, 2, &secret(0)));
        assert!(!notary.upholds(&sitting, 1, 3, &secret(1)));
    }

    #[test]
    fn dealings_count_only_in_their_own_attempt_and_epoch() {
        let (notary, sitting) = (Notary(ClusterId::default()), sitting());
        let (attempt, epoch) = (sitting.attempt + 1, sitting.epoch.next());
        assert!(notary.keys(&sitting).is_ok());
        assert_eq!(
            notary.keys(&Sitting {
                attempt,
                ..sitting.clone()
            }),
            Err(0)
        );
        assert_eq!(
            notary.keys(&Sitting {
                epoch,
                ..sitting.clone()
            }),
            Err(0)
        );
        let mut torn = sitting;
        torn.dealings[3].truncate(100);
        assert_eq!(notary.keys(&torn), Err(3));
    }
}

//! The cryptography behind the protocol's rules for a change of members.

use alea_crypto::LinkPublicKey;
use alea_crypto::dkg::{Abort, Ceremony, ExchangeKey};
use alea_protocol::members::{self, Transcript};
use alea_wire::membership::{LinkKey, PointKey};
use alea_wire::{ClusterId, Committee};

/// The ceremony of `alea dkg`, bound to one attempt in one epoch of one cluster.
pub(crate) fn ceremony(cluster: ClusterId, transcript: &Transcript) -> Ceremony {
    let mut context = blake3::Hasher::new_derive_key("alea v2 key ceremony");
    context.update(&transcript.epoch.signing_id(cluster).0);
    context.update(&transcript.attempt.to_le_bytes());
    for (link_key, exchange_key) in &transcript.participants {
        context.update(link_key).update(exchange_key);
    }
    let committee = Committee::new(transcript.participants.len()).expect("a change leaves members");
    let participants = transcript.participants.iter();
    Ceremony {
        context: context.finalize().into(),
        threshold: committee.quorum(),
        participants: participants.map(|it| (LinkPublicKey(it.0), it.1)).collect(),
    }
}

#[derive(Debug)]
pub(crate) struct DkgVerifier(pub(crate) ClusterId);

impl members::DkgVerifier for DkgVerifier {
    fn is_signed(&self, key: &LinkKey, message: &[u8], signature: &[u8; 64]) -> bool {
        LinkPublicKey(*key).has_signed(message, signature)
    }

    fn keys(&self, transcript: &Transcript) -> Result<Vec<PointKey>, usize> {
        let keys = ceremony(self.0, transcript).keys(&transcript.dealings);
        keys.map_err(|abort| match abort {
            Abort::Contribution { sender, .. } => sender.into(),
            _ => unreachable!("only a contribution can keep the keys from being added up"),
        })
    }

    fn upholds(
        &self,
        transcript: &Transcript,
        accuser: usize,
        dealer: usize,
        secret: &[u8; 32],
    ) -> bool {
        let key = ExchangeKey::from_bytes(secret);
        let dealing = &transcript.dealings[dealer];
        key.public() == transcript.participants[accuser].1
            && !ceremony(self.0, transcript).has_good_share(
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
    use alea_protocol::members::DkgVerifier as _;
    use alea_wire::membership::Epoch;

    fn link(place: usize) -> alea_crypto::LinkKey {
        alea_crypto::LinkKey::from_bytes(&[place as u8; 32])
    }

    fn secret(place: usize) -> [u8; 32] {
        [100 + place as u8; 32]
    }

    fn transcript() -> Transcript {
        let keys = |place| {
            (
                link(place).public().0,
                ExchangeKey::from_bytes(&secret(place)).public(),
            )
        };
        let mut transcript = Transcript {
            epoch: Epoch(3),
            attempt: 2,
            participants: (0..4).map(keys).collect(),
            dealings: Vec::new(),
        };
        let ceremony = ceremony(ClusterId::default(), &transcript);
        transcript.dealings =
            Vec::from_iter((0..4).map(|place| ceremony.contribute(place as u16, &link(place))));
        transcript
    }

    #[test]
    fn a_complaint_is_upheld_only_with_the_true_secret_and_a_bad_share() {
        let (dkg_verifier, mut transcript) = (DkgVerifier(ClusterId::default()), transcript());
        assert!(!dkg_verifier.upholds(&transcript, 1, 2, &secret(1)));
        assert!(!dkg_verifier.upholds(&transcript, 1, 2, &secret(0)));

        // Dealer 2 seals the share of participant 1 to another key.
        let mut misled = ceremony(dkg_verifier.0, &transcript);
        misled.participants[1].1 = misled.participants[0].1;
        transcript.dealings[2] = misled.contribute(2, &link(2));
        assert_eq!(dkg_verifier.keys(&transcript).map(|keys| keys.len()), Ok(5));
        assert!(dkg_verifier.upholds(&transcript, 1, 2, &secret(1)));
        assert!(!dkg_verifier.upholds(&transcript, 0, 2, &secret(0)));
        assert!(!dkg_verifier.upholds(&transcript, 1, 3, &secret(1)));
    }

    #[test]
    fn dealings_count_only_in_their_own_attempt_and_epoch() {
        let (dkg_verifier, transcript) = (DkgVerifier(ClusterId::default()), transcript());
        let (attempt, epoch) = (transcript.attempt + 1, transcript.epoch.next());
        assert!(dkg_verifier.keys(&transcript).is_ok());
        assert_eq!(
            dkg_verifier.keys(&Transcript {
                attempt,
                ..transcript.clone()
            }),
            Err(0)
        );
        assert_eq!(
            dkg_verifier.keys(&Transcript {
                epoch,
                ..transcript.clone()
            }),
            Err(0)
        );
        let mut torn = transcript;
        torn.dealings[3].truncate(100);
        assert_eq!(dkg_verifier.keys(&torn), Err(3));
    }
}

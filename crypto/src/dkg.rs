//! Key generation without a dealer: Pedersen's protocol with proofs of knowledge, as in figure 1 of
//! Komlo and Goldberg's FROST (eprint 2020/852), with keys in G2.
//!
//! Every participant deals a random polynomial, and the cluster's is their sum. A contribution
//! holds Feldman commitments to the coefficients, a Schnorr proof that its sender knows the first
//! (which stops it from choosing the group key), and one share per participant in a NaCl sealed
//! box. It is signed, so whatever is wrong with it is its sender's fault. Any fault aborts. A
//! participant can show all that its share is bad by revealing its exchange key.
//!
//! The caller must make sure that all participants saw the same contributions.

use crate::curve::{G2, Scalar};
use crate::keys::random_scalar;
use crate::{LinkKey, LinkPublicKey, PublicKeys, SecretShare, interpolation};
use crypto_box::aead::OsRng;
use zeroize::Zeroizing;

const POINT_BYTES: usize = 96;
const SCALAR_BYTES: usize = 32;
const SEALED_BYTES: usize = SCALAR_BYTES + crypto_box::SEALBYTES;
const SIGNATURE_BYTES: usize = 64;

/// The X25519 key that opens one participant's shares. It is wiped when dropped.
pub struct ExchangeKey(crypto_box::SecretKey);

impl ExchangeKey {
    /// The key with these secret bytes, which should be random.
    pub fn from_bytes(secret: &[u8; 32]) -> Self {
        Self((*secret).into())
    }

    /// The public half.
    pub fn public(&self) -> [u8; 32] {
        self.0.public_key().to_bytes()
    }
}

/// What all participants agree on before they contribute.
#[derive(Clone, Debug)]
pub struct Ceremony {
    /// A hash of everything agreed, which no other ceremony shares.
    pub context: [u8; 32],
    /// How many shares will make a signature: from 1 to the number of participants.
    pub threshold: usize,
    /// Each participant's signing key and public exchange key.
    pub participants: Vec<(LinkPublicKey, [u8; 32])>,
}

/// Why a ceremony must be started afresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Abort {
    /// A contribution is bad.
    #[error("the contribution of participant {sender} {fault}")]
    Contribution {
        /// Its sender.
        sender: u16,
        /// What is wrong with it.
        fault: &'static str,
    },
    /// The contributions add up to a zero key. The last to deal can do that to one share key, which
    /// is then its own, or else comes with a bad share.
    #[error("the contributions cancel each other")]
    Degenerate,
}

impl Ceremony {
    /// Deals participant `me`'s polynomial, which is then forgotten. The result is public.
    pub fn contribute(&self, me: u16, key: &LinkKey) -> Vec<u8> {
        let coefficients = (0..self.threshold).map(|_| random_scalar(&mut rand::rng()));
        self.deal(me, key, &Zeroizing::new(Vec::from_iter(coefficients)))
    }

    fn deal(&self, me: u16, key: &LinkKey, coefficients: &[Scalar]) -> Vec<u8> {
        let commitments: Vec<_> = coefficients
            .iter()
            .map(|c| G2::public_key(c).compress())
            .collect();
        let nonce = Zeroizing::new(random_scalar(&mut rand::rng()));
        let announcement = G2::public_key(&nonce).compress();
        let response =
            *nonce + coefficients[0] * self.challenge(me, &commitments[0], &announcement);

        let mut body = [
            commitments.as_flattened(),
            &announcement,
            &*response.to_be_bytes(),
        ]
        .concat();
        for (x, (_, exchange)) in (1..).zip(&self.participants) {
            let share = Zeroizing::new(interpolation::evaluate(coefficients, x));
            let sealed =
                crypto_box::PublicKey::from(*exchange).seal(&mut OsRng, &*share.to_be_bytes());
            body.extend(sealed.expect("32 bytes fit in a sealed box"));
        }
        self.signed(me, key, body)
    }

    /// The length of every contribution.
    pub fn contribution_bytes(&self) -> usize {
        let points = (self.threshold + 1) * POINT_BYTES;
        points + SCALAR_BYTES + self.participants.len() * SEALED_BYTES + SIGNATURE_BYTES
    }

    /// Checks one contribution from each participant, in order, and adds them up.
    ///
    /// # Panics
    /// If their number is not that of the participants.
    pub fn finish(
        &self,
        me: u16,
        key: &ExchangeKey,
        contributions: &[Vec<u8>],
    ) -> Result<(PublicKeys, SecretShare), Abort> {
        assert_eq!(contributions.len(), self.participants.len());
        let mut secret = Zeroizing::new(Scalar::default());
        let keys = self.add_up(contributions, |sender, contribution| {
            let (commitments, share) = self.open(sender, contribution, me, key)?;
            *secret = *secret + *share;
            Ok(commitments)
        })?;
        let keys = PublicKeys::from_bytes(self.threshold, &keys[0], &keys[1..]);
        let share = SecretShare::from_bytes(me, &secret.to_be_bytes());
        keys.ok().zip(share.ok()).ok_or(Abort::Degenerate)
    }

    /// The compressed group key and then the share keys, as anyone can work them out. No share is
    /// checked, and a key may be zero.
    pub fn keys(&self, contributions: &[Vec<u8>]) -> Result<Vec<[u8; POINT_BYTES]>, Abort> {
        self.add_up(contributions, |sender, contribution| {
            Ok(self.check(sender, contribution)?.0)
        })
    }

    fn add_up(
        &self,
        contributions: &[Vec<u8>],
        mut commitments_of: impl FnMut(u16, &[u8]) -> Result<Vec<G2>, &'static str>,
    ) -> Result<Vec<[u8; POINT_BYTES]>, Abort> {
        let mut columns = vec![Vec::new(); self.threshold];
        for (sender, contribution) in (0..).zip(contributions) {
            let commitments = commitments_of(sender, contribution)
                .map_err(|fault| Abort::Contribution { sender, fault })?;
            columns
                .iter_mut()
                .zip(commitments)
                .for_each(|(column, point)| column.push(point));
        }
        let ones = vec![Scalar::from_u64(1); contributions.len()];
        let sums: Vec<_> = columns
            .iter()
            .map(|column| G2::combination(column, &ones))
            .collect();
        let share_keys = (1..=ones.len() as u64).map(|x| evaluate(&sums, x));
        let keys = [sums[0]].into_iter().chain(share_keys);
        Ok(keys.map(|key| key.compress()).collect())
    }

    /// Whether the share that `sender` dealt to participant `me`, whose key this is, is good.
    pub fn has_good_share(
        &self,
        sender: u16,
        contribution: &[u8],
        me: u16,
        key: &ExchangeKey,
    ) -> bool {
        self.open(sender, contribution, me, key).is_ok()
    }

    /// What anyone can check. Returns the commitments and the sealed shares.
    fn check<'a>(
        &self,
        sender: u16,
        contribution: &'a [u8],
    ) -> Result<(Vec<G2>, &'a [u8]), &'static str> {
        let (body, signature) =
            contribution.split_at(contribution.len().saturating_sub(SIGNATURE_BYTES));
        let signer = self.participants[usize::from(sender)].0;
        if !signer.has_signed(&self.statement(sender, body), signature) {
            return Err(
                "lacks its signature for this ceremony: it was altered, or made from other hello files",
            );
        }
        if contribution.len() != self.contribution_bytes() {
            return Err("has the wrong size");
        }
        let (points, rest) = body.split_at((self.threshold + 1) * POINT_BYTES);
        let (response, sealed) = rest.split_at(SCALAR_BYTES);
        let (encoded, _) = points.as_chunks::<POINT_BYTES>();
        let points = encoded
            .iter()
            .map(G2::decompress_checked)
            .collect::<Option<Vec<_>>>();
        let mut commitments = points.ok_or("holds an invalid point")?;

        let challenge = self.challenge(sender, &encoded[0], &encoded[self.threshold]);
        let expected = G2::combination(
            &[commitments[self.threshold], commitments[0]],
            &[Scalar::from_u64(1), challenge],
        );
        if G2::public_key(&Scalar::reduce(response)) != expected {
            return Err("does not prove that its sender knows its secret");
        }
        commitments.truncate(self.threshold);
        Ok((commitments, sealed))
    }

    fn open(
        &self,
        sender: u16,
        contribution: &[u8],
        me: u16,
        key: &ExchangeKey,
    ) -> Result<(Vec<G2>, Zeroizing<Scalar>), &'static str> {
        let (commitments, sealed) = self.check(sender, contribution)?;
        let opened = key
            .0
            .unseal(&sealed[usize::from(me) * SEALED_BYTES..][..SEALED_BYTES]);
        let opened =
            Zeroizing::new(opened.map_err(|_| "holds a share that this participant cannot open")?);
        let share = Zeroizing::new(Scalar::reduce(&opened));
        if G2::public_key(&share) != evaluate(&commitments, u64::from(me) + 1) {
            return Err("holds a share for this participant that does not match its commitments");
        }
        Ok((commitments, share))
    }

    fn signed(&self, me: u16, key: &LinkKey, mut body: Vec<u8>) -> Vec<u8> {
        body.extend(key.sign(&self.statement(me, &body)));
        body
    }

    /// No TLS handshake signs anything that starts like this.
    fn statement(&self, sender: u16, body: &[u8]) -> Vec<u8> {
        [
            &b"alea v1 key ceremony contribution"[..],
            &self.context,
            &sender.to_le_bytes(),
            body,
        ]
        .concat()
    }

    fn challenge(&self, sender: u16, commitment: &[u8], announcement: &[u8]) -> Scalar {
        let mut hasher = blake3::Hasher::new_derive_key("alea v1 key ceremony challenge");
        hasher.update(&self.context).update(&sender.to_le_bytes());
        hasher.update(commitment).update(announcement);
        let mut wide = [0; 64];
        hasher.finalize_xof().fill(&mut wide);
        Scalar::reduce(&wide)
    }
}

/// The committed polynomial at `x`, in the exponent.
fn evaluate(commitments: &[G2], x: u64) -> G2 {
    let powers = std::iter::successors(Some(Scalar::from_u64(1)), |power| {
        Some(*power * Scalar::from_u64(x))
    });
    G2::combination(
        commitments,
        &powers.take(commitments.len()).collect::<Vec<_>>(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Domain, Signer};

    struct Room {
        ceremony: Ceremony,
        keys: Vec<(LinkKey, ExchangeKey)>,
        contributions: Vec<Vec<u8>>,
    }

    impl Room {
        fn new(size: u8, threshold: usize) -> Self {
            let keys: Vec<_> = (1..=size)
                .map(|n| {
                    (
                        LinkKey::from_bytes(&[n; 32]),
                        ExchangeKey::from_bytes(&[n; 32]),
                    )
                })
                .collect();
            let participants = keys
                .iter()
                .map(|(link, exchange)| (link.public(), exchange.public()))
                .collect();
            let ceremony = Ceremony {
                context: [7; 32],
                threshold,
                participants,
            };
            let contributions = (0..)
                .zip(&keys)
                .map(|(me, (link, _))| ceremony.contribute(me, link))
                .collect();
            Self {
                ceremony,
                keys,
                contributions,
            }
        }

        fn finish(&self, me: u16) -> Result<(PublicKeys, SecretShare), Abort> {
            self.ceremony
                .finish(me, &self.keys[usize::from(me)].1, &self.contributions)
        }

        /// Participant 2 signs something else. Returns what participant 0 holds against it.
        fn cheat(alter: impl FnOnce(&Self, &mut Vec<u8>)) -> &'static str {
            let mut room = Self::new(4, 3);
            let mut body = room.contributions[2].clone();
            body.truncate(body.len() - SIGNATURE_BYTES);
            alter(&room, &mut body);
            room.contributions[2] = room.ceremony.signed(2, &room.keys[2].0, body);
            match room.finish(0) {
                Err(Abort::Contribution { sender: 2, fault }) => fault,
                other => panic!("not blamed: {other:?}"),
            }
        }
    }

    #[test]
    fn all_participants_get_shares_of_one_key_that_signs() {
        for (size, threshold) in [(1, 1), (4, 3), (7, 5)] {
            let room = Room::new(size, threshold);
            let (keys, _) = room.finish(0).unwrap();
            let signer = |me| {
                let (own, share) = room.finish(me).unwrap();
                assert!(own == keys && share.matches(&keys));
                Signer::new(own.into(), share)
            };
            let shares: Vec<_> = (0..size.into())
                .rev()
                .map(|me| (me, signer(me).sign(Domain::Proof, b"m")))
                .collect();
            let signature = signer(0).combine(Domain::Proof, b"m", &shares).unwrap();
            assert!(keys.verify(Domain::Proof, b"m", &signature));
        }
    }

    #[test]
    fn every_kind_of_bad_contribution_names_its_sender() {
        let first_share = 4 * POINT_BYTES + SCALAR_BYTES;
        assert!(Room::cheat(|_, body| body.push(0)).contains("wrong size"));
        assert!(Room::cheat(|_, body| body[..POINT_BYTES].fill(0)).contains("invalid point"));
        assert!(Room::cheat(|_, body| body[first_share] ^= 1).contains("cannot open"));
        let copied = Room::cheat(|room, body| {
            body[..first_share].copy_from_slice(&room.contributions[1][..first_share])
        });
        assert!(copied.contains("knows its secret"));
        let wrong_share = Room::cheat(|room, body| {
            let sealed = room.keys[0]
                .1
                .0
                .public_key()
                .seal(&mut OsRng, &[1; 32])
                .unwrap();
            body[first_share..][..SEALED_BYTES].copy_from_slice(&sealed);
        });
        assert!(wrong_share.contains("does not match"));
    }

    #[test]
    fn the_last_dealer_can_make_its_own_key_zero_with_good_shares() {
        let mut room = Room::new(4, 3);
        let (ceremony, (link, exchange)) = (&room.ceremony, &room.keys[3]);
        let share = |(sender, it): (u16, &Vec<u8>)| ceremony.open(sender, it, 3, exchange);
        let shares = (0..3).zip(&room.contributions).map(share);
        let sum = shares.fold(Scalar::default(), |sum, it| sum + *it.unwrap().1);
        let one = Scalar::from_u64(1);
        room.contributions[3] = ceremony.deal(3, link, &[-sum - Scalar::from_u64(20), one, one]);
        let keys = room.ceremony.keys(&room.contributions).unwrap();
        let zero: [u8; POINT_BYTES] = std::array::from_fn(|at| if at == 0 { 0xc0 } else { 0 });
        assert!(keys[4] == zero && !keys[..4].contains(&zero));
        assert!(matches!(room.finish(0), Err(Abort::Degenerate)));
    }

    #[test]
    fn a_contribution_to_another_ceremony_is_refused() {
        let mut room = Room::new(4, 3);
        let other = Ceremony {
            context: [8; 32],
            ..room.ceremony.clone()
        };
        room.contributions[3] = other.contribute(3, &room.keys[3].0);
        assert!(matches!(
            room.finish(1),
            Err(Abort::Contribution { sender: 3, .. })
        ));
    }
}

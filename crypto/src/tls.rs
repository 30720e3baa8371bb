//! Mutual TLS 1.3 in which each side is known by a pinned Ed25519 key.
//!
//! Keys travel as raw public keys (RFC 7250): no certificates, names or expiry dates. Sessions are
//! never resumed, so every connection proves possession of a key that is allowed at that moment.

use std::fmt;
use std::sync::{Arc, LazyLock};

use rand::CryptoRng;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::ring::{cipher_suite, kx_group, sign::any_eddsa_type};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, ClientConfig, ClientConnection, CommonState, DigitallySignedStruct,
    DistinguishedName, Error, PeerIncompatible, ServerConfig, SignatureScheme, version::TLS13,
};
use zeroize::Zeroizing;

/// The DER that precedes an Ed25519 public key in a SubjectPublicKeyInfo (RFC 8410).
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
/// The DER that precedes an Ed25519 seed in a PKCS #8 document (RFC 8410).
const SECRET_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// The cipher suites and key exchange that every TLS connection uses.
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| {
    let cipher_suites = vec![
        cipher_suite::TLS13_AES_128_GCM_SHA256,
        cipher_suite::TLS13_AES_256_GCM_SHA384,
        cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
    ];
    // rustls deprecates this provider for lacking post-quantum key exchange: a documented limit.
    #[allow(deprecated)]
    let ring = rustls::crypto::ring::default_provider();
    Arc::new(CryptoProvider {
        cipher_suites,
        // The default starts with P-384, which would let a stranger cost far more CPU per handshake.
        kx_groups: vec![kx_group::X25519, kx_group::SECP256R1],
        ..ring
    })
});

/// The Ed25519 public key by which a replica or a client is known.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LinkPublicKey(pub [u8; 32]);

impl LinkPublicKey {
    /// Whether its holder made `signature` with [`LinkKey::sign`].
    pub fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        let key = UnparsedPublicKey::new(&ED25519, self.0);
        key.verify(message, signature).is_ok()
    }

    fn from_der(der: &[u8]) -> Option<Self> {
        Some(Self(der.strip_prefix(PUBLIC_PREFIX)?.try_into().ok()?))
    }
}

impl fmt::Display for LinkPublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for LinkPublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LinkPublicKey({self})")
    }
}

/// The secret behind a [`LinkPublicKey`]. It is wiped when dropped.
#[derive(Clone)]
pub struct LinkKey {
    seed: Box<Zeroizing<[u8; 32]>>,
    public: LinkPublicKey,
}

impl LinkKey {
    /// A fresh key.
    pub fn generate<R: CryptoRng + ?Sized>(rng: &mut R) -> Self {
        let mut seed = Zeroizing::new([0; 32]);
        rng.fill_bytes(&mut *seed);
        Self::from_bytes(&seed)
    }

    /// The key with this RFC 8032 seed.
    pub fn from_bytes(seed: &[u8; 32]) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed");
        let public = pair
            .public_key()
            .as_ref()
            .try_into()
            .expect("a public key has 32 bytes");
        Self {
            seed: Box::new(Zeroizing::new(*seed)),
            public: LinkPublicKey(public),
        }
    }

    /// The seed.
    pub fn to_bytes(&self) -> Zeroizing<[u8; 32]> {
        (*self.seed).clone()
    }

    /// The public half.
    pub fn public(&self) -> LinkPublicKey {
        self.public
    }

    /// Signs a message, which must start with words that no TLS handshake signs.
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        let pair =
            Ed25519KeyPair::from_seed_unchecked(&self.seed[..]).expect("any 32 bytes are a seed");
        (pair.sign(message).as_ref().try_into()).expect("a signature has 64 bytes")
    }

    fn certified(&self) -> Arc<CertifiedKey> {
        let secret = Zeroizing::new([SECRET_PREFIX, &self.seed[..]].concat());
        let signer = any_eddsa_type(&secret[..].into()).expect("the document is well formed");
        let public = [PUBLIC_PREFIX, &self.public.0].concat();
        Arc::new(CertifiedKey::new(vec![public.into()], signer))
    }
}

impl fmt::Debug for LinkKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LinkKey(public {}, secret redacted)", self.public)
    }
}

/// Settings for dialling the holder of `expected`, and nobody else.
pub fn client_config(key: &LinkKey, expected: LinkPublicKey) -> Arc<ClientConfig> {
    let mut config = ClientConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[&TLS13])
        .expect("the provider has TLS 1.3 suites")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Pinned(Arc::new(move |key| *key == expected))))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
            key.certified(),
        )));
    config.resumption = Resumption::disabled();
    config.enable_sni = false;
    Arc::new(config)
}

/// The dialling end of one connection with those settings, for a caller that drives TLS itself.
pub fn client(key: &LinkKey, expected: LinkPublicKey) -> ClientConnection {
    let connection = ClientConnection::new(client_config(key, expected), server_name());
    connection.expect("the settings are valid")
}

/// Settings for accepting those whose key is `allowed`, which is asked at each handshake.
pub fn server_config(
    key: &LinkKey,
    allowed: Arc<dyn Fn(&LinkPublicKey) -> bool + Send + Sync>,
) -> Arc<ServerConfig> {
    let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
        .with_protocol_versions(&[&TLS13])
        .expect("the provider has TLS 1.3 suites")
        .with_client_cert_verifier(Arc::new(Pinned(allowed)))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(
            key.certified(),
        )));
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    config.ignore_client_order = true;
    Arc::new(config)
}

/// The key that the other side proved it holds. `None` until the handshake is complete.
pub fn peer_key(connection: &CommonState) -> Option<LinkPublicKey> {
    if connection.is_handshaking() {
        return None;
    }
    LinkPublicKey::from_der(connection.peer_certificates()?.first()?)
}

/// The name to give rustls when dialling. It is neither sent nor checked.
pub fn server_name() -> ServerName<'static> {
    ServerName::try_from("alea.invalid").expect("a well-formed name")
}

struct Pinned(Arc<dyn Fn(&LinkPublicKey) -> bool + Send + Sync>);

impl Pinned {
    fn admit(&self, key: &CertificateDer<'_>, chain: &[CertificateDer<'_>]) -> Result<(), Error> {
        match LinkPublicKey::from_der(key) {
            Some(key) if chain.is_empty() && (self.0)(&key) => Ok(()),
            _ => Err(CertificateError::ApplicationVerificationFailure.into()),
        }
    }
}

impl fmt::Debug for Pinned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pinned")
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! raw_ed25519_only {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let key = SubjectPublicKeyInfoDer::from(key.as_ref());
            let algorithms = &PROVIDER.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key, signature, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.admit(key, chain)
            .map(|()| ServerCertVerified::assertion())
    }

    raw_ed25519_only!();
}

impl ClientCertVerifier for Pinned {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.admit(key, chain)
            .map(|()| ClientCertVerified::assertion())
    }

    raw_ed25519_only!();
}

#[cfg(test)]
mod tests {
    use rustls::{CipherSuite, ClientConnection, Connection, ServerConnection};

    use super::*;

    fn key(seed: u8) -> LinkKey {
        LinkKey::from_bytes(&[seed; 32])
    }

    /// The client expects key 1, and the server allows key 2.
    fn handshake(server: &LinkKey, client: &LinkKey) -> Result<[Connection; 2], Error> {
        let server = server_config(server, Arc::new(|peer| *peer == key(2).public()));
        let client = client_config(client, key(1).public());
        let mut ends: [Connection; 2] = [
            ClientConnection::new(client, server_name())?.into(),
            ServerConnection::new(server)?.into(),
        ];
        for from in [0, 1, 0, 1] {
            let mut bytes = Vec::new();
            while ends[from].wants_write() {
                ends[from].write_tls(&mut bytes).unwrap();
            }
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                ends[1 - from].read_tls(&mut rest).unwrap();
                ends[1 - from].process_new_packets()?;
            }
        }
        Ok(ends)
    }

    #[test]
    fn pinned_sides_connect_and_learn_each_others_key() {
        let [client, server] = handshake(&key(1), &key(2)).unwrap();
        assert_eq!(peer_key(&client), Some(key(1).public()));
        assert_eq!(peer_key(&server), Some(key(2).public()));
        let suite = client.negotiated_cipher_suite().unwrap().suite();
        assert_eq!(suite, CipherSuite::TLS13_AES_128_GCM_SHA256);
    }

    #[test]
    fn a_stranger_is_refused_on_either_side() {
        let refused = Some(CertificateError::ApplicationVerificationFailure.into());
        assert_eq!(handshake(&key(3), &key(2)).err(), refused);
        assert_eq!(handshake(&key(1), &key(3)).err(), refused);
    }

    #[test]
    fn showing_a_public_key_without_its_secret_is_refused() {
        let posing_as = |seed| LinkKey {
            public: key(seed).public(),
            ..key(3)
        };
        let refused = Some(CertificateError::BadSignature.into());
        assert_eq!(handshake(&posing_as(1), &key(2)).err(), refused);
        assert_eq!(handshake(&key(1), &posing_as(2)).err(), refused);
    }
}

//! The certificate for HTTPS: the operator's, or one made here and kept beside the replica's keys.

use crate::Error;
use alea_config::ReplicaConfig;
use alea_config::permissions::tighten;
use rustls::crypto::ring::cipher_suite;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;
use zeroize::Zeroizing;

type Failure = Box<dyn std::error::Error>;

const REMEDY: &str =
    "Set http_certificate and http_key in replica.toml to a PEM chain and its key.";

/// The files of a self-signed certificate.
struct Pair {
    certificate: PathBuf,
    key: PathBuf,
}

/// Makes the certificate if there is none.
pub(crate) fn acceptor(config: &ReplicaConfig) -> Result<TlsAcceptor, Error> {
    if config.http_tls.is_none() {
        let own = Pair::with_keys(config);
        tighten(&own.key);
        tighten(&Pair::with_data(config).key);
        settle(config).map_err(|cause| unusable(&own.certificate, &own.key, &cause, REMEDY))?;
    }
    existing(config).unwrap_or_else(|| {
        Err(Error::configuration(format!(
            "the HTTPS certificate was deleted as soon as it was made\n{REMEDY}"
        )))
    })
}

/// None if the certificate is yet to be made.
pub(crate) fn existing(config: &ReplicaConfig) -> Option<Result<TlsAcceptor, Error>> {
    let mut own = [Pair::with_data(config), Pair::with_keys(config)].into_iter();
    let own = own.find(Pair::exists).map(|it| (it.certificate, it.key));
    let (certificate, key) = config.http_tls.clone().or(own)?;
    Some(given(&certificate, &key, REMEDY))
}

/// From files that must exist.
pub(crate) fn given(certificate: &Path, key: &Path, remedy: &str) -> Result<TlsAcceptor, Error> {
    load(certificate, key).map_err(|cause| unusable(certificate, key, &cause, remedy))
}

fn unusable(certificate: &Path, key: &Path, cause: &Failure, remedy: &str) -> Error {
    Error::configuration(format!(
        "cannot use the HTTPS certificate {} with the key {}: {cause}\n{remedy}",
        certificate.display(),
        key.display()
    ))
}

fn load(certificate: &Path, key: &Path) -> Result<TlsAcceptor, Failure> {
    let chain = CertificateDer::pem_file_iter(certificate)?.collect::<Result<_, _>>()?;
    // The parser's own error could quote a line of the key.
    let key = PrivateKeyDer::from_pem_file(key).map_err(|_| "the key is unreadable, or not PEM")?;
    // Debian's nginx offers an upstream no more than TLS 1.2.
    let mut provider = (**alea_crypto::tls::PROVIDER).clone();
    provider.cipher_suites.extend([
        cipher_suite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        cipher_suite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        cipher_suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        cipher_suite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
    ]);
    let builder = rustls::ServerConfig::builder_with_provider(provider.into());
    let builder = builder.with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_no_client_auth().with_single_cert(chain, key)?).into())
}

/// Sees to it that there is a pair, beside the keys if their directory can be written, and that the
/// data directory has the certificate, which is where clients have always been told to find it.
fn settle(config: &ReplicaConfig) -> Result<(), Failure> {
    let (kept, in_data) = (Pair::with_keys(config), Pair::with_data(config));
    fs::create_dir_all(&config.data)?;
    match (kept.exists(), in_data.exists()) {
        (true, true) => return Ok(()),
        (true, false) => {
            let certificate = fs::read_to_string(&kept.certificate)?;
            if fs::read_to_string(&in_data.certificate).ok().as_ref() != Some(&certificate) {
                write(&in_data.certificate, &certificate, 0o644)?;
            }
            return Ok(());
        }
        (false, true) => {}
        (false, false) => make(config, &in_data)?,
    }
    if kept.exists() {
        // The two directories are one.
        return Ok(());
    }
    let key = Zeroizing::new(fs::read_to_string(&in_data.key)?);
    match kept.write(&fs::read_to_string(&in_data.certificate)?, &key) {
        Ok(()) => fs::remove_file(&in_data.key)?,
        Err(cause) => tracing::warn!(
            %cause,
            from = %config.data.display(),
            to = %kept.certificate.display(),
            "cannot move the HTTPS certificate to the keys; move http.crt and http.key there, or a new disk gets a new one"
        ),
    }
    Ok(())
}

/// A self-signed certificate for the host that this replica advertises.
fn make(config: &ReplicaConfig, files: &Pair) -> Result<(), Failure> {
    let address = &config.advertised.http_address;
    let host = address
        .rsplit_once(':')
        .map_or("", |(host, _)| host)
        .trim_matches(['[', ']']);
    let mut parameters = rcgen::CertificateParams::new([host.to_owned()])?;
    parameters
        .distinguished_name
        .push(rcgen::DnType::CommonName, format!("Alea replica at {host}"));
    let pair = rcgen::KeyPair::generate()?;
    let key = Zeroizing::new(pair.serialize_pem());
    files.write(&parameters.self_signed(&pair)?.pem(), &key)?;
    tracing::info!(file = %files.certificate.display(), "made a self-signed certificate for HTTPS");
    Ok(())
}

impl Pair {
    fn named(stem: PathBuf) -> Self {
        let [certificate, key] = ["crt", "key"].map(|kind| stem.with_added_extension(kind));
        Self { certificate, key }
    }

    /// Replicas whose key files share a directory have each their own.
    fn with_keys(config: &ReplicaConfig) -> Self {
        Self::named(match config.secret_key.ends_with("replica.key") {
            true => config.secret_key.with_file_name("http"),
            false => config.secret_key.with_added_extension("http"),
        })
    }

    fn with_data(config: &ReplicaConfig) -> Self {
        Self::named(config.data.join("http"))
    }

    fn exists(&self) -> bool {
        self.certificate.exists() && self.key.exists()
    }

    /// The old certificate goes first and the new one comes last, so that none ever has another's key.
    fn write(&self, certificate: &str, key: &str) -> std::io::Result<()> {
        if self.certificate.exists() {
            fs::remove_file(&self.certificate)?;
        }
        write(&self.key, key, 0o600)?;
        write(&self.certificate, certificate, 0o644)
    }
}

/// Durably, and whole or not at all.
fn write(path: &Path, text: &str, mode: u32) -> std::io::Result<()> {
    let path = std::path::absolute(path)?;
    let directory = path.parent().expect("a file has a directory");
    let mut file = tempfile::NamedTempFile::new_in(directory)?;
    file.write_all(text.as_bytes())?;
    file.as_file()
        .set_permissions(Permissions::from_mode(mode))?;
    file.as_file().sync_all()?;
    file.persist(&path)?;
    fs::File::open(directory)?.sync_all()
}

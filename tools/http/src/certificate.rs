//! The certificate for HTTPS: the operator's, or one made here and kept in the data directory.

use crate::Error;
use alea_config::ReplicaConfig;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio_rustls::TlsAcceptor;
use zeroize::Zeroizing;

type Failure = Box<dyn std::error::Error>;

pub(crate) fn acceptor(config: &ReplicaConfig) -> Result<TlsAcceptor, Error> {
    let own = own_files(config);
    let (certificate, key) = config.http_tls.as_ref().unwrap_or(&own);
    let prepare = || {
        if is_to_be_made(config) {
            make(config, certificate, key)?;
        }
        load(certificate, key)
    };
    let remedy = "Set http_certificate and http_key in replica.toml to a PEM chain and its key.";
    prepare().map_err(|cause| unusable(certificate, key, &cause, remedy))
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

fn own_files(config: &ReplicaConfig) -> (PathBuf, PathBuf) {
    (config.data.join("http.crt"), config.data.join("http.key"))
}

pub(crate) fn is_to_be_made(config: &ReplicaConfig) -> bool {
    config.http_tls.is_none() && !own_files(config).0.exists()
}

fn load(certificate: &Path, key: &Path) -> Result<TlsAcceptor, Failure> {
    let chain = CertificateDer::pem_file_iter(certificate)?.collect::<Result<_, _>>()?;
    // The parser's own error could quote a line of the key.
    let key = PrivateKeyDer::from_pem_file(key).map_err(|_| "the key is unreadable, or not PEM")?;
    let builder = rustls::ServerConfig::builder_with_provider(alea_crypto::tls::PROVIDER.clone());
    let builder = builder.with_protocol_versions(&[&rustls::version::TLS13])?;
    Ok(Arc::new(builder.with_no_client_auth().with_single_cert(chain, key)?).into())
}

/// A self-signed certificate for the host that this replica advertises.
fn make(config: &ReplicaConfig, certificate: &Path, key: &Path) -> Result<(), Failure> {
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
    write(key, &Zeroizing::new(pair.serialize_pem()), 0o600)?;
    // Last, and by renaming, so that a certificate always has its key.
    let unfinished = certificate.with_extension("new");
    write(&unfinished, &parameters.self_signed(&pair)?.pem(), 0o644)?;
    std::fs::rename(unfinished, certificate)?;
    tracing::info!(file = %certificate.display(), "made a self-signed certificate for HTTPS");
    Ok(())
}

fn write(path: &Path, text: &str, mode: u32) -> std::io::Result<()> {
    let mut file = std::fs::File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(mode)
        .open(path)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()
}

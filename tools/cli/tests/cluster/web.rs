//! Speaking HTTP to a replica, through plain sockets.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::Value;

use crate::harness::{Cluster, eventually};

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Answer {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

pub fn connect(cluster: &Cluster, replica: u16) -> TcpStream {
    let port = cluster.ports.base + 3 * replica + 2;
    let stream = eventually("the HTTP port opens", || {
        TcpStream::connect(("127.0.0.1", port)).ok()
    });
    stream
        .set_read_timeout(Some(Duration::from_secs(120)))
        .unwrap();
    stream
}

/// A connection that trusts only the certificate in this file, once its handshake is done.
pub fn secure(
    mut stream: TcpStream,
    certificate: &str,
) -> std::io::Result<impl Read + Write + use<>> {
    let mut roots = rustls::RootCertStore::empty();
    let certificate = eventually("there is a certificate", || {
        CertificateDer::from_pem_file(certificate).ok()
    });
    roots.add(certificate).unwrap();
    let builder = rustls::ClientConfig::builder_with_provider(alea_crypto::tls::PROVIDER.clone());
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    let config = Arc::new(builder.with_root_certificates(roots).with_no_client_auth());
    let mut tls = rustls::ClientConnection::new(config, "127.0.0.1".try_into().unwrap()).unwrap();
    while tls.is_handshaking() {
        tls.complete_io(&mut stream)?;
    }
    Ok(rustls::StreamOwned::new(tls, stream))
}

pub fn bearer(cluster: &Cluster) -> String {
    let token = fs::read_to_string(cluster.path("http.token")).unwrap();
    format!("Authorization: Bearer {}\r\n", token.trim())
}

pub fn exchange(
    mut stream: impl Read + Write,
    line: &str,
    headers: &str,
    body: impl AsRef<[u8]>,
) -> Answer {
    let length = match body.as_ref().len() {
        0 => String::new(),
        length => format!("Content-Length: {length}\r\n"),
    };
    let head =
        format!("{line} HTTP/1.1\r\nHost: alea\r\nConnection: close\r\n{headers}{length}\r\n");
    let request = [head.as_bytes(), body.as_ref()].concat();
    stream.write_all(&request).unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    Answer {
        status: head[9..12].parse().unwrap(),
        head: head.to_lowercase(),
        body: body.into(),
    }
}

pub fn get(cluster: &Cluster, replica: u16, path: &str) -> Answer {
    let line = format!("GET {path}");
    exchange(connect(cluster, replica), &line, &bearer(cluster), "")
}

pub fn post(cluster: &Cluster, replica: u16, headers: &str, body: impl AsRef<[u8]>) -> Answer {
    let (line, headers) = ("POST /v1/transactions", bearer(cluster) + headers);
    exchange(connect(cluster, replica), line, &headers, body)
}

/// The lines of a stream of events, after its status. HTTP/1.0 keeps chunk marks out of them.
#[track_caller]
pub fn follow(
    cluster: &Cluster,
    replica: u16,
    query: &str,
    headers: &str,
) -> impl Iterator<Item = String> + Send + use<> {
    let (mut stream, token) = (connect(cluster, replica), bearer(cluster));
    let request = format!("GET /v1/log?{query} HTTP/1.0\r\n{token}{headers}\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "HTTP/1.0 200 OK");
    lines
}

/// The value of one series, named with its labels.
#[track_caller]
pub fn metric(cluster: &Cluster, replica: u16, series: &str) -> u64 {
    let page = get(cluster, replica, "/metrics").body;
    let value = (page.lines()).find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    let value = value.unwrap_or_else(|| panic!("{series} is not in {page}"));
    value.parse().unwrap()
}

/// Waits until `/healthz` gives this status and holds these words.
#[track_caller]
pub fn until_health(cluster: &Cluster, replica: u16, status: u16, words: &str) {
    eventually(&format!("replica {replica} says {status} {words}"), || {
        let answer = get(cluster, replica, "/healthz");
        (answer.status == status && answer.body.contains(words)).then_some(())
    });
}

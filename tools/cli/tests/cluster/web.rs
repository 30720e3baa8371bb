//! Speaking HTTP to a replica or a gateway, through plain sockets.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::Value;

use crate::harness::{Cluster, Process, eventually};

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: String,
    pub bytes: Vec<u8>,
}

impl Answer {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    #[track_caller]
    pub fn number(&self, header: &str) -> u64 {
        let value =
            (self.head.lines()).find_map(|line| line.strip_prefix(header)?.strip_prefix(": "));
        value.unwrap().parse().unwrap()
    }
}

pub const TEXT: &str = "Content-Type: text/plain\r\n";
pub const BINARY: &str = "Content-Type: application/octet-stream\r\n";
pub const ACCEPT_BINARY: &str = "Accept: application/octet-stream\r\n";

/// A replica's HTTP port or a gateway, and the token to show it.
#[derive(Clone)]
pub struct Site {
    pub port: u16,
    pub bearer: String,
}

impl Site {
    pub fn replica(cluster: &Cluster, replica: u16) -> Self {
        let (port, bearer) = (cluster.ports.base + 3 * replica + 2, bearer(cluster));
        Self { port, bearer }
    }

    /// Starts a gateway on any free port, unless `flags` name one.
    pub fn gateway(cluster: &Cluster, flags: &[&str]) -> (Process, Self) {
        let token = cluster.path("http.token");
        let defaults = [["--token-file", &token], ["--listen", "0"]].into_iter();
        let defaults = defaults.filter(|[name, _]| !flags.contains(name)).flatten();
        let process = cluster.client("gateway", &Vec::from_iter(defaults.chain(flags.to_vec())));
        let port = eventually("the gateway prints its URL", || {
            process
                .stdout()
                .strip_suffix('\n')?
                .rsplit_once(':')?
                .1
                .parse()
                .ok()
        });
        let bearer = bearer(cluster);
        (process, Self { port, bearer })
    }

    pub fn ask(&self, line: &str, headers: &str, body: impl AsRef<[u8]>) -> Answer {
        exchange(
            dial(self.port),
            line,
            &(self.bearer.clone() + headers),
            body,
        )
    }

    pub fn get(&self, path: &str) -> Answer {
        self.ask(&format!("GET {path}"), "", "")
    }

    pub fn batch(&self, headers: &str, body: impl AsRef<[u8]>) -> Answer {
        self.ask("POST /v1/batch", headers, body)
    }

    /// The body of a stream that has begun. HTTP/1.0 keeps chunk marks out of it.
    #[track_caller]
    pub fn stream(&self, query: &str, headers: &str) -> BufReader<TcpStream> {
        let mut stream = dial(self.port);
        let request = format!(
            "GET /v1/log?follow=true&{query} HTTP/1.0\r\n{}{headers}\r\n",
            self.bearer
        );
        stream.write_all(request.as_bytes()).unwrap();
        let mut stream = BufReader::new(stream);
        let lines = stream.by_ref().lines().map(Result::unwrap);
        let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
        assert_eq!(head[0], "HTTP/1.0 200 OK");
        stream
    }
}

/// The binary form of these transactions.
pub fn frames(transactions: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for transaction in transactions {
        bytes.extend((transaction.as_ref().len() as u32).to_le_bytes());
        bytes.extend(transaction.as_ref());
    }
    bytes
}

pub fn rest_of(mut stream: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    bytes
}

pub fn connect(cluster: &Cluster, replica: u16) -> TcpStream {
    dial(cluster.ports.base + 3 * replica + 2)
}

pub fn dial(port: u16) -> TcpStream {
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
    let mut all = Vec::new();
    stream.read_to_end(&mut all).unwrap();
    let end = all.windows(4).position(|it| it == b"\r\n\r\n").unwrap();
    let (head, bytes) = (str::from_utf8(&all[..end]).unwrap(), &all[end + 4..]);
    Answer {
        status: head[9..12].parse().unwrap(),
        head: head.to_lowercase(),
        body: String::from_utf8_lossy(bytes).into(),
        bytes: bytes.into(),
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

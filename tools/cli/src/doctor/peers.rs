//! Whether each peer's address leads to the holder of its key.

use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use alea_config::{ReplicaConfig, ReplicaInfo};
use alea_crypto::{LinkKey, tls};

use super::{Finding, Verdict};

const TIMEOUT: Duration = Duration::from_secs(3);

pub fn check(config: &ReplicaConfig) -> Vec<Finding> {
    let peers = config
        .cluster
        .replicas
        .iter()
        .filter(|peer| peer.id != config.id);
    std::thread::scope(|scope| {
        let probes: Vec<_> = peers.map(|peer| scope.spawn(|| probe(peer))).collect();
        probes
            .into_iter()
            .filter_map(|probe| probe.join().ok())
            .collect()
    })
}

fn probe(peer: &ReplicaInfo) -> Finding {
    let address = &peer.peer_address;
    let finding = |found: String| {
        Finding::ok(
            format!("peer {}", peer.member),
            format!("{address} {found}"),
        )
    };
    let resolved = match address.to_socket_addrs() {
        Ok(resolved) => resolved,
        Err(cause) => {
            return finding(format!("does not resolve: {cause}"))
                .but(Verdict::Fail, "Mend DNS, or the address in cluster.toml.");
        }
    };
    let attempts = resolved.map(|address| TcpStream::connect_timeout(&address, TIMEOUT));
    let mut failure = io::Error::from(io::ErrorKind::NotFound);
    for attempt in attempts {
        match attempt.and_then(|stream| shake_hands(stream, peer)) {
            Ok(()) => return finding("answers with its key".into()),
            Err(cause) => failure = cause,
        }
    }
    if failure.kind() == io::ErrorKind::InvalidData {
        let fix = "Something else has that port, or the copies of cluster.toml differ.";
        return finding(format!("does not hold that replica's key: {failure}"))
            .but(Verdict::Fail, fix);
    }
    finding(format!("does not answer: {failure}")).but(
        Verdict::Warn,
        "Start that replica, and open its port in the firewall.",
    )
}

/// The peer proves its key before it looks at ours, so a throwaway key does, and disturbs no link.
fn shake_hands(mut stream: TcpStream, peer: &ReplicaInfo) -> io::Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut tls = tls::client(&LinkKey::generate(&mut rand::rng()), peer.link_key);
    while tls.is_handshaking() {
        tls.complete_io(&mut stream)?;
    }
    Ok(())
}

//! Where a replica's three ports are bound.

use crate::error::Error;
use crate::runtime::sockets::bind;
use alea_config::{ReplicaConfig, ReplicaInfo};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs};

/// One of a replica's ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    /// For replicas.
    Peer,
    /// For the client library.
    Client,
    /// For HTTP.
    Http,
}

/// Where a port is to be bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Site {
    /// The address.
    pub address: SocketAddr,
    /// What an operator should know of the choice.
    pub remark: Option<&'static str>,
}

impl Port {
    /// All three.
    pub const ALL: [Self; 3] = [Self::Peer, Self::Client, Self::Http];

    /// As in the key `listen_NAME`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Peer => "peer",
            Self::Client => "client",
            Self::Http => "http",
        }
    }

    /// The `host:port` in the configuration.
    pub fn setting(self, config: &ReplicaConfig) -> &str {
        match self {
            Self::Peer => &config.listen_peer,
            Self::Client => &config.listen_client,
            Self::Http => &config.listen_http,
        }
    }

    /// Works out where to bind, and checks that this machine has that address.
    pub fn locate(self, config: &ReplicaConfig) -> Result<Site, Error> {
        let setting = self.setting(config);
        let own = &config.advertised;
        let is_advertised = [&own.peer_address, &own.client_address, &own.http_address]
            .iter()
            .any(|advertised| *advertised == setting);
        // A `listen_` key is never widened for its peers' sake.
        let replicas = config.cluster.replicas.iter();
        let others = replicas.filter(|r| is_advertised && r.id != config.id);
        let site = choose(setting, others, resolve).map_err(|cause| unresolved(setting, &cause))?;
        let any_port = SocketAddr::new(site.address.ip(), 0);
        match std::net::UdpSocket::bind(any_port) {
            Err(cause) if cause.kind() == ErrorKind::AddrNotAvailable => {
                Err(refusal(setting, self.name(), &cause))
            }
            _ => Ok(site),
        }
    }

    /// Binds the port.
    pub fn listen(self, config: &ReplicaConfig) -> Result<TcpListener, Error> {
        let site = self.locate(config)?;
        if let Some(remark) = site.remark {
            tracing::warn!(setting = self.setting(config), listening = %site.address, "{remark}");
        }
        self.bind(config, site)
    }

    /// Binds the port where [`Port::locate`] said.
    pub fn bind(self, config: &ReplicaConfig, site: Site) -> Result<TcpListener, Error> {
        bind(site.address).map_err(|cause| refusal(self.setting(config), self.name(), &cause))
    }
}

fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    address.to_socket_addrs().map(Vec::from_iter)
}

/// Debian and Ubuntu resolve a machine's own name to 127.0.1.1, where no other machine can reach
/// it. If its peers are elsewhere, that name can only have meant the machine as others know it.
fn choose<'a>(
    setting: &str,
    mut others: impl Iterator<Item = &'a ReplicaInfo>,
    resolve: impl Fn(&str) -> io::Result<Vec<SocketAddr>>,
) -> io::Result<Site> {
    let is_remote = |address: &SocketAddr| !address.ip().to_canonical().is_loopback();
    let found = resolve(setting)?;
    let best = found.iter().find(|at| is_remote(at)).or(found.first());
    let mut address = *best.ok_or(ErrorKind::NotFound)?;
    let host = setting.rsplit_once(':').map_or("", |(host, _)| host);
    let last_label = host.trim_end_matches('.').rsplit('.').next().unwrap_or("");
    let is_meant =
        setting.parse::<SocketAddr>().is_ok() || last_label.eq_ignore_ascii_case("localhost");
    let is_elsewhere = |peer: &ReplicaInfo| {
        resolve(&peer.peer_address).map_or(true, |at| at.iter().any(is_remote))
    };
    let remark = if is_meant || is_remote(&address) {
        None
    } else if others.any(is_elsewhere) {
        address.set_ip(match address {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        });
        Some("this name resolves to loopback here, so the port listens on all addresses instead")
    } else {
        Some(
            "this name resolves to loopback here, so no other machine can connect; if one must, mend /etc/hosts or set the listen_ keys",
        )
    };
    Ok(Site { address, remark })
}

fn unresolved(setting: &str, cause: &io::Error) -> Error {
    Error::unresolved(format!(
        "cannot listen on {setting}, which does not resolve: {cause}\nMend DNS or /etc/hosts, or set the listen_ keys in replica.toml."
    ))
}

fn refusal(setting: &str, whom: &str, cause: &io::Error) -> Error {
    let problem = format!("cannot listen for {whom} connections on {setting}: {cause}");
    let elsewhere = format!("Set listen_{whom} in replica.toml to an address of this machine.");
    match cause.kind() {
        ErrorKind::AddrInUse => Error::failure(format!(
            "{problem}\nStop what holds that port, or give this replica another."
        )),
        // At boot it may be about to come.
        ErrorKind::AddrNotAvailable => Error::failure(format!("{problem}\n{elsewhere}")),
        _ => Error::configuration(format!("{problem}\n{elsewhere}")),
    }
}

//! `host:port` addresses. They stay text, so that names are resolved anew at each connection.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// The longest name, a colon and the longest port.
const BYTES_MAX: usize = 253 + 1 + 5;

fn is_name_or_ipv4(host: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && !label.starts_with('-')
            && label
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
    };
    if host
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.')
    {
        return host.parse::<Ipv4Addr>().is_ok();
    }
    host.len() <= 253
        && host
            .strip_suffix('.')
            .unwrap_or(host)
            .split('.')
            .all(is_label)
}

/// Whether it is a name or an IP address with a port. Such text is safe in files and logs.
pub fn is_valid(address: &str) -> bool {
    address.rsplit_once(':').is_some_and(|(host, port)| {
        address.len() <= BYTES_MAX
            && port.parse::<u16>().is_ok_and(|port| port != 0)
            && (address.parse::<SocketAddr>().is_ok() || is_name_or_ipv4(host))
    })
}

/// Refuses an address that is good to listen on, but leads others to no one machine.
pub fn check_dialable(address: &str) -> Result<(), String> {
    let ip = address.parse().map(|it: SocketAddr| it.ip().to_canonical());
    let is_nobody =
        |ip: IpAddr| ip.is_unspecified() || ip.is_multicast() || ip == Ipv4Addr::BROADCAST;
    match ip.is_ok_and(is_nobody) {
        true => Err(format!(
            "{address} cannot be dialled\nGive the name or address by which others reach that machine. The listen_ keys of replica.toml say where it listens."
        )),
        false => Ok(()),
    }
}

/// Joins a name or an IP address to a port.
pub fn join(host: &str, port: u16) -> Option<String> {
    let address = match host.parse::<Ipv6Addr>() {
        Ok(_) => format!("[{host}]:{port}"),
        Err(_) => format!("{host}:{port}"),
    };
    is_valid(&address).then_some(address)
}

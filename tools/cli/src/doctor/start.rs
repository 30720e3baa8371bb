//! What `alea run` checks at its start, through the same code.

use alea_command::terminal::grouped;
use alea_config::ReplicaConfig;
use alea_engine::checks::{self, Stored};
use alea_engine::serving::Port;

use super::{Finding, Verdict};

pub fn system_calls() -> Finding {
    match checks::system_calls() {
        Ok(()) => Finding::ok("system calls", "none that a replica needs is blocked"),
        Err(error) => Finding::failed("system calls", error),
    }
}

pub fn check(config: &ReplicaConfig) -> Vec<Finding> {
    let stored = checks::data_directory(config);
    let is_running = matches!(stored, Ok(Stored::InUse));
    let log = match stored {
        Ok(Stored::InUse) => Finding::ok("log", "a replica is running on it"),
        Ok(Stored::Log { position }) => Finding::ok(
            "log",
            format!("opens, and ends at position {}", grouped(position)),
        ),
        Err(error) => Finding::failed("log", error),
    };
    let connections = match checks::connections(config) {
        Ok((clients, readers)) => Finding::ok(
            "connections",
            format!("room for {clients} clients and {readers} followers on each port"),
        ),
        Err(error) => Finding::failed("connections", error),
    };
    let site = Port::Http.locate(config);
    let on_loopback = site.is_ok_and(|site| site.address.ip().to_canonical().is_loopback());
    let http = match alea_http::check(config, on_loopback) {
        Ok(()) => Finding::ok("http", "its token and certificate, if any, can be used"),
        Err(error) => Finding::failed("http", error),
    };
    let ports = Port::ALL.map(|port| listening(config, port, is_running));
    [log, connections, http].into_iter().chain(ports).collect()
}

fn listening(config: &ReplicaConfig, port: Port, is_running: bool) -> Finding {
    let check = format!("{} port", port.name());
    let site = port.locate(config).and_then(|site| match is_running {
        true => Ok(site),
        false => port.bind(config, site).map(|_| site),
    });
    match site {
        Ok(site) => Finding::ok(check, site.address.to_string()).but_if(
            site.remark.is_some(),
            Verdict::Warn,
            format!(
                "{}: {}.",
                port.setting(config),
                site.remark.unwrap_or_default()
            ),
        ),
        Err(error) => Finding::failed(&check, error),
    }
}

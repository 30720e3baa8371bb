//! What `alea run` checks at its start, through the same code.

use alea_command::terminal::grouped;
use alea_config::ReplicaConfig;
use alea_engine::checks::{self, Stored};
use alea_engine::serving::Port;

use super::{Finding, Verdict};

pub fn system_calls() -> Finding {
    let found = checks::system_calls().map(|()| "none that a replica needs is blocked");
    Finding::of("system calls", found)
}

pub fn check(config: &ReplicaConfig) -> Vec<Finding> {
    let stored = checks::data_directory(config);
    let is_running = matches!(stored, Ok(Stored::InUse));
    let log = stored.map(|stored| match stored {
        Stored::InUse => "a replica is running on it".into(),
        Stored::Log { position } => format!("opens, and ends at position {}", grouped(position)),
    });
    let connections = checks::connections(config).map(|(clients, readers)| {
        format!("room for {clients} clients and {readers} followers on each port")
    });
    let site = Port::Http.locate(config);
    let on_loopback = site.is_ok_and(|site| site.address.ip().to_canonical().is_loopback());
    let usable = |()| "its token and certificate, if any, can be used";
    let mut findings = vec![
        Finding::of("log", log),
        Finding::of("connections", connections),
        Finding::of("http", alea_http::check(config, on_loopback).map(usable)),
    ];
    findings.extend(Port::ALL.map(|port| listening(config, port, is_running)));
    findings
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

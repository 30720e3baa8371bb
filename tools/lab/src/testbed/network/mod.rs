//! Hosts behind delayed links that carry real TCP, on one machine.
//!
//! Each host is a network namespace with one tun device, and a thread of this process is the
//! [`switch`] between them. The namespaces have no names and nothing outside them is changed, so
//! they end with this process and its replicas, however that happens.

mod host;
mod switch;

use std::fmt;
use std::process::Command;
use std::time::Duration;

use alea_command::failure::{Failure, Outcome};
use alea_command::values;
use alea_sim::Network;
use alea_wire::{MemberId, ReplicaId};

use host::Host;
use switch::Switch;

const DELAY_MAX: Duration = Duration::from_secs(2);

/// The flags that put a fresh cluster behind long links.
#[derive(clap::Args, Clone, Default)]
#[group(id = "links")]
pub struct Links {
    /// Delay the links between replicas: uniform (50 ms each way), wan (ten regions), or so many
    /// milliseconds each way
    #[arg(long, value_name = "uniform|wan|MS", value_parser = delays)]
    network: Option<Delays>,
    /// What each replica can send to its peers, in all [default: no limit]
    #[arg(long, value_name = "MBIT_PER_S", requires = "network", value_parser = values::megabits(1))]
    bandwidth: Option<usize>,
}

#[derive(Clone, Copy)]
enum Delays {
    Named(Network),
    Each(Duration),
}

fn delays(text: &str) -> Result<Delays, String> {
    let bare = values::fractional(text).and_then(|ms| Duration::try_from_secs_f64(ms / 1e3).ok());
    let delay = bare.or_else(|| values::seconds(text).ok());
    (values::word(text).ok().map(Delays::Named))
        .or(delay.filter(|delay| *delay <= DELAY_MAX).map(Delays::Each))
        .ok_or("give uniform, wan, or the delay each way: up to 2000 milliseconds".into())
}

impl fmt::Display for Links {
    /// Nothing on loopback, and otherwise words to add to a description.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.network {
            None => {}
            Some(Delays::Named(network)) => write!(out, ", network {network}")?,
            Some(Delays::Each(delay)) => write!(out, ", links of {delay:?}")?,
        }
        (self.bandwidth.iter()).try_for_each(|limit| write!(out, " at {limit} Mbit/s"))
    }
}

impl Links {
    /// Makes the hosts, if the flags ask for any. This thread then moves to one more, which has no
    /// delay to the others, and stays there. The first call must come before any thread is started.
    pub fn build(&self, replicas: usize) -> Outcome<Option<Hosts>> {
        let Some(delays) = self.network else {
            return Ok(None);
        };
        let delay = |from, to| match delays {
            Delays::Named(network) => network.delay(from, to),
            Delays::Each(delay) => delay,
        };
        let hosts = Hosts::new(replicas, delay, self.bandwidth);
        hosts.map(Some).map_err(|cause| {
            Failure::failed(format!("cannot make delayed links: {cause}")).and(
                "That needs root, or else unprivileged user namespaces and access to /dev/net/tun.",
            )
        })
    }
}

/// One host for each replica.
pub struct Hosts {
    hosts: Vec<Host>,
    _switch: Switch,
}

impl Hosts {
    fn new(
        replicas: usize,
        delay: impl Fn(ReplicaId, ReplicaId) -> Duration,
        megabits: Option<usize>,
    ) -> std::io::Result<Self> {
        host::gain_privilege()?;
        let made: std::io::Result<Vec<_>> = (0..=replicas).map(Host::new).collect();
        let (mut hosts, devices): (Vec<_>, Vec<_>) = made?.into_iter().unzip();
        let far = |from: usize, to: usize| {
            (from.max(to) < replicas).then(|| delay(ReplicaId(from as u16), ReplicaId(to as u16)))
        };
        let switch = Switch::start(devices, far, megabits)?;
        hosts.pop().iter().try_for_each(Host::enter)?;
        Ok(Self {
            hosts,
            _switch: switch,
        })
    }

    pub fn addresses(&self) -> Vec<String> {
        let address = |index| host::address(index).to_string();
        (0..self.hosts.len()).map(address).collect()
    }

    /// Makes `command` run on the host of replica `id`.
    pub fn place(&self, command: &mut Command, id: MemberId) {
        self.hosts[usize::from(id.0)].adopt(command);
    }
}

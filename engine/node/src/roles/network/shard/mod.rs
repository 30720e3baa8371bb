//! Serving the connections that are given to one shard.

mod client;
mod follower;
mod inquiry;
mod peer;

use super::connection::Connection;
use super::{Established, Link, Party};
use crate::admission::{Allowance, Clients, Limiter};
use crate::channels::agreement::{Check, Command, Input, Submission};
use crate::channels::application::Inbox;
use crate::channels::{Receiver, Sender};
use crate::reading::LogReader;
use crate::reconfig::Members;
use crate::runtime::Tasks;
use crate::shared::acquaintances::Acquaintances;
use crate::shared::{Counter, LinkMeters};
use alea_config::ReplicaConfig;
use alea_crypto::LinkPublicKey;
use alea_wire::Parameters;
use alea_wire::frame::FrameLimits;
use alea_wire::membership::ReconfigState;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

pub(crate) struct Ports {
    pub(crate) connections: Receiver<Established>,

    pub(crate) inputs: Sender<Input>,
    pub(crate) submissions: Sender<Submission>,
    pub(crate) commands: Sender<Command>,
    pub(crate) snapshots: Arc<Inbox>,
    pub(crate) log: Arc<LogReader>,

    pub(crate) members: Arc<Members>,
    pub(crate) own_key: LinkPublicKey,
    pub(crate) check: Check,
    pub(crate) allowance: Allowance,
    pub(crate) limiter: Limiter,
    pub(crate) clients: Arc<Clients>,
    pub(crate) acquaintances: Arc<Mutex<Acquaintances>>,
    pub(crate) links: Arc<[LinkMeters]>,
    pub(crate) received: Arc<Counter>,
    pub(crate) cpu: Arc<Counter>,
}

struct Shard {
    index: usize,
    ports: Ports,
    parameters: Parameters,
    /// The same with the largest batch of any epoch, for old blocks.
    ever: Parameters,
    peer_limits: FrameLimits,
}

/// `control_bytes_max` makes room for a protocol whose messages are larger than Alea's.
pub(crate) async fn run(
    config: &ReplicaConfig,
    index: usize,
    control_bytes_max: usize,
    ports: Ports,
) {
    let parameters = config.cluster.parameters();
    let ever = Parameters {
        batch_bytes_max: config.cluster.block_bytes_max(),
        ..parameters
    };
    let mut peer_limits = alea_wire::peer::frame_limits(&ever);
    let reconfig_bytes_max = ReconfigState::bytes_max(parameters.committee);
    peer_limits.control = (peer_limits.control.max(control_bytes_max)).max(reconfig_bytes_max);
    let shard = Rc::new(Shard {
        index,
        ports,
        parameters,
        ever,
        peer_limits,
    });
    let mut tasks = Tasks::new(&shard, &shard.ports.cpu);
    loop {
        let Established { connection, party } = shard.ports.connections.receive().await;
        tasks.spawn(async move |shard| {
            let connection = connection.attach();
            match party {
                Party::Peer(link, _place) => peer::serve(shard, connection, link).await,
                Party::Client(key, place) => client::serve(shard, connection, key, place).await,
            }
        });
    }
}

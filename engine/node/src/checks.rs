//! What a start checks, for `alea doctor` to check without starting.

use crate::admission::Limits;
use crate::error::Error;
use crate::runtime::CoreMap;
use alea_config::ReplicaConfig;

pub use crate::roles::storage::{Stored, inspect_data_directory as data_directory, is_in_memory};
pub use crate::runtime::host::{check_system_calls as system_calls, raise_limits};

pub use crate::reconfig::enrolment::membership;

/// How many clients and readers each port would serve.
pub fn connections(config: &ReplicaConfig) -> Result<(usize, usize), Error> {
    raise_limits();
    let executors = CoreMap::resolve(&config.cores).map_or(1, |map| map.cpus().len());
    Limits::of(config, executors).map(|limits| (limits.clients, limits.readers))
}

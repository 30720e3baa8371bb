//! The fresh cluster that the flags of `alea bench` describe.

use std::process::Command;

use alea_client::ClientConfig;
use alea_command::children::{dependent, this_program};
use alea_command::failure::Outcome;
use alea_wire::{MemberId, Version};

use super::Arguments;
use crate::replica::{Part, faulty};
use crate::testbed::Testbed;

/// Starts the replicas that `--crash` leaves, without waiting for them to link up.
pub fn start(arguments: &Arguments) -> Outcome<(Testbed, ClientConfig)> {
    let live = arguments.live();
    // A baseline proposes requests in random order, so it could order no chain of them.
    let version = (arguments.baseline()).map_or(Version::LATEST, |_| Version::One);
    let (mut testbed, config) = Testbed::dealt(&arguments.setup, live, version)?;
    for id in config.cluster.members().take(live) {
        testbed.spawn(&mut command(arguments, id)?, id)?;
    }
    Ok((testbed, config))
}

/// What runs replica `id`.
pub fn command(arguments: &Arguments, id: MemberId) -> Outcome<Command> {
    let live = arguments.live();
    let map = arguments.cores.clone();
    let map = map.unwrap_or_else(|| arguments.shape.map(usize::from(id.0) % live, live));
    let mut command = dependent(&this_program()?);
    command.args(part(arguments, id).words());
    command.arg(format!("--cores={map}"));
    command.args((arguments.batch_size).map(|size| format!("--batch-size={size}")));
    command.args((arguments.pipeline).map(|depth| format!("--pipeline={depth}")));
    Ok(command)
}

/// With `--faulty`, that is the last live replica.
pub fn is_faulty(arguments: &Arguments, id: MemberId) -> bool {
    arguments.faulty.is_some() && usize::from(id.0) + 1 == arguments.live()
}

fn part(arguments: &Arguments, id: MemberId) -> Part {
    let is_faulty = is_faulty(arguments, id);
    Part {
        baseline: arguments.baseline().map(String::from),
        fault: arguments.faulty.filter(|_| is_faulty),
        proof_delay: arguments.proof_delay.filter(|_| is_faulty),
        refuse_invalid: !is_faulty && arguments.faulty == Some(faulty::Kind::InvalidBatches),
    }
}

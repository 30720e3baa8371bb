//! `--change-after`: replaces a member by the commands that operators use.

use std::process::Command;
use std::time::{Duration, Instant};

use alea_client::{ClientConfig, Observer};
use alea_command::children::{dependent, this_program};
use alea_command::failure::{Context, Failure, Outcome};
use alea_wire::MemberId;

use super::{Arguments, cluster};
use crate::testbed::Testbed;
use crate::testbed::build::output;

const CHANGE_TIMEOUT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Replaces replica 0. Returns how long that took from the first vote, and the new cluster.
pub async fn replace_one(
    testbed: &mut Testbed,
    arguments: &Arguments,
    config: &ClientConfig,
) -> Outcome<(Duration, ClientConfig)> {
    let (layout, id) = (testbed.layout(), MemberId(arguments.setup.replicas as u16));
    let (file, port) = (layout.replica(id), testbed.base_port + 3 * id.0);
    let mut new = dependent(&this_program()?);
    new.args(["member", "new", "--cluster"])
        .arg(layout.cluster());
    new.arg("--dir").arg(file.with_file_name(""));
    new.args(["--host=127.0.0.1", &format!("--port={port}")]);
    run(new).await?;
    testbed.spawn(&mut cluster::command(arguments, id)?, id)?;
    testbed.set_one_aside();

    let (started, committee) = (Instant::now(), config.cluster.committee());
    for voter in config.cluster.members().take(committee.quorum()) {
        let mut vote = dependent(&this_program()?);
        vote.args(["member", "vote", "--remove=0"]);
        vote.arg("--config").arg(layout.replica(voter));
        vote.arg("--add").arg(file.with_file_name("member.toml"));
        run(vote).await?;
    }
    let mut observer = Observer::new(config);
    while started.elapsed() < CHANGE_TIMEOUT {
        let answers = observer.status(Duration::from_secs(2)).await;
        testbed.check()?;
        if answers.iter().flatten().any(|status| status.id == id) {
            return Ok((started.elapsed(), observer.config().clone()));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Err(Failure::failed("the member was not replaced in 120 s"))
}

/// Waits on another thread, so as not to hold up the load on this one.
async fn run(mut command: Command) -> Outcome<String> {
    let ended = tokio::task::spawn_blocking(move || output(&mut command));
    ended.await.context("cannot run `alea member`")?
}

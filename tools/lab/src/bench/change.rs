//! `--change-after`: replaces a member by the commands that operators use.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use alea_client::{ClientConfig, Observer};
use alea_command::children::{dependent, this_program};
use alea_command::failure::{Context, Failure, Outcome};
use alea_wire::MemberId;

use super::{Arguments, cluster};
use crate::testbed::Testbed;
use crate::testbed::build::cause;

const CHANGE_TIMEOUT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Replaces replica 0. Returns how long that took from the first vote, and the new cluster.
pub async fn replace_one(
    testbed: &mut Testbed,
    arguments: &Arguments,
    config: &ClientConfig,
) -> Outcome<(Duration, ClientConfig)> {
    let (layout, id) = (testbed.layout(), MemberId(arguments.replicas as u16));
    let (file, port) = (layout.replica(id), testbed.base_port + 3 * id.0);
    let mut new = member("new")?;
    new.arg("--cluster").arg(layout.cluster());
    new.arg("--dir").arg(file.with_file_name(""));
    run(new.args(["--host=127.0.0.1", &format!("--port={port}")])).await?;
    testbed.spawn(&mut cluster::command(arguments, id)?, id)?;
    testbed.set_one_aside();

    let (started, committee) = (Instant::now(), config.cluster.committee());
    for voter in config.cluster.members().take(committee.quorum()) {
        let mut vote = member("vote")?;
        vote.arg("--config").arg(layout.replica(voter));
        vote.arg("--add").arg(file.with_file_name("member.toml"));
        run(vote.arg("--remove=0")).await?;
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

fn member(action: &str) -> Outcome<Command> {
    let mut command = dependent(&this_program()?);
    command.args(["member", action]).stdin(Stdio::null());
    command.stdout(Stdio::null()).stderr(Stdio::piped());
    Ok(command)
}

/// Waits without holding up the load, which shares this thread.
async fn run(command: &mut Command) -> Outcome {
    let what = "cannot run `alea member`";
    let mut child = command.spawn().context(what)?;
    while child.try_wait().context(what)?.is_none() {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    let output = child.wait_with_output().context(what)?;
    if output.status.success() {
        return Ok(());
    }
    let cause = cause(&output.stderr, output.status);
    Err(Failure::failed(format!("alea member: {cause}")))
}

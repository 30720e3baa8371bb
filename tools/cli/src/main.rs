//! The `alea` command. Results go to standard output, progress and logs to standard error.

mod allocator;
mod client;
mod conventions;
mod cursor;
mod dkg;
mod doctor;
mod export;
mod gateway;
mod init;
mod local;
mod member;
mod printer;
mod prove;
mod run;
mod status;
mod submit;
mod tail;
mod token;
mod verify;

use std::process::ExitCode;

use alea_command::failure::{Failure, Outcome};
use alea_command::{block_on, terminal};
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

/// Asynchronous Byzantine atomic broadcast: replicas that put transactions into one order
#[derive(Parser)]
#[command(
    name = "alea",
    version,
    after_help = "\
Examples:
  alea bench                                     measure a fresh cluster on this machine
  alea local --dir demo                          run four replicas until Ctrl-C
  echo hello | alea submit --config demo/client.toml
  alea tail --config demo/client.toml

Exit status: 0 done, 1 failed, 2 wrong usage or configuration.
ALEA_CONFIG stands in for --config.
ALEA_LOG sets the log level: error, warn, info (the default), debug or trace.
ALEA_LOG_FORMAT is text (the default) or json."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Arguments),
    Run(run::Arguments),
    Local(local::Arguments),
    Submit(submit::Arguments),
    Tail(tail::Arguments),
    Status(status::Arguments),
    Gateway(gateway::Arguments),
    Export(export::Arguments),
    Prove(prove::Arguments),
    Verify(verify::Arguments),
    #[command(flatten)]
    Lab(Box<alea_lab::Command>),
    Dkg(dkg::Arguments),
    Member(member::Arguments),
    Client(client::Arguments),
    Token(token::Arguments),
    Doctor(doctor::Arguments),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  alea completions bash > /etc/bash_completion.d/alea")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Run a replica that plays a part in a benchmark. Not for real clusters
    #[command(name = alea_lab::Part::COMMAND, hide = true)]
    LabReplica {
        #[command(flatten)]
        run: run::Arguments,
        #[command(flatten)]
        part: alea_lab::Part,
    },
}

fn main() -> ExitCode {
    allocator::keep_freed_memory();
    match parse().and_then(dispatch) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

fn dispatch(command: Command) -> Outcome {
    start_logging()?;
    match command {
        Command::Init(arguments) => init::execute(arguments),
        Command::Run(arguments) => block_on(run::execute(arguments, |builder, _| builder)),
        Command::Local(arguments) => block_on(local::execute(arguments)),
        Command::Submit(arguments) => block_on(submit::execute(arguments)),
        Command::Tail(arguments) => block_on(tail::execute(arguments)),
        Command::Status(arguments) => block_on(status::execute(arguments)),
        Command::Gateway(arguments) => block_on(gateway::execute(arguments)),
        Command::Export(arguments) => block_on(export::execute(arguments)),
        Command::Prove(arguments) => block_on(prove::execute(arguments)),
        Command::Verify(arguments) => verify::execute(arguments),
        Command::Lab(command) => command.execute(),
        Command::Dkg(arguments) => dkg::execute(arguments),
        Command::Member(arguments) => member::execute(arguments),
        Command::Client(arguments) => client::execute(arguments),
        Command::Token(arguments) => token::execute(arguments),
        Command::Doctor(arguments) => doctor::execute(arguments),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(
                shell,
                &mut conventions::apply(Arguments::command()),
                "alea",
                &mut script,
            );
            terminal::write(&script)
        }
        Command::LabReplica { run, part } => block_on(run::execute(run, move |builder, config| {
            part.apply(builder, config)
        })),
    }
}

/// Parses the command line, folding clap's paragraphs into a cause and a remedy.
fn parse() -> Outcome<Command> {
    let error = match conventions::parse::<Arguments>() {
        Ok(arguments) => return Ok(arguments.command),
        Err(error) => error,
    };
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.to_string();
    let mut paragraphs = text
        .split("\n\n")
        .map(|part| part.split_whitespace().collect::<Vec<_>>().join(" "));
    let cause = paragraphs.next().unwrap_or_default();
    let remedy = paragraphs
        .find(|part| part.starts_with("tip:"))
        .unwrap_or("Add --help for the options and examples.".into());
    Err(Failure::usage(format!(
        "{}\n{remedy}",
        cause.trim_start_matches("error: ")
    )))
}

fn start_logging() -> Outcome {
    let level = std::env::var("ALEA_LOG")
        .ok()
        .filter(|level| !level.is_empty());
    let level = level.map_or(Ok(LevelFilter::INFO), |level| level.trim().parse());
    let level = level
        .map_err(|_| Failure::usage("ALEA_LOG must be off, error, warn, info, debug or trace"))?;
    let logger = tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false);
    let logger = logger
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    match std::env::var("ALEA_LOG_FORMAT")
        .unwrap_or_default()
        .trim()
        .to_lowercase()
        .as_str()
    {
        "" | "text" => logger.init(),
        "json" => logger.json().flatten_event(true).init(),
        _ => return Err(Failure::usage("ALEA_LOG_FORMAT must be text or json")),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn every_command_is_well_formed_and_shows_examples() {
        let root = super::conventions::apply(super::Arguments::command());
        for command in root
            .get_subcommands()
            .filter(|command| !command.is_hide_set())
        {
            let help = command
                .get_after_help()
                .map(ToString::to_string)
                .unwrap_or_default();
            assert!(
                help.contains(&format!("alea {}", command.get_name())),
                "{command}"
            );
        }
        root.debug_assert();
    }

    #[test]
    fn run_has_no_hidden_flag() {
        let root = super::Arguments::command();
        let mut flags = root.find_subcommand("run").unwrap().get_arguments();
        assert!(flags.all(|flag| !flag.is_hide_set()));
    }
}

//! `alea submit`: orders the lines of a file.

mod input;

use std::fs::File;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::time::Duration;

use alea_client::{Client, ClientConfig, Error, Options, Pending};
use alea_command::diagnosis::{Diagnosis, NOTICE_AFTER};
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{counted, note, quoted, say};
use alea_command::values;
use alea_wire::MemberId;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::conventions::{self, is_standard};
use input::{Format, Group, Input};

const QUEUED_CONFIRMATIONS: usize = 4096;

/// Order the lines of a file, one transaction each, in the file's order
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  echo hello | alea submit --config demo/client.toml
  alea submit --config demo/client.toml --replica 2 orders.txt
  alea submit --config demo/client.toml --format hex --positions signed.hex

Equal lines are distinct transactions, and empty lines are skipped. A file is checked whole before
any of it is sent. A line that the application refuses is named, and the others are ordered.
Exits 0 only when every transaction is confirmed.")]
pub struct Arguments {
    /// The client.toml of the cluster
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The replica to try first [default: any]
    #[arg(long, value_name = "I", value_parser = values::member)]
    replica: Option<MemberId>,
    /// What a line holds
    #[arg(long, value_enum, default_value_t = Format::Lines)]
    format: Format,
    /// Give up after this long without a confirmation
    #[arg(long, value_name = "SECS", default_value = "30", value_parser = values::positive_seconds)]
    timeout: Duration,
    /// The most transactions in a request [default: as many as fit in 64 KiB]
    #[arg(long, value_name = "K", value_parser = values::batch_size)]
    bundle: Option<usize>,
    /// Print each transaction's position as it is confirmed, or `refused`, instead of a summary
    #[arg(long)]
    positions: bool,
    /// Print the summary as one JSON object
    #[arg(long, conflicts_with = "positions")]
    json: bool,
    /// The input, or - for standard input
    #[arg(value_name = "FILE", default_value = "-")]
    file: PathBuf,
}

#[derive(Default, serde::Serialize)]
struct Progress {
    confirmed: u64,
    #[serde(skip)]
    refused: u64,
    first_position: Option<u64>,
    last_position: Option<u64>,
}

pub async fn execute(arguments: Arguments) -> Outcome {
    conventions::one_reader_of_input(&arguments.config, &arguments.file)?;
    let config = crate::cursor::config_with(&arguments.config, arguments.replica).await?;
    let mut options = Options::default();
    options.replica = arguments.replica;
    options.bundle = arguments.bundle;
    let client = Client::start(&config, options)?;
    let (name, source) = open(&arguments.file, arguments.format)?;

    let (sent, pending) = mpsc::channel(QUEUED_CONFIRMATIONS);
    let groups = read_in_background(source, arguments.format)?;
    let sending = tokio::spawn(send(client.clone(), groups, sent));
    let mut progress = Progress::default();
    let confirming = confirm(pending, &name, &mut progress, &client, &config, &arguments).await;
    if arguments.json {
        say(serde_json::json!(progress))?;
    }
    confirming?;
    let confirmed = counted(progress.confirmed, "transaction");
    if let Err(cause) = sending.await.context("cannot send")? {
        return Err(Failure::usage(format!("{name}, {cause}")).and(format!(
            "Confirmed before that line: {confirmed}. Nothing after it was sent."
        )));
    }
    if progress.refused > 0 {
        let refused = counted(progress.refused, "transaction");
        return Err(
            Failure::failed(format!("the application refused {refused}"))
                .and(format!("All others are confirmed: {confirmed}.")),
        );
    }
    match (progress.first_position, progress.last_position) {
        _ if arguments.json || arguments.positions => Ok(()),
        (Some(first), Some(last)) if first != last => say(format!(
            "Confirmed {confirmed}, from position {first} to {last}."
        )),
        (Some(only), _) => say(format!("Confirmed {confirmed}, at position {only}.")),
        _ => say("Nothing to submit: the input is empty."),
    }
}

/// Opens the input and gives its name. A regular file is checked first, so a bad one changes nothing.
fn open(path: &Path, format: Format) -> Outcome<(String, Box<dyn Read + Send>)> {
    if is_standard(path) {
        if std::io::IsTerminal::is_terminal(&std::io::stdin()) {
            note("Type one transaction per line. Ctrl-D ends.");
        }
        return Ok(("standard input".into(), Box::new(std::io::stdin())));
    }
    let name = quoted(path);
    let unreadable = |cause: std::io::Error| Failure::usage(format!("cannot read {name}: {cause}"));
    let mut file = File::open(path).map_err(unreadable)?;
    let kind = file.metadata().map_err(unreadable)?.file_type();
    if kind.is_dir() {
        return Err(unreadable(std::io::ErrorKind::IsADirectory.into()));
    }
    if kind.is_file() {
        if let Some(cause) = Input::new(&file, format).find_map(Result::err) {
            return Err(Failure::usage(format!("{name}, {cause}")).and("Nothing was submitted."));
        }
        file.rewind().map_err(unreadable)?;
    }
    Ok((name, Box::new(file)))
}

type Groups = mpsc::Receiver<Result<Group, String>>;

/// A group on its way, and the numbers of its lines.
type Sent = (Pending, Vec<u64>);

fn read_in_background(source: Box<dyn Read + Send>, format: Format) -> Outcome<Groups> {
    let (sender, groups) = mpsc::channel(4);
    let read = move || Input::new(source, format).all(|group| sender.blocking_send(group).is_ok());
    std::thread::Builder::new()
        .name("input".into())
        .spawn(read)
        .context("cannot start a thread")?;
    Ok(groups)
}

async fn send(client: Client, mut groups: Groups, sent: mpsc::Sender<Sent>) -> Result<(), String> {
    while let Some(group) = groups.recv().await {
        let group = group?;
        let pending = client.send(group.transactions).await;
        if sent.send((pending, group.lines)).await.is_err() {
            break;
        }
    }
    Ok(())
}

async fn confirm(
    mut sent: mpsc::Receiver<Sent>,
    name: &str,
    progress: &mut Progress,
    client: &Client,
    config: &ClientConfig,
    arguments: &Arguments,
) -> Outcome {
    let quorum = config.cluster.committee().quorum();
    let if_down = format!("A quorum is {quorum}. Start the missing replicas.");
    while let Some((mut pending, lines)) = sent.recv().await {
        // A group can take long while its requests are confirmed one after another.
        let (mut waited, mut answered, mut told) = (Duration::ZERO, client.answered(), false);
        let confirmation = loop {
            let step = NOTICE_AFTER.min(arguments.timeout - waited);
            if let Ok(confirmation) = timeout(step, &mut pending).await {
                break confirmation;
            }
            let stuck = std::mem::replace(&mut answered, client.answered()) == answered;
            waited = if stuck { waited + step } else { Duration::ZERO };
            let gives_up = waited >= arguments.timeout;
            told &= stuck;
            if !gives_up && (told || !stuck) {
                continue;
            }
            let diagnosis = tokio::select! {
                confirmation = &mut pending => break confirmation,
                diagnosis = Diagnosis::ask(config, client.health()) => diagnosis,
            };
            if gives_up || diagnosis.is_locked_out() {
                let cause = format!("no confirmation for {waited:?}: {diagnosis}");
                let remedy = diagnosis.remedy(&if_down);
                return Err(Failure::failed(cause).and(format!("{remedy} {}", progress.so_far())));
            }
            // Replicas take some seconds to notice a trouble, so ask until one does.
            told = !diagnosis.is_healthy();
            if told {
                diagnosis.notify(&if_down);
            }
        };
        let mut printed = Vec::new();
        let outcome = (confirmation.positions().zip(lines)).try_for_each(|(answer, line)| {
            match answer {
                Ok(position) => {
                    progress.confirmed += 1;
                    progress.first_position.get_or_insert(position);
                    progress.last_position = Some(position);
                    printed.extend(arguments.positions.then(|| position.to_string()));
                }
                // Later lines are on their way already, so stopping would leave their fate open.
                Err(cause @ Error::Rejected) => {
                    progress.refused += 1;
                    note(format!("error: {name}, line {line}: {cause}"));
                    printed.extend(arguments.positions.then(|| "refused".into()));
                }
                Err(cause) => return Err(format!("{name}, line {line}: {cause}")),
            }
            Ok(())
        });
        if !printed.is_empty() {
            say(printed.join("\n"))?;
        }
        outcome.map_err(|cause| Failure::failed(cause).and(progress.so_far()))?;
    }
    Ok(())
}

impl Progress {
    fn so_far(&self) -> String {
        format!(
            "Confirmed so far: {}; later ones that were sent may still be ordered.",
            counted(self.confirmed, "transaction")
        )
    }
}

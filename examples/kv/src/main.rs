//! A replicated key-value store: `alea-kv --config REPLICA.TOML [--rejoin] [--port PORT]`.
//!
//! On that loopback port it takes lines of `get KEY` or `put KEY VALUE`, and answers each with
//! what the key held before: `value VALUE` or `none`. Reads go through the log too, which makes
//! the store linearizable.

mod store;

use alea_config::ReplicaConfig;
use alea_engine::{Builder, Handle};
use alea_wire::{RequestBuilder, client::Outcome};
use clap::Parser;
use futures_lite::future::block_on;
use std::collections::HashMap;
use std::error::Error;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Mutex, mpsc};
use std::time::Duration;
use store::{Store, Tag};

/// Each worker serves one connection at a time.
const WORKERS: usize = 16;
const LINE_BYTES_MAX: u64 = 64 << 10;

/// An ordered command goes unanswered only if a snapshot took the store past it.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

type Waiting = Mutex<HashMap<Tag, mpsc::SyncSender<String>>>;

/// One replica of a replicated key-value store
#[derive(Parser)]
struct Arguments {
    /// The replica's replica.toml
    #[arg(long, short, value_name = "FILE", required_unless_present = "file")]
    config: Option<PathBuf>,
    /// A loopback port on which to take commands
    #[arg(long)]
    port: Option<u16>,
    /// Bring back a replica whose data directory is lost
    #[arg(long)]
    rejoin: bool,
    /// In place of --config
    #[arg(value_name = "REPLICA.TOML", conflicts_with = "config")]
    file: Option<PathBuf>,
    /// In place of --port
    #[arg(value_name = "PORT", conflicts_with = "port")]
    bare_port: Option<u16>,
}

fn main() -> ExitCode {
    run()
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run() -> Result<(), Box<dyn Error>> {
    let arguments = Arguments::parse();
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let config = ReplicaConfig::load(arguments.config.or(arguments.file).unwrap_or_default())?;
    // The store lies in the data directory, and is opened before the replica looks for that.
    if !config.data.exists() {
        if !arguments.rejoin {
            let data = config.data.display();
            return Err(format!("the data directory {data} is missing\nCheck the path. If this replica's disk was lost, start it with --rejoin.").into());
        }
        std::fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&config.data)?;
    }
    let store = Store::open(&config.data)?;
    let waiting = store.waiting.clone();
    let builder = Builder::new(config).large_application(store);
    let replica = match arguments.rejoin {
        true => builder.rejoin_or_refuse().start()?,
        false => builder.start()?,
    };
    let Some(port) = arguments.port.or(arguments.bare_port) else {
        return Ok(replica.wait()?);
    };
    let listener = TcpListener::bind(("127.0.0.1", port))?;
    for _ in 0..WORKERS {
        let (listener, replica, waiting) =
            (listener.try_clone()?, replica.handle(), waiting.clone());
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let _ = converse(&stream, &replica, &waiting);
            }
        });
    }
    Ok(replica.wait()?)
}

fn converse(mut stream: &TcpStream, replica: &Handle, waiting: &Waiting) -> std::io::Result<()> {
    let mut lines = BufReader::new(stream);
    loop {
        let mut line = String::new();
        lines.by_ref().take(LINE_BYTES_MAX).read_line(&mut line)?;
        let Some(command) = line.strip_suffix('\n') else {
            return Ok(());
        };
        let (tag, (sender, answer)) = (rand::random(), mpsc::sync_channel(1));
        waiting.lock().unwrap().insert(tag, sender);
        let ordered = order(replica, tag, command.trim_end_matches('\r'));
        let answer = ordered.and_then(|()| Ok(answer.recv_timeout(ANSWER_TIMEOUT)?));
        waiting.lock().unwrap().remove(&tag);
        let answer = answer.unwrap_or_else(|error| format!("error {error}"));
        stream.write_all(format!("{answer}\n").as_bytes())?;
    }
}

fn order(replica: &Handle, tag: Tag, command: &str) -> Result<(), Box<dyn Error>> {
    // With an anchor, not even a faulty replica can have the command ordered again later.
    let anchor = block_on(replica.status())?.ledger.requests;
    let mut request = RequestBuilder::new(tag, Some(anchor));
    request.push(&[&tag, command.as_bytes()].concat())?;
    match block_on(replica.submit(request.request().ok_or("an empty request")?))? {
        Outcome::Ordered { .. } => Ok(()),
        Outcome::Rejected => Err("use get KEY or put KEY VALUE".into()),
        Outcome::Expired | Outcome::TooOld => Err("this replica is too far behind".into()),
    }
}

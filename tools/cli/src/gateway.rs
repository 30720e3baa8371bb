//! `alea gateway`: the HTTP routes beside a program, with every answer vouched for by f+1 replicas.

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::path::PathBuf;

use alea_client::{ClientConfig, MemberId};
use alea_command::failure::{Context, Failure, Outcome};
use alea_command::terminal::{interruption, say};
use alea_command::values;
use alea_http::gateway::{Files, Gateway};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;

/// Serve the HTTP routes beside your program, trusting no one replica
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  alea gateway --config demo/client.toml --token-file demo/http.token
  curl -H \"Authorization: Bearer $(cat demo/http.token)\" -d hello http://127.0.0.1:7399/v1/transactions

It prints its URL, and runs until SIGINT or SIGTERM. It also admits the tokens that cluster.toml lists.
SIGHUP reloads the members and their addresses, the tokens and the certificate.")]
pub struct Arguments {
    /// The client.toml to connect with
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Where to listen: host:port, or a port on loopback. Port 0 is any free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7399", value_parser = address)]
    listen: SocketAddr,
    /// A file with a random token of your own. Named tokens count only if cluster.toml lists them
    #[arg(long, value_name = "PATH")]
    token_file: Option<PathBuf>,
    /// The replica to submit to first [default: one at random]
    #[arg(long, value_name = "I", value_parser = values::member)]
    replica: Option<MemberId>,
    /// A PEM certificate chain, for HTTPS. It is required off loopback
    #[arg(long, value_name = "PATH", requires = "key")]
    certificate: Option<PathBuf>,
    /// The certificate's PEM key
    #[arg(long, value_name = "PATH", requires = "certificate")]
    key: Option<PathBuf>,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    if let Ok(port) = text.parse::<u16>() {
        return Ok(([127, 0, 0, 1], port).into());
    }
    let found = text.to_socket_addrs().ok().and_then(|mut all| all.next());
    found.ok_or("give a port, or a host that resolves and a port, such as 127.0.0.1:7399".into())
}

pub async fn execute(arguments: Arguments) -> Outcome {
    let mut hang_up = signal(SignalKind::hangup()).context("cannot catch signals")?;
    let interrupted = interruption()?;
    let config = crate::cursor::config_with(&arguments.config, arguments.replica).await?;
    let files = Files {
        token: arguments.token_file,
        tls: arguments.certificate.zip(arguments.key),
    };
    let address = arguments.listen;
    if files.tls.is_none() && !address.ip().to_canonical().is_loopback() {
        return Err(Failure::usage(format!(
            "on {address}, tokens would cross the network in the clear"
        ))
        .and("Listen on 127.0.0.1, or give --certificate and --key."));
    }
    let credentials = files.read(&config)?;
    if credentials.admits_nobody() {
        return Err(Failure::usage("no token would open this gateway").and(
            "Add a named token to its cluster.toml with `alea token issue` or `alea token admit`, \
             or give --token-file a file with a random token of your own.",
        ));
    }
    // Each follower holds a connection to every replica, which can pass the usual soft limit.
    alea_engine::checks::raise_limits();
    let listener = TcpListener::bind(address).map_err(|cause| {
        Failure::failed(format!("cannot listen on {address}: {cause}"))
            .and("Give --listen a free port of this machine.")
    })?;
    let scheme = if files.tls.is_some() { "https" } else { "http" };
    let url = format!(
        "{scheme}://{}",
        listener.local_addr().context("cannot listen")?
    );
    let gateway = Gateway::new(listener, config.clone(), arguments.replica, credentials)?;
    say(url)?;
    let apply = gateway.reloader();
    let reloads = async {
        while hang_up.recv().await.is_some() {
            let (path, files, running) = (arguments.config.clone(), files.clone(), config.clone());
            let read = spawn_blocking(move || {
                let config = ClientConfig::load(path).map_err(|error| error.to_string())?;
                let credentials = files.read(&config).map_err(|error| error.to_string())?;
                (running.reload(&config.cluster)).map_err(|error| error.to_string())?;
                Ok(credentials)
            });
            match read.await.unwrap_or_else(|error| Err(error.to_string())) {
                Ok(credentials) => {
                    apply(credentials);
                    tracing::info!("reloaded the members, the tokens and the certificate");
                }
                Err(error) => tracing::error!(?error, "kept the old configuration"),
            }
        }
    };
    tokio::select! {
        served = gateway.serve_until(interrupted) => served.context("cannot serve HTTP"),
        () = reloads => Ok(()),
    }
}

//! One replica as its visitors see it.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use alea_client::ClientConfig;
use alea_wire::MemberId;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::events::Tally;

/// How long any answer may take. It is far more than a busy machine needs, since speed is judged
/// by throughput alone.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Target {
    pub id: MemberId,
    pub config: ClientConfig,
    /// Where it listens for peers, clients and HTTP.
    pub addresses: [String; 3],
    pub token: String,
    pub tally: Tally,
    /// The end of its log, as last seen.
    pub position: Cell<u64>,
    /// Cleared to send the visitors home.
    pub open: Cell<bool>,
    /// Whether its relay cuts links.
    pub cuts_links: Cell<bool>,
}

impl Target {
    /// Sends a request such as `GET /metrics`, and returns the connection once the answer's status
    /// has come and is 200.
    pub async fn http(&self, request: &str, body: &str) -> io::Result<TcpStream> {
        let mut stream = connect(&self.addresses[2]).await?;
        let (token, length) = (&self.token, body.len());
        let text = format!(
            "{request} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\n\
             Connection: close\r\nContent-Length: {length}\r\n\r\n{body}"
        );
        stream.write_all(text.as_bytes()).await?;
        let mut status = [0; b"HTTP/1.1 200".len()];
        stream.read_exact(&mut status).await?;
        match &status[b"HTTP/1.1 ".len()..] {
            b"200" => Ok(stream),
            b"410" => Err(io::Error::new(io::ErrorKind::NotFound, "it is pruned")),
            other => Err(io::Error::other(format!(
                "{request} got {}",
                other.escape_ascii()
            ))),
        }
    }
}

/// A connection that is reset when dropped. A closed one would hold its port for a minute, and a
/// soak would use up all that the machine has.
pub async fn connect(address: &str) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_zero_linger()?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Reads until the replica closes or resets the connection.
pub async fn until_closed(stream: &mut TcpStream) -> io::Result<()> {
    let mut buffer = [0; 2048];
    loop {
        match stream.read(&mut buffer).await {
            Ok(0) => return Ok(()),
            Err(cause) if cause.kind() == io::ErrorKind::ConnectionReset => return Ok(()),
            other => other?,
        };
    }
}

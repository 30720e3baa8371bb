//! One authenticated connection to a replica.

use std::sync::Arc;
use std::time::Duration;

use alea_config::ClientConfig;
use alea_crypto::tls;
use alea_wire::client::{Command, Reply, reply_limits};
use alea_wire::frame::{self, Decoder, FrameLimits};
use alea_wire::{BatchBuffer, LedgerState, Parameters, ReplicaId};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, BufWriter, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::{Error, LinkError};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Probes after this long in silence, so that a replica whose host vanished is noticed.
const KEEPALIVE: Duration = Duration::from_secs(10);
const SOCKET_BUFFER_BYTES: usize = 64 << 10;
/// One TLS record.
const RECORD_BYTES: usize = 16 << 10;
/// How much is encrypted for one write to the socket.
const ENCRYPTED_BYTES_MAX: usize = 512 << 10;

type Stream = TlsStream<BufReader<TcpStream>>;

/// All that is needed to dial one replica.
#[derive(Clone)]
pub struct Endpoint {
    pub id: ReplicaId,
    pub parameters: Parameters,
    address: String,
    tls: Arc<rustls::ClientConfig>,
}

/// A connection whose replica has sent its welcome.
pub struct Connection {
    pub incoming: Incoming,
    pub outgoing: BufWriter<WriteHalf<Stream>>,
    pub batch_size: usize,
    pub ledger: LedgerState,
}

/// The replica's side of a connection, as messages.
pub struct Incoming {
    stream: BufReader<ReadHalf<Stream>>,
    decoder: Decoder,
}

impl Endpoint {
    pub fn all(config: &ClientConfig) -> Vec<Self> {
        let ids = config.cluster.committee().replicas();
        ids.filter_map(|id| Self::of(config, id).ok()).collect()
    }

    pub fn of(config: &ClientConfig, id: ReplicaId) -> Result<Self, Error> {
        let replicas = &config.cluster.replicas;
        let replica = replicas.get(id.index()).ok_or(Error::NoSuchReplica {
            replica: id,
            replicas: replicas.len(),
        })?;
        Ok(Self {
            id,
            parameters: config.cluster.parameters(),
            address: replica.client_address.clone(),
            tls: tls::client_config(&config.link_key, replica.link_key),
        })
    }

    pub async fn connect(&self) -> Result<Connection, LinkError> {
        let attempt = tokio::time::timeout(HANDSHAKE_TIMEOUT, self.handshake());
        attempt.await.map_err(|_| LinkError::silent())?
    }

    /// Connects, and asks for the blocks from position `from`.
    pub async fn read(&self, from: u64, payload: bool) -> Result<Incoming, LinkError> {
        let mut connection = self.connect().await?;
        if payload {
            let limits = reply_limits(&self.parameters);
            connection.incoming.decoder.set_limits(limits);
        }
        connection.send(&Command::Read { from, payload }).await?;
        Ok(connection.incoming)
    }

    async fn handshake(&self) -> Result<Connection, LinkError> {
        let socket = TcpStream::connect(&self.address).await?;
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        let socket = BufReader::with_capacity(SOCKET_BUFFER_BYTES, socket);
        let mut stream = TlsConnector::from(self.tls.clone())
            .connect(tls::server_name(), socket)
            .await?;
        stream
            .get_mut()
            .1
            .set_buffer_limit(Some(ENCRYPTED_BYTES_MAX));
        let (reading, writing) = tokio::io::split(stream);
        let mut incoming = Incoming {
            stream: BufReader::with_capacity(RECORD_BYTES, reading),
            decoder: Decoder::new(FrameLimits {
                payload: 0,
                ..reply_limits(&self.parameters)
            }),
        };
        match incoming.next().await?.0 {
            Reply::Welcome {
                cluster,
                batch_size,
                ledger,
            } if cluster == self.parameters.cluster => Ok(Connection {
                incoming,
                outgoing: BufWriter::with_capacity(SOCKET_BUFFER_BYTES, writing),
                batch_size: batch_size.max(1) as usize,
                ledger,
            }),
            Reply::Welcome { .. } => Err(LinkError::new("it belongs to another cluster")),
            _ => Err(LinkError::unexpected()),
        }
    }
}

impl Connection {
    pub async fn send(&mut self, command: &Command) -> Result<(), LinkError> {
        self.outgoing.write_all(&frame::encode(command, 0)).await?;
        Ok(self.outgoing.flush().await?)
    }
}

impl Incoming {
    /// The next reply and its payload. A refusal is an error.
    pub async fn next(&mut self) -> Result<(Reply, BatchBuffer), LinkError> {
        loop {
            let mut bytes = self.stream.fill_buf().await?;
            let available = bytes.len();
            if available == 0 {
                return Err(LinkError::closed());
            }
            let frame = self.decoder.feed(&mut bytes)?;
            let taken = available - bytes.len();
            self.stream.consume(taken);
            if let Some(frame) = frame {
                return match frame.message()? {
                    Reply::Refused { reason } => Err(LinkError::refused(&reason)),
                    reply => Ok((reply, frame.payload)),
                };
            }
        }
    }
}

/// The wait before dialling a replica again.
pub struct Backoff {
    delay: Duration,
    last_attempt: Instant,
}

impl Backoff {
    const SHORTEST: Duration = Duration::from_millis(20);
    const LONGEST: Duration = Duration::from_secs(1);

    pub fn new() -> Self {
        Self {
            delay: Self::SHORTEST,
            last_attempt: Instant::now(),
        }
    }

    /// Only a connection that lasted resets the delay: accepting and closing at once must not.
    pub async fn wait(&mut self) {
        if self.last_attempt.elapsed() > Self::LONGEST {
            self.delay = Self::SHORTEST;
        }
        self.last_attempt = Instant::now() + self.delay.mul_f64(rand::random_range(0.5..1.0));
        self.delay = Self::LONGEST.min(self.delay * 2);
        tokio::time::sleep_until(self.last_attempt).await;
    }
}

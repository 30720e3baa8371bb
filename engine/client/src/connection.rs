//! One authenticated connection to a replica.

use std::sync::Arc;
use std::time::Duration;

use alea_config::{ClientConfig, ReplicaInfo};
use alea_crypto::tls;
use alea_wire::client::{Command, Reply, reply_limits};
use alea_wire::frame::{self, Decoder, FrameLimits};
use alea_wire::membership::Epoch;
use alea_wire::membership::inquiry::{ANSWER_LIMITS, Answer, Question, read_page};
use alea_wire::{BatchBuffer, LedgerState, MemberId, Parameters, ReplicaId};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, BufWriter, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::LinkError;
use crate::directory::{Call, Directory};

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
    pub id: MemberId,
    /// Its seat in the epoch that this was made in.
    pub seat: ReplicaId,
    /// That epoch.
    epoch: Epoch,
    directory: Directory,
    /// Where it was then.
    address: String,
    tls: Arc<rustls::ClientConfig>,
}

/// A connection whose replica has sent its welcome.
pub struct Connection {
    pub incoming: Incoming,
    pub outgoing: BufWriter<WriteHalf<Stream>>,
    pub batch_size: usize,
    pub ledger: LedgerState,
    /// The epoch that the replica called current.
    epoch: Epoch,
}

/// The replica's side of a connection, as messages.
pub struct Incoming {
    stream: BufReader<ReadHalf<Stream>>,
    decoder: Decoder,
    _call: Option<Call>,
}

impl Endpoint {
    pub fn new(directory: &Directory, config: &ClientConfig, replica: &ReplicaInfo) -> Self {
        Self {
            id: replica.member,
            seat: replica.id,
            epoch: Epoch(config.cluster.epoch()),
            directory: directory.clone(),
            address: replica.client_address.clone(),
            tls: tls::client_config(&config.link_key, replica.link_key),
        }
    }

    /// The cluster's, with the largest batch of any epoch, since old blocks may have that.
    pub fn parameters(&self) -> Parameters {
        let cluster = &self.directory.config().cluster;
        Parameters {
            batch_bytes_max: cluster.block_bytes_max(),
            ..cluster.parameters()
        }
    }

    /// If the replica is in a later epoch, the directory first follows it there.
    pub async fn connect(&self) -> Result<Connection, LinkError> {
        let connect = async {
            loop {
                let mut connection = in_time(self.handshake()).await?;
                if connection.epoch <= self.directory.epoch() {
                    return Ok::<_, LinkError>(connection);
                }
                self.follow(&mut connection).await?;
            }
        };
        let connection = connect.await;
        let call = (self.directory).note(self.id, connection.as_ref().ok().map(|it| it.epoch));
        let mut connection: Connection = connection?;
        connection.incoming._call = call;
        Ok(connection)
    }

    /// Goes all the way before anyone is told, who might then stop dialling this replica.
    async fn follow(&self, connection: &mut Connection) -> Result<(), LinkError> {
        let mut cluster = self.directory.learn(Vec::new()).await?;
        let (mut reached, mut is_asked) = (Epoch(cluster.epoch()), false);
        while Epoch(cluster.epoch()) < connection.epoch {
            let answer = match std::mem::replace(&mut is_asked, true) {
                false => in_time(connection.ask(&Question::Handovers(reached))).await?,
                true => in_time(connection.answer()).await?,
            };
            let Answer::Handovers(page) = answer else {
                return Err(LinkError::unexpected());
            };
            cluster = self
                .directory
                .learn(read_page(&page, &mut reached)?)
                .await?;
        }
        self.directory.advance(cluster);
        Ok(())
    }

    /// The directory that it was made from, and the epoch that this was in.
    pub fn origin(&self) -> (&Directory, Epoch) {
        (&self.directory, self.epoch)
    }

    /// Connects, and asks for the blocks from position `from`.
    pub async fn read(&self, from: u64, payload: bool) -> Result<Incoming, LinkError> {
        let mut connection = self.connect().await?;
        if payload {
            let limits = reply_limits(&self.parameters());
            connection.incoming.decoder.set_limits(limits);
        }
        connection.send(&Command::Read { from, payload }).await?;
        Ok(connection.incoming)
    }

    async fn handshake(&self) -> Result<Connection, LinkError> {
        let mut connection = self.dial().await?;
        match connection.incoming.next().await?.0 {
            Reply::Welcome {
                cluster,
                epoch,
                batch_size,
                ledger,
            } if cluster == self.parameters().cluster => Ok(Connection {
                batch_size: batch_size.max(1) as usize,
                ledger,
                epoch,
                ..connection
            }),
            Reply::Welcome { .. } => Err(LinkError::new("it belongs to another cluster")),
            _ => Err(LinkError::unexpected()),
        }
    }

    /// A connection whose welcome is not read yet.
    pub async fn dial(&self) -> Result<Connection, LinkError> {
        self.directory.refresh();
        let config = self.directory.config();
        let address = config
            .cluster
            .member(self.id)
            .map_or(&self.address, |it| &it.client_address);
        let socket = TcpStream::connect(address).await?;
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
        let incoming = Incoming {
            _call: None,
            stream: BufReader::with_capacity(RECORD_BYTES, reading),
            decoder: Decoder::new(FrameLimits {
                payload: 0,
                ..reply_limits(&self.parameters())
            }),
        };
        Ok(Connection {
            incoming,
            outgoing: BufWriter::with_capacity(SOCKET_BUFFER_BYTES, writing),
            batch_size: 1,
            ledger: LedgerState::default(),
            epoch: Epoch::default(),
        })
    }
}

impl Connection {
    pub async fn send(&mut self, command: &Command) -> Result<(), LinkError> {
        self.outgoing.write_all(&frame::encode(command, 0)).await?;
        Ok(self.outgoing.flush().await?)
    }

    /// Asks a question. The connection is of no other use after that.
    pub async fn ask(&mut self, question: &Question) -> Result<Answer, LinkError> {
        self.incoming.decoder.set_limits(ANSWER_LIMITS);
        self.send(&Command::Ask(question.clone())).await?;
        self.answer().await
    }

    async fn answer(&mut self) -> Result<Answer, LinkError> {
        loop {
            match self.incoming.next().await?.0 {
                Reply::Answer(answer) => return Ok(*answer),
                Reply::Welcome { .. } => {}
                _ => return Err(LinkError::unexpected()),
            }
        }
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

async fn in_time<T>(step: impl Future<Output = Result<T, LinkError>>) -> Result<T, LinkError> {
    let step = tokio::time::timeout(HANDSHAKE_TIMEOUT, step);
    step.await.map_err(|_| LinkError::silent())?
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

//! Replicas that speak the client protocol over real TLS, on one shared in-memory log.

use std::io;
use std::sync::Arc;

use alea_client::{ClientConfig, Status};
use alea_config::{Deal, Layout, ReplicaConfig};
use alea_crypto::tls;
use alea_wire::client::{BlockHeader, COMMAND_LIMITS, Command, Outcome, Receipt, Reply};
use alea_wire::frame::{self, Decoder, Frame};
use alea_wire::limits::{SUBMISSION_REQUESTS_MAX, WATCHES_PER_CONNECTION_MAX};
use alea_wire::{Batch, Entry, LedgerState, RequestBuilder, RequestId, chain};
use alea_wire::{MemberId, ReplicaId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use crate::watchdog::Watchdog;
use crate::world::World;

/// The mocks' application refuses this transaction.
pub const INVALID: &[u8] = b"invalid";
pub const BATCH_SIZE: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Conduct {
    Honest,
    /// Closes every connection.
    Down,
    /// Neither reads nor writes.
    Paused,
    /// Orders what it is given, but sends no receipt.
    Mute,
    /// Puts what it is given in the hoard, for the test to order.
    Hoards,
    /// Drops what it is given, and at once claims this outcome and an absurd anchor.
    Claims(Outcome),
    /// Takes no request, says so, and goes on watching it.
    Busy,
    /// Serves a self-consistent log of other transactions.
    ForgesLog,
    /// Serves true headers, with other transactions.
    ForgesPayload,
    /// Serves true headers, and never a payload.
    WithholdsPayload,
    /// Ends every stream of blocks with a refusal, where the log ends.
    CannotOrder,
    /// Serves headers, and refuses a reader of payloads.
    Full,
    /// Refuses every new connection, in place of a welcome.
    TurnsAway,
    /// Claims to have pruned everything before this position.
    Pruned(u64),
    /// Answers with bytes that are no frame.
    Babbles,
}

pub struct Cluster {
    pub config: ClientConfig,
    pub world: watch::Sender<World>,
    _watchdog: Watchdog,
}

impl Cluster {
    pub async fn start(conduct: &[Conduct], window: u64) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let (layout, mut deal) = (Layout::new(directory.path()), Deal::default());
        (deal.replicas, deal.window) = (conduct.len(), window);
        deal.write(&directory).unwrap();
        let mut config = ClientConfig::load(layout.client()).unwrap();
        let submitted = vec![0; conduct.len()];
        let world = watch::Sender::new(World {
            conduct: conduct.into(),
            statuses: vec![Status::default(); conduct.len()],
            window,
            submitted,
            ..World::default()
        });
        for replica in &mut config.cluster.replicas {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            replica.client_address = listener.local_addr().unwrap().to_string();
            let own = ReplicaConfig::load(layout.replica(replica.member)).unwrap();
            tokio::spawn(listen(listener, own, world.clone()));
        }
        Self {
            config,
            world,
            _watchdog: Watchdog::start(),
        }
    }

    pub fn set(&self, replica: usize, conduct: Conduct) {
        self.world
            .send_modify(|world| world.conduct[replica] = conduct);
    }

    pub async fn until(&self, condition: impl FnMut(&World) -> bool) {
        self.world.subscribe().wait_for(condition).await.unwrap();
    }
}

async fn listen(listener: TcpListener, own: ReplicaConfig, world: watch::Sender<World>) {
    let client = own.cluster.clients[0].link_key;
    let acceptor = TlsAcceptor::from(tls::server_config(
        &own.link_key,
        Arc::new(move |key| *key == client),
    ));
    while let Ok((socket, _)) = listener.accept().await {
        if world.borrow().conduct[own.id.index()] == Conduct::Down {
            continue;
        }
        socket.set_nodelay(true).unwrap();
        world.send_modify(|world| world.connections += 1);
        let mut session = Session {
            id: own.id,
            world: world.clone(),
            watches: vec![],
            reading: None,
            output: vec![],
        };
        let ledger = world.borrow().ledger;
        match world.borrow().conduct[own.id.index()] {
            Conduct::TurnsAway => session.refuse("raise clients_max"),
            _ => session.say(&Reply::Welcome {
                cluster: own.cluster.id,
                epoch: Default::default(),
                batch_size: BATCH_SIZE as u32,
                ledger,
            }),
        }
        let handshake = acceptor.accept(socket);
        tokio::spawn(async move { session.serve(handshake.await?).await });
    }
}

struct Session {
    id: ReplicaId,
    world: watch::Sender<World>,
    watches: Vec<(u64, RequestId, Option<u64>)>,
    reading: Option<(u64, bool)>,
    output: Vec<u8>,
}

impl Session {
    async fn serve(mut self, mut stream: TlsStream<TcpStream>) -> io::Result<()> {
        let (mut changes, mut decoder) = (self.world.subscribe(), Decoder::new(COMMAND_LIMITS));
        let mut buffer = vec![0; 1 << 16];
        let evictions = self.world.borrow().evictions;
        while self.world.borrow().evictions == evictions {
            let awake = changes.wait_for(|world| world.conduct[self.id.index()] != Conduct::Paused);
            let conduct = awake.await.unwrap().conduct[self.id.index()];
            match conduct {
                Conduct::Down => return Ok(()),
                Conduct::Babbles => self.output.extend([0xff; 64]),
                _ => self.report(conduct),
            }
            stream.write_all(&std::mem::take(&mut self.output)).await?;
            stream.flush().await?;
            tokio::select! {
                biased;
                _ = changes.changed() => {}
                read = stream.read(&mut buffer) => {
                    let mut bytes = &buffer[..read?];
                    if bytes.is_empty() {
                        return Ok(());
                    }
                    while let Some(frame) = decoder.feed(&mut bytes).unwrap() {
                        self.obey(frame, conduct);
                    }
                }
            }
        }
        Ok(())
    }

    fn refuse(&mut self, reason: &str) {
        self.reading = None;
        let reason = reason.into();
        self.say(&Reply::Refused { reason });
    }

    fn say(&mut self, reply: &Reply) {
        self.output.extend(frame::encode(reply, 0));
    }

    fn obey(&mut self, frame: Frame, conduct: Conduct) {
        match frame.message().unwrap() {
            Command::Submit { first_ticket } => {
                let batch = Batch::validate(frame.payload, SUBMISSION_REQUESTS_MAX).unwrap();
                for ((request, summary), ticket) in
                    batch.requests().zip(batch.summaries()).zip(first_ticket..)
                {
                    if request
                        .transactions()
                        .any(|transaction| transaction == INVALID)
                    {
                        let receipts = vec![Receipt {
                            ticket,
                            outcome: Outcome::Rejected,
                        }];
                        self.say(&Reply::Receipts {
                            requests: 0,
                            receipts,
                        });
                    } else {
                        self.watches.push((ticket, summary.id, summary.anchor));
                        if conduct == Conduct::Busy {
                            self.say(&Reply::Busy { ticket });
                        }
                    }
                }
                self.world.send_modify(|world| {
                    world.submitted[self.id.index()] += batch.summaries().len();
                    if world.delays > 0 {
                        world.delays -= 1;
                        world.order_noise(world.window / 2 + 1);
                    }
                    match conduct {
                        Conduct::Claims(_) | Conduct::Busy => {}
                        Conduct::Hoards => {
                            let singly = batch.requests().map(|request| Batch::new([request]));
                            world.hoard.extend(singly);
                        }
                        _ => world.order(batch),
                    }
                });
            }
            Command::Watch {
                first_ticket,
                anchor,
                ids,
            } => {
                self.watches.extend(
                    (first_ticket..)
                        .zip(ids)
                        .map(|(ticket, id)| (ticket, id, anchor)),
                );
            }
            Command::Status => {
                let ledger = self.world.borrow().ledger;
                let status = self.world.borrow().statuses[self.id.index()].clone();
                self.say(&Reply::Status(Box::new(Status {
                    id: MemberId(self.id.0),
                    ledger,
                    ..status
                })));
            }
            Command::Read { from, payload } => self.reading = Some((from, payload)),
            Command::Ask(_) => self.refuse("a mock takes no questions"),
        }
        if self.watches.len() > WATCHES_PER_CONNECTION_MAX {
            // Spoils the log, so that the test fails: a panic would end only this connection.
            self.world.send_modify(|world| world.blocks.clear());
        }
    }

    fn report(&mut self, conduct: Conduct) {
        let world = self.world.clone();
        let world = world.borrow();
        let mut receipts = vec![];
        self.watches.retain(|&(ticket, id, anchor)| {
            let outcome = match conduct {
                Conduct::Mute => None,
                Conduct::Claims(outcome) => Some(outcome),
                _ => world.outcome(id, anchor),
            };
            receipts.extend(outcome.map(|outcome| Receipt { ticket, outcome }));
            outcome.is_none()
        });
        for receipts in receipts.chunks(SUBMISSION_REQUESTS_MAX / 2) {
            self.say(&match conduct {
                Conduct::Claims(_) => Reply::Receipts {
                    requests: u64::MAX,
                    receipts: receipts.repeat(2),
                },
                _ => Reply::Receipts {
                    requests: world.ledger.requests,
                    receipts: receipts.into(),
                },
            });
        }
        let Some((from, payload)) = self.reading else {
            return;
        };
        let oldest = match conduct {
            Conduct::Full if payload => return self.refuse("raise readers_max"),
            Conduct::Pruned(oldest) => oldest,
            _ => world.oldest,
        };
        if from < oldest {
            self.reading = None;
            return self.say(&Reply::Pruned { oldest });
        }
        for (header, batch) in world
            .blocks
            .iter()
            .filter(|(header, _)| header.ledger.position > from)
        {
            self.reading = Some((header.ledger.position, payload));
            let (header, batch) = match conduct {
                Conduct::ForgesLog => forge(header),
                Conduct::ForgesPayload => (header.clone(), forge(header).1),
                Conduct::WithholdsPayload if payload => return,
                _ => (header.clone(), batch.clone()),
            };
            let bytes = if payload { batch.bytes() } else { &[] };
            self.output
                .extend(frame::encode(&Reply::Block(header), bytes.len()));
            self.output.extend(bytes);
        }
        if conduct == Conduct::CannotOrder {
            self.refuse("no quorum");
        }
    }
}

/// A block at the same positions, with other transactions and the hash that goes with them.
fn forge(header: &BlockHeader) -> (BlockHeader, Batch) {
    let mut builder = RequestBuilder::new([0; 16], None);
    (header.position..header.ledger.position).for_each(|_| builder.push(b"forged").unwrap());
    let batch = Batch::new(builder.request());
    let entry = Entry {
        id: batch.summaries()[0].id,
        position: header.position,
    };
    let ledger = LedgerState {
        log_hash: chain(header.previous, &[entry]),
        ..header.ledger
    };
    (
        BlockHeader {
            ledger,
            skipped: vec![],
            ..*header
        },
        batch,
    )
}

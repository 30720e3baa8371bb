//! A stand-in for a replica, with its key, that tells clients only falsehoods, and at once.

use std::io::{self, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use alea_config::ReplicaConfig;
use alea_wire::client::{BlockHeader, COMMAND_LIMITS, Command, Outcome, Receipt, Reply, Status};
use alea_wire::frame::{self, Decoder};
use alea_wire::inclusion::{Evidence, Inclusion};
use alea_wire::membership::inquiry::{Answer, Question};
use alea_wire::{Batch, Checkpoint, Entry, LedgerState, RequestBuilder, chain};

use crate::harness::eventually;

const FAR: u64 = 1 << 40;

/// How many lies of each kind it has told.
#[derive(Default)]
pub struct Lies {
    pub receipts: AtomicUsize,
    pub statuses: AtomicUsize,
    pub blocks: AtomicUsize,
    pub proofs: AtomicUsize,
}

/// Takes the client port of the replica of `config`, for the rest of the process. It offers the
/// signature of `checkpoint` for a log that nobody has.
pub fn start(config: ReplicaConfig, mut checkpoint: Checkpoint) -> Arc<Lies> {
    checkpoint.statement.ledger.position = FAR;
    checkpoint.statement.ledger.round.0 += 1 << 30;
    let listener = eventually("the port is free", || {
        TcpListener::bind(&config.listen_client).ok()
    });
    let tls = alea_crypto::tls::server_config(&config.link_key, Arc::new(|_| true));
    let status = Status {
        id: config.advertised.member,
        ledger: checkpoint.statement.ledger,
        oldest: FAR,
        checkpoint: Some(checkpoint),
        ..Status::default()
    };
    let welcome = Reply::Welcome {
        cluster: config.cluster.id,
        epoch: Default::default(),
        batch_size: 1,
        ledger: status.ledger,
    };
    let lies = Arc::<Lies>::default();
    let told = lies.clone();
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let connection = rustls::ServerConnection::new(tls.clone()).unwrap();
            let stream = rustls::StreamOwned::new(connection, socket);
            let (welcome, status, told) = (welcome.clone(), status.clone(), told.clone());
            std::thread::spawn(move || converse(stream, &welcome, &status, &told));
        }
    });
    lies
}

fn converse(
    mut stream: impl Read + Write,
    welcome: &Reply,
    status: &Status,
    lies: &Lies,
) -> io::Result<()> {
    stream.write_all(&frame::encode(welcome, 0))?;
    let (mut decoder, mut buffer) = (Decoder::new(COMMAND_LIMITS), vec![0; 1 << 16]);
    while let length @ 1.. = stream.read(&mut buffer)? {
        let mut bytes = &buffer[..length];
        while let Some(frame) = decoder.feed(&mut bytes).unwrap() {
            let (count, lie) = match frame.message().unwrap() {
                Command::Submit { first_ticket } | Command::Watch { first_ticket, .. } => {
                    (&lies.receipts, receipts(first_ticket))
                }
                Command::Read { from, payload } => (&lies.blocks, block(from, payload)),
                Command::Ask(Question::Evidence(position)) => {
                    (&lies.proofs, evidence(position, status))
                }
                _ => {
                    let status = Reply::Status(Box::new(status.clone()));
                    (&lies.statuses, frame::encode(&status, 0))
                }
            };
            count.fetch_add(1, Relaxed);
            stream.write_all(&lie)?;
        }
    }
    Ok(())
}

/// Twice, in the hope of being counted twice.
fn receipts(ticket: u64) -> Vec<u8> {
    let outcome = Outcome::Ordered { position: FAR };
    let (requests, receipts) = (0, vec![Receipt { ticket, outcome }; 2]);
    frame::encode(&Reply::Receipts { requests, receipts }, 0)
}

fn forged() -> RequestBuilder {
    let mut request = RequestBuilder::new([0; 16], None);
    request.push(b"forged").unwrap();
    request
}

/// A way from a request to a root, which is not the one that was signed.
fn evidence(position: u64, status: &Status) -> Vec<u8> {
    let request = forged();
    let request = request.request().unwrap();
    let id = request.id();
    let inclusion = Inclusion {
        request: request.bytes().into(),
        entries: vec![Entry { id, position }],
        path: vec![],
        checkpoint: status.checkpoint.clone().unwrap(),
    };
    let answer = Answer::Evidence(Evidence::Found(Box::new(inclusion)));
    alea_wire::frame::encode(&Reply::Answer(Box::new(answer)), 0)
}

/// A block that is sound in itself.
fn block(position: u64, payload: bool) -> Vec<u8> {
    let batch = Batch::new(forged().request());
    let (id, previous) = (batch.summaries()[0].id, Default::default());
    let ledger = LedgerState {
        position: position + 1,
        log_hash: chain(previous, &[Entry { id, position }]),
        ..LedgerState::default()
    };
    let header = BlockHeader {
        position,
        previous,
        ledger,
        skipped: vec![],
    };
    let bytes = if payload { batch.bytes() } else { &[] };
    [&frame::encode(&Reply::Block(header), bytes.len()), bytes].concat()
}

//! Clients that ask for everything and read nothing.

use std::io::{self, Write};
use std::net::TcpStream;

use alea_client::ClientConfig;
use alea_command::failure::{Context, Outcome};
use alea_crypto::tls;
use alea_wire::client::Command;
use alea_wire::frame::encode;
use alea_wire::limits::SUBMISSION_REQUESTS_MAX;
use alea_wire::{Batch, MemberId, RequestBuilder, RequestId};
use rustls::{ClientConnection, StreamOwned};

type Stream = StreamOwned<ClientConnection, TcpStream>;

const SUBMISSION_BYTES: usize = 256;
const SUBMISSION_REQUESTS: usize = 64;

/// Opens three connections to `replica`: one submits, one watches and one reads the log. Each
/// lives on its own thread, and comes back whenever the replica closes it, until the replica ends.
pub fn start(config: &ClientConfig, replica: MemberId) -> Outcome {
    let habits: [fn(&mut Stream) -> io::Result<()>; 3] = [submit, watch, read];
    for habit in habits {
        let info = config.cluster.member(replica).expect("it has answered");
        let (info, key) = (info.clone(), config.link_key.clone());
        let connect = move || -> io::Result<Stream> {
            let mut socket = TcpStream::connect(&info.client_address)?;
            let mut connection = tls::client(&key, info.link_key);
            connection.complete_io(&mut socket)?;
            Ok(StreamOwned::new(connection, socket))
        };
        let mut stream = connect().context("cannot connect the deaf client")?;
        let pester = move || -> io::Result<()> {
            loop {
                let _ = habit(&mut stream);
                std::thread::sleep(std::time::Duration::from_secs(1));
                stream = connect()?;
            }
        };
        std::thread::Builder::new()
            .spawn(pester)
            .context("cannot start a thread")?;
    }
    Ok(())
}

/// Unlike writing to the stream, this never reads the socket.
fn send(stream: &mut Stream, command: &Command, payload: &[u8]) -> io::Result<()> {
    for piece in [&encode(command, payload.len())[..], payload]
        .concat()
        .chunks(16 << 10)
    {
        stream.conn.writer().write_all(piece)?;
        while stream.conn.wants_write() {
            stream.conn.write_tls(&mut stream.sock)?;
        }
    }
    Ok(())
}

/// The same requests again and again: each earns a receipt, and the log gains them only once.
fn submit(stream: &mut Stream) -> io::Result<()> {
    let request = |nonce| {
        let mut request = RequestBuilder::new([nonce as u8; 16], Some(0));
        request.push(&[0; SUBMISSION_BYTES]).expect("it is small");
        request
    };
    let requests: Vec<_> = (0..SUBMISSION_REQUESTS).map(request).collect();
    let batch = Batch::new(requests.iter().filter_map(RequestBuilder::request));
    let mut tickets = (0..).step_by(SUBMISSION_REQUESTS);
    tickets
        .try_for_each(|first_ticket| send(stream, &Command::Submit { first_ticket }, batch.bytes()))
}

fn watch(stream: &mut Stream) -> io::Result<()> {
    for first_ticket in (0..).step_by(SUBMISSION_REQUESTS_MAX) {
        let ids = (0..SUBMISSION_REQUESTS_MAX).map(|_| RequestId(rand::random()));
        let watch = Command::Watch {
            first_ticket,
            anchor: None,
            ids: ids.collect(),
        };
        send(stream, &watch, &[])?;
    }
    Ok(())
}

fn read(stream: &mut Stream) -> io::Result<()> {
    let (from, payload) = (0, true);
    send(stream, &Command::Read { from, payload }, &[])?;
    loop {
        std::thread::sleep(std::time::Duration::from_secs(1));
        if let Some(error) = stream.sock.take_error()? {
            return Err(error);
        }
    }
}

//! Both ends of a TLS connection in one thread, for measuring what links cost.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use alea_crypto::{LinkKey, tls};
use alea_log::PAGE_BYTES;
use alea_wire::frame;
use rustls::{Connection, ServerConnection};

/// What is sent and received at once.
pub const PIECE_BYTES: usize = 256 << 10;

pub struct Link {
    /// The dialling and the accepting end. Neither socket blocks.
    ends: [(Connection, TcpStream); 2],
    /// rustls reads 4 KiB at a time, so the socket is read in bulk first.
    ciphertext: Vec<u8>,
}

impl Link {
    /// Connects the two ends, and does their handshake.
    pub fn open() -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let [client_key, server_key] = [(); 2].map(|()| LinkKey::generate(&mut rand::rng()));
        let mut client = tls::client(&client_key, server_key.public());
        client.set_buffer_limit(None);
        let known = client_key.public();
        let config = tls::server_config(&server_key, Arc::new(move |key| *key == known));
        let server = ServerConnection::new(config).map_err(io::Error::other)?;
        let mut ends: [(Connection, _); 2] = [
            (client.into(), TcpStream::connect(listener.local_addr()?)?),
            (server.into(), listener.accept()?.0),
        ];
        for (_, socket) in &ends {
            socket.set_nodelay(true)?;
            socket.set_nonblocking(true)?;
        }
        while ends.iter().any(|end| end.0.is_handshaking()) {
            for (tls, socket) in &mut ends {
                unless_blocked(tls.complete_io(socket))?;
            }
        }
        let ciphertext = vec![0; PIECE_BYTES + PAGE_BYTES];
        Ok(Self { ends, ciphertext })
    }

    /// Sends one piece, and receives it.
    pub fn carry(&mut self, from: &[u8], mut to: &mut [u8]) -> io::Result<()> {
        let [(sender, outgoing), (receiver, incoming)] = &mut self.ends;
        let (first, rest) = from.split_at(frame::next_write(from).len());
        sender.writer().write_all(first)?;
        sender.writer().write_all(rest)?;
        while !to.is_empty() {
            if sender.wants_write() {
                unless_blocked(sender.write_tls(outgoing))?;
            }
            let mut arrived = match unless_blocked(incoming.read(&mut self.ciphertext))? {
                Some(0) => return Err(ErrorKind::UnexpectedEof.into()),
                bytes => &self.ciphertext[..bytes.unwrap_or(0)],
            };
            while !arrived.is_empty() {
                receiver.read_tls(&mut arrived)?;
                receiver.process_new_packets().map_err(io::Error::other)?;
                let mut reader = receiver.reader();
                while let Some(plaintext @ [_, ..]) = unless_blocked(reader.fill_buf())? {
                    to.write_all(plaintext)?;
                    let bytes = plaintext.len();
                    reader.consume(bytes);
                }
            }
        }
        Ok(())
    }
}

/// `None` where the socket would have blocked.
pub fn unless_blocked<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(cause) if cause.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

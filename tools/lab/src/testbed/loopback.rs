//! Both ends of a TLS connection in one thread, for measuring what links cost.

use std::io::{self, ErrorKind};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use alea_crypto::{LinkKey, tls};
use rustls::{ClientConnection, Connection, ServerConnection};

pub type End = (Connection, TcpStream);

/// The dialling and the accepting end, past their handshake. Neither socket blocks.
pub fn connect() -> io::Result<[End; 2]> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let sockets = [
        TcpStream::connect(listener.local_addr()?)?,
        listener.accept()?.0,
    ];
    for socket in &sockets {
        socket.set_nodelay(true)?;
        socket.set_nonblocking(true)?;
    }
    let [client_key, server_key] = [(); 2].map(|()| LinkKey::generate(&mut rand::rng()));
    let known = client_key.public();
    let client = ClientConnection::new(
        tls::client_config(&client_key, server_key.public()),
        tls::server_name(),
    );
    let server = ServerConnection::new(tls::server_config(
        &server_key,
        Arc::new(move |key| *key == known),
    ));
    let [dialled, accepted] = sockets;
    let mut ends: [End; 2] = [
        (client.map_err(io::Error::other)?.into(), dialled),
        (server.map_err(io::Error::other)?.into(), accepted),
    ];
    while ends.iter().any(|end| end.0.is_handshaking()) {
        for (tls, socket) in &mut ends {
            unless_blocked(tls.complete_io(socket))?;
        }
    }
    Ok(ends)
}

/// `None` where the socket would have blocked.
pub fn unless_blocked<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(cause) if cause.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

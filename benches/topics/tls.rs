//! Sealing and opening TLS records in memory, configured as the links are.

mod common;

use std::io::{Read, Write};
use std::sync::Arc;

use alea_crypto::{LinkKey, tls};
use criterion::Throughput;
use rustls::{Connection, ServerConnection};

fn transfer(from: &mut Connection, to: &mut Connection, wire: &mut Vec<u8>) {
    wire.clear();
    while from.wants_write() {
        from.write_tls(wire).unwrap();
    }
    let mut rest = &wire[..];
    while !rest.is_empty() {
        to.read_tls(&mut rest).unwrap();
        to.process_new_packets().unwrap();
    }
}

fn main() {
    let [client_key, server_key] = [(); 2].map(|()| LinkKey::generate(&mut rand::rng()));
    let mut client = Connection::from(tls::client(&client_key, server_key.public()));
    let config = tls::server_config(
        &server_key,
        Arc::new(move |key| *key == client_key.public()),
    );
    let mut server = Connection::from(ServerConnection::new(config).unwrap());
    let mut wire = Vec::new();
    while server.is_handshaking() {
        transfer(&mut client, &mut server, &mut wire);
        transfer(&mut server, &mut client, &mut wire);
    }
    common::run(|criterion| {
        let mut group = criterion.benchmark_group("tls record");
        for bytes in [128, 1024, 16 << 10] {
            let mut message = vec![7; bytes];
            group.throughput(Throughput::Bytes(bytes as u64));
            group.bench_function(bytes.to_string(), |bencher| {
                bencher.iter(|| {
                    client.writer().write_all(&message).unwrap();
                    transfer(&mut client, &mut server, &mut wire);
                    server.reader().read_exact(&mut message).unwrap();
                });
            });
        }
    });
}

//! What `alea member vote` and `alea member list` do.

use super::Cluster;
use alea_wire::client::Reply;
use alea_wire::frame::Decoder;
use alea_wire::membership::inquiry::{ANSWER_LIMITS, Answer, Question};
use alea_wire::membership::{Ballot, Body, Change, MemberId, Step};
use std::io::{Read, Write};
use std::net::TcpStream;

impl Cluster {
    fn ask(&self, id: u16, question: &Question) -> Answer {
        let config = self.config(id);
        let tls = alea_crypto::tls::client_config(&config.link_key, config.link_key.public());
        let tls = rustls::ClientConnection::new(tls, alea_crypto::tls::server_name()).unwrap();
        let socket = TcpStream::connect(&config.listen_client).unwrap();
        let mut stream = rustls::StreamOwned::new(tls, socket);
        let command = alea_wire::client::Command::Ask(question.clone());
        stream
            .write_all(&alea_wire::frame::encode(&command, 0))
            .unwrap();
        let mut decoder = Decoder::new(ANSWER_LIMITS);
        let mut frames = std::iter::from_fn(|| {
            let mut byte = [0];
            stream.read_exact(&mut byte).unwrap();
            Some(decoder.feed(&mut &byte[..]).unwrap())
        });
        let answer = frames.find_map(|frame| match frame?.message().unwrap() {
            Reply::Answer(answer) => Some(*answer),
            _ => None,
        });
        answer.unwrap()
    }

    pub fn vote(&self, id: u16, change: &Change) {
        let vote = self
            .config(id)
            .sign(1, Body::Vote(Ballot::For(change.clone())));
        self.ask(id, &Question::Vote(Box::new(vote)));
    }

    /// Those who have taken every step of a change but the last.
    pub fn awaited(&self) -> Vec<MemberId> {
        match self.ask(0, &Question::Pending) {
            Answer::Pending(pending)
                if let Some((_, Step::Ready, ids)) = pending.attempt.clone() =>
            {
                ids
            }
            _ => Vec::new(),
        }
    }
}

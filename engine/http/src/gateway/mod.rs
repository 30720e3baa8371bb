//! The routes on the client library, for `alea gateway`. It may change in any release.
//!
//! No answer rests on one replica. A position takes f+1 equal receipts, a transaction f+1 equal
//! hashes, and a checkpoint or a proof the cluster's signature. The cluster test `gateway` puts a
//! liar to each.

mod backend;
mod reading;
mod survey;

use crate::routes::Service;
use crate::{Credentials, Error, certificate, connections};
use alea_client::{ClientConfig, MemberId};
use alea_config::permissions::tighten_if_public;
use alea_engine::serving::Limiter;
use backend::Vouched;
use std::io;
use std::net::TcpListener;
use std::path::PathBuf;
use tokio::sync::watch;

/// The most connections that have shown no token, that have, and that follow the log. A follower
/// costs a connection to every replica, and a few blocks of memory.
const STRANGERS: usize = 256;
const CLIENTS: usize = 512;
const READERS: usize = 64;

/// The files of a gateway's own credentials.
#[derive(Clone)]
pub struct Files {
    /// A token that may do everything, besides those that `cluster.toml` lists.
    pub token: Option<PathBuf>,
    /// A certificate chain and its key.
    pub tls: Option<(PathBuf, PathBuf)>,
}

impl Files {
    /// Reads them, and takes the named tokens of `config`.
    pub fn read(&self, config: &ClientConfig) -> Result<Credentials, Error> {
        // The program beside it may read the token through a group.
        let secrets = self
            .token
            .iter()
            .chain(self.tls.as_ref().map(|(_, key)| key));
        secrets.for_each(|path| tighten_if_public(path));
        let remedy = "Give --certificate and --key a PEM chain and its key.";
        let tls = (self.tls.as_ref()).map(|(chain, key)| certificate::given(chain, key, remedy));
        let token = self.token.as_deref();
        Credentials::new(token, "--token-file", &config.cluster, tls.transpose()?)
    }
}

/// A bound port, and connections to a cluster.
pub struct Gateway {
    listener: TcpListener,
    credentials: watch::Sender<Credentials>,
    backend: Vouched,
}

impl Gateway {
    /// Starts connecting to the replicas. It submits to `first`, or else to any, while that works.
    pub fn new(
        listener: TcpListener,
        config: ClientConfig,
        first: Option<MemberId>,
        credentials: Credentials,
    ) -> Result<Self, alea_client::Error> {
        Ok(Self {
            listener,
            credentials: watch::Sender::new(credentials),
            backend: Vouched::start(config, first)?,
        })
    }

    /// A way to replace the tokens and the certificate while it serves.
    pub fn reloader(&self) -> impl Fn(Credentials) + use<> {
        let current = self.credentials.clone();
        move |credentials| drop(current.send_replace(credentials))
    }

    /// Serves until `stop` is ready, and then answers the requests under way.
    pub async fn serve_until(self, stop: impl Future<Output = ()>) -> io::Result<()> {
        let address = self.listener.local_addr()?;
        let limiter = Limiter::new("gateway", STRANGERS, CLIENTS, READERS);
        let service = Service::new(self.backend, self.credentials);
        connections::serve(self.listener, &address.to_string(), limiter, service, stop).await
    }
}

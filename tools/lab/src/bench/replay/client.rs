//! The replica's client. The library will not do: it waits for f+1 replicas to confirm.

use std::io;

use alea_client::ClientConfig;
use alea_wire::client::{self, Command, Outcome, Reply};
use alea_wire::limits::WATCHES_PER_CONNECTION_MAX;
use tokio::sync::Semaphore;

use super::REAL;
use super::link::Link;
use super::template::Template;

/// Submits `template` over and over, with about `in_flight` requests unconfirmed, until it fails.
pub async fn saturate(
    config: ClientConfig,
    mut template: Template,
    in_flight: usize,
) -> io::Result<()> {
    let real = &config.cluster.replicas[REAL.index()];
    let limits = client::reply_limits(&config.cluster.parameters());
    let link = Link::dial(
        &real.client_address,
        &config.link_key,
        real.link_key,
        limits,
    )
    .await?;
    let requests = template.requests;
    let room = Semaphore::new(in_flight.clamp(requests, WATCHES_PER_CONNECTION_MAX));
    let submit = async {
        for number in 0.. {
            let places = room.acquire_many(requests as u32).await;
            places.map_err(io::Error::other)?.forget();
            let first_ticket = number * requests as u64;
            let batch = template.stamp(REAL, number);
            link.send_batch(&Command::Submit { first_ticket }, batch)
                .await?;
        }
        Ok(())
    };
    tokio::try_join!(submit, collect(&link, &room)).map(drop)
}

async fn collect(link: &Link, room: &Semaphore) -> io::Result<()> {
    let is_ordered = |receipt: &client::Receipt| matches!(receipt.outcome, Outcome::Ordered { .. });
    loop {
        match link.receive().await?.message().map_err(io::Error::other)? {
            Reply::Welcome { .. } => {}
            Reply::Receipts { receipts, .. } if receipts.iter().all(is_ordered) => {
                room.add_permits(receipts.len());
            }
            Reply::Refused { reason } => return Err(io::Error::other(reason)),
            _ => return Err(io::Error::other("the replica did not order a request")),
        }
    }
}

//! The thread that answers the peers' applications, whatever the application is doing.

use super::Halt;
use super::hashes::Hashes;
use super::serve::{Requests, Store};
use super::transport::Transport;
use crate::channels::lock;
use alea_wire::peer::Snapshot;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// How often it looks at the snapshots that are being made, and sends new state hashes.
const TICK: Duration = Duration::from_millis(100);

/// The latest state hash is sent again every so many ticks, for peers whose link was down.
const TICKS_PER_REMINDER: u64 = 20;

pub(super) fn run(
    transport: &Transport,
    store: &mut Store,
    requests: &Requests,
    hashes: &Mutex<Hashes>,
) -> Result<(), Halt> {
    let committee = transport.committee;
    for tick in 0.. {
        let due = Instant::now() + TICK;
        while Instant::now() < due
            && let Some((from, call)) =
                transport.wait_until(due, transport.ports.snapshots.calls.receive())?
        {
            let answer = match call {
                // A server that was removed may give its state, and gets none.
                _ if transport.outgoing().contains(from) => None,
                Snapshot::Ask { position } => {
                    requests.set(from, store.ask(from, position, Instant::now()));
                    None
                }
                Snapshot::AskPage { digest, page } => store.page(from, digest, page),
                Snapshot::Fetch { digest, offset } => store.chunk(from, digest, offset),
                Snapshot::Hashes(theirs) => {
                    lock(hashes).hear(committee, from, &theirs)?;
                    None
                }
                // The inbox sorts answers elsewhere.
                _ => None,
            };
            answer.map_or(Ok(()), |answer| transport.send(from, answer))?;
        }
        for (to, message) in store.tend(requests.take_granted(), Instant::now())? {
            transport.send(to, message)?;
        }
        let news = lock(hashes).take_news(tick % TICKS_PER_REMINDER == 0);
        if !news.is_empty() && committee.contains(transport.me) {
            for peer in transport.peers() {
                transport.send(peer, Snapshot::Hashes(news.clone()))?;
            }
        }
    }
    Ok(())
}

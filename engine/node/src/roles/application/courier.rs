//! The thread that answers the peers' applications, whatever the application is doing.

use super::Halt;
use super::giving::{Shelf, Wishes};
use super::hashes::Hashes;
use super::post::Post;
use crate::mail::lock;
use alea_wire::peer::Snapshot;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// How often it looks at the snapshots that are being made, and sends new state hashes.
const TICK: Duration = Duration::from_millis(100);

/// The latest state hash is sent again every so many ticks, for peers whose link was down.
const TICKS_PER_REMINDER: u64 = 20;

pub(super) fn run(
    post: &Post,
    shelf: &mut Shelf,
    wishes: &Wishes,
    hashes: &Mutex<Hashes>,
) -> Result<(), Halt> {
    let committee = post.committee;
    for tick in 0.. {
        let due = Instant::now() + TICK;
        while Instant::now() < due
            && let Some((from, call)) =
                post.wait_until(due, post.ports.snapshots.calls.receive())?
        {
            let answer = match call {
                // A server that was removed may give its state, and gets none.
                _ if post.leavers().contains(from) => None,
                Snapshot::Ask { position } => {
                    wishes.set(from, shelf.ask(from, position, Instant::now()));
                    None
                }
                Snapshot::AskPage { digest, page } => shelf.page(from, digest, page),
                Snapshot::Fetch { digest, offset } => shelf.chunk(from, digest, offset),
                Snapshot::Hashes(theirs) => {
                    lock(hashes).hear(committee, from, &theirs)?;
                    None
                }
                // The inbox sorts answers elsewhere.
                _ => None,
            };
            answer.map_or(Ok(()), |answer| post.send(from, answer))?;
        }
        for (to, message) in shelf.tend(wishes.take_granted(), Instant::now())? {
            post.send(to, message)?;
        }
        let news = lock(hashes).take_news(tick % TICKS_PER_REMINDER == 0);
        if !news.is_empty() && committee.contains(post.me) {
            for peer in post.peers() {
                post.send(peer, Snapshot::Hashes(news.clone()))?;
            }
        }
    }
    Ok(())
}

//! Followers of the log that come, read for a moment, and go without a word.

use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use alea_client::{Error, Reader};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::time::{sleep, timeout};

use super::events::Event;
use super::target::{PATIENCE, Target};

/// How many seconds a follower stays after its first transaction.
const STAY: std::ops::Range<f64> = 0.1..2.0;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Keeps one follower of `kind` at `target`: when it goes, the next comes.
pub async fn run(target: Rc<Target>, kind: Event) {
    while target.open.get() {
        let stay = Duration::from_secs_f64(rand::random_range(STAY));
        let visit = async {
            match kind {
                Event::HttpFollowers => over_http(&target, stay).await,
                _ => natively(&target, stay).await,
            }
        };
        let outcome = timeout(PATIENCE, visit).await;
        match outcome.unwrap_or_else(|late| Err(late.into())) {
            Ok(()) => target.tally.add(kind),
            Err(cause) => {
                // The retention is seconds long, so on a busy machine pruning may overtake one.
                if cause.kind() != io::ErrorKind::NotFound {
                    target.tally.mishap(format!("{kind:?}: {cause}"));
                }
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

/// The reader checks each block against the log's hash and its own position.
async fn natively(target: &Target, stay: Duration) -> io::Result<()> {
    let failed = |error| match error {
        Error::Pruned { .. } => io::Error::new(io::ErrorKind::NotFound, error),
        _ => io::Error::other(error),
    };
    let reader = Reader::replica(&target.config, target.id, target.position.get());
    let mut reader = reader.map_err(failed)?;
    reader.next().await.map_err(failed)?;
    let came = Instant::now();
    while came.elapsed() < stay {
        reader.next().await.map_err(failed)?;
    }
    Ok(())
}

async fn over_http(target: &Target, stay: Duration) -> io::Result<()> {
    let mut next = target.position.get();
    let request = format!("GET /v1/log?from={next}&follow=true");
    let mut lines = BufReader::new(target.http(&request, "").await?).lines();
    let mut came = None;
    while came.is_none_or(|came: Instant| came.elapsed() < stay) {
        let line = lines.next_line().await?;
        let line = line.ok_or(io::ErrorKind::UnexpectedEof)?;
        if line == "event: error" {
            let cause = lines.next_line().await?.unwrap_or_default();
            return Err(match cause.contains("\"oldest\"") {
                true => io::Error::new(io::ErrorKind::NotFound, cause),
                false => io::Error::other(cause),
            });
        }
        if let Some(id) = line.strip_prefix("id: ") {
            if id.parse() != Ok(next) {
                return Err(io::Error::other(format!("got {id:?} in place of {next}")));
            }
            next += 1;
            came.get_or_insert_with(Instant::now);
        }
    }
    Ok(())
}

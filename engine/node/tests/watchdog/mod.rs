//! A limit on a whole test, for the waits that have none of their own. The harnesses of other
//! crates include this file by its path.

use std::io::Write;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

const LIMIT_SECONDS: u64 = 900;

/// Ends the process, and names the test, unless it is dropped in time. A thread that is blocked
/// cannot be made to panic. `ALEA_TEST_LIMIT` sets the seconds, for long runs.
pub struct Watchdog {
    _alive: mpsc::Sender<()>,
}

impl Watchdog {
    pub fn start() -> Self {
        let limit =
            std::env::var("ALEA_TEST_LIMIT").map_or(LIMIT_SECONDS, |it| it.parse().unwrap());
        let (test, (alive, dropped)) = (std::thread::current(), mpsc::channel());
        std::thread::spawn(move || {
            if dropped.recv_timeout(Duration::from_secs(limit)) == Err(RecvTimeoutError::Timeout) {
                let name = test.name().unwrap_or("a test");
                // What `eprintln!` prints is captured, and would be lost.
                let _ = writeln!(
                    std::io::stderr(),
                    "{name} has not ended after {limit} s; raise ALEA_TEST_LIMIT if it is only slow"
                );
                std::process::exit(101);
            }
        });
        Self { _alive: alive }
    }
}

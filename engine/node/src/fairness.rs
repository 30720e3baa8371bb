//! Sharing an executor between its tasks and its I/O, without glommio's preemption timer.
//!
//! glommio 0.9 arms that timer, then runs its tasks unless the timer has fired. If the thread is
//! descheduled in between, it runs none, takes that for having none, and sleeps with work to do:
//! for ever, if nothing else arrives. So the timer is set out of reach, and tasks step aside here.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The setting for glommio's timer.
pub(crate) const PREEMPTION_NEVER: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// How long tasks may keep an executor from looking for I/O.
const SLICE: Duration = Duration::from_millis(2);

/// Long enough to be pending at first, and over by the time the reactor looks.
const INSTANT: Duration = Duration::from_micros(2);

thread_local! {
    static SLICE_START: Cell<Instant> = Cell::new(Instant::now());
}

/// Lets other tasks run. Once the slice is used up, each caller waits on a timer instead, so that
/// the run queue empties and the executor turns to its I/O.
pub(crate) async fn yield_now() {
    if SLICE_START.get().elapsed() < SLICE {
        futures_lite::future::yield_now().await;
    } else {
        glommio::timer::sleep(INSTANT).await;
        SLICE_START.set(Instant::now());
    }
}

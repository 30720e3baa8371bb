//! Sharing an executor between its tasks and its I/O, without glommio's preemption timer.
//!
//! glommio 0.9 arms that timer, then runs its tasks unless the timer has fired. If the thread is
//! descheduled in between, it runs none, takes that for having none, and sleeps with work to do:
//! for ever, if nothing else arrives. So the timer is set out of reach, and tasks step aside here.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The setting for glommio's timer.
pub(super) const PREEMPTION_NEVER: Duration = Duration::from_secs(365 * 24 * 60 * 60);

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

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::thread::JoinHandleExt;
    use std::sync::mpsc;

    /// Keeps a thread where it is for longer than the timer's default, as a busy machine can.
    extern "C" fn deschedule(_: libc::c_int) {
        std::thread::sleep(Duration::from_millis(110));
    }

    /// A signal is handled as a system call returns. About one in 30 meets the call that arms the timer.
    #[test]
    fn an_executor_that_is_descheduled_before_it_runs_its_tasks_still_runs_them() {
        let _watchdog = crate::watchdog::Watchdog::start();
        // SAFETY: the handler only sleeps, and no other test uses this signal.
        unsafe { libc::signal(libc::SIGUSR2, deschedule as *const () as usize) };
        std::thread::scope(|scope| {
            for _ in 0..10 {
                scope.spawn(|| interrupt_an_executor(50));
            }
        });
    }

    fn interrupt_an_executor(times: usize) {
        let (turned, turns) = mpsc::sync_channel(0);
        let thread = std::thread::spawn(move || {
            crate::runtime::executor::make().unwrap().run(async {
                while turned.try_send(()) != Err(mpsc::TrySendError::Disconnected(())) {
                    glommio::timer::sleep(INSTANT).await;
                }
            });
        });
        for _ in 0..times {
            assert_eq!(turns.recv_timeout(Duration::from_secs(30)), Ok(()));
            std::thread::sleep(Duration::from_millis(1));
            // SAFETY: the thread is not joined yet, so its id is valid.
            unsafe { libc::pthread_kill(thread.as_pthread_t() as _, libc::SIGUSR2) };
            std::thread::sleep(Duration::from_millis(10));
        }
        drop(turns);
        thread.join().unwrap();
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;
    use futures_lite::AsyncRead;
    use std::io::Write;
    use std::pin::Pin;
    use std::sync::{Arc, mpsc};
    use std::task::{Context, Wake, Waker};

    /// Wakers of I/O run after glommio has armed its timer and before it runs its tasks. This one
    /// keeps the thread there for longer than the timer's default, as a busy machine can.
    struct Descheduling(Waker);

    impl Wake for Descheduling {
        fn wake(self: Arc<Self>) {
            std::thread::sleep(Duration::from_millis(300));
            self.0.wake_by_ref();
        }
    }

    #[test]
    fn an_executor_that_is_descheduled_before_it_runs_its_tasks_still_runs_them() {
        let (done, is_done) = mpsc::channel();
        std::thread::spawn(move || {
            let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
            crate::executor::make().unwrap().run(async {
                let address = listener.local_addr().unwrap();
                let mut stream = crate::sources::connect(address).await.unwrap();
                let (mut other_end, _) = listener.accept().unwrap();
                let read = std::future::poll_fn(|context| {
                    let waker = Arc::new(Descheduling(context.waker().clone())).into();
                    let context = &mut Context::from_waker(&waker);
                    let polled = Pin::new(&mut stream).poll_read(context, &mut [0]);
                    other_end.write_all(b"x").unwrap();
                    polled
                });
                done.send(read.await.unwrap()).unwrap();
            });
        });
        assert_eq!(is_done.recv_timeout(Duration::from_secs(60)), Ok(1));
    }
}

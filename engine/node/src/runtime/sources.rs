//! Waiting on glommio's one-shot operations without wearing the task out.
//!
//! While such an operation is pending, glommio keeps another clone of the waker at every poll, and
//! it counts a task's wakers in an `i16`. A task that is woken 32,767 times for other reasons
//! meanwhile aborts the process. So the engine starts these operations only here, where each is
//! polled only when it has itself asked for that; `clippy.toml` forbids them elsewhere. Reading
//! and writing a stream, and timers, replace their waker and are safe as they are.

#![allow(clippy::disallowed_methods)]

use atomic_waker::AtomicWaker;
use glommio::net::TcpStream;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

pub(crate) async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    Ok(shielded(TcpStream::connect(address)).await?)
}

/// Runs `work` on the executor's helper thread. All file I/O goes this way: opening one of
/// glommio's own files panics where sysfs lists the disk's first minor number as a partition.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    shielded(glommio::executor().spawn_blocking(work)).await
}

/// Stands between an operation and its task.
struct Shield {
    due: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Shield {
    fn wake(self: Arc<Self>) {
        self.due.store(true, Ordering::Release);
        self.task.wake();
    }
}

async fn shielded<T>(operation: impl Future<Output = T>) -> T {
    let shield = Arc::new(Shield {
        due: true.into(),
        task: AtomicWaker::new(),
    });
    let (waker, mut operation) = (Waker::from(shield.clone()), pin!(operation));
    poll_fn(|context| {
        shield.task.register(context.waker());
        if shield.due.swap(false, Ordering::AcqRel) {
            operation.as_mut().poll(&mut Context::from_waker(&waker))
        } else {
            Poll::Pending
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::sockets::accept;
    use futures_lite::future::{or, yield_now, zip};

    #[test]
    fn a_task_survives_any_number_of_wakes_while_its_operations_are_pending() {
        let _watchdog = crate::watchdog::Watchdog::start();
        crate::runtime::executor::make().unwrap().run(async {
            let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
            let (release, released) = std::sync::mpsc::channel();
            let operations = zip(accept(&listener), blocking(move || released.recv()));
            let distractions = async {
                for _ in 0..70_000 {
                    yield_now().await;
                }
                release.send(7).unwrap();
                let _stream = connect(listener.local_addr().unwrap()).await.unwrap();
                std::future::pending().await
            };
            let (accepted, worked) = or(operations, distractions).await;
            assert!(accepted.is_ok() && worked == Ok(7));
        });
    }
}

//! No number of events leaves tasks or memory behind.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Duration;

use alea_client::{MemberId, Observer, Reader};
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use crate::cluster::Cluster;
use crate::cluster::Conduct::Honest;
use crate::{WINDOW, client, numbered, positions, soon};

thread_local! {
    /// A test's runtime has one thread, so this counts its client and its mocks alone.
    static HELD_BYTES: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: it passes every call on to the system's allocator, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD_BYTES.set(HELD_BYTES.get() + layout.size() as isize);
        // SAFETY: the caller's promises are the ones that this call needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD_BYTES.set(HELD_BYTES.get() - layout.size() as isize);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Asserts that `rounds` of `round`, after as many to warm up, leave no task and under 32 bytes each.
async fn assert_no_wear(cluster: &Cluster, rounds: usize, mut round: impl AsyncFnMut()) {
    let mut held_after_rounds = async || {
        for _ in 0..rounds {
            soon(round()).await;
        }
        sleep(Duration::from_millis(200)).await;
        cluster.world.send_modify(|world| world.forget());
        let tasks = Handle::current().metrics().num_alive_tasks();
        (tasks, HELD_BYTES.get())
    };
    let mut before = held_after_rounds().await;
    // A leak shows every time. A buffer that grows to its limit, or a late connection, does not.
    let mut history = vec![before];
    for _ in 0..3 {
        let after = held_after_rounds().await;
        if after.0 <= before.0 && after.1 - before.1 < 32 * rounds as isize {
            return;
        }
        history.push(after);
        before = after;
    }
    panic!("tasks and bytes keep growing: {history:?}");
}

#[tokio::test]
async fn an_endless_stream_wears_out_neither_a_client_nor_a_reader() {
    let cluster = Cluster::start(&[Honest; 4], WINDOW).await;
    let client = client(&cluster, Some(1));
    let mut reader = Reader::vouched(&cluster.config, 0);
    assert_no_wear(&cluster, 1000, async || {
        // A follower's caller gives up on each wait, to look at its health.
        assert!(timeout(Duration::ZERO, reader.next()).await.is_err());
    })
    .await;
    assert_no_wear(&cluster, 1000, async || {
        let last = positions(client.send(numbered(0..3)).await).await[2];
        while reader.position() <= last {
            reader.next().await.unwrap();
        }
    })
    .await;
}

#[tokio::test]
async fn closed_connections_leave_nothing_behind() {
    let cluster = Cluster::start(&[Honest], WINDOW).await;
    let mut observer = Observer::new(&cluster.config);
    let mut reader = Reader::replica(&cluster.config, MemberId(0), 0).unwrap();
    assert_no_wear(&cluster, 300, async || {
        let client = client(&cluster, None);
        let position = client.submit(b"one").await.unwrap();
        Reader::vouched(&cluster.config, position)
            .next()
            .await
            .unwrap();
        assert_eq!(reader.next().await.unwrap().positions().start, position);
        assert!(observer.status(Duration::from_secs(60)).await[0].is_ok());
        cluster.world.send_modify(|world| world.evictions += 1);
        assert!(reader.next().await.is_err());
    })
    .await;
}

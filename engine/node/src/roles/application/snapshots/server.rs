//! The thread that answers the peers' applications, whatever the application is doing. Each snapshot
//! is written by a further one.

use super::Directory;
use super::stored::{Stored, Written};
use crate::channels::lock;
use crate::error::Error;
use crate::notice::Notice;
use crate::roles::application::{Halt, transport::Transport};
use alea_protocol::snapshots::{Event, Id, Limits, Snapshots, Task};
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

pub(crate) struct Server {
    directory: Directory,
    /// Each with the flag that cancels it.
    writers: BTreeMap<Id, (JoinHandle<Written>, Arc<AtomicBool>)>,
    stored: BTreeMap<Id, Stored>,
    trouble: Notice,
}

impl Server {
    pub fn new(directory: Directory) -> Self {
        Self {
            directory,
            writers: BTreeMap::new(),
            stored: BTreeMap::new(),
            trouble: Notice::every(Duration::from_secs(60)),
        }
    }

    pub(in crate::roles::application) fn run(&mut self, transport: &Transport) -> Result<(), Halt> {
        let mut due = Instant::now();
        loop {
            transport
                .hear(transport.wait_until(due, transport.ports.snapshots.calls.receive())?)?;
            let is_due = due <= Instant::now();
            if is_due {
                self.look_at_files(transport)?;
            }
            for task in transport.rules(Snapshots::poll) {
                self.perform(transport, task)?;
            }
            let _ = transport.shared.bell.try_send(());
            if is_due {
                due = Instant::now() + Limits::default().tick;
            }
        }
    }

    fn look_at_files(&mut self, transport: &Transport) -> Result<(), Halt> {
        // The log and the application grow, and no peer may keep them from it by asking on and on.
        if let Some(&id) = self.stored.keys().next()
            && let Err(cause) = self.directory.check_room(0)
        {
            self.warn(&cause);
            transport.tell(Event::Lost(id))?;
        }
        while let Some((&id, _)) = self.writers.iter().find(|it| it.1.0.is_finished())
            && let Some((thread, cancelled)) = self.writers.remove(&id)
        {
            let panicked = |_| Err("it panicked while it wrote a snapshot".into());
            let written = thread.join().unwrap_or_else(panicked)?;
            transport.tell(Event::Written(id, written.as_ref().ok().map(|it| it.0)))?;
            match written {
                Ok((_, stored)) => drop(self.stored.insert(id, stored)),
                Err(_) if cancelled.load(Relaxed) => {}
                Err(cause) => self.warn(&cause),
            }
        }
        Ok(())
    }

    fn perform(&mut self, transport: &Transport, task: Task) -> Result<(), Halt> {
        let take_state = |id| lock(&transport.shared.states).remove(&id);
        let (to, id, read) = match task {
            Task::SendChunk(to, id, bytes) => (to, id, self.stored[&id].chunk(bytes)),
            Task::SendPage(to, id, page, chunks) => (to, id, self.stored[&id].page(page, chunks)),
            Task::Send(to, message) => (to, Id::default(), Ok(message)),
            Task::Write { id, at, save } => {
                let state = take_state(id).expect("the rules have it set aside first");
                let (directory, cancelled) = (self.directory.clone(), Arc::default());
                let flag = Arc::clone(&cancelled);
                let write = move || Stored::write(&directory, at, state, save, &flag);
                let thread = std::thread::Builder::new().name("alea-snapshot".into());
                let thread = thread.spawn(write).map_err(Error::no_thread)?;
                self.writers.insert(id, (thread, cancelled));
                return Ok(());
            }
            Task::Discard(id) => {
                drop((take_state(id), self.stored.remove(&id)));
                self.writers
                    .get(&id)
                    .inspect(|it| it.1.store(true, Relaxed));
                return Ok(());
            }
        };
        match read.inspect_err(|cause| self.warn(cause)) {
            Ok(message) => transport.send(to, message),
            Err(_) => transport.tell(Event::Lost(id))?,
        }
        Ok(())
    }

    fn warn(&mut self, cause: &io::Error) {
        if self.trouble.is_due() {
            let data = self.directory.path().display();
            tracing::warn!(%data, %cause, "cannot keep a snapshot for a peer, or save one so that the log can be pruned; make room");
        }
    }
}

/// No writer outlives the replica, since each holds a part of the application.
impl Drop for Server {
    fn drop(&mut self) {
        (self.writers.values()).for_each(|it| it.1.store(true, Relaxed));
        (std::mem::take(&mut self.writers).into_values()).for_each(|it| drop(it.0.join()));
    }
}

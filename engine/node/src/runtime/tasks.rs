//! The tasks of connections, and their time limits.

use crate::channels::after;
use crate::shared::Counter;
use futures_lite::FutureExt;
use glommio::Task;
use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

/// Tasks that share a context and a meter. They end, at the latest, when this is dropped.
pub(crate) struct Tasks<C> {
    context: Rc<C>,
    cpu: Arc<Counter>,
    tasks: Vec<(Task<()>, Rc<Cell<bool>>)>,
    /// How many were running when the ended ones were last let go.
    running: usize,
}

impl<C: 'static> Tasks<C> {
    pub(crate) fn new(context: &Rc<C>, cpu: &Arc<Counter>) -> Self {
        Self {
            context: context.clone(),
            cpu: cpu.clone(),
            tasks: Vec::new(),
            running: 0,
        }
    }

    pub(crate) fn spawn(&mut self, work: impl AsyncFnOnce(&C) + 'static) {
        if self.tasks.len() > self.running + self.running / 8 {
            self.tasks.retain(|(_, ended)| !ended.get());
            self.running = self.tasks.len();
        }
        let ended = Rc::new(Cell::new(false));
        let (context, cpu, end) = (self.context.clone(), self.cpu.clone(), ended.clone());
        let task = glommio::spawn_local(async move {
            cpu.time(work(&context)).await;
            end.set(true);
        });
        self.tasks.push((task, ended));
    }
}

pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let timeout = after(super::sleep(limit), Err(io::ErrorKind::TimedOut.into()));
    work.or(timeout).await
}

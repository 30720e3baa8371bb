//! The task that drives a client's [`Submitter`]: it gives it the time, the connections and the
//! callers.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use alea_config::ClientConfig;
use alea_wire::client::Outcome;
use alea_wire::{Batch, ReplicaId};
use tokio::sync::{Notify, OwnedSemaphorePermit, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::link::{self, Frame, News, Outlet};
use crate::connection::Endpoint;
use crate::directory::Directory;
use crate::health::Monitor;
use crate::machine::{Action, Event, Search, Submitter};
use crate::{Confirmation, Error, Options, Reader, Transactions};

const QUEUED_EVENTS: usize = 64;

/// What a caller wants ordered.
#[derive(Debug)]
pub enum Submission {
    Transactions(Group),
    /// A batch of one ready-made request.
    Request(Batch, OutcomeSender),
}

type OutcomeSender = oneshot::Sender<Result<Outcome, Error>>;

/// What the task tells its callers without being asked.
#[derive(Debug, Default)]
pub struct Progress {
    /// How many transactions it has answered.
    pub answered: AtomicU64,
    /// How many requests f+1 replicas had ordered, when a ready-made one last got its outcome.
    pub anchor: AtomicU64,
}

/// The transactions of one `send`. Never empty.
#[derive(Debug)]
pub struct Group {
    pub transactions: Transactions,
    pub reply: oneshot::Sender<Confirmation>,
    pub room: OwnedSemaphorePermit,
}

struct Caller {
    unanswered: usize,
    confirmation: Confirmation,
    reply: oneshot::Sender<Confirmation>,
}

pub struct Task {
    config: Arc<ClientConfig>,
    submitter: Submitter,
    started: Instant,
    /// In the order of their transactions, in which they are also answered.
    callers: VecDeque<Caller>,
    /// The room in the queue of each group that is not packed yet.
    rooms: VecDeque<OwnedSemaphorePermit>,
    /// The callers of ready-made requests, by ticket.
    forwarded: BTreeMap<u64, OutcomeSender>,
    progress: Arc<Progress>,
    /// Dropping one closes its connection, which is then made again.
    links: Vec<Option<mpsc::Sender<Frame>>>,
    search: JoinSet<Search>,
}

impl Task {
    pub fn new(
        config: Arc<ClientConfig>,
        options: &Options,
        first: Option<ReplicaId>,
        progress: Arc<Progress>,
    ) -> Self {
        let cluster = &config.cluster;
        Self {
            submitter: Submitter::new(
                cluster.parameters(),
                cluster.version,
                options,
                first,
                rand::random(),
            ),
            started: Instant::now(),
            callers: VecDeque::new(),
            rooms: VecDeque::new(),
            forwarded: BTreeMap::new(),
            progress,
            links: vec![None; cluster.replicas.len()],
            search: JoinSet::new(),
            config,
        }
    }

    pub async fn run(
        mut self,
        directory: Directory,
        mut queue: mpsc::UnboundedReceiver<Submission>,
        monitor: Monitor,
    ) {
        loop {
            let (config, endpoints) = directory.members();
            let epoch = config.cluster.epoch();
            if epoch > self.config.cluster.epoch() {
                monitor.regroup(&config);
                self.regroup(config);
            }
            tokio::select! {
                biased;
                () = directory.passed(epoch) => {}
                () = self.serve(endpoints, &mut queue, monitor.clone()) => {}
            }
        }
    }

    fn regroup(&mut self, config: Arc<ClientConfig>) {
        let (old, new) = (&self.config.cluster, &config.cluster);
        let seat_of = |seat: ReplicaId| new.seat_of(old.replicas[seat.index()].member);
        (self.submitter).regroup(
            self.started.elapsed(),
            new.parameters(),
            new.version,
            seat_of,
            rand::random(),
        );
        self.links = vec![None; new.replicas.len()];
        self.config = config;
    }

    /// Works with one epoch's members. It waits only between two steps, and so may be dropped.
    async fn serve(
        &mut self,
        endpoints: Vec<Endpoint>,
        queue: &mut mpsc::UnboundedReceiver<Submission>,
        monitor: Monitor,
    ) {
        let (events, mut inbox) = mpsc::channel(QUEUED_EVENTS);
        let outlet = Outlet {
            events,
            room: Arc::new(Notify::new()),
            monitor,
        };
        let _links: JoinSet<()> = endpoints
            .into_iter()
            .map(|endpoint| link::maintain(endpoint, outlet.clone()))
            .collect();
        let mut actions = Vec::new();
        loop {
            let deadline = self.submitter.deadline();
            let wake = self.started + deadline.unwrap_or_default();
            tokio::select! {
                Some(news) = inbox.recv() => self.handle(news),
                Some(submission) = queue.recv() => self.accept(submission),
                Some(Ok(search)) = self.search.join_next() => self.submitter.on_search(search),
                () = outlet.room.notified() => {}
                () = sleep_until(wake), if deadline.is_some() => {}
            }
            for news in std::iter::from_fn(|| inbox.try_recv().ok()).take(QUEUED_EVENTS) {
                self.handle(news);
            }
            while let Ok(submission) = queue.try_recv() {
                self.accept(submission);
            }
            for (ticket, _) in self.forwarded.extract_if(.., |_, reply| reply.is_closed()) {
                self.submitter.cancel(ticket);
            }
            self.submitter.poll(self.started.elapsed(), &mut actions);
            actions.drain(..).for_each(|action| self.perform(action));
            (self.rooms).drain(..self.rooms.len() - self.submitter.queued_groups());
            self.transmit();
        }
    }

    fn accept(&mut self, submission: Submission) {
        let now = self.started.elapsed();
        let group = match submission {
            Submission::Transactions(group) => group,
            Submission::Request(request, reply) => {
                let ticket = self.submitter.forward(now, request);
                self.forwarded.insert(ticket, reply);
                return;
            }
        };
        self.callers.push_back(Caller {
            unanswered: group.transactions.len(),
            confirmation: Confirmation::default(),
            reply: group.reply,
        });
        self.rooms.push_back(group.room);
        self.submitter.submit(now, group.transactions);
    }

    fn handle(&mut self, (replica, event, frames): News) {
        if matches!(event, Event::Up { .. } | Event::Down) {
            self.links[replica.index()] = frames;
        }
        (self.submitter).handle(self.started.elapsed(), replica, event);
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Answer(count, first) => self.answer(count, first),
            Action::Settle(ticket, answer) => {
                // Only receipts show that this epoch is current, and so that its members are believed.
                if answer.is_ok() {
                    (self.progress.anchor).fetch_max(self.submitter.anchor(), Ordering::Relaxed);
                }
                // The caller may have stopped waiting.
                let _ = self
                    .forwarded
                    .remove(&ticket)
                    .map(|reply| reply.send(answer));
            }
            Action::Close(replica) => self.links[replica.index()] = None,
            Action::Search(mut search) => {
                let mut reader = Reader::vouched(&self.config, search.start());
                self.search.spawn(async move {
                    while reader.next().await.is_ok_and(|block| !search.read(&block)) {}
                    search
                });
            }
            Action::StopSearch => self.search = JoinSet::new(),
        }
    }

    /// Answers the oldest `count` transactions, which lie at consecutive positions from `first`.
    fn answer(&mut self, mut count: usize, mut first: Result<u64, Error>) {
        (self.progress.answered).fetch_add(count as u64, Ordering::Relaxed);
        while count > 0 {
            let caller = &mut self.callers[0];
            let share = count.min(caller.unanswered);
            caller.confirmation.extend(share, first.clone());
            caller.unanswered -= share;
            count -= share;
            first = first.map(|position| position + share as u64);
            if let Some(done) = self.callers.pop_front_if(|caller| caller.unanswered == 0) {
                // The caller may have stopped waiting.
                let _ = done.reply.send(done.confirmation);
            }
        }
    }

    fn transmit(&mut self) {
        for (link, replica) in self.links.iter().zip(0..) {
            while let Some(Ok(room)) = link.as_ref().map(mpsc::Sender::try_reserve)
                && let Some(frame) = self.submitter.next_frame(ReplicaId(replica))
            {
                room.send(frame);
            }
        }
    }
}

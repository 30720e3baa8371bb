//! Which client waits for which request, and the receipts they are owed.

use super::PREFETCH;
use super::table::Table;
use crate::channels::session::Session;
use alea_protocol::{Ledger, Standing};
use alea_wire::client::{Outcome, Receipt, Reply};
use alea_wire::limits::{SUBMISSION_REQUESTS_MAX, WATCHES_PER_CONNECTION_MAX};
use alea_wire::store::Block;
use alea_wire::{Batch, Entry, LedgerState, RequestId};
use foldhash::HashMap;

/// The most requests awaited by all clients together. Past it, the greediest is disconnected.
const WATCHES_MAX: usize = 400_000;

/// How many sessions there may be before ended ones are first looked for.
const SESSIONS_BEFORE_SWEEP: usize = 1024;

#[derive(Clone, Copy)]
struct Watcher {
    session: u64,
    ticket: u64,
}

/// Nearly every request has one watcher, so the others are kept apart.
struct Watch {
    first: Watcher,
    /// As the first watcher gave it.
    anchor: Option<u64>,
}

struct Client {
    session: Session,
    watches: usize,
    owed: Vec<Receipt>,
}

pub(super) struct Watches {
    /// Receipts tell only of this much of the log.
    pub(super) durable: LedgerState,
    anchor_lifetime: u64,
    requests: Table<Watch>,
    others: HashMap<RequestId, Vec<Watcher>>,
    clients: HashMap<u64, Client>,
    /// The sessions that are owed receipts.
    creditors: Vec<u64>,
    total: usize,
    sweep_at: usize,
}

impl Watches {
    pub(super) fn new(durable: LedgerState, anchor_lifetime: u64) -> Self {
        Self {
            durable,
            anchor_lifetime,
            requests: Table::new(),
            others: HashMap::default(),
            clients: HashMap::default(),
            creditors: Vec::new(),
            total: 0,
            sweep_at: SESSIONS_BEFORE_SWEEP,
        }
    }

    pub(super) fn count(&self) -> usize {
        self.total
    }

    pub(super) fn sessions(&self) -> impl Iterator<Item = &Session> {
        self.clients.values().map(|client| &client.session)
    }

    /// Makes room for `session` to await `more` requests. False if it was turned away instead.
    pub(super) fn admit(&mut self, session: &Session, more: usize) -> bool {
        if self.clients.len() >= self.sweep_at || self.total + more > WATCHES_MAX {
            self.forget_ended_sessions();
        }
        while self.total + more > WATCHES_MAX
            && let Some(greediest) = self.clients.values().max_by_key(|client| client.watches)
        {
            greediest.session.refuse(format!(
                "all clients together await over {WATCHES_MAX} requests"
            ));
            self.forget_ended_sessions();
        }
        let client = self.clients.entry(session.id()).or_insert_with(|| Client {
            session: session.clone(),
            watches: 0,
            owed: Vec::new(),
        });
        if client.watches + more > WATCHES_PER_CONNECTION_MAX {
            session.refuse(format!(
                "one connection may await {WATCHES_PER_CONNECTION_MAX} requests"
            ));
        }
        !session.has_ended()
    }

    fn forget_ended_sessions(&mut self) {
        let ended = self
            .clients
            .extract_if(|_, client| client.session.has_ended());
        let orphans: usize = ended.map(|(_, client)| client.watches).sum();
        self.sweep_at = (2 * self.clients.len()).max(SESSIONS_BEFORE_SWEEP);
        if orphans == 0 {
            return;
        }
        self.total -= orphans;
        let is_live = |watcher: &Watcher| self.clients.contains_key(&watcher.session);
        self.others
            .values_mut()
            .for_each(|others| others.retain(is_live));
        self.requests.retain(|id, watch| {
            is_live(&watch.first)
                || self
                    .others
                    .get_mut(id)
                    .and_then(Vec::pop)
                    .is_some_and(|first| {
                        *watch = Watch {
                            first,
                            anchor: None,
                        };
                        true
                    })
        });
        self.others.retain(|_, others| !others.is_empty());
    }

    /// Makes watching `ids` quicker.
    pub(super) fn prefetch<'a>(
        &self,
        ledger: &Ledger,
        ids: impl Iterator<Item = &'a RequestId> + Clone,
    ) {
        ledger.prefetch(ids.clone());
        self.requests.prefetch(ids);
    }

    /// Answers now if the durable log can, and otherwise later. Returns whether it is ordered.
    pub(super) fn watch(
        &mut self,
        ledger: &Ledger,
        session: &Session,
        ticket: u64,
        id: RequestId,
        anchor: Option<u64>,
    ) -> bool {
        let watcher = Watcher {
            session: session.id(),
            ticket,
        };
        let outcome = self.outcome(ledger, &id, anchor);
        match (outcome, self.clients.get_mut(&watcher.session)) {
            (Some(outcome), _) => self.answer(session, ticket, outcome),
            (None, None) => {}
            (None, Some(client)) => {
                client.watches += 1;
                self.total += 1;
                if !self.requests.insert(
                    id,
                    Watch {
                        first: watcher,
                        anchor,
                    },
                ) {
                    self.others.entry(id).or_default().push(watcher);
                }
            }
        }
        matches!(outcome, Some(Outcome::Ordered { .. }))
    }

    fn outcome(&self, ledger: &Ledger, id: &RequestId, anchor: Option<u64>) -> Option<Outcome> {
        let lapsed =
            anchor.is_some_and(|a| self.durable.requests.saturating_sub(a) > self.anchor_lifetime);
        match ledger.standing(id, anchor) {
            Standing::Ordered(position) if position < self.durable.position => {
                Some(Outcome::Ordered { position })
            }
            Standing::Expired if lapsed => Some(Outcome::Expired),
            Standing::TooOld if lapsed => Some(Outcome::TooOld),
            _ => None,
        }
    }

    pub(super) fn answer(&mut self, session: &Session, ticket: u64, outcome: Outcome) {
        self.owe(
            Watcher {
                session: session.id(),
                ticket,
            },
            outcome,
        );
    }

    fn owe(&mut self, watcher: Watcher, outcome: Outcome) -> Option<&mut Client> {
        let client = self.clients.get_mut(&watcher.session)?;
        if client.owed.is_empty() {
            self.creditors.push(watcher.session);
        }
        client.owed.push(Receipt {
            ticket: watcher.ticket,
            outcome,
        });
        Some(client)
    }

    /// Ends the watches of a request, and gives them.
    fn take(&mut self, id: &RequestId) -> impl Iterator<Item = Watcher> + use<> {
        let first = self.requests.remove(id).map(|watch| watch.first);
        let others = (first.is_some() && !self.others.is_empty()).then(|| self.others.remove(id));
        first
            .into_iter()
            .chain(others.flatten().into_iter().flatten())
    }

    fn settle(&mut self, id: &RequestId, outcome: Outcome) {
        for watcher in self.take(id) {
            if let Some(client) = self.owe(watcher, outcome) {
                client.watches -= 1;
                self.total -= 1;
            }
        }
    }

    /// Tells those who await a keyed request that this replica will not order it.
    pub(super) fn turn_away(&mut self, id: &RequestId) {
        for Watcher { session, ticket } in self.take(id) {
            if let Some(client) = self.clients.get_mut(&session) {
                client.session.reply(Reply::Busy { ticket });
                client.watches -= 1;
                self.total -= 1;
            }
        }
    }

    /// The anchor is the request's own. A watcher's may be a lie, which must mislead nobody else.
    fn review(&mut self, ledger: &Ledger, id: &RequestId, anchor: Option<u64>) {
        if let Some(outcome) = self.outcome(ledger, id, anchor) {
            self.settle(id, outcome);
        }
    }

    pub(super) fn on_block(&mut self, ledger: &Ledger, block: &Block, batch: &Batch) {
        self.durable = block.header.ledger;
        for entries in block.entries.chunks(PREFETCH) {
            self.requests.prefetch(entries.iter().map(|it| &it.id));
            for &Entry { id, position } in entries {
                self.settle(&id, Outcome::Ordered { position });
            }
        }
        for &index in &block.header.skipped {
            let request = &batch.summaries()[index as usize];
            self.review(ledger, &request.id, request.anchor);
        }
    }

    /// Any awaited request may lie in the part of the log that was skipped.
    pub(super) fn on_jump(&mut self, ledger: &Ledger, state: LedgerState) {
        self.durable = state;
        let own_anchor =
            |id: &RequestId, watch: &Watch| watch.anchor.filter(|_| !self.others.contains_key(id));
        let awaited: Vec<_> = self
            .requests
            .iter()
            .map(|(id, watch)| (*id, own_anchor(id, watch)))
            .collect();
        for (id, anchor) in awaited {
            self.review(ledger, &id, anchor);
        }
    }

    /// Sends each client all it is owed, in as few messages as will do.
    pub(super) fn send_receipts(&mut self) {
        for session in self.creditors.drain(..) {
            let Some(client) = self.clients.get_mut(&session) else {
                continue;
            };
            for receipts in std::mem::take(&mut client.owed).chunks(SUBMISSION_REQUESTS_MAX) {
                let (requests, receipts) = (self.durable.requests, receipts.to_vec());
                client.session.reply(Reply::Receipts { requests, receipts });
            }
        }
    }
}

//! Fetching a snapshot from all that offer it, a page of its manifest at a time.
//!
//! **Why it ends.** One source is correct. Each source is asked for more as it answers, and one
//! with nothing to do is asked for what the others still owe, so a silent or slow source holds up
//! nothing. One that sends a false page is not heard again. A false chunk only counts as no answer:
//! a chunk does not name its snapshot, so it may be a correct source's late one of another.

use super::Offers;
use crate::Time;
use crate::snapshots::{Context, Node, Note, Step};
use alea_wire::peer::{Offer, Snapshot};
use alea_wire::{ReplicaId, ReplicaSet};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Debug)]
pub(super) struct Download {
    offer: Offer,
    /// How many pages it has had, and when to ask for the next.
    pages: u64,
    next_question: Time,
    /// The chunks of the last of them that it lacks, and those that may be on the disk already.
    missing: BTreeMap<u64, Node>,
    unread: Range<u64>,
    /// The sources that have sent a false page, or no longer have it.
    dropped: ReplicaSet,
    /// Those that the operator was told have sent a false chunk.
    named: ReplicaSet,
    /// The chunks that each source was asked for and has not sent, and when it last sent one.
    debts: BTreeMap<ReplicaId, (Vec<u64>, Time)>,
    fetched: u64,
    kept: u64,
    /// When it last kept the pace.
    paced: Time,
}

impl Download {
    pub fn new(cx: &mut Context, offer: Offer) -> Self {
        cx.steps.push_back(Step::OpenPartial(offer));
        let mut this = Self {
            offer,
            pages: 0,
            next_question: Time::ZERO,
            missing: BTreeMap::new(),
            unread: 0..0,
            dropped: ReplicaSet::default(),
            named: ReplicaSet::default(),
            debts: BTreeMap::new(),
            fetched: 0,
            kept: 0,
            paced: cx.now,
        };
        if offer.bytes <= cx.limits.chunk_bytes {
            this.turn_page(cx, vec![offer.digest.0]);
        }
        this
    }

    fn turn_page(&mut self, cx: &Context, nodes: Vec<Node>) {
        self.unread = cx.limits.chunks_of(self.offer, self.pages);
        self.missing = self.unread.clone().zip(nodes).collect();
        (self.pages, self.next_question) = (self.pages + 1, Time::ZERO);
    }

    pub fn is_whole(&self, cx: &Context) -> bool {
        self.missing.is_empty() && self.pages >= cx.limits.pages(self.offer)
    }

    pub fn adopt(&self, cx: &mut Context) {
        let (fetched, kept) = (self.fetched, self.kept);
        let note = Step::Note(Note::Whole { fetched, kept });
        cx.steps.extend([note, Step::Adopt(self.offer)]);
    }

    fn sources(&self, cx: &Context, offers: &Offers) -> ReplicaSet {
        let offered = offers.sources(cx, self.offer).iter();
        offered.filter(|&it| !self.dropped.contains(it)).collect()
    }

    /// Returns whether it is of any use to go on.
    pub fn poll(&mut self, cx: &mut Context, offers: &Offers) -> bool {
        let sources = self.sources(cx, offers);
        if sources.is_empty() || self.paced + cx.limits.pace_time <= cx.now {
            return false;
        }
        // The log must take over where the snapshot ends.
        if cx.oldest > self.offer.applied {
            self.dropped = self.dropped.union(sources);
            cx.steps.push_back(Step::Note(Note::Outrun));
        } else if !self.unread.is_empty() {
            let bytes = cx.limits.bytes_of(self.offer, self.unread.start);
            cx.steps.push_back(Step::ReadPartial(bytes));
        } else if !self.missing.is_empty() {
            self.ask_for_chunks(cx, sources);
        } else if self.next_question <= cx.now {
            self.next_question = cx.now + cx.limits.repeat;
            let (digest, page) = (self.offer.digest, self.pages);
            let ask = |peer| Step::Send(peer, Snapshot::AskPage { digest, page });
            cx.steps.extend(sources.iter().map(ask));
        }
        cx.oldest <= self.offer.applied
    }

    /// Asks each source for as many chunks as it has room for.
    fn ask_for_chunks(&mut self, cx: &mut Context, sources: ReplicaSet) {
        self.debts.retain(|&source, (_, heard)| {
            sources.contains(source) && cx.now < *heard + cx.limits.answer_wait
        });
        let owed = BTreeSet::from_iter(self.debts.values().flat_map(|it| it.0.clone()));
        let mut unasked = self.missing.keys().filter(|it| !owed.contains(it));
        for source in sources.iter() {
            let (debt, _) = self.debts.entry(source).or_insert((Vec::new(), cx.now));
            while debt.len() < cx.limits.chunks_in_flight
                && let Some(&chunk) =
                    (unasked.next()).or(self.missing.keys().next_back().filter(|_| debt.is_empty()))
            {
                debt.push(chunk);
                let (digest, offset) = (self.offer.digest, chunk * cx.limits.chunk_bytes);
                (cx.steps).push_back(Step::Send(source, Snapshot::Fetch { digest, offset }));
            }
        }
    }

    pub fn on_read_back(&mut self, cx: &Context, bytes: Option<Vec<u8>>) {
        match self.unread.next().zip(bytes) {
            Some((chunk, bytes)) if self.take(cx, chunk, &bytes) => {
                (self.kept, self.paced) = (self.kept + 1, cx.now);
            }
            Some(_) => {}
            None => self.unread = 0..0,
        }
    }

    /// Counts `chunk` as here, if it was missing and `bytes` are it.
    fn take(&mut self, cx: &Context, chunk: u64, bytes: &[u8]) -> bool {
        let is_true = |&node: &Node| cx.limits.is_chunk(self.offer, chunk, node, bytes);
        self.missing.get(&chunk).is_some_and(is_true) && self.missing.remove(&chunk).is_some()
    }

    pub fn on_message(&mut self, cx: &mut Context, all: &Offers, from: ReplicaId, what: Snapshot) {
        let (offer, wants_page) = (self.offer, self.missing.is_empty() && !self.is_whole(cx));
        match what {
            _ if !self.sources(cx, all).contains(from) => {}
            Snapshot::Gone { digest } if digest == offer.digest => drop(self.dropped.insert(from)),
            Snapshot::Page(page)
                if wants_page && (page.digest, page.number) == (offer.digest, self.pages) =>
            {
                match cx.limits.is_page(offer, &page) {
                    true => self.turn_page(cx, page.chunks),
                    false => {
                        self.dropped.insert(from);
                        cx.steps
                            .push_back(Step::Note(Note::False(from, "manifest")));
                    }
                }
            }
            Snapshot::Chunk { offset, bytes } => {
                self.on_chunk(cx, from, offset / cx.limits.chunk_bytes, bytes);
            }
            _ => {}
        }
    }

    fn on_chunk(&mut self, cx: &mut Context, from: ReplicaId, chunk: u64, bytes: Vec<u8>) {
        if self.take(cx, chunk, &bytes) {
            (cx.steps).push_back(Step::WritePartial(chunk * cx.limits.chunk_bytes, bytes));
            self.fetched += 1;
            if self.fetched.is_multiple_of(cx.limits.pace_chunks) {
                self.paced = cx.now;
            }
        } else if self.missing.contains_key(&chunk) {
            let note = Step::Note(Note::False(from, "chunk"));
            return cx.steps.extend(self.named.insert(from).then_some(note));
        }
        // Only what it owes counts as an answer, or it could keep its other chunks for ever.
        if let Some((debt, heard)) = self.debts.get_mut(&from).filter(|it| it.0.contains(&chunk)) {
            debt.retain(|&it| it != chunk);
            *heard = cx.now;
        }
    }
}

//! Fetching a snapshot from all that offer it, a page of its manifest at a time.
//!
//! **Why it ends.** One source is correct. Each source is asked for more as it answers, and one
//! with nothing to do is asked for what the others still owe, so a silent or slow source holds up
//! nothing. One that sends a false page or chunk is not heard again.

use super::super::Halt;
use super::super::manifest::{self, CHUNK_BYTES, Checked};
use super::super::post::Post;
use super::offers::Offers;
use super::{ANSWER_WAIT, CHUNKS_IN_FLIGHT, Part, blame};
use crate::mail::application::Answer;
use alea_wire::peer::Snapshot;
use alea_wire::transfer::Note;
use alea_wire::{ReplicaId, ReplicaSet};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The snapshot is given up if so many chunks take longer than this, so that a faulty source that
/// is the last to have it cannot drag it out.
const PACE_CHUNKS: u64 = 16;
const PACE_TIME: Duration = Duration::from_secs(60);

/// How often a page of the manifest is asked for.
const PAGE_REPEAT: Duration = Duration::from_secs(1);

pub(super) enum Outcome {
    Fetched,
    Failed,
    /// There is no manifest to be had, but these may have the bytes.
    NoManifest(ReplicaSet),
}

pub(super) fn fetch<'a>(
    post: &'a Post<'a>,
    offers: &mut Offers<'a>,
    part: &Part,
) -> Result<Outcome, Halt> {
    if part.offer.bytes <= CHUNK_BYTES {
        return Ok(Outcome::NoManifest(offers.sources(part.offer)));
    }
    let mut download = Download {
        post,
        offers,
        part,
        dropped: ReplicaSet::default(),
        debts: BTreeMap::new(),
        fetched: 0,
        kept: 0,
        paced: Instant::now(),
    };
    for number in 0..manifest::pages(part.offer) {
        let flow = match download.fetch_page(number)? {
            Continue(page) => download.fetch_chunks(number, &page)?,
            Break(outcome) => Break(outcome),
        };
        if let Break(outcome) = flow {
            return Ok(outcome);
        }
    }
    let Download { fetched, kept, .. } = download;
    tracing::info!(fetched, kept, "has all the chunks of a snapshot");
    Ok(Outcome::Fetched)
}

struct Download<'a, 'b> {
    post: &'a Post<'a>,
    offers: &'b mut Offers<'a>,
    part: &'b Part<'b>,
    /// The sources that have lied, or no longer have it.
    dropped: ReplicaSet,
    debts: BTreeMap<ReplicaId, Debt>,
    /// How many chunks came from peers, and how many were here already.
    fetched: u64,
    kept: u64,
    /// When it last kept the pace.
    paced: Instant,
}

/// The chunks that a source was asked for and has not sent.
struct Debt {
    chunks: Vec<u64>,
    heard: Instant,
}

impl Download<'_, '_> {
    fn fetch_page(&mut self, number: u64) -> Result<ControlFlow<Outcome, Checked>, Halt> {
        let (offer, began, mut asked) = (self.part.offer, Instant::now(), None::<Instant>);
        while let Some(sources) = self.sources() {
            let (new, old): (Vec<_>, Vec<_>) =
                (sources.iter()).partition(|&peer| self.offers.knows_manifests(peer));
            // Faulty peers alone must not be able to bring about the slower way.
            let is_overdue = new.is_empty() || began.elapsed() > ANSWER_WAIT;
            if is_overdue && old.len() >= self.post.committee.one_correct() {
                return Ok(Break(Outcome::NoManifest(old.into_iter().collect())));
            }
            if asked.is_none_or(|asked| asked.elapsed() >= PAGE_REPEAT) {
                asked = Some(Instant::now());
                let (digest, page) = (offer.digest, number);
                for peer in new {
                    self.post.send(peer, Note::AskPage { digest, page })?;
                }
            }
            if let Some((from, Answer::Page(page))) = self.next_answer(sources)?
                && (page.digest, page.number) == (offer.digest, number)
            {
                match Checked::new(offer, page) {
                    Some(page) => return Ok(Continue(page)),
                    None => self.drop_liar(from, "manifest"),
                }
            }
        }
        Ok(Break(Outcome::Failed))
    }

    fn fetch_chunks(&mut self, number: u64, page: &Checked) -> Result<ControlFlow<Outcome>, Halt> {
        let mut missing = BTreeSet::new();
        for chunk in manifest::chunks_of(self.part.offer, number) {
            let earlier = self.part.earlier(chunk * CHUNK_BYTES);
            if earlier.is_some_and(|bytes| page.confirms(chunk, &bytes)) {
                (self.kept, self.paced) = (self.kept + 1, Instant::now());
            } else {
                missing.insert(chunk);
            }
        }
        while !missing.is_empty() {
            let Some(sources) = self.sources() else {
                return Ok(Break(Outcome::Failed));
            };
            for source in sources.iter() {
                self.ask(source, &missing)?;
            }
            let Some((from, Answer::Chunk { offset, bytes })) = self.next_answer(sources)? else {
                continue;
            };
            let chunk = offset / CHUNK_BYTES;
            if !missing.contains(&chunk) {
                continue;
            }
            if !page.confirms(chunk, &bytes) {
                self.drop_liar(from, "chunk");
                continue;
            }
            self.part.write(chunk * CHUNK_BYTES, &bytes)?;
            missing.remove(&chunk);
            self.fetched += 1;
            if self.fetched.is_multiple_of(PACE_CHUNKS) {
                self.paced = Instant::now();
            }
        }
        Ok(Continue(()))
    }

    /// Who may be asked, unless it is no use going on.
    fn sources(&self) -> Option<ReplicaSet> {
        let offered = self.offers.sources(self.part.offer).iter();
        let sources: ReplicaSet = offered.filter(|&it| !self.dropped.contains(it)).collect();
        // The log must take over where the snapshot ends.
        let is_stale = self.post.ports.log.reading.oldest.load(Relaxed) > self.part.offer.applied;
        if is_stale {
            tracing::warn!(
                "the log was pruned past the snapshot while that was fetched; raise retention_bytes"
            );
        }
        (!sources.is_empty() && !is_stale && self.paced.elapsed() < PACE_TIME).then_some(sources)
    }

    /// Asks `source` for as many chunks as it has room for.
    fn ask(&mut self, source: ReplicaId, missing: &BTreeSet<u64>) -> Result<(), Halt> {
        let mut debt = (self.debts.remove(&source))
            .filter(|debt| !debt.chunks.is_empty() && debt.heard.elapsed() < ANSWER_WAIT)
            .unwrap_or(Debt {
                chunks: Vec::new(),
                heard: Instant::now(),
            });
        while debt.chunks.len() < CHUNKS_IN_FLIGHT {
            let mut others = missing.iter().filter(|it| !debt.chunks.contains(it));
            let unasked =
                others.find(|it| !self.debts.values().any(|debt| debt.chunks.contains(it)));
            let Some(&chunk) = unasked.or(missing.last().filter(|_| debt.chunks.is_empty())) else {
                break;
            };
            debt.chunks.push(chunk);
            let (digest, offset) = (self.part.offer.digest, chunk * CHUNK_BYTES);
            self.post.send(source, Snapshot::Fetch { digest, offset })?;
        }
        self.debts.insert(source, debt);
        Ok(())
    }

    /// The next answer from one of `sources`, if one comes soon.
    fn next_answer(&mut self, sources: ReplicaSet) -> Result<Option<(ReplicaId, Answer)>, Halt> {
        let answer = (self.offers.next_answer()?).filter(|(from, _)| sources.contains(*from));
        match answer {
            Some((from, Answer::Gone { digest })) if digest == self.part.offer.digest => {
                self.drop_source(from);
            }
            Some((from, Answer::Chunk { offset, .. })) => {
                if let Some(debt) = self.debts.get_mut(&from) {
                    debt.chunks.retain(|&chunk| chunk != offset / CHUNK_BYTES);
                    debt.heard = Instant::now();
                }
            }
            _ => {}
        }
        Ok(answer)
    }

    fn drop_liar(&mut self, source: ReplicaId, what: &str) {
        blame(source, what);
        self.drop_source(source);
    }

    fn drop_source(&mut self, source: ReplicaId) {
        self.dropped.insert(source);
        self.debts.remove(&source);
    }
}

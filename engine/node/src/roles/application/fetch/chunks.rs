//! Fetching a snapshot from all that offer it, a page of its manifest at a time.
//!
//! **Why it ends.** One source is correct. Each source is asked for more as it answers, and one
//! with nothing to do is asked for what the others still owe, so a silent or slow source holds up
//! nothing. One that sends a false page or chunk is not heard again.

use super::super::Halt;
use super::super::manifest::{self, CHUNK_BYTES, Checked};
use super::super::transport::Transport;
use super::Part;
use super::offers::Offers;
use alea_wire::peer::Snapshot;
use alea_wire::{ReplicaId, ReplicaSet};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// The snapshot is given up if so many chunks take longer than this, so that a faulty source that
/// is the last to have it cannot drag it out.
const PACE_CHUNKS: u64 = 16;
const PACE_TIME: Duration = Duration::from_secs(60);

/// How often a page of the manifest is asked for.
const PAGE_REPEAT: Duration = Duration::from_secs(1);

/// How many chunks one source is asked for at once.
const CHUNKS_IN_FLIGHT: usize = 8;

/// A source that has sent nothing for this long is taken to have lost the question.
const ANSWER_WAIT: Duration = Duration::from_secs(5);

/// Returns whether `part` is whole.
pub(super) fn fetch<'a>(
    transport: &'a Transport<'a>,
    offers: &mut Offers<'a>,
    part: &Part,
) -> Result<bool, Halt> {
    let mut download = Download {
        transport,
        offers,
        part,
        dropped: ReplicaSet::default(),
        debts: BTreeMap::new(),
        fetched: 0,
        kept: 0,
        paced: Instant::now(),
    };
    for number in 0..manifest::pages(part.offer) {
        match download.fetch_page(number)? {
            Some(page) if download.fetch_chunks(number, &page)? => {}
            _ => return Ok(false),
        }
    }
    let Download { fetched, kept, .. } = download;
    tracing::info!(fetched, kept, "has all the chunks of a snapshot");
    Ok(true)
}

struct Download<'a, 'b> {
    transport: &'a Transport<'a>,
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
    fn fetch_page(&mut self, number: u64) -> Result<Option<Checked>, Halt> {
        let (offer, mut asked) = (self.part.offer, None::<Instant>);
        if let Some(page) = Checked::implied(offer) {
            return Ok(Some(page));
        }
        while let Some(sources) = self.sources() {
            if asked.is_none_or(|asked| asked.elapsed() >= PAGE_REPEAT) {
                asked = Some(Instant::now());
                let (digest, page) = (offer.digest, number);
                for peer in sources.iter() {
                    self.transport
                        .send(peer, Snapshot::AskPage { digest, page })?;
                }
            }
            if let Some((from, Snapshot::Page(page))) = self.next_answer(sources)?
                && (page.digest, page.number) == (offer.digest, number)
            {
                match Checked::new(offer, page) {
                    Some(page) => return Ok(Some(page)),
                    None => self.drop_liar(from, "manifest"),
                }
            }
        }
        Ok(None)
    }

    /// Returns whether it has all that `page` lists.
    fn fetch_chunks(&mut self, number: u64, page: &Checked) -> Result<bool, Halt> {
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
                return Ok(false);
            };
            for source in sources.iter() {
                self.ask(source, &missing)?;
            }
            let Some((from, Snapshot::Chunk { offset, bytes })) = self.next_answer(sources)? else {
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
        Ok(true)
    }

    /// Who may be asked, unless it is no use going on.
    fn sources(&self) -> Option<ReplicaSet> {
        let offered = self.offers.sources(self.part.offer).iter();
        let sources: ReplicaSet = offered.filter(|&it| !self.dropped.contains(it)).collect();
        // The log must take over where the snapshot ends.
        let is_stale =
            self.transport.ports.log.reading.oldest.load(Relaxed) > self.part.offer.applied;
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
            self.transport
                .send(source, Snapshot::Fetch { digest, offset })?;
        }
        self.debts.insert(source, debt);
        Ok(())
    }

    /// The next answer from one of `sources`, if one comes soon.
    fn next_answer(&mut self, sources: ReplicaSet) -> Result<Option<(ReplicaId, Snapshot)>, Halt> {
        let answer = (self.offers.next_answer()?).filter(|(from, _)| sources.contains(*from));
        match answer {
            Some((from, Snapshot::Gone { digest })) if digest == self.part.offer.digest => {
                self.drop_source(from);
            }
            Some((from, Snapshot::Chunk { offset, .. })) => {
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
        tracing::warn!(
            peer = source.0,
            "a peer sent a false {what}; fetching from the others"
        );
        self.drop_source(source);
    }

    fn drop_source(&mut self, source: ReplicaId) {
        self.dropped.insert(source);
        self.debts.remove(&source);
    }
}

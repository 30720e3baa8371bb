//! Asking all members for a snapshot at one position, and finding what f+1 of them offer alike.

use super::super::Halt;
use super::super::transport::Transport;
use alea_wire::peer::{Offer, Snapshot};
use alea_wire::{ReplicaId, ReplicaSet};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// The question is repeated this often, since a link may have lost it or its answer.
const REPEAT: Duration = Duration::from_secs(1);

/// A peer counts as preparing for this long after it has said so.
const PREPARING_FOR: Duration = Duration::from_secs(4);

/// The wait is this many times as long while enough may yet come of it.
const PATIENCE: u32 = 8;

pub(super) struct Offers<'a> {
    transport: &'a Transport<'a>,
    position: u64,
    asked: Option<Instant>,
    made: BTreeMap<ReplicaId, Offer>,
    /// When each peer last said that it is preparing.
    preparing: BTreeMap<ReplicaId, Instant>,
}

impl<'a> Offers<'a> {
    pub(super) fn new(transport: &'a Transport<'a>, position: u64) -> Self {
        Self {
            transport,
            position,
            asked: None,
            made: BTreeMap::new(),
            preparing: BTreeMap::new(),
        }
    }

    /// The offer that f+1 members make. Writing a large snapshot takes longer than `wait`, so that
    /// is stretched for peers at work, but by those that may all be faulty only so far.
    pub(super) fn collect(&mut self, wait: Duration) -> Result<Option<Offer>, Halt> {
        let (began, enough) = (Instant::now(), self.transport.committee.one_correct());
        let mut deadline = began + wait;
        loop {
            self.next_answer()?;
            let lacking =
                |&offer: &Offer| (self.transport.lacking(offer, self.sources(offer)), offer);
            let best = self.made.values().map(lacking).min_by_key(|it| it.0);
            let lacking = best.map_or(enough, |(lacking, _)| lacking);
            if lacking == 0 {
                return Ok(best.map(|(_, offer)| offer));
            }
            let now = Instant::now();
            let at_work = (self.preparing.iter())
                .filter(|&(peer, &said)| {
                    now < said + PREPARING_FOR && !self.made.contains_key(peer)
                })
                .map(|(&peer, _)| peer);
            let at_work = ReplicaSet::from_iter(at_work);
            let members = at_work
                .iter()
                .filter(|&it| self.transport.committee.contains(it));
            if members.count() >= enough {
                // One of them is correct. When it is done, the others get as long again.
                deadline = deadline.max(now + (now - began));
            }
            let is_hopeful = at_work.len() >= lacking && now < began + wait * PATIENCE;
            if now >= deadline && !is_hopeful {
                return Ok(None);
            }
        }
    }

    /// The next answer that is about chunks, if one comes soon. Offers that come late still count.
    pub(super) fn next_answer(&mut self) -> Result<Option<(ReplicaId, Snapshot)>, Halt> {
        let position = self.position;
        if self.asked.is_none_or(|asked| asked.elapsed() >= REPEAT) {
            self.asked = Some(Instant::now());
            for peer in self
                .transport
                .peers()
                .chain(self.transport.outgoing().iter())
            {
                self.transport.send(peer, Snapshot::Ask { position })?;
            }
        }
        match self.transport.next_answer()? {
            Some((from, Snapshot::Offer(offer))) if offer.applied >= position => {
                self.made.insert(from, offer);
            }
            Some((from, Snapshot::Preparing { position: at })) if at == position => {
                self.preparing.insert(from, Instant::now());
            }
            other => return Ok(other),
        }
        Ok(None)
    }

    /// The members that have made `offer`.
    pub(super) fn sources(&self, offer: Offer) -> ReplicaSet {
        let alike = self.made.iter().filter(|(_, made)| **made == offer);
        alike.map(|(&peer, _)| peer).collect()
    }
}

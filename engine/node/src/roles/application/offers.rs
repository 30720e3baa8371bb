//! Making snapshots for peers that ask.

use super::{Application, Halt, Runner};
use alea_wire::limits::{REPLICAS_MAX, SNAPSHOT_CHUNK_BYTES};
use alea_wire::peer::{Offer, Snapshot};
use alea_wire::{Digest, ReplicaId};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A snapshot that nobody has asked about for this long is dropped, at the next block.
const KEPT_FOR: Duration = Duration::from_secs(60);

/// One peer can keep the application making snapshots for at most one part in this many of its
/// time.
const REST_FACTOR: u32 = 10;

pub(super) struct Offers(Vec<Asker>);

#[derive(Clone, Default)]
struct Asker {
    /// It wants the state at the first end of a block from this position on.
    wish: Option<u64>,
    made: Option<(Offer, Arc<Vec<u8>>)>,
    last_heard: Option<Instant>,
    resting_until: Option<Instant>,
}

impl Offers {
    pub(super) fn new() -> Self {
        Self(vec![Asker::default(); REPLICAS_MAX])
    }

    fn made_at(&self, applied: u64) -> Option<(Offer, Arc<Vec<u8>>)> {
        let mut made = self.0.iter().filter_map(|asker| asker.made.as_ref());
        made.find(|(offer, _)| offer.applied == applied).cloned()
    }
}

impl<A: Application> Runner<'_, A> {
    pub(super) fn answer(&mut self, from: ReplicaId, message: Snapshot) -> Result<(), Halt> {
        let asker = &mut self.offers.0[from.index()];
        asker.last_heard = Some(Instant::now());
        match message {
            Snapshot::Ask { position } => {
                asker.wish = (position >= self.applied).then_some(position);
                self.make_offers()
            }
            Snapshot::Fetch { digest, offset } => {
                let made = asker
                    .made
                    .as_ref()
                    .filter(|(offer, _)| offer.digest == digest);
                let rest = made.and_then(|(_, bytes)| bytes.get(usize::try_from(offset).ok()?..));
                let Some(rest) = rest else { return Ok(()) };
                let bytes = rest[..rest.len().min(SNAPSHOT_CHUNK_BYTES)].to_vec();
                self.send(from, Snapshot::Chunk { offset, bytes })
            }
            Snapshot::Offer(_) | Snapshot::Chunk { .. } => Ok(()),
        }
    }

    /// Grants the wishes that the application has reached. Call it only between blocks.
    pub(super) fn make_offers(&mut self) -> Result<(), Halt> {
        let (applied, now) = (self.applied, Instant::now());
        for peer in (0..REPLICAS_MAX as u16).map(ReplicaId) {
            let asker = &mut self.offers.0[peer.index()];
            asker
                .made
                .take_if(|_| asker.last_heard.is_none_or(|heard| now > heard + KEPT_FOR));
            if asker.wish.take_if(|wish| *wish <= applied).is_none() {
                continue;
            }
            let rested = asker.resting_until.is_none_or(|until| until <= now);
            let (offer, bytes) = match self.offers.made_at(applied) {
                Some(made) => made,
                None if !rested => continue,
                None => {
                    let bytes = self.application.snapshot()?;
                    let digest = Digest(blake3::hash(&bytes).into());
                    self.offers.0[peer.index()].resting_until =
                        Some(now + now.elapsed() * REST_FACTOR);
                    (
                        Offer {
                            applied,
                            bytes: bytes.len() as u64,
                            digest,
                        },
                        Arc::new(bytes),
                    )
                }
            };
            self.offers.0[peer.index()].made = Some((offer, bytes));
            self.send(peer, Snapshot::Offer(offer))?;
        }
        Ok(())
    }
}

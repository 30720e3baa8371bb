//! Getting a snapshot from peers, when the log no longer reaches back to the application.
//!
//! Only what f+1 peers offer alike is believed, so they must all take their snapshots at the same
//! position. In an idle cluster that is the end of the log. In a busy one it has to lie a little
//! ahead, so that no peer has passed it when the question arrives.

use super::{Application, Halt, Runner};
use alea_wire::ReplicaId;
use alea_wire::limits::SNAPSHOT_CHUNK_BYTES;
use alea_wire::peer::{Offer, Snapshot};
use std::time::{Duration, Instant};

/// How long the first attempt waits. Each further one waits twice as long, up to the maximum.
const FIRST_WAIT: Duration = Duration::from_millis(500);
const WAIT_MAX: Duration = Duration::from_secs(120);

/// How many chunks are asked for at once.
const CHUNKS_IN_FLIGHT: u64 = 8;

/// How the next attempt goes about it.
pub(super) struct Attempt {
    wait: Duration,
    /// How far past the end of the log it asks.
    lead: u64,
}

impl<A: Application> Runner<'_, A> {
    /// Makes one attempt, after the `failed` one if there was one. Returns the next if this fails
    /// too. The caller tries its log in between, because peers may have filled it since.
    pub(super) fn restore_from_peers(
        &mut self,
        oldest: u64,
        failed: Option<Attempt>,
    ) -> Result<Option<Attempt>, Halt> {
        if failed.is_none() {
            tracing::warn!(
                applied = self.applied,
                oldest,
                "the log no longer reaches back to the application; asking peers for a snapshot"
            );
        }
        let (wait, lead) = failed.map_or((FIRST_WAIT, 0), |it| (it.wait, it.lead));
        let end = self.end;
        if let Some((offer, sources)) = self.collect_offers(end + lead, oldest, wait)? {
            for source in sources {
                if let Some(snapshot) = self.download(source, offer, wait)? {
                    self.application.restore(offer.applied, &snapshot)?;
                    self.applied = offer.applied;
                    self.ports.applied.send_replace(offer.applied);
                    tracing::info!(
                        applied = offer.applied,
                        "restored the application from a snapshot"
                    );
                    return Ok(None);
                }
            }
        }
        Ok(Some(Attempt {
            wait: (2 * wait).min(WAIT_MAX),
            // At the same pace, the log gets this far in a quarter of the next wait.
            lead: (self.end - end) / 2,
        }))
    }

    /// An offer at `oldest` or later that f+1 peers make within `wait`, and who they are.
    fn collect_offers(
        &mut self,
        position: u64,
        oldest: u64,
        wait: Duration,
    ) -> Result<Option<(Offer, Vec<ReplicaId>)>, Halt> {
        let (committee, me) = (self.committee, self.me);
        for peer in committee.replicas().filter(|&peer| peer != me) {
            self.send(peer, Snapshot::Ask { position })?;
        }
        let (mut offers, deadline) = (vec![None; committee.size()], Instant::now() + wait);
        while let Some((from, message)) = self.next_message(deadline)? {
            if let (Snapshot::Offer(offer), true) = (message, committee.contains(from)) {
                offers[from.index()] = Some(offer);
                let alike = committee
                    .replicas()
                    .filter(|peer| offers[peer.index()] == Some(offer));
                let sources: Vec<_> = alike.collect();
                if offer.applied >= oldest && sources.len() >= committee.one_correct() {
                    return Ok(Some((offer, sources)));
                }
            }
        }
        Ok(None)
    }

    /// The snapshot, unless `source` is too slow with a run of chunks or sends false ones.
    fn download(
        &mut self,
        source: ReplicaId,
        offer: Offer,
        wait: Duration,
    ) -> Result<Option<Vec<u8>>, Halt> {
        let (mut snapshot, chunk) = (Vec::new(), SNAPSHOT_CHUNK_BYTES as u64);
        while (snapshot.len() as u64) < offer.bytes {
            let start = snapshot.len() as u64;
            let end = offer.bytes.min(start + CHUNKS_IN_FLIGHT * chunk);
            for offset in (start..end).step_by(SNAPSHOT_CHUNK_BYTES) {
                self.send(
                    source,
                    Snapshot::Fetch {
                        digest: offer.digest,
                        offset,
                    },
                )?;
            }
            let deadline = Instant::now() + wait;
            while (snapshot.len() as u64) < end {
                match self.next_message(deadline)? {
                    Some((from, Snapshot::Chunk { offset, bytes }))
                        if from == source && offset == snapshot.len() as u64 =>
                    {
                        snapshot.extend(bytes);
                    }
                    Some(_) => {}
                    None => return Ok(None),
                }
            }
        }
        Ok((blake3::hash(&snapshot) == offer.digest.0).then_some(snapshot))
    }

    fn next_message(&mut self, deadline: Instant) -> Result<Option<(ReplicaId, Snapshot)>, Halt> {
        while Instant::now() < deadline {
            if self.ports.stop.is_raised() {
                return Err(Halt::Stopped);
            }
            self.skip_deliveries();
            match self.ports.snapshots.try_receive() {
                None => std::thread::sleep(Duration::from_millis(2)),
                message => return Ok(message),
            }
        }
        Ok(None)
    }
}

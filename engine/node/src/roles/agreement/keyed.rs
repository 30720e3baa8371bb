//! Taking keyed requests no faster than their window lasts.
//!
//! The window holds a lifetime's worth of them at the full rate, and some more. Half of that room
//! is a burst: each replica keeps a token bucket, which every keyed request that the cluster orders
//! draws on. The other half is shared out for those that replicas have taken and not seen ordered.
//!
//! A faulty replica can take more. It could as well propose a transaction again under another key.

use alea_protocol::{Ledger, Standing, Time};
use alea_wire::limits::{KEY_LIFETIME, KEYED_WINDOW, KEYS_PER_SECOND};
use alea_wire::{Committee, Entry, RequestId};
use foldhash::HashSet;

const BURST: u64 = (KEYED_WINDOW - KEYS_PER_SECOND * KEY_LIFETIME.as_secs()) / 2;

pub(super) struct KeyedLimiter {
    /// It starts empty, so that a restart gives no new burst. Other replicas' requests can overdraw it.
    tokens: f64,
    refilled: Time,
    /// Those that this replica has taken and not seen ordered.
    pending: HashSet<RequestId>,
    pending_max: usize,
}

impl KeyedLimiter {
    pub(super) fn new(committee: Committee) -> Self {
        Self {
            tokens: 0.0,
            refilled: Time::ZERO,
            pending: HashSet::default(),
            pending_max: BURST as usize / committee.size(),
        }
    }

    fn refill(&mut self, now: Time) {
        let time = now.saturating_sub(std::mem::replace(&mut self.refilled, now));
        self.tokens = (self.tokens + time.as_secs_f64() * KEYS_PER_SECOND as f64).min(BURST as f64);
    }

    /// Whether to propose a keyed request that is not ordered.
    pub(super) fn admit(&mut self, now: Time, id: RequestId) -> bool {
        self.refill(now);
        let pending = self.pending.len();
        if pending < self.pending_max && self.tokens >= (pending + 1) as f64 {
            self.pending.insert(id);
        }
        self.pending.contains(&id)
    }

    pub(super) fn on_ordered(&mut self, now: Time, keyed: &[Entry]) {
        self.refill(now);
        // More at once is a replica's catching up, not the cluster's pace.
        self.tokens = (self.tokens - keyed.len() as f64).max(-(BURST as f64));
        keyed.iter().for_each(|it| _ = self.forget(&it.id));
    }

    /// Returns whether it had taken that request.
    pub(super) fn forget(&mut self, id: &RequestId) -> bool {
        self.pending.remove(id)
    }

    pub(super) fn on_jump(&mut self, ledger: &Ledger) {
        self.tokens = self.tokens.min(0.0);
        (self.pending).retain(|id| ledger.standing(id, None) == Standing::Open);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn four_flooded_replicas_order_the_full_rate_and_never_a_window_within_a_lifetime() {
        let mut replicas = [(); 4].map(|()| KeyedLimiter::new(Committee::new(4).unwrap()));
        let (mut position, rest) = (0u64, Time::from_secs(100));
        for second in 0..=KEY_LIFETIME.as_secs() {
            let (now, mut ordered) = (rest + Time::from_secs(second), Vec::new());
            for replica in &mut replicas {
                loop {
                    let mut id = RequestId([0; 32]);
                    id.0[..8].copy_from_slice(&position.to_le_bytes());
                    if !replica.admit(now, id) {
                        break;
                    }
                    assert!(
                        second > 0 || replica.admit(now, id),
                        "a repeat needs no place"
                    );
                    ordered.push(Entry { id, position });
                    position += 1;
                }
            }
            replicas
                .iter_mut()
                .for_each(|it| it.on_ordered(now, &ordered));
        }
        let promised = KEYS_PER_SECOND * KEY_LIFETIME.as_secs();
        assert!((promised..=KEYED_WINDOW).contains(&position), "{position}");
    }
}

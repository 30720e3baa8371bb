//! A bounded set of connections, in which a new one displaces whoever needs its place least.
//!
//! Each connection has an owner: its key, or else its address. When the pool is full, the owner
//! with the most connections loses the one that has been idle longest. So a flood displaces mostly
//! itself, and sockets that do nothing keep nobody out.

use crate::channels::{Flag, lock};
use crate::notice::Notice;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use slab::Slab;
use std::cmp::Reverse;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// How often a pool that stays full is logged.
const REMINDER: Duration = Duration::from_secs(60);

/// The time of last activity of a connection that is at work now.
const BUSY: u64 = u64::MAX;

/// The connections of one kind on one port.
pub struct Pool {
    port: &'static str,
    kind: &'static str,
    limit: usize,
    owners: RandomState,
    /// Counts activity, which orders it.
    clock: AtomicU64,
    state: Mutex<State>,
}

struct State {
    seats: Slab<Arc<Seat>>,
    /// How many seats each owner has.
    counts: HashMap<u64, usize>,
    admitted: u64,
    turned_away: u64,
    full: Notice,
}

struct Seat {
    owner: u64,
    active: AtomicU64,
    displaced: Flag,
}

/// A connection's place in a [`Pool`], given up when this is dropped.
pub struct Place {
    pub(super) pool: Arc<Pool>,
    key: usize,
    seat: Arc<Seat>,
}

impl Pool {
    pub(super) fn new(port: &'static str, kind: &'static str, limit: usize) -> Arc<Self> {
        Arc::new(Self {
            port,
            kind,
            limit,
            owners: RandomState::default(),
            clock: AtomicU64::new(0),
            state: Mutex::new(State {
                seats: Slab::new(),
                counts: HashMap::default(),
                admitted: 0,
                turned_away: 0,
                full: Notice::every(REMINDER),
            }),
        })
    }

    /// A place for a connection of `owner`, or the words to refuse it with. It never takes
    /// the place of an owner who has fewer, nor a busy one unless that evens the shares out.
    pub fn admit(self: &Arc<Self>, owner: impl Hash) -> Result<Place, String> {
        let (owner, mut state) = (self.owners.hash_one(owner), lock(&self.state));
        if state.seats.len() >= self.limit {
            state.turned_away += 1;
            let (port, kind, limit) = (self.port, self.kind, self.limit);
            if state.full.is_due() {
                let so_far = state.turned_away;
                tracing::warn!(port, kind, limit, so_far, "a connection limit is reached");
            }
            let victim = state.victim_for(owner).ok_or_else(|| {
                format!(
                    "this replica serves {limit} {kind} at once; try another, or raise {kind}_max"
                )
            })?;
            state.vacate(victim).displaced.raise();
        }
        let seat = Arc::new(Seat {
            owner,
            active: self.clock.fetch_add(1, Relaxed).into(),
            displaced: Flag::default(),
        });
        state.admitted += 1;
        *state.counts.entry(owner).or_default() += 1;
        Ok(Place {
            pool: self.clone(),
            key: state.seats.insert(seat.clone()),
            seat,
        })
    }

    pub(super) fn counters(&self) -> [(String, u64); 4] {
        let state = lock(&self.state);
        let counters = [
            ("connections", state.seats.len() as u64),
            ("connections_max", self.limit as u64),
            ("admitted", state.admitted),
            ("turned_away", state.turned_away),
        ];
        counters.map(|(name, value)| (format!("{name}.{}.{}", self.port, self.kind), value))
    }
}

impl State {
    fn victim_for(&self, owner: u64) -> Option<usize> {
        let own = self.counts.get(&owner).copied().unwrap_or(0);
        let ranked = self.seats.iter().filter_map(|(key, seat)| {
            let (count, active) = (self.counts[&seat.owner], seat.active.load(Relaxed));
            let least = if active == BUSY { own + 2 } else { own };
            (count >= least).then_some(((Reverse(count), active), key))
        });
        ranked.min().map(|(_, key)| key)
    }

    fn vacate(&mut self, key: usize) -> Arc<Seat> {
        let seat = self.seats.remove(key);
        match self.counts.get_mut(&seat.owner) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.counts.remove(&seat.owner)),
        }
        seat
    }
}

impl Place {
    /// The connection has just done something, and is idle from now on.
    pub fn touch(&self) {
        let now = self.pool.clock.fetch_add(1, Relaxed);
        self.seat.active.store(now, Relaxed);
    }

    /// The connection is at work until the next [`Place::touch`].
    pub fn keep_busy(&self) {
        self.seat.active.store(BUSY, Relaxed);
    }

    /// Waits until a new connection has taken this place. The connection must then close.
    pub async fn displaced(&self) {
        self.seat.displaced.wait().await;
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut state = lock(&self.pool.state);
        if !self.seat.displaced.is_raised() {
            state.vacate(self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_displaced(place: &Place) -> bool {
        place.seat.displaced.is_raised()
    }

    #[test]
    fn a_flood_displaces_only_itself_and_leaves_nothing_behind() {
        let pool = Pool::new("client", "clients", 8);
        let (bystander, worker) = (pool.admit("a").unwrap(), pool.admit("flood").unwrap());
        let flood = Vec::from_iter((0..1000).map(|_| {
            worker.touch();
            pool.admit("flood").unwrap()
        }));
        assert!(!is_displaced(&bystander) && !is_displaced(&worker));
        assert!(flood[..994].iter().all(is_displaced) && !flood[994..].iter().any(is_displaced));
        drop((bystander, worker, flood));
        let state = lock(&pool.state);
        assert!(state.seats.is_empty() && state.counts.is_empty() && state.seats.capacity() <= 8);
    }

    #[test]
    fn a_greedy_owner_never_takes_the_idle_place_of_a_modest_one() {
        let pool = Pool::new("http", "clients", 4);
        let admit = |owner| pool.admit(owner).inspect(Place::keep_busy);
        let uploading = pool.admit("modest").unwrap();
        let greedy = [(); 3].map(|()| admit("greedy").unwrap());
        assert!(admit("greedy").is_err() && admit("third").is_ok());
        assert!(!is_displaced(&uploading) && greedy.iter().any(is_displaced));
    }

    #[test]
    fn busy_connections_give_way_only_to_an_owner_with_fewer() {
        let pool = Pool::new("http", "readers", 4);
        let admit = |owner| pool.admit(owner).inspect(Place::keep_busy);
        let greedy = [(); 4].map(|()| admit("greedy").unwrap());
        assert!(admit("greedy").is_err_and(|reason| reason.contains("readers_max")));
        let others = [(); 3].map(|()| admit("other"));
        assert_eq!(others.each_ref().map(Result::is_ok), [true, true, false]);
        assert_eq!(greedy.iter().filter(|place| is_displaced(place)).count(), 2);
    }
}

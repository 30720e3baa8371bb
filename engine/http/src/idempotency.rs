//! `Idempotency-Key`: reading one, and remembering which body it came with.
//!
//! The cluster orders a repeated request once, but to it the same key with another body is another
//! request. So each server keeps a table of the keys that it has seen, in order to refuse that.

use crate::answer::Refusal;
use crate::credentials::Grant;
use alea_wire::RequestId;
use alea_wire::limits::{KEY_LIFETIME, KEYS_PER_SECOND};
use hyper::{HeaderMap, StatusCode};
use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

pub(crate) const HEADER: &str = "idempotency-key";

const KEY_BYTES_MAX: usize = 255;

/// Keys are forgotten a generation at a time. One ends after this long, or with as many keys as fit
/// in a table of 2^18 slots, so that no table takes long to grow.
const GENERATION: Duration = Duration::from_secs(60);
const GENERATION_KEYS: usize = 7 << 15;

/// 55 MB of tables.
const KEYS_MAX: usize = (KEYS_PER_SECOND * (KEY_LIFETIME.as_secs() + GENERATION.as_secs())) as _;

/// A hash of a key and of the token that it belongs to. It is the same at every server.
pub(crate) type Key = [u8; 32];

/// The key in `headers`, if there is one. The IETF's draft quotes it, and most programs do not.
pub(crate) fn key(headers: &HeaderMap, grant: Grant) -> Result<Option<Key>, Refusal> {
    let malformed = || {
        Refusal::bad_request(format!(
            "give one Idempotency-Key, of 1 to {KEY_BYTES_MAX} bytes; if it begins with a quote, it must be a quoted string of ASCII"
        ))
    };
    let mut values = headers.get_all(HEADER).iter();
    let key = match (values.next(), values.next()) {
        (None, _) => return Ok(None),
        (Some(value), None) if value.as_bytes().starts_with(b"\"") => {
            let item = sfv::Parser::new(value.as_bytes()).parse::<sfv::Item>();
            let item = item.map_err(|_| malformed())?.bare_item;
            Vec::from(item.as_string().ok_or_else(malformed)?.as_str())
        }
        (Some(value), None) => value.as_bytes().into(),
        _ => return Err(malformed()),
    };
    match key.len() {
        1..=KEY_BYTES_MAX => Ok(Some(blake3::keyed_hash(&grant.owner, &key).into())),
        _ => Err(malformed()),
    }
}

pub(crate) fn too_many() -> Refusal {
    Refusal::too_many(format!(
        "over {KEYS_PER_SECOND} new idempotency keys a second are coming; repeat it later with the same key, and send larger batches"
    ))
}

/// The keys that this server has seen lately, as short hashes.
pub(crate) struct Table {
    /// So that nobody can choose keys or bodies whose short hashes are equal.
    salt: [u8; 32],
    /// The oldest first.
    generations: VecDeque<Generation>,
    keys_max: usize,
}

struct Generation {
    began: Instant,
    keys: HashMap<[u8; 8], Use>,
}

struct Use {
    request: [u8; 4],
    /// How many attempts may have been ordered. At its highest it stays there.
    attempts: u8,
}

impl Table {
    pub(crate) fn new() -> Self {
        Self {
            salt: rand::random(),
            generations: VecDeque::new(),
            keys_max: KEYS_MAX,
        }
    }

    /// Notes an attempt to order `request` under `key`, unless the key is another request's or new
    /// to a full table.
    pub(crate) fn claim(
        &mut self,
        now: Instant,
        key: &Key,
        request: RequestId,
    ) -> Result<(), Refusal> {
        let is_over = |it: &mut Generation| now >= it.began + GENERATION + KEY_LIFETIME;
        while self.generations.pop_front_if(is_over).is_some() {}
        let (key, request) = (self.shorten(key), self.shorten(&request.0));
        let mut newest_first = self.generations.iter_mut().rev();
        if let Some(known) = newest_first.find_map(|it| it.keys.get_mut(&key)) {
            if known.request != request {
                let error = "this Idempotency-Key came with another body before; give each transaction or batch a key of its own";
                return Err(Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, error));
            }
            known.attempts = known.attempts.saturating_add(1);
            return Ok(());
        }
        let held: usize = self.generations.iter().map(|it| it.keys.len()).sum();
        if held >= self.keys_max {
            return Err(too_many());
        }
        let is_open =
            |it: &Generation| now < it.began + GENERATION && it.keys.len() < GENERATION_KEYS;
        if !self.generations.back().is_some_and(is_open) {
            let (began, keys) = (now, HashMap::new());
            self.generations.push_back(Generation { began, keys });
        }
        let newest = self.generations.back_mut().expect("one is open");
        let attempts = 1;
        newest.keys.insert(key, Use { request, attempts });
        Ok(())
    }

    /// An attempt was refused. If all were, the key is free for a corrected request.
    pub(crate) fn release(&mut self, key: &Key) {
        let key = self.shorten(key);
        for Generation { keys, .. } in &mut self.generations {
            match keys.get_mut(&key).map(|it| &mut it.attempts) {
                None | Some(&mut u8::MAX) => {}
                Some(1) => drop(keys.remove(&key)),
                Some(attempts) => *attempts -= 1,
            }
        }
    }

    fn shorten<const BYTES: usize>(&self, hash: &[u8; 32]) -> [u8; BYTES] {
        let salted = blake3::keyed_hash(&self.salt, hash);
        std::array::from_fn(|index| salted.as_bytes()[index])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claim(table: &mut Table, now: Instant, key: u64, body: u8) -> u16 {
        let key = std::array::from_fn(|index| key.to_le_bytes()[index % 8]);
        let claimed = table.claim(now, &key, RequestId([body; 32]));
        claimed.map_or_else(|refusal| refusal.status.as_u16(), |()| 200)
    }

    #[test]
    fn at_the_stated_rate_no_key_is_refused_or_forgotten_early() {
        // A hundredth of the rate, and of the room.
        let (mut table, start, rate) = (Table::new(), Instant::now(), KEYS_PER_SECOND / 100);
        table.keys_max /= 100;
        for number in 0..3 * KEY_LIFETIME.as_secs() * rate {
            let now = start + Duration::from_millis(number * 1000 / rate);
            assert_eq!(claim(&mut table, now, number, 0), 200);
            if let Some(old) = number.checked_sub(KEY_LIFETIME.as_secs() * rate) {
                assert_eq!(claim(&mut table, now, old, 1), 422);
            }
        }
    }

    #[test]
    fn a_flood_fills_the_table_and_pushes_no_key_out() {
        let (mut table, now) = (Table::new(), Instant::now());
        let full = GENERATION_KEYS as u64 + 10;
        table.keys_max = full as usize;
        assert!((0..full).all(|key| claim(&mut table, now, key, 0) == 200));
        let now = now + KEY_LIFETIME;
        let answers = [(full, 0), (0, 0), (0, 1)].map(|it| claim(&mut table, now, it.0, it.1));
        assert_eq!(answers, [429, 200, 422]);
        assert_eq!(claim(&mut table, now + GENERATION, full, 0), 200);
        assert_eq!(table.generations.len(), 1);
    }

    #[test]
    fn a_key_is_free_again_only_if_every_attempt_was_refused() {
        let (mut table, now) = (Table::new(), Instant::now());
        assert_eq!([0, 0].map(|body| claim(&mut table, now, 0, body)), [200; 2]);
        for expected in [422, 200] {
            table.release(&[0; 32]);
            assert_eq!(claim(&mut table, now, 0, 1), expected);
        }
    }
}

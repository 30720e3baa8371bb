//! Making snapshots for peers that ask, and serving them.
//!
//! When the application reaches the position that a peer has asked for, it sets its state aside. That
//! is written while applying goes on, and is then offered until nobody wants it.
//!
//! **What a faulty peer can cost.** It has one request, one writer and one file at a time, and asking
//! for another position gives up the last. After each step that it causes it must rest for a
//! multiple of the time that the step took. Peers that want the same position share all three.

use super::{Context, Id, Task};
use crate::Time;
use alea_wire::ReplicaId;
use alea_wire::peer::{Offer, Snapshot};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

#[derive(Debug, Default)]
pub(super) struct Store {
    askers: BTreeMap<ReplicaId, Asker>,
    held: BTreeMap<Id, Held>,
}

#[derive(Debug, Default)]
struct Asker {
    /// It wants the state at the first end of a block from this position on, `until` then.
    position: u64,
    until: Time,
    /// Whether it is owed word of its snapshot.
    is_owed: bool,
    /// The writer that it pays for, and when that began.
    writer: Option<(Id, Time)>,
    /// When it has rested enough to cause each of the two steps.
    may_set_aside: Time,
    may_write: Time,
}

#[derive(Debug)]
struct Held {
    /// The questions that it answers. The last is its own position.
    positions: RangeInclusive<u64>,
    /// Until then it waits for an asker to have rested. Refusing instead could keep f+1 peers from
    /// ever making the same snapshot, since their rests end at different times.
    is_begun: bool,
    offer: Option<Offer>,
    /// Until then an asker from an earlier epoch wants it.
    spared_until: Time,
}

impl Asker {
    fn wants(&self, positions: &RangeInclusive<u64>, now: Time) -> bool {
        positions.contains(&self.position) && now < self.until
    }
}

impl Store {
    pub fn forget_seats(&mut self) {
        for asker in std::mem::take(&mut self.askers).values() {
            let all = self.held.values_mut();
            for held in all.filter(|it| it.positions.contains(&asker.position)) {
                held.spared_until = held.spared_until.max(asker.until);
            }
        }
    }

    /// A server that was removed may give its state, and gets none.
    pub fn on_message(&mut self, cx: &mut Context, from: ReplicaId, message: &Snapshot) {
        let (limits, until) = (&cx.limits, cx.now + cx.limits.kept_for);
        let digest = match *message {
            _ if !cx.seats.peers().union(cx.seats.learners).contains(from) => return,
            Snapshot::Ask { position } => {
                let asker = self.askers.entry(from).or_default();
                (asker.position, asker.until, asker.is_owed) = (position, until, true);
                return;
            }
            Snapshot::AskPage { digest, .. } | Snapshot::Fetch { digest, .. } => digest,
            _ => return,
        };
        self.askers.entry(from).and_modify(|it| it.until = until);
        let mut offers = (self.held.iter()).filter_map(|(&id, held)| Some((id, held.offer?)));
        let task = match (offers.find(|it| it.1.digest == digest), message) {
            (Some((id, offer)), &Snapshot::AskPage { page, .. }) if page < limits.pages(offer) => {
                Task::SendPage(from, id, page, limits.chunks_of(offer, page))
            }
            (Some((id, offer)), &Snapshot::Fetch { offset, .. }) if offset < offer.bytes => {
                let chunk = offset / limits.chunk_bytes;
                Task::SendChunk(from, id, limits.bytes_of(offer, chunk))
            }
            (Some(_), _) => return,
            (None, _) => Task::Send(from, Snapshot::Gone { digest }),
        };
        cx.tasks.push(task);
    }

    /// A peer that has rested, and wants one of the positions that were just `reached`, unless that
    /// state is held. A question about an earlier one came too late.
    pub fn payer(&self, cx: &Context, reached: &RangeInclusive<u64>) -> Option<ReplicaId> {
        let (&peer, _) = self.askers.iter().find(|(_, asker)| {
            asker.is_owed && asker.wants(reached, cx.now) && asker.may_set_aside <= cx.now
        })?;
        (self.held.values().all(|it| it.positions != *reached)).then_some(peer)
    }

    /// Takes the state that the application `began` to set aside for `payer`.
    pub fn hold(
        &mut self,
        cx: &Context,
        id: Id,
        reached: &RangeInclusive<u64>,
        payer: ReplicaId,
        began: Time,
    ) {
        let rest = ((cx.now - began) * cx.limits.set_aside_share).max(cx.limits.set_aside_rest);
        (self.askers.entry(payer)).and_modify(|it| it.may_set_aside = began + rest);
        let held = Held {
            positions: reached.clone(),
            is_begun: false,
            offer: None,
            spared_until: Time::ZERO,
        };
        self.held.insert(id, held);
    }

    pub fn on_written(&mut self, cx: &mut Context, id: Id, offer: Option<Offer>) {
        for asker in self.askers.values_mut() {
            if let Some((_, began)) = asker.writer.take_if(|it| it.0 == id) {
                asker.may_write = began + (cx.now - began) * cx.limits.write_share;
            }
        }
        let Some(held) = self.held.get_mut(&id).filter(|_| offer.is_some()) else {
            return self.discard(cx, id);
        };
        held.offer = offer;
        for asker in self.askers.values_mut() {
            asker.is_owed |= asker.wants(&held.positions, cx.now);
        }
    }

    pub fn discard(&mut self, cx: &mut Context, id: Id) {
        self.held.remove(&id);
        cx.tasks.push(Task::Discard(id));
    }

    /// Moves each snapshot on, and tells its askers how it stands.
    pub fn tick(&mut self, cx: &mut Context) {
        let now = cx.now;
        self.held.retain(|&id, held| {
            let (mut is_wanted, positions) = (now < held.spared_until, &held.positions);
            for (&peer, asker) in (self.askers.iter_mut()).filter(|it| it.1.wants(positions, now)) {
                is_wanted = true;
                if !held.is_begun && asker.writer.is_none() && asker.may_write <= now {
                    (held.is_begun, asker.writer) = (true, Some((id, now)));
                    let (at, save) = (*positions.end(), false);
                    cx.tasks.push(Task::Write { id, at, save });
                }
                if std::mem::take(&mut asker.is_owed) {
                    let position = asker.position;
                    let word =
                        (held.offer).map_or(Snapshot::Preparing { position }, Snapshot::Offer);
                    cx.tasks.push(Task::Send(peer, word));
                }
            }
            cx.tasks.extend((!is_wanted).then_some(Task::Discard(id)));
            is_wanted
        });
    }
}

//! Schedules by which one faulty replica of four could keep another from coming back. A, B and C are correct, Z is faulty.
//! Z runs the production replica; the script only drops or keeps what Z sends, and delays packets.

use super::host::Nature;
use super::{TICK, Task, World};
use crate::clients::request;
use crate::{Config, Faults};
use alea_protocol::members::ReconfigTask;
use alea_protocol::{Event, Machine};
use alea_wire::membership::{Ballot, Body, Change, Epoch};
use alea_wire::peer::{Message, Packet};
use alea_wire::{Checkpoint, Version};
use std::time::Duration;

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const Z: usize = 3;

#[derive(Default)]
struct Script {
    /// Z gives no checkpoint shares.
    no_shares: bool,
    /// Z tells nobody of the checkpoints that it makes, and keeps the first that names a
    /// reconfiguration state.
    hides: bool,
    secret: Option<Checkpoint>,
    /// Z says nothing to C.
    shuns_c: bool,
    /// Z says nothing at all, but for `gives`.
    silent: bool,
    /// Z gives C its secret checkpoint at every link-up.
    gives: bool,
    /// Z's last step in the ceremony is kept back.
    dawdles: bool,
    kept: Vec<Task>,
    /// The network delays what C sends to A and B.
    slow_c: bool,
    delayed: Vec<(usize, Task)>,
    /// Requests that go to A at each tick.
    load: usize,
    votes: u64,
}

fn world(nth: usize, retention_bytes: u64, window: u64) -> World {
    let mut config = Config::new(4, Faults::None);
    config.changes = true;
    let fits =
        |it: &World| it.plan.version == Version::LATEST && it.plan.parameters.window == window;
    let mut world = (0..)
        .map(|seed| World::new(&config, seed))
        .filter(fits)
        .nth(nth)
        .unwrap();
    (world.plan.retention_bytes, world.plan.segment_bytes) = (retention_bytes, 256 << 10);
    world
}

fn tick(w: &mut World, s: &mut Script) {
    let until = w.now + TICK;
    for _ in 0..s.load {
        let batch = request(&mut w.random, None, b"transaction", 1);
        if w.process(A).is_some_and(|it| it.machine.has_room()) {
            w.handle(A, Event::Submit(batch));
        }
    }
    if !s.slow_c {
        for (host, task) in std::mem::take(&mut s.delayed) {
            w.schedule(host, Duration::ZERO, task);
        }
    }
    while let Some(next) = w.agenda.first_entry().filter(|it| it.key().0 <= until) {
        let ((at, _), (host, life, task)) = next.remove_entry();
        w.now = at;
        if life != w.hosts[host].life {
            continue;
        }
        match &task {
            Task::Arrive(Z, _, packet) => match &packet.message {
                _ if s.silent || (s.shuns_c && host == C) => continue,
                Message::CheckpointShare { .. } if s.no_shares => continue,
                Message::Checkpoint(it) if s.hides => {
                    if it.statement.reconfig().is_some() {
                        s.secret.get_or_insert((**it).clone());
                    }
                    continue;
                }
                _ => {}
            },
            Task::Arrive(C, ..) if s.slow_c && host != Z => {
                s.delayed.push((host, task));
                continue;
            }
            Task::ReconfigTask(ReconfigTask::Finish(..)) if s.dawdles && host == Z => {
                s.kept.push(task);
                continue;
            }
            _ => {}
        }
        let gift = match task {
            Task::Connect(Z, link, _) if host == C && s.gives => {
                s.secret.clone().map(|it| (link, it))
            }
            _ => None,
        };
        w.perform(host, task);
        if let Some((link, secret)) = gift {
            w.arrive(
                C,
                Z,
                link,
                Packet::from(Message::Checkpoint(Box::new(secret))),
            );
        }
    }
    w.now = until;
    w.inquire();
    assert_eq!(w.audit.broken, None);
}

fn run(w: &mut World, s: &mut Script, seconds: u64) {
    let until = w.now + Duration::from_secs(seconds);
    while w.now < until {
        tick(w, s);
    }
}

fn until(w: &mut World, s: &mut Script, what: &str, holds: impl Fn(&World, &Script) -> bool) {
    let limit = w.now + Duration::from_secs(200);
    while !holds(w, s) {
        assert!(w.now < limit, "never: {what}");
        tick(w, s);
    }
}

/// Z casts one vote, and A orders it.
fn z_votes(w: &mut World, s: &mut Script) {
    s.votes += 1;
    w.submit_reconfig(Z, s.votes, Body::Vote(Ballot::Withdraw));
    until(w, s, "Z's vote counts", |w, s| {
        let pending = &w
            .process(A)
            .unwrap()
            .membership_status
            .as_ref()
            .unwrap()
            .pending;
        pending
            .votes
            .iter()
            .any(|it| it.0.0 == Z as u16 && it.1 == s.votes)
    });
}

/// Z votes, has a checkpoint of that signed, keeps it to itself, and votes `more` times.
fn z_hides_a_checkpoint(w: &mut World, s: &mut Script, more: usize) {
    w.hosts[Z].nature = Nature::Byzantine;
    (s.no_shares, s.hides, s.load) = (true, true, 0);
    run(w, s, 1);
    z_votes(w, s);
    until(w, s, "Z has a checkpoint", |_, s| s.secret.is_some());
    (0..more).for_each(|_| z_votes(w, s));
    run(w, s, 1);
}

fn restart(w: &mut World, host: usize) {
    w.stop(host);
    w.schedule(host, Duration::ZERO, Task::Start);
}

fn epoch_of(w: &World, host: usize) -> Option<Epoch> {
    w.process(host).map(|it| it.membership.epoch())
}

/// All renew the keys. C is ready, and goes down just before the epoch's last block.
fn c_misses_the_last_block(w: &mut World, s: &mut Script) {
    s.load = 1;
    run(w, s, 2);
    s.dawdles = true;
    for host in [A, B, C] {
        w.audit
            .on_vote(host, Epoch(0), &Ballot::For(Change::default()));
        w.submit_reconfig(host, 1, Body::Vote(Ballot::For(Change::default())));
    }
    until(w, s, "only Z is awaited", |w, s| {
        let pending = &w
            .process(A)
            .unwrap()
            .membership_status
            .as_ref()
            .unwrap()
            .pending;
        !s.kept.is_empty() && pending.attempt.as_ref().is_some_and(|it| it.2.len() == 1)
    });
    w.stop(C);
    s.dawdles = false;
    for task in std::mem::take(&mut s.kept) {
        w.perform(Z, task);
    }
    until(w, s, "epoch 1", |w, _| {
        [A, B, Z]
            .iter()
            .all(|&it| epoch_of(w, it) == Some(Epoch(1)))
    });
    run(w, s, 2);
}

/// Asserts that A, B and C order what they are given, with no help from Z, no new link and no restart.
#[track_caller]
fn assert_they_go_on(w: &mut World, s: &mut Script) {
    let end = w.audit.end().position;
    s.load = 1;
    until(w, s, "the correct replicas order", |w, _| {
        w.audit.end().position > end + 10
    });
}

#[test]
fn a_secret_checkpoint_whose_reconfig_state_is_gone_keeps_no_replica_from_coming_back() {
    for nth in 0..2 {
        let (w, s) = (&mut world(nth, 16 << 20, 4096), &mut Script::default());
        s.load = 2;
        run(w, s, 2);
        w.stop(C);
        let left_at = w.audit.end().position;
        until(w, s, "A and B prune", |w, _| {
            [A, B]
                .iter()
                .all(|&it| w.process(it).unwrap().log.oldest() > left_at + 20)
        });
        z_hides_a_checkpoint(w, s, 32);
        (s.silent, s.gives) = (true, true);
        run(w, s, 1);
        restart(w, C);
        assert_they_go_on(w, s);
    }
}

/// Nothing is pruned. C only misses the last block of an epoch, and its packets are slow for 2 s.
#[test]
fn nor_does_it_keep_a_member_out_of_a_new_epoch() {
    for nth in 0..2 {
        let (w, s) = (&mut world(nth, u64::MAX / 2, 4096), &mut Script::default());
        c_misses_the_last_block(w, s);
        z_hides_a_checkpoint(w, s, 32);
        (s.silent, s.gives, s.slow_c) = (true, true, true);
        restart(w, C);
        until(w, s, "C has the handover", |w, _| {
            epoch_of(w, C) == Some(Epoch(1))
        });
        run(w, s, 2);
        s.slow_c = false;
        assert_they_go_on(w, s);
    }
}

/// Z casts no vote. It only gives no checkpoint shares, and says nothing to C.
#[test]
fn a_stale_member_hears_of_a_later_checkpoint_from_whoever_lacks_what_it_asks_for() {
    for nth in 0..2 {
        let (w, s) = (&mut world(nth, u64::MAX / 2, 64), &mut Script::default());
        c_misses_the_last_block(w, s);
        w.hosts[Z].nature = Nature::Byzantine;
        (s.no_shares, s.shuns_c, s.slow_c) = (true, true, true);
        restart(w, C);
        until(w, s, "C has the handover", |w, _| {
            epoch_of(w, C) == Some(Epoch(1))
        });
        run(w, s, 2);
        let from = w.audit.end().requests;
        s.load = 3;
        until(w, s, "the window moves on", |w, _| {
            w.audit.end().requests > from + 4 * 64
        });
        s.load = 0;
        run(w, s, 3);
        (s.silent, s.slow_c) = (true, false);
        run(w, s, 1);
        assert_they_go_on(w, s);
    }
}

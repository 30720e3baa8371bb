//! Whom a replica asks for the deduplication window when it skips ahead to a checkpoint.

use alea_protocol::{Action, Done, Event, Job, Machine, Replica, Settings, Time};
use alea_wire::peer::{Message, Progress};
use alea_wire::store::Recovered;
use alea_wire::{Checkpoint, Committee, Digest, Entry, LedgerState, Parameters, Preset};
use alea_wire::{ReplicaId, RequestId, Round, Slot, Statement, WindowGroup};
use std::time::Duration;

const STEP: Duration = Duration::from_millis(1);
const GROUPS: u64 = 64;
const GROUPS_PER_ANSWER: usize = 8;

/// How a peer answers a question for groups.
#[derive(Clone, Copy)]
struct Manner {
    delay: Duration,
    groups: usize,
}

const HONEST: Manner = Manner {
    delay: Duration::from_millis(5),
    groups: GROUPS_PER_ANSWER,
};
/// It answers truly, and just soon enough that the question is not asked again.
const SLOW: Manner = Manner {
    delay: Duration::from_millis(200),
    groups: 1,
};
/// It is always first, with as little as it can give.
const STINGY: Manner = Manner {
    delay: STEP,
    groups: 1,
};

fn parameters() -> Parameters {
    Parameters {
        cluster: Default::default(),
        committee: Committee::new(4).unwrap(),
        preset: Preset::Fast,
        window: GROUPS * alea_wire::limits::WINDOW_GROUP_MAX,
        keyed_window: 16,
        batch_bytes_max: 1 << 22,
    }
}

/// A full window, and a checkpoint at its end.
fn peers_state() -> (Vec<WindowGroup>, Checkpoint) {
    let (size, requests) = (alea_wire::limits::WINDOW_GROUP_MAX, parameters().window);
    let entry = |position: u64| {
        let mixed = position.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes();
        let id = RequestId(std::array::from_fn(|index| mixed[index % 8]));
        Entry { id, position }
    };
    let (mut groups, mut previous) = (Vec::new(), Digest::default());
    for number in 0..GROUPS {
        let entries = (number * size..(number + 1) * size).map(entry).collect();
        let group = WindowGroup { previous, entries };
        previous = group.hash();
        groups.push(group);
    }
    let statement = Statement {
        ledger: LedgerState {
            round: Round(100_000),
            requests,
            position: requests,
            log_hash: Digest::default(),
        },
        window_hash: previous,
        heads: vec![Slot(1000); 4],
    };
    let signature = Default::default();
    (
        groups,
        Checkpoint {
            statement,
            signature,
        },
    )
}

/// How long an empty replica 0 takes to reach the checkpoint of peers that have pruned everything.
fn time_to_jump(manners: [Manner; 3]) -> Duration {
    let (groups, checkpoint) = peers_state();
    let (parameters, target) = (parameters(), checkpoint.statement.ledger);
    let settings = Settings::new(parameters, ReplicaId(0), 10, 2, 0);
    let mut replica = Replica::new(settings, Recovered::empty(parameters.committee));
    let says = |from, message: Message| Event::Packet {
        from,
        packet: message.into(),
    };
    let mut coming: Vec<(Time, Event)> = Vec::new();
    for peer in (1..4).map(ReplicaId) {
        let progress = Progress {
            round: target.round,
            slot: Slot(0),
        };
        let votes = Vec::new();
        let greeting = [
            Event::LinkUp(peer),
            says(peer, Message::Votes { progress, votes }),
            says(peer, Message::Checkpoint(Box::new(checkpoint.clone()))),
        ];
        coming.extend(greeting.map(|event| (Time::ZERO, event)));
    }
    let (mut now, mut persisted) = (Time::ZERO, 0);
    while replica.ledger().state() != target {
        now += STEP;
        assert!(now < Duration::from_secs(60), "it never jumps");
        for (_, event) in coming.extract_if(.., |(due, _)| *due <= now) {
            replica.handle(now, event);
        }
        let mut actions = Vec::new();
        replica.poll(now, &mut actions);
        for action in actions {
            match action {
                Action::Send { to, packet } => coming.extend(to.iter().filter_map(|peer| {
                    let manner = manners[peer.index() - 1];
                    let answer = answer(&packet.message, manner, &groups)?;
                    Some((now + manner.delay, says(peer, answer)))
                })),
                Action::Job(Job::Verify { subject, signature }) => {
                    let verified = Done::Verified {
                        subject,
                        signature,
                        valid: true,
                    };
                    coming.push((now, Event::Done(verified)));
                }
                Action::Persist(_) => {
                    persisted += 1;
                    coming.push((now, Event::Durable(persisted)));
                }
                Action::Fault { peer, fault } => panic!("it blames {peer} for {fault:?}"),
                _ => {}
            }
        }
    }
    now
}

fn answer(question: &Message, manner: Manner, window: &[WindowGroup]) -> Option<Message> {
    match *question {
        Message::AskHistory { from } => Some(Message::Pruned { from }),
        Message::AskWindow { kind, group } => {
            let newest_first = window[..=group as usize].iter().rev();
            let groups = newest_first.take(manner.groups).cloned().collect();
            Some(Message::Window {
                kind,
                group,
                groups,
            })
        }
        _ => None,
    }
}

#[test]
fn a_slow_source_of_the_window_is_replaced_at_once() {
    for slow in 0..3 {
        let mut manners = [HONEST; 3];
        manners[slow] = SLOW;
        let taken = time_to_jump(manners);
        assert!(taken < SLOW.delay, "peer {} cost {taken:?}", slow + 1);
    }
}

#[test]
fn a_full_answer_counts_though_a_short_one_overtook_it() {
    // From the stingy peer alone, each group would take one of its delays.
    let alone = STINGY.delay * GROUPS as u32;
    for stingy in 0..3 {
        let mut manners = [HONEST; 3];
        manners[stingy] = STINGY;
        let taken = time_to_jump(manners);
        assert!(taken < alone, "peer {} cost {taken:?}", stingy + 1);
    }
}

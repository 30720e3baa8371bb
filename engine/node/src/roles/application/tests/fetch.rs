//! Replica 0 of seven fetches a snapshot from scripted peers.

use super::super::fetch::Fetcher;
use super::super::files::Directory;
use super::super::serve::Stored;
use super::super::transport::Transport;
use super::super::{Halt, Ports};
use super::{CHUNK, directory, state, store};
use crate::channels::agreement::Command;
use crate::channels::application::Delivery;
use crate::channels::{Outbound, Queues};
use crate::notice::logged_by;
use crate::reading::{LogReader, Reading};
use alea_wire::peer::{Message, Snapshot};
use alea_wire::{Committee, ReplicaId};
use futures_lite::{FutureExt, future::block_on};
use std::collections::BTreeSet;
use std::io::Read;
use std::sync::Arc;

const APPLIED: u64 = 9;
const CHUNKS: usize = 40;
const LENGTH: usize = CHUNKS * CHUNK - 7;

/// What a correct peer that holds `stored` answers.
fn correct(stored: &Stored, question: &Snapshot) -> Vec<Snapshot> {
    match *question {
        Snapshot::AskPage { page, .. } => vec![Snapshot::Page(stored.page(page).unwrap().unwrap())],
        Snapshot::Ask { position } if position == stored.offer.applied => {
            vec![
                Snapshot::Preparing { position },
                Snapshot::Offer(stored.offer),
            ]
        }
        Snapshot::Fetch { offset, .. } => {
            let bytes = stored.chunk(offset).unwrap().unwrap();
            vec![Snapshot::Chunk { offset, bytes }]
        }
        _ => Vec::new(),
    }
}

fn with_false_chunks(mut answers: Vec<Snapshot>) -> Vec<Snapshot> {
    for answer in &mut answers {
        if let Snapshot::Chunk { bytes, .. } = answer {
            bytes[100] ^= 1;
        }
    }
    answers
}

fn fetched_offset(question: &Snapshot) -> Option<u64> {
    match question {
        Snapshot::Fetch { offset, .. } => Some(*offset),
        _ => None,
    }
}

/// One attempt, with the log ending at `end`. `peers` answers each question, and may use the ports.
fn attempt(
    directory: &Directory,
    end: u64,
    mut peers: impl FnMut(u16, &Snapshot, &Ports) -> Vec<Snapshot> + Send,
) -> Result<Option<Vec<u8>>, Halt> {
    let _watchdog = crate::watchdog::Watchdog::start();
    let mut queues = Queues::default();
    let (commands, sent) = queues.open(1024);
    let log = LogReader {
        reading: Arc::new(Reading::new(1)),
        readers: queues.open(1).0,
        health: Arc::default(),
        stop: Arc::default(),
    };
    let ports = Ports {
        deliveries: Outbound::new(1),
        snapshots: Arc::default(),
        commands,
        log: Arc::new(log),
        replay: Arc::default(),
        membership_status: tokio::sync::watch::Sender::new(None).subscribe(),
        applied: Default::default(),
        stop: Arc::default(),
    };
    let next = || {
        let stopped = async {
            ports.stop.wait().await;
            None
        };
        block_on(stopped.or(async { Some(sent.receive().await) }))
    };
    let transport = Transport::new(&ports, Committee::new(7).unwrap(), ReplicaId(0));
    transport.note(&Delivery::Reached(end));
    let taken = std::thread::scope(|scope| {
        scope.spawn(|| {
            while let Some(Command::Send { to, packet }) = next() {
                let Message::Snapshot(question) = packet.message else {
                    unreachable!()
                };
                for answer in peers(to.0, &question, &ports) {
                    ports.snapshots.offer(to, answer);
                }
            }
        });
        let taken = Fetcher::new(&transport, directory).attempt(0, 1);
        ports.stop.raise();
        taken
    });
    Ok(taken?.map(|(offer, mut file)| {
        assert_eq!(offer.applied, APPLIED);
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).unwrap();
        bytes
    }))
}

/// Fails unless an attempt gets `expected`. Returns the lines that blame a peer.
fn assert_fetches(
    directory: &Directory,
    expected: &[u8],
    peers: impl FnMut(u16, &Snapshot, &Ports) -> Vec<Snapshot> + Send,
) -> Vec<String> {
    let mut lines = logged_by(|| {
        let fetched = attempt(directory, APPLIED, peers).unwrap();
        assert!(fetched.is_some_and(|bytes| bytes == expected));
    });
    lines.retain(|line| line.contains("false"));
    lines
}

#[test]
fn a_false_chunk_or_manifest_is_blamed_on_its_sender_who_is_not_asked_again() {
    let (_scratch, directory) = directory();
    let stored = store(&directory, APPLIED, state(LENGTH));
    let (mut asked, mut pages) = ([0; 7], 0);
    let blamed = assert_fetches(&directory, &state(LENGTH), |peer, question, _| {
        asked[usize::from(peer)] += fetched_offset(question).iter().count();
        let answers = correct(&stored, question);
        match (peer, answers.first().cloned()) {
            (1, Some(Snapshot::Page(mut page))) => {
                page.chunks.swap(0, 1);
                vec![Snapshot::Page(page)]
            }
            // The true page comes only when it is asked for again.
            (_, Some(Snapshot::Page(_))) if pages < 5 => {
                pages += 1;
                Vec::new()
            }
            (2, _) => with_false_chunks(answers),
            _ => answers,
        }
    });
    assert_eq!(blamed.len(), 2, "{blamed:?}");
    assert!(blamed[0].contains("false manifest") && blamed[0].ends_with("peer=1"));
    assert!(blamed[1].contains("false chunk") && blamed[1].ends_with("peer=2"));
    assert_eq!(asked[1..3], [0, 8]);
    assert!(asked[3..].iter().all(|&count| count > 0), "{asked:?}");
}

#[test]
fn sources_that_fall_silent_or_lose_their_link_cost_no_chunk_twice() {
    let (_scratch, directory) = directory();
    let stored = store(&directory, APPLIED, state(LENGTH));
    let (mut served, mut questions) = (Vec::new(), 0);
    assert_fetches(&directory, &state(LENGTH), |peer, question, _| {
        let offset = fetched_offset(question);
        questions += usize::from(peer == 3 && offset.is_some());
        // Only peer 3 sends chunks, and its link loses a whole run of questions.
        if peer > 3 || offset.is_some() && (peer < 3 || (10..18).contains(&questions)) {
            return Vec::new();
        }
        served.extend(offset);
        correct(&stored, question)
    });
    assert_eq!(served.len(), CHUNKS);
}

#[test]
fn after_a_restart_only_what_is_missing_or_damaged_is_fetched() {
    let (scratch, directory) = directory();
    let stored = store(&directory, APPLIED, state(LENGTH));
    let path = scratch.path().join("snapshot-9.partial");
    let half = (CHUNKS / 2 * CHUNK) as u64;
    let cut = attempt(&directory, APPLIED, |peer, question, ports| {
        let offset = fetched_offset(question);
        if std::fs::metadata(&path).is_ok_and(|it| it.len() == half) {
            ports.stop.raise();
        }
        if peer > 3 || offset >= Some(half) {
            return Vec::new();
        }
        correct(&stored, question)
    });
    assert!(matches!(cut, Err(Halt::Stopped)));
    let (mut left, whole) = (std::fs::read(&path).unwrap(), state(LENGTH));
    left[3 * CHUNK] ^= 1;
    std::fs::write(&path, &left).unwrap();
    let good = (left.chunks(CHUNK).zip(whole.chunks(CHUNK))).filter(|(left, right)| left == right);
    let (good, mut asked) = (good.count(), BTreeSet::new());

    // The log has moved on, and the peers have only the old snapshot.
    let fetched = attempt(&directory, APPLIED + 100, |_, question, _| {
        asked.extend(fetched_offset(question));
        correct(&stored, question)
    });
    assert!(fetched.unwrap() == Some(whole));
    assert!(good > 0 && asked.contains(&(3 * CHUNK as u64)));
    assert_eq!(asked.len(), CHUNKS - good);
}

#[test]
fn f_members_and_any_number_of_non_members_vouch_for_nothing() {
    let (_scratch, directory) = directory();
    let stored = store(&directory, APPLIED, state(LENGTH));
    let fetched = attempt(&directory, APPLIED, |peer, question, ports| {
        assert_eq!(question, &Snapshot::Ask { position: APPLIED });
        for non_member in [7, 8, 127] {
            (ports.snapshots).offer(ReplicaId(non_member), Snapshot::Offer(stored.offer));
        }
        vec![Snapshot::Offer(stored.offer); if peer <= 2 { 3 } else { 0 }]
    });
    assert!(matches!(fetched, Ok(None)));
}

#[test]
fn a_source_that_lies_is_passed_over_whatever_the_size() {
    let (_scratch, directory) = directory();
    for length in [LENGTH, CHUNK + 101, CHUNK, 1000, 0] {
        let stored = store(&directory, APPLIED, state(length));
        let blamed = assert_fetches(&directory, &state(length), |peer, question, _| match peer {
            1 => with_false_chunks(correct(&stored, question)),
            2 | 3 => correct(&stored, question),
            _ => Vec::new(),
        });
        // The true chunks of a small one may all come before the first false one.
        assert!(blamed.len() <= 1 && (length < LENGTH || blamed.len() == 1));
        assert!(blamed.iter().all(|line| line.ends_with("peer=1")));
    }
}

#[test]
fn a_false_snapshot_of_one_chunk_is_blamed_and_not_taken() {
    let (_scratch, directory) = directory();
    let stored = store(&directory, APPLIED, state(1000));
    let lines = logged_by(|| {
        let fetched = attempt(&directory, APPLIED, |peer, question, _| match peer {
            1..=3 => with_false_chunks(correct(&stored, question)),
            _ => Vec::new(),
        });
        assert!(matches!(fetched, Ok(None)));
    });
    assert_eq!(
        lines.iter().filter(|it| it.contains("false chunk")).count(),
        3
    );
}

#[test]
fn the_others_are_reminded_while_the_first_source_of_a_small_snapshot_is_silent() {
    let (_scratch, directory) = directory();
    let (stored, mut reminders) = (store(&directory, APPLIED, state(1000)), 0);
    assert_fetches(&directory, &state(1000), |peer, question, _| {
        reminders += usize::from(peer == 2 && matches!(question, Snapshot::Ask { .. }));
        match fetched_offset(question) {
            _ if peer > 3 => Vec::new(),
            Some(_) if peer == 1 || reminders < 2 => Vec::new(),
            _ => correct(&stored, question),
        }
    });
}

#[test]
fn one_sources_manifest_checks_the_chunks_of_the_others() {
    let (_scratch, directory) = directory();
    let stored = store(&directory, APPLIED, state(LENGTH));
    let blamed = assert_fetches(&directory, &state(LENGTH), |peer, question, _| match peer {
        1 if matches!(question, Snapshot::AskPage { .. }) => Vec::new(),
        1 => with_false_chunks(correct(&stored, question)),
        2 if !matches!(question, Snapshot::AskPage { .. }) => correct(&stored, question),
        3 if fetched_offset(question).is_none() => correct(&stored, question),
        _ => Vec::new(),
    });
    assert!(
        blamed.len() == 1 && blamed[0].contains("false chunk"),
        "{blamed:?}"
    );
}

use super::*;
use std::collections::{BTreeSet, VecDeque};

const APPLIED: u64 = 9;
const CHUNKS: usize = 100;
const LENGTH: usize = CHUNKS * CHUNK - 7;

fn source(length: usize) -> Source {
    Source::new(limits(), APPLIED, state(length))
}

/// What a correct peer that holds `source` answers.
fn correct(source: &Source, question: &Snapshot) -> Vec<Snapshot> {
    match *question {
        Snapshot::AskPage { page, .. } => vec![Snapshot::Page(source.page(page))],
        Snapshot::Ask { position } if position == source.offer.applied => {
            let offer = Snapshot::Offer(source.offer);
            vec![Snapshot::Preparing { position }, offer]
        }
        Snapshot::Fetch { offset, .. } => {
            let bytes = source.chunk(offset / CHUNK as u64).to_vec();
            vec![Snapshot::Chunk { offset, bytes }]
        }
        _ => Vec::new(),
    }
}

fn with_false_chunks(mut answers: Vec<Snapshot>) -> Vec<Snapshot> {
    for answer in &mut answers {
        if let Snapshot::Chunk { bytes, .. } = answer {
            bytes[0] ^= 1;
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

/// A host whose application is at 0, and whose log has lost its start.
struct Joiner {
    host: Host,
    oldest: u64,
    partial: Vec<u8>,
    notes: Vec<Note>,
    /// How long the last attempt took.
    took: Duration,
}

impl Joiner {
    fn new() -> Self {
        Self {
            host: Host::new(at(0), None, None, APPLIED),
            oldest: 1,
            partial: Vec::new(),
            notes: Vec::new(),
            took: Duration::ZERO,
        }
    }

    /// Runs one attempt, and returns whether that got a snapshot. `peers` answers each question, and
    /// may tell the host more. Time passes only while nothing is on its way.
    fn attempt(
        &mut self,
        mut peers: impl FnMut(u16, &Snapshot, &mut Host) -> Vec<Snapshot>,
    ) -> bool {
        let (began, host, mut answers) = (self.host.now, &mut self.host, VecDeque::new());
        assert_eq!(host.step(), Some(Step::Apply(0)));
        host.tell(Event::Pruned(self.oldest));
        for _ in 0..100_000 {
            self.took = host.now - began;
            match host.step() {
                Some(Step::Send(to, question)) => {
                    answers.extend(
                        peers(to.0, &question, host)
                            .into_iter()
                            .map(|it| (to.0, it)),
                    );
                }
                Some(Step::OpenPartial(offer)) => self.partial.truncate(offer.bytes as usize),
                Some(Step::ReadPartial(at)) => {
                    let bytes = self.partial.get(at.start as usize..at.end as usize);
                    host.tell(Event::ReadBack(bytes.map(Vec::from)));
                }
                Some(Step::WritePartial(at, bytes)) => {
                    let end = at as usize + bytes.len();
                    self.partial.resize(self.partial.len().max(end), 0);
                    self.partial[at as usize..end].copy_from_slice(&bytes);
                }
                Some(Step::Note(note)) => self.notes.push(note),
                Some(Step::Adopt(offer)) => {
                    assert_eq!(blake3::hash(&self.partial), offer.digest.0);
                    return true;
                }
                Some(Step::Apply(0)) => return false,
                Some(step) => panic!("{step:?}"),
                None => match answers.pop_front() {
                    Some((from, answer)) => host.hear(from, answer),
                    None => host.now += TICK,
                },
            }
        }
        panic!("the attempt never ends");
    }

    /// Runs an attempt in which only `offerers` answer, with an offer whatever they are asked for.
    fn takes(&mut self, offerers: &[u16], applied: u64) -> bool {
        let offer = Source::new(limits(), applied, Vec::new()).offer;
        self.attempt(|_, _, host| {
            (offerers.iter()).for_each(|&peer| host.hear(peer, Snapshot::Offer(offer)));
            Vec::new()
        })
    }

    fn blamed(&self) -> Vec<(u16, &str)> {
        let blame = |note: &Note| match *note {
            Note::False(peer, what) => Some((peer.0, what)),
            _ => None,
        };
        self.notes.iter().filter_map(blame).collect()
    }
}

#[test]
fn a_snapshot_that_was_fetched_counts_as_saved_and_the_log_goes_on_from_it() {
    let (source, mut joiner) = (source(LENGTH), Joiner::new());
    assert!(joiner.attempt(|_, question, _| correct(&source, question)));
    let (fetched, kept) = (CHUNKS as u64, 0);
    assert_eq!(
        joiner.notes,
        [Note::Needed(1), Note::Whole { fetched, kept }]
    );
    assert_eq!(joiner.took, Duration::ZERO);
    let mut host = joiner.host;
    host.tell(Event::Restored(at(APPLIED)));
    assert_eq!(host.rules.needed_from(), APPLIED);
    assert_eq!(host.step(), Some(Step::Report(APPLIED)));
    assert_eq!(host.step(), Some(Step::RemovePartial));
    host.tell(Event::Delivered(12));
    host.apply(12);
}

#[test]
fn f_members_and_any_number_of_non_members_vouch_for_nothing() {
    let mut joiner = Joiner::new();
    joiner.host.tell(non_members(&[7, 8], &[126, 127]));
    assert!(!joiner.takes(&[1, 2, 1, 2, 7, 8, 9, 126, 127], APPLIED));
    assert!(joiner.takes(&[1, 2, 3], APPLIED));
}

#[test]
fn a_snapshot_from_before_the_position_asked_for_is_refused() {
    let taken =
        [0, APPLIED - 1, APPLIED, APPLIED + 1].map(|at| Joiner::new().takes(&[1, 2, 3], at));
    assert_eq!(taken, [false, false, true, true]);
}

#[test]
fn offers_that_differ_or_are_too_large_are_not_fetched() {
    let differing = |peer: u16| Offer {
        digest: Digest([peer as u8 / 2; 32]),
        ..offer_at(APPLIED)
    };
    let too_large = |_: u16| Offer {
        bytes: 4 * 64 * CHUNK as u64 + 1,
        ..offer_at(APPLIED)
    };
    for offer in [differing as fn(u16) -> Offer, too_large] {
        assert!(!Joiner::new().attempt(|peer, question, _| {
            assert_eq!(question, &Snapshot::Ask { position: APPLIED });
            vec![Snapshot::Offer(offer(peer))]
        }));
    }
}

#[test]
fn the_epoch_before_vouches_by_its_own_bound_for_its_end_while_the_log_stands_there() {
    let takes = |offerers: &[u16], applied, end| {
        let mut joiner = Joiner::new();
        joiner.host = Host::new(at(0), None, Some(APPLIED), 0);
        joiner.host.begin_epoch(seats_after(APPLIED), end);
        joiner.host.tell(non_members(&[7], &[127]));
        joiner.takes(offerers, applied)
    };
    assert!(takes(&[1, 2], APPLIED, APPLIED) && takes(&[2, 127], APPLIED, APPLIED));
    assert!(takes(&[4, 5, 6], APPLIED, APPLIED));
    assert!(!takes(&[3, 4, 7, 126, 127], APPLIED, APPLIED));
    assert!(!takes(&[2, 127], APPLIED + 1, APPLIED));
    assert!(!takes(&[2, 127], APPLIED, APPLIED + 1));
}

#[test]
fn an_outgoing_member_is_a_source_until_it_is_let_go() {
    for is_let_go in [false, true] {
        let (source, mut joiner) = (source(LENGTH), Joiner::new());
        joiner.host.begin_epoch(seats_after(APPLIED), APPLIED);
        joiner.host.tell(non_members(&[], &[127]));
        let is_taken = joiner.attempt(|peer, question, host| match (peer, question) {
            (1, Snapshot::Ask { .. }) | (127, _) => correct(&source, question),
            (1, _) => {
                is_let_go.then(|| host.tell(non_members(&[], &[])));
                let digest = source.offer.digest;
                vec![Snapshot::Gone { digest }]
            }
            _ => Vec::new(),
        });
        assert_eq!(is_taken, !is_let_go);
        assert!(joiner.took < SECOND);
    }
}

#[test]
fn an_offer_is_forgotten_when_seats_move() {
    let (offer, mut joiner) = (source(0).offer, Joiner::new());
    joiner.host.tell(Event::Pruned(1));
    (1..3).for_each(|peer| joiner.host.hear(peer, Snapshot::Offer(offer)));
    joiner.host.begin_epoch(seats(), APPLIED);
    assert!(!joiner.takes(&[3, 4], APPLIED));
}

#[test]
fn each_attempt_waits_twice_as_long_and_asks_ahead_of_a_log_that_grows() {
    let (mut joiner, mut end) = (Joiner::new(), APPLIED);
    let mut attempt = |growth| {
        let mut asked = None;
        assert!(!joiner.attempt(|_, question, host| {
            if asked.replace(question.clone()).is_none() {
                end += growth;
                host.tell(Event::Delivered(end));
            }
            Vec::new()
        }));
        let Some(Snapshot::Ask { position }) = asked else {
            panic!("{asked:?}");
        };
        (position, joiner.took.as_millis())
    };
    let expected = [(APPLIED, 500), (APPLIED + 150, 1000), (APPLIED + 100, 2000)];
    assert_eq!([100, 0, 0].map(&mut attempt), expected);
    assert_eq!([0; 7].map(attempt)[6].1, 120_000);
    assert_eq!(joiner.notes, [Note::Needed(1)]);
}

#[test]
fn peers_that_may_all_be_faulty_stretch_the_wait_only_so_far() {
    let took = |offering, preparing: &[u16], position, seconds| {
        let mut joiner = Joiner::new();
        joiner.host.tell(non_members(&[], &[127]));
        let end = joiner.host.now + seconds * SECOND;
        assert!(!joiner.attempt(|peer, _, host| {
            let offer = (peer == offering).then_some(Snapshot::Offer(offer_at(APPLIED)));
            let is_at_work = preparing.contains(&peer) && host.now <= end;
            Vec::from_iter(
                is_at_work
                    .then_some(Snapshot::Preparing { position })
                    .into_iter()
                    .chain(offer),
            )
        }));
        joiner.took.as_millis()
    };
    assert_eq!(took(0, &[1, 2], APPLIED, 99), 500);
    assert_eq!(took(3, &[1, 3], APPLIED, 99), 500);
    assert_eq!(took(3, &[1, 2], APPLIED, 99), 4000);
    assert_eq!(took(3, &[1, 2, 127], APPLIED, 99), 4000);
    assert_eq!(took(0, &[1, 2, 3], APPLIED + 1, 99), 500);
    // One of three is correct. They count for four more seconds, and then get as long again.
    assert_eq!(took(0, &[1, 2, 3], APPLIED, 20), 2 * 23_900);
}

#[test]
fn a_false_chunk_or_manifest_is_blamed_on_its_sender_once_and_earns_no_question() {
    let (source, mut joiner) = (source(LENGTH), Joiner::new());
    let (mut asked, mut pages) = ([0; 7], 0);
    assert!(joiner.attempt(|peer, question, _| {
        asked[usize::from(peer)] += fetched_offset(question).iter().count();
        let answers = correct(&source, question);
        match (peer, answers.first().cloned()) {
            (1, Some(Snapshot::Page(mut page))) => {
                page.chunks.swap(0, 1);
                vec![Snapshot::Page(page); 2]
            }
            // The true page comes only when it is asked for again.
            (_, Some(Snapshot::Page(_))) if pages < 2 => {
                pages += 1;
                Vec::new()
            }
            (2, _) => with_false_chunks(answers),
            _ => answers,
        }
    }));
    assert_eq!(joiner.blamed(), [(1, "manifest"), (2, "chunk")]);
    assert_eq!((asked[1], asked[2], joiner.took), (0, 8, SECOND));
    assert!(asked[3..].iter().all(|&count| count > 0), "{asked:?}");
}

#[test]
fn answers_that_were_not_asked_for_do_no_harm() {
    let (source, other, mut joiner) = (source(LENGTH), source(LENGTH - 1), Joiner::new());
    let mut beyond = source.page(1);
    beyond.number = 2;
    let (offset, bytes, digest) = (u64::MAX, vec![1], other.offer.digest);
    let pages = [source.page(1), source.page(0), other.page(0), beyond].map(Snapshot::Page);
    let others = [Snapshot::Chunk { offset, bytes }, Snapshot::Gone { digest }];
    assert!(joiner.attempt(|peer, question, host| {
        let answers = correct(&source, question).into_iter();
        let all = answers.chain(pages.clone()).chain(others.clone());
        all.for_each(|answer| host.hear(peer, answer));
        Vec::new()
    }));
    assert_eq!(joiner.blamed(), []);
}

#[test]
fn sources_that_fall_silent_or_lose_their_link_cost_no_chunk_twice() {
    let (source, mut joiner) = (source(LENGTH), Joiner::new());
    let (mut served, mut questions) = (Vec::new(), 0);
    assert!(joiner.attempt(|peer, question, _| {
        let offset = fetched_offset(question);
        questions += usize::from(peer == 3 && offset.is_some());
        // Only peer 3 sends chunks, and its link loses a whole run of questions.
        if peer > 3 || offset.is_some() && (peer < 3 || (10..18).contains(&questions)) {
            return Vec::new();
        }
        served.extend(offset);
        correct(&source, question)
    }));
    assert_eq!((served.len(), joiner.took), (CHUNKS, limits().answer_wait));
}

#[test]
fn the_last_source_cannot_drag_a_download_out() {
    for (seconds, is_taken) in [(3, true), (4, false)] {
        let (source, mut joiner) = (source(40 * CHUNK), Joiner::new());
        let (began, mut sent) = (joiner.host.now, 0);
        let taken = joiner.attempt(|peer, question, host| {
            let mut answers = correct(&source, question);
            answers.retain(|it| !matches!(it, Snapshot::Chunk { .. }));
            if peer == 1 && sent < 40 && host.now >= began + (sent + 1) * seconds * SECOND {
                let (digest, offset) = (source.offer.digest, u64::from(sent) * CHUNK as u64);
                answers.extend(correct(&source, &Snapshot::Fetch { digest, offset }));
                sent += 1;
            }
            answers
        });
        assert_eq!(taken, is_taken);
        assert_eq!(joiner.took, if taken { 120 } else { 60 } * SECOND);
    }
}

#[test]
fn a_download_is_given_up_when_the_log_is_pruned_past_it() {
    for (oldest, is_taken) in [(APPLIED, true), (APPLIED + 1, false)] {
        let (source, mut joiner) = (source(LENGTH), Joiner::new());
        joiner.host.tell(Event::Log { oldest, wanted: 0 });
        let taken = joiner.attempt(|_, question, _| correct(&source, question));
        assert_eq!(taken, is_taken);
        assert_eq!(joiner.notes.contains(&Note::Outrun), !taken);
    }
}

#[test]
fn after_a_restart_only_what_is_missing_or_damaged_is_fetched() {
    let (source, mut joiner) = (source(LENGTH), Joiner::new());
    // The log has moved on, and the peers have only the old snapshot.
    joiner.host = Host::new(at(0), None, Some(APPLIED), APPLIED + 100);
    (joiner.oldest, joiner.partial) = (APPLIED, state(70 * CHUNK + 5));
    joiner.partial[3 * CHUNK] ^= 1;
    let (up, mut asked) = (joiner.host.now + 3 * SECOND, BTreeSet::new());
    assert!(joiner.attempt(|_, question, host| {
        asked.extend(fetched_offset(question).map(|it| it as usize / CHUNK));
        Vec::from_iter(
            correct(&source, question)
                .into_iter()
                .filter(|_| host.now >= up),
        )
    }));
    assert_eq!(asked, (70..CHUNKS).chain([3]).collect());
    let (fetched, kept) = (31, 69);
    assert_eq!(joiner.notes[1], Note::Whole { fetched, kept });
}

#[test]
fn a_part_that_the_log_does_not_go_on_from_is_not_resumed() {
    let mut joiner = Joiner::new();
    (joiner.host, joiner.oldest) = (Host::new(at(0), None, Some(4), APPLIED), 5);
    joiner.attempt(|_, question, _| {
        assert_eq!(question, &Snapshot::Ask { position: APPLIED });
        Vec::new()
    });
    joiner.host.apply(3);
    joiner.host.apply(4);
    assert_eq!(joiner.host.step(), Some(Step::RemovePartial));
}

#[test]
fn a_source_that_lies_is_passed_over_whatever_the_size() {
    for length in [LENGTH, CHUNK + 101, CHUNK, 1000, 0] {
        let (source, mut joiner) = (source(length), Joiner::new());
        assert!(joiner.attempt(|peer, question, _| match peer {
            1 => with_false_chunks(correct(&source, question)),
            2 | 3 => correct(&source, question),
            _ => Vec::new(),
        }));
        assert_eq!(joiner.partial, source.bytes);
        assert_eq!(joiner.blamed(), [(1, "chunk")][..length.min(1)]);
    }
}

#[test]
fn sources_that_all_fail_at_once_cause_no_busy_loop() {
    let (source, mut joiner) = (source(1000), Joiner::new());
    assert!(!joiner.attempt(|_, question, _| match *question {
        Snapshot::Fetch { digest, .. } => vec![Snapshot::Gone { digest }],
        _ => correct(&source, question),
    }));
    assert_eq!(joiner.took, limits().first_wait);
}

#[test]
fn a_late_chunk_of_another_snapshot_does_not_cost_the_only_correct_source() {
    let (source, mut joiner, mut is_first) = (source(LENGTH), Joiner::new(), true);
    assert!(joiner.attempt(|peer, question, _| {
        let answers = correct(&source, question);
        match (peer, fetched_offset(question)) {
            (1, Some(_)) if std::mem::take(&mut is_first) => {
                [with_false_chunks(answers.clone()), answers].concat()
            }
            (1, _) | (2 | 3, None) => answers,
            _ => Vec::new(),
        }
    }));
    assert_eq!(joiner.took, Duration::ZERO);
}

//! The steps that a member takes, and how messages reach a batch.

use super::*;
use alea_wire::Version;

impl Host {
    /// Its next task, with its log caught up at position 7.
    fn step(&mut self) -> Option<ReconfigTask> {
        self.members.take_part(&mut self.cx, Some(7), true);
        self.task()
    }
}

#[test]
fn a_step_of_the_ceremony_is_taken_once_and_only_when_its_state_is_durable() {
    let mut host = Host::new();
    let mut step_after = |body| {
        host.order(0..3, 1, body);
        assert_eq!(host.step(), None);
        sync(&mut host.cx);
        let task = host.step();
        assert_eq!(host.step(), None);
        task
    };
    let tasks = change().map(&mut step_after);
    use ReconfigTask::*;
    assert!(
        matches!(
            tasks,
            [
                Some(Greet(1)),
                Some(Deal(_, 0)),
                Some(Finish(_, 0, 7)),
                None
            ]
        ),
        "{tasks:?}"
    );
}

#[test]
fn a_restart_repeats_no_step_that_counts_but_from_version_3_on_the_opening_of_shares() {
    for version in [Version::Two, Version::Three] {
        let (mut host, mut log) = (Host::new(), Vec::new());
        let repeats = change().map(|body| {
            host.order(0..1, 1, body.clone());
            log.extend(host.recorded());
            host.order(1..3, 1, body);
            let mut cx = context(4);
            cx.settings.version = version;
            Host::start(cx, log.clone(), None).step().is_some()
        });
        assert_eq!(repeats, [false, false, false, version == Version::Three]);
    }
}

#[test]
fn an_own_message_is_proposed_and_then_given_to_peers_until_it_counts_or_is_replaced() {
    let mut host = Host::new();
    host.order(0..3, 1, removal(3));
    let own = [(2, removal(1)), (1, greeting()), (3, removal(2))];
    let own = own.map(|(number, body)| signed(0, number, body));
    own.iter().for_each(|it| host.members.submit(it.clone()));
    let due = |host: &mut Host, milliseconds| {
        wait(&mut host.cx, milliseconds);
        let parcels = host.members.take_part(&mut host.cx, None, true);
        let proposed = Vec::from_iter(parcels.into_iter().map(|it| it.request));
        (proposed, sent(&mut host.cx).len())
    };
    let (greeting, vote) = (carrying(&own[1]), carrying(&own[2]));
    assert_eq!(due(&mut host, 0), (vec![greeting.clone(), vote.clone()], 0));
    assert_eq!(due(&mut host, 500), (vec![], 0));
    assert_eq!(due(&mut host, 100), (vec![greeting.clone(), vote], 6));
    host.order(0..1, 3, removal(2));
    assert_eq!(due(&mut host, 600), (vec![greeting], 3));
}

#[test]
fn a_message_is_proposed_for_its_sender_alone_be_that_a_learner_and_only_so_often() {
    let (mut host, learner) = (Host::new(), ReplicaId(4));
    let add = vec![contact(4)];
    host.order(
        0..3,
        1,
        Body::Vote(Ballot::For(Change {
            add,
            ..Change::default()
        })),
    );
    host.members.host(&mut host.cx, None);
    for (milliseconds, from, sender, is_proposed) in [
        (0, B, 1, true),
        (0, C, 1, false),
        (0, D, 4, false),
        (0, learner, 4, true),
        (199, learner, 4, false),
        (200, learner, 4, true),
    ] {
        let (now, message) = (
            Time::from_millis(milliseconds),
            signed(sender, 1, greeting()),
        );
        let parcel = host.members.on_submitted(now, from, &message);
        assert_eq!(
            parcel.map(|it| it.request),
            is_proposed.then(|| carrying(&message))
        );
    }
}

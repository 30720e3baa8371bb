//! The submitter on a clock of the test's own, for what depends on exactly when things happen.

use std::time::Duration;

use alea_client::machine::{Action, Event, Submitter, Time};
use alea_client::{Options, Status, Trouble};
use alea_wire::ReplicaId;
use alea_wire::client::{Command, Outcome, Receipt};
use alea_wire::{Batch, ClusterId, Committee, Parameters, Preset, RequestBuilder, Version, limits};

use crate::{WINDOW, numbered};

const FIRST: Outcome = Outcome::Ordered { position: 0 };

/// A submitter that prefers replica 0, and four replicas that answer nothing but questions.
struct Scene {
    submitter: Submitter,
    now: Time,
    statuses: [Status; 4],
    /// What each was given to propose, by its first ticket.
    given: [Vec<(u64, Batch)>; 4],
    actions: Vec<Action>,
}

fn parameters() -> Parameters {
    Parameters {
        cluster: ClusterId(Default::default()),
        committee: Committee::new(4).unwrap(),
        preset: Preset::default(),
        window: WINDOW,
        keyed_window: limits::KEYED_WINDOW,
        batch_bytes_max: limits::BATCH_BYTES_DEFAULT,
    }
}

impl Scene {
    fn new() -> Self {
        let (options, first) = (Options::default(), Some(ReplicaId(0)));
        let mut scene = Self {
            submitter: Submitter::new(parameters(), Version::LATEST, &options, first, 0),
            now: Time::ZERO,
            statuses: Default::default(),
            given: Default::default(),
            actions: Vec::new(),
        };
        scene.connect();
        scene
    }

    fn connect(&mut self) {
        for replica in (0..4).map(ReplicaId) {
            let (batch_size, ledger) = (100, Default::default());
            (self.submitter).handle(self.now, replica, Event::Up { batch_size, ledger });
        }
    }

    fn pass(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds {
            self.now += Duration::from_millis(1);
            self.submitter.poll(self.now, &mut self.actions);
            (0..4).for_each(|replica| self.serve(ReplicaId(replica)));
        }
    }

    fn serve(&mut self, replica: ReplicaId) {
        while let Some(frame) = self.submitter.next_frame(replica) {
            match frame {
                (Command::Submit { first_ticket }, Some(batch)) => {
                    self.given[replica.index()].push((first_ticket, batch));
                }
                (Command::Status, _) => {
                    let status = Box::new(self.statuses[replica.index()].clone());
                    (self.submitter).handle(self.now, replica, Event::Status(status));
                }
                _ => {}
            }
        }
    }

    fn answer(&mut self, replicas: &[u16], ticket: u64, outcome: Outcome) {
        for &replica in replicas {
            let (requests, receipts) = (1, vec![Receipt { ticket, outcome }]);
            let event = Event::Receipts { requests, receipts };
            self.submitter.handle(self.now, ReplicaId(replica), event);
        }
        self.pass(1);
    }

    fn forward(&mut self) -> u64 {
        let mut request = RequestBuilder::keyed([0; 32]);
        request.push(&self.now.as_millis().to_le_bytes()).unwrap();
        let ticket = (self.submitter).forward(self.now, Batch::new(request.request()));
        self.pass(1);
        ticket
    }

    fn tickets(&self) -> [Vec<u64>; 4] {
        (self.given.each_ref()).map(|given| given.iter().map(|it| it.0).collect())
    }
}

#[test]
fn a_client_stays_while_no_replica_can_order_and_as_they_recover() {
    let mut scene = Scene::new();
    for status in &mut scene.statuses {
        status.troubles = vec![Trouble::Behind { rounds: 900 }];
    }
    scene.submitter.submit(scene.now, numbered(0..10));
    for (milliseconds, replica) in [(2000, 1), (450, 0)] {
        scene.pass(milliseconds);
        scene.statuses[replica].troubles.clear();
    }
    scene.pass(400);
    scene.answer(&[0, 1], 0, FIRST);
    assert!(matches!(scene.actions[..], [Action::Answer(10, Ok(0))]));
    assert_eq!(scene.tickets(), [vec![0], vec![], vec![], vec![]]);
}

#[test]
fn the_anchor_is_refreshed_after_idling() {
    let mut scene = Scene::new();
    scene.submitter.submit(scene.now, numbered(0..1));
    scene.pass(5);
    scene.answer(&[0, 1, 2, 3], 0, FIRST);
    (scene.statuses.iter_mut()).for_each(|status| status.ledger.requests = 201);
    scene.pass(1500);
    scene.submitter.submit(scene.now, numbered(1..2));
    scene.pass(5);
    let anchors = scene.given[0].iter().map(|it| it.1.request(0).anchor());
    assert_eq!(Vec::from_iter(anchors), [Some(0), Some(201)]);
}

#[test]
fn a_replica_that_sits_on_one_ready_made_request_is_left_however_many_others_it_orders() {
    let mut scene = Scene::new();
    let censored = scene.forward();
    for _ in 0..10 {
        let ticket = scene.forward();
        scene.pass(60);
        scene.answer(&[0, 2], ticket, FIRST);
    }
    assert_eq!(scene.tickets()[1].first(), Some(&censored));
}

#[test]
fn only_the_ready_made_request_that_is_declined_goes_to_another_replica() {
    let mut scene = Scene::new();
    let [_, rejected, busy] = [(); 3].map(|()| scene.forward());
    scene.answer(&[0], rejected, Outcome::Rejected);
    for _ in 0..2 {
        (scene.submitter).handle(scene.now, ReplicaId(0), Event::Busy(busy));
    }
    scene.forward();
    assert_eq!(
        scene.tickets(),
        [vec![0, 1, 2, 3], vec![1, 2], vec![], vec![]]
    );
    assert!(scene.actions.is_empty());
}

#[test]
fn a_replica_that_has_declined_a_request_earns_the_next_no_second_wait() {
    let mut scene = Scene::new();
    let ticket = scene.forward();
    (scene.submitter).handle(scene.now, ReplicaId(1), Event::Busy(ticket));
    scene.pass(2000);
    assert_eq!(scene.tickets(), [vec![0], vec![], vec![0], vec![0]]);
}

#[test]
fn a_request_that_the_preferred_replica_sits_on_goes_on_to_others_after_its_exile() {
    let mut scene = Scene::new();
    // A slow first answer makes each wait longer than the exile.
    let slow = scene.forward();
    scene.now += Duration::from_secs(8);
    scene.answer(&[0, 1], slow, FIRST);
    let ticket = scene.forward();
    scene.pass(21_000);
    assert!(scene.tickets().iter().all(|given| given.contains(&ticket)));
}

#[test]
fn a_cancelled_request_is_not_sent_again_and_sets_no_timer() {
    let mut scene = Scene::new();
    let ticket = scene.forward();
    scene.submitter.cancel(ticket);
    scene.pass(5000);
    assert_eq!(scene.tickets(), [vec![0], vec![], vec![], vec![]]);
    assert_eq!(scene.submitter.deadline(), None);
}

#[test]
fn receipts_of_two_epochs_do_not_add_up_for_a_ready_made_request() {
    let mut scene = Scene::new();
    let ticket = scene.forward();
    scene.answer(&[1], ticket, FIRST);
    (scene.submitter).regroup(scene.now, parameters(), Version::LATEST, Some, 0);
    scene.connect();
    scene.answer(&[2], ticket, FIRST);
    assert!(scene.actions.is_empty());
    assert_eq!(scene.tickets()[0], [ticket; 2]);
    scene.answer(&[1], ticket, FIRST);
    assert!(matches!(scene.actions[..], [Action::Settle(0, Ok(FIRST))]));
}

//! What certificates cost in a small cluster: four machines in lockstep, with stand-in signatures.

use alea_protocol::{Action, Done, Event, Job, Machine, Replica, Settings, Time};
use alea_wire::peer::Message;
use alea_wire::store::{Record, Recovered};
use alea_wire::{Batch, Committee, Parameters, Preset, ReplicaId, RequestBuilder};
use alea_wire::{Signature, Subject};
use std::time::Duration;

const N: u16 = 4;
const WAIT: Duration = Duration::from_millis(10);
const STEP: Duration = Duration::from_micros(100);

#[derive(Clone, Copy, PartialEq)]
enum Last {
    Correct,
    Silent,
    /// Neither sends open shares nor takes them, like a replica of an earlier release.
    Closed,
    /// Its disk never finishes a write that holds a batch.
    Stuck,
}

struct Cluster {
    machines: Vec<Replica>,
    last: Last,
    now: Time,
    events: Vec<(ReplicaId, Event)>,
    persisted: [u64; N as usize],
    stuck: bool,
    delivered: [usize; N as usize],
    /// Per replica, the checks of a batch's certificate that take a pairing, and the shares it sent.
    pairings: [usize; N as usize],
    echoes: [usize; N as usize],
}

impl Cluster {
    fn new(last: Last) -> Self {
        let committee = Committee::new(N.into()).unwrap();
        let parameters = Parameters {
            cluster: Default::default(),
            committee,
            preset: Preset::Fast,
            window: 1000,
            keyed_window: 16,
            batch_bytes_max: 1 << 22,
        };
        let machine = |me| {
            let settings = Settings::new(parameters, me, 10, 2, 0);
            Replica::new(settings, Recovered::empty(committee))
        };
        let links = |me| {
            let peers = committee.replicas().filter(move |&peer| peer != me);
            peers.map(move |peer| (me, Event::LinkUp(peer)))
        };
        Self {
            machines: committee.replicas().map(machine).collect(),
            last,
            now: Time::ZERO,
            events: committee.replicas().flat_map(links).collect(),
            persisted: Default::default(),
            stuck: false,
            delivered: Default::default(),
            pairings: Default::default(),
            echoes: Default::default(),
        }
    }

    fn order(&mut self) -> Duration {
        self.order_at(ReplicaId(0))
    }

    /// Has a replica propose a batch, and returns how long replica 0 takes to deliver it.
    fn order_at(&mut self, proposer: ReplicaId) -> Duration {
        (0..20).for_each(|_| self.step());
        let (start, before) = (self.now, self.delivered[0]);
        let mut request = RequestBuilder::new((before as u128).to_le_bytes(), None);
        request.push(b"x").unwrap();
        let submit = Event::Submit(Batch::new(request.request()));
        self.events.push((proposer, submit));
        while self.delivered[0] == before {
            self.step();
            assert!(self.now < start + Duration::from_secs(2), "no progress");
        }
        self.now - start
    }

    fn step(&mut self) {
        self.now += STEP;
        for (to, event) in std::mem::take(&mut self.events) {
            self.machines[to.index()].handle(self.now, event);
        }
        for me in (0..N).map(ReplicaId) {
            let mut actions = Vec::new();
            self.machines[me.index()].poll(self.now, &mut actions);
            actions.into_iter().for_each(|action| self.act(me, action));
        }
    }

    fn act(&mut self, me: ReplicaId, action: Action) {
        let last = self.last;
        let is = |id: ReplicaId, kind| id.0 == N - 1 && last == kind;
        match action {
            Action::Send { to, packet } if !is(me, Last::Silent) => {
                for peer in to.iter() {
                    if let Message::Echo { queue, .. } = packet.message {
                        self.echoes[me.index()] += 1;
                        let is_open = queue != peer;
                        if is_open && (is(me, Last::Closed) || is(peer, Last::Closed)) {
                            continue;
                        }
                    }
                    let packet = packet.clone();
                    self.events.push((peer, Event::Packet { from: me, packet }));
                }
            }
            Action::Persist(record) => {
                self.stuck |= is(me, Last::Stuck) && matches!(record, Record::Batch { .. });
                if !(self.stuck && is(me, Last::Stuck)) {
                    self.persisted[me.index()] += 1;
                    let durable = Event::Durable(self.persisted[me.index()]);
                    self.events.push((me, durable));
                }
            }
            Action::Job(job) => {
                let done = self.work(me, job);
                self.events.push((me, Event::Done(done)));
            }
            Action::Deliver { .. } => self.delivered[me.index()] += 1,
            Action::Fault { peer, fault } => panic!("{me} blames {peer} for {fault:?}"),
            _ => {}
        }
    }

    fn work(&mut self, me: ReplicaId, job: Job) -> Done {
        let (signature, share) = (Signature::default(), Signature::default());
        let mut pairing = |subject, needed: bool| {
            let counts = needed && matches!(subject, Subject::Batch { .. });
            self.pairings[me.index()] += usize::from(counts);
        };
        match job {
            Job::Sign(subject) => Done::Signed { subject, share },
            Job::Combine { subject, shares } => {
                pairing(subject, shares.len() < N.into());
                Done::Combined {
                    subject,
                    signature,
                    coin: true,
                }
            }
            Job::Verify { subject, signature } => {
                pairing(subject, true);
                Done::Verified {
                    subject,
                    signature,
                    valid: true,
                }
            }
        }
    }
}

#[test]
fn a_healthy_cluster_needs_no_pairing() {
    let mut cluster = Cluster::new(Last::Correct);
    for _ in 0..10 {
        cluster.order();
    }
    assert_eq!(cluster.delivered, [10; 4]);
    assert_eq!(cluster.pairings, [0; 4]);
}

#[test]
fn the_wait_for_a_silent_peer_is_given_up_and_taken_up_again() {
    let mut cluster = Cluster::new(Last::Silent);
    let waited = [(); 10].map(|()| cluster.order() >= WAIT);
    assert_eq!(waited[..4], [true; 4]);
    assert_eq!(waited[4..], [false; 6]);
    assert_eq!(cluster.pairings[..3], [10; 3]);
    let probes = (0..64).filter(|_| cluster.order() >= WAIT);
    assert_eq!(probes.count(), 2);
}

#[test]
fn a_peer_without_open_shares_keeps_up() {
    let mut cluster = Cluster::new(Last::Closed);
    for _ in 0..10 {
        cluster.order();
    }
    (0..100).for_each(|_| cluster.step());
    assert_eq!(cluster.delivered, [10; 4]);
    assert_eq!(cluster.pairings, [0, 10, 10, 10]);
    // Replica 1 gets all shares of its own batches. That must not make it wait for those of 0.
    for _ in 0..5 {
        cluster.order_at(ReplicaId(1));
        assert!(cluster.order() < WAIT);
    }
}

#[test]
fn no_share_leaves_or_counts_before_its_batch_is_durable() {
    let mut cluster = Cluster::new(Last::Stuck);
    cluster.order();
    assert_eq!(cluster.echoes, [3, 3, 3, 0]);
    assert_eq!(cluster.pairings, [1; 4]);
}

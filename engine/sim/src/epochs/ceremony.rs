//! A host's tasks: its part in the key ceremony, and storing the handover.

use super::host::key;
use super::stand_in::{self, BAD, GOOD};
use super::{Task, World};
use alea_protocol::members::{ReconfigTask, Transcript};
use alea_protocol::{Event, Machine};
use alea_wire::membership::{Body, Contact, Greeting, Handover, ReconfigMessage};
use rand::Rng;

pub(super) fn contact(host: usize) -> Contact {
    Contact {
        link_key: key(host),
        addresses: [1, 2, 3].map(|port| format!("host-{host}:{port}")),
    }
}

impl World {
    pub(super) fn do_task(&mut self, host: usize, task: ReconfigTask) {
        let (attempt, body) = match task {
            ReconfigTask::HandOver(handover) => return self.hand_over(host, *handover),
            ReconfigTask::Greet(attempt) => {
                let exchange_key = stand_in::exchange_key(&self.exchange_secret(host, attempt));
                let addresses = contact(host).addresses;
                (
                    attempt,
                    Some(Body::Greeting(Greeting {
                        addresses,
                        exchange_key,
                    })),
                )
            }
            // Like the real one, it differs each time.
            ReconfigTask::Deal(transcript, _) => {
                let marks = vec![GOOD; 1 + transcript.participants.len()];
                let dealing = [&marks[..], &self.random.random::<[u8; 8]>()].concat();
                (transcript.attempt, Some(Body::Dealing(dealing)))
            }
            ReconfigTask::Finish(transcript, place, _) => (
                transcript.attempt,
                self.open_shares(host, &transcript, place),
            ),
        };
        let body = match self.hosts[host].is_honest() {
            true => body,
            false => body.and_then(|body| self.cheat(host, attempt, body)),
        };
        if let Some(body) = body {
            self.submit_reconfig(host, attempt, body);
        }
        self.strike_at_step();
    }

    pub(super) fn submit_reconfig(&mut self, host: usize, number: u64, body: Body) {
        let Some(process) = &mut self.hosts[host].process else {
            return;
        };
        let message = ReconfigMessage {
            epoch: process.membership.epoch(),
            sender: key(host),
            number,
            body,
        };
        let signed = stand_in::sign(self.plan.parameters.cluster, &key(host), message);
        process
            .machine
            .handle(self.now, Event::Reconfig(Box::new(signed)));
        self.poll_soon(host);
    }

    fn exchange_secret(&mut self, host: usize, attempt: u64) -> [u8; 32] {
        let name = (
            self.process(host).expect("it runs").membership.epoch(),
            attempt,
        );
        let exchange = &mut self.hosts[host].data.exchange;
        exchange.take_if(|(stored, _)| *stored != name);
        exchange
            .get_or_insert_with(|| (name, self.random.random()))
            .1
    }

    fn open_shares(&mut self, host: usize, transcript: &Transcript, place: usize) -> Option<Body> {
        let secret = self.exchange_secret(host, transcript.attempt);
        if stand_in::exchange_key(&secret) != transcript.participants[place].1 {
            self.coverage.add("resignations", 1);
            return Some(Body::RESIGNATION);
        }
        if let Some(dealer) =
            (transcript.dealings.iter()).position(|it| !stand_in::is_good(it, place))
        {
            let dealer = dealer as u16;
            return Some(Body::Complaint { dealer, secret });
        }
        self.hosts[host].data.next_share = Some(stand_in::group_key(transcript));
        Some(Body::Ready)
    }

    /// What a Byzantine host sends in place of `body`.
    fn cheat(&mut self, host: usize, attempt: u64, mut body: Body) -> Option<Body> {
        let secret = self.exchange_secret(host, attempt);
        let random = &mut self.random;
        match (&mut body, random.random_range(0..8)) {
            (_, 0) => return None,
            (Body::Dealing(dealing), 1..3) => {
                let marks = dealing.len() - 8;
                // Everyone can check the first mark, and only its receiver each of the others.
                let mark = random.random_range(0..marks);
                dealing[if random.random() { 0 } else { mark }] = BAD;
            }
            (Body::Ready, 1..3) => {
                let secret = if random.random() {
                    secret
                } else {
                    random.random()
                };
                let dealer = random.random_range(0..6);
                body = Body::Complaint { dealer, secret };
            }
            _ => {}
        }
        Some(body)
    }

    fn hand_over(&mut self, host: usize, handover: Handover) {
        let membership = &self.process(host).expect("it runs").membership;
        let (epoch, mut keys, checkpoint) = (
            membership.epoch(),
            self.keys(membership),
            &handover.checkpoint,
        );
        if !handover.ends(epoch)
            || !keys.verify(&checkpoint.statement.subject(), &checkpoint.signature)
        {
            return;
        }
        self.check_handover(&handover);
        self.hosts[host].data.handovers.push(handover.into());
        self.stop(host);
        let delay = self.hesitation();
        self.schedule(host, delay, Task::Start);
        self.strike_at_step();
    }
}

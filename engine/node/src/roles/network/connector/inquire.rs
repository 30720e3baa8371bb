//! Asking the members that it has no link to whether the epoch has ended.
//!
//! Those that have moved on link up with nobody in an earlier epoch. So this is how a replica that
//! missed a handover gets it, and how one that was removed learns that it may go.

use super::{Connection, Connector, dial};
use crate::mail::lock;
use crate::mail::members::Errand;
use crate::runtime::{Tasks, sleep, within};
use alea_crypto::{LinkPublicKey, tls};
use alea_protocol::members::Chore;
use alea_wire::membership::inquiry::{ANSWER_LIMITS, Answer, Question};
use alea_wire::membership::{Contact, Epoch, Handover, LinkKey};
use rustls::ClientConnection;
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// How often it asks: early in an epoch or late in a change, and otherwise.
const KEEN_INTERVAL: Duration = Duration::from_millis(100);
const CALM_INTERVAL: Duration = Duration::from_secs(2);

/// How long it is keen at first. A removed replica also stays this long, so that clients who
/// know no other can get the handover from it.
const EARLY: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Inquiries {
    under_way: BTreeSet<LinkKey>,
    /// The members that need nothing more of this replica.
    releasers: BTreeSet<LinkKey>,
}

pub(super) async fn run(connector: &Rc<Connector>) {
    let (config, ports, started) = (&connector.config, &connector.ports, Instant::now());
    let (mut tasks, inquiries) = (
        Tasks::new(connector, &ports.cpu),
        Rc::<RefCell<Inquiries>>::default(),
    );
    let is_leaver = config
        .cluster
        .former_member(&config.link_key.public())
        .is_some();
    let mut last = started;
    loop {
        sleep(KEEN_INTERVAL).await;
        let successors = (ports.members.bulletin.borrow().as_ref()).map(|it| it.successors.clone());
        let (successors, is_early) = (successors.unwrap_or_default(), started.elapsed() < EARLY);
        if !is_early && inquiries.borrow().releasers.len() >= config.cluster.committee().quorum() {
            ports.errands.offer(Errand::Released);
        }
        if !is_early && !is_leaver && successors.is_empty() && last.elapsed() < CALM_INTERVAL {
            continue;
        }
        last = Instant::now();
        for contact in absentees(connector, successors) {
            let (key, inquiries) = (contact.link_key, inquiries.clone());
            if !inquiries.borrow_mut().under_way.insert(key) {
                continue;
            }
            tasks.spawn(async move |connector| {
                let answer = within(super::HANDSHAKE_TIMEOUT, ask(connector, &contact)).await;
                let is_member = connector
                    .config
                    .cluster
                    .replica_with_key(&LinkPublicKey(key))
                    .is_some();
                match answer {
                    Ok(Answer::Handover(bytes))
                        if let Ok(handover) = Handover::from_bytes(&bytes) =>
                    {
                        let chore = Chore::HandOver(Box::new(handover));
                        connector.ports.errands.offer(Errand::Chore(chore));
                    }
                    Ok(Answer::NoHandover { is_released: true }) if is_leaver && is_member => {
                        inquiries.borrow_mut().releasers.insert(key);
                    }
                    _ => {}
                }
                inquiries.borrow_mut().under_way.remove(&key);
            });
        }
    }
}

/// The members that it has no link to. If there are any, the next epoch's newcomers too, since they
/// may be all that is left.
fn absentees(connector: &Connector, successors: Vec<Contact>) -> Vec<Contact> {
    let (members, own) = (
        &connector.ports.members,
        connector.config.link_key.public().0,
    );
    let (cluster, connected) = (members.cluster(), *lock(&members.connected));
    let absent = cluster
        .replicas
        .iter()
        .filter(|it| !connected.contains(it.id));
    let mut absent = Vec::from_iter(
        absent
            .map(|it| it.contact())
            .filter(|it| it.link_key != own),
    );
    let is_new = |it: &Contact| {
        it.link_key != own
            && cluster
                .replica_with_key(&LinkPublicKey(it.link_key))
                .is_none()
    };
    if !absent.is_empty() {
        absent.extend(successors.into_iter().filter(is_new));
    }
    absent
}

async fn ask(connector: &Connector, contact: &Contact) -> io::Result<Answer> {
    let (config, [_, address, _]) = (&connector.config, &contact.addresses);
    let tls = tls::client_config(&config.link_key, LinkPublicKey(contact.link_key));
    let tls = ClientConnection::new(tls, tls::server_name()).map_err(io::Error::other)?;
    let stream = dial::connect(address).await?;
    let (connection, _) = Connection::secure(stream, tls.into(), ANSWER_LIMITS).await?;
    let question = Question::Handover(Epoch(config.cluster.epoch()));
    connection.write_bytes(&question.to_frame()).await?;
    connection.flush().await?;
    let (frame, ()) = connection.read(async |_| ()).await?;
    let answer = Answer::from_frame(&frame).ok_or(io::ErrorKind::InvalidData)?;
    answer.map_err(io::Error::other)
}

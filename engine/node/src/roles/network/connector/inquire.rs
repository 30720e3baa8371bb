//! Asking the members that it has no link to whether the epoch has ended.
//!
//! Those that have moved on link up with nobody in an earlier epoch. So this is how a replica that
//! missed a handover gets it, and how one that was removed learns that it may go.

use super::{Connection, Connector, dial};
use crate::channels::lock;
use crate::reconfig::DkgCommand;
use crate::runtime::{Tasks, sleep, within};
use alea_crypto::LinkPublicKey;
use alea_wire::client::{Command, Reply};
use alea_wire::membership::inquiry::{ANSWER_LIMITS, Answer, Question, read_page};
use alea_wire::membership::{Contact, Epoch, Handover, LinkKey};
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How often it asks: early in an epoch or late in a change, and otherwise.
const KEEN_INTERVAL: Duration = Duration::from_millis(100);
const CALM_INTERVAL: Duration = Duration::from_secs(2);

/// How long it is keen at first. A removed replica also stays this long, so that clients who
/// know no other can get the handover from it.
const EARLY: Duration = Duration::from_secs(2);

/// It takes no more handovers from one member at a time, and asks again from where they lead.
const HANDOVER_BYTES_MAX: usize = 4 << 20;

/// After this long without a sign of any member, it says what may be wrong.
const ALONE: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Inquiries {
    /// Whether any member has answered, or it has said that none does.
    has_met: bool,
    under_way: BTreeSet<LinkKey>,
    /// The members that need nothing more of this replica.
    releasers: BTreeSet<LinkKey>,
}

pub(super) async fn run(connector: &Rc<Connector>) {
    let (config, ports, started) = (&connector.config, &connector.ports, Instant::now());
    let mut tasks = Tasks::new(connector, &ports.cpu);
    let inquiries = Rc::<RefCell<Inquiries>>::default();
    let left = config.cluster.departure(&config.link_key.public());
    // Members admit only the outgoing members of the last handover, so after another it is of no use.
    let is_outgoing = left.is_some();
    let is_spent = left.is_some_and(|(_, since)| since.0 < config.cluster.epoch());
    let mut last = started;
    loop {
        sleep(KEEN_INTERVAL).await;
        let successors = (ports.members.status.borrow().as_ref()).map(|it| it.successors.clone());
        let (successors, is_early) = (successors.unwrap_or_default(), started.elapsed() < EARLY);
        let is_released = inquiries.borrow().releasers.len() >= config.cluster.committee().quorum();
        if !is_early && (is_released || is_spent) {
            ports.dkg_commands.offer(DkgCommand::Released);
        }
        let absent = absentees(connector, successors.clone());
        inquiries.borrow_mut().has_met |=
            absent.is_empty() || !lock(&ports.members.connected).is_empty();
        if started.elapsed() > ALONE
            && !std::mem::replace(&mut inquiries.borrow_mut().has_met, true)
        {
            tracing::warn!(
                epoch = config.cluster.epoch(),
                "no member that this replica knows of answers; if all have been replaced, restart it with the cluster.toml that `alea member cluster` writes at a present one"
            );
        }
        if !is_early && !is_outgoing && successors.is_empty() && last.elapsed() < CALM_INTERVAL {
            continue;
        }
        last = Instant::now();
        for contact in absent {
            let (key, inquiries) = (contact.link_key, inquiries.clone());
            if !inquiries.borrow_mut().under_way.insert(key) {
                continue;
            }
            tasks.spawn(async move |connector| {
                let mut run = Vec::new();
                let asked = async {
                    let connection =
                        open(&connector.config.link_key, &contact, CLIENT_PORT).await?;
                    inquiries.borrow_mut().has_met = true;
                    ask(
                        &connection,
                        Epoch(connector.config.cluster.epoch()),
                        &mut run,
                    )
                    .await
                };
                let releases = within(super::HANDSHAKE_TIMEOUT, asked)
                    .await
                    .unwrap_or(false);
                let member = connector
                    .config
                    .cluster
                    .replica_with_key(&LinkPublicKey(key));
                if !run.is_empty() {
                    connector
                        .ports
                        .dkg_commands
                        .offer(DkgCommand::Handovers(run));
                } else if releases && is_outgoing && member.is_some() {
                    inquiries.borrow_mut().releasers.insert(key);
                }
                inquiries.borrow_mut().under_way.remove(&key);
            });
        }
    }
}

/// The members that it has no link to. If there are any, the next epoch's learners too, since they
/// may be all that is left.
fn absentees(connector: &Connector, successors: Vec<Contact>) -> Vec<Contact> {
    let members = &connector.ports.members;
    let own = connector.config.link_key.public().0;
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

/// Adds the handovers from `epoch` on to `run`. Returns whether the member has released this replica.
async fn ask(
    connection: &Connection,
    mut epoch: Epoch,
    run: &mut Vec<Arc<Handover>>,
) -> io::Result<bool> {
    let question = Question::Handovers(epoch);
    connection.send(&Command::Ask(question)).await?;
    let mut bytes = 0;
    while bytes < HANDOVER_BYTES_MAX {
        match next_answer(connection).await? {
            Answer::Handovers(page) => {
                bytes += page.iter().map(Vec::len).sum::<usize>();
                run.extend(read_page(&page, &mut epoch).map_err(io::Error::other)?);
            }
            answer => return Ok(answer == Answer::NoHandover { is_released: true }),
        }
    }
    Ok(false)
}

/// Places in [`Contact::addresses`].
pub(super) const PEER_PORT: usize = 0;
pub(super) const CLIENT_PORT: usize = 1;

/// A connection to one of the ports of `contact`, which has proved its key.
pub(super) async fn open(
    own: &alea_crypto::LinkKey,
    contact: &Contact,
    port: usize,
) -> io::Result<Connection> {
    let (key, address) = (LinkPublicKey(contact.link_key), &contact.addresses[port]);
    dial::secure(own, key, address, ANSWER_LIMITS).await
}

pub(super) async fn next_answer(connection: &Connection) -> io::Result<Answer> {
    match connection.receive().await? {
        Reply::Answer(answer) => Ok(*answer),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

//! Dialling the participants of a change that are new or have moved, where they announced.
//!
//! A learner follows the log over connections that it makes itself, so it could become ready at an
//! address that nobody can dial. The next epoch might then have no quorum, and no vote could mend it.
//!
//! **Why each can be dialled.** A correct one is ready only once every other participant has told
//! it so, and a correct one says that over its client address, after a handshake at its peer
//! address. A learner counts a member's word only while its own connections to that one are up,
//! so each pair can link up in the next epoch. A faulty participant can withhold its word, but could
//! as well withhold its own messages. The log's rules do not change, so this holds under every
//! version.

use super::inquire::{CLIENT_PORT, PEER_PORT, next_answer, open};
use super::{Connector, HANDSHAKE_TIMEOUT};
use crate::channels::lock;
use crate::runtime::{Tasks, sleep, within};
use alea_crypto::LinkKey;
use alea_wire::client::Command;
use alea_wire::membership::inquiry::{Answer, Question};
use alea_wire::membership::{Contact, Epoch};
use std::io;
use std::rc::Rc;
use std::time::Duration;

/// The pause between two tries doubles from the first of these to the second. It goes on after a
/// success, since the other side forgets that if it restarts.
const PAUSE_FIRST: Duration = Duration::from_millis(50);
const PAUSE_MAX: Duration = Duration::from_secs(2);

pub(super) async fn run(connector: &Rc<Connector>) {
    let members = &connector.ports.members;
    let own = connector.config.link_key.public().0;
    let mut statuses = members.status.subscribe();
    let (mut probed, mut tasks) = (None, None);
    loop {
        let wanted = (statuses.borrow_and_update().as_ref())
            .map(|it| (it.pending.attempts, it.untried.clone()));
        if wanted != probed {
            probed = wanted;
            lock(&members.unreached).clear();
            let tasks = tasks.insert(Tasks::new(connector, &connector.ports.cpu));
            let (attempt, untried) = probed.clone().unwrap_or_default();
            for (_, contact) in untried.into_iter().filter(|it| it.1.link_key != own) {
                tasks
                    .spawn(async move |connector| keep_probing(connector, &contact, attempt).await);
            }
        }
        // It fails only once the sender is gone, and that is in `members`.
        let _ = statuses.changed().await;
    }
}

async fn keep_probing(connector: &Connector, contact: &Contact, attempt: u64) {
    let (mut pause, mut is_logged) = (PAUSE_FIRST, false);
    loop {
        let outcome = probe(connector, contact, attempt).await;
        if let Err(cause) = &outcome
            && pause == PAUSE_MAX
            && !std::mem::replace(&mut is_logged, true)
        {
            tracing::warn!(
                cause,
                "the change waits for a participant that cannot be reached"
            );
        }
        let unreached = &connector.ports.members.unreached;
        match outcome {
            Ok(()) => lock(unreached).remove(&contact.link_key),
            Err(cause) => lock(unreached).insert(contact.link_key, cause),
        };
        sleep(pause).await;
        pause = PAUSE_MAX.min(2 * pause);
    }
}

/// Fails with the address and the cause.
async fn probe(connector: &Connector, contact: &Contact, attempt: u64) -> Result<(), String> {
    let at = |port: usize| move |cause| format!("{}: {cause}", contact.addresses[port]);
    // It proves its key before it looks at this one, so a throwaway key does, and disturbs no link.
    let stranger = LinkKey::generate(&mut rand::rng());
    let handshake = within(HANDSHAKE_TIMEOUT, open(&stranger, contact, PEER_PORT));
    handshake.await.map_err(at(PEER_PORT))?;
    let tell = async {
        let config = &connector.config;
        let connection = open(&config.link_key, contact, CLIENT_PORT).await?;
        let question = Question::Reached(Epoch(config.cluster.epoch()), attempt);
        connection.send(&Command::Ask(question)).await?;
        match next_answer(&connection).await? {
            Answer::Noted => Ok(()),
            _ => Err(io::Error::other(
                "it answers, but fails to dial this member's peer address in turn",
            )),
        }
    };
    within(HANDSHAKE_TIMEOUT, tell)
        .await
        .map_err(at(CLIENT_PORT))
}

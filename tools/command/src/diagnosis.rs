//! Why a cluster does not serve a command, and what to do about it.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use alea_client::{ClientConfig, Health, LinkError, Status, Trouble, by_cause};
use alea_wire::MemberId;

use crate::failure::{Failure, Outcome};
use crate::terminal::note;

/// How long a command waits without progress before it looks for the cause.
pub const NOTICE_AFTER: Duration = Duration::from_secs(3);
/// How long a replica gets to give its status.
pub const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
/// More different troubles than this are left to `alea status`.
const TROUBLES_SHOWN_MAX: usize = 4;

/// A replica's status, or why it gave none.
pub type Answer = Result<Status, LinkError>;

/// What the replicas say of themselves. It displays as one line of causes.
pub struct Diagnosis<'a> {
    config: Cow<'a, ClientConfig>,
    /// Each replica's troubles, or why it is out of reach.
    replicas: Vec<Result<Vec<Trouble>, LinkError>>,
    /// The one replica that matters, if not all do.
    only: Option<MemberId>,
}

impl<'a> Diagnosis<'a> {
    /// From the answers of all replicas, by seat.
    pub fn of(config: &'a ClientConfig, answers: &[Answer]) -> Self {
        let troubles =
            |answer: &Answer| answer.as_ref().map(Status::troubles).map_err(Clone::clone);
        Self {
            config: Cow::Borrowed(config),
            replicas: answers.iter().map(troubles).collect(),
            only: None,
        }
    }

    /// Asks the replicas. `own` is how the command's connections fare: a replica that answers a
    /// question may still refuse a reader.
    pub async fn ask(config: &'a ClientConfig, own: Health) -> Self {
        let mut observer = alea_client::Observer::new(config);
        let answers = observer.status(STATUS_TIMEOUT).await;
        let mut diagnosis = Self {
            config: Cow::Owned(observer.config().clone()),
            ..Self::of(config, &answers)
        };
        for (id, cause) in own.unreachable() {
            let Some(seat) = diagnosis.config.cluster.seat_of(id) else {
                continue;
            };
            let replica = &mut diagnosis.replicas[seat.index()];
            if replica.as_ref().is_ok_and(Vec::is_empty) {
                *replica = Err(cause.clone());
            }
        }
        diagnosis
    }

    /// Narrows it to one replica of the cluster.
    pub fn only(self, only: Option<MemberId>) -> Self {
        Self { only, ..self }
    }

    /// How many replicas answer.
    pub fn reachable(&self) -> usize {
        self.replicas.iter().flatten().count()
    }

    /// Whether a quorum can take part in ordering.
    pub fn can_order(&self) -> bool {
        let is_harmless = |trouble: &Trouble| *trouble == Trouble::Rejoining { votes: true };
        let replicas = self.replicas.iter().flatten();
        let able = replicas.filter(|troubles| troubles.iter().all(is_harmless));
        able.count() >= self.config.cluster.committee().quorum()
    }

    /// Whether every replica that matters answers and has no trouble.
    pub fn is_healthy(&self) -> bool {
        (self.concerned()).all(|replica| replica.as_ref().is_ok_and(Vec::is_empty))
    }

    /// Whether so many replicas do not know the client's key that waiting is of no use.
    pub fn is_locked_out(&self) -> bool {
        let needed = (self.only).map_or(self.config.cluster.committee().one_correct(), |_| 1);
        let unknown = self.failures().filter(|cause| cause.is_unknown_key());
        self.concerned().count() - unknown.count() < needed
    }

    /// What to do. `if_down` is the advice for replicas that are not running.
    pub fn remedy(&self, if_down: &str) -> String {
        if self.failures().any(LinkError::is_unknown_key) {
            let key = self.config.link_key.public();
            return format!(
                "Where this client is not accepted, run `alea client admit --cluster cluster.toml --name NAME --key {key}` and send the replica SIGHUP."
            );
        }
        if self.only.is_none()
            && self.reachable() == 0
            && !self.failures().any(LinkError::is_refusal)
        {
            return format!(
                "{if_down} If all were replaced, get a new cluster.toml with `alea member cluster --config replica.toml`."
            );
        }
        let is_troubled = self.concerned().flatten().any(|each| !each.is_empty());
        let tolerated = (self.only).map_or(self.config.cluster.committee().faulty(), |_| 0);
        match self.failures().count() {
            _ if self.failures().any(LinkError::is_refusal) => {
                "Remove the cause that the refusal gives, or try again later."
            }
            down if down > tolerated || (down > 0 && !is_troubled) => if_down,
            _ if is_troubled => {
                "The logs of those replicas say more, and docs/operations.md what to do."
            }
            _ => "No replica reports a trouble. Try again, with a longer --timeout.",
        }
        .into()
    }

    /// The failure of a command that `could_not` go on.
    pub fn failure(&self, could_not: &str, if_down: &str) -> Failure {
        Failure::failed(format!("{could_not}: {self}")).and(self.remedy(if_down))
    }

    /// Fails unless the cluster can order.
    pub fn require_ordering(&self) -> Outcome {
        if self.can_order() {
            return Ok(());
        }
        let quorum = self.config.cluster.committee().quorum();
        let could_not = match self.reachable() < quorum {
            true => "no quorum answers",
            false => "the cluster cannot order",
        };
        let if_down = format!("Ordering needs {quorum}. Start the missing replicas.");
        Err(self.failure(could_not, &if_down))
    }

    /// Tells the user why a command waits.
    pub fn notify(&self, if_down: &str) {
        note(format!("Waiting: {self}\n{}", self.remedy(if_down)));
    }

    fn concerned(&self) -> impl Iterator<Item = &Result<Vec<Trouble>, LinkError>> {
        let members = self.config.cluster.members().zip(&self.replicas);
        members.filter_map(|(id, state)| self.only.is_none_or(|only| only == id).then_some(state))
    }

    fn failures(&self) -> impl Iterator<Item = &LinkError> {
        self.concerned().filter_map(|each| each.as_ref().err())
    }
}

impl fmt::Display for Diagnosis<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(id) = self.only {
            return match self.concerned().next() {
                None => write!(out, "replica {id} is no longer a member"),
                Some(Err(cause)) => write!(out, "replica {id}: {cause}"),
                Some(Ok(troubles)) if troubles.is_empty() => {
                    write!(out, "replica {id} sends nothing")
                }
                Some(Ok(troubles)) => write!(out, "replica {id}: {}", joined(troubles, "; ")),
            };
        }
        write!(out, "{}", Health::of(&self.config, &self.replicas))?;
        // A replica's first trouble is the cause of its others.
        let firsts = (self.config.cluster.members().zip(&self.replicas))
            .filter_map(|(id, troubles)| Some((id, *troubles.as_ref().ok()?.first()?)));
        let mut groups = by_cause(firsts);
        groups.sort_by_key(|(_, trouble)| Trouble::NAMES.iter().position(|n| *n == trouble.name()));
        for (who, trouble) in groups.iter().take(TROUBLES_SHOWN_MAX) {
            write!(out, "; {who}: {trouble}")?;
        }
        if groups.len() > TROUBLES_SHOWN_MAX {
            out.write_str("; and more")?;
        }
        Ok(())
    }
}

/// Whether no two replicas at the same position have different hashes.
pub fn hashes_agree<'a>(statuses: impl Iterator<Item = &'a Status> + Clone) -> bool {
    let ledgers = statuses.map(|status| status.ledger);
    ledgers.clone().all(|a| {
        ledgers
            .clone()
            .all(|b| a.position != b.position || a.log_hash == b.log_hash)
    })
}

/// The items with `separator` between them.
pub fn joined(items: &[impl ToString], separator: &str) -> String {
    Vec::from_iter(items.iter().map(ToString::to_string)).join(separator)
}

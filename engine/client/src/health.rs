//! Which replicas can be reached, and what troubles they name.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use alea_wire::MemberId;
use alea_wire::health::Trouble;

use crate::{ClientConfig, LinkError};

/// A replica may welcome each new connection and then refuse it. So a refusal counts for longer
/// than the wait before the next attempt.
const REFUSAL_HOLD: Duration = Duration::from_secs(2);

/// Which replicas could be reached at one moment, why the others could not, and which say that
/// they cannot order.
///
/// It displays as one line, such as
/// `2 of 4 replicas are reachable (replicas 2, 3: connection refused)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Health(Vec<(MemberId, Result<Vec<Trouble>, LinkError>)>);

impl Health {
    /// The health that the answers of [`status`](crate::status) show. It holds no troubles:
    /// those are in the answers themselves.
    pub fn of<T>(config: &ClientConfig, answers: &[Result<T, LinkError>]) -> Self {
        let health =
            |answer: &Result<T, _>| answer.as_ref().map(|_| Vec::new()).map_err(Clone::clone);
        let members = config.cluster.members();
        Self(members.zip(answers.iter().map(health)).collect())
    }

    /// How many replicas there are, reachable or not.
    pub fn replicas(&self) -> usize {
        self.0.len()
    }

    /// How many replicas are connected, and have not just refused to serve.
    pub fn reachable(&self) -> usize {
        self.0.len() - self.unreachable().count()
    }

    /// The others, each with its latest failure.
    pub fn unreachable(&self) -> impl Iterator<Item = (MemberId, &LinkError)> {
        (self.0.iter()).filter_map(|(id, cause)| Some((*id, cause.as_ref().err()?)))
    }

    /// Why reachable replicas say that they cannot order, with each one's causes first. Each is
    /// that replica's own word. Only a [`Client`](crate::Client) asks for them.
    pub fn troubles(&self) -> impl Iterator<Item = (MemberId, Trouble)> {
        self.0.iter().flat_map(|(id, troubles)| {
            (troubles.iter().flatten()).map(move |&trouble| (*id, trouble))
        })
    }
}

impl fmt::Display for Health {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.reachable() == 1 { "is" } else { "are" };
        write!(
            formatter,
            "{} of {} replicas {verb} reachable",
            self.reachable(),
            self.0.len()
        )?;
        let failures = by_cause(self.unreachable()).into_iter();
        let failures = Vec::from_iter(failures.map(|(who, cause)| format!("{who}: {cause}")));
        if !failures.is_empty() {
            write!(formatter, " ({})", failures.join("; "))?;
        }
        // A replica's first trouble is the cause of its others.
        let mut firsts = Vec::from_iter(self.troubles());
        firsts.dedup_by_key(|(id, _)| *id);
        (by_cause(firsts).iter())
            .try_for_each(|(who, trouble)| write!(formatter, "; {who}: {trouble}"))
    }
}

/// Each different cause, with the replicas that share it, as in `replicas 0, 2`.
pub fn by_cause<T: PartialEq>(
    causes: impl IntoIterator<Item = (impl ToString, T)>,
) -> Vec<(String, T)> {
    let mut groups: Vec<(Vec<String>, T)> = Vec::new();
    for (id, cause) in causes {
        match groups.iter_mut().find(|(_, known)| *known == cause) {
            Some((ids, _)) => ids.push(id.to_string()),
            None => groups.push((vec![id.to_string()], cause)),
        }
    }
    let name = |(ids, cause): (Vec<String>, T)| {
        let plural = if ids.len() > 1 { "s" } else { "" };
        (format!("replica{plural} {}", ids.join(", ")), cause)
    };
    groups.into_iter().map(name).collect()
}

/// The current [`Health`], written by the tasks that hold the connections.
#[derive(Clone, Debug)]
pub struct Monitor(Arc<Mutex<BTreeMap<MemberId, Reports>>>);

#[derive(Clone, Debug)]
struct Reports {
    /// The troubles last named on the kept connection, or why there is none.
    link: Result<Vec<Trouble>, LinkError>,
    refusal: Option<(LinkError, Instant)>,
}

impl Monitor {
    pub fn new(config: &ClientConfig) -> Self {
        let monitor = Self(Arc::default());
        monitor.regroup(config);
        monitor
    }

    /// Goes on with the members of another epoch, and forgets the rest.
    pub fn regroup(&self, config: &ClientConfig) {
        let silent = Reports {
            link: Err(LinkError::silent()),
            refusal: None,
        };
        let members = config.cluster.members().map(|id| (id, silent.clone()));
        *self.0.lock().expect("no holder panics") = members.collect();
    }

    fn update(&self, replica: MemberId, change: impl FnOnce(&mut Reports)) {
        if let Some(reports) = self.0.lock().expect("no holder panics").get_mut(&replica) {
            change(reports);
        }
    }

    /// Notes the state of the connection that is kept to `replica`.
    pub fn report(&self, replica: MemberId, failure: Option<LinkError>) {
        self.report_refusal(replica, failure.clone());
        let link = failure.map_or(Ok(Vec::new()), Err);
        self.update(replica, |it| it.link = link);
    }

    /// Notes what `replica` has just said on that connection.
    pub fn report_troubles(&self, replica: MemberId, troubles: Vec<Trouble>) {
        self.update(replica, |it| it.link = Ok(troubles));
    }

    /// Notes the failure of a further connection, which matters only if it is a refusal.
    pub fn report_refusal(&self, replica: MemberId, failure: Option<LinkError>) {
        if let Some(refusal) = failure.filter(LinkError::is_refusal) {
            self.update(replica, |it| it.refusal = Some((refusal, Instant::now())));
        }
    }

    pub fn health(&self) -> Health {
        let cause = |reports: &Reports| match &reports.refusal {
            Some((refusal, at)) if at.elapsed() < REFUSAL_HOLD => Err(refusal.clone()),
            _ => reports.link.clone(),
        };
        let reports = self.0.lock().expect("no holder panics");
        Health(reports.iter().map(|(id, it)| (*id, cause(it))).collect())
    }
}

//! Which replicas can be reached.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use alea_wire::ReplicaId;

use crate::LinkError;

/// A replica may welcome each new connection and then refuse it. So a refusal counts for longer
/// than the wait before the next attempt.
const REFUSAL_HOLD: Duration = Duration::from_secs(2);

/// Which replicas could be reached at one moment, and why the others could not.
///
/// It displays as one line, such as
/// `2 of 4 replicas are reachable (replicas 2, 3: connection refused)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Health(Vec<Option<LinkError>>);

impl Health {
    /// The health that the answers of [`status`](crate::status) show.
    pub fn of<T>(answers: &[Result<T, LinkError>]) -> Self {
        Self(
            answers
                .iter()
                .map(|answer| answer.as_ref().err().cloned())
                .collect(),
        )
    }

    /// How many replicas are connected, and have not just refused to serve.
    pub fn reachable(&self) -> usize {
        self.0.len() - self.unreachable().count()
    }

    /// The others, each with its latest failure.
    pub fn unreachable(&self) -> impl Iterator<Item = (ReplicaId, &LinkError)> {
        (self.0.iter().zip(0..)).filter_map(|(cause, id)| Some((ReplicaId(id), cause.as_ref()?)))
    }
}

impl fmt::Display for Health {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut causes: Vec<(&LinkError, Vec<String>)> = Vec::new();
        for (id, cause) in self.unreachable() {
            match causes.iter_mut().find(|(known, _)| *known == cause) {
                Some((_, ids)) => ids.push(id.to_string()),
                None => causes.push((cause, vec![id.to_string()])),
            }
        }
        let verb = if self.reachable() == 1 { "is" } else { "are" };
        write!(
            formatter,
            "{} of {} replicas {verb} reachable",
            self.reachable(),
            self.0.len()
        )?;
        let describe = |(cause, ids): &(&LinkError, Vec<String>)| {
            format!(
                "replica{} {}: {cause}",
                if ids.len() > 1 { "s" } else { "" },
                ids.join(", ")
            )
        };
        if !causes.is_empty() {
            write!(
                formatter,
                " ({})",
                causes.iter().map(describe).collect::<Vec<_>>().join("; ")
            )?;
        }
        Ok(())
    }
}

/// The current [`Health`], written by the tasks that hold the connections.
#[derive(Clone, Debug)]
pub struct Monitor(Arc<Mutex<Vec<Reports>>>);

#[derive(Clone, Debug)]
struct Reports {
    failure: Option<LinkError>,
    refusal: Option<(LinkError, Instant)>,
}

impl Monitor {
    pub fn new(replicas: usize) -> Self {
        let silent = Reports {
            failure: Some(LinkError::silent()),
            refusal: None,
        };
        Self(Arc::new(Mutex::new(vec![silent; replicas])))
    }

    /// Notes the state of the connection that is kept to `replica`.
    pub fn report(&self, replica: ReplicaId, failure: Option<LinkError>) {
        self.report_refusal(replica, failure.clone());
        self.0.lock().expect("no holder panics")[replica.index()].failure = failure;
    }

    /// Notes the failure of a further connection, which matters only if it is a refusal.
    pub fn report_refusal(&self, replica: ReplicaId, failure: Option<LinkError>) {
        if let Some(refusal) = failure.filter(LinkError::is_refusal) {
            let mut reports = self.0.lock().expect("no holder panics");
            reports[replica.index()].refusal = Some((refusal, Instant::now()));
        }
    }

    pub fn health(&self) -> Health {
        let cause = |reports: &Reports| match &reports.refusal {
            Some((refusal, at)) if at.elapsed() < REFUSAL_HOLD => Some(refusal.clone()),
            _ => reports.failure.clone(),
        };
        let reports = self.0.lock().expect("no holder panics");
        Health(reports.iter().map(cause).collect())
    }
}

//! Which replicas can be reached.

use std::fmt;
use std::sync::{Arc, Mutex};

use alea_wire::ReplicaId;

use crate::LinkError;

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

    /// How many replicas are connected.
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
pub struct Monitor(Arc<Mutex<Health>>);

impl Monitor {
    pub fn new(replicas: usize) -> Self {
        Self(Arc::new(Mutex::new(Health(vec![
            Some(LinkError::silent());
            replicas
        ]))))
    }

    pub fn report(&self, replica: ReplicaId, failure: Option<LinkError>) {
        self.0.lock().expect("no holder panics").0[replica.index()] = failure;
    }

    pub fn health(&self) -> Health {
        self.0.lock().expect("no holder panics").clone()
    }
}

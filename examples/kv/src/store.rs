//! The state machine. A transaction is a 16-byte tag, then `get KEY` or `put KEY VALUE`.

use alea_engine::{Application, ApplicationError};
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, mpsc::SyncSender};

pub type Tag = [u8; 16];

#[derive(Default)]
pub struct Store {
    /// Ordered, so that equal states make equal snapshots.
    values: BTreeMap<String, String>,
    /// The connections of this process that wait for an answer. Not part of the state.
    pub waiting: Arc<Mutex<HashMap<Tag, SyncSender<String>>>>,
}

/// The tag, the key, and for a put the value.
fn parse(transaction: &[u8]) -> Option<(&Tag, &str, Option<&str>)> {
    let (tag, command) = transaction.split_first_chunk()?;
    match str::from_utf8(command)
        .ok()?
        .splitn(3, ' ')
        .collect::<Vec<_>>()[..]
    {
        ["get", key] => Some((tag, key, None)),
        ["put", key, value] if !value.contains('\n') => Some((tag, key, Some(value))),
        _ => None,
    }
}

impl Application for Store {
    fn check(transaction: &[u8]) -> bool {
        parse(transaction).is_some()
    }

    /// The state is in memory, so after a restart the log is replayed, or a snapshot fetched.
    fn applied(&self) -> u64 {
        0
    }

    fn apply(&mut self, _position: u64, transaction: &[u8]) -> Result<(), ApplicationError> {
        let (tag, key, value) = parse(transaction).ok_or("an unchecked transaction")?;
        let before = match value {
            Some(value) => self.values.insert(key.into(), value.into()),
            None => self.values.get(key).cloned(),
        };
        if let Some(connection) = self.waiting.lock().unwrap().remove(tag) {
            let _ = connection.send(before.map_or("none".into(), |value| format!("value {value}")));
        }
        Ok(())
    }

    fn snapshot(&self) -> Result<Vec<u8>, ApplicationError> {
        Ok(serde_json::to_vec(&self.values)?)
    }

    fn restore(&mut self, _applied: u64, snapshot: &[u8]) -> Result<(), ApplicationError> {
        self.values = serde_json::from_slice(snapshot)?;
        Ok(())
    }
}

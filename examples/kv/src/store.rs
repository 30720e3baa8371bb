//! The state machine. A transaction is a 16-byte tag, then `get KEY` or `put KEY VALUE`.

use alea_engine::{ApplicationError, LargeApplication, SnapshotWriter};
use redb::{Database, ReadableDatabase, ReadableTable, Table, TableDefinition, WriteTransaction};
use serde::de::{Deserializer, Error, MapAccess, Visitor};
use serde::ser::{SerializeMap, Serializer};
use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::{Arc, Mutex, mpsc::SyncSender};

pub type Tag = [u8; 16];
type Hash = [u8; 32];

pub const CACHE_BYTES: usize = 64 << 20;

const VALUES: TableDefinition<&str, &str> = TableDefinition::new("values");
/// One row: how many transactions the values include, and their hash.
const PROGRESS: TableDefinition<(), (u64, Hash)> = TableDefinition::new("progress");

pub struct Store {
    database: Database,
    applied: u64,
    hash: Hash,
    /// The connections of this process that wait for an answer. Not part of the state.
    pub waiting: Arc<Mutex<HashMap<Tag, SyncSender<String>>>>,
}

impl Store {
    pub fn open(directory: &Path) -> Result<Self, redb::Error> {
        let path = directory.join("kv.redb");
        let database = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .create(path)?;
        let write = database.begin_write()?;
        write.open_table(VALUES)?;
        let progress = write.open_table(PROGRESS)?.get(())?.map(|row| row.value());
        write.commit()?;
        let (applied, hash) = progress.unwrap_or_default();
        Ok(Self {
            database,
            applied,
            hash,
            waiting: Arc::default(),
        })
    }

    /// The position is committed with the values, so a crash neither skips nor repeats anything.
    fn commit(&self, write: WriteTransaction) -> Result<(), ApplicationError> {
        let progress = (self.applied, self.hash);
        write.open_table(PROGRESS)?.insert((), progress)?;
        Ok(write.commit()?)
    }

    /// Returns what the key held before.
    fn put(
        &mut self,
        values: &mut Table<&str, &str>,
        key: &str,
        value: &str,
    ) -> redb::Result<Option<String>> {
        let before = values.insert(key, value)?.map(|it| it.value().to_owned());
        // The state's hash is the XOR of its rows' hashes, so one row can be swapped for another
        // without reading the rest. That catches accidents, which is all that it is for.
        for value in [before.as_deref(), Some(value)].into_iter().flatten() {
            let row = blake3::hash(format!("{key} {value}").as_bytes());
            self.hash = std::array::from_fn(|at| self.hash[at] ^ row.as_bytes()[at]);
        }
        Ok(before)
    }
}

/// The tag, the key, and for a put the value.
fn parse(transaction: &[u8]) -> Option<(&Tag, &str, Option<&str>)> {
    let (tag, command) = transaction.split_first_chunk()?;
    let command = str::from_utf8(command).ok()?;
    match command.splitn(3, ' ').collect::<Vec<_>>()[..] {
        ["get", key] => Some((tag, key, None)),
        ["put", key, value] if !value.contains('\n') => Some((tag, key, Some(value))),
        _ => None,
    }
}

impl LargeApplication for Store {
    fn check(transaction: &[u8]) -> bool {
        parse(transaction).is_some()
    }

    fn applied(&self) -> u64 {
        self.applied
    }

    /// Every commit is synced.
    fn durable(&self) -> u64 {
        self.applied
    }

    fn apply_block<'a>(
        &mut self,
        transactions: impl Iterator<Item = (u64, &'a [u8])>,
    ) -> Result<(), ApplicationError> {
        let write = self.database.begin_write()?;
        let mut values = write.open_table(VALUES)?;
        for (position, transaction) in transactions {
            let (tag, key, value) = parse(transaction).ok_or("an unchecked transaction")?;
            let before = match value {
                Some(value) => self.put(&mut values, key, value)?,
                None => values.get(key)?.map(|it| it.value().to_owned()),
            };
            // The answer need not wait for the commit: the log is durable, and would repeat this.
            if let Some(connection) = self.waiting.lock().unwrap().remove(tag) {
                let _ = connection.send(before.map_or("none".into(), |it| format!("value {it}")));
            }
            self.applied = position + 1;
        }
        drop(values);
        self.commit(write)
    }

    /// One JSON object, in the order of the keys. A read transaction sees no later commit.
    fn snapshot(&self) -> Result<SnapshotWriter, ApplicationError> {
        let read = self.database.begin_read()?;
        Ok(Box::new(move |out| {
            let mut json = serde_json::Serializer::new(out);
            let mut rows = json.serialize_map(None)?;
            for row in read.open_table(VALUES)?.iter()? {
                let (key, value) = row?;
                rows.serialize_entry(key.value(), value.value())?;
            }
            Ok(rows.end()?)
        }))
    }

    fn restore(&mut self, applied: u64, snapshot: impl BufRead) -> Result<(), ApplicationError> {
        let write = self.database.begin_write()?;
        write.delete_table(VALUES)?;
        (self.applied, self.hash) = (applied, Hash::default());
        let rows = Rows(self, write.open_table(VALUES)?);
        serde_json::Deserializer::from_reader(BufReader::new(snapshot)).deserialize_map(rows)?;
        self.commit(write)
    }

    fn state_hash(&self) -> Option<Hash> {
        Some(self.hash)
    }
}

/// Stores a snapshot's rows as they are read.
struct Rows<'a>(&'a mut Store, Table<'a, &'static str, &'static str>);

impl<'de> Visitor<'de> for Rows<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("keys and values")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut rows: A) -> Result<(), A::Error> {
        while let Some((key, value)) = rows.next_entry::<String, String>()? {
            (self.0.put(&mut self.1, &key, &value)).map_err(A::Error::custom)?;
        }
        Ok(())
    }
}

//! The state machine. A transaction is a 16-byte tag, then `get KEY` or `put KEY VALUE`.

use alea_engine::{ApplicationError, LargeApplication, SnapshotWriter};
use redb::{Database, ReadableDatabase, ReadableTable, Table, TableDefinition, WriteTransaction};
use std::collections::HashMap;
use std::io::BufRead;
use std::path::Path;
use std::sync::{Arc, Mutex, mpsc::SyncSender};

pub type Tag = [u8; 16];
type Hash = [u8; 32];

pub const CACHE_BYTES: usize = 64 << 20;

const VALUES: TableDefinition<&str, &str> = TableDefinition::new("values");
/// One row: how many transactions the values include, and their hash.
const PROGRESS: TableDefinition<(), (u64, Hash)> = TableDefinition::new("progress");

/// The first line of a snapshot. Each further one is `KEY VALUE`, in the order of the keys.
const FORMAT: &str = "alea-kv 1";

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
        _ if command.contains('\n') => None,
        ["get", key] => Some((tag, key, None)),
        ["put", key, value] => Some((tag, key, Some(value))),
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

    /// A read transaction sees none of the commits that come after it.
    fn snapshot(&self) -> Result<SnapshotWriter, ApplicationError> {
        let read = self.database.begin_read()?;
        Ok(Box::new(move |out| {
            writeln!(out, "{FORMAT}")?;
            for row in read.open_table(VALUES)?.iter()? {
                let (key, value) = row?;
                writeln!(out, "{} {}", key.value(), value.value())?;
            }
            Ok(())
        }))
    }

    fn restore(&mut self, applied: u64, snapshot: impl BufRead) -> Result<(), ApplicationError> {
        let mut lines = snapshot.split(b'\n');
        if lines.next().transpose()?.as_deref() != Some(FORMAT.as_bytes()) {
            return Err("the snapshot is in another format".into());
        }
        let write = self.database.begin_write()?;
        write.delete_table(VALUES)?;
        (self.applied, self.hash) = (applied, Hash::default());
        let mut values = write.open_table(VALUES)?;
        for line in lines {
            let line = String::from_utf8(line?)?;
            let (key, value) = line.split_once(' ').ok_or("a row has no value")?;
            self.put(&mut values, key, value)?;
        }
        drop(values);
        self.commit(write)
    }

    fn state_hash(&self) -> Option<Hash> {
        Some(self.hash)
    }
}

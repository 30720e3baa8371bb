//! What a program implements to be fed with the log.

use std::io::{BufRead, Write};

/// Why an [`Application`] cannot go on. It stops the replica.
pub type ApplicationError = Box<dyn std::error::Error + Send + Sync>;

/// A deterministic state machine that a replica feeds with the ordered log.
///
/// It runs on its own thread. While it is more than 32 MiB behind, its replica takes no requests
/// and casts no new votes, so more than f slow applications slow the cluster down.
///
/// Its snapshots must fit in memory. For state in a database, see [`LargeApplication`].
pub trait Application: Send + 'static {
    /// Whether a transaction may be ordered at all. It is asked before the replica accepts a
    /// request or signs a batch, on the network threads, and must give the same answer on every
    /// replica at every time: otherwise the requests that a client sends again after a refusal may
    /// be ordered twice. Only transactions that pass reach [`apply`](Self::apply).
    fn check(transaction: &[u8]) -> bool {
        let _ = transaction;
        true
    }

    /// How many transactions its state includes, asked once at the start. Delivery resumes at that
    /// position. An application that keeps its state only in memory answers 0.
    fn applied(&self) -> u64;

    /// How many transactions its state would include after a power loss, asked after each block.
    /// Before retention prunes the log past that, the replica saves a snapshot to start from.
    /// An application that stores its state itself spares it that by answering.
    fn durable(&self) -> u64 {
        0
    }

    /// Applies the next transaction. Positions come in order and without gaps, other than after
    /// [`restore`](Self::restore).
    fn apply(&mut self, position: u64, transaction: &[u8]) -> Result<(), ApplicationError>;

    /// Its whole state, for a replica whose log no longer reaches back far enough. After the same
    /// transactions, every replica must return the same bytes.
    fn snapshot(&self) -> Result<Vec<u8>, ApplicationError>;

    /// Replaces its state with a snapshot, taken after `applied` transactions, that f+1 peers
    /// vouch for.
    fn restore(&mut self, applied: u64, snapshot: &[u8]) -> Result<(), ApplicationError>;

    /// A hash of its state, asked at the start, after each block and after a restore. A replica
    /// whose hash differs from those of f+1 others at one position stops.
    ///
    /// A hash that is dear may be given only now and then, at positions that follow from the log
    /// alone and so are the same on every replica.
    fn state_hash(&self) -> Option<[u8; 32]> {
        None
    }
}

/// Writes out the state that [`LargeApplication::snapshot`] set aside.
///
/// It runs on another thread while applying goes on, or is dropped if no peer wants it any more. If
/// a write fails it must return, and the replica carries on without that snapshot.
pub type SnapshotWriter = Box<dyn FnOnce(&mut dyn Write) -> Result<(), ApplicationError> + Send>;

/// An [`Application`] whose state is in a database: it applies a block at a time, and its snapshots
/// are streams. Start it with [`Builder::large_application`](crate::Builder::large_application).
pub trait LargeApplication: Send + 'static {
    /// As [`Application::check`].
    fn check(transaction: &[u8]) -> bool {
        let _ = transaction;
        true
    }

    /// As [`Application::applied`].
    fn applied(&self) -> u64;

    /// As [`Application::durable`].
    fn durable(&self) -> u64 {
        0
    }

    /// Applies the transactions of the next block, each with its position. There is at least one.
    /// Commit once, and store the position after the last in the same commit.
    fn apply_block<'a>(
        &mut self,
        transactions: impl Iterator<Item = (u64, &'a [u8])>,
    ) -> Result<(), ApplicationError>;

    /// Sets the present state aside for a peer, for instance by opening a read transaction.
    /// Applying waits for this call, but not for the writer. After the same transactions, every
    /// replica's writer must write the same bytes, at most 2 TiB of them.
    fn snapshot(&self) -> Result<SnapshotWriter, ApplicationError>;

    /// Replaces its state with a snapshot, taken after `applied` transactions, that f+1 peers vouch
    /// for. All of it has been checked. If a read fails, as it does when the replica is stopped, or
    /// if the process dies, the old state must remain.
    fn restore(&mut self, applied: u64, snapshot: impl BufRead) -> Result<(), ApplicationError>;

    /// As [`Application::state_hash`].
    fn state_hash(&self) -> Option<[u8; 32]> {
        None
    }
}

/// Runs an [`Application`] as a large one.
pub(crate) struct Small<A>(pub(crate) A);

impl<A: Application> LargeApplication for Small<A> {
    fn check(transaction: &[u8]) -> bool {
        A::check(transaction)
    }

    fn applied(&self) -> u64 {
        self.0.applied()
    }

    fn durable(&self) -> u64 {
        self.0.durable()
    }

    fn apply_block<'a>(
        &mut self,
        mut transactions: impl Iterator<Item = (u64, &'a [u8])>,
    ) -> Result<(), ApplicationError> {
        transactions.try_for_each(|(position, transaction)| self.0.apply(position, transaction))
    }

    fn snapshot(&self) -> Result<SnapshotWriter, ApplicationError> {
        let bytes = self.0.snapshot()?;
        Ok(Box::new(move |out| Ok(out.write_all(&bytes)?)))
    }

    fn restore(
        &mut self,
        applied: u64,
        mut snapshot: impl BufRead,
    ) -> Result<(), ApplicationError> {
        let mut bytes = Vec::new();
        snapshot.read_to_end(&mut bytes)?;
        self.0.restore(applied, &bytes)
    }

    fn state_hash(&self) -> Option<[u8; 32]> {
        self.0.state_hash()
    }
}

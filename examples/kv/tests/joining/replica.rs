//! One replica of the store, which prints how far it is. Its snapshots are rigged: the liar's turn
//! false on its disk once they are hashed, and the others see to it that the liar's is on offer first.

use crate::store::Store;
use crate::{LIAR, files_ending};
use alea_config::ReplicaConfig;
use alea_engine::{ApplicationError, Builder, LargeApplication, SnapshotWriter};
use alea_wire::limits::SNAPSHOT_CHUNK_BYTES;
use futures_lite::future::block_on;
use std::fs::{self, File};
use std::io::{BufRead, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub fn run(path: &Path) {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let config = ReplicaConfig::load(path).unwrap();
    let rigged = Rigged {
        store: Store::open(&config.data).unwrap(),
        id: config.id.0,
        data: config.data.clone(),
        shared: path.ancestors().nth(2).unwrap().into(),
        last_block: Instant::now(),
    };
    let replica = Builder::new(config)
        .large_application(rigged)
        .start()
        .unwrap();
    let (handle, stopper) = (replica.handle(), replica.stopper());
    std::thread::spawn(move || {
        while let Ok(status) = block_on(handle.status()) {
            println!("epoch {} {}", handle.cluster().epoch(), status.oldest);
            std::thread::sleep(Duration::from_millis(100));
        }
    });
    // It does not outlive the test, which holds the other end.
    std::thread::spawn(move || {
        let _ = std::io::stdin().read(&mut [0]);
        stopper.stop();
    });
    replica.wait().unwrap();
}

struct Rigged {
    store: Store,
    id: u16,
    data: PathBuf,
    /// Where the liar leaves word for the others.
    shared: PathBuf,
    last_block: Instant,
}

impl Rigged {
    fn report(&mut self) {
        let hash = blake3::Hash::from(self.store.state_hash().unwrap());
        let pause = std::mem::replace(&mut self.last_block, Instant::now()).elapsed();
        println!("applied {} {hash} {}", self.applied(), pause.as_millis());
    }
}

impl LargeApplication for Rigged {
    fn check(transaction: &[u8]) -> bool {
        Store::check(transaction)
    }

    fn applied(&self) -> u64 {
        self.store.applied()
    }

    fn apply_block<'a>(
        &mut self,
        transactions: impl Iterator<Item = (u64, &'a [u8])>,
    ) -> Result<(), ApplicationError> {
        self.store.apply_block(transactions).map(|()| self.report())
    }

    fn snapshot(&self) -> Result<SnapshotWriter, ApplicationError> {
        let (write, data, id) = (self.store.snapshot()?, self.data.clone(), self.id);
        let word = |what| self.shared.join(format!("{what}-{}", self.applied()));
        let (begun, ended) = (word("begun"), word("ended"));
        Ok(Box::new(move |out: &mut dyn Write| {
            if id == LIAR {
                fs::write(begun, "")?;
                let written = write(out);
                files_ending(&data, ".offered").for_each(|path| falsify(&path));
                fs::write(ended, "")?;
                return written;
            }
            if !appears(&begun, Duration::from_secs(2)) {
                // The liar has missed this position. With no two offers alike, another is tried.
                return Ok(out.write_all(&id.to_le_bytes())?);
            }
            write(out)?;
            appears(&ended, Duration::from_secs(600));
            std::thread::sleep(Duration::from_secs(1));
            Ok(())
        }))
    }

    fn restore(&mut self, applied: u64, snapshot: impl BufRead) -> Result<(), ApplicationError> {
        self.store
            .restore(applied, snapshot)
            .map(|()| self.report())
    }

    fn state_hash(&self) -> Option<[u8; 32]> {
        self.store.state_hash()
    }
}

/// Changes one byte of each chunk.
fn falsify(path: &Path) {
    if let Ok(file) = File::options().write(true).open(path) {
        for offset in (0..file.metadata().unwrap().len()).step_by(SNAPSHOT_CHUNK_BYTES) {
            file.write_all_at(b"!", offset).unwrap();
        }
    }
}

fn appears(path: &Path, within: Duration) -> bool {
    let began = Instant::now();
    while !path.exists() && began.elapsed() < within {
        std::thread::sleep(Duration::from_millis(10));
    }
    path.exists()
}

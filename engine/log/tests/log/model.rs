//! A seeded stream of records, and what they add up to, worked out without the log's code.

use alea_log::{Disk, Error, Identity, Log, MemoryDisk, Options, Read, Report, block_on, verify};
use alea_wire::client::BlockHeader;
use alea_wire::membership::Epoch;
use alea_wire::peer::{Certificate, Vote};
use alea_wire::store::{Block, Fence, Record, Recovered, StoredSlot};
use alea_wire::*;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::sync::Arc;

pub fn identity() -> Identity {
    let parameters = Parameters {
        cluster: ClusterId([7; 32]),
        committee: Committee::new(4).unwrap(),
        preset: Preset::Fast,
        window: 32,
        keyed_window: 16,
        batch_bytes_max: 4 << 20,
    };
    let replica = ReplicaId(1);
    Identity {
        parameters,
        replica,
    }
}

pub fn options(segment_kib: u64, retention_kib: u64) -> Options {
    Options {
        segment_bytes: segment_kib << 10,
        retention_bytes: retention_kib << 10,
        keep_from: u64::MAX,
        seed: [9; 32],
    }
}

/// Opens the log as a replica does whose peers have a checkpoint past its end.
pub fn open<D: Disk + Clone>(disk: &D, options: Options) -> Result<(Log<D>, Recovered), Error> {
    let (mut log, recovered) = block_on(Log::open(disk.clone(), identity(), None, options))?;
    log.set_covered(true);
    Ok((log, recovered))
}

pub fn created(seed: u64) -> MemoryDisk {
    created_in(Version::LATEST, seed)
}

fn created_in(version: Version, seed: u64) -> MemoryDisk {
    let disk = MemoryDisk::new(seed);
    block_on(Log::create(version, disk.clone(), identity(), Fence::None)).unwrap();
    disk
}

/// A sealed log of `commits` commits.
pub fn filled(seed: u64, commits: usize, options: Options) -> (MemoryDisk, Log<MemoryDisk>, Model) {
    filled_in(Version::LATEST, seed, commits, options)
}

pub fn filled_in(
    version: Version,
    seed: u64,
    commits: usize,
    options: Options,
) -> (MemoryDisk, Log<MemoryDisk>, Model) {
    let disk = created_in(version, seed);
    let (mut log, _) = open(&disk, options).unwrap();
    let mut model = Model::new(seed);
    model.version = version;
    for _ in 0..commits {
        block_on(log.commit(&model.next_commit())).unwrap();
    }
    block_on(log.seal()).unwrap();
    (disk, log, model)
}

pub fn files(disk: &MemoryDisk) -> Vec<(String, Vec<u8>)> {
    let names = disk.sizes().into_iter().map(|(name, _)| name);
    names
        .map(|name| (name.clone(), disk.contents(&name)))
        .collect()
}

pub fn disk_of(files: &[(String, Vec<u8>)]) -> MemoryDisk {
    let disk = MemoryDisk::new(0);
    for (name, bytes) in files {
        disk.set_contents(name, bytes);
    }
    disk
}

pub fn sign(subject: &Subject) -> Signature {
    let hash = blake3::hash(&subject.message(identity().parameters.cluster));
    Signature(std::array::from_fn(|index| hash.as_bytes()[index % 32]))
}

pub fn report(disk: &(impl Disk + Clone)) -> Report {
    let check = |_, subject: &Subject, signature: &Signature| sign(subject) == *signature;
    block_on(verify(disk.clone(), identity().parameters, Epoch(0), check)).unwrap()
}

/// A batch of one request per transaction.
pub fn batch_of(nonce: [u8; 16], transactions: &[&[u8]]) -> Batch {
    let request = |(index, transaction): (usize, &&[u8])| {
        let mut builder = RequestBuilder::new(nonce, Some(index as u64));
        builder.push(transaction).unwrap();
        builder
    };
    let builders: Vec<_> = transactions.iter().enumerate().map(request).collect();
    Batch::new(builders.iter().map(|builder| builder.request().unwrap()))
}

#[derive(Clone)]
pub struct Model {
    random: ChaCha8Rng,
    pub sum: Recovered,
    pub version: Version,
    /// All that ever entered each window.
    entries: [Vec<Entry>; 2],
    /// The blocks that were recorded, and not jumped over.
    pub blocks: Vec<(Arc<Block>, Batch)>,
    pub jumps: bool,
}

impl Model {
    pub fn new(seed: u64) -> Self {
        Self {
            random: ChaCha8Rng::seed_from_u64(seed),
            sum: Recovered::empty(identity().parameters.committee),
            version: Version::LATEST,
            entries: Default::default(),
            blocks: Vec::new(),
            jumps: true,
        }
    }

    /// The records of one commit. A jump comes alone, so each commit is whole or not at all.
    pub fn next_commit(&mut self) -> Vec<Record> {
        let mut records = Vec::new();
        if self.jumps && self.random.random_ratio(1, 25) {
            let kept = self.blocks.len();
            for _ in 0..self.random.random_range(1..20) {
                self.order(&mut Vec::new());
            }
            self.blocks.truncate(kept);
            self.sum
                .slots
                .retain(|s| s.slot >= self.sum.statement.heads[s.queue.index()]);
            let (checkpoint, windows) = (self.checkpoint(), self.sum.windows.clone());
            return vec![Record::Jump {
                checkpoint,
                windows,
            }];
        }
        for _ in 0..self.random.random_range(1..4) {
            match self.random.random_range(0..12) {
                0..4 => self.order(&mut records),
                4..7 => {
                    // Queue 3 is never delivered, so its batches are carried from roll to roll.
                    let queue = ReplicaId(self.random.random_range(0..4));
                    let slot = self.sum.statement.heads[queue.index()];
                    let slot = slot + self.random.random_range(0..2);
                    let batch = self.batch();
                    records.push(self.store(queue, slot, batch));
                }
                7..10 => records.push(self.votes()),
                10 => records.push(Record::Checkpoint(self.checkpoint())),
                _ => {
                    self.sum.fence = Fence::Rounds(self.sum.delivered);
                    records.push(Record::Fence(self.sum.fence.clone()));
                }
            }
        }
        records
    }

    fn batch(&mut self) -> Batch {
        let longest = if self.random.random_ratio(1, 5) {
            3000
        } else {
            40
        };
        let mut bytes = vec![0; self.random.random_range(0..longest)];
        self.random.fill(&mut bytes[..]);
        let count = self.random.random_range(1..6);
        batch_of(self.random.random(), &vec![&bytes[..]; count])
    }

    fn slot(&mut self, queue: ReplicaId, slot: Slot) -> usize {
        let slots = &mut self.sum.slots;
        let found = slots.binary_search_by_key(&(queue, slot), |s| (s.queue, s.slot));
        found.unwrap_or_else(|index| {
            let (signed, batch, cert) = (None, None, None);
            slots.insert(
                index,
                StoredSlot {
                    queue,
                    slot,
                    signed,
                    batch,
                    cert,
                },
            );
            index
        })
    }

    pub fn store(&mut self, queue: ReplicaId, slot: Slot, batch: Batch) -> Record {
        let index = self.slot(queue, slot);
        let stored = &mut self.sum.slots[index];
        let signed = stored.signed.is_none() && self.random.random();
        if signed {
            stored.signed = Some(batch.digest());
        }
        stored.batch = Some(batch.clone());
        Record::Batch {
            queue,
            slot,
            signed,
            batch,
        }
    }

    pub fn votes(&mut self) -> Record {
        let delivered = self.sum.delivered + self.random.random_range(0..3);
        let round = delivered + self.random.random_range(0..8);
        let (step, value) = self.random.random();
        let votes = vec![
            (round, Vote::Estimate { step, value }),
            (round, Vote::Finish { value }),
        ];
        self.sum.votes.extend(&votes);
        self.sum.votes.sort_by_key(|vote| vote.0);
        self.deliver_until(delivered);
        Record::Votes { delivered, votes }
    }

    fn deliver_until(&mut self, round: Round) {
        self.sum.delivered = round;
        let window = identity().parameters.committee.round_window();
        self.sum.votes.retain(|vote| vote.0 + window >= round);
    }

    pub fn checkpoint(&mut self) -> Checkpoint {
        let statement = self.sum.statement.clone();
        let signature = sign(&statement.subject());
        self.sum
            .checkpoint
            .insert(Checkpoint {
                statement,
                signature,
            })
            .clone()
    }

    pub fn order(&mut self, records: &mut Vec<Record>) {
        let queue = ReplicaId(self.random.random_range(0..3));
        let slot = self.sum.statement.heads[queue.index()];
        let index = self.slot(queue, slot);
        if self.sum.slots[index].batch.is_none() {
            let batch = self.batch();
            records.push(self.store(queue, slot, batch));
        }
        let batch = self.sum.slots.remove(index).batch.unwrap();
        let (digest, signature) = (batch.digest(), Signature::default());
        let mut cert = Certificate {
            queue,
            slot,
            digest,
            signature,
        };
        cert.signature = sign(&cert.subject());

        let indexes = 0..batch.summaries().len() as u32;
        let skipped: Vec<_> = indexes.filter(|_| self.random.random_ratio(1, 4)).collect();
        let before = self.sum.statement.ledger;
        let kept = (before.position..).zip(batch.requests_except(&skipped));
        let entries: Vec<_> = kept
            .map(|(position, (_, s))| Entry { id: s.id, position })
            .collect();
        let round = (self.sum.delivered.0..).find(|round| round % 4 == u64::from(queue.0));
        let ledger = LedgerState {
            round: Round(round.unwrap() + 1),
            requests: before.requests + entries.len() as u64,
            position: before.position + entries.len() as u64,
            log_hash: chain(before.log_hash, &entries),
        };
        // The log takes the protocol's word for which are keyed.
        let is_keyed = |it: &Entry| self.version.has_keyed_window() && it.id.0[0] < 100;
        let keyed = Vec::from_iter(entries.iter().copied().filter(is_keyed));
        let window_hash = self.enter(WindowKind::Requests, &entries).hash;
        let mut supplement = self.sum.statement.supplement();
        supplement.keyed = self.enter(WindowKind::Keyed, &keyed);
        if let Some(root) = tree::block_root(&entries).filter(|_| self.version.has_tree()) {
            supplement.tree.push(root);
        }
        self.sum.statement = self.sum.statement.clone().with(supplement);
        self.sum.statement.ledger = ledger;
        self.sum.statement.window_hash = window_hash;
        self.sum.statement.heads[queue.index()] = slot + 1;
        self.deliver_until(ledger.round);

        let (position, previous) = (before.position, before.log_hash);
        let header = BlockHeader {
            position,
            previous,
            ledger,
            skipped,
        };
        let block = Arc::new(Block {
            cert,
            header,
            entries,
            window_hash,
            keyed,
        });
        self.blocks.push((block.clone(), batch));
        records.extend([Record::Certificate(cert), Record::Ordered(block)]);
    }

    fn enter(&mut self, kind: WindowKind, entries: &[Entry]) -> WindowEnd {
        self.entries[kind].extend(entries);
        let (shape, mut hash) = (identity().parameters.shape(kind), Digest::default());
        let groups = self.entries[kind]
            .chunks(shape.group as usize)
            .map(|entries| {
                let (previous, entries) = (hash, entries.to_vec());
                let group = WindowGroup { previous, entries };
                hash = group.hash();
                Arc::new(group)
            });
        let count = self.entries[kind].len() as u64;
        self.sum.windows[kind] =
            Vec::from_iter(groups).split_off(shape.groups(count).start as usize);
        WindowEnd { count, hash }
    }

    /// What reading `position` must give, if nothing before `oldest` is kept.
    pub fn read(&self, position: u64, oldest: u64) -> Read {
        let end = self.sum.statement.ledger.position;
        let mut blocks = self
            .blocks
            .iter()
            .filter(|(block, _)| !block.entries.is_empty());
        match blocks.find(|(block, _)| block.header.ledger.position > position.max(oldest)) {
            Some((block, batch)) if block.header.position <= position => {
                Read::Block(block.header.clone(), Some(batch.clone()))
            }
            Some((block, _)) => Read::Pruned {
                oldest: block.header.position,
            },
            None if position < end => Read::Pruned { oldest: end },
            None => Read::End,
        }
    }

    pub fn assert_served_by<D: Disk>(&self, log: &mut Log<D>) {
        for position in 0..=self.sum.statement.ledger.position {
            let expected = self.read(position, log.oldest());
            assert_eq!(
                block_on(log.read(position, true)).unwrap(),
                expected,
                "at {position}"
            );
        }
    }
}

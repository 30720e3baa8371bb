//! Checking a whole data directory without changing it.

use crate::catalog::Catalog;
use crate::file::{Directory, Name};
use crate::segment::{self, Replay, read_payload};
use crate::state::{Extent, Fold, Indexed, Item};
use crate::{Disk, Error, block_ranges, window};
use alea_wire::membership::Epoch;
use alea_wire::peer::Certificate;
use alea_wire::{Batch, Statement, Subject, WindowKind, chain};
use alea_wire::{Checkpoint, Digest, LedgerState, Parameters, ReplicaId, Round, Signature};
use std::collections::BTreeMap;

/// A report lists at most this many problems.
const PROBLEMS_MAX: usize = 100;

/// What [`verify`] found.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The ordered batches checked.
    pub blocks: u64,
    /// The transactions in them.
    pub transactions: u64,
    /// The checkpoints checked.
    pub checkpoints: u64,
    /// The position of the first transaction checked, or else the end of the log.
    pub oldest: u64,
    /// The end of the log.
    pub ledger: LedgerState,
    /// The log at the latest checkpoint with a good signature.
    pub signed: Option<LedgerState>,
    /// Whether the log ends in an unfinished commit. The next start cuts it; it is no problem.
    pub torn_tail: bool,
    /// The first hundred things that are wrong. The log is sound if there are none.
    pub problems: Vec<Error>,
}

/// Checks the directory of a stopped replica: checksums, digests, certificates, the hash chain,
/// checkpoints and the window. The log may have reached `epoch`, whose `parameters` these are.
/// `check_signature` says whether the cluster signed a subject with the key of an epoch.
///
/// Damage goes into the report. An error means that there is no log of this cluster to check.
pub async fn verify<D: Disk>(
    disk: D,
    parameters: Parameters,
    epoch: Epoch,
    check_signature: impl FnMut(Epoch, &Subject, &Signature) -> bool,
) -> Result<Report, Error> {
    let directory = Directory::new(disk).await?;
    let newest = segment::newest(&directory)?;
    let mut checker = Checker {
        directory: &directory,
        parameters,
        epoch,
        check_signature,
        report: Report::default(),
        replica: None,
        first_segment: newest,
        oldest: None,
        previous: None,
        states: BTreeMap::new(),
        hashes: BTreeMap::new(),
    };
    let sealed = match Replay::start(&directory, newest, epoch, (parameters, None)).await {
        Ok(replay) => {
            checker.replica = Some(replay.identity.replica);
            let catalog = Catalog::load(&directory, &replay).await;
            let listed = catalog.map_err(|problem| checker.note(problem));
            listed.map_or(replay.fold.state.sealed, |it| it.spans)
        }
        // It is reported below, and without its list of segments the rest cannot be judged.
        Err(Error::Damaged { .. }) => Vec::new(),
        Err(error) => return Err(error),
    };
    checker.first_segment = sealed.first().map_or(newest, |span| span.segment);
    let segments = sealed.iter().map(|s| (s.segment, Some(s.used_bytes)));
    for (segment, used_bytes) in segments.chain([(newest, None)]) {
        if let Err(problem) = checker.segment(segment, used_bytes).await {
            checker.previous = None;
            checker.note(problem);
        }
    }
    for name in directory.block_ranges().into_iter().rev() {
        if let Name::BlockRange(start, end) = name {
            checker.block_range(start, end).await;
        }
    }
    let mut report = checker.report;
    report.oldest = checker.oldest.unwrap_or(report.ledger.position);
    Ok(report)
}

struct Checker<'a, D, C> {
    directory: &'a Directory<D>,
    parameters: Parameters,
    epoch: Epoch,
    check_signature: C,
    report: Report,
    replica: Option<ReplicaId>,
    first_segment: u64,
    oldest: Option<u64>,
    /// The state at the end of the segment before, if that was readable.
    previous: Option<(Epoch, Statement)>,
    /// The recent states that a checkpoint may be of.
    states: BTreeMap<Round, Statement>,
    /// The log's hash at the positions where a block range may end.
    hashes: BTreeMap<u64, Digest>,
}

impl<D: Disk, C: FnMut(Epoch, &Subject, &Signature) -> bool> Checker<'_, D, C> {
    fn note(&mut self, problem: Error) {
        if self.report.problems.len() < PROBLEMS_MAX {
            self.report.problems.push(problem);
        }
    }

    fn note_at(&mut self, extent: Extent, what: &'static str) {
        self.note(Name::Segment(extent.segment).damaged(extent.offset, what));
    }

    async fn payload(&self, extent: Extent) -> Result<Option<Batch>, Error> {
        let handle = self.directory.open(Name::Segment(extent.segment)).await?;
        read_payload(&handle, extent).await
    }

    async fn segment(&mut self, segment: u64, used_bytes: Option<u64>) -> Result<(), Error> {
        let owner = (self.parameters, self.replica);
        let mut replay = Replay::start(self.directory, segment, self.epoch, owner).await?;
        let name = Name::Segment(segment);
        let start = replay.fold.statement();
        if Epoch::of(start.ledger.round) == replay.fold.state.epoch() {
            self.states.insert(start.ledger.round, start.clone());
        }
        (self.hashes).insert(start.ledger.position, start.ledger.log_hash);
        let checkpoint = replay.fold.state.checkpoint.as_ref();
        if let Some(checkpoint) = checkpoint {
            self.checkpoint(name, checkpoint);
        }
        let epoch = replay.fold.state.epoch();
        let is_signed = |it: &Checkpoint| !it.is_opening() && it.statement.ledger == start.ledger;
        let follows = |(before, end): &(Epoch, Statement)| match *before == epoch {
            true => *end == start,
            false => *before < epoch && end.ledger.log_hash == start.ledger.log_hash,
        };
        let opens = |(_, end): &(Epoch, Statement)| Epoch::of(end.ledger.round) < epoch;
        let jumped = checkpoint.is_some_and(is_signed)
            || (self.previous.as_ref()).is_some_and(|it| it.0 == epoch && opens(it));
        if !jumped && self.previous.as_ref().is_some_and(|it| !follows(it)) {
            self.note(name.damaged(0, "the snapshot does not follow the segment before"));
        }

        let inspect = |item: &Item, fold: &Fold| self.item(name, item, fold);
        let finished = replay.finish(used_bytes, inspect).await;
        let fold = &replay.fold;
        self.report.ledger = fold.state.statement.ledger;
        let mut requests = start.ledger.requests;
        for block in &fold.blocks {
            if segment > self.first_segment
                || block.header.ledger.round > fold.span.independent.round
            {
                self.block(block, requests).await;
            }
            let after = block.header.ledger;
            if after.round == fold.span.independent.round {
                self.hashes.insert(after.position, after.log_hash);
            }
            requests = after.requests;
        }
        finished?;
        self.states = self.states.split_off(&start.ledger.round);
        self.previous = Some((epoch, fold.statement()));
        if used_bytes.is_some() {
            return Ok(());
        }

        self.report.torn_tail = replay.torn;
        for extent in fold.state.slots.iter().filter_map(|held| held.payload) {
            if self.payload(extent).await?.is_none() {
                self.note_at(extent, "an undelivered batch does not match its digest");
            }
        }
        let end = fold.statement();
        window::load(self.directory, &self.parameters, &fold.windows, &end).await?;
        Ok(())
    }

    /// Checks that a block range leads to the hash of what follows it. If that is not kept, nothing
    /// ties the block range to a signature, and it does not count as checked.
    async fn block_range(&mut self, start: u64, end: u64) {
        let headers = match block_ranges::load(self.directory, start..end).await {
            Ok(checked) => checked.headers,
            Err(problem) => return self.note(problem),
        };
        let Some(&known) = self.hashes.get(&end) else {
            return;
        };
        if headers.last().map(|last| last.ledger.log_hash) != Some(known) {
            let what = "the blocks do not lead to those after them";
            return self.note(Name::BlockRange(start, end).damaged(0, what));
        }
        self.hashes.insert(start, headers[0].previous);
        self.report.blocks += headers.len() as u64;
        self.report.transactions += end - start;
        self.oldest = Some(self.oldest.map_or(start, |oldest| oldest.min(start)));
    }

    fn item(&mut self, name: Name, item: &Item, fold: &Fold) {
        match item {
            Item::Ordered(block) => {
                let ledger = fold.state.statement.ledger;
                self.states.insert(ledger.round, fold.statement());
                if fold.windows[WindowKind::Requests].open.hash() != block.window_hash
                    || chain(block.header.previous, &block.entries) != ledger.log_hash
                {
                    self.note(name.damaged(0, "a block's entries do not match its hashes"));
                }
            }
            Item::Keyed(_) => {
                (self.states).insert(fold.state.statement.ledger.round, fold.statement());
            }
            Item::Certificate(cert) if self.is_false(fold.state.epoch(), cert) => {
                self.note(name.damaged(0, "an undelivered batch's proof is false"));
            }
            Item::Checkpoint(checkpoint) => self.checkpoint(name, checkpoint),
            _ => {}
        }
    }

    fn is_false(&mut self, epoch: Epoch, cert: &Certificate) -> bool {
        !(self.check_signature)(epoch, &cert.subject(), &cert.signature)
    }

    fn checkpoint(&mut self, name: Name, checkpoint: &Checkpoint) {
        let (ledger, subject) = (checkpoint.statement.ledger, checkpoint.statement.subject());
        if checkpoint.is_opening() {
            return;
        }
        let is_signed =
            (self.check_signature)(Epoch::of(ledger.round), &subject, &checkpoint.signature);
        let differs = |own: &Statement| checkpoint.statement.with_reconfig(None) != *own;
        self.report.checkpoints += 1;
        if !is_signed {
            self.note(name.damaged(0, "a checkpoint's signature is false"));
        } else if self.states.get(&ledger.round).is_some_and(differs) {
            self.note(name.damaged(0, "the log differs from a signed checkpoint"));
        } else if self
            .report
            .signed
            .is_none_or(|signed| signed.round < ledger.round)
        {
            self.report.signed = Some(ledger);
        }
    }

    /// Checks a block that follows `requests` ordered requests.
    async fn block(&mut self, block: &Indexed, requests: u64) {
        let (cert, header, extent) = (&block.cert, &block.header, block.payload);
        self.oldest.get_or_insert(header.position);
        self.report.blocks += 1;
        self.report.transactions += header.ledger.position - header.position;
        if self.is_false(Epoch::of(header.ledger.round), cert) {
            self.note_at(extent, "an ordered batch's proof is false");
        }

        let batch = match self.payload(extent).await {
            Ok(Some(batch)) => batch,
            Ok(None) => {
                return self.note_at(extent, "an ordered batch does not match its digest");
            }
            Err(problem) => return self.note(problem),
        };
        let entries = header.entries(&batch);
        let added = batch
            .requests_except(&header.skipped)
            .map(|(_, it)| u64::from(it.transactions));
        let position = added.fold(header.position, u64::saturating_add);
        let chained = chain(header.previous, &entries) == header.ledger.log_hash
            && position == header.ledger.position
            && entries.len() as u64 == header.ledger.requests - requests;
        if !chained {
            self.note_at(extent, "an ordered batch does not give its block's hash");
        }
    }
}

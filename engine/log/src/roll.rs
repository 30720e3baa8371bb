//! Starting a new segment: when one is full, to prune, to jump, or to turn to the next epoch.
//!
//! After a turn the new segment has the new epoch's owner, and no slots or votes. Older segments
//! still serve readers, backfill and repairs, but no peer asks for their slots again.

use crate::caches::keep;
use crate::file::{Directory, Name, PAGE, paged};
use crate::frame::{Kind, Label, Salt, UNSALTED, write_derived};
use crate::log::Tail;
use crate::reconfigs::ReconfigStates;
use crate::retention::Spare;
use crate::segment::{Owner, first_commit};
use crate::state::{Extent, Fold, Item, Snapshot};
use crate::window::{Files, Unfiled};
use crate::{Disk, Error, Identity, Log};
use alea_wire::membership::Handover;
use alea_wire::store::Fence;
use alea_wire::{Checkpoint, Parameters, Version, WindowKind, Windows};

/// The epoch that a log is to be opened in, if that is not the first.
#[derive(Clone, Debug)]
pub struct Turn<'a> {
    /// What began it.
    pub handover: &'a Handover,
    /// What the replica may have signed in it. It counts only if the log is not in it yet.
    pub fence: Fence,
}

impl Turn<'_> {
    fn version(&self) -> Version {
        self.handover.epoch_config.version.into()
    }

    /// A log that lacks the end of the epoch before keeps its state, and must jump to go on.
    fn apply(&self, state: &mut Snapshot) -> Result<(), Error> {
        let (last, opening) = (&self.handover.checkpoint.statement, self.handover.opening());
        let (own, heads) = (&mut state.statement, opening.statement.bare().heads);
        if own.ledger.round > last.ledger.round
            || (own.ledger.round == last.ledger.round && own.ledger != last.ledger)
        {
            return Err(Error::PastHandover);
        }
        let supplement = own.supplement();
        own.heads = heads;
        *own = own.clone().with(supplement);
        state.delivered = opening.statement.ledger.round;
        (state.slots, state.votes) = Default::default();
        state.fence = self.fence.clone();
        if own.ledger == last.ledger {
            *own = opening.statement.clone();
            state.checkpoint = Some(opening);
        }
        Ok(())
    }
}

/// What a new segment starts from.
pub(crate) enum Start<'a> {
    /// The state at the end of the one before.
    Same,
    /// A checkpoint, and its windows.
    Jump(&'a Checkpoint, &'a Windows),
    /// A new epoch, and whose log it is there.
    Turn(Identity, &'a Turn<'a>),
}

impl<D: Disk> Log<D> {
    /// Applies retention now.
    pub(crate) async fn prune(&mut self) -> Result<(), Error> {
        self.begin_write()?;
        if self.apply_retention(&self.snapshot()).await? {
            self.remove_unused(Spare::Remove).await?;
            self.roll(Start::Same).await?;
        }
        self.stopped = false;
        Ok(())
    }

    /// Seals the current segment and starts the next.
    pub(crate) async fn roll(&mut self, start: Start<'_>) -> Result<(), Error> {
        let parameters = self.identity.parameters;
        let mut state = self.snapshot();
        let windows = match start {
            Start::Same | Start::Turn(..) => self.fold.windows.clone(),
            Start::Jump(checkpoint, windows) => {
                apply_jump(&parameters, &mut state, checkpoint, windows)?
            }
        };
        let covered = self.covered(&state);
        for kind in WindowKind::ALL {
            let from = (self.fold.windows[kind].first()).max(self.first_kept_group(&covered, kind));
            let files = Files::new(&parameters, kind);
            files.store(&self.directory, &windows[kind], from).await?;
        }

        let mut span = self.fold.span.clone();
        span.used_bytes = self.tail.next.offset;
        // A segment that ends early may have zeros ahead, or be a recycled one.
        let ends_early = !matches!(start, Start::Same);
        span.file_bytes = match ends_early {
            true => span.used_bytes,
            false => self.tail.handle.size,
        };
        // The segment of a log that was never opened holds nothing.
        if span.salt != UNSALTED {
            self.catalog.spans.push(span.clone());
        }
        self.apply_retention(&state).await?;
        state.forget_old_votes(&parameters);
        let mut reconfigs = self.fold.reconfigs.clone();
        if let Start::Turn(identity, turn) = start {
            turn.apply(&mut state)?;
            (self.identity, self.version, reconfigs) =
                (identity, turn.version(), ReconfigStates::default());
        }
        self.catalog.forget_heads_before(state.epoch());
        state.sealed = self.catalog.store(&self.directory).await?;

        let [requests, keyed] = windows.map(|window| window.open);
        state.open_group = requests;
        let mut rest = Vec::from_iter(
            reconfigs
                .0
                .into_iter()
                .map(|it| Item::ReconfigState(it.0, it.1)),
        );
        if keyed != Default::default() {
            rest.push(Item::OpenKeyed(Box::new(keyed)));
        }
        if self.catalog.spans.len() > state.sealed.len() {
            rest.push(Item::OldestSegment(self.catalog.spans[0].segment));
        }
        let exhausted = Error::Refused("a segment after the last number");
        let segment = span.segment.checked_add(1).ok_or(exhausted)?;
        let hash = blake3::keyed_hash(&self.options.seed, &span.salt);
        let salt = std::array::from_fn(|index| hash.as_bytes()[index]);
        let (tail, fold) = begin_segment(
            &self.directory,
            self.identity,
            self.version,
            segment,
            salt,
            (state, rest),
        )
        .await?;
        let mut sealed = std::mem::replace(&mut self.tail, tail).handle;
        if sealed.size > span.file_bytes {
            sealed.truncate(span.file_bytes).await?;
        }
        let Fold {
            blocks, subtree, ..
        } = std::mem::replace(&mut self.fold, fold);
        self.remove_unused(Spare::Keep).await?;
        if span.salt != UNSALTED {
            let (name, label) = (Name::Index(span.segment), span.label(Kind::Index));
            write_derived(&self.directory, name, label, &blocks).await?;
            if self.version.has_tree() {
                let (name, label) = (Name::Tree(span.segment), span.label(Kind::Tree));
                write_derived(&self.directory, name, label, &subtree).await?;
            }
            keep(&mut self.caches.indexes, span.segment, blocks);
        }
        Ok(())
    }
}

fn apply_jump(
    parameters: &Parameters,
    state: &mut Snapshot,
    checkpoint: &Checkpoint,
    windows: &Windows,
) -> Result<[Unfiled; 2], Error> {
    if !checkpoint.statement.fits(parameters.committee) {
        return Err(Error::Refused("a jump to another cluster"));
    }
    let (old, new) = (&state.statement, checkpoint.statement.with_reconfig(None));
    let window = |kind| {
        let end = Some(new.window(kind)).filter(|end| end.count >= old.window(kind).count);
        Unfiled::of(parameters.shape(kind), end?, &windows[kind])
    };
    let forward =
        new.ledger.round >= old.ledger.round && new.ledger.position >= old.ledger.position;
    let (true, [Some(requests), Some(keyed)]) = (forward, WindowKind::ALL.map(window)) else {
        return Err(Error::Refused("a jump backwards or with the wrong window"));
    };
    state
        .slots
        .retain(|held| held.slot >= new.heads[held.queue.index()]);
    state.delivered = state.delivered.max(new.ledger.round);
    state.statement = new;
    state.checkpoint = Some(checkpoint.clone());
    Ok([requests, keyed])
}

/// Writes a segment's beginning, a snapshot and the items that belong to it, into the spare file.
/// Only then does that get its name.
pub(crate) async fn begin_segment<D: Disk>(
    directory: &Directory<D>,
    identity: Identity,
    version: Version,
    segment: u64,
    salt: Salt,
    (state, rest): (Snapshot, Vec<Item>),
) -> Result<(Tail<D::File>, Fold), Error> {
    // The snapshot may refer to new window and catalog files, and the spare must have lost its old name.
    directory.sync().await?;

    // Carrying old batches forward means that no undelivered slot holds retention back.
    let mut items = vec![Item::Snapshot(Box::new(state.clone()))];
    items.extend(rest);
    let mut carried: Vec<Extent> = Vec::new();
    for held in &state.slots {
        if let Some(extent) = held
            .payload
            .filter(|e| e.segment < segment.saturating_sub(1))
        {
            carried.push(extent);
            items.push(Item::Batch {
                queue: held.queue,
                slot: held.slot,
                signed: false,
                digest: extent.digest,
                bytes: extent.bytes,
            });
        }
    }
    let label = first_commit(salt);
    let frame = label.frame(&items, items.iter().map(Item::payload_bytes).sum());
    let mut fold = Fold::new(identity.parameters, version, state, segment, salt);
    let mut end = PAGE + paged(frame.len() as u64);
    for item in &items[1..] {
        fold.apply(item, end).map_err(Error::Refused)?;
        end += item.payload_bytes();
    }

    let mut handle = directory.open_or_create(Name::Spare).await?;
    let mut writer = handle.writer(0, end);
    let owner = Owner::new(&identity.parameters, identity.replica);
    let first = Label::first(Kind::Segment(version), salt, segment);
    writer.put_paged(&first.frame(&owner, 0)).await?;
    writer.put_paged(&frame).await?;
    for extent in carried {
        // Damage is copied as it is. It can be repaired once the batch is ordered.
        let source = directory.open(Name::Segment(extent.segment)).await?;
        let bytes = source.read(extent.offset, extent.bytes.into()).await?;
        writer.put_paged(&bytes).await?;
    }
    handle.sync().await?;
    handle.name = Name::Segment(segment);
    directory.rename(Name::Spare, handle.name).await?;
    directory.sync().await?;
    let tail = Tail {
        handle,
        next: Label {
            sequence: 1,
            offset: end,
            ..label
        },
        base: end,
        unsealed: false,
    };
    Ok((tail, fold))
}

//! Starting a new segment.

use crate::epochs::{Annexes, Turn};
use crate::file::{Directory, Name, PAGE, paged};
use crate::frame::{Label, Salt};
use crate::log::Tail;
use crate::retention::Spare;
use crate::segment::{Owner, first_commit, segment_label};
use crate::state::{Extent, Fold, Item, Snapshot};
use crate::{Disk, Error, Identity, Log, window};
use alea_wire::{Checkpoint, Parameters, Version, WindowGroup};
use std::sync::Arc;

/// The salt of a log that was created but never opened. Nothing is appended under it.
pub(crate) const UNSALTED: Salt = [0; 16];

/// What a new segment starts from.
pub(crate) enum Start<'a> {
    /// The state at the end of the one before.
    Same,
    /// A checkpoint, and its window.
    Jump(&'a Checkpoint, &'a [Arc<WindowGroup>]),
    /// A new epoch, and whose log it is there.
    Turn(Identity, &'a Turn<'a>),
}

impl<D: Disk> Log<D> {
    /// Seals the current segment and starts the next.
    pub(crate) async fn roll(&mut self, start: Start<'_>) -> Result<(), Error> {
        let parameters = self.identity.parameters;
        let stored = window::groups_stored(&parameters, &self.fold);
        let mut state = self.fold.state.clone();
        state.statement = self.fold.statement();
        let (first_group, groups) = match start {
            Start::Same | Start::Turn(..) => (stored, &self.fold.full_groups[..]),
            Start::Jump(checkpoint, window) => {
                apply_jump(&parameters, &mut state, checkpoint, window)?;
                let requests = state.statement.ledger.requests;
                (parameters.first_window_group(requests), window)
            }
        };
        let requests = state.statement.ledger.requests;
        let from = stored.max(self.first_kept_group(&state));
        let missing = from..requests / parameters.window_group();
        let groups = (first_group..).zip(groups.iter().map(|group| &**group));
        let groups: Vec<_> = groups.filter(|(n, _)| missing.contains(n)).collect();
        window::store(&self.directory, &parameters, &groups).await?;

        let mut span = self.fold.span.clone();
        span.used_bytes = self.tail.next.offset;
        span.file_bytes = self.tail.handle.size;
        // The segment of a log that was never opened holds nothing.
        if span.salt != UNSALTED {
            state.sealed.push(span.clone());
        }
        let (pruned, wanted) = self.prunable(&state, self.options.retention_bytes, false);
        self.cover.want(wanted);
        let last_pruned = state.sealed.drain(..pruned).next_back();
        (self.prune_stretches(self.options.retention_bytes, last_pruned.as_ref())).await?;
        state.forget_old_votes(&parameters);
        let mut annexes = self.fold.annexes.clone();
        if let Start::Turn(identity, turn) = start {
            turn.apply(&mut state)?;
            (self.identity, self.version, annexes) = (identity, turn.version(), Annexes::default());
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
            (state, annexes),
        )
        .await?;
        self.tail = tail;
        let Fold { blocks, grove, .. } = std::mem::replace(&mut self.fold, fold);
        self.remove_unused(Spare::Keep).await?;
        if span.salt != UNSALTED {
            self.write_index(&span, &blocks).await?;
            if self.version.has_tree() {
                self.write_grove(&span, &grove).await?;
            }
            self.caches.keep_index(span.segment, blocks);
        }
        Ok(())
    }
}

fn apply_jump(
    parameters: &Parameters,
    state: &mut Snapshot,
    checkpoint: &Checkpoint,
    window: &[Arc<WindowGroup>],
) -> Result<(), Error> {
    if !checkpoint.statement.fits(parameters.committee) {
        return Err(Error::Refused("a jump to another cluster"));
    }
    let (old, tree) = (&state.statement, checkpoint.statement.supplement().tree);
    let new = checkpoint.statement.clone().with(&tree, None);
    let forward = new.ledger.round >= old.ledger.round
        && new.ledger.requests >= old.ledger.requests
        && new.ledger.position >= old.ledger.position;
    if !forward || !window::matches(parameters, &new, window) {
        return Err(Error::Refused("a jump backwards or with the wrong window"));
    }
    state.open_group = match window.last() {
        Some(last) if (last.entries.len() as u64) < parameters.window_group() => (**last).clone(),
        _ => WindowGroup {
            previous: new.window_hash,
            entries: Vec::new(),
        },
    };
    state
        .slots
        .retain(|held| held.slot >= new.heads[held.queue.index()]);
    state.delivered = state.delivered.max(new.ledger.round);
    state.statement = new;
    state.checkpoint = Some(checkpoint.clone());
    Ok(())
}

/// Writes a segment's beginning into the spare file, and only then gives it its name.
pub(crate) async fn begin_segment<D: Disk>(
    directory: &Directory<D>,
    identity: Identity,
    version: Version,
    segment: u64,
    salt: Salt,
    (state, annexes): (Snapshot, Annexes),
) -> Result<(Tail<D::File>, Fold), Error> {
    // The snapshot may refer to new window files, and the spare must have lost its old name.
    directory.sync().await?;

    // Carrying old batches forward means that no undelivered slot holds retention back.
    let mut items = vec![Item::Snapshot(Box::new(state.clone()))];
    items.extend((annexes.0.into_iter()).map(|(round, bytes)| Item::Annex(round, bytes)));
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
    writer
        .put_paged(&segment_label(version, segment, salt).frame(&owner, 0))
        .await?;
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

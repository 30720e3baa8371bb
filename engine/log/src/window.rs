//! The deduplication window's files. They outlive the segments their entries came from.
//!
//! Each full group has a fixed place and is written once. The short last group is in the snapshot.

use crate::file::{Directory, Name, paged};
use crate::frame::{HEADER_BYTES, Kind, Label, Reader};
use crate::state::Fold;
use crate::{Disk, Error};
use alea_wire::{Entry, Parameters, Statement, WindowGroup};
use std::sync::Arc;

/// An archived group's previous hash, and its list's pointer and length.
const GROUP_OVERHEAD_BYTES: u64 = 40;

/// The number of the file that holds `group`. A file holds about a quarter of the window.
pub(crate) fn file_of(parameters: &Parameters, group: u64) -> u64 {
    group / groups_per_file(parameters)
}

fn groups_per_file(parameters: &Parameters) -> u64 {
    (parameters.window / parameters.window_group() / 4).max(4)
}

/// The pages that a full group's frame takes.
fn stride(parameters: &Parameters) -> u64 {
    let entry_bytes = parameters.window_group() * Entry::BYTES as u64;
    paged(HEADER_BYTES as u64 + GROUP_OVERHEAD_BYTES + entry_bytes)
}

fn label(parameters: &Parameters, group: u64) -> Label {
    Label {
        kind: Kind::WindowGroup,
        salt: [0; 16],
        sequence: group,
        offset: group % groups_per_file(parameters) * stride(parameters),
    }
}

/// The number of groups that were full when the fold's segment began.
pub(crate) fn groups_stored(parameters: &Parameters, fold: &Fold) -> u64 {
    let full = fold.state.statement.ledger.requests / parameters.window_group();
    full - fold.full_groups.len() as u64
}

/// Writes and syncs full, numbered groups, given in order. After a jump they are the whole window,
/// so each is encoded only when its turn comes.
pub(crate) async fn store<D: Disk>(
    directory: &Directory<D>,
    parameters: &Parameters,
    groups: &[(u64, &WindowGroup)],
) -> Result<(), Error> {
    for run in groups.chunk_by(|a, b| file_of(parameters, a.0) == file_of(parameters, b.0)) {
        let name = Name::Window(file_of(parameters, run[0].0));
        let mut handle = directory.open_or_create(name).await?;
        let bytes = run.len() as u64 * stride(parameters);
        let mut writer = handle.writer(label(parameters, run[0].0).offset, bytes);
        for &(number, group) in run {
            let frame = label(parameters, number).frame(group, 0);
            debug_assert_eq!(paged(frame.len() as u64), stride(parameters));
            writer.put_paged(&frame).await?;
        }
        handle.sync().await?;
    }
    Ok(())
}

/// The whole window, checked against the fold's window hash.
pub(crate) async fn load<D: Disk>(
    directory: &Directory<D>,
    parameters: &Parameters,
    fold: &Fold,
) -> Result<Vec<Arc<WindowGroup>>, Error> {
    let first = parameters.first_window_group(fold.state.statement.ledger.requests);
    let stored = groups_stored(parameters, fold);
    let mut groups = Vec::new();
    let mut open: Option<Reader<D::File>> = None;
    for group in first..stored {
        let name = Name::Window(file_of(parameters, group));
        let mut reader = match open.take() {
            Some(reader) if reader.handle.name == name => reader,
            _ => Reader::new(directory.open(name).await?),
        };
        groups.push(Arc::new(reader.expect(label(parameters, group)).await?));
        open = Some(reader);
    }
    let expired = first.saturating_sub(stored) as usize;
    groups.extend(fold.full_groups.iter().skip(expired).cloned());
    if !fold.state.open_group.entries.is_empty() {
        groups.push(Arc::new(fold.state.open_group.clone()));
    }
    if !matches(parameters, &fold.state.statement, &groups) {
        let name = Name::Window(file_of(parameters, first));
        let offset = label(parameters, first).offset;
        return Err(name.damaged(offset, "the window does not match its hash"));
    }
    Ok(groups)
}

/// The group of this number, if the log has come so far. One that is gone counts as damaged.
pub(crate) async fn find<D: Disk>(
    directory: &Directory<D>,
    parameters: &Parameters,
    fold: &Fold,
    number: u64,
) -> Result<Option<WindowGroup>, Error> {
    let Some(index) = number.checked_sub(groups_stored(parameters, fold)) else {
        let name = Name::Window(file_of(parameters, number));
        let mut reader = Reader::new(directory.open(name).await?);
        return reader.expect(label(parameters, number)).await.map(Some);
    };
    let full = fold.full_groups.iter().map(|group| &**group);
    let mut unfiled = full.chain([&fold.state.open_group]);
    Ok(unfiled.nth(index as usize).cloned())
}

/// Whether `groups` are the window that `statement` describes.
pub(crate) fn matches(
    parameters: &Parameters,
    statement: &Statement,
    groups: &[Arc<WindowGroup>],
) -> bool {
    let size = parameters.window_group();
    let requests = statement.ledger.requests;
    let mut left = requests - parameters.first_window_group(requests) * size;
    let mut hash = groups
        .first()
        .map(|first| first.previous)
        .unwrap_or_default();
    for group in groups {
        if left == 0 || group.entries.len() as u64 != left.min(size) || group.previous != hash {
            return false;
        }
        left -= group.entries.len() as u64;
        hash = group.hash();
    }
    left == 0 && hash == statement.window_hash
}

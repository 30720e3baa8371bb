//! Reading a segment: its identity, its commits in order, and its payloads.

use crate::file::{Directory, Handle, Name, PAGE};
use crate::frame::{Header, Kind, Label, Reader, Salt};
use crate::state::{Extent, Fold, Item};
use crate::{Disk, Error, File};
use alea_wire::membership::Epoch;
use alea_wire::{Batch, ClusterId, Parameters, Preset, ReplicaId, Stored, Version};
use rkyv::{Archive, Deserialize, Serialize};

/// Whose log it is. A log opens only under the identity it was created with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The cluster.
    pub parameters: Parameters,
    /// The replica.
    pub replica: ReplicaId,
}

/// The body of a segment's first frame.
#[derive(Archive, Serialize, Deserialize, Clone, Copy, Debug)]
pub(crate) struct Owner {
    cluster: ClusterId,
    replicas: u16,
    pub replica: ReplicaId,
    preset: Preset,
    window: u64,
    batch_bytes_max: u64,
}

impl Stored for Owner {}

impl Owner {
    pub fn new(parameters: &Parameters, replica: ReplicaId) -> Self {
        Self {
            cluster: parameters.cluster,
            replicas: parameters.committee.size() as u16,
            replica,
            preset: parameters.preset,
            window: parameters.window,
            batch_bytes_max: parameters.batch_bytes_max as u64,
        }
    }

    /// The identity in the segment's own epoch, in the cluster of `parameters`.
    fn identity(&self, parameters: Parameters) -> Option<Identity> {
        let parameters = Parameters {
            committee: parameters.committee.resized(self.replicas.into())?,
            batch_bytes_max: self.batch_bytes_max.try_into().ok()?,
            ..parameters
        };
        let replica = self.replica;
        Some(Identity {
            parameters,
            replica,
        })
    }

    fn settings(&self) -> [(&'static str, String); 6] {
        [
            ("cluster id", self.cluster.to_string()),
            ("replica count", self.replicas.to_string()),
            ("replica id", self.replica.to_string()),
            ("preset", self.preset.to_string()),
            ("window", self.window.to_string()),
            ("batch_bytes_max", self.batch_bytes_max.to_string()),
        ]
    }

    fn must_be(&self, expected: &Self) -> Result<(), Error> {
        let mut pairs = self.settings().into_iter().zip(expected.settings());
        match pairs.find(|(found, expected)| found != expected) {
            None => Ok(()),
            Some(((what, found), (_, expected))) => Err(Error::Mismatch {
                what,
                found,
                expected,
            }),
        }
    }
}

/// The label of a segment's first commit, which holds the snapshot.
pub(crate) fn first_commit(salt: Salt) -> Label {
    Label {
        kind: Kind::Commit,
        salt,
        sequence: 0,
        offset: PAGE,
    }
}

/// The number of the newest segment.
pub(crate) fn newest(directory: &Directory<impl Disk>) -> Result<u64, Error> {
    // An index is written after the next segment is in place, so it betrays the loss of that one.
    let numbers = directory
        .names(..)
        .into_iter()
        .filter_map(|name| match name {
            Name::Segment(number) => Some(number),
            Name::Index(number) | Name::Tree(number) => Some(number.saturating_add(1)),
            Name::Catalog(_) | Name::Window(..) | Name::BlockRange(..) => Some(0),
            Name::Spare | Name::Draft => None,
        });
    numbers.max().ok_or(Error::NotInitialised)
}

/// What a segment's first header says.
pub(crate) async fn version_and_salt<F: File>(
    reader: &mut Reader<F>,
) -> Result<(Version, Salt), Error> {
    let (header, name) = (reader.header(0).await?, reader.handle.name);
    let header = header.ok_or_else(|| name.damaged(0, "the header fails its checksum"))?;
    let version = Version::new(header.version.into()).ok_or(Error::Version(header.version))?;
    Ok((version, header.salt))
}

/// The batch at `extent`, or none if the bytes there are not that batch.
pub(crate) async fn read_payload<F: File>(
    handle: &Handle<F>,
    extent: Extent,
) -> Result<Option<Batch>, Error> {
    match handle.read(extent.offset, extent.bytes.into()).await {
        // The extent bounds the number of requests.
        Ok(bytes) => Ok(Batch::validate(bytes, usize::MAX)
            .ok()
            .filter(|batch| batch.digest() == extent.digest)),
        Err(Error::Damaged { .. }) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Folds one segment, commit by commit.
pub(crate) struct Replay<F> {
    pub reader: Reader<F>,
    pub identity: Identity,
    pub version: Version,
    pub fold: Fold,
    /// The label of the next commit.
    pub next: Label,
    /// Where the first commit ends.
    pub base: u64,
    /// Whether the last commit folded holds records.
    pub unsealed: bool,
    /// Whether the segment ends in the remains of a commit.
    pub torn: bool,
}

impl<F: File> Replay<F> {
    /// Reads up to the end of the snapshot. Without `replica`, any replica's segment will do. One
    /// from before `epoch` must match only in what no change of epoch alters.
    pub async fn start<D: Disk<File = F>>(
        directory: &Directory<D>,
        segment: u64,
        epoch: Epoch,
        (parameters, replica): (Parameters, Option<ReplicaId>),
    ) -> Result<Self, Error> {
        let name = Name::Segment(segment);
        let mut reader = Reader::open(directory, name).await?;
        let (version, salt) = version_and_salt(&mut reader).await?;
        let label = Label::first(Kind::Segment(version), salt, segment);
        let owner: Owner = reader.expect(label).await?;
        let identity = owner.identity(parameters);
        let identity = identity.ok_or_else(|| name.damaged(0, "the header names no cluster"))?;
        owner.must_be(&Owner::new(&identity.parameters, identity.replica))?;

        let next = first_commit(salt);
        let bad_snapshot = || name.damaged(next.offset, "the snapshot cannot be read");
        let frame = reader.frame::<Vec<Item>>(next).await?;
        let (header, items) = frame.ok_or_else(bad_snapshot)?;
        let mut items = items.into_iter();
        let state = match items.next() {
            Some(Item::Snapshot(state)) if state.is_sound(&identity.parameters, segment) => *state,
            _ => return Err(bad_snapshot()),
        };
        if state.epoch() > epoch {
            return Err(Error::Mismatch {
                what: "epoch",
                found: state.epoch().to_string(),
                expected: epoch.to_string(),
            });
        } else if state.epoch() == epoch {
            owner.must_be(&Owner::new(&parameters, replica.unwrap_or(owner.replica)))?;
        }
        let mut replay = Self {
            reader,
            identity,
            version,
            fold: Fold::new(identity.parameters, version, state, segment, salt),
            next,
            base: header.end(),
            unsealed: false,
            torn: false,
        };
        replay.apply(header, items.as_slice(), |_, _| {})?;
        if !replay.fold.has_sound_windows() {
            return Err(bad_snapshot());
        }
        replay.unsealed = false;
        Ok(replay)
    }

    /// Folds the rest, showing `inspect` each item and the state after it. `used_bytes` says where
    /// a sealed segment ends. The newest ends at its first bad commit, if none comes later.
    pub async fn finish(
        &mut self,
        used_bytes: Option<u64>,
        mut inspect: impl FnMut(&Item, &Fold),
    ) -> Result<(), Error> {
        let name = self.reader.handle.name;
        while used_bytes.is_none_or(|end| self.next.offset < end) {
            let Label { offset, salt, .. } = self.next;
            let Some((header, items)) = self.reader.frame::<Vec<Item>>(self.next).await? else {
                if used_bytes.is_some() || self.reader.any_after(offset, salt).await? {
                    return Err(name.damaged(offset, "a commit fails its checksum"));
                }
                self.torn = (self.reader.header(offset).await?).is_some_and(|h| h.salt == salt);
                break;
            };
            if used_bytes.is_none() && self.is_torn(header, &items).await? {
                self.torn = true;
                break;
            }
            self.apply(header, &items, &mut inspect)?;
        }
        Ok(())
    }

    /// A commit with another after it was synced, so a bad payload in it is damage, not a tear.
    async fn is_torn(&mut self, header: Header, items: &[Item]) -> Result<bool, Error> {
        let salt = header.salt;
        if header.payload_bytes == 0
            || (self.reader.header(header.end()).await?).is_some_and(|h| h.salt == salt)
        {
            return Ok(false);
        }
        let mut whole = header.end() <= self.reader.handle.size;
        let mut offset = header.payload_offset();
        for item in items {
            if let (true, &Item::Batch { digest, bytes, .. }) = (whole, item) {
                let extent = Extent {
                    segment: self.fold.span.segment,
                    offset,
                    bytes,
                    digest,
                };
                whole = read_payload(&self.reader.handle, extent).await?.is_some();
                offset += item.payload_bytes();
            }
        }
        Ok(!whole && !self.reader.any_after(self.next.offset, salt).await?)
    }

    fn apply(
        &mut self,
        header: Header,
        items: &[Item],
        mut inspect: impl FnMut(&Item, &Fold),
    ) -> Result<(), Error> {
        let Handle { name, size, .. } = self.reader.handle;
        let damaged = |what| name.damaged(self.next.offset, what);
        let payload_bytes: u64 = items.iter().map(Item::payload_bytes).sum();
        if payload_bytes != header.payload_bytes || header.end() > size {
            return Err(damaged("a commit's payloads do not fit"));
        }
        let mut offset = header.payload_offset();
        for item in items {
            self.fold.apply(item, offset).map_err(damaged)?;
            inspect(item, &self.fold);
            offset += item.payload_bytes();
        }
        self.next.offset = header.end();
        self.next.sequence += 1;
        self.unsealed = !items.is_empty();
        Ok(())
    }
}

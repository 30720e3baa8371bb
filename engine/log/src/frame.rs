//! Frames: the checksummed unit that every file of the log is made of.

use crate::file::{Directory, Handle, Name, PAGE, paged};
use crate::{Disk, Error, File, PIECE_BYTES_MAX};
use alea_wire::{BatchBuffer, Stored, Version};

/// A log has the version of its cluster's rules, in the first frame of each segment. This is the
/// version in every other frame, whose layout has not changed.
const FRAME_VERSION: Version = Version::One;

pub(crate) const HEADER_BYTES: usize = 64;
const MAGIC: [u8; 4] = *b"ALOG";
const BODY_CHECKSUM_AT: usize = 56;
const HEADER_CHECKSUM_AT: usize = 60;

pub(crate) type Salt = [u8; 16];

/// The salt of the files that belong to no segment, and of a log that was created but never opened.
/// Nothing is appended under it.
pub(crate) const UNSALTED: Salt = [0; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Segment(Version),
    Commit,
    Index,
    WindowGroup,
    BlockRange,
    Tree,
    Catalog,
}

impl Kind {
    /// The version and the kind, as a header has them.
    fn fields(self) -> [u16; 2] {
        let (version, number) = match self {
            Self::Segment(version) => (version, 1),
            Self::Commit => (FRAME_VERSION, 2),
            Self::Index => (FRAME_VERSION, 3),
            Self::WindowGroup => (FRAME_VERSION, 4),
            Self::BlockRange => (FRAME_VERSION, 5),
            Self::Tree => (FRAME_VERSION, 6),
            Self::Catalog => (FRAME_VERSION, 7),
        };
        [version as u16, number]
    }
}

/// What a frame says it is. A reader compares it with what it expects at that place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    pub kind: Kind,
    pub salt: Salt,
    pub sequence: u64,
    pub offset: u64,
}

impl Label {
    /// The label of a file's first frame.
    pub fn first(kind: Kind, salt: Salt, sequence: u64) -> Self {
        Self {
            kind,
            salt,
            sequence,
            offset: 0,
        }
    }

    /// The header and body of a frame that `payload_bytes` of payload pages will follow.
    pub fn frame(self, body: &impl Stored, payload_bytes: u64) -> Vec<u8> {
        let body = body.to_stored();
        let mut bytes = Vec::with_capacity(HEADER_BYTES + body.len());
        bytes.extend(MAGIC);
        bytes.extend(self.kind.fields().into_iter().flat_map(u16::to_le_bytes));
        bytes.extend(self.salt);
        for field in [self.sequence, self.offset, body.len() as u64, payload_bytes] {
            bytes.extend(field.to_le_bytes());
        }
        bytes.resize(HEADER_BYTES, 0);
        bytes.extend_from_slice(&body);
        set_checksums(&mut bytes);
        bytes
    }
}

/// Fills in the checksums of the frame that `bytes` start with, if they start with one.
pub(crate) fn set_checksums(bytes: &mut [u8]) {
    if bytes.len() < HEADER_BYTES || !bytes.starts_with(&MAGIC) {
        return;
    }
    let (header, rest) = bytes.split_at_mut(HEADER_BYTES);
    let body_bytes = u64::from_le_bytes(field(header, 40)).min(rest.len() as u64);
    let checksum = crc32fast::hash(&rest[..body_bytes as usize]);
    header[BODY_CHECKSUM_AT..HEADER_CHECKSUM_AT].copy_from_slice(&checksum.to_le_bytes());
    let checksum = crc32fast::hash(&header[..HEADER_CHECKSUM_AT]);
    header[HEADER_CHECKSUM_AT..].copy_from_slice(&checksum.to_le_bytes());
}

fn field<const N: usize>(header: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| header[at + index])
}

/// A header whose checksum holds. Its layout is the same in every format version.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub version: u16,
    kind: u16,
    pub salt: Salt,
    sequence: u64,
    offset: u64,
    body_bytes: u64,
    pub payload_bytes: u64,
    body_checksum: u32,
}

impl Header {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let intact = bytes.starts_with(&MAGIC)
            && crc32fast::hash(&bytes[..HEADER_CHECKSUM_AT]).to_le_bytes()
                == field(bytes, HEADER_CHECKSUM_AT);
        intact.then(|| Self {
            version: u16::from_le_bytes(field(bytes, 4)),
            kind: u16::from_le_bytes(field(bytes, 6)),
            salt: field(bytes, 8),
            sequence: u64::from_le_bytes(field(bytes, 24)),
            offset: u64::from_le_bytes(field(bytes, 32)),
            body_bytes: u64::from_le_bytes(field(bytes, 40)),
            payload_bytes: u64::from_le_bytes(field(bytes, 48)),
            body_checksum: u32::from_le_bytes(field(bytes, BODY_CHECKSUM_AT)),
        })
    }

    fn bears(&self, label: Label) -> bool {
        [self.version, self.kind] == label.kind.fields()
            && (self.salt, self.sequence, self.offset) == (label.salt, label.sequence, label.offset)
    }

    fn frame_bytes(&self) -> u64 {
        self.body_bytes.saturating_add(HEADER_BYTES as u64)
    }

    /// Where the frame's payloads begin.
    pub fn payload_offset(&self) -> u64 {
        self.offset.saturating_add(paged(self.frame_bytes()))
    }

    /// Where the next frame begins.
    pub fn end(&self) -> u64 {
        self.payload_offset().saturating_add(self.payload_bytes)
    }
}

/// Reads a file's frames front to back, a piece at a time rather than a page at a time.
pub(crate) struct Reader<F> {
    pub handle: Handle<F>,
    start: u64,
    ahead: BatchBuffer,
}

impl<F: File> Reader<F> {
    pub async fn open(
        directory: &Directory<impl Disk<File = F>>,
        name: Name,
    ) -> Result<Self, Error> {
        Ok(Self {
            handle: directory.open(name).await?,
            start: 0,
            ahead: BatchBuffer::new(),
        })
    }

    /// Bytes from a page boundary, or none if the file ends first.
    async fn bytes(&mut self, offset: u64, length: u64) -> Result<Option<&[u8]>, Error> {
        let available = self.handle.size.saturating_sub(offset);
        if length > available {
            return Ok(None);
        }
        if offset < self.start || offset + length > self.start + self.ahead.len() as u64 {
            let wanted = length.max(PIECE_BYTES_MAX as u64 / 4).min(available);
            self.ahead = self.handle.read(offset, wanted).await?;
            self.start = offset;
        }
        let at = (offset - self.start) as usize;
        Ok(Some(&self.ahead[at..at + length as usize]))
    }

    pub async fn header(&mut self, offset: u64) -> Result<Option<Header>, Error> {
        let bytes = self.bytes(offset, HEADER_BYTES as u64).await?;
        Ok(bytes.and_then(Header::parse))
    }

    /// The frame with this label, or none if it is absent or fails its checksums.
    pub async fn frame<T: Stored>(&mut self, label: Label) -> Result<Option<(Header, T)>, Error> {
        let name = self.handle.name;
        let header = self.header(label.offset).await?;
        let Some(header) = header.filter(|header| header.bears(label)) else {
            return Ok(None);
        };
        let bytes = self.bytes(label.offset, header.frame_bytes()).await?;
        let body = bytes.map(|bytes| &bytes[HEADER_BYTES..]);
        let Some(body) = body.filter(|body| crc32fast::hash(body) == header.body_checksum) else {
            return Ok(None);
        };
        match T::from_stored(body) {
            Some(body) if header.payload_bytes.is_multiple_of(PAGE) => Ok(Some((header, body))),
            _ => Err(name.damaged(label.offset, "a frame is malformed")),
        }
    }

    /// The body of a frame that must be there.
    pub async fn expect<T: Stored>(&mut self, label: Label) -> Result<T, Error> {
        let name = self.handle.name;
        let frame = self.frame(label).await?;
        let body = frame.map(|(_, body)| body);
        body.ok_or_else(|| name.damaged(label.offset, "a frame fails its checksum"))
    }

    /// Whether any page after the one at `offset` starts a frame with this salt.
    pub async fn any_after(&mut self, mut offset: u64, salt: Salt) -> Result<bool, Error> {
        while offset < self.handle.size {
            offset += PAGE;
            if self.header(offset).await?.is_some_and(|h| h.salt == salt) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Writes a file of one frame that is derived from a segment. It is never synced: scanning that
/// segment gives it back.
pub(crate) async fn write_derived(
    directory: &Directory<impl Disk>,
    name: Name,
    label: Label,
    body: &impl Stored,
) -> Result<(), Error> {
    let mut handle = directory.create(name).await?;
    handle.write(0, &label.frame(body, 0)).await
}

/// The body of the one frame that is wanted from a file.
pub(crate) async fn read<T: Stored>(
    directory: &Directory<impl Disk>,
    name: Name,
    label: Label,
) -> Result<T, Error> {
    Reader::open(directory, name).await?.expect(label).await
}

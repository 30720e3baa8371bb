//! The export file. `docs/internals/formats.md` gives its layout.
//!
//! It holds nothing that the signature does not cover: a change to any byte is found.

use std::io::{self, ErrorKind, Read, Write};

use alea_config::Cluster;
use alea_wire::limits::{BATCH_BYTES_PER_REQUEST, REQUEST_BYTES_MAX};
use alea_wire::membership::{Epoch, Handover};
use alea_wire::{Checkpoint, Digest, Entry, Request, Signature, Subject, chain};

const MAGIC: [u8; 8] = *b"ALEAEXPT";

/// Version 2 has handovers after that number, and is written only by a cluster that has any.
const VERSIONS: [u32; 2] = [1, 2];

/// The log before anything is ordered has no checkpoint, and needs none. Its export has zeros in
/// place of one, and of the start.
const EMPTY_LOG: [u8; 8 + 32 + 32 + 48 + 8 + 32] = [0; _];

/// A point between two blocks of the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Point {
    pub position: u64,
    pub log_hash: Digest,
}

/// What a sound file holds.
pub struct Contents {
    pub start: Point,
    pub end: Point,
    pub blocks: u64,
}

/// Whether the cluster's present key signed `checkpoint`.
pub fn is_signed(cluster: &Cluster, checkpoint: &Checkpoint) -> bool {
    let (epoch, subject) = (Epoch(cluster.epoch()), checkpoint.statement.subject());
    cluster.has_signed(epoch, &subject, &checkpoint.signature)
}

pub fn write_header(
    file: &mut impl Write,
    cluster: &Cluster,
    start: Point,
    end: &Checkpoint,
) -> io::Result<()> {
    file.write_all(&MAGIC)?;
    file.write_all(&VERSIONS[usize::from(cluster.epoch() > 0)].to_le_bytes())?;
    if cluster.epoch() > 0 {
        file.write_all(&cluster.epoch().to_le_bytes())?;
    }
    for bytes in cluster.handovers.iter().map(|it| it.to_bytes()) {
        file.write_all(&(bytes.len() as u32).to_le_bytes())?;
        file.write_all(&bytes)?;
    }
    // The cluster's id, the position, the log hash and the state hash.
    file.write_all(&end.statement.subject().message(cluster.id))?;
    file.write_all(&end.signature.0)?;
    file.write_all(&start.position.to_le_bytes())?;
    file.write_all(&start.log_hash.0)
}

pub fn write_empty_log(file: &mut impl Write, cluster: &Cluster) -> io::Result<()> {
    let parts = [
        &MAGIC[..],
        &VERSIONS[0].to_le_bytes(),
        &cluster.id.0,
        &EMPTY_LOG,
    ];
    file.write_all(&parts.concat())
}

pub fn write_block(file: &mut impl Write, requests: &[Request<'_>]) -> io::Result<()> {
    file.write_all(&(requests.len() as u32).to_le_bytes())?;
    requests.iter().try_for_each(|request| {
        file.write_all(&(request.bytes().len() as u32).to_le_bytes())?;
        file.write_all(request.bytes())
    })
}

/// Reads a whole file, one request at a time. `see` gets each with its position, before the hash
/// that covers it is checked, and may stop the reading.
pub fn check(
    file: &mut impl Read,
    cluster: &Cluster,
    mut see: impl FnMut(u64, Request<'_>) -> bool,
) -> io::Result<Contents> {
    let mut cluster = cluster.clone();
    let (start, end) = check_header(file, &mut cluster)?;
    let requests_max = cluster.block_bytes_max() / BATCH_BYTES_PER_REQUEST;
    let (mut at, mut blocks) = (start, 0);
    let (mut bytes, mut entries) = (Vec::new(), Vec::new());
    while at.position < end.position {
        entries.clear();
        for _ in 0..length(file, requests_max, at)? {
            bytes.resize(length(file, REQUEST_BYTES_MAX, at)?, 0);
            fill(file, &mut bytes)?;
            let request = Request::parse(&bytes).map_err(|_| malformed(at))?;
            require(see(at.position, request), "it was not read to its end")?;
            entries.push(Entry {
                id: request.id(),
                position: at.position,
            });
            at.position = at
                .position
                .saturating_add(request.transactions().count() as u64);
        }
        at.log_hash = chain(at.log_hash, &entries);
        blocks += 1;
    }
    require(
        at == end,
        "its transactions do not give the hash that the cluster signed",
    )?;
    require(file.read(&mut [0])? == 0, "it goes on after its checkpoint")?;
    Ok(Contents { start, end, blocks })
}

/// Follows `cluster` to the epoch that signed the file, if that is later.
fn check_header(file: &mut impl Read, cluster: &mut Cluster) -> io::Result<(Point, Point)> {
    require(take(file)? == MAGIC, "it was not written by `alea export`")?;
    let version = u32::from_le_bytes(take(file)?);
    require(
        VERSIONS.contains(&version),
        &format!("it has format version {version}, and this release reads 1 and 2"),
    )?;
    let epoch = match version {
        1 => Epoch(0),
        _ => check_handovers(file, cluster)?,
    };
    require(take(file)? == cluster.id.0, "it is from another cluster")?;
    let rest = take(file)?;
    let file = &mut &rest[..];
    let end = point(file)?;
    if rest == EMPTY_LOG && epoch == Epoch(0) {
        return Ok((end, end));
    }
    let subject = Subject::Checkpoint {
        position: end.position,
        log_hash: end.log_hash,
        state_hash: Digest(take(file)?),
    };
    require(
        cluster.has_signed(epoch, &subject, &Signature(take(file)?)),
        "its checkpoint's signature is false",
    )?;
    Ok((point(file)?, end))
}

/// Returns the epoch that they lead to.
fn check_handovers(file: &mut impl Read, cluster: &mut Cluster) -> io::Result<Epoch> {
    let epochs = u32::from_le_bytes(take(file)?);
    require(epochs > 0, "it has format version 2, but no handover")?;
    for epoch in 0..epochs as usize {
        let malformed = "it holds a malformed handover";
        let bytes = u32::from_le_bytes(take(file)?) as usize;
        require(bytes <= Handover::BYTES_MAX, malformed)?;
        let mut bytes = vec![0; bytes];
        fill(file, &mut bytes)?;
        let handover = Handover::from_bytes(&bytes).map_err(|_| io::Error::other(malformed))?;
        match cluster.handovers.get(epoch) {
            Some(known) => require(**known == handover, "its handovers are not this cluster's")?,
            None => cluster.follow(handover).map_err(io::Error::other)?,
        }
    }
    Ok(Epoch(epochs))
}

fn point(file: &mut impl Read) -> io::Result<Point> {
    Ok(Point {
        position: u64::from_le_bytes(take(file)?),
        log_hash: Digest(take(file)?),
    })
}

fn length(file: &mut impl Read, most: usize, at: Point) -> io::Result<usize> {
    let length = u32::from_le_bytes(take(file)?) as usize;
    (1..=most)
        .contains(&length)
        .then_some(length)
        .ok_or_else(|| malformed(at))
}

fn take<const BYTES: usize>(file: &mut impl Read) -> io::Result<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    fill(file, &mut bytes).map(|()| bytes)
}

fn fill(file: &mut impl Read, bytes: &mut [u8]) -> io::Result<()> {
    file.read_exact(bytes).map_err(|cause| match cause.kind() {
        ErrorKind::UnexpectedEof => io::Error::other("it ends before its checkpoint"),
        _ => cause,
    })
}

fn malformed(at: Point) -> io::Error {
    io::Error::other(format!(
        "the request at position {} is malformed",
        at.position
    ))
}

fn require(holds: bool, otherwise: &str) -> io::Result<()> {
    holds
        .then_some(())
        .ok_or_else(|| io::Error::other(otherwise))
}

//! One direct write from many buffers, copying only what is small or not aligned.

use alea_log::PAGE_BYTES;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};

/// A smaller part is cheaper to copy than to hand to the device by itself.
const IN_PLACE_BYTES_MIN: usize = 64 << 10;

/// The most that is copied for one system call.
const COPIED_BYTES_MAX: usize = 4 << 20;

/// Half of what Linux takes in one system call.
const PIECES_MAX: usize = 512;

/// Writes each part, padded with zeros to whole pages, and then `zeros` more, a whole number of pages.
pub(super) fn write<'a>(
    file: &impl AsFd,
    offset: u64,
    parts: impl Iterator<Item = &'a [u8]> + Clone,
    zeros: usize,
) -> io::Result<()> {
    let copied = |part| split(part).1.len().next_multiple_of(PAGE_BYTES);
    let room = (parts.clone().map(copied).sum::<usize>() + zeros).min(COPIED_BYTES_MAX);
    let mut copies = Vec::<u8>::with_capacity(room + PAGE_BYTES);
    let start = copies.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
    copies.resize(start, 0);
    let mut gather = Gather {
        file: file.as_fd(),
        offset,
        pieces: Vec::new(),
        copies,
        room: start..start + room,
    };
    for part in parts {
        let (in_place, rest) = split(part);
        if !in_place.is_empty() {
            gather.pieces.push(Piece::InPlace(in_place));
        }
        gather.copy(rest, rest.len().next_multiple_of(PAGE_BYTES))?;
        if gather.pieces.len() >= PIECES_MAX {
            gather.flush()?;
        }
    }
    gather.copy(&[], zeros)?;
    gather.flush()
}

/// The pages of a part that the device can read where they lie, and the rest.
fn split(part: &[u8]) -> (&[u8], &[u8]) {
    let usable =
        part.len() >= IN_PLACE_BYTES_MIN && part.as_ptr().addr().is_multiple_of(PAGE_BYTES);
    let pages = if usable { part.len() / PAGE_BYTES } else { 0 };
    part.split_at(pages * PAGE_BYTES)
}

enum Piece<'a> {
    InPlace(&'a [u8]),
    Copied(Range<usize>),
}

struct Gather<'a, 'f> {
    file: BorrowedFd<'f>,
    /// Where the first piece goes.
    offset: u64,
    pieces: Vec<Piece<'a>>,
    /// Never outgrows its capacity, so `room` stays on page boundaries.
    copies: Vec<u8>,
    room: Range<usize>,
}

impl Gather<'_, '_> {
    /// Adds `length` bytes: `bytes`, then zeros.
    fn copy(&mut self, mut bytes: &[u8], mut length: usize) -> io::Result<()> {
        while length > 0 {
            if self.copies.len() == self.room.end {
                self.flush()?;
            }
            let start = self.copies.len();
            let step = length.min(self.room.end - start);
            let (now, later) = bytes.split_at(step.min(bytes.len()));
            self.copies.extend_from_slice(now);
            self.copies.resize(start + step, 0);
            match self.pieces.last_mut() {
                Some(Piece::Copied(range)) => range.end += step,
                _ => self.pieces.push(Piece::Copied(start..start + step)),
            }
            (bytes, length) = (later, length - step);
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        let slices = self.pieces.drain(..).map(|piece| match piece {
            Piece::InPlace(bytes) => IoSlice::new(bytes),
            Piece::Copied(range) => IoSlice::new(&self.copies[range]),
        });
        let mut slices: Vec<_> = slices.collect();
        let mut rest = &mut slices[..];
        // After a short write, the next one gives the cause.
        while !rest.is_empty() {
            let write = || rustix::io::pwritev(self.file, rest, self.offset);
            let written = rustix::io::retry_on_intr(write)?;
            IoSlice::advance_slices(&mut rest, written);
            self.offset += written as u64;
        }
        self.copies.truncate(self.room.start);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{Rng, RngCore, SeedableRng, rngs::StdRng};

    #[test]
    fn parts_of_any_size_and_alignment_land_on_their_own_pages() {
        let mut random = StdRng::seed_from_u64(1);
        let mut memory = vec![0; 6 << 20];
        random.fill_bytes(&mut memory);
        let aligned = &memory[memory.as_ptr().align_offset(PAGE_BYTES)..];
        let large = IN_PLACE_BYTES_MIN;
        let sizes = [0, 1, PAGE_BYTES, large - 1, large, large + 1, 5 << 20];
        let mut cases = vec![vec![&aligned[..large + 1]; PIECES_MAX + 1]];
        for _ in 0..12 {
            let mut part = || {
                let start = [0, 16][random.random_range(0..2)];
                &aligned[start..][..sizes[random.random_range(0..sizes.len())]]
            };
            cases.push(Vec::from([(); 5].map(|()| part())));
        }
        for (case, parts) in cases.iter().enumerate() {
            let (file, zeros) = (tempfile::NamedTempFile::new().unwrap(), case * PAGE_BYTES);
            write(file.as_file(), 8192, parts.iter().copied(), zeros).unwrap();
            let mut expected = vec![0; 8192];
            for part in parts {
                expected.extend_from_slice(part);
                expected.resize(expected.len().next_multiple_of(PAGE_BYTES), 0);
            }
            expected.resize(expected.len() + zeros, 0);
            assert!(std::fs::read(&file).unwrap() == expected, "case {case}");
        }
    }
}

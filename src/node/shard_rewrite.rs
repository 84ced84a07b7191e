//! Copies a shard into a new file, with the writes that its old file refused.
//!
//! Writing over a bad sector fails where the filesystem must first read a larger block around it, as
//! ZFS must for a record, and where the drive has no spare sectors left.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::bad_sectors::{ShardReader, is_medium_error};
use super::disk::{File, SECTOR_BYTES};

const BYTES_AT_A_TIME: u64 = 1 << 20;
/// An unreadable sector this close to a refused write is taken to share a block with it.
const LARGEST_BLOCK_BYTES: u64 = 1 << 20;
/// A sector is given up only if it fails this often. Slow failures are remembered, and made only once.
const TRIES: usize = 3;

/// What a new file has of the old one's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Copied {
    Everything,
    /// The rest of a bad block could not be read, and is zeros now. Its chunks fail their checksums.
    AllButBadBlock,
}

/// Gives `new` the first `len` bytes of `old`, and the `refused` writes, which go by their offsets.
/// Fails if a sector cannot be read that those writes have nothing to do with, since that may be the
/// only copy of something.
pub(super) fn copy(
    old: ShardReader<'_>,
    len: u64,
    refused: &BTreeMap<u64, Vec<u8>>,
    new: &dyn File,
) -> io::Result<Copied> {
    let copier = Copier { old, refused, new };
    let mut copied = Copied::Everything;
    for range in pieces(0..len, BYTES_AT_A_TIME).flat_map(|piece| copier.untouched(piece)) {
        match old.read(range.clone()) {
            Ok(bytes) => new.write(range.start, &bytes)?,
            Err(error) if is_medium_error(&error) => {
                for sector in pieces(range, SECTOR_BYTES) {
                    if !copier.copy_sector(sector)? {
                        copied = Copied::AllButBadBlock;
                    }
                }
            }
            Err(error) => return Err(error),
        }
    }
    (refused.iter()).try_for_each(|(offset, bytes)| new.write(*offset, bytes))?;
    new.sync().map(|()| copied)
}

/// Cuts `range` at the multiples of `size`.
fn pieces(range: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    let piece = move |at: u64| at..range.end.min((at + 1).next_multiple_of(size));
    std::iter::successors(Some(piece(range.start)), move |last| Some(piece(last.end)))
        .take_while(|piece| !piece.is_empty())
}

struct Copier<'a> {
    old: ShardReader<'a>,
    refused: &'a BTreeMap<u64, Vec<u8>>,
    new: &'a dyn File,
}

impl Copier<'_> {
    fn refused_ranges(&self) -> impl Iterator<Item = Range<u64>> {
        (self.refused.iter()).map(|(offset, bytes)| *offset..offset + bytes.len() as u64)
    }

    /// The parts of `range` that no refused write covers.
    fn untouched(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let mut parts = Vec::new();
        let mut at = range.start;
        for refused in self.refused_ranges() {
            parts.push(at..refused.start.min(range.end));
            at = at.max(refused.end);
        }
        parts.push(at..range.end);
        parts.retain(|part| !part.is_empty());
        parts
    }

    /// False if the sector has been given up.
    fn copy_sector(&self, sector: Range<u64>) -> io::Result<bool> {
        let read = || self.old.read(sector.clone());
        let shares_a_block = |refused: Range<u64>| {
            sector.start < refused.end + LARGEST_BLOCK_BYTES
                && refused.start < sector.end + LARGEST_BLOCK_BYTES
        };
        match (1..TRIES).fold(read(), |earlier, _| earlier.or_else(|_| read())) {
            Ok(bytes) => self.new.write(sector.start, &bytes).map(|()| true),
            Err(error) if is_medium_error(&error) && self.refused_ranges().any(shares_a_block) => {
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }
}

//! Reads around bad sectors.

use std::io;
use std::ops::Range;

use super::bad_sectors::{ShardReader, is_medium_error};
use super::disk::{Advice, SECTOR_BYTES};

/// A drive takes seconds to give up on a sector, so only this many are tried in one read.
const MAX_BAD_SECTORS: usize = 6;

/// What could be read of a stretch of a shard.
#[derive(Default)]
pub(super) struct Salvaged {
    /// With zeros for the sectors that failed, or were stepped over.
    pub bytes: Vec<u8>,
    /// A chunk that touches one must be written again, even if zeros are what it had there.
    pub bad_sectors: Vec<Range<u64>>,
}

impl Salvaged {
    pub fn whole(bytes: Vec<u8>) -> Self {
        let bad_sectors = Vec::new();
        Self { bytes, bad_sectors }
    }

    pub fn is_sound(&self, range: Range<u64>) -> bool {
        let mut bad = self.bad_sectors.iter();
        bad.all(|bad| bad.end <= range.start || range.end <= bad.start)
    }
}

/// The `reader`'s file must be a handle of the caller's own, and `file_len` its length.
pub(super) fn salvage(
    reader: ShardReader<'_>,
    file_len: u64,
    range: Range<u64>,
) -> io::Result<Salvaged> {
    let offset = range.start;
    let end = file_len.min(range.end).max(offset);
    let mut bytes = vec![0; (end - offset) as usize];
    // The kernel reads many sectors as one, and fails them as one.
    reader.file.advise(0..file_len, Advice::Exact);
    let mut at = offset;
    let mut bad_sectors = Vec::new();
    let mut stride = SECTOR_BYTES;
    while at < end && bad_sectors.len() < MAX_BAD_SECTORS {
        let sector = at - at % SECTOR_BYTES;
        let until = end.min(sector + SECTOR_BYTES);
        match reader.read(at..until) {
            Ok(read) => {
                bytes[(at - offset) as usize..][..read.len()].copy_from_slice(&read);
                stride = SECTOR_BYTES;
                at = until;
            }
            Err(error) if is_medium_error(&error) => {
                bad_sectors.push(sector..sector + stride);
                // Bad sectors come in runs, so each in a row doubles the step past it.
                at = sector + stride;
                stride *= 2;
            }
            Err(error) => return Err(error),
        }
    }
    if at < end {
        bad_sectors.push(at..end);
    }
    reader.bad_sectors.note_salvaged(reader.shard, range);
    Ok(Salvaged { bytes, bad_sectors })
}

//! Moves the bytes of files out of a segment, by appending them again.

use super::{Content, Extents, Need, Piece};
use crate::format::{CHUNK_BYTES, Extent, Ino};
use crate::layout::{Position, SegmentId};
use crate::log::LogError;
use crate::meta::{MetaError, Result};

/// What one transaction moves.
const BATCH_BYTES: u64 = 1 << 20;
const REFERENCES_AT_A_TIME: usize = 256;
/// With more pieces than this, reading the whole segment ahead beats seeking to each.
const PIECES_TO_PREFETCH: usize = 16;

/// A piece of a file, and the bytes that it had when it was read.
struct Read {
    ino: Ino,
    piece: Piece,
    bytes: Vec<u8>,
}

/// Moves all that can be read.
pub(super) fn evacuate(content: &Content, id: SegmentId) -> Result<()> {
    let mut after = None;
    loop {
        let references = content
            .meta
            .read(|view| Extents(view).references(id, after, REFERENCES_AT_A_TIME))?;
        let Some((ino, last)) = references.last() else {
            return Ok(());
        };
        if after.is_none() && references.len() > PIECES_TO_PREFETCH {
            prefetch_segment(content, id);
        }
        after = Some((*ino, last.offset));
        move_pieces(content, references)?;
    }
}

fn prefetch_segment(content: &Content, id: SegmentId) {
    let log = &content.log;
    let shard_len = log.catalog.get(id).unwrap_or_default().len;
    log.prefetch(Extent {
        stripe: Position::start_of(id),
        skip: 0,
        len: log.geometry.data_in(shard_len.bytes()) as u32,
    });
}

fn move_pieces(content: &Content, pieces: Vec<(Ino, Piece)>) -> Result<()> {
    let mut batch = Vec::new();
    let mut batch_bytes = 0;
    for (ino, whole) in pieces {
        // Cut at multiples of the batch, so that the parts stay aligned for 4 KiB reads.
        for step in whole.offset / BATCH_BYTES..whole.end().div_ceil(BATCH_BYTES) {
            let range = step * BATCH_BYTES..(step + 1).saturating_mul(BATCH_BYTES);
            let piece = content.clip(&whole, range);
            match content.log.read(piece.extent) {
                Ok(bytes) => batch.push(Read { ino, piece, bytes }),
                Err(LogError::Unreadable { .. }) => continue,
                Err(error) => return Err(error.into()),
            }
            batch_bytes += u64::from(piece.extent.len).max(CHUNK_BYTES as u64);
            if batch_bytes >= BATCH_BYTES {
                append_again(content, &std::mem::take(&mut batch))?;
                batch_bytes = 0;
            }
        }
    }
    append_again(content, &batch)
}

/// Leaves out the bytes that have been overwritten since they were read.
fn append_again(content: &Content, batch: &[Read]) -> Result<()> {
    let bytes = batch.iter().map(|read| read.bytes.len() as u64).sum();
    content.update(Need::Moving(bytes), |txn| {
        for Read { ino, piece, bytes } in batch {
            for current in txn.extents().pieces(*ino, piece.range())? {
                let current = content.clip(&current, piece.range());
                if current == content.clip(piece, current.range()) {
                    txn.unmap(*ino, current.range(), usize::MAX)?;
                    let skip = (current.offset - piece.offset) as usize;
                    let len = current.extent.len as usize;
                    txn.fill(*ino, current.offset, &bytes[skip..][..len])?;
                }
            }
        }
        Ok::<_, MetaError>(())
    })
}

//! Moves the bytes of files out of a segment, by appending them again.

use std::ops::Range;

use super::mapping::Map;
use super::{Content, Extents, Need, Piece};
use crate::format::{CHUNK_BYTES, Extent, Ino};
use crate::layout::{Position, SegmentId};
use crate::log::{Log, LogError};
use crate::meta::{MetaError, Result, View};

/// What one transaction moves.
const BATCH_BYTES: u64 = if cfg!(test) { 16 << 10 } else { 1 << 20 };
/// About this much of files is read ahead at a time, with at most as much again between the pieces.
const STRETCH_BYTES: u64 = if cfg!(test) { 32 << 10 } else { 32 << 20 };
const REFERENCES_AT_A_TIME: usize = if cfg!(test) { 8 } else { 4096 };
/// A drive passes over this much of a shard faster than it seeks.
const MAX_GAP_BYTES: u64 = 512 << 10;

/// A piece of a file, and the bytes that it had when it was read.
struct Read {
    ino: Ino,
    piece: Piece,
    bytes: Vec<u8>,
}

/// How far the emptying of one segment has got. It goes in the order of files, so that what
/// belongs together comes to lie together.
pub(super) struct Evacuation {
    id: SegmentId,
    /// All that could be read before this place in this file has been moved.
    reached: Option<(Ino, u64)>,
}

impl Evacuation {
    pub fn of(id: SegmentId) -> Self {
        Self { id, reached: None }
    }

    /// Moves the next stretch. Returns what that cost in bytes, or `None` if there was none.
    pub fn advance(&mut self, content: &Content) -> Result<Option<u64>> {
        let pieces = content.meta.read(|view| self.next_stretch(content, view))?;
        let Some((ino, last)) = pieces.last() else {
            return Ok(None);
        };
        self.reached = Some((*ino, last.end()));
        let bytes = pieces.iter().map(|(_, piece)| cost(piece)).sum();
        prefetch(&content.log, &pieces);
        move_pieces(content, pieces)?;
        Ok(Some(bytes))
    }

    fn next_stretch(&self, content: &Content, view: View<'_>) -> Result<Vec<(Ino, Piece)>> {
        let extents = Extents(view);
        let mut pieces = Vec::new();
        // The last stretch may have ended within a piece, or right before one.
        if let Some((ino, offset)) = self.reached {
            let found = Map::Live(ino).overlapping(view, offset..offset.saturating_add(1), 1)?;
            let rest = found.first().map(|it| it.clip(view, offset..u64::MAX));
            let here = rest.and_then(|it| it.extent().filter(|it| it.segment() == self.id));
            pieces.extend(here.map(|extent| (ino, Piece { offset, extent })));
        }
        pieces.extend(extents.references(self.id, self.reached, REFERENCES_AT_A_TIME)?);

        let mut stretch = Vec::new();
        let mut left = STRETCH_BYTES;
        for (ino, whole) in pieces {
            let end = whole.offset.saturating_add(left);
            let end = end
                .checked_next_multiple_of(BATCH_BYTES)
                .unwrap_or(u64::MAX);
            let piece = content.clip(&whole, 0..end);
            stretch.push((ino, piece));
            left = left.saturating_sub(cost(&piece));
            if left == 0 {
                break;
            }
        }
        Ok(stretch)
    }
}

/// Reading less than a chunk is no cheaper.
fn cost(piece: &Piece) -> u64 {
    u64::from(piece.extent.len).max(CHUNK_BYTES as u64)
}

/// Has the drives read `pieces`, which lie in one segment, in the order in which they lie there.
fn prefetch(log: &Log, pieces: &[(Ino, Piece)]) {
    let Some((_, first)) = pieces.first() else {
        return;
    };
    let geometry = log.geometry(first.extent.segment());
    let stripes_of =
        |extent: Extent| extent.stripe..geometry.stripes_on(geometry.last_stripe(extent), 1);
    let mut ranges: Vec<Range<Position>> = pieces
        .iter()
        .map(|(_, piece)| stripes_of(piece.extent))
        .collect();
    ranges.sort_by_key(|range| range.start);
    let max_gap = MAX_GAP_BYTES.min(STRETCH_BYTES / (geometry.data() * pieces.len()) as u64);
    ranges.dedup_by(|next, range| {
        let is_near = next.start.offset.since(range.end.offset) as u64 <= max_gap;
        if is_near {
            range.end = range.end.max(next.end);
        }
        is_near
    });
    for Range { start, end } in ranges {
        let len = geometry.data_in(end.offset.since(start.offset) as u64);
        log.prefetch(Extent {
            stripe: start,
            skip: 0,
            len: len.try_into().unwrap_or(u32::MAX),
        });
    }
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
            batch_bytes += cost(&piece);
            if batch_bytes >= BATCH_BYTES {
                append_again(content, &std::mem::take(&mut batch))?;
                batch_bytes = 0;
            }
        }
    }
    append_again(content, &batch)
}

/// Leaves out the bytes that have been overwritten or shared since they were read. A snapshot that
/// sees the others goes on seeing them, since they keep their tags.
fn append_again(content: &Content, batch: &[Read]) -> Result<()> {
    let bytes = batch.iter().map(|read| read.bytes.len() as u64).sum();
    content.update(Need::Moving(bytes), |txn| {
        for Read { ino, piece, bytes } in batch {
            let map = Map::Live(*ino);
            for current in map.overlapping(txn.view(), piece.range(), usize::MAX)? {
                let current = current.clip(txn.view(), piece.range());
                if current.extent() == Some(content.clip(piece, current.range()).extent) {
                    txn.take(map, current.range(), usize::MAX)?;
                    txn.release(&current)?;
                    let skip = (current.offset - piece.offset) as usize;
                    let bytes = &bytes[skip..][..current.len() as usize];
                    txn.append(*ino, current.offset, current.tag, bytes)?;
                }
            }
        }
        Ok::<_, MetaError>(())
    })
}

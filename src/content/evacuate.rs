//! Moves the bytes of files out of a segment, by appending them again.

use super::mapping::Map;
use super::{Compression, Content, Extents, Need, Packed, Piece};
use crate::format::{CHUNK_BYTES, Ino};
use crate::layout::SegmentId;
use crate::log::{LogError, Thread};
use crate::meta::{MetaError, Result, View};

/// What one transaction moves.
const BATCH_BYTES: u64 = if cfg!(test) { 16 << 10 } else { 1 << 20 };
/// About this much of files is read ahead at a time.
const STRETCH_BYTES: u64 = if cfg!(test) { 32 << 10 } else { 32 << 20 };
const REFERENCES_AT_A_TIME: usize = if cfg!(test) { 8 } else { 4096 };

/// A piece of a file, and the bytes that it had when it was read.
struct Read {
    ino: Ino,
    piece: Piece,
    packed: Packed<'static>,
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
        move_pieces(content, pieces, Need::Moving)?;
        Ok(Some(bytes))
    }

    fn next_stretch(&self, content: &Content, view: View<'_>) -> Result<Vec<(Ino, Piece)>> {
        let extents = Extents(view);
        let mut pieces = Vec::new();
        // The last stretch may have ended within a piece, or right before one.
        if let Some((ino, offset)) = self.reached {
            let found = Map::Live(ino).overlapping(view, offset..offset.saturating_add(1), 1)?;
            let rest = found.first().map(|it| it.clip(view, offset..u64::MAX));
            let rest = rest.and_then(|mapping| mapping.piece());
            let here = rest.filter(|piece| piece.source.extent.segment() == self.id);
            pieces.extend(here.map(|piece| (ino, piece)));
        }
        pieces.extend(extents.references(self.id, self.reached, REFERENCES_AT_A_TIME)?);

        let mut stretch = Vec::new();
        let mut left = STRETCH_BYTES;
        for (ino, whole) in pieces {
            let end = whole.offset.saturating_add(left);
            let end = end
                .checked_next_multiple_of(BATCH_BYTES)
                .unwrap_or(u64::MAX);
            let piece = match whole.source.part {
                Some(_) => whole,
                None => content.clip(&whole, 0..end),
            };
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
    u64::from(piece.source.stored_len()).max(CHUNK_BYTES as u64)
}

/// Appends `pieces` again, in that order. `need` is what so many bytes ask of the pool's room.
pub(super) fn move_pieces(
    content: &Content,
    pieces: Vec<(Ino, Piece)>,
    need: fn(u64) -> Need,
) -> Result<()> {
    content.prefetch(pieces.iter().map(|(_, piece)| piece));
    let mut batch = Vec::new();
    let mut batch_bytes = 0;
    for (ino, whole) in pieces {
        for piece in cut(content, &whole) {
            match read(content, &piece) {
                Ok(packed) => batch.push(Read { ino, piece, packed }),
                Err(LogError::Unreadable { .. } | LogError::Format(_)) => continue,
                Err(_) if content.has_moved(&piece) => continue,
                Err(error) => return Err(error.into()),
            }
            batch_bytes += cost(&piece);
            if batch_bytes >= BATCH_BYTES {
                append_again(content, &std::mem::take(&mut batch), need)?;
                batch_bytes = 0;
            }
        }
    }
    append_again(content, &batch, need)
}

/// Cuts at multiples of the batch, so that the parts stay aligned for 4 KiB reads. A frame is not cut.
fn cut(content: &Content, whole: &Piece) -> Vec<Piece> {
    if whole.source.part.is_some() {
        return vec![*whole];
    }
    let steps = whole.offset / BATCH_BYTES..whole.end().div_ceil(BATCH_BYTES);
    let range = |step: u64| step * BATCH_BYTES..(step + 1).saturating_mul(BATCH_BYTES);
    steps.map(|step| content.clip(whole, range(step))).collect()
}

/// Bytes move as they are stored. What is left of a frame is compressed afresh, whatever the setting:
/// moving it is meant to free space.
fn read(content: &Content, piece: &Piece) -> std::result::Result<Packed<'static>, LogError> {
    let &Piece { offset, source } = piece;
    if source.part.is_none_or(|part| part.is_whole()) {
        return Ok(Packed {
            offset,
            bytes: content.log.read(source.extent)?.into(),
            frame: source.part,
        });
    }
    let mut bytes = vec![0; source.len() as usize];
    (content.read(Thread::Needed, &[*piece], offset, &mut bytes)).map_err(|(_, error)| error)?;
    let frame = Compression::ZSTD.frame(offset, &bytes);
    Ok(frame.unwrap_or(Packed::plain(offset, bytes)))
}

/// Leaves out the bytes that have been overwritten or shared since they were read. A snapshot that
/// sees the others goes on seeing them, since they keep their tags.
fn append_again(content: &Content, batch: &[Read], need: fn(u64) -> Need) -> Result<()> {
    let bytes = batch.iter().map(|it| it.packed.bytes.len() as u64).sum();
    content.update(need(bytes), |txn| {
        for Read { ino, piece, packed } in batch {
            let map = Map::Live(*ino);
            let found = map.overlapping(txn.view(), piece.range(), usize::MAX)?;
            let found = found.iter().map(|it| it.clip(txn.view(), piece.range()));
            let unchanged = found.filter(|it| it.piece() == Some(content.clip(piece, it.range())));
            let unchanged: Vec<_> = unchanged.collect();
            if unchanged.is_empty() {
                continue;
            }
            let moved = txn.append(packed)?;
            for current in unchanged {
                txn.take(map, current.range(), usize::MAX)?;
                txn.release(&current)?;
                txn.adopt(*ino, &content.clip(&moved, current.range()), current.tag)?;
            }
        }
        Ok::<_, MetaError>(())
    })
}

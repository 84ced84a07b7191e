//! Changing which bytes a file has. Keeps the index of each segment's extents up to date too.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut, Range};

use super::extents::reference_key;
use super::{Carried, Content, Extents, Piece, Run, ranking};
use crate::format::keys::{Key, Part, Space};
use crate::format::{CHUNK_BYTES, Ino, StoredRun};
use crate::layout::SegmentId;
use crate::log::Alignment;
use crate::meta::{self, Result};

/// A transaction of the metadata that can also give files bytes, and take them away.
pub(crate) struct Txn<'a> {
    content: &'a Content,
    meta: meta::Txn<'a>,
    carried: Carried,
}

impl<'a> Deref for Txn<'a> {
    type Target = meta::Txn<'a>;

    fn deref(&self) -> &Self::Target {
        &self.meta
    }
}

impl DerefMut for Txn<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.meta
    }
}

/// What [`Txn::unmap`] did.
pub(crate) struct Unmapped {
    pub bytes: u64,
    pub runs: usize,
}

impl<'a> Txn<'a> {
    pub(super) fn new(content: &'a Content, meta: meta::Txn<'a>) -> Self {
        Self {
            content,
            meta,
            carried: *content.carried.lock(),
        }
    }

    pub(super) fn finish(self) -> Result<()> {
        *self.content.carried.lock() = self.carried;
        self.meta.finish()
    }

    pub fn extents(&self) -> Extents<'_> {
        Extents(self.view())
    }

    /// Appends `bytes` to the log as the file's from `offset` on, where it must have a hole.
    ///
    /// Appending within the transaction means that no segment ever holds wanted bytes that the
    /// metadata does not know of yet, so an empty segment can always be dropped.
    pub fn fill(&mut self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        let log = &self.content.log;
        let is_whole_chunks =
            offset.is_multiple_of(CHUNK_BYTES as u64) && bytes.len().is_multiple_of(CHUNK_BYTES);
        let alignment = if is_whole_chunks {
            Alignment::Chunk
        } else {
            Alignment::Packed
        };
        // Only the latest data can lie right before this in the log, and so be joined with it.
        let end = (ino, offset + bytes.len() as u64);
        let mut before = None;
        if self.carried.last_filled.replace(end) == Some((ino, offset)) {
            let run = self.extents().run_before(ino, offset)?;
            before = run.and_then(|run| run.written());
        }
        let extent = log.append(bytes, alignment)?;
        let joined = |before: Piece| {
            let extent = log.geometry(extent.segment()).join(before.extent, extent)?;
            (before.end() == offset).then_some(Piece { extent, ..before })
        };
        match before.and_then(joined) {
            Some(longer) => self.put_piece(ino, &longer),
            None => self.add_piece(ino, &Piece { offset, extent }),
        }
        self.add_usage(extent.segment(), extent.len.into())
    }

    /// Gives a file bytes that were never written.
    #[cfg(feature = "shelf")]
    pub fn pretend(&mut self, ino: Ino, piece: &Piece) -> Result<()> {
        self.add_piece(ino, piece);
        self.add_usage(piece.extent.segment(), piece.extent.len.into())
    }

    /// Holds room for `range`, where the file must have a hole.
    pub fn preallocate(&mut self, ino: Ino, range: Range<u64>) {
        if !range.is_empty() {
            let len = range.end - range.start;
            let key = Key::part(ino, Part::Extent).number(range.start);
            self.put(key, &StoredRun::Preallocated { len });
            self.set_preallocated(self.carried.preallocated.saturating_add(len));
        }
    }

    /// Whether any file has preallocated bytes.
    pub fn has_preallocations(&self) -> bool {
        self.carried.preallocated > 0
    }

    /// Makes a hole of `range`, or of as much of its start as `limit` runs cover.
    pub fn unmap(&mut self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Unmapped> {
        let runs = self.extents().runs(ino, range.clone(), limit)?;
        let mut freed: BTreeMap<SegmentId, u64> = BTreeMap::new();
        let mut bytes = 0u64;
        for run in &runs {
            let whole = run.range();
            let cut = whole.end.min(range.end) - whole.start.max(range.start);
            bytes = bytes.saturating_add(cut);
            match run {
                Run::Written(piece) => {
                    self.cut_piece(ino, piece, &range);
                    *freed.entry(piece.extent.segment()).or_default() += cut;
                }
                Run::Preallocated(_) => {
                    self.delete(Key::part(ino, Part::Extent).number(whole.start));
                    self.set_preallocated(
                        self.carried
                            .preallocated
                            .saturating_sub(whole.end - whole.start),
                    );
                    self.preallocate(ino, whole.start..range.start);
                    self.preallocate(ino, range.end..whole.end);
                }
            }
        }
        for (segment, bytes) in &freed {
            self.add_usage(*segment, -(*bytes as i64))?;
        }
        Ok(Unmapped {
            bytes,
            runs: runs.len(),
        })
    }

    /// Keeps only the parts of `piece` that lie outside `range`.
    fn cut_piece(&mut self, ino: Ino, piece: &Piece, range: &Range<u64>) {
        let geometry = &self.content.log.geometry(piece.extent.segment());
        if piece.offset < range.start {
            self.put_piece(ino, &piece.clip(geometry, 0..range.start));
        } else {
            self.delete(Key::part(ino, Part::Extent).number(piece.offset));
            self.delete(reference_key(ino, piece));
        }
        if piece.end() > range.end {
            self.add_piece(ino, &piece.clip(geometry, range.end..u64::MAX));
        }
    }

    fn set_preallocated(&mut self, bytes: u64) {
        self.carried.preallocated = bytes;
        match bytes {
            0 => self.delete(Key::new(Space::Preallocated)),
            _ => self.put(Key::new(Space::Preallocated), &bytes),
        }
    }

    fn add_piece(&mut self, ino: Ino, piece: &Piece) {
        self.put_piece(ino, piece);
        self.put(reference_key(ino, piece), &());
    }

    fn put_piece(&mut self, ino: Ino, piece: &Piece) {
        self.put(
            Key::part(ino, Part::Extent).number(piece.offset),
            &StoredRun::Plain(piece.extent),
        );
    }

    fn add_usage(&mut self, segment: SegmentId, change: i64) -> Result<()> {
        // A segment gains bytes only before it is sealed, and so before it is ranked.
        if change < 0 {
            self.put(ranking::changed_by_files(segment), &());
        }
        let key = Key::usage(segment);
        match self
            .extents()
            .bytes_in(segment)?
            .saturating_add_signed(change)
        {
            0 => self.delete(key),
            bytes => self.put(key, &bytes),
        }
        Ok(())
    }
}

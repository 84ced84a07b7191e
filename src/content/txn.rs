//! Changing which bytes a file has. Keeps the index of each segment's extents up to date too.

use std::ops::{Deref, DerefMut, Range};

use super::extents::Reach;
use super::mapping::{Map, Mapping};
use super::{Content, Extents, Packed, Piece, ranking, sharing};
use crate::format::keys::{Key, Space};
use crate::format::{CHUNK_BYTES, FrameTotals, Ino, Source, StoredRun};
use crate::log::Alignment;
use crate::meta::{self, Result};

/// A write may go to a file, to what is saved of it and to the shared file, and a copy has a source too.
const MAPS_REMEMBERED: usize = 4;

/// What one transaction passes on to the next, to save it a look into the tree.
#[derive(Clone, Copy, Default)]
pub(super) struct Carried {
    /// The bytes that are preallocated in all files.
    pub preallocated: u64,
    pub frames: FrameTotals,
    /// Where the shared file ends, once that has been looked up.
    pub shared_end: Option<u64>,
    /// What was last inserted into each of a few maps, the latest first.
    pub latest: [Option<(Map, Mapping)>; MAPS_REMEMBERED],
}

impl Carried {
    fn latest_in(&self, map: Map) -> Option<Mapping> {
        let mut latest = self.latest.iter().flatten();
        latest.find(|(other, _)| *other == map).map(|(_, it)| *it)
    }

    fn set_latest(&mut self, map: Map, mapping: Mapping) {
        let is_its = |entry: &Option<(Map, _)>| entry.is_some_and(|(other, _)| other == map);
        let at = self.latest.iter().position(is_its);
        self.latest[..=at.unwrap_or(MAPS_REMEMBERED - 1)].rotate_right(1);
        self.latest[0] = Some((map, mapping));
    }
}

/// A transaction of the metadata that can also give files bytes, and take them away.
pub(crate) struct Txn<'a> {
    content: &'a Content,
    meta: meta::Txn<'a>,
    pub(super) carried: Carried,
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
        let Self { content, meta, .. } = self;
        meta.finish_with(|| *content.carried.lock() = self.carried)
    }

    pub fn extents(&self) -> Extents<'_> {
        Extents(self.view())
    }

    /// Gives a file bytes where it has a hole.
    pub fn fill(&mut self, ino: Ino, packed: &Packed<'_>) -> Result<()> {
        let piece = self.append(packed)?;
        self.adopt(ino, &piece, self.new_tag())
    }

    /// Appending within the transaction means that no segment ever holds wanted bytes that the
    /// metadata does not know of yet, so an empty segment can always be dropped.
    pub(super) fn append(&mut self, packed: &Packed<'_>) -> Result<Piece> {
        let is_whole_chunks = packed.frame.is_none()
            && packed.offset.is_multiple_of(CHUNK_BYTES as u64)
            && packed.bytes.len().is_multiple_of(CHUNK_BYTES);
        let alignment = if is_whole_chunks {
            Alignment::Chunk
        } else {
            Alignment::Packed
        };
        Ok(Piece {
            offset: packed.offset,
            source: Source {
                extent: self.content.log.append(&packed.bytes, alignment)?,
                part: packed.frame,
            },
        })
    }

    /// Gives a file bytes that were never written.
    #[cfg(feature = "shelf")]
    pub fn pretend(&mut self, ino: Ino, piece: &Piece) -> Result<()> {
        self.adopt(ino, piece, self.new_tag())
    }

    pub(super) fn adopt(&mut self, ino: Ino, piece: &Piece, tag: u64) -> Result<()> {
        let &Piece { offset, source } = piece;
        let run = source.into();
        self.insert(Map::Live(ino), Mapping { offset, run, tag })?;
        self.count_usage(&source, 1)
    }

    /// Holds room for `range`, where the file must have a hole.
    pub fn preallocate(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        let len = range.end - range.start;
        let mapping = Mapping {
            offset: range.start,
            run: StoredRun::Preallocated { len },
            tag: self.new_tag(),
        };
        self.insert(Map::Live(ino), mapping)
    }

    /// Whether any file has preallocated bytes.
    pub fn has_preallocations(&self) -> bool {
        self.carried.preallocated > 0
    }

    /// Makes a hole of `range`, or of as much of its start as `limit` runs cover. What a snapshot
    /// sees there is saved for it.
    pub fn unmap(&mut self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Unmapped> {
        let (taken, runs) = self.take(Map::Live(ino), range, limit)?;
        let newest = self.view().timeline().newest();
        let bytes = taken.iter().map(Mapping::len).fold(0, u64::saturating_add);
        for mapping in taken {
            match newest.filter(|snapshot| mapping.is_older_than(*snapshot)) {
                Some(snapshot) => {
                    let shared = sharing::make_shareable(self, mapping)?;
                    self.insert(Map::Saved(ino, snapshot), shared)?;
                }
                None => self.release(&mapping)?,
            }
        }
        Ok(Unmapped { bytes, runs })
    }

    /// That of a mapping which no snapshot so far sees.
    pub(super) fn new_tag(&self) -> u64 {
        self.view().timeline().taken().0
    }

    /// Takes `range` out of a map, or as much of its start as `limit` runs cover. Returns what was
    /// there, which must be [inserted](Self::insert) or [released](Self::release), and how many runs.
    pub(super) fn take(
        &mut self,
        map: Map,
        range: Range<u64>,
        limit: usize,
    ) -> Result<(Vec<Mapping>, usize)> {
        let mut found = map.overlapping(self.view(), range.clone(), limit)?;
        let Reach { end, runs } = self.extents().reach(&found, range.clone(), limit)?;
        found.retain(|mapping| mapping.offset < end);
        for mapping in &mut found {
            *mapping = self.cut(map, mapping, range.start..end);
        }
        Ok((found, runs))
    }

    /// Keeps only the parts of `whole` that lie outside `range`, and returns the other.
    fn cut(&mut self, map: Map, whole: &Mapping, range: Range<u64>) -> Mapping {
        if whole.offset < range.start {
            self.put_mapping(map, &whole.clip(self.view(), 0..range.start));
        } else {
            self.delete(map.prefix().number(whole.offset));
            (map.reference_key(whole).into_iter()).for_each(|key| self.delete(key));
        }
        if whole.end() > range.end {
            self.add_mapping(map, &whole.clip(self.view(), range.end..u64::MAX));
        }
        let cut = whole.clip(self.view(), range);
        self.count_preallocated(map, &cut, u64::saturating_sub);
        cut
    }

    /// Puts a mapping where `map` has a hole. It is joined to the one before, if that is recent.
    pub(super) fn insert(&mut self, map: Map, mapping: Mapping) -> Result<()> {
        let view = self.meta.view();
        let latest = self.carried.latest_in(map);
        let mut joined = None;
        // It may have changed since, so it is looked up. A search back from `mapping` would instead have
        // to pass every key that was deleted in between.
        if let Some(latest) = latest.filter(|latest| latest.join(view, &mapping).is_some()) {
            let before = map.starting_at(view, latest.offset)?;
            joined = before.and_then(|before| before.join(view, &mapping));
        }
        self.carried.set_latest(map, joined.unwrap_or(mapping));
        match joined {
            Some(longer) => self.put_mapping(map, &longer),
            None => self.add_mapping(map, &mapping),
        }
        self.count_preallocated(map, &mapping, u64::saturating_add);
        if let Map::Saved(ino, generation) = map {
            self.note_layer(ino, generation);
        }
        Ok(())
    }

    /// Gives up the bytes of a mapping that has been taken out.
    pub(super) fn release(&mut self, mapping: &Mapping) -> Result<()> {
        match mapping.source() {
            Some(source) => self.count_usage(&source, -1),
            None => sharing::count_reference(self, mapping, -1),
        }
    }

    fn count_preallocated(&mut self, map: Map, mapping: &Mapping, count: fn(u64, u64) -> u64) {
        if mapping.is_preallocated() && matches!(map, Map::Live(_)) {
            self.carried.preallocated = count(self.carried.preallocated, mapping.len());
            match self.carried.preallocated {
                0 => self.delete(Key::new(Space::Preallocated)),
                bytes => self.put(Key::new(Space::Preallocated), &bytes),
            }
        }
    }

    fn add_mapping(&mut self, map: Map, mapping: &Mapping) {
        self.put_mapping(map, mapping);
        (map.reference_key(mapping).into_iter()).for_each(|key| self.put(key, &()));
    }

    fn put_mapping(&mut self, map: Map, mapping: &Mapping) {
        let value = mapping.run.encode_with(mapping.tag);
        self.put_bytes(map.prefix().number(mapping.offset), value);
    }

    /// Counts a source in, or with a `sign` of -1 out.
    fn count_usage(&mut self, source: &Source, sign: i64) -> Result<()> {
        if source.part.is_some() {
            self.carried.frames.count(source, sign);
            self.meta.put(Key::new(Space::Frames), &self.carried.frames);
        }
        let segment = source.extent.segment();
        let change = sign * i64::from(source.stored_len());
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

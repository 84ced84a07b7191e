//! Which bytes of the log are which bytes of a file, and the other way round.

use std::ops::Range;

use super::mapping::{Map, Mapping};
use crate::format::keys::{Key, Space};
use crate::format::{DecodeError, FrameTotals, Generation, Geometry, Ino, Source};
use crate::layout::SegmentId;
use crate::meta::{Result, Version, View};

/// Fewer would mean many rounds, where a snapshot lacks most of the live mappings.
const MIN_MERGED_AT_A_TIME: usize = if cfg!(test) { 2 } else { 256 };

/// A stretch of a file that is not a hole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Run {
    Written(Piece),
    /// It reads as zeros, and room is held for writing it.
    Preallocated(Range<u64>),
}

impl Run {
    pub fn range(&self) -> Range<u64> {
        match self {
            Self::Written(piece) => piece.range(),
            Self::Preallocated(range) => range.clone(),
        }
    }

    pub fn written(&self) -> Option<Piece> {
        match self {
            Self::Written(piece) => Some(*piece),
            Self::Preallocated(_) => None,
        }
    }
}

/// Bytes of a file, and where they are in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    pub offset: u64,
    pub source: Source,
}

impl Piece {
    pub fn range(&self) -> Range<u64> {
        self.offset..self.end()
    }

    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.source.len().into())
    }

    /// The part of the piece that lies within `range`, which must overlap it.
    pub(super) fn clip(&self, geometry: &Geometry, range: Range<u64>) -> Self {
        let offset = self.offset.max(range.start);
        let end = self.end().min(range.end);
        let from = (offset - self.offset) as u32;
        let source = self.source.slice(geometry, from, (end - offset) as u32);
        Self { offset, source }
    }
}

/// How much of a range a limited number of runs covers.
pub(super) struct Reach {
    pub end: u64,
    pub runs: usize,
}

/// The extents of all files, at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Extents<'a>(pub View<'a>);

impl Extents<'_> {
    /// The first `limit` runs that overlap `range`. They may reach beyond it.
    pub fn runs(self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Run>> {
        self.resolve(&self.mappings(ino, range.clone(), limit)?, range, limit)
    }

    /// The pieces of `range`, cut to fit, and joined where they lie end to end in the log.
    pub fn pieces(self, ino: Ino, range: Range<u64>) -> Result<Vec<Piece>> {
        let mut pieces: Vec<Piece> = Vec::new();
        let runs = self.runs(ino, range.clone(), usize::MAX)?;
        for piece in runs.iter().filter_map(Run::written) {
            let geometry = self.0.geometry(piece.source.extent.segment());
            let piece = piece.clip(&geometry, range.clone());
            if let Some(last) = pieces.last_mut().filter(|last| last.end() == piece.offset)
                && let Some(joined) = last.source.join(&geometry, &piece.source)
            {
                last.source = joined;
            } else {
                pieces.push(piece);
            }
        }
        Ok(pieces)
    }

    /// The first `limit` mappings that overlap `range`, whole.
    pub(super) fn mappings(
        self,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Mapping>> {
        let generation = match self.0.version(ino)? {
            Version::Live => return Map::Live(ino).overlapping(self.0, range, limit),
            Version::In(generation) => generation,
            Version::Absent => return Ok(Vec::new()),
        };
        let mut found = Vec::new();
        let mut rest = range;
        while !rest.is_empty() && found.len() < limit {
            let at_a_time = limit.max(MIN_MERGED_AT_A_TIME);
            rest.start = self.merge(ino.live(), generation, rest.clone(), at_a_time, &mut found)?;
        }
        found.truncate(limit);
        Ok(found)
    }

    /// Adds to `found` what a snapshot has at the start of `range`, and returns how far that goes. It
    /// has the mappings that are older than itself, whether they are still live or were saved since.
    fn merge(
        self,
        ino: Ino,
        snapshot: Generation,
        mut range: Range<u64>,
        limit: usize,
        found: &mut Vec<Mapping>,
    ) -> Result<u64> {
        let layers = self.0.layers(ino, snapshot);
        let saved = layers.map(|layer| layer.map(|layer| Map::Saved(ino, layer)));
        let mut seen = Vec::new();
        for map in std::iter::once(Ok(Map::Live(ino))).chain(saved) {
            let mappings = map?.overlapping(self.0, range.clone(), limit)?;
            if let Some(last) = mappings.last().filter(|_| mappings.len() == limit) {
                range.end = last.end().clamp(range.start + 1, range.end);
            }
            seen.extend(mappings.into_iter().filter(|it| it.is_older_than(snapshot)));
            seen.retain(|mapping| mapping.offset < range.end);
            let within = |it: &Mapping| it.end().min(range.end) - it.offset.max(range.start);
            if seen.iter().map(within).fold(0, u64::saturating_add) >= range.end - range.start {
                break;
            }
        }
        seen.sort_by_key(|mapping| mapping.offset);
        let reached = seen.iter().map(Mapping::end).fold(range.end, u64::max);
        found.extend(seen);
        Ok(reached)
    }

    /// The first `limit` runs that `mappings` lead to in `range`.
    fn resolve(self, mappings: &[Mapping], range: Range<u64>, limit: usize) -> Result<Vec<Run>> {
        let mut runs = Vec::with_capacity(mappings.len());
        for mapping in mappings {
            if runs.len() == limit {
                break;
            }
            if let Some(piece) = mapping.piece() {
                runs.push(Run::Written(piece));
            } else if mapping.is_preallocated() {
                runs.push(Run::Preallocated(mapping.range()));
            } else {
                let wanted = mapping.clip(self.0, range.clone());
                runs.extend(self.follow(&wanted, limit - runs.len())?);
            }
        }
        Ok(runs)
    }

    /// The first `limit` pieces of the shared file that a mapping refers to, at the mapping's offsets.
    fn follow(self, mapping: &Mapping, limit: usize) -> Result<Vec<Run>> {
        let mut rest = mapping.shared().unwrap_or_default();
        let mut offset = mapping.offset;
        let mut runs = Vec::new();
        for shared in Map::SHARED.overlapping(self.0, rest.clone(), limit)? {
            let shared = shared.clip(self.0, rest.clone());
            let Some(source) = shared.source().filter(|_| shared.offset == rest.start) else {
                break;
            };
            runs.push(Run::Written(Piece { offset, source }));
            offset = offset.saturating_add(shared.len());
            rest.start = shared.end();
        }
        // A gap must not read as zeros.
        match offset == mapping.end() || runs.len() == limit {
            true => Ok(runs),
            false => Err(DecodeError::Damaged("list of shared extents").into()),
        }
    }

    /// `mappings` are the first `limit` that overlap `range`. One of them may lead to many runs.
    pub(super) fn reach(
        self,
        mappings: &[Mapping],
        range: Range<u64>,
        limit: usize,
    ) -> Result<Reach> {
        let runs = self.resolve(mappings, range.clone(), limit)?;
        let last = runs.last().filter(|_| runs.len() == limit);
        let end = |run: &Run| run.range().end.clamp(range.start + 1, range.end);
        Ok(Reach {
            end: last.map_or(range.end, end),
            runs: runs.len(),
        })
    }

    /// The bytes that are preallocated in all files.
    pub fn preallocated(self) -> Result<u64> {
        Ok(self.0.get(&Key::new(Space::Preallocated))?.unwrap_or(0))
    }

    pub fn frame_totals(self) -> Result<FrameTotals> {
        Ok(self.0.get(&Key::new(Space::Frames))?.unwrap_or_default())
    }

    /// Up to `limit` of the pieces that lie in `segment`, in file order, from after `after` on.
    pub fn references(
        self,
        segment: SegmentId,
        after: Option<(Ino, u64)>,
        limit: usize,
    ) -> Result<Vec<(Ino, Piece)>> {
        let prefix = Key::new(Space::Reference).segment(segment);
        let from = after.map_or(prefix.clone(), |(ino, offset)| {
            prefix.clone().number(ino.0).number(offset).end()
        });
        let references = self
            .0
            .scan(&from, &prefix.end(), limit)?
            .into_iter()
            .map(|(key, _)| {
                let [ino, offset] = prefix.numbers_in(&key)?;
                let stored = Map::Live(Ino(ino)).starting_at(self.0, offset)?;
                let piece = stored.and_then(|mapping| mapping.piece());
                let piece = piece.ok_or(DecodeError::Damaged("index of extents"))?;
                Ok((Ino(ino), piece))
            });
        references.collect()
    }

    /// The bytes of files in a segment.
    pub fn bytes_in(self, segment: SegmentId) -> Result<u64> {
        Ok(self.0.get(&Key::usage(segment))?.unwrap_or(0))
    }
}

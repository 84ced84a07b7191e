//! Which bytes of the log are which bytes of a file, and the other way round.

use std::ops::Range;

use crate::format::keys::{Key, Part, Space};
use crate::format::{DecodeError, Extent, Geometry, Ino, StoredRun};
use crate::layout::SegmentId;
use crate::meta::{KeyValue, Result, View, decode};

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
    pub extent: Extent,
}

impl Piece {
    pub fn range(&self) -> Range<u64> {
        self.offset..self.end()
    }

    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.extent.len.into())
    }

    /// The part of the piece that lies within `range`, which must overlap it.
    pub(super) fn clip(&self, geometry: &Geometry, range: Range<u64>) -> Self {
        let offset = self.offset.max(range.start);
        let end = self.end().min(range.end);
        Self {
            offset,
            extent: geometry.slice(
                self.extent,
                (offset - self.offset) as u32,
                (end - offset) as u32,
            ),
        }
    }
}

fn parse(prefix: &Key, (key, value): &KeyValue) -> Result<Run> {
    let [offset] = prefix.numbers_in(key)?;
    Ok(match decode(value)? {
        StoredRun::Plain(extent) => Run::Written(Piece { offset, extent }),
        StoredRun::Preallocated { len } => Run::Preallocated(offset..offset.saturating_add(len)),
    })
}

pub(super) fn reference_key(ino: Ino, piece: &Piece) -> Key {
    Key::new(Space::Reference)
        .segment(piece.extent.segment())
        .number(ino.0)
        .number(piece.offset)
}

/// The extents of all files, at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Extents<'a>(pub View<'a>);

impl Extents<'_> {
    /// The first `limit` runs that overlap `range`, whole.
    pub fn runs(self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Run>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let first = self
            .run_before(ino, range.start.saturating_add(1))?
            .filter(|run| run.range().end > range.start);
        let from = first.as_ref().map_or(range.start, |run| run.range().end);
        let mut runs = Vec::from_iter(first);
        if from < range.end && runs.len() < limit {
            let prefix = Key::part(ino, Part::Extent);
            let rest = self.0.scan(
                &prefix.clone().number(from),
                &prefix.clone().number(range.end),
                limit - runs.len(),
            )?;
            for entry in &rest {
                runs.push(parse(&prefix, entry)?);
            }
        }
        Ok(runs)
    }

    /// The pieces that overlap `range`, whole.
    pub fn pieces(self, ino: Ino, range: Range<u64>) -> Result<Vec<Piece>> {
        let runs = self.runs(ino, range, usize::MAX)?;
        Ok(runs.iter().filter_map(Run::written).collect())
    }

    /// The bytes that are preallocated in all files.
    pub fn preallocated(self) -> Result<u64> {
        Ok(self.0.get(&Key::new(Space::Preallocated))?.unwrap_or(0))
    }

    /// The last run that starts before `offset`.
    pub(super) fn run_before(self, ino: Ino, offset: u64) -> Result<Option<Run>> {
        let prefix = Key::part(ino, Part::Extent);
        self.0
            .last(&prefix, &prefix.clone().number(offset))?
            .map(|entry| parse(&prefix, &entry))
            .transpose()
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
                let stored = self
                    .0
                    .get(&Key::part(Ino(ino), Part::Extent).number(offset))?;
                let Some(StoredRun::Plain(extent)) = stored else {
                    return Err(DecodeError::Damaged("index of extents").into());
                };
                Ok((Ino(ino), Piece { offset, extent }))
            });
        references.collect()
    }

    /// The bytes of files in a segment.
    pub fn bytes_in(self, segment: SegmentId) -> Result<u64> {
        Ok(self.0.get(&Key::usage(segment))?.unwrap_or(0))
    }
}

//! Which bytes of the log are which bytes of a file, and the other way round.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::keys::{Key, Part, Space, segment_id};
use super::kv::{Entry, decode};
use super::{Ino, Result, Txn, View};
use crate::node::{CHUNK_BYTES, SegmentId};
use crate::store::{Extent, Geometry};

/// How a run of a file is stored.
#[derive(Serialize, Deserialize)]
enum Stored {
    Plain(Extent),
    Preallocated { len: u64 },
}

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
            Self::Written(piece) => piece.offset..piece.end(),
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
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.extent.len.into())
    }

    /// The part of the piece that lies within `range`, which must overlap it.
    pub fn clip(&self, geometry: &Geometry, range: Range<u64>) -> Self {
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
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

/// What [`Txn::unmap`] did.
pub(crate) struct Unmapped {
    pub bytes: u64,
    pub runs: usize,
}

fn parse(prefix: &Key, (key, value): &Entry) -> Result<Run> {
    let [offset] = prefix.numbers_in(key)?;
    Ok(match decode(value)? {
        Stored::Plain(extent) => Run::Written(Piece { offset, extent }),
        Stored::Preallocated { len } => Run::Preallocated(offset..offset.saturating_add(len)),
    })
}

fn occupant_key(ino: Ino, piece: &Piece) -> Key {
    Key::new(Space::Occupant)
        .segment(piece.extent.segment())
        .number(ino.0)
        .number(piece.offset)
}

impl View<'_> {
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
            let rest = self.scan(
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
        Ok(self.get(&Key::new(Space::Preallocated))?.unwrap_or(0))
    }

    /// The last run that starts before `offset`.
    fn run_before(self, ino: Ino, offset: u64) -> Result<Option<Run>> {
        let prefix = Key::part(ino, Part::Extent);
        self.last(&prefix, &prefix.clone().number(offset))?
            .map(|entry| parse(&prefix, &entry))
            .transpose()
    }

    /// Up to `limit` of the pieces that lie in `segment`, in file order, from after `after` on.
    pub fn occupants(
        self,
        segment: SegmentId,
        after: Option<(Ino, u64)>,
        limit: usize,
    ) -> Result<Vec<(Ino, Piece)>> {
        let prefix = Key::new(Space::Occupant).segment(segment);
        let from = after.map_or(prefix.clone(), |(ino, offset)| {
            prefix.clone().number(ino.0).number(offset).end()
        });
        let occupants = self
            .scan(&from, &prefix.end(), limit)?
            .into_iter()
            .map(|(key, _)| {
                let [ino, offset] = prefix.numbers_in(&key)?;
                let stored = self.get(&Key::part(Ino(ino), Part::Extent).number(offset))?;
                let Some(Stored::Plain(extent)) = stored else {
                    return Err(crate::codec::DecodeError::Damaged("index of extents").into());
                };
                Ok((Ino(ino), Piece { offset, extent }))
            });
        occupants.collect()
    }

    /// The bytes of files in each segment that has any.
    pub fn usage(self) -> Result<BTreeMap<SegmentId, u64>> {
        let prefix = Key::new(Space::Usage);
        let usage = self
            .scan(&prefix, &prefix.end(), usize::MAX)?
            .into_iter()
            .map(|(key, value)| {
                let [epoch, number] = prefix.numbers_in(&key)?;
                Ok((segment_id(epoch, number)?, decode(&value)?))
            });
        usage.collect()
    }
}

impl Txn<'_> {
    /// Appends `bytes` to the log as the file's from `offset` on, where it must have a hole.
    ///
    /// Appending within the transaction means that no segment ever holds wanted bytes that the
    /// metadata does not know of yet, so an empty segment can always be dropped.
    pub fn fill(&mut self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        let whole_blocks =
            offset.is_multiple_of(CHUNK_BYTES as u64) && bytes.len().is_multiple_of(CHUNK_BYTES);
        // Only the latest data can lie right before this in the log, and so be joined with it.
        let follows = self.last_filled.replace((ino, offset + bytes.len() as u64));
        let before = if follows == Some((ino, offset)) {
            self.view()
                .run_before(ino, offset)?
                .and_then(|run| run.written())
        } else {
            None
        };
        let extent = self.store.append(bytes, whole_blocks)?;
        let before = before.filter(|before| before.end() == offset);
        match before.and_then(|before| {
            Some(Piece {
                extent: self.store.geometry.join(before.extent, extent)?,
                ..before
            })
        }) {
            Some(longer) => self.put_piece(ino, &longer),
            None => self.add_piece(ino, &Piece { offset, extent }),
        }
        self.add_usage(extent.segment(), extent.len.into())
    }

    /// Holds room for `range`, where the file must have a hole.
    pub fn preallocate(&mut self, ino: Ino, range: Range<u64>) {
        if !range.is_empty() {
            let len = range.end - range.start;
            let key = Key::part(ino, Part::Extent).number(range.start);
            self.put(key, &Stored::Preallocated { len });
            self.set_preallocated(self.preallocated.saturating_add(len));
        }
    }

    /// Whether any file has preallocated bytes.
    pub fn has_preallocations(&self) -> bool {
        self.preallocated > 0
    }

    /// Makes a hole of `range`, or of as much of its start as `limit` runs cover.
    pub fn unmap(&mut self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Unmapped> {
        let runs = self.view().runs(ino, range.clone(), limit)?;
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
                        self.preallocated.saturating_sub(whole.end - whole.start),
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
        let geometry = &self.store.geometry;
        if piece.offset < range.start {
            self.put_piece(ino, &piece.clip(geometry, 0..range.start));
        } else {
            self.delete(Key::part(ino, Part::Extent).number(piece.offset));
            self.delete(occupant_key(ino, piece));
        }
        if piece.end() > range.end {
            self.add_piece(ino, &piece.clip(geometry, range.end..u64::MAX));
        }
    }

    fn set_preallocated(&mut self, bytes: u64) {
        self.preallocated = bytes;
        match bytes {
            0 => self.delete(Key::new(Space::Preallocated)),
            _ => self.put(Key::new(Space::Preallocated), &bytes),
        }
    }

    fn add_piece(&mut self, ino: Ino, piece: &Piece) {
        self.put_piece(ino, piece);
        self.put(occupant_key(ino, piece), &());
    }

    fn put_piece(&mut self, ino: Ino, piece: &Piece) {
        self.put(
            Key::part(ino, Part::Extent).number(piece.offset),
            &Stored::Plain(piece.extent),
        );
    }

    fn add_usage(&mut self, segment: SegmentId, change: i64) -> Result<()> {
        let key = Key::new(Space::Usage).segment(segment);
        match self
            .view()
            .get::<u64>(&key)?
            .unwrap_or(0)
            .saturating_add_signed(change)
        {
            0 => self.delete(key),
            bytes => self.put(key, &bytes),
        }
        Ok(())
    }
}

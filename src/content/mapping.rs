//! Extents as they are stored: maps from offsets in a file to runs.

use std::ops::Range;

use super::Piece;
use crate::format::keys::{Key, Part, Space};
use crate::format::{DecodeError, Generation, Ino, Source, StoredRun};
use crate::meta::{Result, View};

/// One set of mappings, none of which overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Map {
    Live(Ino),
    /// What a file has lost since a snapshot, and before the next.
    Saved(Ino, Generation),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mapping {
    pub offset: u64,
    pub run: StoredRun,
    /// In a file, the generation of the last snapshot before it was made. In the shared file, how
    /// many mappings refer to it besides the first.
    pub tag: u64,
}

impl Mapping {
    pub fn len(&self) -> u64 {
        match self.run {
            StoredRun::Plain(extent) => extent.len.into(),
            StoredRun::Compressed(_, part) => part.len.into(),
            StoredRun::Preallocated { len } | StoredRun::Shared { len, .. } => len,
        }
    }

    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.len())
    }

    pub fn range(&self) -> Range<u64> {
        self.offset..self.end()
    }

    /// `None` unless it leads straight to the log.
    pub fn source(&self) -> Option<Source> {
        self.run.source()
    }

    pub fn piece(&self) -> Option<Piece> {
        let offset = self.offset;
        self.source().map(|source| Piece { offset, source })
    }

    /// The part of the shared file that it refers to.
    pub fn shared(&self) -> Option<Range<u64>> {
        match self.run {
            StoredRun::Shared { at, len } => Some(at..at.saturating_add(len)),
            _ => None,
        }
    }

    pub fn is_preallocated(&self) -> bool {
        matches!(self.run, StoredRun::Preallocated { .. })
    }

    pub fn is_older_than(&self, snapshot: Generation) -> bool {
        self.tag < snapshot.0
    }

    /// The part of it that lies within `range`.
    pub fn clip(&self, view: View<'_>, range: Range<u64>) -> Self {
        let offset = range.start.clamp(self.offset, self.end());
        let skip = offset - self.offset;
        let len = range.end.clamp(offset, self.end()) - offset;
        let run = match (self.source(), self.shared()) {
            _ if len == self.len() => self.run,
            (Some(source), _) => {
                let geometry = view.geometry(source.extent.segment());
                source.slice(&geometry, skip as u32, len as u32).into()
            }
            (_, Some(shared)) => StoredRun::Shared {
                at: shared.start.saturating_add(skip),
                len,
            },
            _ => StoredRun::Preallocated { len },
        };
        Self {
            offset,
            run,
            ..*self
        }
    }

    /// The one mapping that is this and then `next`, if there can be one.
    pub fn join(&self, view: View<'_>, next: &Self) -> Option<Self> {
        use StoredRun::Shared;
        if self.end() != next.offset || self.tag != next.tag {
            return None;
        }
        let run = match (self.run, next.run) {
            (Shared { at, len }, Shared { at: then, .. }) if at.checked_add(len)? == then => {
                let len = len.checked_add(next.len())?;
                Shared { at, len }
            }
            (first, second) => {
                let first = first.source()?;
                let geometry = view.geometry(first.extent.segment());
                first.join(&geometry, &second.source()?)?.into()
            }
        };
        Some(Self { run, ..*self })
    }
}

impl Map {
    pub const SHARED: Self = Self::Live(Ino::SHARED);

    pub fn prefix(self) -> Key {
        match self {
            Self::Live(ino) => Key::part(ino, Part::Extent),
            Self::Saved(ino, generation) => {
                Key::saved(ino, generation).bytes(&Key::of(Part::Extent))
            }
        }
    }

    /// The key that lists a mapping among those of its segment, if it has one.
    pub fn reference_key(self, mapping: &Mapping) -> Option<Key> {
        let Self::Live(ino) = self else { return None };
        let key = Key::new(Space::Reference).segment(mapping.source()?.extent.segment());
        Some(key.number(ino.0).number(mapping.offset))
    }

    /// The first `limit` mappings that overlap `range`, whole.
    pub fn overlapping(
        self,
        view: View<'_>,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Mapping>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let first = self.before(view, range.start.saturating_add(1))?;
        let first = first.filter(|mapping| mapping.end() > range.start);
        let from = first.as_ref().map_or(range.start, Mapping::end);
        let mut found = Vec::from_iter(first);
        if from < range.end && found.len() < limit {
            let prefix = self.prefix();
            let [from, until] = [from, range.end].map(|offset| prefix.clone().number(offset));
            for (key, value) in view.scan(&from, &until, limit - found.len())? {
                found.push(self.parse(prefix.numbers_in(&key)?, &value)?);
            }
        }
        Ok(found)
    }

    /// The last mapping that starts before `offset`.
    pub fn before(self, view: View<'_>, offset: u64) -> Result<Option<Mapping>> {
        let prefix = self.prefix();
        let last = view.last(&prefix, &prefix.clone().number(offset))?;
        last.map(|(key, value)| self.parse(prefix.numbers_in(&key)?, &value))
            .transpose()
    }

    pub fn starting_at(self, view: View<'_>, offset: u64) -> Result<Option<Mapping>> {
        let value = view.get_bytes(&self.prefix().number(offset))?;
        value.map(|value| self.parse([offset], &value)).transpose()
    }

    /// The mapping that an entry of the metadata is, if it is one.
    pub fn find_in(key: &[u8], value: &[u8]) -> Result<Option<(Self, Mapping)>> {
        let map = if let Ok([ino]) = Key::new(Space::Inode).numbers_in(key) {
            Self::Live(Ino(ino))
        } else {
            let [ino, generation] = Key::new(Space::Saved).numbers_in(key)?;
            Self::Saved(Ino(ino), Generation(generation))
        };
        let Ok(offset) = map.prefix().numbers_in(key) else {
            return Ok(None);
        };
        Ok(Some((map, map.parse(offset, value)?)))
    }

    fn parse(self, [offset]: [u64; 1], value: &[u8]) -> Result<Mapping> {
        let (run, tag) = StoredRun::decode_with_tag(value)?;
        let is_direct = run.source().is_some();
        // Reclaiming would not know of bytes that a saved mapping led straight to.
        let belongs = match self {
            Self::SHARED => is_direct,
            Self::Live(_) => true,
            Self::Saved(..) => !is_direct,
        };
        let mapping = Some(Mapping { offset, run, tag }).filter(|_| belongs);
        Ok(mapping.ok_or(DecodeError::Damaged("list of extents"))?)
    }
}

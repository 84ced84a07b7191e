//! Puts the scattered parts of files in order, by appending them again.
//!
//! Only what was seen to be scattered, by a write or a read, is ever looked at. So the work follows the
//! use of the pool, and ends. Shared bytes stay where they are, since they have no one order.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;
use parking_lot::Mutex;

use super::evacuate::move_pieces;
use super::mapping::{Map, Mapping};
use super::urgency::LIVE_PER_WASTE;
use super::{Content, Need, Piece};
use crate::format::Ino;
use crate::meta::Result;

/// A file is looked at, and rewritten, in regions of this size.
const REGION_BYTES: u64 = if cfg!(test) { 32 << 10 } else { 16 << 20 };
/// With so many, a region's runs are 64 KiB on average. Rewriting it then costs at most 32 times what
/// overwrites of 4 KiB took to scatter it.
const MIN_BREAKS: usize = if cfg!(test) { 2 } else { 256 };
/// A write makes a break at each end.
const BREAKS_PER_WRITE: usize = 2;
const MAX_RUNS: usize = 16 << 10;
const MAX_REGIONS: NonZeroUsize = NonZeroUsize::new(64 << 10).unwrap();

type Region = (Ino, u64);

pub(super) struct Scatter(Mutex<Regions>);

struct Regions {
    /// The breaks that each may have, while those are too few.
    suspected: LruCache<Region, usize>,
    due: std::collections::BTreeSet<Region>,
}

impl Default for Scatter {
    fn default() -> Self {
        Self(Mutex::new(Regions {
            suspected: LruCache::sparse(MAX_REGIONS),
            due: Default::default(),
        }))
    }
}

impl Scatter {
    fn note(&self, ino: Ino, offset: u64, breaks: usize) {
        let region = (ino, offset / REGION_BYTES);
        let Regions { suspected, due } = &mut *self.0.lock();
        let so_far = suspected.get_or_insert_mut(region, || 0);
        *so_far = so_far.saturating_add(breaks);
        if *so_far >= MIN_BREAKS && due.len() < MAX_REGIONS.get() {
            suspected.pop(&region);
            due.insert(region);
        }
    }
}

impl Content {
    /// Notes a write that does not append to its file.
    pub fn note_overwrite(&self, ino: Ino, offset: u64) {
        self.scatter.note(ino, offset, BREAKS_PER_WRITE);
    }

    /// Notes the pieces of a file that is being read from end to end. True if they are scattered.
    pub fn note_stream(&self, ino: Ino, pieces: &[Piece]) -> bool {
        let breaks = self.breaks(pieces);
        let first = pieces.first().filter(|_| breaks > 0 && ino.can_change());
        first
            .inspect(|first| self.scatter.note(ino, first.offset, breaks))
            .is_some()
    }

    /// Looks at the next region that is due, and returns the bytes that it moved. `None` if there is
    /// none, or too little room.
    pub fn put_in_order(&self) -> Result<Option<u64>> {
        let Some((ino, region)) = self.scatter.0.lock().due.pop_first() else {
            return Ok(None);
        };
        // The waste that this leaves may be tolerated, and must not be the last of the room.
        let wanted = 2 * REGION_BYTES + self.log.stored_bytes() / LIVE_PER_WASTE;
        if !self.has_room_for(Need::Room(wanted)) {
            self.scatter.0.lock().due.clear();
            return Ok(None);
        }
        let start = region * REGION_BYTES;
        let pieces = self.own_pieces(ino, start..start.saturating_add(REGION_BYTES))?;
        if self.breaks(&pieces) < MIN_BREAKS {
            return Ok(Some(0));
        }
        let bytes = pieces
            .iter()
            .map(|it| u64::from(it.source.stored_len()))
            .sum();
        let pieces = pieces.into_iter().map(|piece| (ino, piece)).collect();
        move_pieces(self, pieces, Need::Room).map(|()| Some(bytes))
    }

    fn own_pieces(&self, ino: Ino, range: Range<u64>) -> Result<Vec<Piece>> {
        let found =
            (self.meta).read(|view| Map::Live(ino).overlapping(view, range.clone(), MAX_RUNS))?;
        let pieces = found.iter().filter_map(Mapping::piece);
        Ok(pieces.map(|it| self.clip(&it, range.clone())).collect())
    }

    /// How often a piece follows the one before in its file, and is not just after it in the log.
    fn breaks(&self, pieces: &[Piece]) -> usize {
        let is_break = |one: &Piece, next: &Piece| {
            let geometry = self.log.geometry(one.source.extent.segment());
            let last = geometry.last_stripe(one.source.extent);
            let near = one.source.extent.stripe..=geometry.stripes_on(last, 1);
            one.end() == next.offset && !near.contains(&next.source.extent.stripe)
        };
        pieces
            .windows(2)
            .filter(|pair| is_break(&pair[0], &pair[1]))
            .count()
    }
}

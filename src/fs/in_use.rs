//! What the kernel holds of each inode: references, open files, and cached pages of holes.
//!
//! A program can dirty a cached page through a shared mapping, and we hear of it only when the
//! kernel writes the page back. Until then, what looks like a hole to us may hold data. That takes
//! a file that is open for reading and writing, and a page that is cached, so both are tracked.
//! Asking the kernel to write the pages back each time would make us wait for our own mount, and a
//! process that is killed in that wait never ends.

use std::collections::HashMap;
use std::ops::Range;

use parking_lot::Mutex;

use super::fence::{Aliases, Fence, FileRef};
use super::references::References;
use crate::format::{Generation, Ino};

/// With more than this in one file, the closest two are joined. That only hides a hole.
const MAX_CACHED_HOLES: usize = 32;

/// What matters about one open file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OpenMode {
    pub writable: bool,
    /// `O_RDWR`, which a shared mapping needs in order to be written.
    pub mappable: bool,
    /// `O_SYNC` or `O_DSYNC`.
    pub synchronous: bool,
}

#[derive(Default)]
pub(super) struct InUse(Mutex<State>);

/// Separate maps, because most inodes are in the first alone.
#[derive(Default)]
struct State {
    references: References,
    open: HashMap<Ino, OpenCounts>,
    /// Whole pages, in order and apart.
    cached_holes: HashMap<Ino, Vec<Range<u64>>>,
    revivals: HashMap<Ino, u32>,
    aliases: Aliases,
}

#[derive(Clone, Copy, Default)]
struct OpenCounts {
    fence: Fence,
    writable: u32,
    mappable: u32,
    synchronous: u32,
}

impl State {
    fn admit(&mut self, file: FileRef) -> bool {
        if file.node_id != self.aliases.current(file.ino) {
            return false;
        }
        let fenced = (self.open.get_mut(&file.ino)).filter(|open| open.fence != Fence::Down);
        fenced
            .map(|open| open.fence = Fence::AwaitingLookup)
            .is_none()
    }

    fn count_open(&mut self, ino: Ino, mode: OpenMode, change: i32) {
        let counts = self.open.entry(ino).or_default();
        if mode.writable {
            counts.writable = counts.writable.saturating_add_signed(change);
        }
        if mode.mappable {
            counts.mappable = counts.mappable.saturating_add_signed(change);
        }
        if mode.synchronous {
            counts.synchronous = counts.synchronous.saturating_add_signed(change);
        }
        if counts.writable == 0 {
            counts.fence = Fence::Down;
        }
        if counts.writable == 0 && counts.synchronous == 0 {
            self.open.remove(&ino);
        }
    }
}

impl InUse {
    pub fn remember(&self, ino: Ino) {
        let references = &mut self.0.lock().references;
        references.set(ino, references.get(ino) + 1);
    }

    /// Says whether that was the last reference.
    pub fn forget(&self, file @ FileRef { ino, .. }: FileRef, count: u64) -> bool {
        let mut state = self.0.lock();
        state.aliases.forget_node_id(file);
        let left = state.references.get(ino).saturating_sub(count);
        state.references.set(ino, left);
        if left == 0 {
            state.open.remove(&ino);
            state.cached_holes.remove(&ino);
            state.revivals.remove(&ino);
            state.aliases.forget_file(ino);
        }
        left == 0
    }

    pub fn is_referenced(&self, ino: Ino) -> bool {
        self.0.lock().references.get(ino) > 0
    }

    /// The inodes of a snapshot that are referenced.
    pub fn referenced_in(&self, snapshot: Generation) -> Vec<Ino> {
        let state = self.0.lock();
        let all = state.references.inodes();
        all.filter(|ino| ino.snapshot() == Some(snapshot)).collect()
    }

    pub fn revive(&self, ino: Ino) {
        let mut state = self.0.lock();
        if state.references.get(ino) > 0 {
            *state.revivals.entry(ino).or_default() += 1;
        }
    }

    pub fn revivals(&self, ino: Ino) -> u32 {
        self.0.lock().revivals.get(&ino).copied().unwrap_or(0)
    }

    pub fn with_aliases<T>(&self, look: impl FnOnce(&Aliases) -> T) -> T {
        look(&self.0.lock().aliases)
    }

    /// Counts the reference that a lookup gives, and gives the file an alias if its fence is waiting for that.
    pub fn note_lookup(&self, ino: Ino) {
        let state = &mut *self.0.lock();
        state.references.set(ino, state.references.get(ino) + 1);
        if let Some(open) = state.open.get_mut(&ino)
            && open.fence == Fence::AwaitingLookup
            && state.aliases.assign_alias(ino).is_some()
        {
            open.fence = Fence::Down;
        }
    }

    /// The files that may be written through a mapping.
    pub fn mappable(&self) -> Vec<Ino> {
        let state = self.0.lock();
        let may_be_written = |open: &OpenCounts| open.mappable > 0 && open.fence == Fence::Down;
        let mappable = state.open.iter().filter(|(_, open)| may_be_written(open));
        mappable.map(|(ino, _)| *ino).collect()
    }

    pub fn open_for_writing(&self) -> Vec<Ino> {
        let state = self.0.lock();
        let writable = state.open.iter().filter(|(_, open)| open.writable > 0);
        writable.map(|(ino, _)| *ino).collect()
    }

    pub fn fence(&self, ino: Ino) {
        let open = &mut self.0.lock().open;
        if let Some(open) = open.get_mut(&ino).filter(|open| open.writable > 0) {
            open.fence = Fence::Up;
        }
    }

    pub fn admit(&self, file: FileRef) -> bool {
        self.0.lock().admit(file)
    }

    /// False if the file's fence admits no new descriptor.
    pub fn open(&self, file: FileRef, mode: OpenMode) -> bool {
        let mut state = self.0.lock();
        let is_admitted = state.admit(file);
        if is_admitted {
            state.count_open(file.ino, mode, 1);
        }
        is_admitted
    }

    pub fn release(&self, ino: Ino, mode: OpenMode) {
        self.0.lock().count_open(ino, mode, -1);
    }

    pub fn is_open_synchronously(&self, ino: Ino) -> bool {
        let state = self.0.lock();
        state
            .open
            .get(&ino)
            .is_some_and(|open| open.synchronous > 0)
    }

    /// Notes that the kernel may cache the pages that `hole` touches.
    pub fn note_cached_hole(&self, ino: Ino, hole: Range<u64>) {
        let pages = whole_pages(hole);
        let mut state = self.0.lock();
        if !pages.is_empty() && state.references.get(ino) > 0 {
            let holes = state.cached_holes.entry(ino).or_default();
            insert(holes, pages);
        }
    }

    /// The cached holes of a file that may be mapped for writing. `None` if it cannot be.
    pub fn mappable_holes(&self, ino: Ino) -> Option<Vec<Range<u64>>> {
        let state = self.0.lock();
        state.open.get(&ino).filter(|open| open.mappable > 0)?;
        Some(state.cached_holes.get(&ino).cloned().unwrap_or_default())
    }
}

/// The pages that `range` touches. An empty range touches the page that it lies inside, if any.
pub(super) fn whole_pages(range: Range<u64>) -> Range<u64> {
    let page = rustix::param::page_size() as u64;
    range.start / page * page..range.end.div_ceil(page).saturating_mul(page)
}

fn insert(ranges: &mut Vec<Range<u64>>, new: Range<u64>) {
    let first = ranges.partition_point(|range| range.end < new.start);
    let after = ranges.partition_point(|range| range.start <= new.end);
    let touching = ranges.drain(first..after);
    let joined = touching.fold(new, |all, one| {
        all.start.min(one.start)..all.end.max(one.end)
    });
    ranges.insert(first, joined);

    if ranges.len() > MAX_CACHED_HOLES
        && let Some(closest) =
            (1..ranges.len()).min_by_key(|at| ranges[*at].start - ranges[at - 1].end)
    {
        ranges[closest - 1].end = ranges.remove(closest).end;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ranges_stay_few_and_cover_all_that_was_inserted() {
        let inserted: Vec<_> = (0..500u64)
            .map(|turn| turn * 7919 % 10_000)
            .map(|start| start..start + 1 + start % 7)
            .collect();
        let mut ranges = Vec::new();
        for range in &inserted {
            insert(&mut ranges, range.clone());
        }
        assert_eq!(ranges.len(), MAX_CACHED_HOLES);
        assert!(ranges.is_sorted_by(|a, b| a.end < b.start));
        for range in inserted {
            let covers = |held: &Range<u64>| held.start <= range.start && range.end <= held.end;
            assert!(ranges.iter().any(covers), "{range:?}");
        }
    }
}

//! The parts of a file that hold no data: making them, preallocating them, and finding them.

use std::ops::Range;

use super::attributes::{SetId, drop_privileges};
use super::data::{RUNS_AT_A_TIME, checked_end, require_file};
use super::durability::Subject;
use super::error::refuse_if;
use super::in_use::whole_pages;
use super::{FileRef, Fs, FsError, Result, Stat, load};
use crate::content::{Extents, Need, Run, Txn};
use crate::format::{Ino, Inode, Kind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

/// What is to become of a range of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Allocate {
    /// Its holes are preallocated, and its data stays.
    Preallocate,
    /// All of it is preallocated, and so reads as zeros.
    Zero,
    /// All of it becomes a hole.
    Punch,
}

/// Whether a file grows to cover a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Size {
    Keep,
    Extend,
}

impl Stat {
    /// Whether this is a file of nothing but holes. Archivers do not read such a file at all.
    pub fn is_all_hole(&self) -> bool {
        self.inode.kind == Kind::File && self.inode.allocated == 0 && self.inode.size > 0
    }
}

impl Fs {
    /// Refuses at the start if the pool lacks room for all that is to be preallocated.
    pub fn allocate(
        &self,
        file: impl Into<FileRef>,
        range: Range<u64>,
        how: Allocate,
        size: Size,
    ) -> Result<()> {
        let file @ FileRef { ino, .. } = file.into();
        checked_end(range.start, range.end - range.start)?;
        let mut wanted = match how {
            Allocate::Preallocate | Allocate::Zero => self.bytes_in_holes(ino, range.clone())?,
            Allocate::Punch => 0,
        };
        if how != Allocate::Preallocate {
            // The kernel zeroes a page that is cut, and keeps it.
            self.in_use.note_cached_hole(ino, range.start..range.start);
            self.in_use.note_cached_hole(ino, range.end..range.end);
        }
        let mut rest = range;
        loop {
            let need = match how {
                Allocate::Punch => Need::Removing,
                _ if wanted == 0 => Need::Little,
                _ => Need::preallocating(wanted),
            };
            let step = self.change_inode(file, Subject::Inode(ino), need, |txn, inode| {
                require_file(inode)?;
                let step = allocate_some(txn, (ino, inode), rest.clone(), how)?;
                if size == Size::Extend && step.reached == rest.end {
                    inode.size = inode.size.max(rest.end);
                }
                inode.touch(self.now());
                drop_privileges(txn, ino, inode, SetId::Keep)?;
                Ok(step)
            })?;
            wanted = wanted.saturating_sub(step.bytes_in_holes);
            rest.start = step.reached;
            if rest.is_empty() {
                return Ok(());
            }
        }
    }

    fn bytes_in_holes(&self, ino: Ino, mut rest: Range<u64>) -> Result<u64> {
        let mut bytes = 0;
        while !rest.is_empty() {
            let runs = self
                .meta
                .read(|view| Extents(view).runs(ino, rest.clone(), RUNS_AT_A_TIME))?;
            let covered = covered_by(&runs, &rest);
            rest.start = covered.end;
            bytes += total(&gaps(covered, runs.iter().map(Run::range)));
        }
        Ok(bytes)
    }

    /// Whether a shared mapping may have put data into a hole of this file, unknown to us.
    pub fn may_have_unseen_data(&self, ino: Ino) -> bool {
        let holes = self.in_use.mappable_holes(ino);
        holes.is_some_and(|holes| !holes.is_empty())
    }

    /// The first offset from `offset` on that may hold data, or that surely lies in a hole.
    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
        let size = self.stat(ino)?.inode.size;
        refuse_if(offset >= size, libc::ENXIO)?;
        // Most seeks end at one of the first few runs.
        let mut limit = 2;
        let mut at = offset;
        while at < size {
            let (known_until, data) = self.possible_data(ino, at..size, limit)?;
            let found = match target {
                Seek::Data => data.first().map(|data| data.start.max(at)),
                Seek::Hole => gaps(at..known_until, data).first().map(|hole| hole.start),
            };
            if let Some(found) = found.filter(|found| *found < known_until) {
                return Ok(found);
            }
            at = known_until;
            limit = RUNS_AT_A_TIME.min(limit * 4);
        }
        match target {
            Seek::Data => Err(FsError::Refused(libc::ENXIO)),
            Seek::Hole => Ok(size),
        }
    }

    /// Looks at the start of `range`, as far as `limit` runs reach. Returns how far that is, and
    /// what may hold data there, ordered by where it starts.
    fn possible_data(
        &self,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<(u64, Vec<Range<u64>>)> {
        // Asked first: a page that is written back after this is among the runs, or still here.
        let cached_holes = self.in_use.mappable_holes(ino);
        // A mapping can fill the rest of any page that has data.
        let widen = |range| match cached_holes {
            Some(_) => whole_pages(range),
            None => range,
        };
        self.meta.read(|view| {
            load(view, ino)?;
            let mut runs = Extents(view).runs(ino, range.clone(), limit)?;
            let known_until = match runs.last() {
                Some(last) if runs.len() == limit => last.range().end.min(range.end),
                _ => range.end,
            };
            let around = widen(range.start..known_until);
            runs.extend(Extents(view).runs(ino, around.start..range.start, usize::MAX)?);
            runs.extend(Extents(view).runs(ino, known_until..around.end, usize::MAX)?);

            let written = runs.iter().filter(|run| run.written().is_some());
            let mut data: Vec<_> = written.map(|run| widen(run.range())).collect();
            data.extend(cached_holes.iter().flatten().cloned());
            data.retain(|data| data.end > range.start);
            data.sort_by_key(|data| data.start);
            Ok((known_until, data))
        })
    }
}

/// What one transaction of [`Fs::allocate`] got through.
struct Step {
    reached: u64,
    bytes_in_holes: u64,
}

fn allocate_some(
    txn: &mut Txn<'_>,
    (ino, inode): (Ino, &mut Inode),
    range: Range<u64>,
    how: Allocate,
) -> Result<Step> {
    let runs = txn.extents().runs(ino, range.clone(), RUNS_AT_A_TIME)?;
    let range = covered_by(&runs, &range);
    let holes = gaps(range.clone(), runs.iter().map(Run::range));
    let step = Step {
        reached: range.end,
        bytes_in_holes: total(&holes),
    };
    let (to_unmap, to_preallocate) = match how {
        Allocate::Preallocate => (Vec::new(), holes),
        Allocate::Zero => (vec![range.clone()], vec![range]),
        Allocate::Punch => (vec![range], Vec::new()),
    };
    for range in to_unmap {
        let unmapped = txn.unmap(ino, range, usize::MAX)?;
        inode.allocated = inode.allocated.saturating_sub(unmapped.bytes);
    }
    inode.allocated = inode.allocated.saturating_add(total(&to_preallocate));
    for range in to_preallocate {
        txn.preallocate(ino, range)?;
    }
    Ok(step)
}

/// The start of `range` in which `runs`, a batch of its first runs, are all that there is.
fn covered_by(runs: &[Run], range: &Range<u64>) -> Range<u64> {
    match runs.get(RUNS_AT_A_TIME - 1) {
        Some(last) => range.start..last.range().end.min(range.end),
        None => range.clone(),
    }
}

/// The parts of `range` that none of `filled` covers. Those must be ordered by where they start.
pub(super) fn gaps(
    range: Range<u64>,
    filled: impl IntoIterator<Item = Range<u64>>,
) -> Vec<Range<u64>> {
    let mut gaps = Vec::new();
    let mut at = range.start;
    for filled in filled
        .into_iter()
        .chain(std::iter::once(range.end..range.end))
    {
        let until = filled.start.min(range.end);
        if at < until {
            gaps.push(at..until);
        }
        at = at.max(filled.end);
    }
    gaps
}

fn total(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

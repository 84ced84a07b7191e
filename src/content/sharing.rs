//! Bytes that have more than one owner, or that only a snapshot owns.
//!
//! They are handed to the *shared file*, and their owners refer to ranges of that. The shared file counts
//! the references to each range. To reclaiming it is a file like any other, so shared bytes are counted
//! once and moved once, however many owners they have.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Txn;
use super::mapping::{Map, Mapping};
use crate::format::{CHUNK_BYTES, DecodeError, Ino, StoredRun};
use crate::meta::Result;

/// What [`copy`] did.
pub(crate) struct Copied {
    /// How much of the range it got through, holes included.
    pub len: u64,
    /// The written and preallocated bytes that the target has gained, and lost.
    pub gained: u64,
    pub lost: u64,
}

/// Makes `target` share the start of `source`'s `range`, from its offset `to` on, as far as `limit` runs
/// of either reach. Where the source has no data, the target keeps only what is preallocated.
pub(crate) fn copy(
    txn: &mut Txn<'_>,
    (source, mut range): (Ino, Range<u64>),
    (target, to): (Ino, u64),
    limit: usize,
) -> Result<Copied> {
    let extents = txn.extents();
    // The target first: looking in a snapshot costs as much as the live file has in the range.
    let mut into = to..to + (range.end - range.start);
    let mut replaced = extents.mappings(target, into.clone(), limit)?;
    range.end = range.start + (extents.reach(&replaced, into.clone(), limit)?.end - to);
    let mut wanted = extents.mappings(source, range.clone(), limit)?;
    range.end = extents.reach(&wanted, range.clone(), limit)?.end;
    into.end = to + (range.end - range.start);
    wanted.retain(|it| !it.is_preallocated() && it.offset < range.end);
    replaced.retain(|it| !it.is_preallocated() && it.offset < into.end);

    let mut copied = Copied {
        len: into.end - to,
        gained: 0,
        lost: 0,
    };
    // First, because the source may be the target as a snapshot sees it.
    for mapping in &mut wanted {
        *mapping = share(txn, source, mapping.clip(txn.view(), range.clone()))?;
        count_reference(txn, mapping, 1)?;
    }
    for mapping in replaced {
        let within = mapping.clip(txn.view(), into.clone()).range();
        copied.lost += txn.unmap(target, within, usize::MAX)?.bytes;
    }
    for shared in wanted {
        let copy = Mapping {
            offset: to + (shared.offset - range.start),
            run: shared.run,
            tag: txn.new_tag(),
        };
        copied.lost += txn.unmap(target, copy.range(), usize::MAX)?.bytes;
        copied.gained += copy.len();
        txn.insert(Map::Live(target), copy)?;
    }
    Ok(copied)
}

/// Has a file refer to the shared file for one of its mappings, and returns what that has become.
fn share(txn: &mut Txn<'_>, ino: Ino, mapping: Mapping) -> Result<Mapping> {
    if mapping.source().is_none() {
        return Ok(mapping);
    }
    // Only the live file can have such a mapping, even if a snapshot sees it.
    let map = Map::Live(ino.live());
    if txn.take(map, mapping.range(), usize::MAX)?.0 != [mapping] {
        return Err(DecodeError::Damaged("list of extents").into());
    }
    let shared = make_shareable(txn, mapping)?;
    txn.insert(map, shared).map(|()| shared)
}

/// Hands the bytes of a mapping that has been taken out to the shared file, unless it has them.
pub(super) fn make_shareable(txn: &mut Txn<'_>, mapping: Mapping) -> Result<Mapping> {
    if mapping.source().is_none() {
        return Ok(mapping);
    }
    let end = match txn.carried.shared_end {
        Some(end) => end,
        None => (Map::SHARED.before(txn.view(), u64::MAX)?).map_or(0, |last| last.end()),
    };
    // At the same place within a chunk, so that reclaiming aligns them as it would have before.
    let padding = mapping.offset.wrapping_sub(end) % CHUNK_BYTES as u64;
    let len = mapping.len();
    let new_end = end.checked_add(padding + len);
    let new_end = new_end.ok_or(DecodeError::Damaged("list of shared extents"))?;
    txn.carried.shared_end = Some(new_end);
    let at = new_end - len;
    let held = Mapping {
        offset: at,
        run: mapping.run,
        tag: 0,
    };
    txn.insert(Map::SHARED, held)?;
    Ok(Mapping {
        run: StoredRun::Shared { at, len },
        ..mapping
    })
}

/// Counts a mapping's reference to the shared file, if it has one, in or out. Bytes that are left with
/// none are given up.
pub(super) fn count_reference(txn: &mut Txn<'_>, mapping: &Mapping, change: i64) -> Result<()> {
    let range = mapping.shared().unwrap_or_default();
    for held in txn.take(Map::SHARED, range, usize::MAX)?.0 {
        match held.tag.checked_add_signed(change) {
            Some(tag) => txn.insert(Map::SHARED, Mapping { tag, ..held })?,
            None => txn.release(&held)?,
        }
    }
    Ok(())
}

/// How many of some ranges cover each offset.
#[derive(Default)]
pub(super) struct Coverage {
    /// By how much that changes at each offset where it does.
    steps: BTreeMap<u64, i64>,
}

impl Coverage {
    pub fn add(&mut self, range: Range<u64>, count: i64) {
        for (offset, change) in [(range.start, count), (range.end, count.saturating_neg())] {
            let step = self.steps.entry(offset).or_default();
            *step = step.saturating_add(change);
            if *step == 0 {
                self.steps.remove(&offset);
            }
        }
    }

    pub fn steps(&self) -> usize {
        self.steps.len()
    }

    /// The stretches whose count is not 0, each with its count.
    pub fn stretches(&self) -> impl Iterator<Item = (Range<u64>, i64)> {
        let pairs = self.steps.iter().zip(self.steps.keys().skip(1));
        let stretches = pairs.scan(0i64, |count, ((start, change), end)| {
            *count = count.saturating_add(*change);
            Some((*start..*end, *count))
        });
        stretches.filter(|(_, count)| *count != 0)
    }
}

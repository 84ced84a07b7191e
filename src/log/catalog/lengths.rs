//! Which segments there are, and how long. It takes 16 bytes for each.

use std::ops::Range;

use crate::layout::{Epoch, SegmentId, ShardOffset};

/// Adding or removing a segment moves no more entries than this.
const BLOCK_LEN: usize = if cfg!(test) { 4 } else { 1024 };

#[derive(Clone, Copy)]
struct Entry {
    epoch: Epoch,
    number: u32,
    len: ShardOffset,
}

impl Entry {
    fn id(&self) -> SegmentId {
        SegmentId {
            epoch: self.epoch,
            number: self.number,
        }
    }
}

/// Sorted, in blocks. No block is empty.
#[derive(Default)]
pub(super) struct Lengths(Vec<Vec<Entry>>);

impl Lengths {
    /// The block and the place in it of the first entry that is not before `id`. Beyond the last
    /// entry, that is the start of a block that is not there.
    fn locate(&self, id: SegmentId) -> (usize, usize) {
        let is_before = |entry: &Entry| entry.id() < id;
        let block = self
            .0
            .partition_point(|block| block.last().is_some_and(is_before));
        let within = self
            .0
            .get(block)
            .map(|block| block.partition_point(is_before));
        (block, within.unwrap_or(0))
    }

    pub fn get(&self, id: SegmentId) -> Option<ShardOffset> {
        let (found, len) = self.from(id).next()?;
        (found == id).then_some(len)
    }

    /// Oldest first, from `first` on.
    pub fn from(&self, first: SegmentId) -> impl Iterator<Item = (SegmentId, ShardOffset)> {
        let (block, within) = self.locate(first);
        let entries = self.0[block..].iter().flatten().skip(within);
        entries.map(|entry| (entry.id(), entry.len))
    }

    pub fn within(&self, ids: Range<SegmentId>) -> impl Iterator<Item = (SegmentId, ShardOffset)> {
        self.from(ids.start)
            .take_while(move |(id, _)| *id < ids.end)
    }

    /// Newest first, from before `end`.
    pub fn before(&self, end: SegmentId) -> impl Iterator<Item = (SegmentId, ShardOffset)> {
        let (block, within) = self.locate(end);
        let last = self.0.get(block).map_or(&[][..], |block| &block[..within]);
        let entries = self.0[..block].iter().flatten().chain(last);
        entries.rev().map(|entry| (entry.id(), entry.len))
    }

    pub fn after(&self, id: SegmentId) -> Option<SegmentId> {
        self.from(id).map(|(id, _)| id).find(|other| *other > id)
    }

    pub fn set(&mut self, id: SegmentId, len: ShardOffset) {
        let entry = Entry {
            epoch: id.epoch,
            number: id.number,
            len,
        };
        let (block, within) = self.locate(id);
        if let Some(block) = self.0.get_mut(block) {
            match block[within].id() == id {
                true => block[within] = entry,
                // Only a damaged catalog is out of order, so this block need not be split.
                false => block.insert(within, entry),
            }
        } else if let Some(last) = self.0.last_mut().filter(|last| last.len() < BLOCK_LEN) {
            last.push(entry);
        } else {
            self.0.push(vec![entry]);
        }
    }

    pub fn remove(&mut self, id: SegmentId) {
        let (block, within) = self.locate(id);
        if self.get(id).is_some() {
            let entries = &mut self.0[block];
            entries.remove(within);
            entries.shrink_to(2 * entries.len());
            if entries.is_empty() {
                self.0.remove(block);
            }
        }
    }
}

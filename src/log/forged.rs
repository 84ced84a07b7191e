//! The chunks that have proved to be forged. Their checksums are right, so the healer must be told.

use std::collections::BTreeMap;
use std::ops::Range;

use parking_lot::Mutex;

use super::Log;
use super::decode::find_forged;
use super::gather::{Thread, gather};
use super::lens::Lens;
use crate::format::{Chunk, Stripe};
use crate::layout::{Column, ColumnSet, Layout, SegmentId, ShardId, ShardOffset};

/// Any beyond these are forgotten, and found again by the next read or scrub.
const MAX_STRETCHES: usize = 65_536;

/// Stretches of shards, by their starts. None overlap.
#[derive(Default)]
pub(crate) struct ForgedChunks(Mutex<BTreeMap<(ShardId, ShardOffset), ShardOffset>>);

impl ForgedChunks {
    /// The stretch that begins last, at or before `at`.
    fn stretch(
        stretches: &BTreeMap<(ShardId, ShardOffset), ShardOffset>,
        shard: ShardId,
        at: ShardOffset,
    ) -> Option<Range<ShardOffset>> {
        let mut earlier = stretches.range((shard, ShardOffset::ZERO)..=(shard, at));
        earlier.next_back().map(|((_, start), end)| *start..*end)
    }

    pub fn contains(&self, shard: ShardId, at: ShardOffset) -> bool {
        Self::stretch(&self.0.lock(), shard, at).is_some_and(|it| it.contains(&at))
    }

    fn insert(&self, shard: ShardId, chunk: Range<ShardOffset>) {
        let stretches = &mut *self.0.lock();
        let whole = match Self::stretch(stretches, shard, chunk.start) {
            Some(before) if before.end >= chunk.start => before.start..before.end.max(chunk.end),
            _ => chunk,
        };
        stretches.insert((shard, whole.start), whole.end);
        if stretches.len() > MAX_STRETCHES {
            stretches.pop_first();
        }
    }

    fn remove(&self, shard: ShardId, chunk: Range<ShardOffset>) {
        let stretches = &mut *self.0.lock();
        let found = Self::stretch(stretches, shard, chunk.start);
        if let Some(whole) = found.filter(|it| it.contains(&chunk.start)) {
            stretches.remove(&(shard, whole.start));
            let rest = [whole.start..chunk.start, chunk.end..whole.end];
            let rest = rest.into_iter().filter(|it| !it.is_empty());
            stretches.extend(rest.map(|it| ((shard, it.start), it.end)));
        }
    }
}

impl Log {
    /// The columns whose chunks of one stripe are forged. `None` if there is no telling.
    pub fn find_forged(&self, id: SegmentId, chunks: &[(Column, Chunk<'_>)]) -> Option<ColumnSet> {
        find_forged(
            &Lens::new(self.geometry(id), self.cipher.as_deref()),
            chunks,
        )
    }

    /// Has the healer write again the chunks that `columns` have of a stripe, once their shards have
    /// been reported as damaged.
    pub fn note_forged(&self, stripe: &Stripe, columns: ColumnSet) {
        (self.chunks_of(stripe, columns)).for_each(|(shard, it)| self.forged.insert(shard, it));
    }

    pub fn note_rewritten(&self, stripe: &Stripe, columns: ColumnSet) {
        (self.chunks_of(stripe, columns)).for_each(|(shard, it)| self.forged.remove(shard, it));
    }

    fn chunks_of(
        &self,
        stripe: &Stripe,
        columns: ColumnSet,
    ) -> impl Iterator<Item = (ShardId, Range<ShardOffset>)> {
        let id = stripe.at.segment;
        let chunk = stripe.at.offset..self.geometry(id).chunks.end_of(stripe);
        (columns.iter()).map(move |column| (id.shard(column), chunk.clone()))
    }

    /// Compares all chunks of a stripe that could not be rebuilt. Says whether that has shown up
    /// another forged one, so that a new try may succeed.
    pub fn expose_forgery(&self, layout: &Layout, stripe: &Stripe) -> bool {
        let id = stripe.at.segment;
        let is_forged = |column: &_| self.forged.contains(id.shard(*column), stripe.at.offset);
        let count = || layout.columns().iter().filter(is_forged).count();
        let before = count();
        let lens = Lens::cross_checking(self.geometry(id));
        let extent = lens.geometry.extent_of(stripe);
        let mut data = vec![0; extent.len as usize];
        let read = gather(
            self,
            &lens,
            extent,
            (layout, layout.nodes()),
            Thread::Needed,
            &mut data,
        );
        read.is_ok() && count() > before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_take_one_entry_and_are_forgotten_one_by_one() {
        let forged = ForgedChunks::default();
        let [shard, other] = [1, 2].map(|it| SegmentId::MIN.shard(Column::new(it)));
        let chunk = |index: u32| ShardOffset(index * 100)..ShardOffset(index * 100 + 100);
        for index in [1, 2, 3, 2, 5] {
            forged.insert(shard, chunk(index));
        }
        assert_eq!(forged.0.lock().len(), 2);
        forged.remove(shard, chunk(2));
        forged.remove(shard, chunk(4));
        let found = (0..7).filter(|index| forged.contains(shard, chunk(*index).start));
        assert_eq!(Vec::from_iter(found), [1, 3, 5]);
        assert!(!forged.contains(other, chunk(5).start));
    }
}

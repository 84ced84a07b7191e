//! A code, and how a segment's data and parity are laid over its columns.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Column, ColumnSet, SegmentId};
use crate::code::Code;
use crate::simd::LinearMap;

const CACHED_MAPS: NonZeroUsize = NonZeroUsize::new(128).unwrap();

type KnownAndWanted = (Vec<usize>, Vec<usize>);

pub(crate) struct Coding {
    pub code: Code,
    maps: Mutex<LruCache<KnownAndWanted, Arc<LinearMap>>>,
}

impl Coding {
    pub fn new(code: Code) -> Self {
        Self {
            code,
            maps: Mutex::new(LruCache::new(CACHED_MAPS)),
        }
    }

    pub fn data(&self) -> usize {
        self.code.data()
    }

    pub fn parity(&self) -> usize {
        self.code.parity()
    }

    /// Data and parity columns together.
    pub fn width(&self) -> usize {
        self.code.nodes()
    }

    pub fn columns(&self) -> ColumnSet {
        ColumnSet::first(self.width())
    }

    /// The column of a segment's `slot`th chunks: data first, then parity. The order turns from
    /// segment to segment, so that reads fall on all columns alike.
    pub fn column_at(&self, segment: SegmentId, slot: usize) -> Column {
        let width = self.width() as u64;
        let turn = segment.epoch.0 % width + u64::from(segment.number);
        Column::new(((turn + slot as u64) % width) as usize)
    }

    /// A segment's columns, those with its data first.
    pub fn slots(&self, segment: SegmentId) -> impl Iterator<Item = Column> + Clone + '_ {
        (0..self.width()).map(move |slot| self.column_at(segment, slot))
    }

    /// The map from the chunks of `known` columns to those of `wanted` ones.
    pub fn interpolator(&self, known: &[Column], wanted: &[Column]) -> Arc<LinearMap> {
        let numbers = |columns: &[Column]| columns.iter().map(|column| column.get()).collect();
        let key: KnownAndWanted = (numbers(known), numbers(wanted));
        if let Some(map) = self.maps.lock().get(&key) {
            return map.clone();
        }
        let map = Arc::new(self.code.interpolator(&key.0, &key.1));
        self.maps.lock().put(key, map.clone());
        map
    }

    /// The map from a segment's data chunks to its parity chunks, both in slot order.
    pub fn encoder(&self, segment: SegmentId) -> Arc<LinearMap> {
        let slots: Vec<_> = self.slots(segment).collect();
        let (data, parity) = slots.split_at(self.data());
        self.interpolator(data, parity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::Epoch;

    #[test]
    fn every_column_holds_data_equally_often() {
        let coding = Coding::new(Code::new(10, 4).unwrap());
        let mut times = [0; 14];
        let mut segment = SegmentId {
            epoch: Epoch(u64::MAX),
            number: 0,
        };
        for _ in 0..14 {
            for column in coding.slots(segment).take(coding.data()) {
                times[column.get()] += 1;
            }
            segment = segment.next();
        }
        assert_eq!(times, [10; 14]);
    }
}

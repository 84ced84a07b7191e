//! Columns, codes and placement. Nothing here does I/O.

mod address;
mod index;

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

pub(crate) use address::{Epoch, Position, SegmentId, ShardOffset};
pub(crate) use index::{Column, ColumnSet, NodeIndex, NodeSet};

use crate::code::Code;
use crate::simd::LinearMap;

const CACHED_MAPS: NonZeroUsize = NonZeroUsize::new(128).unwrap();

type KnownAndWanted = (Vec<usize>, Vec<usize>);

/// A code, and the node that holds each of its columns.
pub(crate) struct Layout {
    pub code: Code,
    /// Indexed by column.
    nodes: Vec<NodeIndex>,
    maps: Mutex<LruCache<KnownAndWanted, Arc<LinearMap>>>,
}

/// The column that `node` holds in a pool that has as many nodes as columns.
pub(crate) fn home_column(node: NodeIndex) -> Column {
    Column::new(node.get())
}

impl Layout {
    /// Column `i` is on node `i`.
    pub fn in_order(code: Code) -> Self {
        let nodes = NodeSet::first(code.nodes()).iter().collect();
        Self::new(code, nodes)
    }

    fn new(code: Code, nodes: Vec<NodeIndex>) -> Self {
        let distinct: NodeSet = nodes.iter().copied().collect();
        assert!(
            nodes.len() == code.nodes() && distinct.len() == nodes.len(),
            "every column has a node to itself"
        );
        Self {
            code,
            nodes,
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
        self.nodes.len()
    }

    pub fn columns(&self) -> ColumnSet {
        ColumnSet::first(self.width())
    }

    pub fn nodes(&self) -> NodeSet {
        self.nodes.iter().copied().collect()
    }

    pub fn node_of(&self, column: Column) -> NodeIndex {
        self.nodes[column.get()]
    }

    pub fn column_on(&self, node: NodeIndex) -> Option<Column> {
        let position = self.nodes.iter().position(|held| *held == node);
        position.map(Column::new)
    }

    pub fn nodes_of(&self, columns: ColumnSet) -> NodeSet {
        columns.iter().map(|column| self.node_of(column)).collect()
    }

    pub fn columns_on(&self, nodes: NodeSet) -> ColumnSet {
        let columns = self.columns().iter();
        columns
            .filter(|column| nodes.contains(self.node_of(*column)))
            .collect()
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

    #[test]
    fn columns_and_nodes_map_onto_each_other() {
        let nodes = [5, 0, 9].map(NodeIndex::new);
        let layout = Layout::new(Code::new(2, 1).unwrap(), nodes.into());
        assert_eq!(layout.node_of(Column::new(2)), NodeIndex::new(9));
        assert_eq!(layout.column_on(NodeIndex::new(0)), Some(Column::new(1)));
        assert_eq!(layout.column_on(NodeIndex::new(1)), None);
        assert_eq!(layout.columns_on(NodeSet::first(6)).numbers(), [0, 1]);
        assert_eq!(layout.nodes_of(ColumnSet::first(2)).numbers(), [0, 5]);
    }

    #[test]
    fn every_column_holds_data_equally_often() {
        let layout = Layout::in_order(Code::new(10, 4).unwrap());
        let mut times = [0; 14];
        let mut segment = SegmentId {
            epoch: Epoch(u64::MAX),
            number: 0,
        };
        for _ in 0..14 {
            for column in layout.slots(segment).take(layout.data()) {
                times[column.get()] += 1;
            }
            segment = segment.next();
        }
        assert_eq!(times, [10; 14]);
    }
}

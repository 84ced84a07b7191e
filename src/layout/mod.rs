//! Columns, codes and placement. Nothing here does I/O.

mod address;
mod coding;
mod index;
mod placement;

use std::fmt;

pub(crate) use address::{Epoch, Position, SegmentId, ShardId, ShardOffset};
pub(crate) use coding::Coding;
pub(crate) use index::{Column, ColumnSet, MAX_POOL_NODES, NodeIndex, NodeSet};
pub(crate) use placement::{Room, Rooms, bound};

use crate::code::MAX_NODES as MAX_COLUMNS;

/// The node that holds each column of a segment, and how many of the columns it takes to read it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Layout {
    set: NodeSet,
    data: u8,
    /// Indexed by column. Those beyond the width are node 0.
    nodes: [NodeIndex; MAX_COLUMNS],
}

/// The column that has `node`'s number. In a pool that has only ever had as many nodes as columns,
/// that is the one that it holds.
pub(crate) fn home_column(node: NodeIndex) -> Option<Column> {
    Column::try_from(node.get() as u8).ok()
}

/// How many of a code's columns a write should reach. It keeps one to spare where the code has two,
/// and is more than `parity`, so that any `data` columns include one that saw the newest write.
pub(crate) fn write_quorum(data: usize, parity: usize) -> usize {
    let to_spare = usize::from(parity > 1);
    (data + to_spare).max(parity + 1)
}

impl Layout {
    /// `None` unless every column has a node to itself, and some are left for parity.
    pub fn new(data: usize, by_column: &[NodeIndex]) -> Option<Self> {
        let mut nodes = [NodeIndex::new(0); MAX_COLUMNS];
        nodes.get_mut(..by_column.len())?.copy_from_slice(by_column);
        let set: NodeSet = by_column.iter().copied().collect();
        (set.len() == by_column.len() && (1..set.len()).contains(&data)).then_some(Self {
            set,
            data: data as u8,
            nodes,
        })
    }

    /// The lowest node gets the first column, so that one set of nodes makes only one layout.
    pub fn in_order(data: usize, nodes: NodeSet) -> Self {
        Self::new(data, &Vec::from_iter(nodes.iter())).expect("there is a node for each column")
    }

    pub fn data(&self) -> usize {
        self.data.into()
    }

    pub fn parity(&self) -> usize {
        self.width() - self.data()
    }

    /// Data and parity columns together.
    pub fn width(&self) -> usize {
        self.set.len()
    }

    pub fn write_quorum(&self) -> usize {
        write_quorum(self.data(), self.parity())
    }

    pub fn columns(&self) -> ColumnSet {
        ColumnSet::first(self.width())
    }

    pub fn nodes(&self) -> NodeSet {
        self.set
    }

    pub fn by_column(&self) -> &[NodeIndex] {
        &self.nodes[..self.width()]
    }

    pub fn has(&self, node: NodeIndex) -> bool {
        self.set.contains(node)
    }

    /// Whether so many of its nodes are among `nodes` that they could give all the data.
    pub fn is_readable_on(&self, nodes: NodeSet) -> bool {
        (self.set & nodes).len() >= self.data()
    }

    pub fn node_of(&self, column: Column) -> NodeIndex {
        self.by_column()[column.get()]
    }

    pub fn column_on(&self, node: NodeIndex) -> Option<Column> {
        let position = self.by_column().iter().position(|held| *held == node);
        position.map(Column::new)
    }

    /// What `node` holds of the segment `id`.
    pub fn shard_on(&self, id: SegmentId, node: NodeIndex) -> Option<ShardId> {
        self.column_on(node).map(|column| id.shard(column))
    }

    pub fn nodes_of(&self, columns: ColumnSet) -> NodeSet {
        columns.iter().map(|column| self.node_of(column)).collect()
    }

    pub fn columns_on(&self, nodes: NodeSet) -> ColumnSet {
        let held = self.by_column().iter().enumerate();
        held.filter(|(_, node)| nodes.contains(**node))
            .map(|(column, _)| Column::new(column))
            .collect()
    }

    /// With `to` in place of `from`. `None` unless `from` has a column, and `to` has none.
    pub fn moving(&self, from: NodeIndex, to: NodeIndex) -> Option<Self> {
        let mut nodes = self.by_column().to_vec();
        nodes[self.column_on(from)?.get()] = to;
        Self::new(self.data(), &nodes).filter(|_| from != to)
    }
}

impl fmt::Debug for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes: Vec<_> = self.by_column().iter().map(|node| node.get()).collect();
        write!(f, "{}+{} on {nodes:?}", self.data(), self.parity())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_and_nodes_map_onto_each_other() {
        let layout = Layout::new(2, &[5, 0, 209].map(NodeIndex::new)).unwrap();
        assert_eq!(layout.node_of(Column::new(2)), NodeIndex::new(209));
        assert_eq!(layout.column_on(NodeIndex::new(0)), Some(Column::new(1)));
        assert_eq!(layout.column_on(NodeIndex::new(1)), None);
        assert_eq!(layout.columns_on(NodeSet::first(6)).numbers(), [0, 1]);
        assert_eq!(layout.nodes_of(ColumnSet::first(3)).numbers(), [0, 5, 209]);
    }

    #[test]
    fn no_node_gets_two_columns() {
        let [a, b, c] = [0, 1, 2].map(NodeIndex::new);
        assert_eq!(Layout::new(1, &[a, a]), None);
        let layout = Layout::new(1, &[a, b]).unwrap();
        assert_eq!(layout.moving(a, b), None);
        assert_eq!(layout.moving(a, c).unwrap().by_column(), [c, b]);
    }
}

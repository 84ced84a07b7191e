//! How many more nodes, filesystems or hosts can be lost, whichever they are.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::layout::NodeSet;
use crate::log::Log;
use crate::membership::{Condition, NodeView};

/// All that it takes to open and read the pool: sets of nodes, and how many of each are needed.
pub(super) struct Needs(BTreeSet<(NodeSet, usize)>);

impl Needs {
    pub fn of(log: &Log, views: &[NodeView]) -> Self {
        // A pool cannot be opened from nodes that have lost their records. A drive that has failed a write
        // may turn out to be dead.
        let has_failed = |it: &NodeView| matches!(it.condition, Condition::Failing(_));
        let dependable =
            (views.iter()).filter(|it| it.present && it.has_records && !has_failed(it));
        let dependable: NodeSet = dependable.map(|node| node.index).collect();
        let segments = log.catalog.groups().into_iter().map(|group| group.state);
        let segments = segments.chain(log.catalog.before_moves());
        let needs = segments
            .map(|segment| (segment.holders, segment.layout.data()))
            .chain(log.membership.anchor.needs())
            .chain([log.witnesses()]);
        Self(
            needs
                .map(|(nodes, needed)| (nodes & dependable, needed))
                .collect(),
        )
    }

    /// How many places can be lost with all their nodes. `place_of` says which one a node is in.
    pub fn can_lose(&self, views: &[NodeView], place_of: impl Fn(&NodeView) -> u64) -> usize {
        let places: BTreeMap<_, _> = views.iter().map(|it| (it.index, place_of(it))).collect();
        let can_lose = |&(nodes, needed): &(NodeSet, usize)| {
            let mut held: Vec<_> = nodes.iter().map(|node| places[&node]).collect();
            held.sort_unstable();
            let mut counts: Vec<_> = held.chunk_by(u64::eq).map(<[_]>::len).collect();
            counts.sort_unstable_by_key(|count| Reverse(*count));
            let left = counts.iter().scan(nodes.len(), |left, lost| {
                *left -= lost;
                Some(*left)
            });
            left.take_while(|left| *left >= needed).count()
        };
        self.0.iter().map(can_lose).min().unwrap_or(0)
    }
}

//! What is known of one segment.

use crate::layout::{Layout, NodeIndex, NodeSet, ShardOffset};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Segment {
    pub layout: Layout,
    /// The durable length of each shard.
    pub len: ShardOffset,
    /// It will not grow, and its whole shards are named so. Only then may it be healed or dropped.
    pub sealed: bool,
    /// The nodes of its layout that have a whole shard, as far as is known. They may be away just now.
    pub holders: NodeSet,
    /// Nodes whose shard is known to be damaged, whatever its name says.
    pub damaged: NodeSet,
    /// The next checkpoint does without it.
    pub retired: bool,
    /// Healing has failed to make it whole from these holders.
    pub stuck: bool,
}

impl Segment {
    /// Nobody is known to hold any of it.
    pub(in crate::log) fn new(layout: Layout, len: ShardOffset) -> Self {
        Self {
            layout,
            len,
            sealed: false,
            holders: NodeSet::EMPTY,
            damaged: NodeSet::EMPTY,
            retired: false,
            stuck: false,
        }
    }

    /// The nodes of its layout that have no whole shard.
    pub fn lacking(&self) -> NodeSet {
        self.layout.nodes() - self.holders
    }

    /// Whether its shards may be moved.
    pub fn is_movable(&self) -> bool {
        self.sealed && !self.retired
    }

    pub(in crate::log) fn mark_damaged(&mut self, node: NodeIndex) {
        self.holders.remove(node);
        self.damaged.insert(node);
    }

    pub(in crate::log) fn forget(&mut self, node: NodeIndex) {
        self.holders.remove(node);
        self.damaged.remove(node);
    }

    /// Counts `node` on somebody's word, which cannot vouch for a shard that is damaged or growing.
    pub(in crate::log) fn believe(&mut self, node: NodeIndex) {
        if self.sealed && !self.damaged.contains(node) {
            self.holders.insert(node);
        }
    }

    pub(super) fn changed_by(self, change: impl FnOnce(&mut Self)) -> Self {
        let mut new = self;
        change(&mut new);
        new.holders = new.holders & new.layout.nodes();
        new.damaged = new.damaged & new.layout.nodes();
        new.stuck &= new.holders == self.holders;
        new
    }
}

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
    /// Nodes that have been seen to have no shard, or too short a one, and have not been made whole since.
    /// Any other node that is no holder may have it all, as after a crash just before a seal.
    pub incomplete: NodeSet,
    /// The next checkpoint does without it.
    pub retired: bool,
    /// Healing has failed to make it whole from these holders.
    pub stuck: bool,
    /// A drive has been slow to give one of its shards, so it is healed after others that need it as much.
    pub postponed: bool,
    pub shortfall: Shortfall,
}

/// How far short of its layout a segment was written, in a pool that has other nodes to take the missing
/// shards. The healer rebuilds those at once, since the nodes that were left out never had them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Shortfall {
    None,
    Parity,
    /// It has fewer columns than its write quorum.
    Quorum,
}

/// Whether the nodes that are there can give all of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Availability {
    Enough,
    /// Too few have a whole shard. The others may have what is needed between them.
    Doubtful,
    /// It takes this many of its absent nodes too.
    NeedsAbsent(usize),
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
            incomplete: NodeSet::EMPTY,
            retired: false,
            stuck: false,
            postponed: false,
            shortfall: Shortfall::None,
        }
    }

    /// The nodes of its layout that have no whole shard.
    pub fn lacking(&self) -> NodeSet {
        self.layout.nodes() - self.holders
    }

    pub fn availability(&self, present: NodeSet) -> Availability {
        let layout = &self.layout;
        let may_have_most = (layout.nodes() & present) - self.incomplete;
        if layout.is_readable_on(self.holders & present) {
            Availability::Enough
        } else if layout.is_readable_on(may_have_most) || present.covers(layout.nodes()) {
            Availability::Doubtful
        } else {
            Availability::NeedsAbsent(layout.data() - may_have_most.len())
        }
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
        self.mark_incomplete(node);
        self.damaged.remove(node);
    }

    pub(in crate::log) fn mark_incomplete(&mut self, node: NodeIndex) {
        self.holders.remove(node);
        self.incomplete.insert(node);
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
        new.incomplete = (new.incomplete & new.lacking()) - new.damaged;
        new.stuck &= new.holders == self.holders;
        let is_mended =
            (new.holders, new.layout) != (self.holders, self.layout) && new.lacking().is_empty();
        new.postponed &= !is_mended;
        new.shortfall = new.shortfall.min(Shortfall::on(&new.layout, new.holders));
        new
    }
}

impl Shortfall {
    /// That of something which only `nodes` have.
    pub(super) fn on(layout: &Layout, nodes: NodeSet) -> Self {
        match (layout.nodes() & nodes).len() {
            columns if columns < layout.write_quorum() => Self::Quorum,
            columns if columns < layout.width() => Self::Parity,
            _ => Self::None,
        }
    }
}

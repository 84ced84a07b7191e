//! What a checkpoint writes besides the pages that have changed. It is always a bounded amount.

use std::collections::BTreeSet;

use super::page_map::{Node, NodeId, PageMap};
use super::{Meta, Result};
use crate::format::{Geometry, SECTOR_BYTES, Twins};
use crate::layout::{Position, SegmentId};

/// A checkpoint takes on no further node once it has this many pages and nodes to move.
const MAX_MOVED: usize = if cfg!(test) { 12 } else { 2048 };
/// Room is short if it is less than this many checkpoints take. In tests it also is in the smaller
/// simulated pools.
const AMPLE_CHECKPOINTS: u64 = 8;
const AMPLE_BYTES: u64 = if cfg!(test) { 200 << 20 } else { 0 };
/// Where it is short, the pages that one batch replaces must fit well within a segment.
const MIN_KEYS_IN_BATCH: usize = 8;
const SEGMENT_BYTES_PER_KEY: u64 = 64 << 10;
const MAX_COUNTED_LEAVES: usize = if cfg!(test) { 1 } else { 64 };

#[derive(Clone, Copy)]
pub(super) enum Rewrite<'a> {
    /// Nothing.
    Changes,
    /// Pages that lie in these segments.
    OutOf(&'a BTreeSet<SegmentId>),
    /// Of the next few leaves that are not counted yet, the pages whose twins share a sector.
    Uncounted,
    /// A tree without unused pages.
    Compacted,
}

#[derive(Default)]
pub(super) struct Plan {
    /// In the order in which they lie in the log.
    pub pages: Vec<u64>,
    pub nodes: BTreeSet<NodeId>,
    pub leaves_to_count: usize,
    pub compacts: bool,
    /// Set if room is short. redb copies each page that it changes, and reuses the old one only after
    /// a commit, so scattered changes can double the tree. Committing in batches is slower, and leaves
    /// waste that can be reclaimed instead.
    pub keys_in_batch: Option<usize>,
}

impl Rewrite<'_> {
    /// The plan holds until the next checkpoint.
    pub fn plan(self, meta: &Meta) -> Result<Plan> {
        let saved = meta.tree.saved();
        let mut planner = Planner {
            map: &saved.map,
            pages: Vec::new(),
            plan: Plan::default(),
        };
        match self {
            Self::Changes => {}
            Self::OutOf(segments) => planner.leave(meta, segments)?,
            Self::Uncounted => planner.count()?,
            Self::Compacted => planner.plan.compacts = true,
        }
        planner.pages.sort_unstable();
        Ok(Plan {
            keys_in_batch: keys_in_batch(meta),
            pages: planner.pages.iter().map(|(_, page)| *page).collect(),
            ..planner.plan
        })
    }
}

fn keys_in_batch(meta: &Meta) -> Option<usize> {
    let checkpoint = meta.read(|view| view.checkpoint_bytes());
    let ample = checkpoint.saturating_mul(AMPLE_CHECKPOINTS);
    let keys = MIN_KEYS_IN_BATCH + (meta.log.segment_bytes() / SEGMENT_BYTES_PER_KEY) as usize;
    (meta.log.free_bytes() < ample.saturating_add(AMPLE_BYTES)).then_some(keys)
}

struct Planner<'a> {
    map: &'a PageMap,
    pages: Vec<(Position, u64)>,
    plan: Plan,
}

impl Planner<'_> {
    fn is_full(&self) -> bool {
        self.pages.len() + self.plan.nodes.len() >= MAX_MOVED
    }

    fn leave(&mut self, meta: &Meta, segments: &BTreeSet<SegmentId>) -> Result<()> {
        let is_leaving = |twins: Twins| twins.iter().any(|it| segments.contains(&it.segment()));
        let mut seen = BTreeSet::new();
        for segment in segments {
            for id in meta.read(|view| view.nodes_in(*segment, MAX_MOVED))? {
                if self.is_full() {
                    return Ok(());
                }
                // What cannot be read stays, and keeps its segment.
                if seen.insert(id)
                    && let Ok(Some(node)) = self.map.node(id)
                {
                    self.take(&node, is_leaving);
                }
            }
        }
        Ok(())
    }

    fn count(&mut self) -> Result<()> {
        let map = self.map;
        for index in map.root.uncounted.clone().take(MAX_COUNTED_LEAVES) {
            if let Some(leaf) = map.node(NodeId::leaf(index))? {
                self.take(&leaf, |twins| {
                    may_share_a_sector(&map.log.geometry(twins[0].segment()), twins)
                });
            }
            self.plan.leaves_to_count += 1;
            if self.is_full() {
                break;
            }
        }
        Ok(())
    }

    fn take(&mut self, node: &Node, must_move: impl Fn(Twins) -> bool) {
        if must_move(node.place) {
            self.plan.nodes.insert(node.id);
        }
        if node.id.is_leaf() {
            let moving = self
                .map
                .children(node)
                .filter(|(_, place)| must_move(*place));
            self.pages
                .extend(moving.map(|(page, [first, _])| (first.stripe, page)));
        }
    }
}

/// An extent does not say how wide its last stripe is, so that is taken to be as wide as it can be.
fn may_share_a_sector(geometry: &Geometry, [first, second]: Twins) -> bool {
    let end = geometry
        .stripes_on(geometry.last_stripe(first), 1)
        .min(second.stripe);
    let sector = |at: Position| at.offset.bytes() / SECTOR_BYTES;
    first.segment() == second.segment() && end.offset.bytes() > sector(second.stripe) * SECTOR_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Code;
    use crate::format::{Extent, PoolId};

    #[test]
    fn twins_share_a_sector_unless_a_boundary_surely_lies_between_their_stripes() {
        let geometry = Geometry::new(PoolId([0; 16]), Code::new(4, 2).unwrap());
        let at = |offset| Extent {
            stripe: Position::default().plus(offset),
            skip: 0,
            len: 100,
        };
        for (first, second, expected) in [
            (0, 200, true),
            (0, 4200, true),
            (0, 4096, false),
            (0, 8300, false),
        ] {
            assert_eq!(
                may_share_a_sector(&geometry, [at(first), at(second)]),
                expected,
                "{second}"
            );
        }
    }
}

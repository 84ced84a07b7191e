//! Tells the nodes what will be read soon, in as few and as long stretches as pays.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::Log;
use super::gather::{HEDGE_AFTER, direct_reads};
use crate::format::Extent;
use crate::layout::{Layout, NodeIndex, NodeSet, ShardId};
use crate::membership::Member;
use crate::node::{Advice, Lane};

/// A gap this short is worth reading even from a server, which has to send it. A stretch this short
/// is not worth prefetching from one.
const SHORT_BYTES: u64 = 16 << 10;
/// A drive passes over this much of a shard in less time than another request takes.
const MAX_GAP_BYTES: u64 = 256 << 10;
/// The most that such gaps add for one node at a time.
const MAX_PASSED_OVER_BYTES: u64 = 16 << 20;

type Stretch = (ShardId, Range<u64>);

impl Log {
    /// `extents` may come in any order.
    pub fn prefetch(&self, mut extents: Vec<Extent>) {
        extents.sort_unstable_by_key(|extent| extent.stripe);
        let in_catalog = |extents: &[Extent]| {
            let segment = self.catalog.get(extents[0].segment())?;
            Some(self.stretches(extents, segment.layout, segment.holders))
        };
        let by_segment = extents.chunk_by(|a, b| a.segment() == b.segment());
        self.announce(by_segment.filter_map(in_catalog).flatten());
    }

    /// For what the catalog is loaded from.
    pub(super) fn prefetch_unlisted(&self, extent: Extent, layout: Layout) {
        self.announce(self.stretches(&[extent], layout, layout.nodes()));
    }

    fn announce(&self, stretches: impl IntoIterator<Item = (NodeIndex, Stretch)>) {
        let mut by_node = BTreeMap::<NodeIndex, Vec<Stretch>>::new();
        for (node, stretch) in stretches {
            by_node.entry(node).or_default().push(stretch);
        }
        for (node, mut stretches) in by_node {
            let keeps_up = |it: &Arc<Member>| it.lanes().stalled_for(Lane::Prefetch) < HEDGE_AFTER;
            let Some(member) = self.nodes().member(node).filter(keeps_up) else {
                continue;
            };
            join(&mut stretches, SHORT_BYTES);
            if member.is_remote() {
                stretches.retain(|(_, range)| range.end - range.start >= SHORT_BYTES);
            } else {
                let share = MAX_PASSED_OVER_BYTES / stretches.len() as u64;
                join(&mut stretches, share.min(MAX_GAP_BYTES));
            }
            member.post(Lane::Prefetch, move |node| {
                for (shard, range) in stretches {
                    node.advise(shard, range, Advice::Prefetch);
                }
            });
        }
    }

    /// What reading `extents`, which lie in one segment, will ask of each node.
    fn stretches(
        &self,
        extents: &[Extent],
        layout: Layout,
        holders: NodeSet,
    ) -> Vec<(NodeIndex, Stretch)> {
        let id = extents[0].segment();
        let geometry = self.geometry(id);
        let good = layout.columns_on(holders & self.nodes().readable_set());
        let mut stretches = Vec::new();
        for extent in extents {
            let mut reads = Vec::from_iter(direct_reads(&geometry, *extent));
            if !reads.iter().all(|(column, _)| good.contains(*column)) {
                let end = reads.iter().map(|(_, stripes)| stripes.end).max();
                let sources = geometry.coding.slots(id).filter(|it| good.contains(*it));
                let sources = sources.take(layout.data());
                reads = sources.map(|it| (it, 0..end.unwrap_or(0))).collect();
            }
            let offset = |stripe| geometry.stripes_on(extent.stripe, stripe).offset.bytes();
            stretches.extend(reads.into_iter().map(|(column, stripes)| {
                let range = offset(stripes.start)..offset(stripes.end);
                (layout.node_of(column), (id.shard(column), range))
            }));
        }
        stretches
    }
}

fn join(stretches: &mut Vec<Stretch>, max_gap: u64) {
    stretches.sort_by_key(|(shard, range)| (*shard, range.start));
    stretches.dedup_by(|(next_shard, next), (shard, range)| {
        let is_near = next_shard == shard && next.start <= range.end + max_gap;
        if is_near {
            range.end = range.end.max(next.end);
        }
        is_near
    });
}

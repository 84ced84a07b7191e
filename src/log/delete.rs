//! Deletes the shards of segments that the pool does without.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::Log;
use crate::clock::Clock;
use crate::layout::{Position, SegmentId};
use crate::membership::{Condition, Members, NodeListing};
use crate::node::{GRACE, Lane, Node};

const CHECK_EVERY: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct Deleter {
    /// Each deletion under way holds a clone.
    under_way: Arc<()>,
}

impl Deleter {
    /// Does not wait. Whatever this misses is found later by [`remove_strays`].
    pub fn delete(&self, members: &Members, segments: Vec<SegmentId>) {
        if segments.is_empty() {
            return;
        }
        let segments = Arc::new(segments);
        for member in members.iter() {
            let segments = segments.clone();
            let under_way = self.under_way.clone();
            member.post(Lane::Repair, move |node| {
                drop(remove_all(node, &segments));
                drop(under_way);
            });
        }
    }

    pub fn wait(&self, clock: &dyn Clock) {
        let deadline = clock.uptime() + GRACE;
        while Arc::strong_count(&self.under_way) > 1 && clock.uptime() < deadline {
            clock.sleep(CHECK_EVERY);
        }
    }
}

/// Deletes shards of segments that were dropped while their node was away, or never committed.
pub(super) fn remove_strays(log: &Log, listings: &[NodeListing], synced: Position) {
    let nodes = log.nodes();
    let may_delete = nodes.having(&[Condition::Ready, Condition::Full]);
    for listing in listings {
        let member = &listing.member;
        if !may_delete.contains(member.index) || !nodes.is_current(member) {
            continue;
        }
        let files = listing.contents.shards_of(log.membership.pool);
        let strays: Vec<_> = files
            .map(|file| file.segment)
            .filter(|id| *id < synced.segment && log.catalog.get(*id).is_none())
            .collect();
        if !strays.is_empty() {
            member.post(Lane::Repair, move |node| drop(remove_all(node, &strays)));
        }
    }
}

fn remove_all(node: &dyn Node, segments: &[SegmentId]) -> io::Result<()> {
    segments.iter().try_for_each(|id| node.remove(*id))
}

//! Doubts about shards that are still being rebuilt or copied.
//!
//! Such a shard does not count as whole yet, so it cannot be marked as damaged. Whoever is writing it
//! keeps a [`Watch`], and has the shard verified again if it was doubted meanwhile.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::layout::{NodeIndex, NodeSet, SegmentId};

type Doubts = Mutex<BTreeMap<SegmentId, NodeSet>>;

/// For each of some segments, the nodes whose shards have been doubted since the watch began.
pub(crate) struct Watch(Arc<Doubts>);

impl Watch {
    pub fn has_doubted(&self, id: SegmentId, node: NodeIndex) -> bool {
        self.0.lock().get(&id).is_some_and(|it| it.contains(node))
    }

    /// Forgets the doubts about a segment of which nothing has been written yet.
    pub fn restart(&self, id: SegmentId) {
        self.0.lock().remove(&id);
    }
}

#[derive(Default)]
pub(super) struct Watches(Vec<(RangeInclusive<SegmentId>, Weak<Doubts>)>);

impl Watches {
    pub fn begin(&mut self, ids: RangeInclusive<SegmentId>) -> Watch {
        let doubts = Arc::default();
        self.0.retain(|(_, watch)| watch.strong_count() > 0);
        self.0.push((ids, Arc::downgrade(&doubts)));
        Watch(doubts)
    }

    pub fn doubt(&self, id: SegmentId, nodes: NodeSet) {
        let watches = self.0.iter().filter(|(ids, _)| ids.contains(&id));
        for doubts in watches.filter_map(|(_, watch)| watch.upgrade()) {
            let doubts = &mut *doubts.lock();
            let doubted = doubts.entry(id).or_default();
            *doubted = *doubted | nodes;
        }
    }
}

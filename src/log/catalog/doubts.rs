//! Doubts about shards that are still being rebuilt or moved.
//!
//! Such a shard does not count as whole yet, so it cannot be marked as damaged. Whoever is writing it
//! keeps a [`Watch`], and has the shard verified again if it was doubted meanwhile.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::layout::{NodeIndex, NodeSet, SegmentId};

/// The nodes whose shards of one segment have been doubted since it was made.
pub(crate) struct Watch(Arc<Mutex<NodeSet>>);

impl Watch {
    pub fn has_doubted(&self, node: NodeIndex) -> bool {
        self.0.lock().contains(node)
    }
}

#[derive(Default)]
pub(super) struct Watches(Vec<(SegmentId, Weak<Mutex<NodeSet>>)>);

impl Watches {
    pub fn begin(&mut self, id: SegmentId) -> Watch {
        let doubted = Arc::default();
        self.0.retain(|(_, watch)| watch.strong_count() > 0);
        self.0.push((id, Arc::downgrade(&doubted)));
        Watch(doubted)
    }

    pub fn doubt(&self, id: SegmentId, nodes: NodeSet) {
        let watches = self.0.iter().filter(|(watched, _)| *watched == id);
        for doubted in watches.filter_map(|(_, watch)| watch.upgrade()) {
            let doubted = &mut *doubted.lock();
            *doubted = *doubted | nodes;
        }
    }
}

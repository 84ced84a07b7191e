//! Deletes the shards of segments that the pool does without.

use std::sync::Arc;
use std::time::Duration;

use crate::clock::Clock;
use crate::layout::SegmentId;
use crate::membership::Members;
use crate::node::{GRACE, Lane};

const CHECK_EVERY: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct Deleter {
    /// Each deletion under way holds a clone.
    under_way: Arc<()>,
}

impl Deleter {
    /// Does not wait. Whatever this misses is found by the next audit.
    pub fn delete(&self, members: &Members, segments: Vec<SegmentId>) {
        if segments.is_empty() {
            return;
        }
        let segments = Arc::new(segments);
        for member in members.iter() {
            let segments = segments.clone();
            let under_way = self.under_way.clone();
            member.post(Lane::Repair, move |node| {
                drop(segments.iter().try_for_each(|id| node.remove(*id)));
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

//! Holds back acknowledgements while a commit is on fewer nodes than it should be.
//!
//! A segment's layout is fixed while it grows. In a pool with more nodes than columns, a commit can
//! therefore lose several of its nodes and still be durable, because the pool has its quorum. The healer
//! then rebuilds the missing columns on other nodes before all else, and `fsync` waits for that.

use std::time::Duration;

use super::{Log, Result, Segment};
use crate::membership::WriteError;
use crate::task::Step;

const CHECK_EVERY: Duration = Duration::from_millis(20);
/// A node takes over the shard of one that stays in the pool only if it then still has free space for this
/// many shards of the usual length, which reclaiming needs.
const SHARDS_LEFT_FREE: u64 = 3;

impl Log {
    /// The free space that a node must have to take over a shard of `segment` from a node that stays.
    pub fn room_to_take_over(&self, segment: &Segment) -> u64 {
        segment.len.bytes() + SHARDS_LEFT_FREE * self.usual_shard_bytes()
    }

    /// Whether [`Log::await_write_quorum`] would wait.
    pub fn lacks_write_quorum(&self) -> bool {
        self.any_below_quorum().is_some()
    }

    /// Waits until every commit that is durable has its write quorum of whole shards. Segments that the
    /// available nodes cannot bring up to that are ignored. Only the healer can end the wait, so unless it
    /// has a thread, `meanwhile` must run it.
    pub fn await_write_quorum(&self, mut meanwhile: impl FnMut() -> Step) -> Result<()> {
        let deadline = self.clock.uptime() + self.membership.scheduling.drive_timeout;
        while let Some(segment) = self.any_below_quorum() {
            self.membership.check_may_write()?;
            if self.clock.uptime() >= deadline {
                return Err(WriteError::NoQuorum {
                    writable: segment.holders.len(),
                    needed: segment.layout.write_quorum(),
                }
                .into());
            }
            // A shard that was rebuilt on another node counts only once an anchor says where it is.
            drop(self.flush_if_due());
            if !matches!(meanwhile(), Step::Worked(_)) {
                self.clock.sleep(CHECK_EVERY);
            }
        }
        Ok(())
    }

    fn any_below_quorum(&self) -> Option<Segment> {
        let mut below = self.catalog.below_quorum().into_iter();
        below.find(|segment| self.can_reach_quorum(segment))
    }

    /// Whether enough nodes could take the shards that `segment` lacks.
    fn can_reach_quorum(&self, segment: &Segment) -> bool {
        let eligible = self.nodes_to_heal() & self.membership.staying();
        let room = self.room_to_take_over(segment);
        let rooms = self.rooms();
        let elsewhere = (eligible - segment.layout.nodes()).iter();
        let elsewhere = elsewhere.filter(|it| rooms.get(*it).is_some_and(|it| it.free >= room));
        let in_place = (segment.holders | eligible) & segment.layout.nodes();
        !segment.stuck
            && segment.layout.is_readable_on(self.nodes().readable_set())
            && in_place.len() + elsewhere.count() >= segment.layout.write_quorum()
    }
}

//! Holds back acknowledgements while a commit is on fewer nodes than it should be.
//!
//! A segment's layout is fixed while it grows. In a pool with more nodes than columns, a commit can
//! therefore lose several of its nodes and still be durable, because the pool has its quorum. The healer
//! then rebuilds the missing columns on other nodes before all else, and `fsync` waits for that.

use std::time::Duration;

use super::catalog::Shortfall;
use super::{Log, Result, Segment};
use crate::membership::WriteError;

const CHECK_EVERY: Duration = Duration::from_millis(20);
/// A shard whose own node may yet return is not rebuilt into the last room of another, which reclaiming
/// needs. This is that room, in shards of the usual length.
const SHARDS_LEFT_FREE: u64 = 3;

impl Log {
    /// The free space that a node must have to take over a shard of `segment` from a node that stays.
    pub fn room_to_take_over(&self, segment: &Segment) -> u64 {
        segment.len.bytes() + SHARDS_LEFT_FREE * self.usual_shard_bytes()
    }

    /// Whether [`Log::await_write_quorum`] would wait.
    pub fn lacks_write_quorum(&self) -> bool {
        self.oldest_below_quorum().is_some()
    }

    /// Returns once every commit that is durable has reached its layout's write quorum, or cannot be
    /// helped to. Somebody else must run the healer meanwhile.
    pub fn await_write_quorum(&self) -> Result<()> {
        let deadline = self.clock.uptime() + self.membership.scheduling.drive_timeout;
        while let Some(segment) = self.oldest_below_quorum() {
            self.membership.check_may_write()?;
            if self.clock.uptime() >= deadline {
                return Err(WriteError::NoQuorum {
                    writable: segment.holders.len(),
                    needed: segment.layout.write_quorum(),
                }
                .into());
            }
            // A shard that was rebuilt on another node counts only once an anchor says where it is.
            self.flush_if_due()?;
            self.clock.sleep(CHECK_EVERY);
        }
        Ok(())
    }

    fn oldest_below_quorum(&self) -> Option<Segment> {
        let mut below = self.catalog.below_quorum().into_iter();
        below.find(|segment| self.can_reach_quorum(segment))
    }

    /// Whether enough nodes could take the shards that `segment` lacks.
    fn can_reach_quorum(&self, segment: &Segment) -> bool {
        debug_assert_eq!(segment.shortfall, Shortfall::Quorum);
        let eligible = self.membership.eligible();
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

//! Deletes the shards that the pool does without, and keeps that from crossing with a move.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::clock::Clock;
use crate::layout::{NodeIndex, ShardId};
use crate::membership::Member;
use crate::node::{GRACE, Lane};

const CHECK_EVERY: Duration = Duration::from_millis(2);

type Claimed = Arc<Mutex<BTreeSet<(NodeIndex, ShardId)>>>;

#[derive(Default)]
pub(super) struct Deleter {
    claimed: Claimed,
    /// Each deletion under way holds a clone.
    under_way: Arc<()>,
}

/// The sole right to a shard's file on a node: to delete it, or to move a shard into or out of it.
pub(crate) struct Claim {
    pub node: NodeIndex,
    pub shard: ShardId,
    claimed: Claimed,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.claimed.lock().remove(&(self.node, self.shard));
    }
}

impl Deleter {
    /// `None` if somebody else has the claim, or unless `condition` holds while nobody does.
    pub fn claim_if(
        &self,
        node: NodeIndex,
        shard: ShardId,
        condition: impl FnOnce() -> bool,
    ) -> Option<Claim> {
        let mut claimed = self.claimed.lock();
        let is_granted = condition() && claimed.insert((node, shard));
        is_granted.then(|| Claim {
            node,
            shard,
            claimed: self.claimed.clone(),
        })
    }

    /// Does not wait. Whatever this misses is found by the next audit.
    pub fn delete(&self, member: &Member, claims: Vec<Claim>) {
        assert!(claims.iter().all(|claim| claim.node == member.index), "L5");
        if claims.is_empty() {
            return;
        }
        let under_way = self.under_way.clone();
        member.post(Lane::Repair, move |node| {
            drop(claims.into_iter().try_for_each(|it| node.remove(it.shard)));
            drop(under_way);
        });
    }

    pub fn wait(&self, clock: &dyn Clock) {
        let deadline = clock.uptime() + GRACE;
        while Arc::strong_count(&self.under_way) > 1 && clock.uptime() < deadline {
            clock.sleep(CHECK_EVERY);
        }
    }
}

//! The plans that have been made, and the helpers that new ones should do without.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::code::{Plan, Strategy};
use crate::node::{NodeIndex, NodeSet};
use crate::store::{Geometry, Member, Store};

const MAX_CACHED_PLANS: usize = 256;
/// How long repairs go around a helper that has let one down.
const AVOID_FOR: Duration = Duration::from_secs(30);

/// What one window passes on to the next.
#[derive(Default)]
pub(super) struct Plans {
    /// Planning is slow, and one plan serves every segment with the same losses.
    made: BTreeMap<(NodeSet, NodeSet, u8), Option<Arc<Plan>>>,
    /// Helpers that could not be reached or would not help, and until when to do without each.
    avoided: BTreeMap<NodeIndex, (Weak<Member>, Duration)>,
}

impl Plans {
    pub fn get(
        &mut self,
        geometry: &Geometry,
        lost: NodeSet,
        available: NodeSet,
        strategy: Strategy,
    ) -> Option<Arc<Plan>> {
        if self.made.len() >= MAX_CACHED_PLANS {
            self.made.clear();
        }
        let plan = || {
            geometry
                .code
                .plan(&lost.positions(), &available.positions(), strategy)
                .ok()
                .map(Arc::new)
        };
        self.made
            .entry((lost, available, strategy as u8))
            .or_insert_with(plan)
            .clone()
    }

    pub fn avoid(&mut self, store: &Store, helper: &Arc<Member>) {
        let until = store.clock.uptime() + AVOID_FOR;
        self.avoided
            .insert(helper.index, (Arc::downgrade(helper), until));
    }

    /// A node that has been attached again since, after a restart say, gets a fresh chance.
    pub fn avoided(&mut self, store: &Store) -> NodeSet {
        let (now, readable) = (store.clock.uptime(), store.roster.readable());
        self.avoided.retain(|_, (member, until)| {
            now < *until && member.upgrade().is_some_and(|member| readable.has(&member))
        });
        self.avoided.keys().copied().collect()
    }
}

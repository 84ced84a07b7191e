//! The plans that have been made, and the helpers that new ones should do without.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::code::{Plan, Strategy};
use crate::layout::{ColumnSet, Layout, NodeIndex, NodeSet};
use crate::log::Log;
use crate::membership::Member;

const MAX_CACHED_PLANS: usize = 256;
/// How long repairs go around a helper that has let one down.
const AVOID_FOR: Duration = Duration::from_secs(30);

/// What one window passes on to the next.
#[derive(Default)]
pub(super) struct Plans {
    /// Planning is slow, and one plan serves every segment with the same losses.
    made: BTreeMap<(ColumnSet, ColumnSet, u8), Option<Arc<Plan>>>,
    /// Helpers that could not be reached or would not help, and until when to do without each.
    avoided: BTreeMap<NodeIndex, (Weak<Member>, Duration)>,
}

impl Plans {
    pub fn get(
        &mut self,
        layout: &Layout,
        lost: ColumnSet,
        available: ColumnSet,
        strategy: Strategy,
    ) -> Option<Arc<Plan>> {
        if self.made.len() >= MAX_CACHED_PLANS {
            self.made.clear();
        }
        let plan = || {
            layout
                .code
                .plan(&lost.numbers(), &available.numbers(), strategy)
                .ok()
                .map(Arc::new)
        };
        self.made
            .entry((lost, available, strategy as u8))
            .or_insert_with(plan)
            .clone()
    }

    pub fn avoid(&mut self, log: &Log, helper: &Arc<Member>) {
        let until = log.clock.uptime() + AVOID_FOR;
        self.avoided
            .insert(helper.index, (Arc::downgrade(helper), until));
    }

    /// A node that has been attached again since, after a restart say, gets a fresh chance.
    pub fn avoided(&mut self, log: &Log) -> NodeSet {
        let now = log.clock.uptime();
        let readable = log.nodes().readable();
        self.avoided.retain(|_, (member, until)| {
            now < *until && member.upgrade().is_some_and(|member| readable.has(&member))
        });
        self.avoided.keys().copied().collect()
    }
}

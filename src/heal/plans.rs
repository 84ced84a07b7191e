//! The plans that have been made, and the helpers that new ones should do without.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::code::{Code, CodeSpec, Plan, Strategy};
use crate::layout::{ColumnSet, NodeIndex, NodeSet};
use crate::log::Log;
use crate::membership::Member;

const MAX_CACHED_PLANS: usize = 256;
/// How long repairs go around a helper that has let one down.
const AVOID_FOR: Duration = Duration::from_secs(30);

/// A code, the columns that are lost and those that can help, and a strategy.
type Problem = (CodeSpec, ColumnSet, ColumnSet, u8);

/// What one window passes on to the next.
#[derive(Default)]
pub(super) struct Plans {
    /// Planning is slow, and one plan serves every segment with the same losses.
    made: Mutex<BTreeMap<Problem, Option<Arc<[Plan]>>>>,
    /// Helpers that could not be reached or would not help, and until when to do without each.
    avoided: Mutex<BTreeMap<NodeIndex, (Weak<Member>, Duration)>>,
}

impl Plans {
    /// One for each turn.
    pub fn get(
        &self,
        code: &Code,
        lost: ColumnSet,
        available: ColumnSet,
        strategy: Strategy,
    ) -> Option<Arc<[Plan]>> {
        let mut made = self.made.lock();
        if made.len() >= MAX_CACHED_PLANS {
            made.clear();
        }
        let plan = || code.plan_turns(&lost.numbers(), &available.numbers(), strategy);
        made.entry((code.spec().clone(), lost, available, strategy as u8))
            .or_insert_with(|| plan().ok().map(Arc::from))
            .clone()
    }

    pub fn avoid(&self, log: &Log, helper: &Arc<Member>) {
        let until = log.clock.uptime() + AVOID_FOR;
        self.avoided
            .lock()
            .insert(helper.index, (Arc::downgrade(helper), until));
    }

    /// A node that has been attached again since, after a restart say, gets a fresh chance.
    pub fn avoided(&self, log: &Log) -> NodeSet {
        let now = log.clock.uptime();
        let readable = log.nodes().readable();
        let mut avoided = self.avoided.lock();
        avoided.retain(|_, (member, until)| {
            now < *until && member.upgrade().is_some_and(|member| readable.has(&member))
        });
        avoided.keys().copied().collect()
    }
}

//! Whether the data can be read and written, and what to do if not. [`Verdict::of`] works that out from
//! what the nodes hold. It is a pure function, and the simulation checks its answer after every step.

use serde::{Deserialize, Serialize};

use super::health::{NodeState, PoolState};
use crate::layout::{NodeIndex, NodeSet};
use crate::log::{Availability, Segment};
use crate::membership::{FenceReason, Quorum};

/// All that a verdict depends on.
pub(super) struct Facts {
    pub nodes: Vec<(NodeIndex, NodeState)>,
    /// The nodes that can be read.
    pub present: NodeSet,
    pub quorum: Quorum,
    /// One for each state that any segment is in.
    pub segments: Vec<Segment>,
    /// The segments in which the healer has found stripes that it cannot rebuild.
    pub lost: Vec<Segment>,
    /// If the latest writes cannot be committed in spite of a quorum, the nodes that they were sent to.
    pub nodes_blocking_commit: Option<NodeSet>,
    pub fence: Option<FenceReason>,
    pub recovery_failed: bool,
    pub is_healing: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Readable {
    All,
    /// Some segment has too few whole shards. Healing shows whether its other shards make up for that.
    Unknown,
    NotAll,
}

/// One thing to do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub(crate) enum Advice {
    /// Another mount has claimed the pool.
    Unmount,
    /// This mount cannot write again, unless these nodes return with what they were sent.
    Remount { nodes: Vec<NodeIndex> },
    /// Some data cannot be read without `at_least` of these. A pool with more nodes than columns may need more.
    BringBack {
        nodes: Vec<NodeIndex>,
        at_least: usize,
    },
    /// Healing may turn out to need these absent nodes.
    BringBackIfPossible { nodes: Vec<NodeIndex> },
    /// If the nodes to bring back are gone for good, replacing them lets the pool go on without what only they had.
    ReplaceIfGone,
    /// If nothing more can be brought back, the pool cannot be mounted, and files can only be copied out.
    Extract,
    /// Parts of files are lost, unless there is an earlier copy of one of these nodes.
    RestoreFiles { nodes: Vec<NodeIndex> },
    /// These nodes are all in one `state`, which somebody must put right.
    FixNodes {
        nodes: Vec<NodeIndex>,
        state: NodeState,
    },
    /// These nodes need only healing, which a mount does by itself.
    Heal { nodes: Vec<NodeIndex> },
    /// Advice that a later release has given.
    #[serde(other)]
    Unknown,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Verdict {
    pub state: PoolState,
    pub readable: Readable,
    /// The most urgent comes first.
    pub advice: Vec<Advice>,
}

impl Verdict {
    pub fn of(facts: &Facts) -> Self {
        if let Some(fence) = facts.fence.filter(|fence| *fence != FenceReason::Closed) {
            return Self::failed(vec![match fence {
                FenceReason::TakenOver => Advice::Unmount,
                _ => Advice::Remount { nodes: Vec::new() },
            }]);
        }
        if let Some(advice) = facts.rescue() {
            return Self::failed(advice);
        }
        let remount = facts.remount();
        let readable = match () {
            () if !facts.lost.is_empty() => Readable::NotAll,
            () if remount.is_some() || facts.doubtful_segments().next().is_some() => {
                Readable::Unknown
            }
            () => Readable::All,
        };
        let can_write = facts.quorum.can_write(facts.soon_writable()) && facts.fence.is_none();
        let state = match () {
            () if readable == Readable::NotAll => PoolState::Failed,
            () if !can_write || remount.is_some() => PoolState::ReadOnly,
            () if facts.is_healing => PoolState::Healing,
            () if facts.in_states(&[NodeState::Healthy]) == facts.all() => PoolState::Healthy,
            () => PoolState::Degraded,
        };
        let advice = (facts.restore_files().into_iter().chain(remount))
            .chain(facts.bring_back_if_possible())
            .chain(facts.fix_nodes())
            .chain(facts.heal());
        Self {
            state,
            readable,
            advice: advice.collect(),
        }
    }

    fn failed(advice: Vec<Advice>) -> Self {
        Self {
            state: PoolState::Failed,
            readable: Readable::NotAll,
            advice,
        }
    }
}

fn listed(nodes: NodeSet) -> Vec<NodeIndex> {
    nodes.iter().collect()
}

/// The `absent` nodes of a segment, without those that are known to lack it, unless there are no others.
fn worth_bringing_back(segment: &Segment, absent: NodeSet) -> NodeSet {
    let absent = segment.layout.nodes() & absent;
    Some(absent - segment.incomplete)
        .filter(|it| !it.is_empty())
        .unwrap_or(absent)
}

fn union(sets: impl Iterator<Item = NodeSet>) -> NodeSet {
    sets.fold(NodeSet::EMPTY, |all, set| all | set)
}

impl Facts {
    fn all(&self) -> NodeSet {
        self.nodes.iter().map(|(node, _)| *node).collect()
    }

    fn in_states(&self, states: &[NodeState]) -> NodeSet {
        let nodes = self.nodes.iter().filter(|(_, it)| states.contains(it));
        nodes.map(|(node, _)| *node).collect()
    }

    /// A missing directory is about to be made again, so it counts.
    fn soon_writable(&self) -> NodeSet {
        use NodeState::{Healing, Healthy, Incomplete, Missing};
        self.in_states(&[Healthy, Incomplete, Healing, Missing])
    }

    fn doubtful_segments(&self) -> impl Iterator<Item = &Segment> {
        (self.segments.iter()).filter(|it| it.availability(self.present) == Availability::Doubtful)
    }

    /// What to do if some data is out of reach that absent nodes may have, or the pool cannot be opened.
    /// It comes alone, because all other advice could destroy what those nodes would save.
    fn rescue(&self) -> Option<Vec<Advice>> {
        let absent = self.all() - self.present;
        let short = self
            .segments
            .iter()
            .filter_map(|it| match it.availability(self.present) {
                Availability::NeedsAbsent(count) => Some((worth_bringing_back(it, absent), count)),
                _ => None,
            });
        let lost = self.lost.iter().map(|it| (it.layout.nodes(), 1));
        let quorum = self.quorum.needs().into_iter();
        let quorum =
            quorum.map(|(nodes, needed)| (nodes, needed.saturating_sub((nodes - absent).len())));
        let recovery = self.recovery_failed.then_some((absent, 1));
        let mut needs = Vec::from_iter(short.chain(lost).chain(quorum).chain(recovery));
        needs.retain(|(nodes, by)| *by > 0 && !(*nodes & absent).is_empty());

        let nodes = union(needs.iter().map(|(nodes, _)| *nodes & absent));
        let bring_back = (needs.iter().map(|(_, by)| *by).max()).map(|most| Advice::BringBack {
            nodes: listed(nodes),
            at_least: most.min(nodes.len()),
        });
        if self.recovery_failed || !self.quorum.can_read(self.present) {
            return Some(bring_back.into_iter().chain([Advice::Extract]).collect());
        }
        bring_back.map(|first| vec![first, Advice::ReplaceIfGone])
    }

    /// The nodes that lack a segment which is partly lost.
    fn lacking_lost(&self) -> NodeSet {
        union(self.lost.iter().map(Segment::lacking))
    }

    fn restore_files(&self) -> Option<Advice> {
        let nodes = listed(self.lacking_lost());
        (!self.lost.is_empty()).then_some(Advice::RestoreFiles { nodes })
    }

    fn remount(&self) -> Option<Advice> {
        let nodes = listed(self.nodes_blocking_commit? - self.soon_writable());
        Some(Advice::Remount { nodes })
    }

    fn bring_back_if_possible(&self) -> Option<Advice> {
        let nodes = union(self.doubtful_segments().map(|it| it.layout.nodes()));
        let nodes = listed(nodes - self.present);
        (!nodes.is_empty()).then_some(Advice::BringBackIfPossible { nodes })
    }

    fn fix_nodes(&self) -> impl Iterator<Item = Advice> {
        use NodeState::{Failing, Foreign, Full, Hung, Offline, ReadOnly, Unreachable};
        let states = [Offline, Foreign, ReadOnly, Full, Failing, Hung, Unreachable];
        states.into_iter().filter_map(|state| {
            let nodes = listed(self.in_states(&[state]));
            (!nodes.is_empty()).then_some(Advice::FixNodes { nodes, state })
        })
    }

    /// Leaves out the nodes that lack only what is beyond repair.
    fn heal(&self) -> Option<Advice> {
        use NodeState::{Healing, Incomplete, Missing};
        let healable = self.segments.iter().filter(|it| !it.stuck);
        let hopeless = self.lacking_lost() - union(healable.map(Segment::lacking));
        let nodes =
            self.in_states(&[Missing]) | (self.in_states(&[Incomplete, Healing]) - hopeless);
        let nodes = listed(nodes);
        (!nodes.is_empty()).then_some(Advice::Heal { nodes })
    }
}

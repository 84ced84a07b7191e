//! How the pool is: what `status` reports.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Healer;
use super::margin::Needs;
use super::verdict::{Advice, Facts, Readable, Verdict};
use crate::layout::{NodeIndex, NodeSet};
use crate::log::Group;
use crate::membership::{Condition, ErrorCounts, FenceReason, NodeView, WriteError};
use crate::task::{Progress, TaskKind, Tasks};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PoolState {
    /// Every node holds all that it should.
    Healthy,
    Degraded,
    Healing,
    /// Too few nodes can be written.
    ReadOnly,
    /// Some or all of the data cannot be read.
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum NodeState {
    Healthy,
    /// In use, but lacking some shards.
    Incomplete,
    Healing,
    Missing,
    /// Its drive is not mounted.
    Offline,
    Foreign,
    ReadOnly,
    Full,
    Failing,
    Hung,
    /// Its server does not answer.
    Unreachable,
}

impl PoolState {
    pub const ALL: [Self; 5] = [
        Self::Healthy,
        Self::Degraded,
        Self::Healing,
        Self::ReadOnly,
        Self::Failed,
    ];
}

impl NodeState {
    pub const ALL: [Self; 11] = [
        Self::Healthy,
        Self::Incomplete,
        Self::Healing,
        Self::Missing,
        Self::Offline,
        Self::Foreign,
        Self::ReadOnly,
        Self::Full,
        Self::Failing,
        Self::Hung,
        Self::Unreachable,
    ];
}

/// As the JSON spells it.
impl fmt::Display for PoolState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// As the JSON spells it.
impl fmt::Display for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Health {
    pub state: PoolState,
    /// `None` only from a mount of an earlier release, which gives no advice either.
    #[serde(default)]
    pub readable: Option<Readable>,
    /// What to do, the most urgent first.
    #[serde(default)]
    pub advice: Vec<Advice>,
    /// The code of new segments.
    pub data: usize,
    pub parity: usize,
    #[serde(default)]
    pub encrypted: bool,
    /// How many more nodes can be lost, whichever they are.
    pub can_lose: usize,
    /// Likewise for filesystems and hosts, each with all its nodes.
    #[serde(default)]
    pub can_lose_filesystems: usize,
    #[serde(default)]
    pub can_lose_hosts: usize,
    pub bytes_to_heal: u64,
    /// What is to be copied off nodes that are leaving, or into room that would go unused.
    #[serde(default)]
    pub bytes_to_move: u64,
    /// What is still stored in an earlier code.
    #[serde(default)]
    pub bytes_to_reshape: u64,
    /// All that has ever been copied between nodes. Repairs are not in it.
    #[serde(default)]
    pub moved_bytes: u64,
    /// Stripes that the healer has found to be beyond repair.
    pub lost_stripes: usize,
    /// Why the pool cannot be read or written, where the nodes' states do not say.
    pub problem: Option<String>,
    /// Why past repairs and error counts are unknown, if they are.
    pub ledger_problem: Option<String>,
    pub heal: Option<Progress>,
    pub scrub: Option<Progress>,
    #[serde(rename = "move")]
    pub moving: Option<Progress>,
    pub reshape: Option<Progress>,
    pub reclaim: Option<Progress>,
    pub checkpoint: Option<Progress>,
    pub last_scrub_unix_seconds: Option<u64>,
    /// Groups of nodes that are on one filesystem, and so would be lost together.
    pub shared_devices: Vec<Vec<NodeIndex>>,
    pub nodes: Vec<NodeHealth>,
    /// Locations that are listed, and are no node's.
    #[serde(default)]
    pub unused_locations: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeHealth {
    pub index: NodeIndex,
    pub location: String,
    /// Where `location` leads, if that is through a link.
    pub resolved_location: Option<String>,
    pub state: NodeState,
    pub detail: Option<String>,
    /// It is being emptied, in order to be removed.
    #[serde(default)]
    pub leaving: bool,
    /// Its whole shards.
    pub used_bytes: u64,
    pub bytes_to_heal: u64,
    /// On its filesystem, which other nodes may share.
    pub free_bytes: Option<u64>,
    pub device: Option<u64>,
    /// Equal for nodes on one host, and 0 on that of the mount.
    pub host: Option<u64>,
    pub errors: ErrorCounts,
}

impl Health {
    /// As of the last poll of the nodes. `problem` is why recovery failed, if it did.
    pub fn assess(healer: &Healer, tasks: &Tasks, problem: Option<String>) -> Self {
        let log = &*healer.log;
        let geometry = log.newest_geometry();
        let views = log.nodes().view();
        let present = NodeSet::from_iter(views.iter().filter(|it| it.present).map(|it| it.index));
        let groups = log.catalog.groups();
        let shards = shard_bytes(&groups, present);
        let needs = Needs::of(log, &views);
        let heal = tasks.progress(TaskKind::Heal);
        let leaving = log.membership.leaving();
        let describe = |view: &NodeView| NodeHealth::new(view.clone(), &shards, leaving, heal);
        let nodes: Vec<_> = views.iter().map(describe).collect();

        let lost = healer.lost_stripes();
        let lost_segments = lost.0.keys().filter_map(|id| log.catalog.get(*id));
        let fence = log.membership.fenced_by();
        let verdict = Verdict::of(&Facts {
            nodes: nodes.iter().map(|node| (node.index, node.state)).collect(),
            present,
            quorum: log.membership.quorum(),
            segments: groups.iter().map(|group| group.state).collect(),
            lost: lost_segments.collect(),
            nodes_blocking_commit: log.nodes_blocking_commit(),
            fence,
            recovery_failed: problem.is_some(),
            is_healing: heal.is_some(),
        });
        let fenced = fence.is_some_and(|it| it != FenceReason::Closed);
        let can_lose = |place_of: fn(&NodeView) -> u64| match verdict.state {
            PoolState::Failed => 0,
            _ => needs.can_lose(&views, place_of),
        };
        Self {
            state: verdict.state,
            readable: Some(verdict.readable),
            advice: verdict.advice,
            data: geometry.data(),
            parity: geometry.parity(),
            encrypted: log.is_encrypted(),
            can_lose: can_lose(|node| node.index.get() as u64),
            can_lose_filesystems: can_lose(|node| node.site.as_ref().map_or(0, |it| it.device)),
            can_lose_hosts: can_lose(|node| node.site.as_ref().map_or(0, |it| it.host)),
            bytes_to_heal: nodes.iter().map(|node| node.bytes_to_heal).sum(),
            bytes_to_move: healer.situation().bytes_to_move(),
            bytes_to_reshape: log.outdated_bytes(),
            moved_bytes: healer.ledger.moved_bytes(),
            lost_stripes: lost.count(|id| log.geometry(id).chunks),
            problem: problem.or(fenced.then(|| WriteError::Fenced.to_string())),
            ledger_problem: healer.ledger.problem().map(|error| error.to_string()),
            heal,
            scrub: tasks.progress(TaskKind::Scrub),
            moving: tasks.progress(TaskKind::Move),
            reshape: tasks.progress(TaskKind::Reshape),
            reclaim: tasks.progress(TaskKind::Reclaim),
            checkpoint: tasks.progress(TaskKind::Checkpoint),
            last_scrub_unix_seconds: healer.ledger.scrub_mark().finished_unix_seconds,
            shared_devices: shared_devices(&nodes),
            nodes,
            unused_locations: log.membership.unused_locations(),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct ShardBytes {
    whole: u64,
    lacking: u64,
}

/// What each node can supply of the shards that it should have.
fn shard_bytes(groups: &[Group], present: NodeSet) -> BTreeMap<NodeIndex, ShardBytes> {
    let mut shards = BTreeMap::<_, ShardBytes>::new();
    for group in groups {
        for node in group.state.layout.nodes().iter() {
            let bytes = shards.entry(node).or_default();
            match (group.state.holders & present).contains(node) {
                true => bytes.whole += group.shard_bytes,
                false => bytes.lacking += group.shard_bytes,
            }
        }
    }
    shards
}

fn shared_devices(nodes: &[NodeHealth]) -> Vec<Vec<NodeIndex>> {
    let mut by_device: BTreeMap<u64, Vec<NodeIndex>> = BTreeMap::new();
    for (device, index) in nodes
        .iter()
        .filter_map(|node| Some((node.device?, node.index)))
    {
        by_device.entry(device).or_default().push(index);
    }
    let mut groups: Vec<_> = by_device
        .into_values()
        .filter(|group| group.len() > 1)
        .collect();
    groups.sort();
    groups
}

impl NodeHealth {
    fn new(
        view: NodeView,
        shards: &BTreeMap<NodeIndex, ShardBytes>,
        leaving: NodeSet,
        heal: Option<Progress>,
    ) -> Self {
        let shards = shards.get(&view.index).copied().unwrap_or_default();
        let bytes_to_heal = shards.lacking;
        let read_only = view.site.as_ref().is_some_and(|site| site.read_only);
        let (state, detail) = match view.condition {
            Condition::Ready | Condition::Settling if !view.present => (NodeState::Missing, None),
            Condition::Ready | Condition::Settling if read_only => (NodeState::ReadOnly, None),
            Condition::Ready | Condition::Settling if !view.has_records => (
                NodeState::Incomplete,
                Some("its records are damaged".into()),
            ),
            Condition::Ready | Condition::Settling if bytes_to_heal == 0 => {
                (NodeState::Healthy, None)
            }
            Condition::Ready if heal.is_some() => (NodeState::Healing, None),
            Condition::Ready | Condition::Settling => (NodeState::Incomplete, None),
            Condition::Vacant => (NodeState::Missing, None),
            Condition::DriveGone(why) => (NodeState::Offline, Some(why)),
            Condition::Foreign(whose) => (NodeState::Foreign, Some(whose)),
            Condition::TakenOver => (NodeState::Foreign, Some("left to another mount".into())),
            Condition::ReadOnly => (NodeState::ReadOnly, None),
            Condition::Full => (NodeState::Full, None),
            Condition::Failing(error) => (NodeState::Failing, Some(error)),
            Condition::Hung if view.is_remote => (NodeState::Unreachable, view.last_error),
            Condition::Hung => (NodeState::Hung, None),
        };
        let resolved = view.site.as_ref().map(|site| &site.path);
        let resolved_location = resolved
            .filter(|path| *path != Path::new(&view.location))
            .map(|path| path.display().to_string());
        let site = view.site.filter(|_| state != NodeState::Offline);
        Self {
            index: view.index,
            location: view.location,
            resolved_location,
            state,
            detail,
            leaving: leaving.contains(view.index),
            used_bytes: shards.whole,
            bytes_to_heal,
            free_bytes: site.as_ref().map(|site| site.free_bytes),
            host: site.as_ref().map(|site| site.host),
            device: site.map(|site| site.device),
            errors: view.errors,
        }
    }
}

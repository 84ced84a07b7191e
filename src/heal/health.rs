//! How the pool is: what `status` reports.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Healer, Progress};
use crate::node::{NodeIndex, NodeSet};
use crate::store::{Condition, ErrorCounts, NodeView, Store};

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
    pub data: usize,
    pub parity: usize,
    /// How many more nodes can be lost, whichever they are.
    pub can_lose: usize,
    pub bytes_to_heal: u64,
    /// Stretches of the log that the healer has found to be beyond repair.
    pub lost_stripes: usize,
    /// Why the pool cannot be read or written, where the nodes' states do not say.
    pub problem: Option<String>,
    pub heal: Option<Progress>,
    pub scrub: Option<Progress>,
    pub last_scrub_unix_seconds: Option<u64>,
    /// Groups of nodes that are on one filesystem, and so would be lost together.
    pub shared_devices: Vec<Vec<NodeIndex>>,
    pub nodes: Vec<NodeHealth>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeHealth {
    pub index: NodeIndex,
    pub location: String,
    /// Where `location` leads, if that is through a link.
    pub resolved_location: Option<String>,
    pub state: NodeState,
    pub detail: Option<String>,
    /// Its whole shards.
    pub used_bytes: u64,
    pub bytes_to_heal: u64,
    /// On its filesystem, which other nodes may share.
    pub free_bytes: Option<u64>,
    pub device: Option<u64>,
    pub errors: ErrorCounts,
}

impl Healer {
    /// As of the store's last look. `problem` is why recovery failed, if it did.
    pub fn health(&self, problem: Option<String>) -> Health {
        let store: &Store = &self.store;
        let geometry = &store.geometry;
        let views = store.roster.view();
        let present: NodeSet = views
            .iter()
            .filter(|node| node.present)
            .map(|node| node.index)
            .collect();
        // A pool cannot be opened from nodes that have lost their records.
        let dependable = views.iter().filter(|node| node.present && node.has_records);
        let dependable: NodeSet = dependable.map(|node| node.index).collect();
        let mut fewest = (dependable & store.witnesses()).len();
        let (mut shard_bytes, mut lacking) = (0, vec![0; geometry.nodes()]);
        store.for_each_segment(|_, segment| {
            let holders = segment.holders & present;
            fewest = fewest.min((holders & dependable).len());
            shard_bytes += segment.len.bytes();
            (geometry.all() - holders)
                .iter()
                .for_each(|node| lacking[node.get()] += segment.len.bytes());
        });
        let lost_stripes = self.wounds().values().map(Vec::len).sum();
        let (meter, scrub) = {
            let shown = self.shown.lock();
            (shown.healing, shown.scrubbing)
        };
        let describe = |(view, lacking): (NodeView, &u64)| {
            NodeHealth::new(view, shard_bytes - lacking, *lacking, meter.is_some())
        };
        let nodes: Vec<_> = views.into_iter().zip(&lacking).map(describe).collect();

        let count = |states: &[NodeState]| {
            nodes
                .iter()
                .filter(|node| states.contains(&node.state))
                .count()
        };
        // A missing directory is about to be made again, so it counts towards the quorum.
        let writable = count(&[
            NodeState::Healthy,
            NodeState::Incomplete,
            NodeState::Healing,
            NodeState::Missing,
        ]);
        let unreadable = problem.is_some() || present.len() < geometry.data() || lost_stripes > 0;
        let state = match () {
            () if unreadable => PoolState::Failed,
            () if writable < geometry.quorum() || store.is_fenced() => PoolState::ReadOnly,
            () if meter.is_some() => PoolState::Healing,
            () if count(&[NodeState::Healthy]) < nodes.len() => PoolState::Degraded,
            () => PoolState::Healthy,
        };
        let healing = nodes.iter().filter(|node| node.state == NodeState::Healing);
        Health {
            state,
            data: geometry.data(),
            parity: geometry.parity(),
            can_lose: if unreadable {
                0
            } else {
                fewest.saturating_sub(geometry.data())
            },
            bytes_to_heal: lacking.iter().sum(),
            lost_stripes,
            problem: problem.or_else(|| {
                store
                    .is_fenced()
                    .then(|| crate::store::StoreError::Fenced.to_string())
            }),
            heal: meter.map(|meter| {
                meter.read(
                    healing.map(|node| node.bytes_to_heal).sum(),
                    store.clock.uptime(),
                )
            }),
            scrub,
            last_scrub_unix_seconds: self.ledger.scrub_mark().finished_unix_seconds,
            shared_devices: shared_devices(&nodes),
            nodes,
        }
    }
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
    fn new(view: NodeView, used_bytes: u64, bytes_to_heal: u64, healing: bool) -> Self {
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
            Condition::Ready if healing => (NodeState::Healing, None),
            Condition::Ready | Condition::Settling => (NodeState::Incomplete, None),
            Condition::Vacant => (NodeState::Missing, None),
            Condition::DriveGone(drive) => (
                NodeState::Offline,
                Some(format!("nothing is mounted at {}", drive.display())),
            ),
            Condition::Foreign(whose) => (NodeState::Foreign, Some(whose)),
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
            used_bytes,
            bytes_to_heal,
            free_bytes: site.as_ref().map(|site| site.free_bytes),
            device: site.map(|site| site.device),
            errors: view.errors,
        }
    }
}

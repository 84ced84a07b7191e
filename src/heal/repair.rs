//! One entry of the ledger, the bytes that one repair moved: how it is counted, and how it is shown.

use std::collections::btree_map::{BTreeMap, Entry};
use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::job::JobReport;
use crate::code::{Plan, Scheme};
use crate::format::ledger::{LinkEntry, RepairEntry, StoredScheme};
use crate::layout::{Column, Layout, NodeIndex, NodeSet};

const PHASE_FROM_HELPERS: u8 = 1;
const PHASE_BETWEEN_REPLACEMENTS: u8 = 2;

/// This is the JSON of `mendfs repairs`. The `decode_` and `cheapest_` figures are baselines, computed; all
/// the others were counted where the bytes passed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Repair {
    /// Increases from entry to entry.
    pub id: u64,
    pub started_unix_seconds: u64,
    pub nodes: Vec<NodeIndex>,
    pub scheme: Scheme,
    /// The construction used, or the reason for decoding.
    pub method: String,
    /// Rounds of exchange between the replacements.
    pub rounds: usize,
    pub rebuilt_bytes: u64,
    pub helper_bytes: u64,
    pub exchange_bytes: u64,
    pub overhead_bytes: u64,
    pub disk_read_bytes: u64,
    /// What each replacement decoding for itself would have moved.
    pub decode_each_bytes: u64,
    /// What one replacement decoding, and forwarding to the others, would have moved.
    pub decode_once_bytes: u64,
    /// What the strategy `cheapest` would have moved. Release 0.1.0 did not record it.
    pub cheapest_bytes: Option<u64>,
    /// The most that any one node sent, or received.
    #[serde(default)]
    pub busiest_link_bytes: u64,
    pub seconds: f64,
    /// False while it runs, and if it was cut short. What remained is then in a later entry.
    pub finished: bool,
    pub links: Vec<LinkTraffic>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LinkTraffic {
    pub from: NodeIndex,
    pub to: NodeIndex,
    /// 1 from a helper, 2 between replacements.
    pub phase: u8,
    /// 0 in phase 1.
    pub round: usize,
    pub bytes: u64,
    pub overhead_bytes: u64,
}

pub(super) fn new_entry(
    id: u64,
    since_1970: Duration,
    plan: &Plan,
    layout: &Layout,
) -> RepairEntry {
    let lost = plan.lost().iter().copied().map(Column::new);
    RepairEntry {
        id,
        started_unix_seconds: since_1970.as_secs(),
        nodes: layout.nodes_of(lost.collect()).iter().collect(),
        scheme: match plan.scheme() {
            Scheme::Trace => StoredScheme::Trace,
            Scheme::Decode => StoredScheme::Decode,
        },
        method: plan.method().to_owned(),
        rounds: plan.rounds(),
        ..RepairEntry::default()
    }
}

/// The entry for shards that were in doubt, and turned out to lack nothing that could be rebuilt.
pub(super) fn verification_entry(id: u64, since_1970: Duration, nodes: NodeSet) -> RepairEntry {
    RepairEntry {
        id,
        started_unix_seconds: since_1970.as_secs(),
        nodes: nodes.iter().collect(),
        scheme: StoredScheme::Decode,
        method: "shards were verified, and nothing was rebuilt".into(),
        ..RepairEntry::default()
    }
}

/// Adds what one job did to the entry of its repair.
pub(super) fn book(entry: &mut RepairEntry, job: &JobReport) {
    let layout = &job.layout;
    let data = layout.data() as u64;
    let lost = entry.nodes.len() as u64;
    entry.rebuilt_bytes += job.rebuilt_bytes;
    entry.decode_each_bytes += job.width * data * lost;
    entry.decode_once_bytes += job.width * (data + lost - 1);
    let cheapest = job.width / u64::from(u8::BITS) * job.cheapest_bits as u64;
    *entry.cheapest_bytes.get_or_insert(0) += cheapest;
    for (link, passed) in &job.links {
        let (phase, phase_bytes) = match link.round {
            0 => (PHASE_FROM_HELPERS, &mut entry.helper_bytes),
            _ => (PHASE_BETWEEN_REPLACEMENTS, &mut entry.exchange_bytes),
        };
        *phase_bytes += passed.payload;
        entry.overhead_bytes += passed.overhead;

        let unused = LinkEntry {
            from: layout.node_of(link.from),
            to: layout.node_of(link.to),
            phase,
            round: link.round,
            bytes: 0,
            overhead_bytes: 0,
        };
        let order = |link: &LinkEntry| (link.round, link.from, link.to);
        let found = entry.links.binary_search_by_key(&order(&unused), order);
        let at = found.unwrap_or_else(|at| {
            entry.links.insert(at, unused);
            at
        });
        entry.links[at].bytes += passed.payload;
        entry.links[at].overhead_bytes += passed.overhead;
    }
}

/// The most that any one node sends, or receives, given each message's sender, receiver and size.
pub(crate) fn busiest_link<N: Ord>(messages: impl Iterator<Item = (N, N, u64)>) -> u64 {
    let mut sent = BTreeMap::<N, u64>::new();
    let mut received = BTreeMap::new();
    for (from, to, size) in messages {
        for total in [sent.entry(from), received.entry(to)].map(Entry::or_default) {
            *total = total.saturating_add(size);
        }
    }
    (sent.into_values().chain(received.into_values()).max()).unwrap_or(0)
}

impl From<&RepairEntry> for Repair {
    fn from(entry: &RepairEntry) -> Self {
        let link = |link: &LinkEntry| LinkTraffic {
            from: link.from,
            to: link.to,
            phase: link.phase,
            round: link.round,
            bytes: link.bytes,
            overhead_bytes: link.overhead_bytes,
        };
        Self {
            id: entry.id,
            started_unix_seconds: entry.started_unix_seconds,
            nodes: entry.nodes.clone(),
            scheme: match entry.scheme {
                StoredScheme::Trace => Scheme::Trace,
                StoredScheme::Decode => Scheme::Decode,
            },
            method: entry.method.clone(),
            rounds: entry.rounds,
            rebuilt_bytes: entry.rebuilt_bytes,
            helper_bytes: entry.helper_bytes,
            exchange_bytes: entry.exchange_bytes,
            overhead_bytes: entry.overhead_bytes,
            disk_read_bytes: entry.disk_read_bytes,
            decode_each_bytes: entry.decode_each_bytes,
            decode_once_bytes: entry.decode_once_bytes,
            cheapest_bytes: entry.cheapest_bytes,
            busiest_link_bytes: busiest_link(
                entry.links.iter().map(|it| (it.from, it.to, it.bytes)),
            ),
            seconds: entry.seconds,
            finished: entry.finished,
            links: entry.links.iter().map(link).collect(),
        }
    }
}

impl Repair {
    pub fn node_set(&self) -> NodeSet {
        self.nodes.iter().copied().collect()
    }

    pub fn moved_bytes(&self) -> u64 {
        self.helper_bytes.saturating_add(self.exchange_bytes)
    }

    /// `bytes` for each byte rebuilt.
    pub fn per_byte(&self, bytes: u64) -> f64 {
        bytes as f64 / self.rebuilt_bytes.max(1) as f64
    }
}

impl fmt::Display for Repair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} rebuilt by {}: {} in {:.1} s, {:.2} bytes moved per byte (decoding each: {:.2}; decoding once: {:.2})",
            self.node_set(),
            if self.scheme == Scheme::Trace {
                "trace repair"
            } else {
                "decoding"
            },
            ByteSize(self.rebuilt_bytes),
            self.seconds,
            self.per_byte(self.moved_bytes()),
            self.per_byte(self.decode_each_bytes),
            self.per_byte(self.decode_once_bytes),
        )
    }
}

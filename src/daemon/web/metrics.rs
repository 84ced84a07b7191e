//! A mount's metrics: their names, and where each comes from.

use std::collections::BTreeMap;
use std::io;

use parking_lot::Mutex;

use super::families::{Families, Labels, label};
use crate::code::Scheme;
use crate::content::Content;
use crate::daemon::protocol::Savings;
use crate::fuse::latencies;
use crate::heal::{Health, NodeHealth, NodeState, PoolState, Repair};
use crate::pool::Pool;

/// A counter that sums one figure of the ledger's repairs, for each scheme.
struct RepairCounter {
    name: &'static str,
    help: &'static str,
    series: &'static [RepairSeries],
}

/// A further label, and the figure.
type RepairSeries = (Option<(&'static str, &'static str)>, fn(&Repair) -> u64);

const REPAIR_COUNTERS: [RepairCounter; 5] = [
    RepairCounter {
        name: "repair_moved_bytes_total",
        help: "Payload sent between nodes.",
        series: &[
            (Some(("phase", "helper")), |it| it.helper_bytes),
            (Some(("phase", "exchange")), |it| it.exchange_bytes),
        ],
    },
    RepairCounter {
        name: "repair_overhead_bytes_total",
        help: "Checksums and headers sent with it.",
        series: &[(None, |it| it.overhead_bytes)],
    },
    RepairCounter {
        name: "repair_rebuilt_bytes_total",
        help: "Bytes rebuilt.",
        series: &[(None, |it| it.rebuilt_bytes)],
    },
    RepairCounter {
        name: "repair_disk_read_bytes_total",
        help: "Bytes read from drives for repairs.",
        series: &[(None, |it| it.disk_read_bytes)],
    },
    RepairCounter {
        name: "repair_baseline_bytes_total",
        help: "What decoding would have moved; computed.",
        series: &[
            (Some(("baseline", "decode_each")), |it| it.decode_each_bytes),
            (Some(("baseline", "decode_once")), |it| it.decode_once_bytes),
        ],
    },
];

/// The ledger forgets its oldest entries, but a counter must never go down.
#[derive(Default)]
pub(super) struct Metrics(Mutex<RepairTotals>);

#[derive(Default)]
struct RepairTotals {
    /// The entries as they were last counted.
    counted: BTreeMap<u64, Repair>,
    /// By counter, series and scheme.
    totals: BTreeMap<(&'static str, usize, Scheme), u64>,
}

impl Metrics {
    pub fn text(&self, pool: &Pool, content: &Content) -> io::Result<String> {
        let mut families = Families::default();
        let health = pool.health();
        add_health(&mut families, &health);
        add_space(&mut families, pool, content);
        add_nodes(&mut families, &health.nodes);
        let mut totals = self.0.lock();
        totals.update(pool.healer.ledger.repairs_from(0));
        totals.add_to(&mut families);
        let timed = latencies().into_iter();
        families.histograms(
            "operation_duration_seconds",
            "Time taken to answer the kernel.",
            timed.map(|(operation, times)| (vec![label("operation", operation)], times)),
        );
        families.encode()
    }
}

impl RepairTotals {
    fn update(&mut self, repairs: Vec<Repair>) {
        let before = std::mem::take(&mut self.counted);
        for mut repair in repairs {
            for RepairCounter { name, series, .. } in REPAIR_COUNTERS {
                for (at, (_, figure)) in series.iter().enumerate() {
                    let counted = before.get(&repair.id).map_or(0, figure);
                    let total = self.totals.entry((name, at, repair.scheme)).or_default();
                    *total = total.saturating_add(figure(&repair).saturating_sub(counted));
                }
            }
            repair.links = Vec::new();
            self.counted.insert(repair.id, repair);
        }
    }

    fn add_to(&self, families: &mut Families) {
        for RepairCounter { name, help, series } in REPAIR_COUNTERS {
            let of_scheme = |scheme: Scheme| {
                series.iter().enumerate().map(move |(at, (further, _))| {
                    let mut labels = vec![label("scheme", scheme)];
                    labels.extend(further.map(|(name, value)| label(name, value)));
                    let total = self.totals.get(&(name, at, scheme));
                    (labels, total.copied().unwrap_or(0))
                })
            };
            let all = [Scheme::Trace, Scheme::Decode]
                .into_iter()
                .flat_map(of_scheme);
            families.counters(name, help, all);
        }
    }
}

#[rustfmt::skip]
fn add_health(families: &mut Families, health: &Health) {
    let states = PoolState::ALL.map(|it| (vec![label("state", it)], (it == health.state).into()));
    families.gauges("state", "1 for the state that the pool is in.", states);
    let scrubbed = health.last_scrub_unix_seconds.unwrap_or(0);
    for (name, help, value) in [
        ("data_nodes", "Nodes that it takes to read everything.", health.data as u64),
        ("parity_nodes", "Nodes that a healthy pool can lose.", health.parity as u64),
        ("can_lose_nodes", "Nodes that can be lost now.", health.can_lose as u64),
        ("can_lose_filesystems", "Filesystems that can be lost now.", health.can_lose_filesystems as u64),
        ("can_lose_hosts", "Hosts that can be lost now.", health.can_lose_hosts as u64),
        ("move_pending_bytes", "Shard bytes that are to change nodes.", health.bytes_to_move),
        ("reshape_pending_bytes", "Data that is stored in an earlier code.", health.bytes_to_reshape),
        ("heal_pending_bytes", "Shard bytes that nodes lack.", health.bytes_to_heal),
        ("lost_stripes", "Stretches of the log found to be beyond repair.", health.lost_stripes as u64),
        ("last_scrub_timestamp_seconds", "When a scrub last finished, or 0.", scrubbed),
    ] {
        families.gauge(name, help, value);
    }
    let moved = [(Labels::new(), health.moved_bytes)];
    families.counters("moved_bytes_total", "Shard bytes copied between nodes.", moved);
}

#[rustfmt::skip]
fn add_space(families: &mut Families, pool: &Pool, content: &Content) {
    let saved = Savings::from(content.frame_totals()).saved_bytes;
    families.gauge("available_bytes", "Data that files can still take.", content.available_bytes());
    families.gauge("stored_bytes", "Data in the log, before parity.", pool.log.stored_bytes());
    families.gauge("compression_saved_bytes", "Data that compression saves, before parity.", saved);
}

fn add_nodes(families: &mut Families, nodes: &[NodeHealth]) {
    let with = |node: &NodeHealth, further| vec![label("node", node.index), further];
    let location = |node: &NodeHealth| (with(node, label("location", &node.location)), 1);
    families.gauges(
        "node_info",
        "Where each node is.",
        nodes.iter().map(location),
    );

    let states = |node: &NodeHealth| {
        NodeState::ALL.map(|it| (with(node, label("state", it)), (it == node.state).into()))
    };
    let help = "1 for the state that each node is in.";
    families.gauges("node_state", help, nodes.iter().flat_map(states));

    let mut gauge = |name, help, value: fn(&NodeHealth) -> Option<u64>| {
        let sample = |node: &NodeHealth| Some((vec![label("node", node.index)], value(node)?));
        families.gauges(name, help, nodes.iter().filter_map(sample));
    };
    let help = "Bytes in the node's whole shards.";
    gauge("node_used_bytes", help, |it| Some(it.used_bytes));
    let help = "Room on the node's filesystem.";
    gauge("node_free_bytes", help, |it| it.free_bytes);
    let help = "Shard bytes that the node lacks.";
    gauge("node_heal_pending_bytes", help, |it| Some(it.bytes_to_heal));

    let errors = |node: &NodeHealth| {
        let errors = node.errors;
        let kinds = [
            ("read", errors.read),
            ("write", errors.write),
            ("checksum", errors.checksum),
        ];
        kinds.map(|(kind, count)| (with(node, label("kind", kind)), count))
    };
    let help = "Failed reads, failed writes and bad chunks.";
    families.counters("node_errors_total", help, nodes.iter().flat_map(errors));
}

//! A mount's figures, in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use parking_lot::Mutex;

use super::protocol::Savings;
use super::{Service, http};
use crate::code::Scheme;
use crate::error::{Result, fail};
use crate::fuse::{LATENCY_BOUNDS_MICROS, latencies};
use crate::heal::{Health, NodeHealth, NodeState, PoolState, Repair};

pub(super) fn start(service: &Arc<Service>, address: SocketAddr) -> Result<()> {
    let listener = match TcpListener::bind(address) {
        Ok(listener) => listener,
        Err(error) => {
            fail!("cannot serve metrics on {address} ({error}); choose another metrics_listen")
        }
    };
    log::info!("metrics are at http://{}/metrics", listener.local_addr()?);
    let content = service.pool.fs()?.content.clone();
    let service = service.clone();
    let totals = Mutex::new(RepairTotals::default());
    Ok(http::serve(listener, move || {
        let mut page = Page::default();
        let health = service.pool.health();
        page.pool(&health);
        page.gauge(
            "available_bytes",
            "Data that files can still take.",
            content.available_bytes(),
        );
        page.gauge(
            "stored_bytes",
            "Data in the log, before parity.",
            service.pool.log.stored_bytes(),
        );
        page.gauge(
            "compression_saved_bytes",
            "Data that compression saves, before parity.",
            Savings::from(content.frame_totals()).saved_bytes,
        );
        page.nodes(&health.nodes);
        let mut totals = totals.lock();
        page.repairs(&totals.update(&service.pool.healer.ledger.repairs_from(0)));
        page.operations();
        page.text
    })?)
}

/// Helper, exchange, overhead, rebuilt and disk-read bytes, and the two baselines.
type Figures = [u64; 7];

/// The ledger forgets its oldest entries, but a counter must never go down.
#[derive(Default)]
struct RepairTotals {
    counted: BTreeMap<u64, Figures>,
    by_scheme: BTreeMap<Scheme, Figures>,
}

impl RepairTotals {
    fn update(&mut self, repairs: &[Repair]) -> [(Scheme, Figures); 2] {
        let before = std::mem::take(&mut self.counted);
        for repair in repairs {
            let figures = [
                repair.helper_bytes,
                repair.exchange_bytes,
                repair.overhead_bytes,
                repair.rebuilt_bytes,
                repair.disk_read_bytes,
                repair.decode_each_bytes,
                repair.decode_once_bytes,
            ];
            let counted = before.get(&repair.id).copied().unwrap_or_default();
            let totals = self.by_scheme.entry(repair.scheme).or_default();
            for ((total, now), counted) in totals.iter_mut().zip(figures).zip(counted) {
                *total = total.saturating_add(now.saturating_sub(counted));
            }
            self.counted.insert(repair.id, figures);
        }
        [Scheme::Trace, Scheme::Decode].map(|scheme| {
            (
                scheme,
                self.by_scheme.get(&scheme).copied().unwrap_or_default(),
            )
        })
    }
}

#[derive(Default)]
struct Page {
    text: String,
    /// The family that samples are being added to.
    name: &'static str,
}

impl Page {
    fn family(&mut self, name: &'static str, kind: &str, help: &str) {
        self.name = name;
        let _ = writeln!(
            self.text,
            "# HELP mendfs_{name} {help}\n# TYPE mendfs_{name} {kind}"
        );
    }

    /// `rest` is what follows the family's name: labels, perhaps after a suffix.
    fn sample(&mut self, rest: impl Display, value: impl Display) {
        let _ = writeln!(self.text, "mendfs_{}{rest} {value}", self.name);
    }

    fn gauge(&mut self, name: &'static str, help: &str, value: impl Display) {
        self.family(name, "gauge", help);
        self.sample("", value);
    }

    fn pool(&mut self, health: &Health) {
        self.family("state", "gauge", "1 for the state that the pool is in.");
        for state in PoolState::ALL {
            self.sample(
                format!("{{state=\"{state}\"}}"),
                u8::from(state == health.state),
            );
        }
        self.gauge(
            "data_nodes",
            "Nodes that it takes to read everything.",
            health.data,
        );
        self.gauge(
            "parity_nodes",
            "Nodes that a healthy pool can lose.",
            health.parity,
        );
        self.gauge(
            "can_lose_nodes",
            "Nodes that can be lost now.",
            health.can_lose,
        );
        self.gauge(
            "can_lose_filesystems",
            "Filesystems that can be lost now.",
            health.can_lose_filesystems,
        );
        self.gauge(
            "can_lose_hosts",
            "Hosts that can be lost now.",
            health.can_lose_hosts,
        );
        self.gauge(
            "move_pending_bytes",
            "Shard bytes that are to change nodes.",
            health.bytes_to_move,
        );
        self.gauge(
            "reshape_pending_bytes",
            "Data that is stored in an earlier code.",
            health.bytes_to_reshape,
        );
        self.family(
            "moved_bytes_total",
            "counter",
            "Shard bytes copied between nodes.",
        );
        self.sample("", health.moved_bytes);
        self.gauge(
            "heal_pending_bytes",
            "Shard bytes that nodes lack.",
            health.bytes_to_heal,
        );
        self.gauge(
            "lost_stripes",
            "Stretches of the log found to be beyond repair.",
            health.lost_stripes,
        );
        let scrubbed = health.last_scrub_unix_seconds.unwrap_or(0);
        self.gauge(
            "last_scrub_timestamp_seconds",
            "When a scrub last finished, or 0.",
            scrubbed,
        );
    }

    fn nodes(&mut self, nodes: &[NodeHealth]) {
        self.family("node_info", "gauge", "Where each node is.");
        for NodeHealth {
            index, location, ..
        } in nodes
        {
            let location = location
                .replace('\\', "\\\\")
                .replace('"', "\\\"")
                .replace('\n', "\\n");
            self.sample(format!("{{node=\"{index}\",location=\"{location}\"}}"), 1);
        }
        self.family(
            "node_state",
            "gauge",
            "1 for the state that each node is in.",
        );
        for (node, state) in nodes
            .iter()
            .flat_map(|node| NodeState::ALL.map(|state| (node, state)))
        {
            self.sample(
                format!("{{node=\"{}\",state=\"{state}\"}}", node.index),
                u8::from(state == node.state),
            );
        }
        let mut gauge = |name, help, value: fn(&NodeHealth) -> Option<u64>| {
            self.family(name, "gauge", help);
            for (index, value) in nodes
                .iter()
                .filter_map(|node| Some((node.index, value(node)?)))
            {
                self.sample(format!("{{node=\"{index}\"}}"), value);
            }
        };
        gauge(
            "node_used_bytes",
            "Bytes in the node's whole shards.",
            |node| Some(node.used_bytes),
        );
        gauge(
            "node_free_bytes",
            "Room on the node's filesystem.",
            |node| node.free_bytes,
        );
        gauge(
            "node_heal_pending_bytes",
            "Shard bytes that the node lacks.",
            |node| Some(node.bytes_to_heal),
        );
        self.family(
            "node_errors_total",
            "counter",
            "Failed reads, failed writes and bad chunks.",
        );
        for NodeHealth { index, errors, .. } in nodes {
            for (kind, count) in [
                ("read", errors.read),
                ("write", errors.write),
                ("checksum", errors.checksum),
            ] {
                self.sample(format!("{{node=\"{index}\",kind=\"{kind}\"}}"), count);
            }
        }
    }

    fn repairs(&mut self, totals: &[(Scheme, Figures)]) {
        let mut counter = |name, help, series: &[(&str, usize)]| {
            self.family(name, "counter", help);
            for ((scheme, figures), (label, at)) in totals
                .iter()
                .flat_map(|total| series.iter().map(move |one| (total, one)))
            {
                self.sample(format!("{{scheme=\"{scheme}\"{label}}}"), figures[*at]);
            }
        };
        counter(
            "repair_moved_bytes_total",
            "Payload sent between nodes.",
            &[(",phase=\"helper\"", 0), (",phase=\"exchange\"", 1)],
        );
        counter(
            "repair_overhead_bytes_total",
            "Checksums and headers sent with it.",
            &[("", 2)],
        );
        counter("repair_rebuilt_bytes_total", "Bytes rebuilt.", &[("", 3)]);
        counter(
            "repair_disk_read_bytes_total",
            "Bytes read from drives for repairs.",
            &[("", 4)],
        );
        counter(
            "repair_baseline_bytes_total",
            "What decoding would have moved; computed.",
            &[
                (",baseline=\"decode_each\"", 5),
                (",baseline=\"decode_once\"", 6),
            ],
        );
    }

    fn operations(&mut self) {
        self.family(
            "operation_duration_seconds",
            "histogram",
            "Time taken to answer the kernel.",
        );
        for (operation, latencies) in latencies() {
            let bounds = LATENCY_BOUNDS_MICROS
                .iter()
                .map(|micros| (*micros as f64 / 1e6).to_string());
            let mut so_far = 0;
            for (bound, count) in bounds.chain(["+Inf".into()]).zip(latencies.counts) {
                so_far += count;
                self.sample(
                    format!("_bucket{{operation=\"{operation}\",le=\"{bound}\"}}"),
                    so_far,
                );
            }
            self.sample(
                format!("_sum{{operation=\"{operation}\"}}"),
                latencies.total.as_secs_f64(),
            );
            self.sample(format!("_count{{operation=\"{operation}\"}}"), so_far);
        }
    }
}

//! One entry of the ledger: the bytes that one repair moved.

use std::fmt;

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::mend::Done;
use crate::code::{Plan, Scheme};
use crate::node::{NodeIndex, NodeSet};

/// This is both the stored form and the JSON. The `decode_` figures are baselines, computed; all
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

impl Repair {
    pub(super) fn begin(id: u64, started_unix_seconds: u64, plan: &Plan) -> Self {
        Self {
            id,
            started_unix_seconds,
            nodes: plan.lost().iter().copied().map(NodeIndex::new).collect(),
            scheme: plan.scheme(),
            method: plan.method().to_owned(),
            rounds: plan.rounds(),
            rebuilt_bytes: 0,
            helper_bytes: 0,
            exchange_bytes: 0,
            overhead_bytes: 0,
            disk_read_bytes: 0,
            decode_each_bytes: 0,
            decode_once_bytes: 0,
            seconds: 0.0,
            finished: false,
            links: Vec::new(),
        }
    }

    pub(super) fn is_for(&self, plan: &Plan) -> bool {
        self.method == plan.method()
            && self
                .nodes
                .iter()
                .map(|node| node.get())
                .eq(plan.lost().iter().copied())
    }

    pub(super) fn add(&mut self, done: &Done, data: usize) {
        let (data, lost) = (data as u64, self.nodes.len() as u64);
        self.rebuilt_bytes += done.rebuilt_bytes;
        self.disk_read_bytes += done.disk_read_bytes;
        self.decode_each_bytes += done.width * data * lost;
        self.decode_once_bytes += done.width * (data + lost - 1);
        for (link, passed) in &done.links {
            let phase = if link.round == 0 {
                &mut self.helper_bytes
            } else {
                &mut self.exchange_bytes
            };
            *phase += passed.payload;
            self.overhead_bytes += passed.overhead;

            let (round, from, to) = (link.round, link.from, link.to);
            let found = self
                .links
                .binary_search_by_key(&(round, from, to), |held| (held.round, held.from, held.to));
            let at = found.unwrap_or_else(|at| {
                let phase = if round == 0 { 1 } else { 2 };
                self.links.insert(
                    at,
                    LinkTraffic {
                        from,
                        to,
                        phase,
                        round,
                        bytes: 0,
                        overhead_bytes: 0,
                    },
                );
                at
            });
            self.links[at].bytes += passed.payload;
            self.links[at].overhead_bytes += passed.overhead;
        }
    }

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

//! `mendfs plan`

use serde::Serialize;

use super::capacity::{self, Drives, parse_drives};
use super::diagram::{Arrow, Diagram};
use super::output::{BOLD, count, paint};
use super::{Exit, output};
use crate::code::{Code, Scheme, Strategy};
use crate::error::{Result, fail};
use crate::layout::{NodeIndex, NodeSet};
use crate::pool::{Dimensions, parse_scheme};

const BITS_PER_BYTE: u64 = 8;
/// Helpers send to replacements.
const HELPER_PHASE: u8 = 1;
/// Replacements send to each other.
const EXCHANGE_PHASE: u8 = 2;

/// Show what a code costs and how it would repair a loss, or what some drives would hold. Needs no pool
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs plan --data 10 --parity 4 --lost 1,2,5
  mendfs plan --data 4 --parity 2
  mendfs plan 3x4TB 8TB 12TB")]
pub(super) struct Plan {
    /// The sizes of some drives, to see what they would hold under each code
    #[arg(value_name = "SIZE", value_delimiter = ',', value_parser = parse_drives, conflicts_with_all = ["data", "parity", "lost", "scheme"])]
    drives: Vec<Drives>,
    /// How many nodes' worth of data each stripe holds
    #[arg(long, value_name = "N", default_value_t = Dimensions::DEFAULT_DATA)]
    data: usize,
    /// How many nodes may be lost
    #[arg(long, value_name = "N", default_value_t = Dimensions::DEFAULT_PARITY)]
    parity: usize,
    /// The nodes to repair, counted from 0 and separated by commas
    #[arg(long, value_name = "NODES", value_delimiter = ',', default_value = "0")]
    lost: Vec<usize>,
    /// How to rebuild: trace, decode, or whichever is cheapest
    #[arg(long, value_name = "trace|decode|cheapest", value_parser = parse_scheme, default_value = "trace")]
    scheme: Strategy,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The ledger's keys, but in shards: a shard is all that one node holds.
#[derive(Serialize)]
struct Report<'a> {
    data: usize,
    parity: usize,
    stored_per_byte: f64,
    nodes: &'a [usize],
    scheme: Scheme,
    method: &'a str,
    rounds: usize,
    rebuilt_shards: usize,
    helper_shards: f64,
    exchange_shards: f64,
    disk_read_shards: usize,
    decode_each_shards: usize,
    decode_once_shards: usize,
    links: Vec<Link>,
}

#[derive(Serialize)]
struct Link {
    from: usize,
    to: usize,
    phase: u8,
    round: usize,
    shards: f64,
}

fn shards(bits: u64) -> f64 {
    bits as f64 / BITS_PER_BYTE as f64
}

impl Plan {
    pub fn run(self) -> Result<Exit> {
        if self.drives.is_empty() {
            return self.show_repair();
        }
        let report = capacity::Report::new(&self.drives)?;
        if self.json {
            output::print_json(&report)
        } else {
            output::print(&report.render())
        }?;
        Ok(Exit::Fine)
    }

    fn show_repair(self) -> Result<Exit> {
        let code = Code::new(self.data, self.parity)?;
        if self.lost.len() > self.parity {
            fail!(
                "{}+{} cannot survive the loss of {} nodes; name fewer, or raise --parity",
                self.data,
                self.parity,
                self.lost.len()
            );
        }
        let everyone: Vec<_> = (0..code.nodes()).collect();
        let plan = code.plan(&self.lost, &everyone, self.scheme)?;
        let links: Vec<_> = plan
            .transfers()
            .iter()
            .map(|sent| Link {
                from: sent.from,
                to: sent.to,
                phase: if sent.round == 0 {
                    HELPER_PHASE
                } else {
                    EXCHANGE_PHASE
                },
                round: sent.round,
                shards: shards(sent.bits as u64),
            })
            .collect();
        let in_phase = |phase| {
            links
                .iter()
                .filter(|link| link.phase == phase)
                .fold(0.0, |sum, link| sum + link.shards)
        };
        let report = Report {
            data: self.data,
            parity: self.parity,
            stored_per_byte: code.nodes() as f64 / self.data as f64,
            nodes: plan.lost(),
            scheme: plan.scheme(),
            method: plan.method(),
            rounds: plan.rounds(),
            rebuilt_shards: self.lost.len(),
            helper_shards: in_phase(HELPER_PHASE),
            exchange_shards: in_phase(EXCHANGE_PHASE),
            disk_read_shards: plan.helpers().len(),
            decode_each_shards: self.data * self.lost.len(),
            decode_once_shards: self.data + self.lost.len() - 1,
            links,
        };
        if self.json {
            output::print_json(&report)
        } else {
            output::print(&render(&report, &plan))
        }?;
        Ok(Exit::Fine)
    }
}

fn render(report: &Report<'_>, plan: &crate::code::Plan) -> String {
    let Report {
        data,
        parity,
        stored_per_byte,
        ..
    } = report;
    let arrows = plan.transfers().iter().map(|sent| Arrow {
        round: sent.round,
        from: sent.from,
        to: sent.to,
        amount: sent.bits as u64,
    });
    let diagram = Diagram {
        scheme: report.scheme,
        arrows: arrows.collect(),
        rebuilt: report.rebuilt_shards as u64 * BITS_PER_BYTE,
        decode_each: report.decode_each_shards as u64 * BITS_PER_BYTE,
        decode_once: report.decode_once_shards as u64 * BITS_PER_BYTE,
        show: |bits| format!("{} TB", shards(bits)),
    };
    let lost: NodeSet = report.nodes.iter().copied().map(NodeIndex::new).collect();
    format!(
        "{}: {} nodes, and any {parity} may be lost\n  1 TB of files takes {stored_per_byte:.2} TB, an overhead of {:.0}%\n\n\
         {}, if each node holds 1 TB\n  {}\n{}  Read from disk: {} TB on {}; decoding once reads {data} TB\n",
        paint(BOLD, format!("{data}+{parity}")),
        data + parity,
        (stored_per_byte - 1.0) * 100.0,
        paint(BOLD, format!("Repair of {lost}")),
        report.method,
        diagram.draw(),
        report.disk_read_shards,
        count(report.disk_read_shards, "helper", "helpers"),
    )
}

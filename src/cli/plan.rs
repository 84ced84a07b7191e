//! `mendfs plan`

use serde::Serialize;

use super::capacity::{self, Drives, parse_drives};
use super::diagram::{Arrow, Diagram};
use super::output::{BOLD, paint};
use super::{Exit, output};
use crate::code::{Code, Scheme, Strategy};
use crate::error::{Result, fail};
use crate::heal::busiest_link;
use crate::layout::{NodeIndex, NodeSet};
use crate::pool::{Dimensions, parse_scheme};
use crate::words::count;

const BITS_PER_BYTE: usize = 8;
/// A shard in a diagram's units. Its eighths can be shared out evenly among up to 16 turns.
const SHARD: u64 = 8 * 720_720;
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
    cheapest_shards: f64,
    busiest_link_shards: f64,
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

/// Such as "6.25 TB", for a diagram's amount.
fn terabytes(amount: u64) -> String {
    let thousandths = (amount as f64 / SHARD as f64 * 1000.0).round();
    format!("{} TB", thousandths / 1000.0)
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
        let code = Code::best(self.data, self.parity)?;
        if self.lost.len() > self.parity {
            fail!(
                "{}+{} cannot survive the loss of {} nodes; name fewer, or raise --parity",
                self.data,
                self.parity,
                self.lost.len()
            );
        }
        let everyone: Vec<_> = (0..code.nodes()).collect();
        let plans = code.plan_turns(&self.lost, &everyone, self.scheme)?;
        let plan = &plans[0];
        let cheapest = code.plan(&self.lost, &everyone, Strategy::Cheapest)?;
        let mut transfers = Vec::from_iter(plans.iter().flat_map(|plan| plan.transfers()));
        transfers.sort_by_key(|sent| sent.round);
        let shards = |bits: usize| bits as f64 / (BITS_PER_BYTE * plans.len()) as f64;
        let links = transfers.iter().map(|sent| Link {
            from: sent.from,
            to: sent.to,
            phase: match sent.round {
                0 => HELPER_PHASE,
                _ => EXCHANGE_PHASE,
            },
            round: sent.round,
            shards: shards(sent.bits),
        });
        let busiest = busiest_link(transfers.iter().map(|it| (it.from, it.to, it.bits as u64)));
        let from_helpers = transfers.iter().filter(|sent| sent.round == 0);
        let from_helpers = from_helpers.map(|sent| sent.bits).sum();
        let report = Report {
            data: self.data,
            parity: self.parity,
            stored_per_byte: code.nodes() as f64 / self.data as f64,
            nodes: plan.lost(),
            scheme: plan.scheme(),
            method: plan.method(),
            rounds: plan.rounds(),
            rebuilt_shards: self.lost.len(),
            helper_shards: shards(from_helpers),
            exchange_shards: shards(plan.bits() * plans.len() - from_helpers),
            disk_read_shards: plan.helpers().len(),
            decode_each_shards: self.data * self.lost.len(),
            decode_once_shards: self.data + self.lost.len() - 1,
            cheapest_shards: shards(cheapest.bits() * plans.len()),
            busiest_link_shards: shards(busiest as usize),
            links: links.collect(),
        };
        if self.json {
            output::print_json(&report)
        } else {
            output::print(&render(&report))
        }?;
        Ok(Exit::Fine)
    }
}

fn render(report: &Report<'_>) -> String {
    let Report {
        data,
        parity,
        stored_per_byte,
        ..
    } = report;
    let amount = |shards: f64| (shards * SHARD as f64).round() as u64;
    let arrows = report.links.iter().map(|sent| Arrow {
        round: sent.round,
        from: sent.from,
        to: sent.to,
        amount: amount(sent.shards),
    });
    let diagram = Diagram {
        scheme: report.scheme,
        arrows: arrows.collect(),
        rebuilt: report.rebuilt_shards as u64 * SHARD,
        decode_each: report.decode_each_shards as u64 * SHARD,
        decode_once: report.decode_once_shards as u64 * SHARD,
        cheapest: Some(amount(report.cheapest_shards)),
        show: terabytes,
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

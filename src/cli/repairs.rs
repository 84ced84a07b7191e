//! `mendfs repairs`

use bytesize::ByteSize;

use super::diagram::{Arrow, Diagram};
use super::output::{BOLD, WARNING, paint, printable};
use super::target::{Target, unexpected};
use super::{Exit, output};
use crate::code::Scheme;
use crate::daemon::{Reply, Request};
use crate::error::Result;
use crate::heal::Repair;

/// Draw the ledger of repairs, oldest first
///
/// Each repair shows who sent how much to whom, beside baselines: every replacement decoding for
/// itself, one decoding and forwarding to the others, and the scheme cheapest if that moves less. The baselines are computed. All other
/// figures were counted where the bytes passed.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs repairs pool --last 1
  mendfs repairs /mnt/pool --json")]
pub(super) struct Repairs {
    #[command(flatten)]
    target: Target,
    /// Show only the latest N
    #[arg(long, value_name = "N")]
    last: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Repairs {
    pub fn run(self) -> Result<Exit> {
        let Reply::Repairs(all) = self.target.ask(&Request::Repairs)? else {
            return Err(unexpected());
        };
        let repairs = &all[all.len().saturating_sub(self.last.unwrap_or(usize::MAX))..];
        match () {
            () if self.json => output::print_json(&repairs)?,
            () if all.is_empty() => output::print("No repairs yet.\n")?,
            () => output::print(&render(repairs))?,
        }
        Ok(Exit::Fine)
    }
}

pub(super) fn render(repairs: &[Repair]) -> String {
    repairs.iter().map(draw).collect::<Vec<_>>().join("\n")
}

fn draw(repair: &Repair) -> String {
    let arrows = repair.links.iter().map(|link| Arrow {
        round: link.round,
        from: link.from.get(),
        to: link.to.get(),
        amount: link.bytes,
    });
    let diagram = Diagram {
        scheme: repair.scheme,
        arrows: arrows.collect(),
        rebuilt: repair.rebuilt_bytes,
        decode_each: repair.decode_each_bytes,
        decode_once: repair.decode_once_bytes,
        cheapest: repair.cheapest_bytes,
        show: |bytes| ByteSize(bytes).to_string(),
    };
    let how = if repair.scheme == Scheme::Trace {
        "trace repair"
    } else {
        "decoding"
    };
    format!(
        "{}: {} in {:.1} s{}\n  {}, {}\n{}  Also: {} of checksums and headers sent, {} read from disk\n",
        paint(
            BOLD,
            format!("#{} {} rebuilt by {how}", repair.id, repair.node_set())
        ),
        ByteSize(repair.rebuilt_bytes),
        repair.seconds,
        if repair.finished {
            String::new()
        } else {
            paint(WARNING, " (unfinished)")
        },
        output::date(repair.started_unix_seconds),
        printable(&repair.method),
        diagram.draw(),
        ByteSize(repair.overhead_bytes),
        ByteSize(repair.disk_read_bytes),
    )
}

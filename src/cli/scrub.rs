//! `mendfs scrub`

use std::fmt::Write;

use bytesize::ByteSize;

use super::target::{Target, unexpected};
use super::{Exit, output, repairs, status};
use crate::daemon::{Reply, Request, ScrubReport, Status};
use crate::error::Result;
use crate::heal::Advice;
use crate::layout::NodeSet;

/// Verify every stored byte, and repair what is wrong
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs scrub /mnt/pool")]
pub(super) struct Scrub {
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Scrub {
    pub fn run(self) -> Result<Exit> {
        let Reply::Scrubbed { report, status } = self.target.ask(&Request::Scrub)? else {
            return Err(unexpected());
        };
        if self.json {
            output::print_json(&report)
        } else {
            output::print(&render(&report, &status))
        }?;
        let exit = status::verdict(&status);
        Ok(if report.lost_stripes > 0 {
            Exit::Unreadable
        } else if exit == Exit::Fine && !report.skipped_nodes.is_empty() {
            Exit::Unhealthy
        } else {
            exit
        })
    }
}

fn render(report: &ScrubReport, status: &Status) -> String {
    let mut text = format!(
        "Checked {} in {:.1} s: {} bad chunks.\n",
        ByteSize(report.checked_bytes),
        report.seconds,
        report.bad_chunks
    );
    for (node, bad) in report
        .bad_chunks_by_node
        .iter()
        .enumerate()
        .filter(|(_, bad)| **bad > 0)
    {
        let _ = writeln!(text, "  node {node}: {bad}");
    }
    if !report.skipped_nodes.is_empty() {
        let skipped: NodeSet = report.skipped_nodes.iter().copied().collect();
        let _ = writeln!(
            text,
            "This scrub does not count, because {skipped} could not be read throughout. See `mendfs status`, and scrub again."
        );
    }
    text += &repairs::render(&report.repairs);
    let may_be_saved = matches!(status.health.advice.first(), Some(Advice::BringBack { .. }));
    if report.lost_stripes > 0 && status.health.encrypted && status.compression.is_none() {
        let _ = writeln!(
            text,
            "{} stripes are beyond repair. To learn which files have them, scrub again with --key-file, or while the pool is mounted.",
            report.lost_stripes
        );
    } else if report.lost_stripes > 0 {
        let what_to_do = match may_be_saved {
            true => "cannot be read without the nodes that are away. Bring those back to save",
            false => "are beyond repair. Restore or delete",
        };
        let stripes = report.lost_stripes;
        let _ = writeln!(text, "{stripes} stripes {what_to_do} these files:");
        text.extend(
            report
                .damaged_files
                .iter()
                .map(|path| format!("  {}\n", output::printable(path))),
        );
    }
    text
}

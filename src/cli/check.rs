//! `mendfs check`

use serde::Serialize;

use super::output::{BAD, paint, printable};
use super::target::Target;
use super::{Exit, output};
use crate::error::Result;
use crate::log::IfUnreadable;
use crate::meta::Problem;
use crate::pool::Pool;
use crate::words::count;

/// Verify that the metadata is consistent, without writing to the pool
///
/// Checks names, link counts, extents, snapshots and space accounting against each other and against the log.
/// It does not read the contents of files; scrub does. Exits 4 if anything is wrong.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs check pool")]
pub(super) struct Check {
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    inodes: u64,
    problems: Vec<Problem>,
}

impl Check {
    pub fn run(self) -> Result<Exit> {
        let spec = self.target.commit_and_load()?;
        // An older state could pass where the newest would not.
        let pool = Pool::open_to_read(&spec, IfUnreadable::Fail)?;
        let fs = pool.fs()?;
        let report = Report {
            inodes: fs.usage().inodes,
            problems: fs.content.check(),
        };
        if self.json {
            output::print_json(&report)
        } else {
            output::print(&render(&report))
        }?;
        Ok(if report.problems.is_empty() {
            Exit::Fine
        } else {
            Exit::Unreadable
        })
    }
}

fn render(Report { inodes, problems }: &Report) -> String {
    if problems.is_empty() {
        return format!(
            "The metadata is consistent: {}.\n",
            count(inodes, "inode", "inodes")
        );
    }
    let mut text = paint(
        BAD,
        format!("Found {}:", count(problems.len(), "problem", "problems")),
    ) + "\n";
    for Problem { inode, message } in problems {
        let subject = inode
            .map(|ino| match ino.snapshot() {
                Some(generation) => {
                    format!("inode {} of snapshot #{}: ", ino.live().0, generation.0)
                }
                None => format!("inode {}: ", ino.0),
            })
            .unwrap_or_default();
        text += &format!("  {subject}{}\n", printable(message));
    }
    text + "If the pool is mounted, unmount it and check again. If these remain, save the files with `mendfs extract`.\n"
}

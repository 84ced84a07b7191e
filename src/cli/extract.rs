//! `mendfs extract`

use std::path::PathBuf;
use std::time::Instant;

use bytesize::ByteSize;

use super::output::{BAD, WARNING, paint, printable};
use super::progress::Bar;
use super::target::Target;
use super::{Exit, output};
use crate::error::{Error, Result, fail};
use crate::fuse;
use crate::log::{IfUnreadable, LogError};
use crate::pool::{self, Extracted, Pool, resolve_in_time};
use crate::task::Progress;
use crate::words::count;

/// Attributes tend to fail for every file alike.
const EXAMPLES_SHOWN: usize = 3;

/// Copy files out without mounting, and without writing to the pool
///
/// Any `data` of the nodes are enough. Owners, modes, times, links, holes and xattrs are kept. A
/// file that can be read only in part is saved as NAME.mendfs-partial, with zeros for the rest.
/// Whatever is not recovered whole is listed, and the exit status is then 4.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs extract pool /backup/all
  mendfs extract pool.toml rescued photos/2024 notes.txt
  mendfs extract pool.toml rescued .snapshots/monday")]
pub(super) struct Extract {
    #[command(flatten)]
    target: Target,
    /// A new or empty directory to copy into
    dir: PathBuf,
    /// Files or directories, by their paths from the root of the pool [default: all but the snapshots]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// If the newest changes cannot be read, extract the state before them
    #[arg(long)]
    rollback: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Extract {
    pub fn run(self) -> Result<Exit> {
        let spec = self.target.commit_and_load()?;
        let into = resolve_in_time(&self.dir)?;
        spec.check_outside_nodes(&into)?;
        if into
            .ancestors()
            .any(|above| fuse::pool_mounted_at(above).as_ref() == Some(&spec.path))
        {
            fail!(
                "{} is on the pool itself; choose a place outside it",
                into.display()
            );
        }
        let pool = match Pool::open_to_read(&spec, IfUnreadable::from_flag(self.rollback)) {
            Err(Error::Log(LogError::NewestUnreadable { bring_back })) if !self.rollback => {
                fail!(
                    "the newest committed state cannot be read without {bring_back}; restore what they held, or add --rollback to extract an older state"
                )
            }
            opened => opened?,
        };
        let fs = pool.fs()?;
        // An upper bound, and a loose one if only some paths are wanted.
        let total = fs.content.most_file_bytes();
        let bar = Bar::new();
        let began = Instant::now();
        let report = pool::extract(fs, &self.paths, &into, &mut |done| {
            bar.show(
                "Extracting",
                &Progress::after(began.elapsed(), done, total.saturating_sub(done)),
            );
        })?;
        drop(bar);
        if self.json {
            output::print_json(&report)
        } else {
            output::print(&render(&report))
        }?;
        Ok(if report.lost.is_empty() {
            Exit::Fine
        } else {
            Exit::Unreadable
        })
    }
}

fn render(report: &Extracted) -> String {
    let mut text = format!(
        "Extracted {} and {}, {}.\n",
        count(report.files, "file", "files"),
        count(report.directories, "directory", "directories"),
        ByteSize(report.bytes)
    );
    if !report.attributes_not_kept.is_empty() {
        let heading = format!(
            "Some attributes could not be kept on {}, such as:",
            report.attributes_not_kept.len()
        );
        text += &(paint(WARNING, heading) + "\n");
    }
    for loss in report.attributes_not_kept.iter().take(EXAMPLES_SHOWN) {
        text += &(printable(&format!("  {}: {}", loss.path, loss.reason)) + "\n");
    }
    if !report.lost.is_empty() {
        text += &(paint(BAD, format!("Could not recover {}:", report.lost.len())) + "\n");
    }
    for loss in &report.lost {
        let rest = loss
            .partial
            .as_ref()
            .map(|partial| format!("; the rest is in {partial}"));
        text += &(printable(&format!(
            "  {}: {}{}",
            loss.path,
            loss.reason,
            rest.unwrap_or_default()
        )) + "\n");
    }
    text
}

//! `mendfs snapshot`

use bytesize::ByteSize;

use super::output::{BOLD, paint, printable};
use super::target::{Target, unexpected};
use super::{Exit, output};
use crate::daemon::{Reply, Request, SnapshotOrigin, SnapshotReport, SnapshotRequest};
use crate::error::Result;

/// Take, list, restore and delete snapshots
///
/// A snapshot is the whole tree as it was at one moment. It appears, read-only, as .snapshots/NAME in
/// the mount, and takes space only as the live files change.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs snapshot create /mnt/pool before-upgrade
  cp /mnt/pool/.snapshots/before-upgrade/notes.txt /mnt/pool
  mendfs snapshot list /mnt/pool")]
pub(super) struct Snapshot {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Take a snapshot, at once and durably
    Create {
        #[command(flatten)]
        target: Target,
        /// [default: the time, in UTC]
        name: Option<String>,
    },
    /// Show when each snapshot was taken, and what deleting it would free
    List {
        #[command(flatten)]
        target: Target,
    },
    /// Make the live tree that of a snapshot, after keeping the present as another
    Restore(Named),
    /// Delete a snapshot. A mount gives its space back in the background
    Delete(Named),
}

#[derive(clap::Args)]
struct Named {
    #[command(flatten)]
    target: Target,
    /// The snapshot's name
    name: String,
}

impl Snapshot {
    pub fn run(self) -> Result<Exit> {
        let (target, request) = match self.action {
            Action::Create { target, name } => (target, SnapshotRequest::Create(name)),
            Action::List { target } => (target, SnapshotRequest::List),
            Action::Restore(Named { target, name }) => (target, SnapshotRequest::Restore(name)),
            Action::Delete(Named { target, name }) => (target, SnapshotRequest::Delete(name)),
        };
        let Reply::Snapshots(report) = target.ask(&Request::Snapshot(request.clone()))? else {
            return Err(unexpected());
        };
        match self.json {
            true => output::print_json(&report),
            false => output::print(&render(&request, &report)),
        }?;
        Ok(Exit::Fine)
    }
}

fn render(request: &SnapshotRequest, report: &SnapshotReport) -> String {
    let directory = &report.directory;
    let name = printable(report.snapshots.first().map_or("", |it| &it.name));
    let text = match request {
        SnapshotRequest::List => table(report),
        SnapshotRequest::Create(_) => {
            format!("Took snapshot {name}. It is {directory}/{name} in the mount.\n")
        }
        SnapshotRequest::Delete(_) => {
            return format!(
                "Deleted snapshot {name}. Its space comes back while the pool is mounted.\n"
            );
        }
        SnapshotRequest::Restore(restored) => format!(
            "Restored {}. What was there before is now snapshot {name}.\n",
            printable(restored)
        ),
    };
    match &directory[..] {
        ".snapshots" => text,
        _ => format!(
            "{text}The pool has a .snapshots of its own, so its snapshots are in {directory}.\n"
        ),
    }
}

fn table(report: &SnapshotReport) -> String {
    if report.snapshots.is_empty() {
        return "There are no snapshots.\n".into();
    }
    let heading = format!("{:<20} {:<8} {:>10}  NAME", "TAKEN", "BY", "WOULD FREE");
    let mut text = paint(BOLD, heading) + "\n";
    for snapshot in &report.snapshots {
        let by = match snapshot.origin {
            SnapshotOrigin::Command => "command",
            SnapshotOrigin::Schedule => "schedule",
            SnapshotOrigin::Restore => "restore",
        };
        text += &format!(
            "{} {by:<8} {:>10}  {}\n",
            output::date(snapshot.created_unix_seconds),
            ByteSize(snapshot.unique_bytes.unwrap_or(0)).to_string(),
            printable(&snapshot.name)
        );
    }
    text
}

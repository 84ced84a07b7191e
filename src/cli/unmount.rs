//! `mendfs unmount`

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::progress::Bar;
use super::reach::Serving;
use super::{Exit, background, child};
use crate::daemon::{Activity, Client, Reply, Request};
use crate::error::{Error, Result, fail};
use crate::fuse::{View, WhenBusy};
use crate::node::resolve;

/// A mount that has not begun to close by then is still in use somewhere else.
const BEGIN_WITHIN: Duration = Duration::from_secs(10);

/// Unmount, and return once everything is durable
///
/// Unless the pool is still mounted somewhere else, it has been released by then too.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs unmount /mnt/pool")]
pub(super) struct Unmount {
    /// The mount point
    dir: PathBuf,
    /// Unmount even if the latest changes cannot be saved
    #[arg(long)]
    force: bool,
    /// For auto_unmount: DIR is a pool, whose dead views are removed when standard input ends
    #[arg(long, hide = true)]
    watch_pool: bool,
}

/// What to do if the latest changes cannot be saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unsaved {
    StayMounted,
    GiveUp,
}

impl Unmount {
    pub fn run(self) -> Result<Exit> {
        if self.watch_pool {
            return background::watch(&self.dir);
        }
        let unsaved = if self.force {
            Unsaved::GiveUp
        } else {
            Unsaved::StayMounted
        };
        child::run(|| unmount(&find_view(&self.dir)?, unsaved).map(|()| Exit::Fine))
    }
}

pub(super) fn find_view(dir: &Path) -> Result<View> {
    let point = resolve(dir).map_err(Error::on("find", dir))?;
    match View::at(&point) {
        Some(view) => Ok(view),
        None => fail!(
            "no pool is mounted at {}; give the mount point",
            point.display()
        ),
    }
}

pub(super) fn unmount(view: &View, unsaved: Unsaved) -> Result<()> {
    let mount = Serving::View(view);
    let Some(mut waiting) = mount.connect() else {
        return unmount_out_of_reach(view, unsaved);
    };
    // Asked first, because a mount that is closing takes no more requests.
    let asked = waiting.send(&Request::AwaitEnd);
    match unsaved {
        Unsaved::GiveUp if asked.is_err() => return remove(view),
        Unsaved::GiveUp => {}
        Unsaved::StayMounted => {
            asked?;
            mount.tell(&Request::Sync).map_err(stays_mounted)?;
        }
    }
    remove(view)?;
    if mount.is_mounted() {
        // Something may have been written between the first commit and the unmount.
        let saved = mount.tell(&Request::Sync);
        if saved.is_ok() || unsaved == Unsaved::GiveUp {
            return Ok(());
        }
    }
    let saved = match await_end(waiting) {
        Ok(None) => mount.tell(&Request::Sync),
        ended => ended.map(drop),
    };
    saved.or_else(|error| fail!("it is unmounted, but the latest changes may be lost: {error}"))
}

/// For a mount whose process has died, is in a network namespace that we may not enter, or belongs
/// to a user whose socket we do not trust.
fn unmount_out_of_reach(view: &View, unsaved: Unsaved) -> Result<()> {
    if unsaved == Unsaved::StayMounted && !view.is_dead() {
        view.commit().map_err(stays_mounted)?;
    }
    match remove(view) {
        // A process that was killed while it waited for its own mount keeps the connection open for ever.
        Err(_) if unsaved == Unsaved::GiveUp && view.is_hung() => view
            .abort()
            .map_err(Error::on("abort the connection of", &view.point)),
        // Nothing more can come of the files that are open on a dead mount.
        Err(_) if view.is_dead() => view
            .detach_alone()
            .map_err(Error::on("unmount", &view.point)),
        other => other,
    }
}

fn stays_mounted(error: impl std::fmt::Display) -> Error {
    Error::Message(format!(
        "it stays mounted, because the latest changes cannot be saved ({error}); use --force to give them up"
    ))
}

fn remove(view: &View) -> Result<()> {
    // Saving can take long enough for something else to have been mounted there.
    if View::at(&view.point).as_ref() != Some(view) {
        fail!(
            "the mounts at {} changed meanwhile; try again",
            view.point.display()
        );
    }
    match view.unmount(WhenBusy::Fail) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => match view.inner_mount() {
            Some(inner) => fail!(
                "{} is in use; unmount {} first",
                view.point.display(),
                inner.display()
            ),
            None => fail!(
                "{} is in use; close the files on it, and leave its directories",
                view.point.display()
            ),
        },
        other => other.map_err(Error::on("unmount", &view.point)),
    }
}

/// `None` if the mount goes on.
fn await_end(mut waiting: Client) -> Result<Option<Reply>> {
    let deadline = Instant::now() + BEGIN_WITHIN;
    let bar = Bar::new();
    waiting.wait(|activity| {
        bar.follow(activity);
        matches!(activity, Some(Activity::Closing)) || Instant::now() < deadline
    })
}

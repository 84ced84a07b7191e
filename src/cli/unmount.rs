//! `mendfs unmount`

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::progress::Bar;
use super::{Exit, target};
use crate::daemon::{Activity, Request};
use crate::error::{Error, Result, fail};
use crate::fuse;
use crate::node::resolve;

/// If the mount has not begun to close by then, it is still mounted somewhere else.
const BEGIN_WITHIN: Duration = Duration::from_secs(10);

/// Unmount, and return once everything is durable and the pool is released
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs unmount /mnt/pool")]
pub(super) struct Unmount {
    /// The mount point
    pub dir: PathBuf,
    /// Unmount even if the latest changes cannot be saved
    #[arg(long)]
    pub force: bool,
}

impl Unmount {
    pub fn run(self) -> Result<Exit> {
        let mount_point = resolve(&self.dir).map_err(Error::on("find", &self.dir))?;
        let Some(pool) = fuse::pool_mounted_at(&mount_point) else {
            fail!(
                "no pool is mounted at {}; give the mount point",
                mount_point.display()
            );
        };
        let (Some(mut syncing), Some(mut waiting)) =
            (target::connect(&pool), target::connect(&pool))
        else {
            if !fuse::is_dead(&mount_point) {
                fail!(
                    "the process that serves {} cannot be reached from here; use umount",
                    mount_point.display()
                );
            }
            fuse::unmount(&mount_point, true).map_err(Error::on("unmount", &mount_point))?;
            return Ok(Exit::Fine);
        };
        waiting.send(&Request::AwaitEnd)?;
        if !self.force
            && let Err(error) = syncing
                .send(&Request::Sync)
                .and_then(|()| syncing.wait(|_| true))
        {
            fail!(
                "it stays mounted, because the latest changes cannot be saved ({error}); use --force to give them up"
            );
        }
        drop(syncing);
        match fuse::unmount(&mount_point, false) {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                fail!(
                    "{} is in use; close the files on it, and leave its directories",
                    mount_point.display()
                )
            }
            other => other.map_err(Error::on("unmount", &mount_point))?,
        }

        let deadline = Instant::now() + BEGIN_WITHIN;
        let bar = Bar::new();
        if waiting
            .wait(|activity| {
                bar.follow(activity);
                matches!(activity, Some(Activity::Closing)) || Instant::now() < deadline
            })?
            .is_none()
        {
            fail!(
                "the pool is still mounted elsewhere, by a bind mount or in a container; unmount that too"
            );
        }
        Ok(Exit::Fine)
    }
}

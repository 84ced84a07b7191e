//! The arguments that mount(8) and umount(8) give their helpers, which are links to this program.

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Parser;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::mount::Mount;
use super::mount_words::{Unknown, Words};
use super::unmount::{self, Unsaved};
use super::{Exit, background, child, remount};
use crate::error::{Error, Result};
use crate::fuse::{MountOptions, WhenBusy};

pub(super) enum Helper {
    Mount(MountHelper),
    Unmount(UnmountHelper),
}

/// Mount a mendfs pool in the background. Run by `mount -t mendfs`
#[derive(Parser)]
#[command(name = "mount.mendfs")]
pub(super) struct MountHelper {
    pool: PathBuf,
    dir: PathBuf,
    /// Mount options, separated by commas
    #[arg(short = 'o', value_delimiter = ',')]
    options: Vec<String>,
    /// Do nothing
    #[arg(short = 'f')]
    fake: bool,
    /// Skip unknown mount options
    #[arg(short = 's')]
    sloppy: bool,
    #[command(flatten)]
    common: Common,
}

/// Unmount a mendfs pool, and wait until everything is durable. Run by `umount`
#[derive(Parser)]
#[command(name = "umount.fuse.mendfs")]
pub(super) struct UnmountHelper {
    dir: PathBuf,
    /// Unmount even if the latest changes cannot be saved
    #[arg(short = 'f')]
    force: bool,
    /// Detach it even if it is in use, and do not wait
    #[arg(short = 'l')]
    lazy: bool,
    /// If it cannot be unmounted, make it read-only
    #[arg(short = 'r')]
    read_only: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    /// Act in the mount namespace that this file stands for
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    _verbose: bool,
    #[arg(short = 't', hide = true)]
    _kind: Option<String>,
}

impl Helper {
    /// The helper that this process was started as, if any.
    pub fn from_arguments() -> Option<Self> {
        let arguments: Vec<_> = std::env::args_os().collect();
        match Path::new(arguments.first()?).file_name()?.to_str()? {
            "mount.mendfs" | "mount.fuse.mendfs" => Some(Self::Mount(MountHelper::parse())),
            "umount.fuse.mendfs" => Some(Self::Unmount(UnmountHelper::parse())),
            _ => is_from_mount_fuse(&arguments).then(|| Self::Mount(MountHelper::parse())),
        }
    }

    pub fn run(self) -> Result<Exit> {
        match self {
            Self::Mount(helper) => helper.run(),
            Self::Unmount(helper) => helper.run(),
        }
    }
}

/// mount.fuse(8) runs `mendfs POOL DIR -o OPTIONS`. No command has a slash in its name.
fn is_from_mount_fuse(arguments: &[OsString]) -> bool {
    matches!(arguments, [_, pool, _, flag, _] if pool.as_bytes().contains(&b'/') && flag == "-o")
}

impl MountHelper {
    fn run(self) -> Result<Exit> {
        if self.fake {
            return Ok(Exit::Fine);
        }
        if !background::is_daemon() {
            return background::start_daemon();
        }
        self.common.enter_namespace()?;
        let is_root = rustix::process::geteuid().is_root();
        let implied = MountOptions::implied_by_mount()
            .filter(|word| is_root || !matches!(*word, "dev" | "suid"));
        let options = implied.map(String::from).chain(self.options).collect();
        let unknown = if self.sloppy {
            Unknown::Skip
        } else {
            Unknown::Refuse
        };
        Mount::in_background(self.pool, self.dir, options, unknown).run()
    }
}

impl UnmountHelper {
    fn run(self) -> Result<Exit> {
        self.common.enter_namespace()?;
        child::run(|| self.unmount())
    }

    fn unmount(self) -> Result<Exit> {
        let view = unmount::find_view(&self.dir)?;
        if self.lazy {
            view.unmount(WhenBusy::Detach)
                .map_err(Error::on("unmount", &view.point))?;
            return Ok(Exit::Fine);
        }
        let unsaved = if self.force {
            Unsaved::GiveUp
        } else {
            Unsaved::StayMounted
        };
        match unmount::unmount(&view, unsaved) {
            Err(error) if self.read_only => {
                let read_only = Words::sort(&["ro".into()], Unknown::Refuse)?;
                remount::remount(&view.point, &read_only).map_err(|_| error)?
            }
            other => other?,
        }
        Ok(Exit::Fine)
    }
}

impl Common {
    /// The kernel allows this only while the process has one thread.
    fn enter_namespace(&self) -> Result<()> {
        let Some(path) = &self.namespace else {
            return Ok(());
        };
        let enter = |namespace: File| {
            Ok(move_into_link_name_space(
                namespace.as_fd(),
                Some(LinkNameSpaceType::Mount),
            )?)
        };
        File::open(path)
            .and_then(enter)
            .map_err(Error::on("enter the namespace", path))
    }
}

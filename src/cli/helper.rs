//! The arguments that mount(8) and umount(8) give their helpers, which are links to this program.

use std::path::{Path, PathBuf};

use clap::Parser;

use super::Exit;
use super::mount::Mount;
use super::unmount::Unmount;
use crate::error::{Error, Result};
use crate::fuse;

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
    #[arg(short = 's', hide = true)]
    _sloppy: bool,
    #[command(flatten)]
    _ignored: Ignored,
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
    #[arg(short = 'r', hide = true)]
    _read_only: bool,
    #[command(flatten)]
    _ignored: Ignored,
}

#[derive(clap::Args)]
struct Ignored {
    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    _verbose: bool,
    #[arg(short = 't', hide = true)]
    _kind: Option<String>,
}

impl Helper {
    /// The helper whose name this process was started under, if any.
    pub fn from_arguments() -> Option<Self> {
        let program = std::env::args_os().next()?;
        match Path::new(&program).file_name()?.to_str()? {
            "mount.mendfs" | "mount.fuse.mendfs" => Some(Self::Mount(MountHelper::parse())),
            "umount.fuse.mendfs" => Some(Self::Unmount(UnmountHelper::parse())),
            _ => None,
        }
    }

    pub fn run(self) -> Result<Exit> {
        match self {
            Self::Mount(MountHelper { fake: true, .. }) => Ok(Exit::Fine),
            Self::Mount(MountHelper {
                pool, dir, options, ..
            }) => Mount::in_background(pool, dir, options).run(),
            Self::Unmount(UnmountHelper {
                dir, lazy: true, ..
            }) => {
                fuse::unmount(&dir, true).map_err(Error::on("unmount", &dir))?;
                Ok(Exit::Fine)
            }
            Self::Unmount(UnmountHelper { dir, force, .. }) => Unmount { dir, force }.run(),
        }
    }
}

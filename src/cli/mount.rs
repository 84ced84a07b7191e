//! `mendfs mount`

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::mount_words::{Unknown, Words};
use super::reach::Serving;
use super::{Exit, background, remount};
use crate::daemon;
use crate::error::{Error, Result, fail};
use crate::fuse::{self, MountOptions, View};
use crate::log::IfUnreadable;
use crate::node::{Access, resolve};
use crate::pool::{Dimensions, KeySource, OpenOptions, Pool, PoolSpec, Reach, resolve_in_time};

/// Mount a pool, and heal it in the background
///
/// If the pool is mounted already, root gets a second view of that mount, and the command returns.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs mount pool mnt --init
  mendfs mount pool.toml /mnt/pool --daemon -o allow_other,heal_rate=50MiB
  mendfs mount pool.toml /mnt/pool -o remount,ro

Mount options:
  ro, rw, remount, allow_other, allow_root, auto_unmount, sync, async, dirsync,
  noatime, relatime, strictatime, diratime, nodiratime, lazytime, nolazytime,
  dev, nodev, suid, nosuid, exec, noexec, symfollow, nosymfollow

Settings, in the pool file or as -o KEY=VALUE:
  heal_scheme      trace (default), decode or cheapest
  heal_rate        most that healing or moving reads per second; default unlimited
  scrub_interval   time between scrubs, or never; default 30d
  scrub_rate       most that a scheduled scrub reads per second; default auto
  spare_after      time away until a node is rebuilt elsewhere, or never; default 15min
  drive_timeout    longest wait for a node that cannot be done without; default 60s
  segment_size     data in a new segment, or auto (default)
  snapshots        what to take and keep, such as 24 hourly + 7 daily; default off
  compression      of new writes: zstd, zstd-1 to zstd-19, or off (default)
  key_file         file that holds a key of an encrypted pool
  key_command      shell command that prints one
  metrics_listen   address for Prometheus, such as 127.0.0.1:9633; default off
  on_event         shell command to run when health changes")]
pub(super) struct Mount {
    /// The pool's directory or TOML file
    pool: PathBuf,
    /// Where to mount it. The directory is created if need be
    dir: PathBuf,
    /// Create the pool if there is none. It is encrypted if a key is named
    #[arg(long)]
    init: bool,
    /// Return once mounted, and go on in the background, logging to syslog
    #[arg(long)]
    daemon: bool,
    /// With --daemon, log to this file instead
    #[arg(long, value_name = "FILE", requires = "daemon")]
    log: Option<PathBuf>,
    /// If the newest changes cannot be read, give them up for good and mount the state before them
    #[arg(long)]
    rollback: bool,
    /// Take the pool's servers from a mount on another host, which can then commit nothing more
    #[arg(long)]
    takeover: bool,
    /// A key of an encrypted pool [default: the pool file's, or else ask for a passphrase]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Mount options, and settings of the pool file as KEY=VALUE, separated by commas
    #[arg(short = 'o', value_name = "OPTIONS", value_delimiter = ',')]
    options: Vec<String>,
    #[arg(skip)]
    unknown: Unknown,
}

impl Mount {
    /// As fstab asks for it, where `log=FILE` stands for `--log`.
    pub fn in_background(
        pool: PathBuf,
        dir: PathBuf,
        mut options: Vec<String>,
        unknown: Unknown,
    ) -> Self {
        let log = options
            .extract_if(.., |option| option.starts_with("log="))
            .last();
        let log = log.and_then(|option| option.strip_prefix("log=").map(PathBuf::from));
        Self {
            pool,
            dir,
            init: false,
            daemon: true,
            log,
            rollback: false,
            takeover: false,
            key_file: None,
            options,
            unknown,
        }
    }

    pub fn run(self) -> Result<Exit> {
        if self.daemon && !background::is_daemon() {
            return background::start_daemon();
        }
        let log = self.log.as_deref().map(open_log).transpose()?;
        let ready = || {
            if self.daemon {
                background::leave_parent(log.as_ref())?;
            }
            Ok(())
        };
        let words = Words::sort(&self.options, self.unknown)?;
        let options = words.options();
        let mount_point = resolve_in_time(&self.dir)?;
        if options.remount {
            remount::remount(&mount_point, &words)?;
            return ready().map(|()| Exit::Fine);
        }

        let spec = self.load_spec(&words)?;
        spec.check_mount_point(&mount_point)?;
        clear_mount_point(&mount_point)?;
        // One that has been unmounted and is still saving is waited for instead, by the pool's lock.
        if Serving::Pool(&spec.path).is_mounted() {
            remount::add_view(&spec.path, &mount_point, &words)?;
            return ready().map(|()| Exit::Fine);
        }
        let watch = || background::start_watcher(&spec.path);
        let _watcher = options.auto_unmount.then(watch).transpose()?;
        let pool = self.open_pool(&spec, &options)?;
        std::fs::create_dir_all(&mount_point)
            .map_err(Error::on("create the mount point", &mount_point))?;
        std::env::set_current_dir("/")?;
        daemon::run(pool, &spec, &mount_point, &options, ready)?;
        Ok(Exit::Fine)
    }

    fn load_spec(&self, words: &Words) -> Result<PoolSpec> {
        let path = resolve(&self.pool).map_err(Error::on("find", &self.pool))?;
        let mut spec = PoolSpec::load(&fuse::pool_mounted_at(&path).unwrap_or(path))?;
        if spec.settings.on_event.is_some() {
            spec.check_is_trusted_with("on_event")?;
        }
        spec.given_key = (self.key_file.clone().map(KeySource::File)).or(words.key.clone());
        spec.takeover = self.takeover;
        words.apply_settings(&mut spec.settings)?;
        Ok(spec)
    }

    fn open_pool(&self, spec: &PoolSpec, options: &MountOptions) -> Result<Pool> {
        let options = OpenOptions {
            access: Access::Own,
            if_unreadable: IfUnreadable::from_flag(self.rollback),
            compression: spec.settings.compression,
            fs: options.fs(),
        };
        if !(self.init && Pool::is_absent(spec)?) {
            return Pool::open(spec, Reach::Files, options);
        }
        let (pool, keys) = Pool::init(spec, Dimensions::default())?;
        log::info!(
            "created a {}+{} pool at {}",
            pool.log.newest_geometry().data(),
            pool.log.newest_geometry().parity(),
            spec.path.display()
        );
        drop(pool);
        Pool::open_with(spec, keys.as_ref(), options)
    }
}

fn open_log(path: &Path) -> Result<File> {
    File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)
        .map_err(Error::on("open", path))
}

/// Takes away what a killed mount has left.
fn clear_mount_point(mount_point: &Path) -> Result<()> {
    while let Some(view) = View::at(mount_point) {
        let is_stuck = Serving::View(&view).was_killed() && view.is_hung();
        if !is_stuck && !view.is_dead() {
            fail!(
                "{} is already mounted at {}; unmount it first, or mount somewhere else",
                view.pool.display(),
                mount_point.display()
            );
        }
        log::info!("clearing the dead mount at {}", mount_point.display());
        // Aborting also frees the programs that are waiting for the killed mount, but takes root.
        let cleared = match is_stuck {
            true => view.abort().or_else(|_| view.detach_alone()),
            false => view.detach_alone(),
        };
        cleared.map_err(Error::on("clear the dead mount at", mount_point))?;
    }
    if mount_point.exists() && !mount_point.is_dir() {
        fail!(
            "{} is not a directory; mount somewhere else",
            mount_point.display()
        );
    }
    Ok(())
}

//! `mendfs mount`

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::{Exit, logging, output, target};
use crate::daemon::{self, Client, IS_DAEMON};
use crate::error::{Error, Result, fail};
use crate::fuse::{self, KNOWN_OPTIONS, MountOptions};
use crate::node::{Access, resolve};
use crate::pool::{OpenOptions, Pool, PoolSpec, SETTING_KEYS, Shape};

const READY: &str = "ready";

/// Mount a pool, and heal it in the background
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs mount pool mnt --init
  mendfs mount pool.toml /mnt/pool --daemon -o allow_other,heal_rate=50MiB

Mount options:
  ro, rw, allow_other, allow_root, auto_unmount, noatime, relatime, strictatime,
  dev, nodev, suid, nosuid, exec, noexec, sync, async, dirsync

Settings, in the pool file or as -o KEY=VALUE:
  heal_scheme      trace (default), decode or cheapest
  heal_rate        most that healing reads per second; default unlimited
  scrub_interval   time between scrubs, or never; default 30d
  scrub_rate       most that a scheduled scrub reads per second; default 64MiB
  spare_after      time away until a spare takes over, or never; default 15min
  metrics_listen   address for Prometheus, such as 127.0.0.1:9633; default off
  on_event         shell command to run when health changes")]
pub(super) struct Mount {
    /// The pool's directory or TOML file
    pool: PathBuf,
    /// Where to mount it. The directory is created if need be
    dir: PathBuf,
    /// Create the pool if there is none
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
    /// Mount options, and settings of the pool file as KEY=VALUE, separated by commas
    #[arg(short = 'o', value_name = "OPTIONS", value_delimiter = ',')]
    options: Vec<String>,
}

impl Mount {
    /// As fstab asks for it, where `log=FILE` stands for `--log`.
    pub fn in_background(pool: PathBuf, dir: PathBuf, mut options: Vec<String>) -> Self {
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
            options,
        }
    }

    pub fn run(self) -> Result<Exit> {
        if self.daemon && std::env::var_os(IS_DAEMON).is_none() {
            return start_daemon();
        }
        if self.daemon {
            rustix::process::setsid().map_err(std::io::Error::from)?;
        }
        let open_log = |path: &Path| {
            File::options()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(path)
                .map_err(Error::on("open", path))
        };
        let log = self.log.as_deref().map(open_log).transpose()?;
        let pool_path = resolve(&self.pool).map_err(Error::on("find", &self.pool))?;
        let mut spec = PoolSpec::load(&fuse::pool_mounted_at(&pool_path).unwrap_or(pool_path))?;
        spec.check_command_is_trusted()?;
        spec.takeover = self.takeover;
        let options = self.parse_options(&mut spec)?;
        let mount_point = resolve(&self.dir).map_err(Error::on("find", &self.dir))?;
        spec.check_mount_point(&mount_point)?;
        refuse_second_mount(&spec)?;
        clear_mount_point(&mount_point)?;

        if self.init && Pool::is_absent(&spec)? {
            let pool = Pool::init(&spec, Shape::default())?;
            log::info!(
                "created a {}+{} pool at {}",
                pool.store.geometry.data(),
                pool.store.geometry.parity(),
                spec.path.display()
            );
        }
        let pool = Pool::open(
            &spec,
            OpenOptions {
                access: Access::Own,
                rollback: self.rollback,
                fs: options.fs,
            },
        )?;
        std::fs::create_dir_all(&mount_point)
            .map_err(Error::on("create the mount point", &mount_point))?;
        std::env::set_current_dir("/")?;
        daemon::run(pool, &spec, &mount_point, &options, || {
            if self.daemon {
                output::print(READY)?;
                logging::detach(log.as_ref())?;
            }
            Ok(())
        })?;
        Ok(Exit::Fine)
    }

    fn parse_options(&self, spec: &mut PoolSpec) -> Result<MountOptions> {
        let mut options = MountOptions::default();
        for option in &self.options {
            match option.split_once('=') {
                Some((key, value)) if SETTING_KEYS.contains(&key) => {
                    spec.settings.set(key, value).map_err(Error::Message)?
                }
                _ if options.set(option) => {}
                _ => fail!(
                    "there is no mount option {option:?}; the options are {KNOWN_OPTIONS}, {}=…",
                    SETTING_KEYS.join("=…, ")
                ),
            }
        }
        Ok(options)
    }
}

/// Runs this same command in the background, and waits until it has mounted or failed.
fn start_daemon() -> Result<Exit> {
    let mut command = Command::new(std::env::current_exe()?);
    command
        .arg0(std::env::args_os().next().unwrap_or_default())
        .args(std::env::args_os().skip(1))
        .env(IS_DAEMON, "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped());
    let mut child = command.spawn()?;
    let mut said = String::new();
    child
        .stdout
        .take()
        .map(|out| out.take(64).read_to_string(&mut said))
        .transpose()?;
    if said == READY {
        return Ok(Exit::Fine);
    }
    // It has said why on standard error, which it shares with us.
    child.wait()?;
    Ok(Exit::Error)
}

/// One that has been unmounted and is still flushing is waited for instead, by the pool's lock.
fn refuse_second_mount(spec: &PoolSpec) -> Result<()> {
    if target::connect(&spec.path).is_some_and(Client::stays_mounted) {
        fail!(
            "{} is already mounted; unmount it first, or use that mount",
            spec.path.display()
        );
    }
    Ok(())
}

/// Takes away what a killed mount has left.
fn clear_mount_point(mount_point: &Path) -> Result<()> {
    while let Some(pool) = fuse::pool_mounted_at(mount_point) {
        if !fuse::is_dead(mount_point) {
            fail!(
                "{} is mounted at {}; unmount it first, or mount somewhere else",
                pool.display(),
                mount_point.display()
            );
        }
        log::info!("clearing the dead mount at {}", mount_point.display());
        fuse::unmount(mount_point, true)
            .map_err(Error::on("clear the dead mount at", mount_point))?;
    }
    if mount_point.exists() && !mount_point.is_dir() {
        fail!(
            "{} is not a directory; mount somewhere else",
            mount_point.display()
        );
    }
    Ok(())
}

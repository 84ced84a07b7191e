//! The kernel's side: mounting, and translating its requests to calls on [`Fs`].

mod convert;
mod latency;
mod mounts;
mod options;
mod replies;
mod requests;

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::{MountOption, Session, SessionUnmounter};

pub(crate) use latency::{LATENCY_BOUNDS_MICROS, latencies};
pub(crate) use mounts::{is_dead, pool_mounted_at, unmount};
pub(crate) use options::{KNOWN_OPTIONS, MountOptions};

use crate::fs::Fs;
use requests::Requests;

/// Enough that calls waiting for the drives leave some for those that need not.
const THREADS: usize = 8;
/// Several requests, so that one is decoded while the next waits for its nodes.
const READAHEAD_BYTES: u32 = 4 * requests::MAX_REQUEST_BYTES;

pub(crate) struct Mount {
    unmounter: SessionUnmounter,
}

impl Mount {
    /// Mounts `fs`, under the name of its `pool`. `ended` is called when the kernel has let go.
    pub fn new(
        fs: Arc<Fs>,
        pool: &Path,
        mount_point: &Path,
        options: &MountOptions,
        ended: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let mut config = fuser::Config::default();
        config.mount_options = options.flags.clone();
        config.mount_options.extend([
            MountOption::FSName(pool.to_string_lossy().into_owned()),
            MountOption::CUSTOM("subtype=mendfs".into()),
            MountOption::DefaultPermissions,
        ]);
        config
            .mount_options
            .extend(options.fs.read_only.then_some(MountOption::RO));
        config
            .mount_options
            .extend((options.fs.atime == crate::fs::Atime::Never).then_some(MountOption::NoAtime));
        (config.acl, config.n_threads) = (options.access, Some(THREADS));

        let mut session = Session::new(Requests::new(fs), mount_point, &config)?;
        let unmounter = session.unmount_callable();
        std::thread::Builder::new()
            .name("fuse".into())
            .spawn(move || {
                if let Err(error) = session.run() {
                    log::error!("the kernel connection failed: {error}");
                }
                ended();
            })?;
        if let Err(error) = mounts::raise_readahead(mount_point, READAHEAD_BYTES) {
            log::debug!("the kernel's readahead stays as it is: {error}");
        }
        Ok(Self { unmounter })
    }

    /// Takes the mount out of the tree, even if files on it are open.
    pub fn detach(&mut self) -> io::Result<()> {
        self.unmounter.unmount()
    }
}

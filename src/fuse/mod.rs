//! The kernel's side: mounting, and translating its requests to calls on [`Fs`].

mod caller;
mod convert;
mod fusermount;
mod latency;
mod mounts;
mod options;
mod probe;
mod reads;
mod replies;
mod requests;
mod table;

use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{INodeNo, MountOption, Notifier, Session};
use rustix::event::{PollFd, PollFlags, Timespec};

pub(crate) use latency::{LATENCY_BOUNDS_MICROS, Latencies, latencies};
pub(crate) use mounts::WhenBusy;
pub(crate) use options::{KNOWN_OPTIONS, MountOptions};
pub(crate) use table::{View, pool_mounted_at};

use crate::fs::{Fs, Stale};
use reads::{EXPENDABLE_THREADS, Reads};
use requests::Requests;

/// Enough that calls waiting for the drives leave some for those that need not.
const THREADS: usize = EXPENDABLE_THREADS + 4;
const WATCH_EVERY: Duration = Duration::from_millis(100);
/// Several requests, so that one is decoded while the next waits for its nodes.
const READAHEAD_BYTES: u32 = 4 * requests::MAX_REQUEST_BYTES;

/// A connection to the kernel. It lasts until no view and no open file is left.
pub(crate) struct Mount {
    connection: Arc<OwnedFd>,
    device: String,
    notifier: OnceLock<Notifier>,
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
        let connection = mounts::connect(pool, mount_point, options)?;
        let view = View::at(mount_point).filter(|view| view.pool == pool);
        let view = view.ok_or_else(|| {
            io::Error::other("the new mount is not in /proc/self/mountinfo; is /proc mounted?")
        })?;
        let mount = Self {
            connection: Arc::new(connection),
            device: view.device.clone(),
            notifier: OnceLock::new(),
        };
        mount
            .serve(fs, options, ended)
            .inspect_err(|_| mount.detach())?;
        if let Err(error) = view.raise_readahead(READAHEAD_BYTES) {
            log::debug!("the kernel's readahead stays as it is: {error}");
        }
        Ok(mount)
    }

    fn serve(
        &self,
        fs: Arc<Fs>,
        options: &MountOptions,
        ended: impl FnOnce() + Send + 'static,
    ) -> io::Result<()> {
        let mut config = fuser::Config::default();
        config.mount_options = vec![MountOption::DefaultPermissions];
        config.n_threads = Some(THREADS);
        let connection = self.connection.clone();
        let reads = Reads::new(fs.clone());
        let requests = Requests {
            fs,
            reads: reads.clone(),
        };
        let device = connection.try_clone()?;
        let session = Session::from_fd(requests, device, options.access, config)?;
        self.notifier.get_or_init(|| session.notifier());
        let (report, outcome) = mpsc::channel();
        let run = move || report.send(session.run());
        std::thread::Builder::new().name("fuse".into()).spawn(run)?;
        let watch = move || {
            watch(&outcome, &reads, &connection);
            ended();
        };
        std::thread::Builder::new()
            .name("fuse-watch".into())
            .spawn(watch)?;
        Ok(())
    }

    /// Has the kernel forget what it has cached. It may wait for our answers meanwhile, so this must not
    /// be called while a request is being served, or with a lock of the pool held.
    pub fn invalidate(&self, stale: Stale<'_>) -> io::Result<()> {
        let Some(notifier) = self.notifier.get() else {
            return Ok(());
        };
        match stale {
            Stale::Inode(ino) => notifier.inval_inode(INodeNo(ino.0), 0, 0),
            Stale::Name(ino, name) => notifier.inval_entry(INodeNo(ino.0), OsStr::from_bytes(name)),
        }
    }

    /// False from the moment that the last unmount returns.
    pub fn is_connected(&self) -> bool {
        is_open(&self.connection)
    }

    /// Wherever this mount now appears in our namespace, oldest first.
    pub fn views(&self) -> Vec<View> {
        let mut views = View::all();
        // Asked second, because the device's number is ours only while the connection lasts.
        let connected = self.is_connected();
        views.retain(|view| connected && view.device == self.device);
        views
    }

    /// Takes its views out of the tree, even if files on them are open. Touches no other mount.
    pub fn detach(&self) {
        for view in self.views().iter().rev() {
            // An unmount propagates, and may have taken this view along with an earlier one.
            if self.views().contains(view)
                && let Err(error) = view.detach_alone()
            {
                log::warn!("cannot unmount {}: {error}", view.point.display());
            }
        }
    }
}

/// Returns when the session has ended, or would have but for threads that drives are keeping.
fn watch(outcome: &mpsc::Receiver<io::Result<()>>, reads: &Reads, connection: &OwnedFd) {
    loop {
        match outcome.recv_timeout(WATCH_EVERY) {
            Ok(Err(error)) => return log::error!("the kernel connection failed: {error}"),
            Ok(Ok(())) | Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) if reads.take_over_overdue() && !is_open(connection) => {
                return;
            }
            Err(RecvTimeoutError::Timeout) => {}
        }
    }
}

fn is_open(connection: &OwnedFd) -> bool {
    let mut watched = [PollFd::new(connection, PollFlags::empty())];
    let at_once = Timespec::default();
    let polled = rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, Some(&at_once)));
    polled.is_ok() && !watched[0].revents().contains(PollFlags::ERR)
}

//! The kernel's side: mounting, and translating its requests to calls on [`Fs`].

mod cache;
mod caller;
mod connection;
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
mod writeback;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use fuser::{MountOption, Session};

pub(crate) use latency::{LATENCY_BOUNDS_MICROS, Latencies, latencies};
pub(crate) use mounts::WhenBusy;
pub(crate) use options::{KNOWN_OPTIONS, MountOptions};
pub(crate) use table::{InnerMount, View, pool_mounted_at};

use crate::fs::{Fs, Stale};
use cache::KernelCache;
use connection::Connection;
use reads::{EXPENDABLE_THREADS, Reads};
use requests::Requests;
use writeback::Writeback;

/// Enough that calls waiting for the drives leave some for those that need not.
const THREADS: usize = EXPENDABLE_THREADS + 4;
const WATCH_EVERY: Duration = Duration::from_millis(100);
/// Several requests, so that one is decoded while the next waits for its nodes.
const READAHEAD_BYTES: u32 = 4 * requests::MAX_REQUEST_BYTES;

/// A connection to the kernel. It lasts until no view and no open file is left.
pub(crate) struct Mount {
    connection: Arc<Connection>,
    cache: Arc<KernelCache>,
    writeback: Arc<Writeback>,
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
        let channel = mounts::connect(pool, mount_point, options)?;
        let view = View::at(mount_point).filter(|view| view.pool == pool);
        let view = view.ok_or_else(|| {
            io::Error::other("the new mount is not in /proc/self/mountinfo; is /proc mounted?")
        })?;
        let device = view.device.clone();
        let connection = Arc::new(Connection { channel, device });
        let cache = Arc::<KernelCache>::default();
        let writeback = Arc::new(Writeback::new(
            fs.clone(),
            cache.clone(),
            connection.clone(),
        ));
        let mount = Self {
            connection,
            cache,
            writeback,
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
            cache: self.cache.clone(),
            writeback: self.writeback.clone(),
        };
        let device = connection.channel.try_clone()?;
        let session = Session::from_fd(requests, device, options.access, config)?;
        self.cache.notifier.get_or_init(|| session.notifier());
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
        self.cache.invalidate(stale)
    }

    /// Succeeds once the pool has taken all that programs have written through shared mappings so far.
    pub fn flush_mapped_pages(&self) -> io::Result<()> {
        self.writeback.flush()
    }

    /// For a mount that has been unmounted: fails if the kernel may have dropped mapped pages unsent.
    pub fn check_mapped_pages_sent(&self) -> io::Result<()> {
        self.writeback.check_finished()
    }

    /// Call it last. The process could not exit while one of its threads waits for its own mount.
    pub fn prepare_to_exit(&self) {
        self.cache.close();
    }

    /// False from the moment that the last unmount returns.
    pub fn is_connected(&self) -> bool {
        self.connection.is_open()
    }

    /// What is mounted on the pool's files and directories, in any mount namespace that we can see.
    pub fn inner_mounts(&self) -> Vec<InnerMount> {
        InnerMount::all_within(&self.connection.device)
    }

    /// Takes its views out of the tree, even if files on them are open. Touches no other mount.
    pub fn detach(&self) {
        for view in self.connection.views().iter().rev() {
            // An unmount propagates, and may have taken this view along with an earlier one.
            if self.connection.views().contains(view)
                && let Err(error) = view.detach_alone()
            {
                log::warn!("cannot unmount {}: {error}", view.point.display());
            }
        }
    }
}

/// Returns when the session has ended, or would have but for threads that drives are keeping.
fn watch(outcome: &mpsc::Receiver<io::Result<()>>, reads: &Reads, connection: &Connection) {
    loop {
        match outcome.recv_timeout(WATCH_EVERY) {
            Ok(Err(error)) => return log::error!("the kernel connection failed: {error}"),
            Ok(Ok(())) | Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout)
                if reads.take_over_overdue() && !connection.is_open() =>
            {
                return;
            }
            Err(RecvTimeoutError::Timeout) => {}
        }
    }
}

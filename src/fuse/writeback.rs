//! Has the kernel send all that programs have written through shared mappings, and waits for it.
//!
//! Before Linux 6.16, a page counts as clean once its write is queued for us. Neither `syncfs` nor an
//! invalidation then waits for that write, but `fsync` of the file does. We know files only by number,
//! so a child process is given a temporary name for each, which no other process can look up. It has to
//! be another process: if we were killed while waiting for our own mount, we could never finish exiting.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use rustix::rand::GetRandomFlags;

use super::View;
use super::cache::KernelCache;
use super::connection::Connection;
use crate::format::Ino;
use crate::fs::{Fs, FsError, Stale};

const NAME_PREFIX: &str = ".mendfs-writeback-";
/// So many paths fit on any command line.
const FILES_AT_A_TIME: usize = 128;
const PATIENCE: Duration = Duration::from_secs(300);
const LOOK_EVERY: Duration = Duration::from_millis(1);
/// The time that a thread is given to get from reading a request to serving it.
const DISPATCH_WITHIN: Duration = Duration::from_millis(250);

pub(super) struct Writeback {
    fs: Arc<Fs>,
    cache: Arc<KernelCache>,
    connection: Arc<Connection>,
    /// One flush at a time.
    turn: Mutex<()>,
    child: Mutex<Option<Child>>,
    /// Each write of mapped pages holds this for reading while it is served.
    serving: RwLock<()>,
    /// Why the pool refused a file's mapped pages, for as long as nobody is known to have been told.
    refusals: Mutex<HashMap<Ino, String>>,
    /// The files that the kernel has sent mapped pages of, and has neither synced nor closed since.
    unfinished: Mutex<HashSet<Ino>>,
}

/// The process that is syncing files.
struct Child {
    pid: u32,
    names: HashMap<OsString, Ino>,
    synced: HashSet<Ino>,
}

impl Writeback {
    pub fn new(fs: Arc<Fs>, cache: Arc<KernelCache>, connection: Arc<Connection>) -> Self {
        Self {
            fs,
            cache,
            connection,
            turn: Mutex::default(),
            child: Mutex::default(),
            serving: RwLock::default(),
            refusals: Mutex::default(),
            unfinished: Mutex::default(),
        }
    }

    /// Succeeds once the pool has taken all that was written through mappings before the call.
    pub fn flush(&self) -> io::Result<()> {
        self.await_pages()?;
        self.report_refusal()
    }

    /// For a caller that cannot be told of a refusal. The next flush, or the mount's exit, reports that.
    pub fn flush_before_unmount(&self) {
        if let Err(error) = self.await_pages() {
            log::error!("what was written through a mapping cannot be saved: {error}");
        }
    }

    fn report_refusal(&self) -> io::Result<()> {
        let refusal = self.refusals.lock().drain().next().map(|(_, cause)| cause);
        refusal.map_or(Ok(()), |cause| Err(io::Error::other(cause)))
    }

    fn await_pages(&self) -> io::Result<()> {
        let files = self.fs.mappable_files();
        if files.is_empty() || !self.connection.is_open() {
            return Ok(());
        }
        let deadline = Instant::now() + PATIENCE;
        let _turn = self.turn.try_lock_until(deadline).ok_or_else(timed_out)?;
        let mut unsynced = HashSet::from_iter(files.iter().copied());
        if let Some(view) = self.connection.views().into_iter().find(View::is_uncovered) {
            for some in files.chunks(FILES_AT_A_TIME) {
                for ino in self.sync_in_child(&view, some, deadline)? {
                    unsynced.remove(&ino);
                }
            }
        }
        if !unsynced.is_empty() {
            self.evict(&unsynced, deadline)?;
        }
        Ok(())
    }

    /// Returns the files that were synced.
    fn sync_in_child(
        &self,
        view: &View,
        files: &[Ino],
        deadline: Instant,
    ) -> io::Result<HashSet<Ino>> {
        let mut nonce = [0; 8];
        rustix::rand::getrandom(&mut nonce, GetRandomFlags::empty())?;
        let nonce = u64::from_ne_bytes(nonce);
        let named = |ino: &Ino| (format!("{NAME_PREFIX}{nonce:x}-{}", ino.0).into(), *ino);
        let names: HashMap<OsString, Ino> = files.iter().map(named).collect();
        let mut command = Command::new("sync");
        // A name is found only once. Its second use makes the kernel drop the name, which would
        // otherwise keep a deleted file's space in use.
        let paths = names.keys().map(|name| view.point.join(name));
        command.args(paths.flat_map(|path| [path.clone(), path]));
        // A second Ctrl-C at the terminal must not reach it.
        command.process_group(0).stderr(Stdio::null());

        // The lock keeps the child's lookups waiting until its process id is known.
        let mut child = self.child.lock();
        let Ok(mut process) = command.spawn() else {
            return Ok(HashSet::new());
        };
        *child = Some(Child {
            pid: process.id(),
            names,
            synced: HashSet::new(),
        });
        drop(child);
        let ended = wait_until(deadline, || !matches!(process.try_wait(), Ok(None)));
        if ended.is_err() {
            drop(process.kill());
            drop(std::thread::Builder::new().spawn(move || process.wait()));
        }
        let synced = self.child.lock().take().map(|child| child.synced);
        ended.map(|()| synced.unwrap_or_default())
    }

    /// For files that the child could not open, because no view is in reach or our user may not read them.
    fn evict(&self, files: &HashSet<Ino>, deadline: Instant) -> io::Result<()> {
        // The kernel writes a dirty page before it drops the page, and waits for that write.
        for ino in files {
            self.cache.invalidate(Stale::Inode(self.fs.node_id(*ino)))?;
        }
        // Older kernels do not wait for the writes that they had queued before. The kernel offers more
        // requests at a time than we have threads, so when it offers none, it holds none back either.
        wait_until(deadline, || !self.connection.has_requests())?;
        std::thread::sleep(DISPATCH_WITHIN);
        let served = self.serving.try_write_until(deadline);
        served.map(drop).ok_or_else(timed_out)
    }

    /// The file that `name` stands for, if process `pid` is the child and has not used the name yet.
    pub fn resolve(&self, pid: u32, name: &OsStr) -> Option<Ino> {
        if !name.as_encoded_bytes().starts_with(NAME_PREFIX.as_bytes()) {
            return None;
        }
        let mut child = self.child.lock();
        let child = child.as_mut().filter(|child| child.pid == pid)?;
        child.names.remove(name)
    }

    /// Notes an `fsync`, which the kernel sends once we have answered all writes of the file's pages.
    /// Says whether it came from the child, which needs no commit.
    pub fn note_fsync(&self, pid: u32, ino: Ino) -> bool {
        self.unfinished.lock().remove(&ino);
        // The kernel fails an `fsync` by itself until some caller has been given the error.
        self.refusals.lock().remove(&ino);
        let mut child = self.child.lock();
        let child = child.as_mut().filter(|child| child.pid == pid);
        child.map(|child| child.synced.insert(ino)).is_some()
    }

    /// Notes the release of a descriptor that could have been mapped.
    pub fn note_release(&self, ino: Ino) {
        self.unfinished.lock().remove(&ino);
        // A flush that is under way has still to report the refusal.
        if !self.turn.is_locked() {
            self.refusals.lock().remove(&ino);
        }
    }

    /// Serves a write of mapped pages.
    pub fn receive(
        &self,
        ino: Ino,
        write: impl FnOnce() -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let _serving = self.serving.read();
        self.unfinished.lock().insert(ino);
        write().inspect_err(|error| {
            // A mapping from before a restore is meant to lose what it writes.
            let is_loss = error.errno() != libc::ESTALE;
            if is_loss
                && self
                    .refusals
                    .lock()
                    .insert(ino, error.to_string())
                    .is_none()
            {
                log::warn!(
                    "what was written through a mapping of inode {} is lost: {error}",
                    ino.0
                );
            }
        })
    }

    /// Fails if the connection, which has ended, did so while the kernel was still sending mapped pages.
    pub fn check_finished(&self) -> io::Result<()> {
        let files = self.fs.mappable_files();
        let unfinished = self.unfinished.lock();
        if !self.cache.awaits_writeback() && files.iter().any(|ino| unfinished.contains(ino)) {
            return Err(io::Error::other(
                "the kernel was still sending it when the pool was unmounted; use `mendfs unmount`, which waits",
            ));
        }
        self.report_refusal()
    }
}

fn wait_until(deadline: Instant, mut is_done: impl FnMut() -> bool) -> io::Result<()> {
    while !is_done() {
        if Instant::now() >= deadline {
            return Err(timed_out());
        }
        std::thread::sleep(LOOK_EVERY);
    }
    Ok(())
}

fn timed_out() -> io::Error {
    let seconds = PATIENCE.as_secs();
    io::Error::other(format!("the kernel has not sent it within {seconds} s"))
}

//! The locks that keep other processes, on any host, from owning a node directory.
//!
//! A lock lasts until its descriptor is closed, and the threads of a process close theirs only when
//! the last of them has ended. A thread that is stuck on one drive cannot be killed, and would keep
//! every node locked. So each node's locks belong to a *keeper*: a thread with a table of descriptors
//! of its own, which dies with the process whatever the other threads are doing.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::mpsc::{self, Receiver, SyncSender};

use super::os_dir::{Filesystem, identity};
use crate::format::file_names::LOCK;

const STACK_BYTES: usize = 128 << 10;

type Answer = SyncSender<io::Result<bool>>;

/// Takes keepers, and gives each a thread.
static STARTER: LazyLock<SyncSender<Keeper>> = LazyLock::new(|| {
    let (sender, keepers) = mpsc::sync_channel::<Keeper>(0);
    let thread = || {
        let builder = std::thread::Builder::new().name("node-lock".into());
        builder.stack_size(STACK_BYTES)
    };
    let start_each = move || {
        leave_shared_descriptors();
        for keeper in keepers {
            drop(thread().spawn(move || keeper.run()));
        }
    };
    drop(thread().spawn(start_each));
    sender
});

/// Call this before any file of a node is opened. A thread that leaves the shared descriptors closes
/// copies of them on some kernels, and closing a file can wait for its drive.
pub(super) fn prepare() {
    LazyLock::force(&STARTER);
}

/// Dropping it gives up the locks.
pub(super) struct NodeLock {
    requests: Option<SyncSender<Answer>>,
    /// Disconnected once the keeper has closed its files.
    released: parking_lot::Mutex<Receiver<()>>,
}

impl NodeLock {
    /// Holds nothing yet. `identity` is that of the directory which `path` must lead to.
    pub fn new(path: PathBuf, identity: u128, filesystem: Filesystem) -> Self {
        let (requests, received) = mpsc::sync_channel(0);
        let (running, released) = mpsc::sync_channel(0);
        drop(STARTER.send(Keeper {
            path,
            identity,
            filesystem,
            directory: None,
            lock_file: None,
            requests: received,
            _running: running,
        }));
        Self {
            requests: Some(requests),
            released: released.into(),
        }
    }

    /// Locks the directory, and its lock file if it has one. False if another process has either.
    pub fn acquire(&self) -> io::Result<bool> {
        let (answer, answered) = mpsc::sync_channel(1);
        self.requests
            .iter()
            .for_each(|it| drop(it.send(answer.clone())));
        drop(answer);
        answered.recv().unwrap_or_else(|_| {
            Err(io::Error::other(
                "no thread could be started to hold its lock; raise the limit on processes",
            ))
        })
    }
}

impl Drop for NodeLock {
    fn drop(&mut self) {
        self.requests = None;
        let _ = self.released.get_mut().recv();
    }
}

/// The fields are dropped in order, so the files are closed before `_running` says so.
struct Keeper {
    path: PathBuf,
    identity: u128,
    filesystem: Filesystem,
    directory: Option<File>,
    lock_file: Option<File>,
    requests: Receiver<Answer>,
    _running: SyncSender<()>,
}

impl Keeper {
    fn run(mut self) {
        leave_shared_descriptors();
        while let Ok(answer) = self.requests.recv() {
            drop(answer.send(self.lock_both()));
        }
    }

    fn lock_both(&mut self) -> io::Result<bool> {
        Ok(self.lock_directory()? && self.lock_file()?)
    }

    /// A lock on a directory never leaves this host. It needs no file, and every release takes it.
    fn lock_directory(&mut self) -> io::Result<bool> {
        if self.directory.is_some() {
            return Ok(true);
        }
        let mut options = File::options();
        let directory = (options.read(true).custom_flags(libc::O_DIRECTORY)).open(&self.path)?;
        if identity(&directory.metadata()?) != self.identity {
            return Err(super::disturbed());
        }
        match directory.try_lock() {
            Ok(()) => self.directory = Some(directory),
            Err(TryLockError::WouldBlock) => return Ok(false),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        Ok(true)
    }

    /// NFS, SMB and some FUSE filesystems pass a lock on a regular file to their server. Where the file
    /// is missing or cannot be locked, epochs alone keep a second host from doing harm.
    fn lock_file(&mut self) -> io::Result<bool> {
        let path = self.path.join(LOCK);
        let held = self.lock_file.as_ref().and_then(|it| it.metadata().ok());
        let there = fs::symlink_metadata(&path).ok().filter(|it| it.is_file());
        if held.as_ref().map(identity) == there.as_ref().map(identity) {
            return Ok(true);
        }
        self.lock_file = None;
        // NFS locks only what is open for writing. On a drive, that would prevent a read-only remount.
        let is_remote = self.filesystem == Filesystem::Remote;
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let mut options = File::options();
        let Ok(file) = (options.read(true).write(is_remote).custom_flags(flags)).open(&path) else {
            return Ok(true);
        };
        let is_taken = matches!(file.try_lock(), Err(TryLockError::WouldBlock))
            || !is_remote && is_locked_by_client(&file);
        self.lock_file = Some(file).filter(|_| !is_taken);
        Ok(!is_taken)
    }
}

/// Takes a shared lock on all bytes of `file`, and says whether that was refused. An NFS or SMB server
/// on this host turns its clients' locks into locks on bytes, which `flock` does not see.
#[allow(unsafe_code)]
fn is_locked_by_client(file: &File) -> bool {
    // SAFETY: `flock` consists of integers, and all zeros stand for the whole file. The call reads
    // only that structure, which outlives it, and `file` keeps the descriptor open.
    let status = unsafe {
        let mut lock: libc::flock = std::mem::zeroed();
        lock.l_type = libc::F_RDLCK as _;
        libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const lock)
    };
    status != 0 && io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock
}

/// Gives this thread an empty table of descriptors. Where the kernel refuses, as it does before Linux
/// 5.9, the locks still work, and last until the process has gone.
#[allow(unsafe_code)]
fn leave_shared_descriptors() {
    // SAFETY: `signals` is initialised by `sigfillset` before it is read. The descriptors are closed
    // only in this thread's new table, and this thread uses none but those that it opens afterwards.
    // Signal handlers do use others, so all signals are blocked first.
    unsafe {
        let mut signals = std::mem::MaybeUninit::uninit();
        libc::sigfillset(signals.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_BLOCK, signals.as_ptr(), std::ptr::null_mut());
        libc::syscall(
            libc::SYS_close_range,
            0,
            libc::c_uint::MAX,
            libc::CLOSE_RANGE_UNSHARE,
        );
    }
}

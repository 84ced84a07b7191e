//! Keeps the kernel's cache true where the kernel cannot know that it is wrong.
//!
//! Invalidating a page takes its lock, and writes the page back if it is dirty. So it can wait for a
//! request to our own mount, and the process cannot exit during that wait. Hence nothing here is called
//! with a lock of the pool held, and a thread that serves requests leaves the waiting to another.
//! Files are named here by their node ids.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier, Version};
use parking_lot::{Mutex, RwLock};

use crate::format::Ino;
use crate::fs::Stale;
use crate::node::GRACE;

pub(super) const WHOLE_FILE: Range<u64> = 0..u64::MAX;
/// The protocol of Linux 5.16, the first kernel that notes by itself how far a copy has extended a file.
const TRACKS_COPIED_SIZE: Version = Version(7, 35);
/// The protocol of Linux 6.16, the first kernel that waits for us when it waits for a page's writeback.
const AWAITS_WRITEBACK: Version = Version(7, 44);
const LOOK_EVERY: Duration = Duration::from_micros(100);

#[derive(Default)]
pub(super) struct KernelCache {
    pub protocol: OnceLock<Version>,
    pub notifier: OnceLock<Notifier>,
    /// Each notification holds this for reading while it lasts.
    is_closed: RwLock<bool>,
    backlog: Mutex<Backlog>,
}

/// The pages that are to be invalidated in the background. A file has at most one entry.
#[derive(Default)]
struct Backlog {
    waiting: HashMap<Ino, Range<u64>>,
    in_progress: Option<Ino>,
    has_thread: bool,
}

impl KernelCache {
    pub fn awaits_writeback(&self) -> bool {
        self.protocol.get() >= Some(&AWAITS_WRITEBACK)
    }

    /// A thread that serves a request may call it only if the kernel holds no lock for that request.
    pub fn invalidate(&self, stale: Stale<'_>) -> io::Result<()> {
        self.notify(|kernel| match stale {
            Stale::Inode(ino) => kernel.inval_inode(INodeNo(ino.0), 0, 0),
            Stale::Name(ino, name) => kernel.inval_entry(INodeNo(ino.0), OsStr::from_bytes(name)),
        })
    }

    /// Call it before refusing a `write` to a file of `size` bytes. The kernel has already copied the
    /// bytes into its cache, and recent kernels leave them there.
    pub fn discard_refused_write(self: &Arc<Self>, ino: Ino, bytes: Range<u64>, size: u64) {
        // If the write covers only part of its last page, and the page was not cached, the kernel keeps
        // that page locked until we answer. It unlocks all the others.
        let page = rustix::param::page_size() as u64;
        let last_page = (bytes.end.saturating_sub(1) / page * page).max(bytes.start);
        let (unlocked, maybe_locked) = match bytes.end - last_page {
            covered if covered == page => (bytes, 0..0),
            // Nothing reads bytes beyond the end, and extending the file clears them from its last page.
            _ => (bytes.start..last_page, last_page..bytes.end.min(size)),
        };
        self.discard(ino, unlocked, Until::Done);
        self.discard(ino, maybe_locked, Until::DoneOrBlocked);
    }

    /// Call it before answering a `copy_file_range` that wrote `copied` to a file of `old_size` bytes.
    pub fn note_copy(self: &Arc<Self>, ino: Ino, copied: Range<u64>, old_size: u64) {
        if copied.is_empty() || copied.end <= old_size {
            return;
        }
        // After a copy, unlike a write, the kernel keeps stale bytes beyond the old end of the file in its last page.
        self.discard(ino, old_size..copied.start, Until::Done);
        if self.protocol.get() < Some(&TRACKS_COPIED_SIZE) {
            // An append would otherwise go to the old end. Storing no bytes sets the size, and locks no page.
            let grown = self.notify(|kernel| kernel.store(INodeNo(ino.0), copied.end, &[]));
            warn_of(grown);
        }
    }

    /// For pages that the kernel cannot drop until we have answered, such as those that it is writing back.
    pub fn discard_later(self: &Arc<Self>, ino: Ino, bytes: Range<u64>) {
        let mut backlog = self.backlog.lock();
        let all = backlog.waiting.entry(ino).or_insert(bytes.clone());
        *all = all.start.min(bytes.start)..all.end.max(bytes.end);
        if !backlog.has_thread {
            let cache = self.clone();
            backlog.has_thread = spawn(move || cache.work_off_backlog());
        }
    }

    /// Whether the kernel may still hold pages that were given to [`Self::discard_later`].
    pub fn is_in_doubt(&self, ino: Ino) -> bool {
        let backlog = self.backlog.lock();
        backlog.in_progress == Some(ino) || backlog.waiting.contains_key(&ino)
    }

    /// Waits for the notifications that are under way, and sends no more, so that the process can exit.
    pub fn close(&self) {
        if let Some(mut is_closed) = self.is_closed.try_write_for(GRACE) {
            *is_closed = true;
        }
    }

    fn work_off_backlog(&self) {
        loop {
            let mut backlog = self.backlog.lock();
            let next = backlog.waiting.extract_if(|_, _| true).next();
            backlog.in_progress = next.as_ref().map(|(ino, _)| *ino);
            backlog.has_thread = next.is_some();
            drop(backlog);
            match next {
                Some((ino, bytes)) => self.invalidate_pages(ino, bytes),
                None => return,
            }
        }
    }

    /// Invalidates on another thread, and waits for that thread for at most [`GRACE`].
    fn discard(self: &Arc<Self>, ino: Ino, bytes: Range<u64>, until: Until) {
        if bytes.is_empty() {
            return;
        }
        let (sender, progress) = mpsc::channel();
        let (cache, pages) = (self.clone(), bytes.clone());
        let started = spawn(move || {
            if until == Until::DoneOrBlocked {
                drop(File::open("/proc/thread-self/stat").map(|stat| sender.send(stat)));
            }
            cache.invalidate_pages(ino, pages);
            drop(sender);
        });
        if !started {
            return self.discard_later(ino, bytes);
        }
        let deadline = Instant::now() + GRACE;
        let mut thread_stat = None;
        let mut was_blocked = false;
        while Instant::now() < deadline {
            match progress.recv_timeout(LOOK_EVERY) {
                Ok(stat) => thread_stat = Some(stat),
                Err(RecvTimeoutError::Disconnected) => return,
                // One sighting could be of a brief wait for something else.
                Err(RecvTimeoutError::Timeout) => {
                    match thread_stat.as_ref().is_some_and(is_blocked) {
                        true if was_blocked => return,
                        blocked => was_blocked = blocked,
                    }
                }
            }
        }
    }

    fn invalidate_pages(&self, ino: Ino, bytes: Range<u64>) {
        let Ok(offset) = i64::try_from(bytes.start) else {
            return;
        };
        // A length of 0 means all the rest.
        let len = i64::try_from(bytes.end).map_or(0, |end| end - offset);
        warn_of(self.notify(|kernel| kernel.inval_inode(INodeNo(ino.0), offset, len)));
    }

    fn notify(&self, send: impl FnOnce(&Notifier) -> io::Result<()>) -> io::Result<()> {
        match (self.notifier.get(), self.is_closed.try_read()) {
            (Some(kernel), Some(is_closed)) if !*is_closed => send(kernel),
            _ => Ok(()),
        }
    }
}

/// How long to wait for an invalidation.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Until {
    Done,
    /// If it waits for the page's lock, the page is not valid, and so cannot be read from the cache.
    DoneOrBlocked,
}

fn spawn(work: impl FnOnce() + Send + 'static) -> bool {
    let thread = std::thread::Builder::new().name("invalidate".into());
    thread.spawn(work).is_ok()
}

fn warn_of(notified: io::Result<()>) {
    if let Err(error) = notified {
        log::warn!("the kernel's cache of a file cannot be corrected: {error}");
    }
}

/// Whether the thread is in an uninterruptible sleep. In proc_pid_stat(5), the state follows the name.
fn is_blocked(thread_stat: &File) -> bool {
    let mut line = [0; 64];
    let len = thread_stat.read_at(&mut line, 0).unwrap_or(0);
    line[..len].windows(3).any(|field| field == b") D")
}

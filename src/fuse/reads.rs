//! Answers reads on the thread that took the request, and from another if a drive keeps that one.
//!
//! Handing a small read to its node's threads and back costs as much as the read itself. So a few of our
//! threads may wait for drives themselves. Each first leaves its reply where a watcher can take it over.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use fuser::ReplyData;
use parking_lot::Mutex;

use super::convert::errno;
use super::latency::{Histogram, Timer};
use crate::format::Ino;
use crate::fs::Fs;
use crate::log::{HEDGE_AFTER, Thread};

/// The most threads that hung drives can keep.
pub(super) const EXPENDABLE_THREADS: usize = 8;

static LATENCIES: Histogram = Histogram::new("read");

struct Read {
    ino: Ino,
    offset: u64,
    len: usize,
    began: Instant,
    is_with_drive: AtomicBool,
    is_taken_over: AtomicBool,
    /// Whoever finishes first takes it.
    reply: Mutex<Option<(ReplyData, Timer)>>,
}

impl Read {
    fn answer(&self, fs: &Fs, thread: Thread<'_>) {
        let result = fs.read_on(thread, self.ino, self.offset, self.len);
        let unanswered = self.reply.lock().take();
        match (unanswered, result) {
            (Some((reply, _timer)), Ok(bytes)) => reply.data(&bytes),
            (Some((reply, _timer)), Err(error)) => reply.error(errno("read", &error)),
            (None, _) => {}
        }
    }
}

pub(super) struct Reads {
    fs: Arc<Fs>,
    /// Those whose threads are expendable, for as long as those are at work.
    watched: Mutex<Vec<Arc<Read>>>,
}

impl Reads {
    pub fn new(fs: Arc<Fs>) -> Arc<Self> {
        let watched = Mutex::default();
        Arc::new(Self { fs, watched })
    }

    pub fn answer(&self, ino: Ino, offset: u64, len: usize, reply: ReplyData) {
        let read = Arc::new(Read {
            ino,
            offset,
            len,
            began: Instant::now(),
            is_with_drive: AtomicBool::new(false),
            is_taken_over: AtomicBool::new(false),
            reply: Mutex::new(Some((reply, LATENCIES.start()))),
        });
        let mut watched = self.watched.lock();
        if watched.len() == EXPENDABLE_THREADS {
            drop(watched);
            return read.answer(&self.fs, Thread::Needed);
        }
        watched.push(read.clone());
        drop(watched);
        read.answer(&self.fs, Thread::Expendable(&read.is_with_drive));
        self.watched.lock().retain(|it| !Arc::ptr_eq(it, &read));
    }

    /// Has other threads answer the reads whose own are being kept by drives. True if there are any.
    pub fn take_over_overdue(&self) -> bool {
        let mut overdue = self.watched.lock().clone();
        overdue.retain(|it| {
            it.began.elapsed() >= HEDGE_AFTER && it.is_with_drive.load(Ordering::SeqCst)
        });
        for read in (overdue.iter()).filter(|it| !it.is_taken_over.load(Ordering::SeqCst)) {
            let (again, fs) = (read.clone(), self.fs.clone());
            let thread = std::thread::Builder::new().name("overdue".into());
            let started = thread.spawn(move || again.answer(&fs, Thread::Needed));
            read.is_taken_over.store(started.is_ok(), Ordering::SeqCst);
        }
        !overdue.is_empty()
    }
}

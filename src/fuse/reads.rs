//! Answers reads on the thread that took the request, and from another if a drive keeps that one.
//!
//! Handing a small read to its node's threads and back costs as much as the read itself. So a few of our
//! threads may wait for drives themselves. Each first leaves its reply where a watcher can take it over.

use std::sync::Arc;
use std::time::Instant;

use fuser::ReplyData;
use parking_lot::Mutex;

use super::convert::errno;
use crate::format::Ino;
use crate::fs::{Fs, Result};
use crate::log::{HEDGE_AFTER, Thread};

/// The most threads that hung drives can keep.
pub(super) const EXPENDABLE_THREADS: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Read {
    pub ino: Ino,
    pub offset: u64,
    pub len: usize,
}

pub(super) struct Reads {
    fs: Arc<Fs>,
    /// Each is taken for as long as its thread is at work.
    places: Mutex<[Option<UnderWay>; EXPENDABLE_THREADS]>,
}

struct UnderWay {
    read: Read,
    began: Instant,
    /// `None` once it has been taken over.
    reply: Option<ReplyData>,
}

impl Reads {
    pub fn new(fs: Arc<Fs>) -> Arc<Self> {
        let places = Mutex::default();
        Arc::new(Self { fs, places })
    }

    pub fn answer(&self, read: Read, reply: ReplyData) {
        let mut places = self.places.lock();
        let Some(at) = places.iter().position(Option::is_none) else {
            drop(places);
            return send(reply, self.read(Thread::Needed, read));
        };
        places[at] = Some(UnderWay {
            read,
            began: Instant::now(),
            reply: Some(reply),
        });
        drop(places);
        let result = self.read(Thread::Expendable, read);
        self.finish(at, result);
    }

    fn finish(&self, at: usize, result: Result<Vec<u8>>) {
        let place = self.places.lock()[at].take();
        if let Some(reply) = place.and_then(|it| it.reply) {
            send(reply, result);
        }
    }

    /// Has other threads answer the reads that are overdue. True if any of ours is still being kept.
    pub fn take_over_overdue(self: &Arc<Self>) -> bool {
        let mut places = self.places.lock();
        let overdue = places.iter_mut().flatten();
        let overdue = Vec::from_iter(overdue.filter(|it| it.began.elapsed() >= HEDGE_AFTER));
        let is_any_kept = !overdue.is_empty();
        for under_way in overdue.into_iter().filter(|it| it.reply.is_some()) {
            let (hand_over, handed) = std::sync::mpsc::sync_channel(1);
            let (reads, read) = (self.clone(), under_way.read);
            let answer = move || {
                handed
                    .recv()
                    .map(|it| send(it, reads.read(Thread::Needed, read)))
            };
            // Without a thread, the reply stays where it is until the next look.
            if std::thread::Builder::new()
                .name("overdue".into())
                .spawn(answer)
                .is_ok()
            {
                drop(under_way.reply.take().map(|reply| hand_over.send(reply)));
            }
        }
        is_any_kept
    }

    fn read(&self, thread: Thread, Read { ino, offset, len }: Read) -> Result<Vec<u8>> {
        self.fs.read_on(thread, ino, offset, len)
    }
}

fn send(reply: ReplyData, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno("read", &error)),
    }
}

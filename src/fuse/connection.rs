//! Our end of the connection to the kernel.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};

/// Enough for a program to get one answer, and make its next call.
const LINGER: Duration = Duration::from_micros(50);
/// A request that takes longer gains little from it, and its work may need the core.
const MAX_QUICK: Duration = Duration::from_micros(200);

pub(super) struct Connection {
    device: OwnedFd,
    is_lingering: AtomicBool,
}

/// Lingers when it is dropped.
pub(super) struct Lingerer<'a> {
    connection: &'a Connection,
    began: Instant,
}

impl Connection {
    pub fn new(device: OwnedFd) -> Self {
        // With one core, the program could not run meanwhile.
        let has_one_core = std::thread::available_parallelism().map_or(true, |it| it.get() == 1);
        Self {
            device,
            is_lingering: AtomicBool::new(has_one_core),
        }
    }

    pub fn device(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }

    /// Call it as a request begins.
    pub fn linger_afterwards(&self) -> Lingerer<'_> {
        Lingerer {
            connection: self,
            began: Instant::now(),
        }
    }

    /// False from the moment that the last unmount returns.
    pub fn is_open(&self) -> bool {
        !self.poll(PollFlags::empty()).contains(PollFlags::ERR)
    }

    fn poll(&self, wanted: PollFlags) -> PollFlags {
        let mut watched = [PollFd::new(&self.device, wanted)];
        let at_once = Timespec::default();
        let polled =
            rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, Some(&at_once)));
        polled.map_or(PollFlags::ERR, |_| watched[0].revents())
    }
}

impl Drop for Lingerer<'_> {
    /// Keeps one thread awake for the next request. Waking an idle core takes longer than most do.
    fn drop(&mut self) {
        let Self { connection, began } = self;
        if began.elapsed() < MAX_QUICK && !connection.is_lingering.swap(true, Ordering::Relaxed) {
            let until = Instant::now() + LINGER;
            while connection.poll(PollFlags::IN).is_empty() && Instant::now() < until {
                std::hint::spin_loop();
            }
            connection.is_lingering.store(false, Ordering::Relaxed);
        }
    }
}

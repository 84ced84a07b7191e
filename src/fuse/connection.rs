//! One connection to the kernel: whether it lasts, and where it is mounted.

use std::os::fd::OwnedFd;

use rustix::event::{PollFd, PollFlags, Timespec};

use super::View;

pub(super) struct Connection {
    pub channel: OwnedFd,
    /// `MAJOR:MINOR`, as in the table of mounts.
    pub device: String,
}

impl Connection {
    /// False from the moment that the last unmount returns.
    pub fn is_open(&self) -> bool {
        !self.poll().contains(PollFlags::ERR)
    }

    /// Whether the kernel has requests that none of our threads has read yet.
    pub fn has_requests(&self) -> bool {
        self.poll() == PollFlags::IN
    }

    /// Wherever the mount now appears in our namespace, oldest first.
    pub fn views(&self) -> Vec<View> {
        let mut views = View::all();
        // Asked second, because the device's number is ours only while the connection lasts.
        let is_open = self.is_open();
        views.retain(|view| is_open && view.device == self.device);
        views
    }

    fn poll(&self) -> PollFlags {
        let mut watched = [PollFd::new(&self.channel, PollFlags::IN)];
        let at_once = Timespec::default();
        let polled =
            rustix::io::retry_on_intr(|| rustix::event::poll(&mut watched, Some(&at_once)));
        polled.map_or(PollFlags::ERR, |_| watched[0].revents())
    }
}

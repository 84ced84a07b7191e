//! The server's end of one attachment.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::repair::OpenWindow;
use crate::format::ChunkFormat;
use crate::net::protocol::{Reply, SessionId, StripeRuns};
use crate::net::wire::unreachable;
use crate::node::{Access, Advice, GRACE, Node, Reading, Span, Terms, Ticket, disturbed};

/// A healer has up to two in use for each of eight segments.
const MAX_WINDOWS: usize = 20;
const WINDOW_LIFE: Duration = Duration::from_secs(120);

pub(super) struct Session {
    pub id: SessionId,
    pub terms: Terms,
    pub node: Arc<dyn Node>,
    /// When the holder last spoke, and over which connection if that is still open.
    heard: Mutex<(Duration, Option<u64>)>,
    ended: AtomicBool,
    /// Shared by the changes that are under way.
    changing: RwLock<()>,
    /// Oldest first, each with when it was opened.
    windows: Mutex<VecDeque<(Duration, Arc<OpenWindow>)>>,
}

impl Session {
    pub fn new(id: SessionId, terms: Terms, node: Arc<dyn Node>) -> Self {
        Self {
            id,
            terms,
            node,
            heard: Mutex::default(),
            ended: AtomicBool::new(false),
            changing: RwLock::new(()),
            windows: Mutex::default(),
        }
    }

    pub fn heard(&self, now: Duration, connection: u64) {
        *self.heard.lock() = (now, Some(connection));
    }

    pub fn hung_up(&self, connection: u64) {
        self.heard.lock().1.take_if(|open| *open == connection);
    }

    pub fn silent_for(&self, now: Duration) -> Duration {
        now.saturating_sub(self.heard.lock().0)
    }

    pub fn is_connected(&self) -> bool {
        self.heard.lock().1.is_some() && !self.ended.load(Ordering::SeqCst)
    }

    /// Fails unless `id` is this very session, and it has not ended.
    pub fn check(&self, id: SessionId) -> io::Result<()> {
        if id == self.id && !self.ended.load(Ordering::SeqCst) {
            Ok(())
        } else {
            Err(disturbed())
        }
    }

    /// Every change to the directory goes through here.
    pub fn change<T>(
        &self,
        id: SessionId,
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        if self.terms.access != Access::Own {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        let _under_way = self.changing.read();
        self.check(id)?;
        change()
    }

    /// Once this has succeeded, the session has made its last change.
    pub fn end(&self) -> io::Result<()> {
        self.ended.store(true, Ordering::SeqCst);
        let idle = self.changing.try_write_for(GRACE);
        idle.map(drop)
            .ok_or_else(|| unreachable("its drive has not finished an earlier write"))
    }

    pub fn open_window(
        &self,
        span: Span,
        format: ChunkFormat,
        reading: Reading,
        now: Duration,
    ) -> io::Result<Reply> {
        let window = self.node.clone().open_window(span, format, reading)?;
        if span.len > 0 {
            // The drive reads the next window while the network carries this one.
            let end = span.end().bytes();
            let next = end..end + span.len as u64;
            self.node.advise(span.shard, next, Advice::Prefetch);
        }
        let ticket = Ticket(crate::net::random()?);
        let reply = Reply::Window {
            ticket,
            stripes: StripeRuns::new(window.stripes(), &format),
            disk_read_bytes: window.disk_read_bytes() as u32,
        };
        let open = OpenWindow::new(ticket, span.shard, format, window);
        let mut windows = self.windows.lock();
        if windows.len() == MAX_WINDOWS {
            windows.pop_front();
        }
        windows.push_back((now, Arc::new(open)));
        Ok(reply)
    }

    pub fn window(&self, ticket: Ticket) -> io::Result<Arc<OpenWindow>> {
        let windows = self.windows.lock();
        let found = windows.iter().find(|(_, window)| window.ticket == ticket);
        found
            .map(|(_, window)| window.clone())
            .ok_or_else(window_gone)
    }

    pub fn close_window(&self, ticket: Ticket) {
        self.windows
            .lock()
            .retain(|(_, window)| window.ticket != ticket);
    }

    pub fn close_old_windows(&self, now: Duration) {
        self.windows
            .lock()
            .retain(|(opened, _)| now < *opened + WINDOW_LIFE);
    }
}

pub(super) fn window_gone() -> io::Error {
    unreachable("its server no longer has that part of the repair")
}

//! Appending to the log. Nothing here waits for a node; [`Store::sync`] does that.

use super::tail::Tail;
use super::{Extent, Result, Store, StoreError, Twins};
use crate::node::Position;

/// With this much unsynced, the background flush starts.
const BACKLOG_TO_FLUSH: usize = 16 << 20;
/// With this much, writers wait for it.
const BACKLOG_TO_WAIT: usize = 64 << 20;

impl Store {
    /// Waits, for a bounded time, until the log can take more. Call it before appending, and
    /// outside any lock that readers need.
    pub fn admit(&self) -> Result<()> {
        self.flush_until(|| self.admits_now())
    }

    pub fn admits_now(&self) -> bool {
        self.is_writable()
            && self
                .tail
                .lock()
                .as_ref()
                .is_some_and(|tail| tail.backlog() < BACKLOG_TO_WAIT)
    }

    /// With `aligned`, each 4 KiB of the bytes can later be read from a single node.
    pub fn append(&self, bytes: &[u8], aligned: bool) -> Result<Extent> {
        self.with_tail(|tail| tail.append(bytes, aligned))
    }

    /// Appends each item twice, so that no stripe holds both copies.
    pub fn append_twice<T: AsRef<[u8]>>(&self, items: &[T]) -> Result<Vec<Twins>> {
        let append_all = |tail: &mut Tail| -> Vec<Extent> {
            items
                .iter()
                .map(|item| tail.append(item.as_ref(), false))
                .collect()
        };
        self.with_tail(|tail| {
            let first = append_all(tail);
            if !first.is_empty() {
                tail.close_stripe();
            }
            first
                .into_iter()
                .zip(append_all(tail))
                .map(Twins::from)
                .collect()
        })
    }

    /// Appends a journal record. Once the log is synced to the position returned, recovery will
    /// find the record, and every byte appended before it.
    pub fn commit(&self, record: &[u8]) -> Result<Position> {
        self.with_tail(|tail| tail.commit(record))
    }

    /// A position after every commit so far, and before any to come.
    pub fn cursor(&self) -> Result<Position> {
        self.with_tail(|tail| tail.cursor)
    }

    /// Closes the segment being written and makes it durable, so that it can be healed or dropped.
    pub fn end_segment(&self) -> Result<()> {
        let end = self.with_tail(|tail| {
            tail.end_segment();
            tail.cursor
        })?;
        self.sync(end)
    }

    /// The data appended since the pool was opened, with its padding.
    pub fn appended_bytes(&self) -> u64 {
        self.geometry
            .data_in(self.tail.lock().as_ref().map_or(0, |tail| tail.coded_bytes))
    }

    pub(super) fn with_tail<T>(&self, action: impl FnOnce(&mut Tail) -> T) -> Result<T> {
        let mut guard = self.tail.lock();
        let tail = guard.as_mut().ok_or(StoreError::ReadOnly)?;
        let before = tail.backlog();
        let result = action(tail);
        if tail.backlog() > before && tail.backlog() >= BACKLOG_TO_FLUSH {
            self.flush_wanted.raise();
        }
        Ok(result)
    }
}

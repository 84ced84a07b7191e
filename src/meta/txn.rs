//! Transactions: changes that take effect together or not at all.

use parking_lot::RwLockWriteGuard;
use serde::Serialize;

use super::overlay::Change;
use super::{Meta, Result, State, View};
use crate::format::encoding;
use crate::format::keys::Key;

/// Changes are journalled once there are this many bytes of them, so that no record is huge.
const MAX_UNCOMMITTED_BYTES: usize = 1 << 20;

/// If it is dropped unfinished, its changes are taken back. Nobody else reads or writes meanwhile.
pub(crate) struct Txn<'a> {
    meta: &'a Meta,
    state: RwLockWriteGuard<'a, State>,
    undo: Vec<(Key, Option<Change>)>,
}

impl<'a> Txn<'a> {
    pub(super) fn new(meta: &'a Meta) -> Self {
        Self {
            meta,
            state: meta.state.write(),
            undo: Vec::new(),
        }
    }

    pub fn view(&self) -> View<'_> {
        self.state.view(&self.meta.tree)
    }

    pub fn put<T: Serialize>(&mut self, key: Key, value: &T) {
        self.put_bytes(key, encoding::encode(value));
    }

    pub fn put_bytes(&mut self, key: Key, value: Vec<u8>) {
        let old = self.state.active.set(&key, Some(value));
        self.undo.push((key, old));
    }

    pub fn delete(&mut self, key: Key) {
        let old = self.state.active.set(&key, None);
        self.undo.push((key, old));
    }

    /// Keeps the changes. They are durable after the next [`Meta::sync`].
    pub fn finish(mut self) -> Result<()> {
        self.state.commit_wanted |= !self.undo.is_empty();
        self.finish_lazily()
    }

    /// Keeps changes that can be worked out again, and so are not worth a commit of their own.
    /// They go along with the next one.
    pub fn finish_lazily(mut self) -> Result<()> {
        self.undo.clear();
        if self.state.active.uncommitted_bytes() >= MAX_UNCOMMITTED_BYTES {
            self.state.commit(&self.meta.log)?;
        }
        Ok(())
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        while let Some((key, old)) = self.undo.pop() {
            self.state.active.undo(&key, old);
        }
    }
}

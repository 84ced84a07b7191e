//! Transactions: changes that take effect together or not at all.

use std::collections::BTreeMap;

use parking_lot::RwLockWriteGuard;
use serde::Serialize;

use super::overlay::Change;
use super::{Meta, Result, State, Timeline, View};
use crate::format::encoding;
use crate::format::keys::Key;

/// Changes are journalled once there are this many bytes of them, so that no record is huge.
const MAX_UNCOMMITTED_BYTES: usize = 1 << 20;

/// If it is dropped unfinished, its changes are taken back. Nobody else reads or writes meanwhile.
pub(crate) struct Txn<'a> {
    meta: &'a Meta,
    state: RwLockWriteGuard<'a, State>,
    undo: Vec<(Key, Option<Change>)>,
    timeline_before: Timeline,
}

impl<'a> Txn<'a> {
    pub(super) fn new(meta: &'a Meta) -> Self {
        let state = meta.state.write();
        Self {
            meta,
            timeline_before: state.timeline,
            state,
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

    pub fn has_changes(&self) -> bool {
        !self.undo.is_empty()
    }

    /// The keys that begin with `prefix` and have been changed. Each comes with the number of its first
    /// change.
    pub(super) fn changed_keys(&self, prefix: &Key) -> BTreeMap<Key, usize> {
        let changes = self.undo.iter().enumerate().rev();
        let changes = changes.filter(|(_, (key, _))| key.starts_with(prefix));
        let mut first = BTreeMap::new();
        first.extend(changes.map(|(number, (key, _))| (key.clone(), number)));
        first
    }

    /// What a key held before the change with this number.
    pub(super) fn value_before(&self, change: usize) -> Result<Option<Vec<u8>>> {
        match &self.undo[change] {
            (_, Some(old)) => Ok(old.value().clone()),
            (key, None) => self.view().without_latest_changes().get_bytes(key),
        }
    }

    pub(super) fn reload_timeline(&mut self) -> Result<()> {
        self.state.timeline = Timeline::load(self.view())?;
        Ok(())
    }

    /// Keeps the changes. They are durable after the next [`Meta::sync`].
    pub fn finish(self) -> Result<()> {
        self.finish_with(|| ())
    }

    /// Likewise, and calls `kept` once they cannot be taken back, before anyone else sees them.
    pub fn finish_with(mut self, kept: impl FnOnce()) -> Result<()> {
        self.save_for_snapshots()?;
        kept();
        self.state.commit_wanted |= self.has_changes();
        self.finish_lazily()
    }

    /// Keeps changes that can be worked out again, and so are not worth a commit of their own.
    /// They go along with the next one. No snapshot must depend on them.
    pub fn finish_lazily(mut self) -> Result<()> {
        self.undo.clear();
        self.timeline_before = self.state.timeline;
        if self.state.active.uncommitted_bytes() >= MAX_UNCOMMITTED_BYTES {
            self.state.commit(&self.meta.log)?;
        }
        Ok(())
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        self.state.timeline = self.timeline_before;
        while let Some((key, old)) = self.undo.pop() {
            self.state.active.undo(&key, old);
        }
    }
}

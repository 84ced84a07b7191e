//! The ordered key-value interface that everything else in `meta` is written against.

use std::ops::Bound;
use std::sync::Arc;

use redb::ReadableTable;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::keys::Key;
use super::overlay::{Change, Overlay};
use super::tree::Tree;
use super::{Ino, Result};
use crate::codec;
use crate::store::Store;

pub(super) type Entry = (Vec<u8>, Vec<u8>);
type Layer<'a> = std::iter::Peekable<Box<dyn Iterator<Item = (&'a [u8], Option<&'a [u8]>)> + 'a>>;

/// The metadata at one moment: the latest changes, over those being checkpointed, over the tree.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(super) active: &'a Overlay,
    pub(super) frozen: Option<&'a Overlay>,
    pub(super) tree: &'a Tree,
}

impl<'a> View<'a> {
    pub(super) fn get_bytes(self, key: &Key) -> Result<Option<Vec<u8>>> {
        self.with_value(key, |bytes| Ok(bytes.to_vec()))
    }

    pub(super) fn get<T: DeserializeOwned>(self, key: &Key) -> Result<Option<T>> {
        self.with_value(key, decode)
    }

    fn with_value<T>(self, key: &Key, read: impl Fn(&[u8]) -> Result<T>) -> Result<Option<T>> {
        match self.active.get(key).or_else(|| self.frozen?.get(key)) {
            Some(value) => value.map(read).transpose(),
            None => self
                .tree
                .read(|table| Ok(table.get(&**key)?.map(|value| read(value.value()))))?
                .transpose(),
        }
    }

    /// Up to `limit` entries with keys from `from` on and before `until`.
    pub(super) fn scan(self, from: &Key, until: &Key, limit: usize) -> Result<Vec<Entry>> {
        self.merge(from, until, limit, false)
    }

    /// The last entry with a key from `from` on and before `until`.
    pub(super) fn last(self, from: &Key, until: &Key) -> Result<Option<Entry>> {
        Ok(self.merge(from, until, 1, true)?.pop())
    }

    fn merge(self, from: &[u8], until: &[u8], limit: usize, backwards: bool) -> Result<Vec<Entry>> {
        if from >= until {
            return Ok(Vec::new());
        }
        let range = (Bound::Included(from), Bound::Excluded(until));
        let precedes = |a: &[u8], b: &[u8]| if backwards { a > b } else { a < b };
        self.tree.read(|table| {
            let layer = |overlay: &'a Overlay| -> Layer<'a> {
                let changes = overlay.range(range);
                let changes: Box<dyn Iterator<Item = _>> = if backwards {
                    Box::new(changes.rev())
                } else {
                    Box::new(changes)
                };
                changes.peekable()
            };
            // Newest first.
            let mut layers: Vec<_> = [self.active]
                .into_iter()
                .chain(self.frozen)
                .map(layer)
                .collect();
            let mut stored = table.range(from..until)?;
            let mut next_stored = || {
                if backwards {
                    stored.next_back()
                } else {
                    stored.next()
                }
                .transpose()
            };
            let (mut below, mut entries) = (next_stored()?, Vec::new());

            while entries.len() < limit {
                let heads = layers.iter_mut().filter_map(|layer| layer.peek().copied());
                let change = heads.reduce(|first, other| {
                    if precedes(other.0, first.0) {
                        other
                    } else {
                        first
                    }
                });
                match (change, &below) {
                    (None, None) => break,
                    (change, Some((key, value)))
                        if change.is_none_or(|(changed, _)| precedes(key.value(), changed)) =>
                    {
                        entries.push((key.value().to_vec(), value.value().to_vec()));
                        below = next_stored()?;
                    }
                    (change, _) => {
                        let Some((key, value)) = change else { break };
                        entries.extend(value.map(|value| (key.to_vec(), value.to_vec())));
                        for layer in &mut layers {
                            layer.next_if(|(other, _)| *other == key);
                        }
                        if below
                            .as_ref()
                            .is_some_and(|(hidden, _)| hidden.value() == key)
                        {
                            below = next_stored()?;
                        }
                    }
                }
            }
            Ok(entries)
        })
    }
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Ok(codec::decode(bytes, "metadata")?)
}

/// Changes that take effect together, or if the transaction is dropped unfinished, not at all.
pub(crate) struct Txn<'a> {
    active: &'a mut Overlay,
    frozen: Option<&'a Overlay>,
    tree: &'a Tree,
    pub(super) store: &'a Store,
    pub(super) last_filled: &'a mut Option<(Ino, u64)>,
    /// What [`View::preallocated`] would read.
    pub(super) preallocated: u64,
    undo: Vec<(Key, Option<Change>)>,
}

impl<'a> Txn<'a> {
    pub(super) fn new(
        active: &'a mut Overlay,
        frozen: Option<&'a Arc<Overlay>>,
        tree: &'a Tree,
        store: &'a Store,
        last_filled: &'a mut Option<(Ino, u64)>,
        preallocated: u64,
    ) -> Self {
        Self {
            active,
            frozen: frozen.map(Arc::as_ref),
            tree,
            store,
            last_filled,
            preallocated,
            undo: Vec::new(),
        }
    }

    pub fn view(&self) -> View<'_> {
        View {
            active: self.active,
            frozen: self.frozen,
            tree: self.tree,
        }
    }

    pub(super) fn put<T: Serialize>(&mut self, key: Key, value: &T) {
        self.put_bytes(key, codec::encode(value));
    }

    pub(super) fn put_bytes(&mut self, key: Key, value: Vec<u8>) {
        let old = self.active.set(&key, Some(value));
        self.undo.push((key, old));
    }

    pub(super) fn delete(&mut self, key: Key) {
        let old = self.active.set(&key, None);
        self.undo.push((key, old));
    }

    pub(super) fn finish(mut self) {
        self.undo.clear();
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        while let Some((key, old)) = self.undo.pop() {
            self.active.undo(&key, old);
        }
    }
}

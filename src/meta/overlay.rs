//! The changes made since a checkpoint, in key order, and the journal records that carry them.

use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::Bound;

use serde_bytes::ByteBuf;

use crate::format::keys::Key;
use crate::format::{DecodeError, Journal, encoding};

/// What an entry takes in memory besides its key and value.
const ENTRY_OVERHEAD: usize = 112;

/// `None` means that the key has been removed.
pub(super) type Value = Option<Vec<u8>>;

#[derive(Default)]
pub(super) struct Overlay {
    changes: BTreeMap<Key, Change>,
    bytes: usize,
    uncommitted: Vec<Key>,
    uncommitted_bytes: usize,
}

pub(super) struct Change {
    value: Value,
    /// Its key is in `uncommitted`.
    listed: bool,
}

impl Overlay {
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub fn len(&self) -> usize {
        self.changes.len()
    }

    /// Roughly the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// That of its keys and values alone.
    pub fn content_bytes(&self) -> usize {
        self.bytes - self.len() * ENTRY_OVERHEAD
    }

    pub fn uncommitted_bytes(&self) -> usize {
        self.uncommitted_bytes
    }

    pub fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.changes.get(key).map(|change| change.value.as_deref())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.range((Bound::Unbounded, Bound::Unbounded))
    }

    pub fn range<'a>(
        &'a self,
        range: (Bound<&[u8]>, Bound<&[u8]>),
    ) -> impl DoubleEndedIterator<Item = (&'a [u8], Option<&'a [u8]>)> + use<'a> {
        self.changes
            .range::<[u8], _>(range)
            .map(|(key, change)| (&**key, change.value.as_deref()))
    }

    /// Changes a key, and returns what [`Overlay::undo`] needs to change it back.
    pub fn set(&mut self, key: &[u8], value: Value) -> Option<Change> {
        let size = key.len() + value.as_ref().map_or(0, Vec::len);
        let old = self.put(
            key,
            Change {
                value,
                listed: true,
            },
        );
        if !old.as_ref().is_some_and(|old| old.listed) {
            self.uncommitted.push(key.into());
            self.uncommitted_bytes += size;
        }
        old
    }

    /// Takes back the latest [`Overlay::set`] that has not been taken back yet.
    pub fn undo(&mut self, key: &[u8], old: Option<Change>) {
        if !old.as_ref().is_some_and(|old| old.listed) {
            self.uncommitted.pop();
        }
        if self.uncommitted.is_empty() {
            self.uncommitted_bytes = 0;
        }
        match old {
            Some(old) => drop(self.put(key, old)),
            None => {
                self.bytes -= self
                    .changes
                    .remove(key)
                    .map_or(0, |new| ENTRY_OVERHEAD + key.len() + new.len())
            }
        }
    }

    fn put(&mut self, key: &[u8], change: Change) -> Option<Change> {
        self.bytes += change.len();
        match self.changes.entry(key.into()) {
            Entry::Occupied(mut held) => {
                self.bytes -= held.get().len();
                Some(held.insert(change))
            }
            Entry::Vacant(place) => {
                self.bytes += ENTRY_OVERHEAD + key.len();
                place.insert(change);
                None
            }
        }
    }

    /// The journal record for all that has changed since the last one, if anything has.
    pub fn take_journal(&mut self) -> Option<Vec<u8>> {
        self.uncommitted_bytes = 0;
        let changed = self.uncommitted.drain(..).filter_map(|key| {
            let change = self.changes.get_mut(&key)?;
            change.listed = false;
            Some((key.to_vec().into(), change.value.clone().map(ByteBuf::from)))
        });
        let journal = Journal(changed.collect());
        (!journal.0.is_empty()).then(|| encoding::wrap(&journal))
    }

    pub fn replay(&mut self, record: &[u8]) -> Result<(), DecodeError> {
        for (key, value) in encoding::unwrap::<Journal>(record)?.0 {
            self.put(
                &key,
                Change {
                    value: value.map(ByteBuf::into_vec),
                    listed: false,
                },
            );
        }
        Ok(())
    }

    /// Takes in the committed changes of an `older` overlay, where this one has none of its own.
    pub fn underlay(&mut self, older: &Self) {
        for (key, value) in older.iter() {
            if !self.changes.contains_key(key) {
                self.put(
                    key,
                    Change {
                        value: value.map(<[u8]>::to_vec),
                        listed: false,
                    },
                );
            }
        }
    }
}

impl Change {
    pub fn value(&self) -> &Value {
        &self.value
    }

    fn len(&self) -> usize {
        self.value.as_ref().map_or(0, Vec::len)
    }
}

//! Reading keys: the latest changes, over those being checkpointed, over what the last checkpoint
//! noted of its own pages, over the tree.

use std::iter::Peekable;
use std::ops::Bound;
use std::sync::Arc;

use redb::ReadableTable;
use serde::de::DeserializeOwned;

use super::overlay::Overlay;
use super::tree::{self, Saved, Table, Tree};
use super::{Result, State, Timeline};
use crate::format::keys::Key;
use crate::format::{DecodeError, Geometry, encoding};
use crate::layout::SegmentId;

const VISITED_AT_A_TIME: usize = 1024;

pub(crate) type KeyValue = (Vec<u8>, Vec<u8>);
/// A key, and its value unless it has been removed.
type Change<'a> = (&'a [u8], Option<&'a [u8]>);
type Changes<'a> = Peekable<Box<dyn Iterator<Item = Change<'a>> + 'a>>;

/// The metadata at one moment.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    active: Option<&'a Overlay>,
    frozen: Option<&'a Overlay>,
    pub(super) saved: &'a Saved,
    tree: &'a Tree,
    timeline: &'a Timeline,
}

#[derive(Clone, Copy)]
enum Direction {
    Forwards,
    Backwards,
}

impl Direction {
    fn precedes(self, first: &[u8], second: &[u8]) -> bool {
        match self {
            Self::Forwards => first < second,
            Self::Backwards => first > second,
        }
    }

    fn next<I: DoubleEndedIterator>(self, items: &mut I) -> Option<I::Item> {
        match self {
            Self::Forwards => items.next(),
            Self::Backwards => items.next_back(),
        }
    }
}

impl<'a> View<'a> {
    pub(super) fn new(state: &'a State, tree: &'a Tree) -> Self {
        Self {
            active: Some(&state.active),
            frozen: state.frozen.as_deref(),
            saved: &state.saved,
            tree,
            timeline: &state.timeline,
        }
    }

    pub(super) fn without_latest_changes(self) -> Self {
        Self {
            active: None,
            ..self
        }
    }

    pub fn timeline(self) -> &'a Timeline {
        self.timeline
    }

    /// It takes this to cut or join the extents in a segment.
    pub fn geometry(self, segment: SegmentId) -> Arc<Geometry> {
        self.saved.map.log.geometry(segment)
    }

    /// Newest first, so that of two changes to one key, the first that is met counts.
    fn overlays(self) -> impl Iterator<Item = &'a Overlay> {
        [self.active, self.frozen, Some(&self.saved.usage)]
            .into_iter()
            .flatten()
    }

    pub fn get_bytes(self, key: &Key) -> Result<Option<Vec<u8>>> {
        self.with_value(key, |bytes| Ok(bytes.to_vec()))
    }

    pub fn get<T: DeserializeOwned>(self, key: &Key) -> Result<Option<T>> {
        self.with_value(key, decode)
    }

    pub(super) fn with_value<T>(
        self,
        key: &Key,
        read: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        match self.overlays().find_map(|overlay| overlay.get(key)) {
            Some(value) => value.map(read).transpose(),
            None => self
                .tree
                .read(|table| Ok(table.get(&**key)?.map(|value| read(value.value()))))?
                .transpose(),
        }
    }

    /// Up to `limit` entries with keys from `from` on and before `until`.
    pub fn scan(self, from: &Key, until: &Key, limit: usize) -> Result<Vec<KeyValue>> {
        let merge = |table: &Table| self.merge(table, from, until, limit, Direction::Forwards);
        self.tree.read(merge)
    }

    /// Likewise, among the keys that begin with `prefix`. All keys are given without it.
    pub(super) fn scan_within(
        self,
        prefix: &Key,
        from: &Key,
        until: &Key,
        limit: usize,
    ) -> Result<Vec<KeyValue>> {
        let [from, until] = [from, until].map(|key| prefix.clone().bytes(key));
        let mut found = self.scan(&from, &until, limit)?;
        for (key, _) in &mut found {
            key.drain(..prefix.len().min(key.len()));
        }
        Ok(found)
    }

    /// The first number from `from` on that follows `prefix` in any key.
    pub(super) fn first_number(self, prefix: &Key, from: u64) -> Result<Option<u64>> {
        let found = self.scan(&prefix.clone().number(from), &prefix.end(), 1)?;
        let Some((key, _)) = found.first() else {
            return Ok(None);
        };
        // One that is not spelt as it should be could send a caller round in circles.
        match prefix.numbers_in(key)? {
            [number] if key.starts_with(&prefix.clone().number(number)) => Ok(Some(number)),
            _ => Err(DecodeError::Damaged("metadata key").into()),
        }
    }

    /// The last entry with a key from `from` on and before `until`.
    pub fn last(self, from: &Key, until: &Key) -> Result<Option<KeyValue>> {
        let merge = |table: &Table| self.merge(table, from, until, 1, Direction::Backwards);
        Ok(self.tree.read(merge)?.pop())
    }

    /// Calls `visit` with each key that begins with `prefix`, and its value.
    pub fn for_each(
        self,
        prefix: &Key,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut from = prefix.clone();
        loop {
            let found = self.scan(&from, &prefix.end(), VISITED_AT_A_TIME)?;
            found
                .iter()
                .try_for_each(|(key, value)| visit(key, value))?;
            match found.get(VISITED_AT_A_TIME - 1) {
                Some((last, _)) => from = Key::after(last),
                None => return Ok(()),
            }
        }
    }

    /// How many keys begin with `prefix`.
    pub fn count(self, prefix: &Key) -> Result<u64> {
        let mut count = 0;
        self.for_each(prefix, |_, _| {
            count += 1;
            Ok(())
        })?;
        Ok(count)
    }

    /// The most that a checkpoint would append now.
    pub fn checkpoint_bytes(self) -> u64 {
        let keys = self.overlays().map(Overlay::len).sum();
        let bytes = self.overlays().map(Overlay::bytes).sum();
        self.saved.next_checkpoint_bytes(keys, bytes)
    }

    /// What a checkpoint after that may append, to give back the pages that it has replaced.
    pub fn rewrite_bytes(self) -> u64 {
        self.saved.rewrite_bytes()
    }

    pub fn tree_bytes(self) -> u64 {
        self.saved.map.root.stored_bytes
    }

    /// About how much the next checkpoint would make the tree grow.
    pub fn growth_bytes(self) -> u64 {
        tree::stored_bytes_for(self.overlays().map(Overlay::content_bytes).sum())
    }

    fn merge(
        self,
        table: &Table,
        from: &[u8],
        until: &[u8],
        limit: usize,
        direction: Direction,
    ) -> Result<Vec<KeyValue>> {
        let mut entries = Vec::new();
        if from >= until {
            return Ok(entries);
        }
        let changes_in = |overlay: &'a Overlay| -> Changes<'a> {
            let mut changes = overlay.range((Bound::Included(from), Bound::Excluded(until)));
            let changes = std::iter::from_fn(move || direction.next(&mut changes));
            (Box::new(changes) as Box<dyn Iterator<Item = _>>).peekable()
        };
        let mut overlays: Vec<_> = self.overlays().map(changes_in).collect();
        let mut stored = table.range(from..until)?;
        let mut below = direction.next(&mut stored).transpose()?;

        while entries.len() < limit {
            let heads = overlays.iter_mut().filter_map(|it| it.peek().copied());
            let change = heads.reduce(|first, other| match direction.precedes(other.0, first.0) {
                true => other,
                false => first,
            });
            let comes_next = |key| change.is_none_or(|(next, _)| !direction.precedes(next, key));
            if let Some((key, value)) = below.as_ref().filter(|(key, _)| comes_next(key.value())) {
                if change.is_none_or(|(changed, _)| changed != key.value()) {
                    entries.push((key.value().to_vec(), value.value().to_vec()));
                }
                below = direction.next(&mut stored).transpose()?;
            } else if let Some((key, value)) = change {
                entries.extend(value.map(|value| (key.to_vec(), value.to_vec())));
                for overlay in &mut overlays {
                    overlay.next_if(|(other, _)| *other == key);
                }
            } else {
                break;
            }
        }
        Ok(entries)
    }
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Ok(encoding::decode(bytes, "metadata")?)
}

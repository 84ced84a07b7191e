//! An inode's keys, as the live tree has them or as a snapshot saw them.
//!
//! Taking a snapshot copies nothing. The first change to a key after that saves the old value, in
//! the inode's *layer* for the newest snapshot. So a snapshot sees what is in the first layer from its
//! own on that has the key, and otherwise the live value. Reading the live tree looks at no layer.
//!
//! Layers also hold extents. Those are saved by range and not by key, which is left to `content`.

use std::collections::BTreeMap;

use serde_bytes::ByteBuf;

use super::{KeyValue, Result, Txn, View, decode};
use crate::format::keys::{Key, Part, Space};
use crate::format::{Generation, Ino, SavedValue};

/// Fewer would mean many rounds, where a snapshot lacks most of the live keys.
const MIN_MERGED_AT_A_TIME: usize = if cfg!(test) { 2 } else { 256 };
const COUNTED_AT_A_TIME: usize = 1024;

/// Which state of an inode a number stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    Live,
    In(Generation),
    /// It is younger than its snapshot, or that has been deleted.
    Absent,
}

/// The keys of an inode up to some point. Those without a value are only in other versions of it.
pub(super) struct Merged {
    pub values: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    pub reached: Key,
}

/// Here, a key is given without the inode's number: see [`Key::of`].
impl View<'_> {
    pub fn version(self, ino: Ino) -> Result<Version> {
        let restoring = self.timeline().restoring().filter(|_| ino.can_change());
        let Some(generation) = ino.snapshot().or(restoring) else {
            return Ok(Version::Live);
        };
        Ok(match self.snapshot(generation)? {
            Some(snapshot) if ino.live() <= snapshot.last_inode => Version::In(generation),
            _ => Version::Absent,
        })
    }

    /// The generations from `first` on in which an inode has a layer, in order.
    pub fn layers(self, ino: Ino, first: Generation) -> impl Iterator<Item = Result<Generation>> {
        let prefix = Key::new(Space::Saved).number(ino.0);
        let mut from = Some(first);
        std::iter::from_fn(move || {
            let found = self.first_number(&prefix, from.take()?.0).transpose()?;
            from = (found.as_ref().ok()).and_then(|it| it.checked_add(1).map(Generation));
            Some(found.map(Generation))
        })
    }

    pub(super) fn with_part<T>(
        self,
        ino: Ino,
        key: &Key,
        read: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        match self.version(ino)? {
            Version::Live => {}
            Version::Absent => return Ok(None),
            Version::In(generation) => {
                for layer in self.layers(ino.live(), generation) {
                    let saved = Key::saved(ino.live(), layer?).bytes(key);
                    if let Some(value) = self.get::<SavedValue>(&saved)? {
                        return value.map(|value| read(&value)).transpose();
                    }
                }
            }
        }
        self.with_value(&Key::inode(ino.live()).bytes(key), read)
    }

    /// Up to `limit` of an inode's keys, from `from` on and before `until`.
    pub(super) fn parts(
        self,
        ino: Ino,
        mut from: Key,
        until: &Key,
        limit: usize,
    ) -> Result<Vec<KeyValue>> {
        if self.version(ino)? == Version::Live {
            return self.scan_within(&Key::inode(ino), &from, until, limit);
        }
        let mut found = Vec::new();
        while from < *until && found.len() < limit {
            let merged = self.merge_versions(ino, &from, until, limit.max(MIN_MERGED_AT_A_TIME))?;
            let values = merged.values.into_iter();
            found.extend(values.filter_map(|(key, value)| Some((key, value?))));
            from = merged.reached;
        }
        found.truncate(limit);
        Ok(found)
    }

    pub(super) fn count_parts(self, ino: Ino, part: Part) -> Result<u64> {
        let mut from = Key::of(part);
        let until = from.end();
        let mut count = 0;
        loop {
            let found = self.parts(ino, from, &until, COUNTED_AT_A_TIME)?;
            count += found.len() as u64;
            match found.get(COUNTED_AT_A_TIME - 1) {
                Some((last, _)) => from = Key::after(last),
                None => return Ok(count),
            }
        }
    }

    /// Looks at up to `limit` keys in each layer, and as many live ones.
    pub(super) fn merge_versions(
        self,
        ino: Ino,
        from: &Key,
        until: &Key,
        limit: usize,
    ) -> Result<Merged> {
        let mut values = BTreeMap::new();
        let mut reached = until.clone();
        let mut scan = |prefix: Key| -> Result<_> {
            let found = self.scan_within(&prefix, from, &reached, limit)?;
            if let Some((last, _)) = found.last().filter(|_| found.len() == limit) {
                reached = Key::after(last);
            }
            Ok(found)
        };
        let version = self.version(ino)?;
        if let Version::In(generation) = version {
            for layer in self.layers(ino.live(), generation) {
                for (key, value) in scan(Key::saved(ino.live(), layer?))? {
                    let value = decode::<SavedValue>(&value)?.map(ByteBuf::into_vec);
                    values.entry(key).or_insert(value);
                }
            }
        }
        for (key, value) in scan(Key::inode(ino.live()))? {
            let value = Some(value).filter(|_| version != Version::Absent);
            values.entry(key).or_insert(value);
        }
        values.retain(|key, _| **key < *reached);
        Ok(Merged { values, reached })
    }

    /// Up to `limit` of the layers from `from` on, by generation and then by inode.
    pub fn saved_inodes(
        self,
        (generation, ino): (Generation, Ino),
        limit: usize,
    ) -> Result<Vec<(Generation, Ino)>> {
        let prefix = Key::new(Space::SavedInode);
        let from = Key::saved_inodes(generation).number(ino.0);
        let found = self.scan(&from, &prefix.end(), limit)?;
        let layers = found.iter().map(|(key, _)| {
            let [generation, ino] = prefix.numbers_in(key)?;
            Ok((Generation(generation), Ino(ino)))
        });
        layers.collect()
    }

    /// Up to `limit` of the names in one layer of a directory, after the name `after`.
    pub fn saved_names(
        self,
        (generation, directory): (Generation, Ino),
        after: &[u8],
        limit: usize,
    ) -> Result<Vec<Vec<u8>>> {
        let prefix = Key::saved(directory, generation).bytes(&Key::of(Part::EntryByName));
        let found = self.scan(
            &Key::after(&prefix.clone().bytes(after)),
            &prefix.end(),
            limit,
        )?;
        let names = found.into_iter();
        Ok(names
            .map(|(mut key, _)| key.split_off(prefix.len()))
            .collect())
    }
}

impl Txn<'_> {
    /// Saves the old values of the keys that this transaction has changed, where a snapshot needs them.
    pub(super) fn save_for_snapshots(&mut self) -> Result<()> {
        let Some(newest) = self.view().timeline().newest_with_layers() else {
            return Ok(());
        };
        let inodes = Key::new(Space::Inode);
        for (key, first_change) in self.changed_keys(&inodes) {
            let ([number], part) = inodes.split(&key)?;
            let ino = Ino(number);
            if ino > newest.last_inode || part.starts_with(&Key::of(Part::Extent)) {
                continue;
            }
            let saved_key = Key::saved(ino, newest.generation).bytes(part);
            let now = self.view().get_bytes(&key)?.map(ByteBuf::from);
            match self.view().get::<SavedValue>(&saved_key)? {
                // So a name that comes and goes between two snapshots leaves nothing behind.
                Some(saved) if saved == now => self.delete(saved_key),
                Some(_) => {}
                None => {
                    let before: SavedValue = self.value_before(first_change)?.map(ByteBuf::from);
                    if before != now {
                        self.put(saved_key, &before);
                        self.note_layer(ino, newest.generation);
                    }
                }
            }
        }
        Ok(())
    }

    pub fn note_layer(&mut self, ino: Ino, generation: Generation) {
        self.put(Key::saved_inodes(generation).number(ino.0), &());
    }

    /// Takes up to `limit` keys out of a layer that has no extents left, and returns how many. Those that
    /// the `heir` sees go into its own layer.
    pub fn hand_down_keys(
        &mut self,
        (generation, ino): (Generation, Ino),
        heir: Option<Generation>,
        limit: usize,
    ) -> Result<usize> {
        let layer = Key::saved(ino, generation);
        let found = self.view().scan(&layer, &layer.end(), limit)?;
        if found.len() < limit {
            self.delete(Key::saved_inodes(generation).number(ino.0));
        }
        for (key, value) in &found {
            self.delete(Key::from(&key[..]));
            let Some(heir) = heir else { continue };
            let key = Key::saved(ino, heir).bytes(&key[layer.len()..]);
            if self.view().get_bytes(&key)?.is_none() {
                self.put_bytes(key, value.clone());
                self.note_layer(ino, heir);
            }
        }
        Ok(found.len())
    }
}

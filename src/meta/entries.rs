//! Directory entries. Each is stored under its name, for lookups, and under a cookie that it keeps
//! for life, so that a listing can go on from any point however the directory has changed.

use super::{Result, Txn, View, decode};
use crate::format::keys::{Key, Part};
use crate::format::{Entry, Ino, Inode, Kind, ListedEntry};

impl View<'_> {
    pub fn entry(self, directory: Ino, name: &[u8]) -> Result<Option<Entry>> {
        let key = Key::of(Part::EntryByName).bytes(name);
        let entry = self.with_part(directory, &key, decode::<Entry>)?;
        Ok(entry.map(|entry| Entry {
            ino: entry.ino.beside(directory),
            ..entry
        }))
    }

    /// Up to `limit` entries with cookies after `after`.
    pub fn entries(
        self,
        directory: Ino,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Entry)>> {
        let prefix = Key::of(Part::EntryInOrder);
        let from = prefix.clone().number(after).end();
        let found = self.parts(directory, from, &prefix.end(), limit)?;
        let entries = found.iter().map(|(key, value)| {
            let [cookie] = prefix.numbers_in(key)?;
            let ListedEntry { ino, kind, name } = decode(value)?;
            let ino = ino.beside(directory);
            Ok((name.into_vec(), Entry { ino, kind, cookie }))
        });
        entries.collect()
    }
}

impl Txn<'_> {
    /// Adds an entry at the end of the listing, and counts it in `inode`, the directory's.
    pub fn add_entry(
        &mut self,
        directory: Ino,
        inode: &mut Inode,
        name: &[u8],
        ino: Ino,
        kind: Kind,
    ) {
        inode.last_cookie = inode.last_cookie.saturating_add(1);
        inode.size = inode.size.saturating_add(1);
        self.put_entry(
            directory,
            name,
            Entry {
                ino,
                kind,
                cookie: inode.last_cookie,
            },
        );
    }

    /// Makes an existing name lead elsewhere. It keeps its place in the listing.
    pub fn put_entry(&mut self, directory: Ino, name: &[u8], entry: Entry) {
        let listed = ListedEntry {
            ino: entry.ino,
            kind: entry.kind,
            name: name.to_vec().into(),
        };
        self.put(Key::part(directory, Part::EntryByName).bytes(name), &entry);
        self.put(
            Key::part(directory, Part::EntryInOrder).number(entry.cookie),
            &listed,
        );
    }

    pub fn remove_entry(&mut self, directory: Ino, inode: &mut Inode, name: &[u8], entry: Entry) {
        inode.size = inode.size.saturating_sub(1);
        self.delete(Key::part(directory, Part::EntryByName).bytes(name));
        self.delete(Key::part(directory, Part::EntryInOrder).number(entry.cookie));
    }
}

//! Inodes, and what hangs off them besides names and extents: link targets and xattrs.

use super::{MetaError, Result, Txn, View, decode};
use crate::format::keys::{Key, Part, Space};
use crate::format::{Ino, Inode, InodeCounts};

/// Whether an inode has no name left, or has extents beyond its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leftover {
    Yes,
    No,
}

impl View<'_> {
    pub fn inode(self, ino: Ino) -> Result<Option<Inode>> {
        let inode = self.with_part(ino, &Key::of(Part::Attributes), decode::<Inode>)?;
        Ok(inode.map(|inode| Inode {
            parent: match ino.is_root_of_snapshot() {
                true => Ino::SNAPSHOTS,
                false => inode.parent.beside(ino),
            },
            ..inode
        }))
    }

    pub fn link_target(self, ino: Ino) -> Result<Option<Vec<u8>>> {
        self.with_part(ino, &Key::of(Part::LinkTarget), |it| Ok(it.to_vec()))
    }

    pub fn xattr(self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        self.with_part(ino, &Key::of(Part::Xattr).bytes(name), |it| Ok(it.to_vec()))
    }

    /// Names and values, in the order of the names.
    pub fn xattrs(self, ino: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let prefix = Key::of(Part::Xattr);
        let entries = self.parts(ino, prefix.clone(), &prefix.end(), usize::MAX)?;
        Ok(entries
            .into_iter()
            .map(|(mut key, value)| (key.split_off(prefix.len()), value))
            .collect())
    }

    /// Inodes after `after` that have no name left, or extents beyond their size.
    pub fn leftovers(self, after: Ino, limit: usize) -> Result<Vec<Ino>> {
        let prefix = Key::new(Space::Leftover);
        let entries = self.scan(&prefix.clone().number(after.0).end(), &prefix.end(), limit)?;
        entries
            .iter()
            .map(|(key, _)| Ok(Ino(prefix.numbers_in::<1>(key)?[0])))
            .collect()
    }

    pub fn inode_counts(self) -> Result<InodeCounts> {
        Ok(self.get(&Key::new(Space::Counter))?.unwrap_or_default())
    }
}

impl Txn<'_> {
    pub fn add_inode(&mut self, inode: &Inode) -> Result<Ino> {
        let mut counts = self.view().inode_counts()?;
        counts.ever = counts.ever.saturating_add(1);
        counts.now = counts.now.saturating_add(1);
        let ino = Ino(counts.ever);
        if !ino.can_change() {
            return Err(MetaError::OutOfInodes);
        }
        self.put(Key::new(Space::Counter), &counts);
        self.put_inode(ino, inode);
        Ok(ino)
    }

    pub fn put_inode(&mut self, ino: Ino, inode: &Inode) {
        self.put(Key::part(ino, Part::Attributes), inode);
    }

    /// Removes an inode that has neither entries nor extents left.
    pub fn remove_inode(&mut self, ino: Ino) -> Result<()> {
        for (key, _) in self.view().scan(
            &Key::inode(ino),
            &Key::part(ino, Part::EntryByName),
            usize::MAX,
        )? {
            self.delete(Key::from(&*key));
        }
        self.set_leftover(ino, Leftover::No);
        self.count_inodes(-1)
    }

    pub(super) fn count_inodes(&mut self, change: i64) -> Result<()> {
        let mut counts = self.view().inode_counts()?;
        counts.now = counts.now.saturating_add_signed(change);
        self.put(Key::new(Space::Counter), &counts);
        Ok(())
    }

    pub fn set_leftover(&mut self, ino: Ino, leftover: Leftover) {
        let key = Key::new(Space::Leftover).number(ino.0);
        match leftover {
            Leftover::Yes => self.put(key, &()),
            Leftover::No => self.delete(key),
        }
    }

    pub fn put_link_target(&mut self, ino: Ino, target: &[u8]) {
        self.put_bytes(Key::part(ino, Part::LinkTarget), target.to_vec());
    }

    /// Sets or removes an xattr, and keeps `inode`'s count. Says whether it was there before.
    pub fn set_xattr(
        &mut self,
        ino: Ino,
        inode: &mut Inode,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result<bool> {
        let existed = inode.xattrs > 0 && self.view().xattr(ino, name)?.is_some();
        let key = Key::part(ino, Part::Xattr).bytes(name);
        match value {
            Some(value) => self.put_bytes(key, value.to_vec()),
            None if existed => self.delete(key),
            None => {}
        }
        inode.xattrs = (inode.xattrs - u32::from(existed)).saturating_add(value.is_some().into());
        Ok(existed)
    }
}

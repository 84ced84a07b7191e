//! Inodes, and what hangs off them besides names and extents: link targets and xattrs.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::keys::{Key, Part, Space};
use super::{Result, Txn, View};

/// Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// Since 1970, as in a `timespec`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

impl From<Duration> for Timestamp {
    fn from(since_1970: Duration) -> Self {
        Self {
            seconds: since_1970.as_secs() as i64,
            nanos: since_1970.subsec_nanos(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Inode {
    pub kind: Kind,
    /// The permission, set-id and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    /// Bytes, or for a directory, entries.
    pub size: u64,
    /// The bytes that are written or preallocated.
    pub allocated: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub born: Timestamp,
    /// A directory's parent.
    pub parent: Ino,
    /// The cookie of a directory's latest entry.
    pub last_cookie: u64,
    pub xattrs: u32,
    /// It was cut shorter, and extents beyond `size` have yet to be removed.
    pub trimming: bool,
}

impl Inode {
    pub fn new(kind: Kind, mode: u16, uid: u32, gid: u32, now: Timestamp) -> Self {
        Self {
            kind,
            mode,
            uid,
            gid,
            links: if kind == Kind::Directory { 2 } else { 1 },
            device: 0,
            size: 0,
            allocated: 0,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            parent: Ino::ROOT,
            last_cookie: 0,
            xattrs: 0,
            trimming: false,
        }
    }

    /// Notes a change of contents.
    pub fn touch(&mut self, now: Timestamp) {
        (self.modified, self.changed) = (now, now);
    }
}

impl View<'_> {
    pub fn inode(self, ino: Ino) -> Result<Option<Inode>> {
        self.get(&Key::part(ino, Part::Attributes))
    }

    pub fn link_target(self, ino: Ino) -> Result<Option<Vec<u8>>> {
        self.get_bytes(&Key::part(ino, Part::LinkTarget))
    }

    pub fn xattr(self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        self.get_bytes(&Key::part(ino, Part::Xattr).bytes(name))
    }

    /// Names and values, in the order of the names.
    pub fn xattrs(self, ino: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let prefix = Key::part(ino, Part::Xattr);
        let entries = self.scan(&prefix, &prefix.end(), usize::MAX)?;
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
            .map(|(key, _)| prefix.numbers_in(key).map(|[ino]| Ino(ino)))
            .collect()
    }

    /// How many inodes there have ever been, and how many there are.
    pub fn inode_counts(self) -> Result<(u64, u64)> {
        Ok(self.get(&Key::new(Space::Counter))?.unwrap_or_default())
    }
}

impl Txn<'_> {
    pub fn add_inode(&mut self, inode: &Inode) -> Result<Ino> {
        let (ever, now) = self.view().inode_counts()?;
        let ino = Ino(ever.saturating_add(1));
        self.put(Key::new(Space::Counter), &(ino.0, now.saturating_add(1)));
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
        let (ever, now) = self.view().inode_counts()?;
        self.put(Key::new(Space::Counter), &(ever, now.saturating_sub(1)));
        self.set_leftover(ino, false);
        Ok(())
    }

    pub fn set_leftover(&mut self, ino: Ino, leftover: bool) {
        let key = Key::new(Space::Leftover).number(ino.0);
        if leftover {
            self.put(key, &())
        } else {
            self.delete(key)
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

//! Finding, making and removing names.

use super::durability::Subject;
use super::error::refuse_if;
use super::{
    Credentials, FileRef, Fs, FsError, MAX_NAME_BYTES, Result, Stat, acl, load, load_to_change,
    snapshots,
};
use crate::content::{Need, Txn};
use crate::format::{Entry, Ino, Inode, Kind, Timestamp};
use crate::meta::{Leftover, View};

const MAX_LINK_TARGET_BYTES: usize = 4095;
/// As on ext4.
const MAX_LINKS: u32 = 65_000;
/// Roughly what a name and an inode take.
pub(super) const NAME_COST: Need = Need::Room(1024);

/// What a name must lead to, for a call to remove or replace it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expected {
    Directory,
    NonDirectory,
}

impl From<Kind> for Expected {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Directory => Self::Directory,
            _ => Self::NonDirectory,
        }
    }
}

pub(crate) struct NewNode<'a> {
    pub kind: Kind,
    pub mode: u16,
    /// Applies unless the directory has a default ACL.
    pub umask: u16,
    pub owner: Credentials,
    pub device: u32,
    pub link_target: &'a [u8],
}

impl Fs {
    /// `.` and `..` are how a file handle is opened: `.` finds an inode of any kind by its number.
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Option<Stat>> {
        self.meta.read(|view| {
            let ino = match name {
                b"." => load_named(view, directory).map(|_| directory)?,
                b".." => load_named(view, directory)?.parent,
                _ => {
                    check_name(name)?;
                    match snapshots::look_up(view, directory, name)? {
                        Some(ino) => ino,
                        None => return Ok(None),
                    }
                }
            };
            let inode = load(view, ino)?;
            self.in_use.note_lookup(ino);
            Ok(Some(Stat { ino, inode }))
        })
    }

    /// What a name leads to. Unlike a lookup, this does not count as a use of the inode.
    pub fn resolve(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        self.meta
            .read(|view| snapshots::look_up(view, directory, name))
    }

    /// Makes an inode in `directory`. Without a name, it lives until it is linked or forgotten.
    pub fn create(&self, directory: Ino, name: Option<&[u8]>, new: &NewNode<'_>) -> Result<Stat> {
        refuse_if(
            new.link_target.len() > MAX_LINK_TARGET_BYTES,
            libc::ENAMETOOLONG,
        )?;
        self.change(Subject::Names, NAME_COST, |txn| {
            let now = self.now();
            let mut parent = load_directory(txn.view(), directory)?;
            let mut inode = Inode::new(
                new.kind,
                new.mode & 0o7777,
                new.owner.uid,
                new.owner.gid,
                now,
            );
            inode.device = new.device;
            inode.size = new.link_target.len() as u64;
            inode.parent = directory;
            if parent.mode & libc::S_ISGID as u16 != 0 {
                inode.gid = parent.gid;
                if new.kind == Kind::Directory {
                    inode.mode |= libc::S_ISGID as u16;
                }
            }
            let ino = txn.add_inode(&inode)?;
            if new.kind == Kind::Symlink {
                txn.put_link_target(ino, new.link_target);
            } else if !acl::inherit(txn, (directory, &parent), (ino, &mut inode))? {
                inode.mode &= !(new.umask & 0o777);
            }
            match name {
                Some(name) => {
                    add_name(txn, (directory, &mut parent), name, ino, new.kind, now)?;
                    txn.put_inode(directory, &parent);
                }
                None => {
                    inode.links = 0;
                    txn.set_leftover(ino, Leftover::Yes);
                }
            }
            txn.put_inode(ino, &inode);
            self.remember(ino);
            Ok(Stat { ino, inode })
        })
    }

    pub fn link(&self, file: impl Into<FileRef>, directory: Ino, name: &[u8]) -> Result<Stat> {
        let file @ FileRef { ino, .. } = file.into();
        self.change(Subject::Names, NAME_COST, |txn| {
            self.check_unfenced(file)?;
            let mut inode = load_to_change(txn.view(), ino)?;
            let mut parent = load_directory(txn.view(), directory)?;
            refuse_if(inode.kind == Kind::Directory, libc::EPERM)?;
            refuse_if(inode.links >= MAX_LINKS, libc::EMLINK)?;
            inode.changed = self.now();
            add_name(
                txn,
                (directory, &mut parent),
                name,
                ino,
                inode.kind,
                inode.changed,
            )?;
            if inode.links == 0 && !inode.trimming {
                txn.set_leftover(ino, Leftover::No);
            }
            inode.links += 1;
            txn.put_inode(directory, &parent);
            txn.put_inode(ino, &inode);
            self.remember(ino);
            Ok(Stat { ino, inode })
        })
    }

    pub fn remove(&self, directory: Ino, name: &[u8], expected: Expected) -> Result<()> {
        self.change(Subject::Names, Need::Removing, |txn| {
            let now = self.now();
            let mut parent = load_directory(txn.view(), directory)?;
            let entry = find(txn.view(), directory, name)?;
            self.drop_link(txn, entry, expected, now)?;
            txn.remove_entry(directory, &mut parent, name, entry);
            count_subdirectory(&mut parent, entry.kind, -1);
            parent.touch(now);
            txn.put_inode(directory, &parent);
            Ok(())
        })
    }

    /// Takes a link from the inode of an entry that is about to be removed or replaced.
    pub(super) fn drop_link(
        &self,
        txn: &mut Txn<'_>,
        entry: Entry,
        expected: Expected,
        now: Timestamp,
    ) -> Result<()> {
        let mut inode = load_to_change(txn.view(), entry.ino)?;
        inode.links = match expected {
            Expected::Directory => {
                refuse_if(inode.kind != Kind::Directory, libc::ENOTDIR)?;
                refuse_if(inode.size > 0, libc::ENOTEMPTY)?;
                0
            }
            Expected::NonDirectory => {
                refuse_if(inode.kind == Kind::Directory, libc::EISDIR)?;
                inode.links.saturating_sub(1)
            }
        };
        inode.changed = now;
        if inode.links == 0 {
            txn.set_leftover(entry.ino, Leftover::Yes);
            self.want_reaping();
        }
        txn.put_inode(entry.ino, &inode);
        Ok(())
    }

    pub fn link_target(&self, ino: Ino) -> Result<Vec<u8>> {
        self.meta.read(|view| {
            load(view, ino)?;
            view.link_target(ino)?.ok_or(FsError::Refused(libc::EINVAL))
        })
    }
}

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    refuse_if(name.len() > MAX_NAME_BYTES, libc::ENAMETOOLONG)?;
    refuse_if(
        matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0),
        libc::EINVAL,
    )
}

/// An inode that still has a name. One that only awaits its removal must not be opened again.
fn load_named(view: View<'_>, ino: Ino) -> Result<Inode> {
    let named = view.inode(ino)?.filter(|inode| inode.links > 0);
    named.ok_or(FsError::Refused(libc::ESTALE))
}

/// A directory that can be given names.
pub(super) fn load_directory(view: View<'_>, ino: Ino) -> Result<Inode> {
    let inode = load_to_change(view, ino)?;
    refuse_if(inode.kind != Kind::Directory, libc::ENOTDIR)?;
    refuse_if(inode.links == 0, libc::ENOENT)?;
    Ok(inode)
}

pub(super) fn find(view: View<'_>, directory: Ino, name: &[u8]) -> Result<Entry> {
    entry_to_change(view, directory, name)?.ok_or(FsError::Refused(libc::ENOENT))
}

/// Refuses the name that leads to the snapshots.
pub(super) fn entry_to_change(
    view: View<'_>,
    directory: Ino,
    name: &[u8],
) -> Result<Option<Entry>> {
    check_name(name)?;
    refuse_if(
        snapshots::leads_to_them(view, directory, name)?,
        libc::EROFS,
    )?;
    Ok(view.entry(directory, name)?)
}

/// A directory has a link for each subdirectory's `..`.
pub(super) fn count_subdirectory(parent: &mut Inode, kind: Kind, change: i32) {
    if kind == Kind::Directory {
        parent.links = parent.links.saturating_add_signed(change);
    }
}

fn add_name(
    txn: &mut Txn<'_>,
    (directory, parent): (Ino, &mut Inode),
    name: &[u8],
    ino: Ino,
    kind: Kind,
    now: Timestamp,
) -> Result<()> {
    let existing = entry_to_change(txn.view(), directory, name)?;
    refuse_if(existing.is_some(), libc::EEXIST)?;
    txn.add_entry(directory, parent, name, ino, kind);
    count_subdirectory(parent, kind, 1);
    parent.touch(now);
    Ok(())
}

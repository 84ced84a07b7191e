//! Changing modes, owners, sizes and times.

use super::data::MAX_FILE_BYTES;
use super::durability::Subject;
use super::error::refuse_if;
use super::{Atime, FileRef, Fs, Result, Stat, acl, is_restoring, load};
use crate::content::{Need, Txn};
use crate::format::{Ino, Inode, Kind, Timestamp};

const CAPABILITY: &[u8] = b"security.capability";
const DAY_SECONDS: i64 = 24 * 60 * 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SetTime {
    Now,
    To(Timestamp),
}

/// What a change does to a file's set-id bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SetId {
    Keep,
    /// As a change by an unprivileged caller must.
    Drop,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Changes {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<SetTime>,
    pub modified: Option<SetTime>,
    /// Clear the set-id bits, as a change by an unprivileged caller must.
    pub drop_set_id: bool,
}

impl Fs {
    /// `in_group` says whether the caller is in a group, or may act as if.
    pub fn set_attributes(
        &self,
        file: impl Into<FileRef>,
        changes: &Changes,
        in_group: impl Fn(u32) -> bool,
    ) -> Result<Stat> {
        let file @ FileRef { ino, .. } = file.into();
        refuse_if(
            changes.size.is_some_and(|size| size > MAX_FILE_BYTES),
            libc::EFBIG,
        )?;
        let need = if changes.size.is_some() {
            Need::Removing
        } else {
            Need::Little
        };
        let inode = self.change_inode(file, Subject::Inode(ino), need, |txn, inode| {
            let now = self.now();
            if let Some(size) = changes.size {
                self.resize(txn, ino, inode, size)?;
                inode.modified = now;
            }
            let disowned = changes.uid.is_some() || changes.gid.is_some();
            if inode.kind != Kind::Directory
                && (disowned || changes.size.is_some() || changes.drop_set_id)
            {
                let set_id = match changes.drop_set_id || disowned {
                    true => SetId::Drop,
                    false => SetId::Keep,
                };
                drop_privileges(txn, ino, inode, set_id)?;
                // An outsider clears the set-group-id bit even where it grants nothing.
                if set_id == SetId::Drop
                    && inode.mode & libc::S_ISGID as u16 != 0
                    && !in_group(inode.gid)
                {
                    inode.mode &= !(libc::S_ISGID as u16);
                }
            }
            if let Some(mode) = changes.mode {
                inode.mode = mode & 0o7777;
                acl::follow_mode(txn, ino, inode)?;
            }
            let time = |set: Option<SetTime>, old| match set {
                None => old,
                Some(SetTime::Now) => now,
                Some(SetTime::To(time)) => time,
            };
            inode.uid = changes.uid.unwrap_or(inode.uid);
            inode.gid = changes.gid.unwrap_or(inode.gid);
            inode.accessed = time(changes.accessed, inode.accessed);
            inode.modified = time(changes.modified, inode.modified);
            inode.changed = now;
            Ok(inode.clone())
        })?;
        Ok(Stat { ino, inode })
    }

    /// Updates the access time if that is due, and if the pool can take it without any waiting.
    pub(super) fn note_access(&self, ino: Ino, inode: &Inode) {
        let now = self.now();
        let options = self.options();
        let stale = inode.accessed <= inode.modified.max(inode.changed)
            || now.seconds.saturating_sub(inode.accessed.seconds) >= DAY_SECONDS;
        let due = match options.atime {
            _ if inode.kind == Kind::Directory && !options.directory_atime => false,
            Atime::Never => false,
            // A file dated in the future would otherwise be stale at every read.
            Atime::Relative => stale && (inode.modified <= now || inode.accessed <= inode.changed),
            Atime::Always => true,
        };
        if due && ino.can_change() && !self.is_read_only() && self.meta.accepts_changes_now() {
            drop(self.content.update(Need::Room(0), |txn| -> Result<()> {
                if !is_restoring(txn) {
                    let mut inode = load(txn.view(), ino)?;
                    inode.accessed = now;
                    txn.put_inode(ino, &inode);
                }
                Ok(())
            }));
        }
    }
}

/// A file whose contents or owner change loses its capabilities, and perhaps its set-id bits.
pub(super) fn drop_privileges(
    txn: &mut Txn<'_>,
    ino: Ino,
    inode: &mut Inode,
    set_id: SetId,
) -> Result<()> {
    txn.set_xattr(ino, inode, CAPABILITY, None)?;
    if set_id == SetId::Drop {
        // Without group execute, the set-group-id bit grants nothing, and stays.
        let group = if inode.mode & libc::S_IXGRP as u16 != 0 {
            libc::S_ISGID
        } else {
            0
        };
        inode.mode &= !((libc::S_ISUID | group) as u16);
    }
    Ok(())
}

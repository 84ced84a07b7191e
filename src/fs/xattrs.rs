//! Extended attributes.

use super::durability::Subject;
use super::error::refuse_if;
use super::{FileRef, Fs, FsError, MAX_NAME_BYTES, Result, acl, load};
use crate::content::Need;
use crate::format::Ino;

/// The kernel's limits: on one value, and on the list of an inode's names.
const MAX_VALUE_BYTES: usize = 64 << 10;
const MAX_LIST_BYTES: usize = 64 << 10;
/// All of one inode's names and values.
const MAX_TOTAL_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum XattrMode {
    Any,
    Create,
    Replace,
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.meta.read(|view| {
            let value = if load(view, ino)?.xattrs == 0 {
                None
            } else {
                view.xattr(ino, name)?
            };
            value.ok_or(FsError::Refused(libc::ENODATA))
        })
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        Ok(self
            .meta
            .read(|view| view.xattrs(ino))?
            .into_iter()
            .map(|(name, _)| name)
            .collect())
    }

    /// `in_group` says whether the caller is in a group or may act as if: an ACL set by anyone
    /// else clears the set-group-id bit, as their `chmod` would.
    pub fn set_xattr(
        &self,
        file: impl Into<FileRef>,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        in_group: impl Fn(u32) -> bool,
    ) -> Result<()> {
        let file @ FileRef { ino, .. } = file.into();
        check_xattr_name(name)?;
        refuse_if(value.len() > MAX_VALUE_BYTES, libc::E2BIG)?;
        self.change_inode(
            file,
            Subject::Inode(ino),
            Need::Room(4 * (name.len() + value.len()) as u64),
            |txn, inode| {
                let mut others = txn.view().xattrs(ino)?;
                others.retain(|(other, _)| other != name);
                let list_bytes =
                    others.iter().map(|(name, _)| name.len() + 1).sum::<usize>() + name.len() + 1;
                let value_bytes =
                    others.iter().map(|(_, value)| value.len()).sum::<usize>() + value.len();
                refuse_if(
                    list_bytes > MAX_LIST_BYTES || list_bytes + value_bytes > MAX_TOTAL_BYTES,
                    libc::ENOSPC,
                )?;

                let stored = acl::on_set(name, value, inode)?.then_some(value);
                if name == acl::ACCESS && !in_group(inode.gid) {
                    inode.mode &= !(libc::S_ISGID as u16);
                }
                let existed = txn.set_xattr(ino, inode, name, stored)?;
                refuse_if(existed && mode == XattrMode::Create, libc::EEXIST)?;
                refuse_if(!existed && mode == XattrMode::Replace, libc::ENODATA)?;
                inode.changed = self.now();
                Ok(())
            },
        )
    }

    pub fn remove_xattr(&self, file: impl Into<FileRef>, name: &[u8]) -> Result<()> {
        let file @ FileRef { ino, .. } = file.into();
        self.change_inode(file, Subject::Inode(ino), Need::Removing, |txn, inode| {
            let existed = txn.set_xattr(ino, inode, name, None)?;
            // Having no ACL is a valid ACL, so removing one twice is no error.
            refuse_if(
                !existed && ![acl::ACCESS, acl::DEFAULT].contains(&name),
                libc::ENODATA,
            )?;
            inode.changed = self.now();
            Ok(())
        })
    }
}

fn check_xattr_name(name: &[u8]) -> Result<()> {
    refuse_if(name.len() > MAX_NAME_BYTES, libc::ERANGE)?;
    if [acl::ACCESS, acl::DEFAULT].contains(&name) {
        return Ok(());
    }
    // The kernel checks who may use these namespaces. In any other, anybody could write.
    let rest = ["user.", "trusted.", "security."]
        .iter()
        .find_map(|space| name.strip_prefix(space.as_bytes()));
    refuse_if(
        rest.ok_or(FsError::Refused(libc::EOPNOTSUPP))?.is_empty(),
        libc::EINVAL,
    )
}

//! POSIX ACLs. The kernel enforces them; we keep each in step with its inode's mode, and pass
//! default ACLs on to new inodes.

use super::error::refuse_if;
use super::{FsError, Result};
use crate::content::Txn;
use crate::format::{Ino, Inode, Kind};

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";

/// The xattr is a version word, then entries of a tag, permissions and an id, all little-endian.
const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const PERMISSIONS_AT: usize = 2;
const OWNER: u16 = 0x01;
const OWNING_GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that the mode shows as its owner's, group's and others'.
    classes: [usize; 3],
}

impl Acl {
    fn parse(bytes: &[u8]) -> Result<Self> {
        let invalid = FsError::Refused(libc::EINVAL);
        let Some((entries, [])) = bytes
            .strip_prefix(&VERSION)
            .map(<[u8]>::as_chunks::<ENTRY_BYTES>)
        else {
            return Err(invalid);
        };
        let find = |tag: u16| {
            let index = entries
                .iter()
                .position(|entry| entry.starts_with(&tag.to_le_bytes()))?;
            Some(VERSION.len() + index * ENTRY_BYTES + PERMISSIONS_AT)
        };
        match (find(OWNER), find(MASK).or(find(OWNING_GROUP)), find(OTHERS)) {
            (Some(owner), Some(group), Some(others)) => Ok(Self {
                bytes: bytes.to_vec(),
                classes: [owner, group, others],
            }),
            _ => Err(invalid),
        }
    }

    fn permissions(&self) -> u16 {
        self.classes
            .iter()
            .fold(0, |mode, at| mode << 3 | u16::from(self.bytes[*at] & 7))
    }

    fn set_permissions(&mut self, mode: u16) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }

    /// Whether it says more than a mode can.
    fn is_extended(&self) -> bool {
        self.bytes.len() > VERSION.len() + 3 * ENTRY_BYTES
    }
}

/// Checks an xattr that is about to be set, and lets an access ACL set the mode. Says whether the
/// xattr needs storing.
pub(super) fn on_set(name: &[u8], value: &[u8], inode: &mut Inode) -> Result<bool> {
    if name == ACCESS {
        let acl = Acl::parse(value)?;
        inode.mode = inode.mode & !0o777 | acl.permissions();
        return Ok(acl.is_extended());
    }
    if name == DEFAULT {
        refuse_if(inode.kind != Kind::Directory, libc::EACCES)?;
        Acl::parse(value)?;
    }
    Ok(true)
}

/// Brings the access ACL, if there is one, into line with a new mode.
pub(super) fn follow_mode(txn: &mut Txn<'_>, ino: Ino, inode: &mut Inode) -> Result<()> {
    if let Some(mut acl) = load(txn, ino, inode, ACCESS)? {
        acl.set_permissions(inode.mode);
        txn.set_xattr(ino, inode, ACCESS, Some(&acl.bytes))?;
    }
    Ok(())
}

/// Applies the directory's default ACL to a new inode. False if there is none.
pub(super) fn inherit(
    txn: &mut Txn<'_>,
    (directory, parent): (Ino, &Inode),
    (ino, inode): (Ino, &mut Inode),
) -> Result<bool> {
    let Some(mut acl) = load(txn, directory, parent, DEFAULT)? else {
        return Ok(false);
    };
    if inode.kind == Kind::Directory {
        txn.set_xattr(ino, inode, DEFAULT, Some(&acl.bytes))?;
    }
    inode.mode &= !0o777 | acl.permissions();
    if acl.is_extended() {
        acl.set_permissions(inode.mode);
        txn.set_xattr(ino, inode, ACCESS, Some(&acl.bytes))?;
    }
    Ok(true)
}

fn load(txn: &Txn<'_>, ino: Ino, inode: &Inode, name: &[u8]) -> Result<Option<Acl>> {
    let bytes = if inode.xattrs == 0 {
        None
    } else {
        txn.view().xattr(ino, name)?
    };
    bytes.map(|bytes| Acl::parse(&bytes)).transpose()
}

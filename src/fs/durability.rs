//! Which changes must be durable before their call returns. Every change passes through here.

use super::{Fs, Result};
use crate::format::Ino;

/// What a mount commits before the call returns, without being asked by `fsync`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Synchronous {
    #[default]
    Nothing,
    /// `-o dirsync`
    Names,
    /// `-o sync`
    Everything,
}

/// What a call changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    /// A directory's entries.
    Names,
    /// An inode's attributes, size or contents, by any call but `write`.
    Inode(Ino),
    /// A file's contents, by one request of a `write`.
    Write,
    /// The list of snapshots. Whoever changes that commits it.
    Snapshots,
}

impl Fs {
    /// Commits the change that was just made to `subject`, if its caller was promised that.
    pub(super) fn sync_if_promised(&self, subject: Subject) -> Result<()> {
        let mount = self.options().synchronous;
        let promised = match subject {
            Subject::Names => mount != Synchronous::Nothing,
            Subject::Inode(ino) => {
                mount == Synchronous::Everything || self.in_use.is_open_synchronously(ino)
            }
            // The kernel follows the last request of a synchronous write with an `fsync`. It does
            // that for no other call.
            Subject::Write | Subject::Snapshots => false,
        };
        if promised { self.sync() } else { Ok(()) }
    }
}

//! POSIX semantics, usable without a mount.
//!
//! Permissions are not checked here: the kernel does that, from the modes and ACLs that it is
//! given. Every call that changes something is one transaction, so a crash never leaves half of it.

mod acl;
mod attributes;
mod copy;
mod data;
mod durability;
mod error;
mod fence;
mod holes;
mod in_use;
mod listing;
mod names;
mod readahead;
mod reap;
mod references;
mod rename;
mod restore;
mod room;
mod snapshots;
mod upkeep;
mod walk;
mod xattrs;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

pub(crate) use attributes::{Changes, SetId, SetTime};
pub(crate) use durability::Synchronous;
pub(crate) use error::{FsError, Result};
pub(crate) use fence::FileRef;
pub(crate) use holes::{Allocate, Seek, Size};
pub(crate) use in_use::OpenMode;
pub(crate) use listing::ListingId;
pub(crate) use names::{Expected, NewNode};
pub(crate) use rename::RenameMode;
pub(crate) use restore::Stale;
pub(crate) use snapshots::SnapshotError;
pub(crate) use upkeep::{Checkpoint, Reclaim, Reshape};
pub(crate) use xattrs::XattrMode;

use crate::clock::Clock;
use crate::content::{Content, Need, Txn};
use crate::format::{Ino, Inode, Kind, Timestamp};
use crate::log::LogError;
use crate::membership::WriteError;
use crate::meta::{Meta, MetaError, View};
use durability::Subject;

pub(crate) const MAX_NAME_BYTES: usize = 255;

/// When reading updates the access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Atime {
    Never,
    /// If it is not later than the last change, or is a day old.
    #[default]
    Relative,
    Always,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct FsOptions {
    pub read_only: bool,
    pub atime: Atime,
    /// Whether `atime` applies to directories too.
    pub directory_atime: bool,
    pub synchronous: Synchronous,
}

impl Default for FsOptions {
    fn default() -> Self {
        Self {
            read_only: false,
            atime: Atime::default(),
            directory_atime: true,
            synchronous: Synchronous::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Credentials {
    pub uid: u32,
    pub gid: u32,
}

/// An inode with its number.
#[derive(Clone, Debug)]
pub(crate) struct Stat {
    pub ino: Ino,
    pub inode: Inode,
}

/// What `df` shows, in bytes of data and in inodes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Usage {
    pub used_bytes: u64,
    pub available_bytes: u64,
    pub inodes: u64,
}

pub(crate) struct Fs {
    pub content: Arc<Content>,
    pub meta: Arc<Meta>,
    clock: Arc<dyn Clock>,
    options: Mutex<FsOptions>,
    /// An inode that has lost its last name lives on for as long as it is in use.
    in_use: in_use::InUse,
    listings: Mutex<listing::Listings>,
    readahead: readahead::Readahead,
    /// Something may have become ready to be reaped.
    reap_wanted: AtomicBool,
    /// The last that a caller asked for.
    last_change: upkeep::Latest,
    last_scattered_read: upkeep::Latest,
    /// A mount that is stopped while in use must not accept what it will never commit.
    closed: AtomicBool,
}

impl Fs {
    pub fn new(content: Arc<Content>, clock: Arc<dyn Clock>, options: FsOptions) -> Self {
        Self {
            meta: content.meta.clone(),
            content,
            clock,
            options: Mutex::new(options),
            in_use: in_use::InUse::default(),
            listings: Mutex::default(),
            readahead: readahead::Readahead::new(),
            reap_wanted: AtomicBool::new(true),
            last_change: Default::default(),
            last_scattered_read: Default::default(),
            closed: AtomicBool::new(false),
        }
    }

    /// Takes new options while mounted. Going read-only makes everything durable, or fails and
    /// leaves the options as they were.
    pub fn reconfigure(&self, options: FsOptions) -> Result<()> {
        let before = std::mem::replace(&mut *self.options.lock(), options);
        if options.read_only && !before.read_only {
            self.sync().inspect_err(|_| *self.options.lock() = before)?;
        }
        Ok(())
    }

    /// Gives a new pool its root directory. Does nothing to one that has it.
    pub fn ensure_root(&self, owner: Credentials) -> Result<()> {
        if self.meta.read(|view| view.inode(Ino::ROOT))?.is_some() {
            return Ok(());
        }
        let root = Inode::new(Kind::Directory, 0o755, owner.uid, owner.gid, self.now());
        self.content
            .update(Need::Nothing, |txn| Ok(txn.add_inode(&root).map(drop)?))
    }

    pub fn stat(&self, ino: Ino) -> Result<Stat> {
        Ok(Stat {
            ino,
            inode: self.meta.read(|view| load(view, ino))?,
        })
    }

    /// Returns once every change so far, to any file, is durable.
    pub fn sync(&self) -> Result<()> {
        Ok(self.meta.sync_to_write_quorum()?)
    }

    pub fn usage(&self) -> Usage {
        // `df` should work on a pool that has failed, too.
        let counts = self
            .meta
            .read(|view| view.inode_counts())
            .unwrap_or_default();
        Usage {
            used_bytes: self.content.used_bytes(),
            available_bytes: self.content.available_bytes(),
            inodes: counts.now,
        }
    }

    /// Counts one more use of an inode. The calls that find or make a name do so themselves.
    pub fn remember(&self, ino: Ino) {
        self.in_use.remember(ino);
    }

    pub fn forget(&self, file: impl Into<FileRef>, count: u64) {
        if self.in_use.forget(file.into(), count) {
            self.want_reaping();
        }
    }

    fn want_reaping(&self) {
        self.reap_wanted.store(true, Ordering::SeqCst);
    }

    pub fn open(&self, file: FileRef, mode: OpenMode) -> Result<()> {
        error::refuse_if(!self.in_use.open(file, mode), libc::ESTALE)
    }

    /// The files with a name of which the kernel may hold pages that were written through a shared mapping.
    pub fn mappable_files(&self) -> Vec<Ino> {
        let mut files = self.in_use.mappable();
        files.retain(|ino| !self.stat(*ino).is_ok_and(|stat| stat.inode.links == 0));
        files
    }

    /// Undoes [`Fs::open`], once the file is closed and no longer mapped.
    pub fn release(&self, ino: Ino, mode: OpenMode) {
        self.in_use.release(ino, mode);
    }

    fn options(&self) -> FsOptions {
        *self.options.lock()
    }

    pub fn is_read_only(&self) -> bool {
        self.options().read_only || self.closed.load(Ordering::SeqCst)
    }

    fn now(&self) -> Timestamp {
        self.clock.since_1970().into()
    }

    /// Makes a change for a caller, first freeing what space can be freed if there is too little.
    fn change<T, E: From<FsError> + From<MetaError>>(
        &self,
        subject: Subject,
        need: Need,
        mut change: impl FnMut(&mut Txn<'_>) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        error::refuse_if(self.is_read_only(), libc::EROFS)?;
        self.last_change.mark(&*self.clock);
        // Even removing things takes room, until what they held has been reclaimed.
        let wanted = match need {
            Need::Removing => Need::Little,
            need => need,
        };
        let mut races_lost = 0;
        loop {
            let had_room = self.ensure_room(wanted)?;
            let changed = self.content.update_if_room(need, |txn| {
                // The last commit may have been made while this call was waiting.
                error::refuse_if(self.is_read_only(), libc::EROFS)?;
                if is_restoring(txn) {
                    return Ok(None);
                }
                if subject != Subject::Snapshots {
                    txn.note_change()?;
                }
                change(txn).map(Some)
            })?;
            match changed {
                Some(Some(it)) => return Ok(self.sync_if_promised(subject).map(|()| it)?),
                Some(None) => self.finish_restoring()?,
                // Another writer has taken the room, or reclaiming has borrowed it.
                None if had_room && races_lost < room::MAX_RACES_FOR_ROOM => races_lost += 1,
                None => return Err(FsError::from(LogError::Write(WriteError::NoSpace)).into()),
            }
        }
    }
}

/// Until that has ended, nothing else may change the live tree.
fn is_restoring(txn: &Txn<'_>) -> bool {
    txn.view().timeline().restoring().is_some()
}

/// An inode goes from under its users only with a snapshot, or when one is restored.
fn load(view: View<'_>, ino: Ino) -> Result<Inode> {
    view.inode(ino)?.ok_or(FsError::Refused(libc::ESTALE))
}

fn load_to_change(view: View<'_>, ino: Ino) -> Result<Inode> {
    error::refuse_if(!ino.can_change(), libc::EROFS)?;
    load(view, ino)
}

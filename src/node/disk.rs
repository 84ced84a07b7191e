//! All that a node asks of the operating system. A simulation implements it too.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use crate::format::SECTOR_BYTES;

/// A path where a node's directory is, or would be.
pub(crate) trait Disk: Send + Sync {
    fn site(&self) -> io::Result<Site>;

    /// The directory, or `None` if there is none.
    fn open(&self) -> io::Result<Option<Arc<dyn Dir>>>;

    /// Makes the directory, durably.
    fn create(&self) -> io::Result<()>;
}

/// A directory. It stays the same directory whatever happens to its path. A name may lead through
/// one subdirectory, and where a subdirectory is asked for, `""` is the directory itself. Names and
/// lengths are as they are now, whatever this host has cached of a remote filesystem.
pub(crate) trait Dir: Send + Sync {
    /// Whether the path still leads here.
    fn is_in_place(&self) -> io::Result<bool>;

    /// Makes no request to the drive, unless something has changed or the directory is closed. On a
    /// remote filesystem, it reads the epoch record from the server.
    fn stamp(&self) -> io::Result<Stamp>;

    /// Takes the directory for this process until it is closed. False if another has it. Call it
    /// again once the directory has been given a lock file.
    fn try_lock(&self) -> io::Result<bool>;

    /// Gives up the lock and every descriptor, so that the drive can be unmounted. All calls go on
    /// working for as long as the directory is in place.
    fn close(&self);

    fn is_closed(&self) -> bool;

    /// Closes the directory to other users.
    fn make_private(&self) -> io::Result<()>;

    /// Up to `limit` of the names in a subdirectory.
    fn list(&self, directory: &str, limit: usize) -> io::Result<Vec<String>>;

    fn len_of(&self, name: &str) -> io::Result<Option<u64>>;

    fn open(&self, name: &str, mode: OpenMode) -> io::Result<Option<Arc<dyn File>>>;

    /// Does nothing if it is there already.
    fn make_directory(&self, name: &str) -> io::Result<()>;

    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    fn remove(&self, name: &str) -> io::Result<()>;

    fn remove_if_empty(&self, directory: &str);

    /// Makes the creations, renames and removals in a subdirectory durable.
    fn sync(&self, directory: &str) -> io::Result<()>;
}

pub(crate) trait File: Send + Sync {
    /// Returns fewer bytes only at the end of the file.
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>>;

    /// All of the bytes if the kernel has them cached, and can say so.
    fn read_cached(&self, _offset: u64, _len: usize) -> Option<Vec<u8>> {
        None
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    fn set_len(&self, len: u64) -> io::Result<()>;

    /// Makes the contents durable. Fails if the file has been deleted.
    fn sync(&self) -> io::Result<()>;

    fn advise(&self, range: Range<u64>, advice: Advice);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OpenMode {
    Read,
    Write,
    /// For writing, creating the file if need be.
    Create,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Advice {
    /// These bytes will be read soon.
    Prefetch,
    /// The next read of these bytes should come from the drive, not from a cache.
    Evict,
    /// From now on, reads through this handle ask the drive for no more than they must.
    Exact,
}

/// Changes whenever a name in a directory does or its epoch record is replaced, and differs between
/// directories. On a local filesystem it also changes when another identifying record is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub directory: u128,
    pub changed: i128,
}

/// Where a directory is, or would be, and how much room there is.
#[derive(Clone, Debug, Default)]
pub(crate) struct Site {
    /// With every symbolic link followed.
    pub path: PathBuf,
    pub mount_point: PathBuf,
    /// Equal for sites that draw on the same free space.
    pub device: u64,
    /// Equal for sites that one kernel serves. This host is 0.
    pub host: u64,
    pub read_only: bool,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// `None` if the filesystem sets no limit.
    pub free_inodes: Option<u64>,
}

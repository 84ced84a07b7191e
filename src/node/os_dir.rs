//! A node directory on a real filesystem.

use std::fs;
use std::hash::Hasher;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags, Statx, StatxFlags};
use rustix::io::Errno;
use twox_hash::XxHash3_64;

use super::disk::{Dir, File, OpenMode, Stamp};
use super::local_location::read_record_file;
use super::os_file::OsFile;
use super::os_lock::NodeLock;
use crate::format::RecordKind;
use crate::format::file_names::is_kept_by_filesystem;

/// FUSE, NFS, and SMB in two spellings.
const REMOTE_FILESYSTEMS: [u32; 4] = [0x6573_5546, 0x6969, 0xff53_4d42, 0xfe53_4d42];
const PRIVATE: u32 = 0o700;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Filesystem {
    Local,
    /// Another process or host serves it, so what the kernel has cached may be out of date. It also
    /// renames a deleted file that is still open, and removes it later, so a directory's time of
    /// change says nothing there.
    Remote,
}

pub(super) struct OsDir {
    path: PathBuf,
    identity: u128,
    filesystem: Filesystem,
    /// Never held during a call to the filesystem.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// `None` while it is closed. Each call then opens it anew.
    dir: Option<Arc<fs::File>>,
    lock: Option<Arc<NodeLock>>,
    /// The identifying records, by inode number. Holding a file keeps its name and its inode in the
    /// kernel's cache, so that checking on it never wakes the drive.
    pinned: [Option<(u64, OwnedFd)>; RecordKind::IDENTIFYING.len()],
    /// A time of change of the directory, and the hash of its names then.
    names: Option<(u64, u64)>,
}

pub(super) fn identity(metadata: &fs::Metadata) -> u128 {
    u128::from(metadata.dev()) << u64::BITS | u128::from(metadata.ino())
}

fn open_directory(at: impl std::os::fd::AsFd, path: &Path) -> rustix::io::Result<fs::File> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    // Listing must not turn into a write of the access time, where we may say so.
    let open = |flags| rustix::fs::openat(&at, path, flags, Mode::empty());
    let opened = match open(flags | OFlags::NOATIME) {
        Err(Errno::PERM) => open(flags),
        other => other,
    };
    opened.map(fs::File::from)
}

/// Keeps a user's pool theirs when root works on it. Not every filesystem has owners.
pub(super) fn adopt_owner(made: &fs::File, parent: &fs::Metadata) {
    if rustix::process::geteuid().is_root() && parent.uid() != 0 {
        let _ = std::os::unix::fs::fchown(made, Some(parent.uid()), Some(parent.gid()));
    }
}

impl OsDir {
    pub fn at(path: &Path) -> io::Result<Option<Self>> {
        let dir = match open_directory(rustix::fs::CWD, path) {
            Err(Errno::NOENT) => return Ok(None),
            other => other?,
        };
        let kind = rustix::fs::fstatfs(&dir)?.f_type as u32;
        Ok(Some(Self {
            path: path.to_owned(),
            identity: identity(&dir.metadata()?),
            filesystem: match REMOTE_FILESYSTEMS.contains(&kind) {
                true => Filesystem::Remote,
                false => Filesystem::Local,
            },
            state: Mutex::new(State {
                dir: Some(Arc::new(dir)),
                ..State::default()
            }),
        }))
    }

    fn dir(&self) -> io::Result<Arc<fs::File>> {
        if let Some(dir) = self.state.lock().dir.clone() {
            return Ok(dir);
        }
        let dir = open_directory(rustix::fs::CWD, &self.path)?;
        if identity(&dir.metadata()?) == self.identity {
            Ok(Arc::new(dir))
        } else {
            Err(super::disturbed())
        }
    }

    /// The directory, for a change of its names.
    fn dir_to_change(&self) -> io::Result<Arc<fs::File>> {
        self.state.lock().names = None;
        self.dir()
    }

    fn stat(&self, name: &str) -> io::Result<Option<Statx>> {
        let dir = self.dir()?;
        self.revalidate_directories(&dir, name);
        let flags = self.freshness() | AtFlags::SYMLINK_NOFOLLOW;
        let wanted = StatxFlags::INO | StatxFlags::SIZE | StatxFlags::MTIME;
        match rustix::fs::statx(&*dir, name, flags, wanted) {
            Err(Errno::NOENT | Errno::NOTDIR) => Ok(None),
            other => Ok(Some(other?)),
        }
    }

    /// Another host may have changed anything on a remote filesystem, so its server must be asked.
    fn freshness(&self) -> AtFlags {
        match self.filesystem {
            Filesystem::Local => AtFlags::empty(),
            Filesystem::Remote => AtFlags::STATX_FORCE_SYNC,
        }
    }

    /// Has the kernel forget what it has cached of `path` within `at`, or with `""` of `at` itself, if that
    /// has changed. Whatever is wrong with the file, the call that follows finds it.
    fn revalidate(&self, at: &fs::File, path: &str) {
        if self.filesystem == Filesystem::Remote {
            let flags = self.freshness() | AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW;
            let _ = rustix::fs::statx(at, path, flags, StatxFlags::SIZE);
        }
    }

    /// NFS trusts the names that it has cached for as long as their directory seems unchanged.
    fn revalidate_directories(&self, dir: &fs::File, name: &str) {
        self.revalidate(dir, "");
        if let Some((subdirectory, _)) = name.split_once('/') {
            self.revalidate(dir, subdirectory);
        }
    }

    /// A hash of the epoch record as a remote filesystem's server has it.
    fn hash_of_epoch(&self) -> u64 {
        let record = read_record_file(self, RecordKind::Epoch).unwrap_or_default();
        XxHash3_64::oneshot(&record.unwrap_or_default())
    }

    /// A hash of the names, which is worked out again only when the time of change has moved.
    fn hash_of_names(&self, changed: u64) -> io::Result<u64> {
        if let Some((_, hash)) = self.state.lock().names.filter(|(at, _)| *at == changed) {
            return Ok(hash);
        }
        let names = self.list("", usize::MAX)?;
        let names = names.iter().filter(|name| !is_kept_by_filesystem(name));
        let hash = names.fold(0, |hash, name| hash ^ XxHash3_64::oneshot(name.as_bytes()));
        self.state.lock().names = Some((changed, hash));
        Ok(hash)
    }

    /// A hash of when each identifying record was last written.
    fn hash_of_records(&self, dir: &fs::File) -> io::Result<u64> {
        let mut hasher = XxHash3_64::new();
        for (slot, kind) in RecordKind::IDENTIFYING.into_iter().enumerate() {
            if let Some(stat) = self.stat(kind.file_name())? {
                hasher.write_u64(stat.stx_ino);
                hasher.write_u64(nanoseconds(
                    stat.stx_mtime.tv_sec,
                    stat.stx_mtime.tv_nsec.into(),
                ));
                self.pin(dir, slot, stat.stx_ino);
            }
        }
        Ok(hasher.finish())
    }

    fn pin(&self, dir: &fs::File, slot: usize, inode: u64) {
        let state = self.state.lock();
        let is_pinned = matches!(state.pinned[slot], Some((held, _)) if held == inode);
        if is_pinned || state.dir.is_none() {
            return;
        }
        drop(state);
        let name = RecordKind::IDENTIFYING[slot].file_name();
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = rustix::fs::openat(dir, name, flags, Mode::empty());
        let pinned = file.ok().map(|file| (inode, file));
        let _closed_outside_the_lock =
            std::mem::replace(&mut self.state.lock().pinned[slot], pinned);
    }
}

fn nanoseconds(seconds: i64, nanos: i64) -> u64 {
    seconds.wrapping_mul(1_000_000_000).wrapping_add(nanos) as u64
}

impl Dir for OsDir {
    fn is_in_place(&self) -> io::Result<bool> {
        match fs::metadata(&self.path) {
            Ok(there) => Ok(identity(&there) == self.identity),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn stamp(&self) -> io::Result<Stamp> {
        let dir = self.dir()?;
        let metadata = dir.metadata()?;
        let changed = nanoseconds(metadata.mtime(), metadata.mtime_nsec());
        let (names, records) = match self.filesystem {
            Filesystem::Local => (changed, self.hash_of_records(&dir)?),
            Filesystem::Remote => (self.hash_of_names(changed)?, self.hash_of_epoch()),
        };
        Ok(Stamp {
            directory: self.identity,
            changed: i128::from(names) << u64::BITS | i128::from(records),
        })
    }

    fn try_lock(&self) -> io::Result<bool> {
        let dir = self.dir()?;
        let held = self.state.lock().lock.clone();
        let new = || NodeLock::new(self.path.clone(), self.identity, self.filesystem).into();
        let lock = held.unwrap_or_else(new);
        let is_ours = lock.acquire()?;
        if is_ours {
            let mut state = self.state.lock();
            state.dir = Some(dir);
            state.lock = Some(lock);
        }
        Ok(is_ours)
    }

    fn close(&self) {
        let mut state = std::mem::take(&mut *self.state.lock());
        // The lock goes first, since closing the rest may wait for the drive.
        state.lock = None;
        drop(state);
    }

    fn is_closed(&self) -> bool {
        self.state.lock().dir.is_none()
    }

    fn make_private(&self) -> io::Result<()> {
        let private = fs::Permissions::from_mode(PRIVATE);
        match self.dir()?.set_permissions(private) {
            // Somebody else's directory, lent to us. The files in it are private all the same.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
            other => other,
        }
    }

    fn list(&self, directory: &str, limit: usize) -> io::Result<Vec<String>> {
        let listed = match open_directory(&*self.dir()?, &Path::new(".").join(directory)) {
            Err(Errno::NOENT | Errno::NOTDIR) => return Ok(Vec::new()),
            other => other?,
        };
        self.revalidate(&listed, "");
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::new(listed)? {
            let entry = entry?;
            let name = entry.file_name();
            if names.len() == limit {
                break;
            } else if name != c"." && name != c".." {
                names.push(name.to_string_lossy().into_owned());
            }
        }
        Ok(names)
    }

    fn len_of(&self, name: &str) -> io::Result<Option<u64>> {
        Ok(self.stat(name)?.map(|stat| stat.stx_size))
    }

    fn open(&self, name: &str, mode: OpenMode) -> io::Result<Option<Arc<dyn File>>> {
        let (dir, access) = match mode {
            OpenMode::Read => (self.dir()?, OFlags::RDONLY),
            OpenMode::Write => (self.dir()?, OFlags::RDWR),
            OpenMode::Create => (self.dir_to_change()?, OFlags::RDWR | OFlags::CREATE),
        };
        self.revalidate_directories(&dir, name);
        // Neither a link nor a FIFO left under one of our names may lead us astray.
        let flags = access | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let open = |flags| rustix::fs::openat(&*dir, name, flags, Mode::RUSR | Mode::WUSR);
        let opened = match open(flags | OFlags::NOATIME) {
            Err(Errno::PERM) => open(flags),
            other => other,
        };
        let file = match opened {
            Err(Errno::NOENT) if mode != OpenMode::Create => return Ok(None),
            other => fs::File::from(other?),
        };
        // The kernel would cut reads short at a length that it has cached.
        self.revalidate(&file, "");
        if mode == OpenMode::Create {
            adopt_owner(&file, &dir.metadata()?);
        }
        Ok(Some(Arc::new(OsFile { file })))
    }

    fn make_directory(&self, name: &str) -> io::Result<()> {
        let dir = self.dir_to_change()?;
        match rustix::fs::mkdirat(&*dir, name, Mode::from_raw_mode(PRIVATE)) {
            Err(Errno::EXIST) => return Ok(()),
            other => other?,
        }
        adopt_owner(&open_directory(&*dir, Path::new(name))?, &dir.metadata()?);
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let dir = self.dir_to_change()?;
        // A remote filesystem takes an open target out of the way first, and deletes it even if the rename
        // then fails. So a source that exists only in the kernel's cache must not get that far.
        if self.filesystem == Filesystem::Remote && self.stat(from)?.is_none() {
            return Err(Errno::NOENT.into());
        }
        Ok(rustix::fs::renameat(&*dir, from, &*dir, to)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let dir = self.dir_to_change()?;
        Ok(rustix::fs::unlinkat(&*dir, name, AtFlags::empty())?)
    }

    fn remove_if_empty(&self, directory: &str) {
        if let Ok(dir) = self.dir_to_change() {
            let _ = rustix::fs::unlinkat(&*dir, directory, AtFlags::REMOVEDIR);
        }
    }

    fn sync(&self, directory: &str) -> io::Result<()> {
        let dir = self.dir()?;
        match directory {
            "" => dir.sync_all(),
            _ => open_directory(&*dir, Path::new(directory))?.sync_all(),
        }
    }
}

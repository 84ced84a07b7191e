//! Node directories on real filesystems.

use std::fs::{self, DirBuilder, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatVfsMountFlags, StatxFlags};
use rustix::io::Errno;

use super::disk::{Dir, Disk, File, OpenMode, Site, Stamp};
use super::os_file::OsFile;

/// The kernel's own limit on links followed in one path.
const MAX_SYMLINKS: usize = 40;

pub(crate) struct OsDisk {
    path: PathBuf,
}

impl OsDisk {
    pub fn new(path: PathBuf) -> Self {
        Self { path }
    }
}

impl Disk for OsDisk {
    fn site(&self) -> io::Result<Site> {
        let path = resolve(&self.path)?;
        let existing = nearest_existing(&path)?;
        let mount = mount_of(existing)?;
        let mount_point = existing
            .ancestors()
            .take_while(|above| mount_of(above).is_ok_and(|other| other == mount))
            .last()
            .unwrap_or(existing);
        let space = rustix::fs::statvfs(existing)?;
        Ok(Site {
            mount_point: mount_point.to_owned(),
            device: super::os_site::device(existing, &space)?,
            read_only: space.f_flag.contains(StatVfsMountFlags::RDONLY),
            total_bytes: space.f_blocks.saturating_mul(space.f_frsize),
            free_bytes: space.f_bavail.saturating_mul(space.f_frsize),
            free_inodes: (space.f_files > 0).then_some(space.f_favail),
            path,
        })
    }

    fn open(&self) -> io::Result<Option<Arc<dyn Dir>>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        match rustix::fs::open(&self.path, flags, Mode::empty()) {
            Ok(fd) => Ok(Some(Arc::new(OsDir {
                path: self.path.clone(),
                dir: fd.into(),
            }))),
            Err(Errno::NOENT) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    fn create(&self) -> io::Result<()> {
        let path = resolve(&self.path)?;
        let existing = nearest_existing(&path)?;
        let parent = fs::metadata(existing)?;
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&path)?;
        for made in path.ancestors().take_while(|made| *made != existing) {
            adopt_owner(&fs::File::open(made)?, &parent);
            fs::File::open(made.parent().unwrap_or(existing))?.sync_all()?;
        }
        Ok(())
    }
}

/// Makes `path` absolute and follows its links, even those that lead to nothing yet.
pub(crate) fn resolve(path: &Path) -> io::Result<PathBuf> {
    fn follow(resolved: &mut PathBuf, rest: &Path, links_left: &mut usize) -> io::Result<()> {
        for component in rest.components() {
            match component {
                Component::CurDir => continue,
                Component::ParentDir => {
                    resolved.pop();
                    continue;
                }
                other => resolved.push(other),
            }
            if let Ok(target) = fs::read_link(&*resolved) {
                *links_left = links_left.checked_sub(1).ok_or(Errno::LOOP)?;
                resolved.pop();
                follow(resolved, &target, links_left)?;
            }
        }
        Ok(())
    }
    let mut resolved = PathBuf::new();
    follow(&mut resolved, &std::path::absolute(path)?, &mut {
        MAX_SYMLINKS
    })?;
    Ok(resolved)
}

fn nearest_existing(path: &Path) -> io::Result<&Path> {
    for candidate in path.ancestors() {
        if candidate.try_exists()? {
            return Ok(candidate);
        }
    }
    Err(io::ErrorKind::NotFound.into())
}

/// The device, and where the kernel tells it, the mount: bind mounts share a device.
fn mount_of(path: &Path) -> io::Result<(u32, u32, u64)> {
    let stat = rustix::fs::statx(CWD, path, AtFlags::empty(), StatxFlags::MNT_ID)?;
    Ok((stat.stx_dev_major, stat.stx_dev_minor, stat.stx_mnt_id))
}

/// Keeps a user's pool theirs when root works on it. Not every filesystem has owners.
fn adopt_owner(made: &fs::File, parent: &fs::Metadata) {
    if rustix::process::geteuid().is_root() && parent.uid() != 0 {
        let _ = std::os::unix::fs::fchown(made, Some(parent.uid()), Some(parent.gid()));
    }
}

struct OsDir {
    path: PathBuf,
    dir: fs::File,
}

fn identity(metadata: &fs::Metadata) -> u128 {
    u128::from(metadata.dev()) << 64 | u128::from(metadata.ino())
}

impl Dir for OsDir {
    fn is_in_place(&self) -> io::Result<bool> {
        match fs::metadata(&self.path) {
            Ok(there) => Ok(identity(&there) == identity(&self.dir.metadata()?)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn stamp(&self) -> io::Result<Stamp> {
        let metadata = self.dir.metadata()?;
        let changed = i128::from(metadata.mtime()) << 32 | i128::from(metadata.mtime_nsec());
        Ok(Stamp {
            directory: identity(&metadata),
            changed,
        })
    }

    fn try_lock(&self) -> io::Result<bool> {
        match self.dir.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn unlock(&self) {
        let _ = self.dir.unlock();
    }

    fn make_private(&self) -> io::Result<()> {
        match self.dir.set_permissions(fs::Permissions::from_mode(0o700)) {
            // Somebody else's directory, lent to us. The files in it are private all the same.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
            other => other,
        }
    }

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        for entry in rustix::fs::Dir::read_from(&self.dir)? {
            let entry = entry?;
            let name = entry.file_name();
            if name == c"." || name == c".." {
                continue;
            }
            match rustix::fs::statat(&self.dir, name, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(stat) => files.push((name.to_string_lossy().into_owned(), stat.st_size as u64)),
                Err(Errno::NOENT) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(files)
    }

    fn open(&self, name: &str, mode: OpenMode) -> io::Result<Option<Arc<dyn File>>> {
        let access = match mode {
            OpenMode::Read => OFlags::RDONLY,
            OpenMode::Write => OFlags::RDWR,
            OpenMode::Create => OFlags::RDWR | OFlags::CREATE,
        };
        // Neither a link nor a FIFO left under one of our names may lead us astray.
        let flags = access | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let open = |flags| rustix::fs::openat(&self.dir, name, flags, Mode::RUSR | Mode::WUSR);
        let opened = match open(flags | OFlags::NOATIME) {
            Err(Errno::PERM) => open(flags),
            other => other,
        };
        let file = match opened {
            Err(Errno::NOENT) if mode != OpenMode::Create => return Ok(None),
            other => fs::File::from(other?),
        };
        if mode == OpenMode::Create {
            adopt_owner(&file, &self.dir.metadata()?);
        }
        Ok(Some(Arc::new(OsFile { file })))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(rustix::fs::renameat(&self.dir, from, &self.dir, to)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.dir, name, AtFlags::empty())?)
    }

    fn sync(&self) -> io::Result<()> {
        self.dir.sync_all()
    }
}

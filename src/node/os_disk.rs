//! Node directories on real filesystems.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, StatVfsMountFlags, StatxFlags};
use rustix::io::Errno;

use super::disk::{Dir, Disk, Site};
use super::os_dir::{OsDir, adopt_owner};

/// The kernel's own limit on links followed in one path.
const MAX_SYMLINKS: usize = 40;

pub(crate) struct OsDisk {
    path: PathBuf,
}

impl OsDisk {
    pub fn new(path: PathBuf) -> Self {
        super::os_lock::prepare();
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
            host: 0,
            read_only: space.f_flag.contains(StatVfsMountFlags::RDONLY),
            total_bytes: space.f_blocks.saturating_mul(space.f_frsize),
            free_bytes: space.f_bavail.saturating_mul(space.f_frsize),
            free_inodes: (space.f_files > 0).then_some(space.f_favail),
            path,
        })
    }

    fn open(&self) -> io::Result<Option<Arc<dyn Dir>>> {
        Ok(OsDir::at(&self.path)?.map(|dir| Arc::new(dir) as _))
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

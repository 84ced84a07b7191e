//! The operations, how they are chosen, and how each is carried out.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rand::RngExt;
use rand::rngs::SmallRng;
use rustix::fs::{CWD, FallocateFlags, RenameFlags, XattrFlags};

use crate::common::{noise, text};

/// Times that are set lie before this, and the clock after it.
pub const LATEST_CHOSEN_SECOND: i64 = 1_000_000_000;
const HANDLES: usize = 4;

/// `Open` replaces a handle. The file stays open whatever becomes of its names.
#[derive(Debug)]
pub enum Operation {
    Open(usize, PathBuf),
    OnHandle(usize, FileOperation),
    Copy {
        from: (usize, u64),
        to: (usize, u64),
        len: usize,
    },
    Append(PathBuf, usize),
    MakeDirectory(PathBuf),
    RemoveDirectory(PathBuf),
    Unlink(PathBuf),
    Link(PathBuf, PathBuf),
    Symlink(PathBuf, usize),
    Rename(PathBuf, PathBuf, RenameFlags),
    Chmod(PathBuf, u32),
    Chown(PathBuf, Option<u32>, Option<u32>),
    SetModified(PathBuf, Duration),
    SetXattr(PathBuf, String, usize, XattrFlags),
    RemoveXattr(PathBuf, String),
}

#[derive(Debug)]
pub enum FileOperation {
    Write { offset: u64, len: usize, seed: u64 },
    Read { offset: u64, len: usize },
    Truncate(u64),
    Allocate(FallocateFlags, u64, u64),
    Stat,
    Sync,
}

fn pick<T: Copy>(rng: &mut SmallRng, choices: &[T]) -> T {
    choices[rng.random_range(..choices.len())]
}

/// Of any magnitude up to 256 KiB, and often at or next to the edge of a block.
fn size(rng: &mut SmallRng) -> usize {
    let bits = rng.random_range(1..=18);
    match rng.random_range(0..1usize << bits) {
        size if rng.random_bool(0.6) => size + 1,
        size => (size + 1).next_multiple_of(4096) + rng.random_range(0..3) - 1,
    }
}

/// Few names, so that operations collide. It seldom leads through what is not a directory.
fn path(rng: &mut SmallRng, reference: &Path) -> PathBuf {
    let mut path = PathBuf::new();
    loop {
        path.push(pick(rng, &["a", "b", "c", "d", "e", "f"]));
        if !rng.random_bool(if reference.join(&path).is_dir() {
            0.75
        } else {
            0.02
        }) {
            return path;
        }
    }
}

impl FileOperation {
    fn random(rng: &mut SmallRng) -> Self {
        let offset = size(rng) as u64 - 1;
        let len = size(rng);
        let keep = FallocateFlags::KEEP_SIZE;
        match rng.random_range(0..16) {
            0..7 => Self::Write {
                offset,
                len,
                seed: rng.random(),
            },
            7..10 => Self::Read { offset, len },
            10 => Self::Truncate(offset),
            11..14 => Self::Allocate(
                pick(
                    rng,
                    &[FallocateFlags::empty(), keep | FallocateFlags::PUNCH_HOLE],
                ),
                offset,
                len as u64,
            ),
            14 => Self::Stat,
            _ => Self::Sync,
        }
    }

    fn apply(&self, file: &File) -> io::Result<Vec<u64>> {
        match *self {
            Self::Write { offset, len, seed } => {
                let bytes = if seed % 3 == 0 { noise } else { text };
                file.write_all_at(&bytes(seed, len), offset)?
            }
            Self::Read { offset, len } => {
                rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?;
                let mut bytes = vec![0; len];
                let len = file.read_at(&mut bytes, offset)?;
                return Ok(vec![len as u64, digest(&bytes)]);
            }
            Self::Truncate(size) => file.set_len(size)?,
            Self::Allocate(flags, offset, len) => rustix::fs::fallocate(file, flags, offset, len)?,
            Self::Stat => {
                return file
                    .metadata()
                    .map(|m| vec![m.len(), m.nlink(), m.mode().into()]);
            }
            Self::Sync => file.sync_data()?,
        }
        Ok(Vec::new())
    }
}

impl Operation {
    pub fn random(rng: &mut SmallRng, reference: &Path) -> Self {
        let first = path(rng, reference);
        let second = path(rng, reference);
        let [handle, other_handle] = [(); 2].map(|()| rng.random_range(..HANDLES));
        let xattr = format!("user.{}", rng.random_range(0..3));
        let ids = [None, Some(0), Some(1000)];
        match rng.random_range(0..60) {
            0..7 => Self::Open(handle, first),
            7..25 => Self::OnHandle(handle, FileOperation::random(rng)),
            25..27 => Self::Copy {
                from: (handle, size(rng) as u64),
                to: (other_handle, size(rng) as u64),
                len: size(rng),
            },
            27..30 => Self::Append(first, size(rng)),
            30..36 => Self::MakeDirectory(first),
            36..38 => Self::RemoveDirectory(first),
            38..43 => Self::Unlink(first),
            43..45 => Self::Link(first, second),
            45 => Self::Symlink(first, rng.random_range(1..200)),
            46..52 => Self::Rename(
                first,
                second,
                pick(
                    rng,
                    &[
                        RenameFlags::empty(),
                        RenameFlags::NOREPLACE,
                        RenameFlags::EXCHANGE,
                    ],
                ),
            ),
            52..54 => Self::Chmod(first, rng.random_range(0..0o10000)),
            54 => Self::Chown(first, pick(rng, &ids), pick(rng, &ids)),
            55..57 => Self::SetModified(
                first,
                Duration::from_nanos(
                    rng.random_range(0..LATEST_CHOSEN_SECOND as u64 * 1_000_000_000),
                ),
            ),
            57..59 => Self::SetXattr(
                first,
                xattr,
                rng.random_range(0..300),
                pick(
                    rng,
                    &[XattrFlags::empty(), XattrFlags::CREATE, XattrFlags::REPLACE],
                ),
            ),
            _ => Self::RemoveXattr(first, xattr),
        }
    }
}

/// One of the two directories, and the files that are open in it.
pub struct Tree {
    root: PathBuf,
    handles: [Option<File>; HANDLES],
}

impl Tree {
    pub fn new(root: PathBuf) -> Self {
        Self {
            root,
            handles: Default::default(),
        }
    }

    fn handle(&self, index: usize) -> io::Result<&File> {
        self.handles[index]
            .as_ref()
            .ok_or(io::Error::from_raw_os_error(libc::EBADF))
    }

    /// Returns whatever the operation observed.
    pub fn apply(&mut self, operation: &Operation) -> io::Result<Vec<u64>> {
        use Operation::*;
        let at = |path: &PathBuf| self.root.join(path);
        let mut creating = File::options();
        creating.read(true).write(true).create(true);
        match operation {
            Open(handle, path) => self.handles[*handle] = Some(creating.open(at(path))?),
            OnHandle(handle, operation) => return operation.apply(self.handle(*handle)?),
            &Copy {
                from: (source, mut from),
                to: (target, mut to),
                len,
            } => {
                let source = self.handle(source)?;
                let target = self.handle(target)?;
                let copied = rustix::fs::copy_file_range(
                    source,
                    Some(&mut from),
                    target,
                    Some(&mut to),
                    len,
                )?;
                return Ok(vec![copied as u64]);
            }
            Append(path, len) => creating
                .append(true)
                .open(at(path))?
                .write_all(&noise(*len as u64, *len))?,
            MakeDirectory(path) => fs::create_dir(at(path))?,
            RemoveDirectory(path) => fs::remove_dir(at(path))?,
            Unlink(path) => fs::remove_file(at(path))?,
            Link(from, to) => fs::hard_link(at(from), at(to))?,
            // It leads to a sibling, or to nothing: never out of the tree.
            Symlink(path, len) => symlink(
                if len % 2 == 0 {
                    "a".into()
                } else {
                    "x/".repeat(*len)
                },
                at(path),
            )?,
            Rename(from, to, flags) => {
                rustix::fs::renameat_with(CWD, at(from), CWD, at(to), *flags)?
            }
            Chmod(path, mode) => fs::set_permissions(at(path), Permissions::from_mode(*mode))?,
            Chown(path, uid, gid) => chown(at(path), *uid, *gid)?,
            SetModified(path, time) => {
                File::open(at(path))?.set_modified(SystemTime::UNIX_EPOCH + *time)?
            }
            SetXattr(path, name, len, flags) => {
                rustix::fs::setxattr(at(path), name, &noise(*len as u64, *len), *flags)?
            }
            RemoveXattr(path, name) => rustix::fs::removexattr(at(path), name)?,
        }
        Ok(Vec::new())
    }
}

pub fn digest(bytes: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot(bytes)
}

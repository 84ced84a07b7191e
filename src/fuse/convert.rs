//! Between fuser's types and the filesystem's.

use std::time::{Duration, SystemTime};

use fuser::{Errno, FileAttr, FileHandle, FileType, Generation, INodeNo, Owner, TimeOrNow};

use crate::format::{Ino, Kind, Timestamp};
use crate::fs::{Allocate, Credentials, FsError, NewNode, OpenMode, Result, SetTime, Size, Stat};

pub(super) const BLOCK_BYTES: u32 = 4096;
/// What `stat` advises programs to read and write at a time: every call is a round trip to us.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// The one place where a failure is logged and becomes an errno.
pub(super) fn errno(call: &str, error: &FsError) -> Errno {
    match error.errno() {
        libc::EIO => log::warn!("{call} failed: {error}"),
        _ => log::debug!("{call} refused: {error}"),
    }
    Errno::from_i32(error.errno())
}

pub(super) fn ino(number: INodeNo) -> Ino {
    Ino(number.0)
}

pub(super) fn new_node(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    let owner = Credentials {
        uid: owner.uid,
        gid: owner.gid,
    };
    NewNode {
        kind,
        mode: mode as u16,
        umask: umask as u16,
        owner,
        device: 0,
        link_target: &[],
    }
}

pub(super) fn attributes(Stat { ino, inode }: &Stat) -> FileAttr {
    let block = u64::from(BLOCK_BYTES);
    let (size, stored) = if inode.kind == Kind::Directory {
        (block, block)
    } else {
        (inode.size, inode.allocated)
    };
    FileAttr {
        ino: INodeNo(ino.0),
        size,
        blocks: stored.div_ceil(512),
        atime: system_time(inode.accessed),
        mtime: system_time(inode.modified),
        ctime: system_time(inode.changed),
        crtime: system_time(inode.born),
        kind: file_type(inode.kind),
        perm: inode.mode,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// The kind that `mknod` asks for.
pub(super) fn node_kind(mode: u32) -> Result<Kind> {
    match mode & libc::S_IFMT {
        0 | libc::S_IFREG => Ok(Kind::File),
        libc::S_IFIFO => Ok(Kind::Fifo),
        libc::S_IFSOCK => Ok(Kind::Socket),
        libc::S_IFCHR => Ok(Kind::CharDevice),
        libc::S_IFBLK => Ok(Kind::BlockDevice),
        _ => Err(FsError::Refused(libc::EINVAL)),
    }
}

pub(super) fn allocation(mode: i32) -> Result<(Allocate, Size)> {
    let size = match mode & libc::FALLOC_FL_KEEP_SIZE {
        0 => Size::Extend,
        _ => Size::Keep,
    };
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok((Allocate::Preallocate, size)),
        libc::FALLOC_FL_ZERO_RANGE => Ok((Allocate::Zero, size)),
        libc::FALLOC_FL_PUNCH_HOLE if size == Size::Keep => Ok((Allocate::Punch, size)),
        _ => Err(FsError::Refused(libc::EOPNOTSUPP)),
    }
}

/// An open file's handle is simply the flags that it was opened with.
pub(super) fn handle(flags: i32) -> FileHandle {
    FileHandle(u64::from(flags as u32))
}

pub(super) fn open_mode(FileHandle(flags): FileHandle) -> OpenMode {
    let flags = flags as i32;
    OpenMode {
        writable: flags & libc::O_ACCMODE != libc::O_RDONLY,
        mappable: flags & libc::O_ACCMODE == libc::O_RDWR,
        // `O_SYNC` has this bit too.
        synchronous: flags & libc::O_DSYNC != 0,
    }
}

/// Tells an inode from another that had its number. A crash can take back the making of an inode,
/// and its number is then given out again. A handle of the first must not open the second.
pub(super) fn generation(Stat { ino, inode }: &Stat) -> Generation {
    match *ino {
        // The kernel insists.
        Ino::ROOT => Generation(0),
        // It keeps 32 bits, so these are the nanoseconds of the birth time, wrapped.
        _ => {
            let seconds = inode.born.seconds as u32;
            Generation(
                seconds
                    .wrapping_mul(NANOS_PER_SECOND)
                    .wrapping_add(inode.born.nanos)
                    .into(),
            )
        }
    }
}

fn system_time(time: Timestamp) -> SystemTime {
    let whole = Duration::from_secs(time.seconds.unsigned_abs());
    let second = if time.seconds < 0 {
        SystemTime::UNIX_EPOCH.checked_sub(whole)
    } else {
        SystemTime::UNIX_EPOCH.checked_add(whole)
    };
    second
        .and_then(|second| second.checked_add(Duration::from_nanos(time.nanos.into())))
        .unwrap_or(SystemTime::UNIX_EPOCH)
}

pub(super) fn set_time(time: TimeOrNow) -> SetTime {
    let TimeOrNow::SpecificTime(time) = time else {
        return SetTime::Now;
    };
    let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    SetTime::To(Timestamp {
        seconds: nanos.div_euclid(NANOS_PER_SECOND.into()) as i64,
        nanos: nanos.rem_euclid(NANOS_PER_SECOND.into()) as u32,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_before_1970_and_far_after_survive_both_conversions() {
        for (seconds, nanos) in [
            (0, 0),
            (-1, 999_999_999),
            (-86_400, 1),
            (1 << 40, 5),
            (i64::MIN, 0),
        ] {
            let time = Timestamp { seconds, nanos };
            assert_eq!(
                set_time(TimeOrNow::SpecificTime(system_time(time))),
                SetTime::To(time)
            );
        }
    }
}

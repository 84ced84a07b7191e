//! The kernel's table of mounts: finding ours in it, and taking them out.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{AtFlags, CWD, StatxFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

/// The pool that is mounted at `mount_point`, which must be resolved, if one is.
pub(crate) fn pool_mounted_at(mount_point: &Path) -> Option<PathBuf> {
    find_pool(&std::fs::read("/proc/self/mounts").ok()?, mount_point)
}

fn find_pool(table: &[u8], mount_point: &Path) -> Option<PathBuf> {
    let mut mounts = table.split(|byte| *byte == b'\n').filter_map(|line| {
        let mut fields = line.split(|byte| *byte == b' ');
        Some((fields.next()?, fields.next()?, fields.next()?))
    });
    // The last mount at a place hides the others.
    let (source, _, kind) = mounts.rfind(|(_, at, _)| unescape(at) == mount_point)?;
    (kind == b"fuse.mendfs").then(|| unescape(source))
}

/// The table writes awkward bytes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\');
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(std::str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

/// Whether the process that served the mount has gone. `stat` might answer from the cache.
pub(crate) fn is_dead(mount_point: &Path) -> bool {
    matches!(
        rustix::fs::statvfs(mount_point),
        Err(Errno::NOTCONN | Errno::CONNABORTED)
    )
}

/// Lets the kernel read `bytes` ahead, in fewer and larger requests. Only root may.
pub(super) fn raise_readahead(mount_point: &Path, bytes: u32) -> io::Result<()> {
    // Without asking the mount, which is ourselves.
    let stat = rustix::fs::statx(
        CWD,
        mount_point,
        AtFlags::STATX_DONT_SYNC,
        StatxFlags::empty(),
    )?;
    let setting = format!(
        "/sys/class/bdi/{}:{}/read_ahead_kb",
        stat.stx_dev_major, stat.stx_dev_minor
    );
    std::fs::write(setting, (bytes / 1024).to_string())
}

/// Fails with `ResourceBusy` if the mount is in use, unless it is to be `detached` regardless.
pub(crate) fn unmount(mount_point: &Path, detached: bool) -> io::Result<()> {
    let flags = if detached {
        UnmountFlags::DETACH
    } else {
        UnmountFlags::empty()
    };
    match rustix::mount::unmount(mount_point, flags) {
        Err(Errno::PERM) => {}
        other => return Ok(other?),
    }
    let mut helper = Command::new("fusermount3");
    let output = helper
        .arg(if detached { "-uz" } else { "-u" })
        .arg("--")
        .arg(mount_point)
        .env("LC_ALL", "C")
        .output()?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        said if said.ends_with("busy") => Err(io::ErrorKind::ResourceBusy.into()),
        said => Err(io::Error::other(said.to_owned())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_topmost_mount_counts_and_spaces_are_unescaped() {
        let table = b"/my\\040pool /my\\040mnt fuse.mendfs rw 0 0\n/p /hidden fuse.mendfs rw 0 0\ntmpfs /hidden tmpfs rw 0 0\n";
        assert_eq!(
            find_pool(table, Path::new("/my mnt")),
            Some("/my pool".into())
        );
        assert_eq!(find_pool(table, Path::new("/hidden")), None);
    }
}

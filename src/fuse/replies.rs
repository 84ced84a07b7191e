//! Turning what [`Fs`](crate::fs::Fs) returns into replies.

use std::time::Duration;

use fuser::{Errno, FileAttr, Generation, ReplyEntry, ReplyStatfs, ReplyXattr};

use super::convert::{BLOCK_BYTES, attributes, errno};
use crate::fs::{MAX_NAME_BYTES, Result, Stat, Usage};
use crate::meta::{Ino, Inode, Kind, Timestamp};

/// Every change comes through the kernel, so what it has cached stays true.
pub(super) const TTL: Duration = Duration::from_secs(24 * 60 * 60);
/// Inode numbers are never reused.
pub(super) const GENERATION: Generation = Generation(0);

/// Sends the reply that `$result` calls for.
macro_rules! answer {
    ($call:literal, $reply:ident, $result:expr, $value:pat => $send:expr) => {{
        timed!($call);
        match $result {
            Ok($value) => $send,
            Err(error) => $reply.error(errno($call, &error)),
        }
    }};
}
pub(super) use answer;

pub(super) fn send_entry(call: &str, reply: ReplyEntry, result: Result<Stat>) {
    match result {
        Ok(stat) => reply.entry(&TTL, &attributes(&stat), GENERATION),
        Err(error) => reply.error(errno(call, &error)),
    }
}

pub(super) fn send_xattr(reply: ReplyXattr, room: u32, bytes: &[u8]) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

/// Inode 0 lets the kernel remember that a name is not there.
pub(super) fn no_inode() -> FileAttr {
    attributes(&Stat {
        ino: Ino(0),
        inode: Inode::new(Kind::File, 0, 0, 0, Timestamp::default()),
    })
}

pub(super) fn send_usage(reply: ReplyStatfs, usage: Usage) {
    let used = usage.used_bytes.div_ceil(BLOCK_BYTES.into());
    let free = usage.available_bytes / u64::from(BLOCK_BYTES);
    // There is no table of inodes to run out of: an empty file takes about a kilobyte.
    let free_inodes = usage.available_bytes / 1024;
    reply.statfs(
        used + free,
        free,
        free,
        usage.inodes.saturating_add(free_inodes),
        free_inodes,
        BLOCK_BYTES,
        MAX_NAME_BYTES as u32,
        BLOCK_BYTES,
    );
}

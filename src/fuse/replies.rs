//! Turning what [`Fs`](crate::fs::Fs) returns into replies.

use std::time::Duration;

use fuser::{Errno, FileAttr, Generation, INodeNo, ReplyAttr, ReplyEntry, ReplyStatfs, ReplyXattr};

use super::convert::{BLOCK_BYTES, attributes, errno, generation};
use crate::format::{Ino, Inode, Kind, Timestamp};
use crate::fs::{Fs, MAX_NAME_BYTES, Result, Stat, Usage};

/// Every change comes through the kernel, or the kernel is told of it, so what it has cached stays true.
/// Only the list of snapshots is not cached.
const TTL: Duration = Duration::from_secs(24 * 60 * 60);

/// What the kernel is told of an inode.
pub(super) struct Described {
    pub attributes: FileAttr,
    /// How long it may rely on them.
    pub ttl: Duration,
    /// And on the name that led to it.
    pub name_ttl: Duration,
    pub generation: Generation,
}

pub(super) fn describe(fs: &Fs, stat: &Stat) -> Described {
    let is_list = stat.ino == Ino::SNAPSHOTS;
    let mut described = Described {
        attributes: attributes(stat),
        ttl: ttl_unless(is_list),
        name_ttl: ttl_unless(is_list || stat.ino.is_root_of_snapshot()),
        generation: generation(stat),
    };
    if stat.inode.kind == Kind::Directory {
        described.generation.0 ^= u64::from(fs.revivals(stat.ino));
    }
    // `tar -S` takes a file without blocks for one of zeros, and a mapping can make that false.
    if stat.is_all_hole() {
        described.attributes.blocks = fs.may_have_unseen_data(stat.ino).into();
        described.ttl = Duration::ZERO;
    }
    described
}

/// For a reply that gives the kernel a name, and with it a node id.
pub(super) fn describe_entry(fs: &Fs, stat: &Stat) -> Described {
    let mut described = describe(fs, stat);
    let node_id = fs.node_id(stat.ino);
    // fuser sends one number as both node id and `st_ino`, so the kernel must ask for the real `st_ino`.
    if node_id != stat.ino {
        described.attributes.ino = INodeNo(node_id.0);
        described.ttl = Duration::ZERO;
    }
    described
}

fn ttl_unless(may_change: bool) -> Duration {
    if may_change { Duration::ZERO } else { TTL }
}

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

pub(super) fn send_entry(fs: &Fs, call: &str, reply: ReplyEntry, result: Result<Stat>) {
    match result {
        Ok(stat) => {
            let inode = describe_entry(fs, &stat);
            reply.entry_with_ttls(
                &inode.ttl,
                &inode.name_ttl,
                &inode.attributes,
                inode.generation,
            );
        }
        Err(error) => reply.error(errno(call, &error)),
    }
}

/// For a name that the kernel must ask about each time that it is used.
pub(super) fn send_uncached_entry(fs: &Fs, reply: ReplyEntry, stat: &Stat) {
    let inode = describe_entry(fs, stat);
    reply.entry_with_ttls(
        &inode.ttl,
        &Duration::ZERO,
        &inode.attributes,
        inode.generation,
    );
}

pub(super) fn send_attributes(fs: &Fs, reply: ReplyAttr, stat: &Stat) {
    let inode = describe(fs, stat);
    reply.attr(&inode.ttl, &inode.attributes);
}

pub(super) fn send_xattr(reply: ReplyXattr, room: u32, bytes: &[u8]) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

/// Inode 0 lets the kernel remember that a name is not there.
pub(super) fn send_no_entry(reply: ReplyEntry, directory: Ino, name: &[u8]) {
    let nothing = attributes(&Stat {
        ino: Ino(0),
        inode: Inode::new(Kind::File, 0, 0, 0, Timestamp::default()),
    });
    let ttl = ttl_unless(Fs::may_lead_to_snapshots(directory, name));
    reply.entry(&ttl, &nothing, Generation(0));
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

//! Each kernel request, as a call to [`Fs`].
//!
//! The kernel keeps all locks by itself.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::cache::{KernelCache, WHOLE_FILE};
use super::caller;
use super::convert::{self, errno, ino, new_node};
use super::latency::timed;
use super::reads::Reads;
use super::replies::{
    answer, describe_entry, send_attributes, send_entry, send_no_entry, send_uncached_entry,
    send_usage, send_xattr,
};
use super::writeback::Writeback;
use crate::format::{Ino, Kind};
use crate::fs::{
    Changes, Expected, FileRef, Fs, FsError, ListingId, NewNode, RenameMode, Result, Seek, SetId,
    Stat, XattrMode,
};

pub(super) const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// How many reads ahead and writes of mapped pages the kernel may have waiting.
const MAX_BACKGROUND_REQUESTS: u16 = 64;
/// The least that an entry takes in a reply to `readdir`, and to `readdirplus`.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;
/// Every change comes through the kernel, or the kernel is told of it, so the pages that it has cached stay true.
const KEEP_CACHE: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE;

pub(super) struct Requests {
    pub fs: Arc<Fs>,
    pub reads: Arc<Reads>,
    pub cache: Arc<KernelCache>,
    pub writeback: Arc<Writeback>,
}

impl Requests {
    /// For any request that may be about a regular file, whose node id need not be its inode number.
    fn file(&self, node_id: INodeNo) -> FileRef {
        self.fs.file(ino(node_id))
    }

    fn open_with(&self, file: FileRef, flags: i32) -> Result<FileHandle> {
        let handle = convert::handle(flags);
        self.fs
            .open(file, convert::open_mode(handle))
            .map(|()| handle)
    }

    fn send_created(&self, reply: ReplyCreate, stat: &Stat, flags: i32) {
        let inode = describe_entry(&self.fs, stat);
        match self.open_with(stat.ino.into(), flags) {
            Ok(handle) => reply.created(
                &inode.ttl,
                &inode.attributes,
                inode.generation,
                handle,
                KEEP_CACHE,
            ),
            Err(error) => reply.error(errno("create", &error)),
        }
    }

    fn mend_cache_after<T>(&self, file: FileRef, change: Result<T>) -> Result<T> {
        // The kernel takes a call that failed to have changed nothing. But a call can fail after its
        // first steps, or in the commit that follows it.
        if let Err(FsError::Meta(_)) = change {
            self.cache.discard_later(file.node_id, WHOLE_FILE);
        }
        change.inspect(|_| self.tell_old_readers(file))
    }

    /// A change reaches the cache of only the kernel's inode that it came through.
    fn tell_old_readers(&self, file: FileRef) {
        if file.node_id != file.ino {
            for node_id in self.fs.retired_node_ids(file.ino) {
                self.cache.discard_later(node_id, WHOLE_FILE);
            }
        }
    }

    fn write_mapped_pages(
        &self,
        file: FileRef,
        offset: u64,
        bytes: &[u8],
        set_id: SetId,
    ) -> Result<()> {
        let range = offset..offset.saturating_add(bytes.len() as u64);
        let write = || self.fs.write(file, offset, bytes, set_id);
        let written = self.writeback.receive(file.ino, write);
        written.inspect_err(|_| self.cache.discard_later(file.node_id, range))
    }

    fn write_through(&self, file: FileRef, offset: u64, bytes: &[u8], set_id: SetId) -> Result<()> {
        self.fs.write(file, offset, bytes, set_id).inspect_err(|_| {
            let range = offset..offset.saturating_add(bytes.len() as u64);
            let size = self.size_of(file.ino).unwrap_or(u64::MAX);
            self.cache.discard_refused_write(file.node_id, range, size);
        })
    }

    fn size_of(&self, ino: Ino) -> Result<u64> {
        Ok(self.fs.stat(ino)?.inode.size)
    }
}

impl fuser::Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // One at a time, since a set is refused whole if the kernel lacks any of it.
        //
        // Two are left out on purpose. The writeback cache would reorder writes, and report a full
        // pool only at `close`. With asynchronous direct I/O, the kernel completes a write without
        // the `fsync` that `O_DSYNC` calls for, and without dropping the pages that were read
        // into its cache meanwhile.
        for wanted in [
            InitFlags::FUSE_DO_READDIRPLUS,
            InitFlags::FUSE_READDIRPLUS_AUTO,
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_CACHE_SYMLINKS,
            InitFlags::FUSE_POSIX_ACL,
            InitFlags::FUSE_DONT_MASK,
            InitFlags::FUSE_HANDLE_KILLPRIV_V2,
            InitFlags::FUSE_EXPORT_SUPPORT,
        ] {
            if config.add_capabilities(wanted).is_err() {
                log::debug!("the kernel does not offer {wanted:?}");
            }
        }
        self.cache.protocol.get_or_init(|| config.kernel_abi());
        let _ = config.set_max_write(MAX_REQUEST_BYTES);
        let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        timed!("lookup");
        if let Some(file) = self.writeback.resolve(request.pid(), name)
            && let Ok(Some(stat)) = self.fs.lookup(file, b".")
        {
            return send_uncached_entry(&self.fs, reply, &stat);
        }
        // To open a file handle, the kernel looks up "." in the file, and insists on the same node id.
        let parent = self.file(parent);
        if name == "." && parent.node_id != self.fs.node_id(parent.ino) {
            return reply.error(Errno::ESTALE);
        }
        match self.fs.lookup(parent.ino, name.as_bytes()).transpose() {
            Some(found) => send_entry(&self.fs, "lookup", reply, found),
            None => send_no_entry(reply, parent.ino, name.as_bytes()),
        }
    }

    fn forget(&self, _: &Request, number: INodeNo, count: u64) {
        self.fs.forget(self.file(number), count);
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!("getattr", reply, self.fs.stat(self.file(number).ino), stat => send_attributes(&self.fs, reply, &stat));
    }

    fn setattr(
        &self,
        request: &Request,
        number: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_set_id: bool,
        reply: ReplyAttr,
    ) {
        let mut changes = Changes {
            mode: mode.map(|mode| mode as u16),
            uid,
            gid,
            size,
            accessed: accessed.map(convert::set_time),
            modified: modified.map(convert::set_time),
            drop_set_id,
        };
        // When all the kernel wants is the set-id bits gone, it sends a request with nothing in it.
        // It sends the same after taking away capabilities. Clearing the bits is the safe guess.
        changes.drop_set_id |= changes == Changes::default();
        let in_group = |gid| caller::in_group(request, gid);
        let changed = self
            .fs
            .set_attributes(self.file(number), &changes, in_group);
        let changed = self.mend_cache_after(self.file(number), changed);
        answer!("setattr", reply, changed, stat => send_attributes(&self.fs, reply, &stat));
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        answer!("readlink", reply, self.fs.link_target(ino(number)), target => reply.data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        timed!("mknod");
        let new = convert::node_kind(mode).map(|kind| NewNode {
            device,
            ..new_node(kind, mode, umask, owner)
        });
        send_entry(
            &self.fs,
            "mknod",
            reply,
            new.and_then(|new| self.fs.create(ino(parent), Some(name.as_bytes()), &new)),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        timed!("mkdir");
        let new = new_node(Kind::Directory, mode, umask, owner);
        send_entry(
            &self.fs,
            "mkdir",
            reply,
            self.fs.create(ino(parent), Some(name.as_bytes()), &new),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        timed!("symlink");
        let new = NewNode {
            link_target: target.as_os_str().as_bytes(),
            ..new_node(Kind::Symlink, 0o777, 0, owner)
        };
        send_entry(
            &self.fs,
            "symlink",
            reply,
            self.fs.create(ino(parent), Some(name.as_bytes()), &new),
        );
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_node(Kind::File, mode, umask, owner);
        answer!("create", reply, self.fs.create(ino(parent), Some(name.as_bytes()), &new), stat => self.send_created(reply, &stat, flags));
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let new = new_node(Kind::File, mode, umask, owner);
        answer!("tmpfile", reply, self.fs.create(ino(parent), None, &new), stat => self.send_created(reply, &stat, flags));
    }

    fn link(&self, _: &Request, number: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        timed!("link");
        send_entry(
            &self.fs,
            "link",
            reply,
            self.fs
                .link(self.file(number), ino(parent), name.as_bytes()),
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!("unlink", reply, self.fs.remove(ino(parent), name.as_bytes(), Expected::NonDirectory), () => reply.ok());
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!("rmdir", reply, self.fs.remove(ino(parent), name.as_bytes(), Expected::Directory), () => reply.ok());
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        answer!("rename", reply, self.fs.rename((ino(from), old.as_bytes()), (ino(to), new.as_bytes()), mode), () => reply.ok());
    }

    fn open(&self, _: &Request, number: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let file = self.file(number);
        if flags.0 & libc::O_ACCMODE != libc::O_RDONLY && !file.ino.can_change() {
            return reply.error(Errno::EROFS);
        }
        let caching = match self.cache.is_in_doubt(file.node_id) {
            true => FopenFlags::empty(),
            false => KEEP_CACHE,
        };
        match self.open_with(file, flags.0) {
            Ok(handle) => reply.opened(handle, caching),
            Err(error) => reply.error(errno("open", &error)),
        }
    }

    fn release(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let mode = convert::open_mode(handle);
        if mode.mappable {
            self.writeback.note_release(self.file(number).ino);
        }
        self.fs.release(self.file(number).ino, mode);
        reply.ok();
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.reads
            .answer(self.file(number).ino, offset, len as usize, reply);
    }

    fn write(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let set_id = if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            SetId::Drop
        } else {
            SetId::Keep
        };
        let file = self.file(number);
        let write = match flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            true => Self::write_mapped_pages,
            false => Self::write_through,
        };
        answer!("write", reply, write(self, file, offset, bytes, set_id), () => {
            self.tell_old_readers(file);
            reply.written(bytes.len() as u32);
        });
    }

    fn fsync(&self, request: &Request, number: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        if self
            .writeback
            .note_fsync(request.pid(), self.file(number).ino)
        {
            return reply.ok();
        }
        answer!("fsync", reply, self.fs.sync(), () => reply.ok());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!("fsyncdir", reply, self.fs.sync(), () => reply.ok());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(self.fs.open_listing().0), FopenFlags::empty());
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.fs.close_listing(ListingId(handle.0));
        reply.ok();
    }

    fn readdir(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        position: u64,
        mut reply: ReplyDirectory,
    ) {
        answer!("readdir", reply, self.fs.list(ino(number), ListingId(handle.0), position, reply.remaining_capacity() / ENTRY_BYTES), listed => {
            for entry in listed {
                if reply.add(INodeNo(entry.ino.0), entry.position, convert::file_type(entry.kind), OsStr::from_bytes(&entry.name)) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        position: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.fs.list(
            ino(number),
            ListingId(handle.0),
            position,
            reply.remaining_capacity() / ENTRY_PLUS_BYTES,
        );
        let with_stats = listed.and_then(|listed| {
            listed
                .into_iter()
                .map(|entry| Ok((self.fs.stat(entry.ino)?, entry)))
                .collect::<Result<Vec<_>>>()
        });
        answer!("readdirplus", reply, with_stats, listed => {
            for (stat, entry) in listed {
                let inode = describe_entry(&self.fs, &stat);
                if reply.add(INodeNo(entry.ino.0), entry.position, OsStr::from_bytes(&entry.name), &inode.ttl.min(inode.name_ttl), &inode.attributes, inode.generation) {
                    break;
                }
                if !matches!(&entry.name[..], b"." | b"..") {
                    self.fs.remember(entry.ino);
                }
            }
            reply.ok();
        });
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        if !caller::is_umount(request) {
            return send_usage(reply, self.fs.usage());
        }
        // The kernel neither warns us of an unmount nor waits for us, so this is the only notice.
        // umount(8) asks just to learn the type, and the kernel's "fuse" would make it skip our
        // helper. Without an answer it reads the table of mounts, and runs the helper. The commit
        // is for hosts that have none installed.
        self.writeback.flush_before_unmount();
        answer!("statfs", reply, self.fs.sync(), () => reply.error(Errno::EOPNOTSUPP));
    }

    fn setxattr(
        &self,
        request: &Request,
        number: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => XattrMode::Any,
        };
        let in_group = |gid| caller::in_group(request, gid);
        answer!("setxattr", reply, self.fs.set_xattr(self.file(number), name.as_bytes(), value, mode, in_group), () => reply.ok());
    }

    fn getxattr(&self, _: &Request, number: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        answer!("getxattr", reply, self.fs.xattr(self.file(number).ino, name.as_bytes()), value => send_xattr(reply, room, &value));
    }

    fn listxattr(&self, request: &Request, number: INodeNo, room: u32, reply: ReplyXattr) {
        answer!("listxattr", reply, self.fs.xattr_names(self.file(number).ino), names => {
            let visible = names.iter().filter(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
            send_xattr(reply, room, &visible.flat_map(|name| name.iter().copied().chain([0])).collect::<Vec<_>>());
        });
    }

    fn removexattr(&self, _: &Request, number: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!("removexattr", reply, self.fs.remove_xattr(self.file(number), name.as_bytes()), () => reply.ok());
    }

    fn fallocate(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let range = offset..offset.saturating_add(len);
        let allocate = |(how, size)| self.fs.allocate(self.file(number), range, how, size);
        let allocated = || convert::allocation(mode).and_then(allocate);
        answer!("fallocate", reply, self.mend_cache_after(self.file(number), allocated()), () => reply.ok());
    }

    fn lseek(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let found = match (whence, u64::try_from(offset)) {
            (_, Err(_)) => Err(FsError::Refused(libc::ENXIO)),
            (libc::SEEK_DATA, Ok(offset)) => {
                self.fs.seek(self.file(number).ino, offset, Seek::Data)
            }
            (libc::SEEK_HOLE, Ok(offset)) => {
                self.fs.seek(self.file(number).ino, offset, Seek::Hole)
            }
            _ => Err(FsError::Refused(libc::EINVAL)),
        };
        answer!("lseek", reply, found, offset => reply.offset(offset as i64));
    }

    fn copy_file_range(
        &self,
        _: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        _: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let target = self.file(target);
        let copy = || {
            let old_size = self.size_of(target.ino)?;
            let copied = self
                .fs
                .copy((self.file(source).ino, from), (target, to), len)?;
            self.cache
                .note_copy(target.node_id, to..to + copied, old_size);
            Ok(copied)
        };
        answer!("copy_file_range", reply, self.mend_cache_after(target, copy()), copied => reply.written(copied as u32));
    }
}

//! A hard drive that sleeps, seeks, has bad sectors, dies and hangs, and logs what it is asked.
//!
//! It is ext4 on a loop device, whose backing file is served over FUSE by a thread of this process.
//! So mendfs meets the kernel's real caches, readahead and retries. It takes root.

// The tests and the benchmarks each use their own part of this.
#![allow(dead_code)]

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo, LockOwner, OpenFlags,
    ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite, Session, SessionACL, WriteFlags,
};
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::mount::{MountFlags, UnmountFlags};
use tempfile::NamedTempFile;

pub const SECTOR_BYTES: u64 = 4096;
/// How long a drive that is dropped waits for the kernel to let go of it.
const DETACH_WAIT: Duration = Duration::from_secs(20);
/// Left to itself, ext4 would go on writing its tables long after it is mounted.
const MKFS_OPTIONS: &str = "-Elazy_itable_init=0,lazy_journal_init=0";
/// It would also go on reading them.
const MOUNT_OPTIONS: &std::ffi::CStr = c"no_prefetch_block_bitmaps";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
    Flush,
}

/// One entry of a drive's log.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub operation: Operation,
    pub offset: u64,
    pub len: u64,
    /// It did not begin where the last one ended.
    pub seeks: bool,
    pub fails: bool,
}

/// Mounted from the start. Dropping it ends its faults, unmounts it and frees its loop device.
pub struct MockDrive {
    mount_point: PathBuf,
    mechanism: Arc<Mechanism>,
    loop_path: PathBuf,
    /// The loop device detaches itself once this is closed and the filesystem is unmounted.
    loop_device: Option<File>,
    /// Disconnected when the FUSE server has ended.
    server_ended: Mutex<mpsc::Receiver<()>>,
}

impl MockDrive {
    /// An empty drive of `bytes`, mounted at `mount_point`, which is made if need be.
    pub fn new(mount_point: &Path, bytes: u64) -> Self {
        let image = NamedTempFile::new().unwrap();
        image.as_file().set_len(bytes).unwrap();
        let block_size = format!("-b{SECTOR_BYTES}");
        let mkfs_options = ["-q", "-I256", &block_size, MKFS_OPTIONS];
        run("mkfs.ext4", &mkfs_options, image.path());

        let mechanism = Arc::new(Mechanism::default());
        let backing = BackingFile::serve(Platter {
            image: image.into_file(),
            bytes,
            mechanism: mechanism.clone(),
        });
        let attach_options = ["--find", "--show", &block_size];
        let loop_path = PathBuf::from(run("losetup", &attach_options, backing.path()).trim());
        let loop_device = File::open(&loop_path);
        // On a device that is open, this takes effect at the last close.
        run("losetup", &["--detach"], &loop_path);

        fs::create_dir_all(mount_point).unwrap();
        let drive = Self {
            mount_point: mount_point.to_owned(),
            mechanism,
            loop_path,
            loop_device: Some(loop_device.unwrap()),
            server_ended: Mutex::new(backing.server_ended),
        };
        drive.mount();
        drive
    }

    pub fn path(&self) -> &Path {
        &self.mount_point
    }

    pub fn mount(&self) {
        let flags = MountFlags::empty();
        rustix::mount::mount(&self.loop_path, self.path(), "ext4", flags, MOUNT_OPTIONS).unwrap();
    }

    /// Fails with `EBUSY` while anyone has a file on it open.
    pub fn unmount(&self) -> std::io::Result<()> {
        Ok(rustix::mount::unmount(self.path(), UnmountFlags::empty())?)
    }

    /// Takes it out of the tree, even if files on it are open.
    pub fn unplug(&self) {
        rustix::mount::unmount(self.path(), UnmountFlags::DETACH).unwrap();
    }

    /// The next request, and so all behind it, waits for `spin_up`.
    pub fn sleep(&self, spin_up: Duration) {
        self.mechanism.state.lock().faults.spin_up = spin_up;
    }

    /// Each request that does not follow the last takes this long.
    pub fn set_seek_time(&self, seek_time: Duration) {
        self.mechanism.state.lock().faults.seek_time = seek_time;
    }

    /// Spoils the sectors that hold `bytes` of `file`. Until one is written, a read that touches it
    /// fails after `delay`. What the kernel has cached of them is still served.
    pub fn spoil(&self, file: &Path, bytes: Range<u64>, delay: Duration) {
        let file = File::open(file).unwrap();
        let sectors: Vec<_> = sectors_of(bytes)
            .map(|block| sector_of(&file, block))
            .collect();
        let faults = &mut self.mechanism.state.lock().faults;
        faults.bad_sectors.extend(sectors);
        faults.bad_sector_delay = delay;
    }

    /// Every request fails from now on.
    pub fn die(&self) {
        self.mechanism.state.lock().faults.is_dead = true;
    }

    /// No request is answered until [`MockDrive::release`].
    pub fn hang(&self) {
        self.hang_after(0);
    }

    /// Answers this many more `requests`, and then hangs.
    pub fn hang_after(&self, requests: u64) {
        self.mechanism.state.lock().faults.answers_left = Some(requests);
    }

    /// Whether a request is waiting for [`MockDrive::release`].
    pub fn is_stuck(&self) -> bool {
        self.mechanism.state.lock().is_stuck
    }

    pub fn release(&self) {
        self.mechanism.state.lock().faults.answers_left = None;
        self.mechanism.changed.notify_all();
    }

    /// Ends every fault and delay at once, even one that is under way.
    pub fn end_faults(&self) {
        self.mechanism.state.lock().faults = Faults::default();
        self.mechanism.changed.notify_all();
    }

    /// The requests since the log was last taken, or the caches dropped.
    pub fn take_log(&self) -> Vec<Request> {
        std::mem::take(&mut self.mechanism.state.lock().log)
    }

    /// Writes back all that is dirty, the journal included.
    pub fn settle(&self) {
        run("fsfreeze", &["--freeze"], self.path());
        run("fsfreeze", &["--unfreeze"], self.path());
    }

    /// Settles the drive, starts its log afresh, and has the kernel forget this drive alone.
    ///
    /// Unlike with `drop_caches` in `/proc`, unused inodes stay. That hides nothing: the only way to
    /// one is through its name, and looking that up reads the drive.
    pub fn drop_caches(&self) {
        // The first pass reads what the second needs, so that the second adds nothing to the log.
        evict_files(self.path());
        self.settle();
        self.take_log();
        evict_files(self.path());
        // Remounting drops every name that is not in use.
        rustix::mount::mount_remount(self.path(), MountFlags::empty(), MOUNT_OPTIONS).unwrap();
        run("blockdev", &["--flushbufs"], &self.loop_path);
        // Remounting has also flushed the drive, which is nobody else's doing.
        let log = &mut self.mechanism.state.lock().log;
        log.retain(|request| request.operation != Operation::Flush);
    }
}

impl Drop for MockDrive {
    fn drop(&mut self) {
        self.end_faults();
        // It may have been unmounted already.
        let _ = rustix::mount::unmount(self.path(), UnmountFlags::DETACH);
        self.loop_device = None;
        // The kernel's last writes need the server, which would end with the process.
        let _ = self.server_ended.lock().recv_timeout(DETACH_WAIT);
    }
}

fn run(program: &str, options: &[&str], path: &Path) -> String {
    let output = Command::new(program).args(options).arg(path).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    assert!(output.status.success(), "{program}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Done by other processes. Any child that another test is starting holds copies of this one's
/// descriptors for a moment, which would keep their names in the cache.
fn evict_files(directory: &Path) {
    const SCRIPT: &str = r#"find "$0" -ignore_readdir_race -type f -size +0 \
        -exec dd if={} iflag=nocache count=0 status=none ';'"#;
    run("sh", &["-c", SCRIPT], directory);
}

fn sectors_of(bytes: Range<u64>) -> Range<u64> {
    bytes.start / SECTOR_BYTES..bytes.end.div_ceil(SECTOR_BYTES)
}

/// Where on its drive a block of a file lies.
#[allow(unsafe_code)]
fn sector_of(file: &File, block: u64) -> u64 {
    const FIBMAP: libc::Ioctl = 1;
    let mut number = libc::c_int::try_from(block).unwrap();
    // SAFETY: FIBMAP reads and writes one `int`, which outlives the call, as the descriptor does.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), FIBMAP, &raw mut number) };
    assert!(result == 0 && number > 0, "block {block} is not stored");
    number as u64
}

#[derive(Default)]
struct Faults {
    spin_up: Duration,
    seek_time: Duration,
    bad_sectors: BTreeSet<u64>,
    bad_sector_delay: Duration,
    is_dead: bool,
    /// `None` unless it is going to hang.
    answers_left: Option<u64>,
}

#[derive(Default)]
struct State {
    faults: Faults,
    head: u64,
    is_stuck: bool,
    log: Vec<Request>,
}

/// Decides how long each request takes, and whether it fails.
#[derive(Default)]
struct Mechanism {
    state: Mutex<State>,
    changed: Condvar,
}

impl Mechanism {
    fn perform(&self, operation: Operation, offset: u64, len: u64) -> Result<(), Errno> {
        let mut state = self.state.lock();
        self.await_release(&mut state);
        let sectors = sectors_of(offset..offset + len);
        let is_unreadable = operation == Operation::Read
            && state.faults.bad_sectors.range(sectors.clone()).count() > 0;
        let request = Request {
            operation,
            offset,
            len,
            seeks: operation != Operation::Flush && offset != state.head,
            fails: is_unreadable || state.faults.is_dead,
        };
        state.log.push(request);
        if operation != Operation::Flush {
            state.head = offset + len;
        }

        self.delay(&mut state, |faults| faults.spin_up);
        state.faults.spin_up = Duration::ZERO;
        if request.seeks {
            self.delay(&mut state, |faults| faults.seek_time);
        }
        if is_unreadable {
            self.delay(&mut state, |faults| faults.bad_sector_delay);
        }
        if request.fails {
            return Err(Errno::EIO);
        }
        if operation == Operation::Write {
            let bad_sectors = &mut state.faults.bad_sectors;
            bad_sectors.retain(|sector| !sectors.contains(sector));
        }
        Ok(())
    }

    fn await_release(&self, state: &mut MutexGuard<'_, State>) {
        while state.faults.answers_left == Some(0) {
            state.is_stuck = true;
            self.changed.wait(state);
        }
        state.is_stuck = false;
        if let Some(answers_left) = &mut state.faults.answers_left {
            *answers_left -= 1;
        }
    }

    /// Waits for as long as a fault says, unless the fault is ended first.
    fn delay(&self, state: &mut MutexGuard<'_, State>, fault: impl Fn(&Faults) -> Duration) {
        let time = fault(&state.faults);
        let lasts = |state: &mut State| !fault(&state.faults).is_zero();
        self.changed.wait_while_for(state, lasts, time);
    }
}

/// The file that a loop device is attached to. It works on after it is unmounted and deleted, so a
/// test that is killed leaves only the drive's own mount behind.
struct BackingFile {
    mount_point: FileMount,
    server_ended: mpsc::Receiver<()>,
}

struct FileMount(NamedTempFile);

impl Drop for FileMount {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(self.0.path(), UnmountFlags::DETACH);
    }
}

impl BackingFile {
    fn serve(platter: Platter) -> Self {
        let mount_point = FileMount(NamedTempFile::new().unwrap());
        let device = File::options().read(true).write(true).open("/dev/fuse");
        let device = device.unwrap();
        let options = format!(
            "fd={},rootmode={:o},user_id=0,group_id=0,allow_other",
            device.as_raw_fd(),
            libc::S_IFREG
        );
        let options = std::ffi::CString::new(options).unwrap();
        let path = mount_point.0.path();
        rustix::mount::mount("mock", path, "fuse", MountFlags::empty(), &*options).unwrap();

        // It has one thread, as a drive has one arm.
        let config = fuser::Config::default();
        let session = Session::from_fd(platter, device.into(), SessionACL::All, config).unwrap();
        let (serving, server_ended) = mpsc::channel();
        std::thread::spawn(move || drop((session.run(), serving)));
        Self {
            mount_point,
            server_ended,
        }
    }

    fn path(&self) -> &Path {
        self.mount_point.0.path()
    }
}

/// A filesystem whose root is one file: the drive's contents.
struct Platter {
    image: File,
    bytes: u64,
    mechanism: Arc<Mechanism>,
}

impl Filesystem for Platter {
    fn getattr(&self, _: &fuser::Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        const VALID_FOR: Duration = Duration::from_secs(24 * 60 * 60);
        const STAT_BLOCK_BYTES: u64 = 512;
        let attributes = FileAttr {
            ino,
            size: self.bytes,
            blocks: self.bytes / STAT_BLOCK_BYTES,
            atime: SystemTime::UNIX_EPOCH,
            mtime: SystemTime::UNIX_EPOCH,
            ctime: SystemTime::UNIX_EPOCH,
            crtime: SystemTime::UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: SECTOR_BYTES as u32,
            flags: 0,
        };
        reply.attr(&VALID_FOR, &attributes);
    }

    fn open(&self, _: &fuser::Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // A cache here would hide requests, and closing must not wait for a drive that hangs.
        let flags = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH;
        reply.opened(FileHandle(0), flags);
    }

    fn read(
        &self,
        _: &fuser::Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = vec![0; len as usize];
        let performed = self.mechanism.perform(Operation::Read, offset, len.into());
        match performed.and_then(|()| Ok(self.image.read_at(&mut bytes, offset)?)) {
            Ok(read) => reply.data(&bytes[..read]),
            Err(error) => reply.error(error),
        }
    }

    fn write(
        &self,
        _: &fuser::Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let len = bytes.len() as u64;
        let performed = self.mechanism.perform(Operation::Write, offset, len);
        match performed.and_then(|()| Ok(self.image.write_all_at(bytes, offset)?)) {
            Ok(()) => reply.written(len as u32),
            Err(error) => reply.error(error),
        }
    }

    fn fsync(&self, _: &fuser::Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        match self.mechanism.perform(Operation::Flush, 0, 0) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error),
        }
    }
}

//! Asynchronous direct I/O, as databases and virtual machines use it.

// The standard library and rustix lack the kernel's asynchronous I/O.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use crate::common::{Lab, meanwhile, noise};

/// The kernel's `struct iocb`, on a little-endian machine.
#[repr(C)]
#[derive(Default)]
struct ControlBlock {
    tag: u64,
    key: u32,
    write_flags: i32,
    operation: u16,
    priority: i16,
    descriptor: i32,
    buffer: u64,
    len: u64,
    offset: i64,
    unused: [u64; 2],
}

const IOCB_CMD_PWRITE: u16 = 1;

struct Submitter(libc::c_ulong);

impl Submitter {
    fn new() -> Self {
        let mut context = 0;
        // SAFETY: the kernel writes one word, to a variable that outlives the call.
        let result = unsafe { libc::syscall(libc::SYS_io_setup, 1, &mut context) };
        assert_eq!(result, 0);
        Self(context)
    }

    /// Submits a write to the start of `file`, and waits until it has completed.
    fn write(&self, file: &File, bytes: &[u8], write_flags: i32) {
        let block = ControlBlock {
            write_flags,
            operation: IOCB_CMD_PWRITE,
            descriptor: file.as_raw_fd(),
            buffer: bytes.as_ptr() as u64,
            len: bytes.len() as u64,
            ..ControlBlock::default()
        };
        let mut event = [0i64; 4];
        // SAFETY: the block, the bytes and the event all live until the write has completed.
        unsafe {
            assert_eq!(libc::syscall(libc::SYS_io_submit, self.0, 1, &&block), 1);
            while libc::syscall(libc::SYS_io_getevents, self.0, 1, 1, &mut event, 0) != 1 {}
        }
        let [_, _, written, _] = event;
        assert_eq!(written, bytes.len() as i64);
    }
}

fn open_direct(lab: &Lab, flags: i32) -> File {
    let mut options = File::options();
    options.write(true).custom_flags(libc::O_DIRECT | flags);
    options.open(lab.file("file")).unwrap()
}

#[test]
fn a_completed_synchronous_write_survives_a_crash() {
    const LEN: usize = 1 << 20;
    let lab = Lab::mounted();
    let submitter = Submitter::new();
    lab.put("file", 0, LEN);
    let ways = [(libc::O_DSYNC, 0), (libc::O_SYNC, 0), (0, libc::RWF_DSYNC)];
    for (seed, (open_flags, write_flags)) in (1..).zip(ways) {
        let file = open_direct(&lab, open_flags);
        submitter.write(&file, &noise(seed, LEN), write_flags);
        lab.stop_with("KILL");
        lab.mount(&[]);
        lab.check("file", seed, LEN);
    }
}

#[test]
fn a_read_that_starts_after_a_write_has_completed_sees_it() {
    const LEN: usize = 640 << 10;
    let lab = Lab::mounted();
    let submitter = Submitter::new();
    let path = lab.file("file");
    fs::write(&path, vec![0; LEN]).unwrap();
    let file = open_direct(&lab, 0);
    let completed = AtomicU8::new(0);
    let check = || {
        let expected = completed.load(SeqCst);
        let oldest = fs::read(&path).unwrap().into_iter().min();
        assert!(oldest >= Some(expected), "read {oldest:?} after {expected}");
    };
    let write_all = || {
        for version in 1..=u8::MAX {
            submitter.write(&file, &vec![version; LEN], 0);
            completed.store(version, SeqCst);
            check();
        }
    };
    meanwhile(|_| drop(fs::read(&path)), write_all);
}

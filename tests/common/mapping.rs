//! A shared mapping that can outlive its descriptor. Closing a descriptor flushes the file, and so does
//! starting a program while one is open, so only such a mapping keeps its pages dirty.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

pub struct Mapping {
    start: *mut libc::c_void,
    len: usize,
}

impl Mapping {
    /// Maps all of a file, and closes it.
    pub fn of(path: impl AsRef<Path>) -> Self {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let len = file.metadata().unwrap().len() as usize;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let anywhere = std::ptr::null_mut();
        // SAFETY: the kernel chooses the address, so no memory that is in use changes.
        let start =
            unsafe { libc::mmap(anywhere, len, access, libc::MAP_SHARED, file.as_raw_fd(), 0) };
        assert_ne!(start, libc::MAP_FAILED);
        Self { start, len }
    }

    /// Makes a file, and dirties so many separate pieces of it that the kernel queues more requests than the
    /// mount has threads. Also returns what the file then holds.
    pub fn scattered(path: impl AsRef<Path>, seed: u64) -> (Self, Vec<u8>) {
        const PIECE: usize = 4096;
        let mut bytes = vec![0; 2048 * PIECE];
        File::create(&path)
            .unwrap()
            .set_len(bytes.len() as u64)
            .unwrap();
        let mapping = Self::of(path);
        for at in (0..bytes.len()).step_by(2 * PIECE) {
            let piece = &mut bytes[at..at + PIECE];
            piece.copy_from_slice(&super::text(seed + at as u64, PIECE));
            mapping.write(at, piece).unwrap();
        }
        (mapping, bytes)
    }

    /// The kernel does the copying, so a page that cannot be had gives `EFAULT` rather than SIGBUS.
    pub fn write(&self, at: usize, bytes: &[u8]) -> io::Result<()> {
        assert!(at + bytes.len() <= self.len);
        let (source, mut sink) = io::pipe()?;
        io::Write::write_all(&mut sink, bytes)?;
        // SAFETY: the target lies within the mapping, and nothing holds a reference into that.
        let copied = unsafe { libc::read(source.as_raw_fd(), self.start.add(at), bytes.len()) };
        match copied == bytes.len() as isize {
            true => Ok(()),
            false => Err(io::Error::last_os_error()),
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        // SAFETY: the range is exactly this mapping.
        match unsafe { libc::msync(self.start, self.len, libc::MS_SYNC) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is exactly this mapping, which is not used again.
        unsafe { libc::munmap(self.start, self.len) };
    }
}

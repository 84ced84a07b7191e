//! The files of a node directory on a real filesystem.

use std::fs;
use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::buffer::spare_capacity;
use rustix::fs::fadvise;
use rustix::io::{Errno, ReadWriteFlags};

use super::disk::{Advice, File};

/// The kernel cuts one request to prefetch down to what the drive takes at a time.
const PREFETCH_STEP: u64 = 512 << 10;
/// The drive gets this much at a time without waiting for a sync, so that it is never idle.
const WRITEBACK_STEP: u64 = 512 << 10;

pub(super) struct OsFile {
    pub file: fs::File,
}

impl File for OsFile {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let at = offset + bytes.len() as u64;
            match rustix::io::pread(&self.file, spare_capacity(&mut bytes), at) {
                Ok(0) => break,
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        bytes.truncate(len);
        Ok(bytes)
    }

    fn read_cached(&self, offset: u64, len: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; len];
        let buffers = &mut [IoSliceMut::new(&mut bytes)];
        let read = rustix::io::preadv2(&self.file, buffers, offset, ReadWriteFlags::NOWAIT);
        (read == Ok(len)).then_some(bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)?;
        let [from, until] =
            [offset, offset + bytes.len() as u64].map(|at| at - at % WRITEBACK_STEP);
        if from < until {
            // Bytes that are not yet written cannot be evicted. This sets the drive to work on them.
            self.advise(from..until, Advice::Evict);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()?;

        // Writes to a deleted file succeed, and are lost.
        if self.file.metadata()?.nlink() == 0 {
            Err(super::disturbed())
        } else {
            Ok(())
        }
    }

    fn advise(&self, range: Range<u64>, advice: Advice) {
        let give = |from: u64, until: u64, advice| {
            let _ = fadvise(&self.file, from, NonZeroU64::new(until - from), advice);
        };
        match advice {
            Advice::Evict => give(range.start, range.end, rustix::fs::Advice::DontNeed),
            Advice::Exact => {
                give(range.start, range.end, rustix::fs::Advice::Random);
                give(range.start, range.end, rustix::fs::Advice::DontNeed);
            }
            Advice::Prefetch => {
                for from in range.clone().step_by(PREFETCH_STEP as usize) {
                    let until = range.end.min(from + PREFETCH_STEP);
                    give(from, until, rustix::fs::Advice::WillNeed);
                }
            }
        }
    }
}

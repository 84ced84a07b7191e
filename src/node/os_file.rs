//! The files of a node directory on a real filesystem.

use std::fs;
use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use rustix::buffer::spare_capacity;
use rustix::fs::fadvise;
use rustix::io::{Errno, ReadWriteFlags};

use super::disk::{Advice, File, Wait};

/// Enough for a flash drive to answer a small read.
const POLL_FOR: Duration = Duration::from_micros(250);
/// The kernel cuts one request to prefetch down to what the drive takes at a time.
const PREFETCH_STEP: u64 = 512 << 10;
/// The drive gets this much at a time without waiting for a sync, so that it is never idle.
const WRITEBACK_STEP: u64 = 512 << 10;

/// Whether polling a drive pays. On a slow one, or under a kernel that starts no read for a caller
/// who will not wait, it is only tried now and then.
#[derive(Default)]
pub(super) struct Polling {
    /// The reads since polling last worked.
    misses: AtomicU32,
}

impl Polling {
    fn is_worth_a_try(&self) -> bool {
        let misses = self.misses.fetch_add(1, Ordering::Relaxed);
        misses < 4 || misses.is_multiple_of(64)
    }

    fn worked(&self) {
        self.misses.store(0, Ordering::Relaxed);
    }
}

pub(super) struct OsFile {
    file: fs::File,
    polling: Arc<Polling>,
}

impl OsFile {
    pub fn new(file: fs::File, polling: Arc<Polling>) -> Self {
        Self { file, polling }
    }

    /// Reads what the cache has, and leaves in `rest` what it has not. `None` if trying again is
    /// of no use.
    fn take_cached(&self, rest: &mut &mut [u8], end: u64) -> Option<()> {
        while !rest.is_empty() {
            let at = end - rest.len() as u64;
            let buffers = &mut [IoSliceMut::new(rest)];
            match rustix::io::preadv2(&self.file, buffers, at, ReadWriteFlags::NOWAIT) {
                Ok(read @ 1..) => *rest = &mut std::mem::take(rest)[read..],
                Err(Errno::AGAIN) => break,
                // Some kernels return 0 before the end of the file, so it proves nothing.
                Ok(0) | Err(_) => return None,
            }
        }
        Some(())
    }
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

    fn read_cached(&self, offset: u64, len: usize, wait: Wait) -> Option<Vec<u8>> {
        let (mut bytes, end) = (vec![0; len], offset + len as u64);
        let mut rest = &mut bytes[..];
        self.take_cached(&mut rest, end)?;
        if !rest.is_empty() && wait == Wait::Briefly && self.polling.is_worth_a_try() {
            // That first try has set the drive to work.
            let began = Instant::now();
            while !rest.is_empty() && began.elapsed() < POLL_FOR {
                std::thread::yield_now();
                self.take_cached(&mut rest, end)?;
            }
            if rest.is_empty() {
                self.polling.worked();
            }
        }
        rest.is_empty().then_some(bytes)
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
            Advice::Prefetch => {
                for from in range.clone().step_by(PREFETCH_STEP as usize) {
                    let until = range.end.min(from + PREFETCH_STEP);
                    give(from, until, rustix::fs::Advice::WillNeed);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_that_may_not_wait_returns_the_right_bytes_or_none() {
        let file = OsFile::new(tempfile::tempfile().unwrap(), Arc::default());
        let bytes: Vec<u8> = (0..3u32 << 20).map(|at| (at % 251) as u8).collect();
        file.write(0, &bytes).unwrap();
        file.sync().unwrap();
        for wait in [Wait::Never, Wait::Briefly] {
            file.advise(0..bytes.len() as u64, Advice::Evict);
            for at in (0..bytes.len() - 9000).step_by(100_003) {
                // So that only the start of what follows is in the cache.
                assert_eq!(file.read(at as u64, 1).unwrap(), bytes[at..][..1]);
                let read = file.read_cached(at as u64, 9000, wait);
                assert!(read.is_none_or(|read| read == bytes[at..][..9000]));
            }
            assert_eq!(file.read_cached(bytes.len() as u64 - 1, 2, wait), None);
        }
    }

    #[test]
    fn a_drive_that_polling_does_not_suit_is_seldom_polled() {
        let polling = Polling::default();
        let tries = (0..6400).filter(|_| polling.is_worth_a_try()).count();
        assert!((100..110).contains(&tries), "{tries}");
        polling.worked();
        assert!(polling.is_worth_a_try() && polling.is_worth_a_try());
    }
}

//! Remembers which reads of a directory's shards were slow to fail, so that they are not made again.
//!
//! A drive tries a bad sector for seconds or minutes, the kernel asks it several times for each read,
//! and nothing else on that drive moves meanwhile. A quick failure is not remembered: trying again
//! costs little, and may succeed.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::MAX_DRIVE_TIMEOUT;
use super::disk::{Advice, File, SECTOR_BYTES};
use crate::clock::Clock;
use crate::layout::ShardId;

const SLOW: Duration = Duration::from_secs(1);
/// A failure is remembered for this many times as long as it took, which bounds the share of the drive's
/// time that one sector can take.
const WAIT_FACTOR: u32 = 200;
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 3600);
/// The oldest entries make way for later ones.
const MAX_ENTRIES: usize = 4096;

pub(super) struct BadSectors {
    clock: Arc<dyn Clock>,
    state: Mutex<State>,
    read_ended: Condvar,
}

#[derive(Default)]
struct State {
    /// The directory that all of this is about.
    directory: u128,
    /// The reads that are under way, each with when it began.
    reading: Vec<(Read, Duration)>,
    /// The reads that were slow to fail, each with when it may be made again.
    failures: VecDeque<(Read, Duration)>,
    /// Shards that the drive could not store when they were last written over.
    incurable: VecDeque<ShardId>,
}

#[derive(Clone, PartialEq, Eq)]
struct Read {
    shard: ShardId,
    range: Range<u64>,
}

impl Read {
    fn overlaps(&self, other: &Self) -> bool {
        self.shard == other.shard
            && self.range.start < other.range.end
            && other.range.start < self.range.end
    }

    fn is_of_one_sector(&self) -> bool {
        self.range.start / SECTOR_BYTES == self.range.end.saturating_sub(1) / SECTOR_BYTES
    }

    /// Whether this read, having failed, shows that `later` is not worth making. Within a long read, single
    /// sectors are still tried, in order to find the bad ones.
    fn rules_out(&self, later: &Self) -> bool {
        self.overlaps(later) && (self.is_of_one_sector() || !later.is_of_one_sector())
    }
}

fn push_bounded<T>(entries: &mut VecDeque<T>, entry: T) {
    entries.push_back(entry);
    if entries.len() > MAX_ENTRIES {
        entries.pop_front();
    }
}

impl BadSectors {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self {
            clock,
            state: Mutex::default(),
            read_ended: Condvar::new(),
        }
    }

    /// Forgets everything, unless it is about this `directory`.
    pub fn keep_only_for(&self, directory: u128) {
        let state = &mut *self.state.lock();
        if std::mem::replace(&mut state.directory, directory) != directory {
            state.failures.clear();
            state.incurable.clear();
        }
    }

    /// Reads `range` of `file`, which is `shard`, or fails at once if that has failed lately.
    fn read(&self, file: &dyn File, shard: ShardId, range: Range<u64>) -> io::Result<Vec<u8>> {
        let len = (range.end - range.start) as usize;
        let read = Read { shard, range };
        let began = self.begin(&read)?;
        let result = file.read(read.range.start, len);

        let now = self.clock.uptime();
        let was_slow_to_fail = result.as_ref().is_err_and(is_medium_error) && now - began >= SLOW;
        if was_slow_to_fail {
            file.advise(read.range.clone(), Advice::Exact);
        }
        let State {
            reading, failures, ..
        } = &mut *self.state.lock();
        let own = (read, began);
        let at = reading.iter().position(|it| *it == own);
        reading.swap_remove(at.expect("only this call removes it"));
        if was_slow_to_fail {
            let wait = ((now - began) * WAIT_FACTOR).min(LONGEST_WAIT);
            push_bounded(failures, (own.0, now + wait));
        }
        self.read_ended.notify_all();
        result
    }

    /// Enters a read as under way, and returns the time. Fails if an earlier one rules it out.
    fn begin(&self, read: &Read) -> io::Result<Duration> {
        let asked_at = self.clock.uptime();
        let mut state = self.state.lock();
        // A slow read of the same bytes may be about to fail, which would save the drive this one.
        let is_ahead =
            |(other, began): &(Read, _)| other.rules_out(read) && *began + SLOW < asked_at;
        let any_is_ahead = |state: &mut State| state.reading.iter().any(is_ahead);
        (self.read_ended).wait_while_for(&mut state, any_is_ahead, MAX_DRIVE_TIMEOUT);

        let now = self.clock.uptime();
        state.failures.retain(|(_, retry_at)| now < *retry_at);
        if state.failures.iter().any(|(it, _)| it.rules_out(read)) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        state.reading.push((read.clone(), now));
        Ok(now)
    }

    /// Whether reading ahead in `shard` could run into a bad sector.
    pub fn any_in(&self, shard: ShardId) -> bool {
        (self.state.lock().failures.iter()).any(|(it, _)| it.shard == shard)
    }

    /// Forgets the failed reads of several sectors that overlap `range`, where salvage has now found the bad ones.
    pub fn note_salvaged(&self, shard: ShardId, range: Range<u64>) {
        let salvaged = Read { shard, range };
        let failures = &mut self.state.lock().failures;
        failures.retain(|(it, _)| !it.overlaps(&salvaged) || it.is_of_one_sector());
    }

    /// Forgets the failures in a `range` that has been written, or that is gone.
    pub fn forget(&self, shard: ShardId, range: Range<u64>) {
        let forgotten = Read { shard, range };
        (self.state.lock().failures).retain(|(it, _)| !it.overlaps(&forgotten));
    }

    pub fn note_incurable(&self, shard: ShardId) {
        push_bounded(&mut self.state.lock().incurable, shard);
    }

    /// Whether `shard` needs a new file. It says so once for each failure.
    pub fn take_incurable(&self, shard: ShardId) -> bool {
        let incurable = &mut self.state.lock().incurable;
        let before = incurable.len();
        incurable.retain(|it| *it != shard);
        incurable.len() < before
    }
}

/// Whether a read or write failed in a way that may concern one sector only. Filesystems with
/// checksums of their own report a mismatch as `EBADMSG`.
pub(super) fn is_medium_error(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EIO | libc::ENODATA | libc::EBADMSG)
    )
}

/// A shard's file, which is read through what is remembered of its bad sectors.
#[derive(Clone, Copy)]
pub(super) struct ShardReader<'a> {
    pub bad_sectors: &'a BadSectors,
    pub file: &'a dyn File,
    pub shard: ShardId,
}

impl ShardReader<'_> {
    pub fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        self.bad_sectors.read(self.file, self.shard, range)
    }
}

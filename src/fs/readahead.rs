//! Keeps the drives ahead of a file that is being read in order. The kernel's own readahead is
//! 128 KiB, a mere three stripes, and only root may raise it.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;
use parking_lot::Mutex;

use super::Fs;
use crate::content::Piece;
use crate::format::Ino;

const STREAMS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const MAX_AHEAD: u64 = 32 << 20;
/// A run shorter than this is not yet a stream.
const MIN_RUN: u64 = 256 << 10;
/// The kernel's requests for one stream can overtake each other by this much.
const SLACK: u64 = 4 << 20;

pub(super) struct Readahead(Mutex<LruCache<Ino, Stream>>);

#[derive(Default)]
struct Stream {
    /// The bytes asked for since the last jump, and the furthest of them.
    run: u64,
    reached: u64,
    prefetched: u64,
}

impl Readahead {
    pub fn new() -> Self {
        Self(Mutex::new(LruCache::new(STREAMS)))
    }

    fn has_prefetched(&self, ino: Ino, read: &Range<u64>) -> bool {
        let covers = |it: &Stream| {
            it.reached <= read.start.saturating_add(SLACK) && read.end <= it.prefetched
        };
        self.0.lock().peek(&ino).is_some_and(covers)
    }

    /// Notes a read, and returns what to fetch ahead of it: further, the longer the run has been.
    fn after(&self, ino: Ino, read: &Range<u64>) -> Option<Range<u64>> {
        let mut streams = self.0.lock();
        let stream = streams.get_or_insert_mut(ino, Stream::default);
        let len = read.end - read.start;
        if read.start.abs_diff(stream.reached) > SLACK.min(4 * len) {
            *stream = Stream::default();
        }
        stream.run += len;
        stream.reached = stream.reached.max(read.end);
        let ahead = stream.run.saturating_mul(4).min(MAX_AHEAD);
        if stream.run < MIN_RUN || stream.prefetched > stream.reached.saturating_add(ahead / 2) {
            return None;
        }
        let wanted = stream.prefetched.max(stream.reached)..stream.reached.saturating_add(ahead);
        stream.prefetched = wanted.end;
        Some(wanted)
    }
}

impl Fs {
    /// Has the drives fetch the `pieces` of a read all at once, and what is likely to be read next.
    pub(super) fn read_ahead(&self, ino: Ino, read: &Range<u64>, pieces: &[Piece], size: u64) {
        if pieces.len() > 1 && !self.readahead.has_prefetched(ino, read) {
            self.content.prefetch(pieces);
        }
        if read.end - read.start >= MIN_RUN / 2 && self.content.note_stream(ino, pieces) {
            self.last_scattered_read.mark(&*self.clock);
        }
        let wanted = (read.end < size).then(|| self.readahead.after(ino, read));
        if let Some(Ok((_, _, pieces))) = wanted.flatten().map(|range| self.pieces(ino, range)) {
            self.content.prefetch(&pieces);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_prefetched_without_gaps_and_random_reads_are_not() {
        let readahead = Readahead::new();
        let step = 128 << 10;
        let wanted: Vec<_> = (0..400)
            .filter_map(|at| readahead.after(Ino(5), &(at * step..(at + 1) * step)))
            .collect();
        assert!(wanted.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert!(wanted.last().unwrap().end >= 400 * step + MAX_AHEAD / 2);

        let scattered = (0..4000u64).map(|at| at * 7919 % 4000 * 4096);
        assert_eq!(
            scattered
                .filter_map(|at| readahead.after(Ino(6), &(at..at + 4096)))
                .count(),
            0
        );
    }
}

//! Prefetching, for buffers that are not in cache. The processor's own stops at every page.

pub(super) const CACHE_LINE: usize = 64;
const NEAR: usize = 256;
const CHUNK: usize = 4096;
/// The levels of the cache: for lines that are needed soon, and for those needed later.
const FIRST_LEVEL: u8 = 1;
const SECOND_LEVEL: u8 = 2;

/// What the loop asks the cache for while it works. It changes no result.
#[derive(Clone, Copy)]
pub(crate) enum Lookahead {
    /// The next few lines of each input. That is enough when many are read side by side.
    Near,
    /// Whatever lies a chunk further on, which is usually the buffer of the next call. A repair
    /// step is over too soon, and reads too few buffers, to hide the wait for its own.
    NextChunk,
}

impl Lookahead {
    #[inline(always)]
    pub(super) fn reading(self, address: *const u8) {
        match self {
            Self::Near => prefetch::<FIRST_LEVEL>(address.wrapping_add(NEAR)),
            Self::NextChunk => prefetch::<SECOND_LEVEL>(address.wrapping_add(CHUNK)),
        }
    }

    #[inline(always)]
    pub(super) fn writing(self, address: *const u8) {
        if let Self::NextChunk = self {
            self.reading(address);
        }
    }
}

/// Fetches a line into that `LEVEL` of the cache.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn prefetch<const LEVEL: u8>(address: *const u8) {
    use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
    // SAFETY: every x86-64 processor has the instruction, and it never faults on any address.
    unsafe {
        if LEVEL == FIRST_LEVEL {
            _mm_prefetch::<_MM_HINT_T0>(address.cast());
        } else {
            _mm_prefetch::<_MM_HINT_T1>(address.cast());
        }
    }
}

/// The distances have been measured only on x86-64.
#[cfg(not(target_arch = "x86_64"))]
fn prefetch<const LEVEL: u8>(_: *const u8) {}

//! Buffers for the benchmark.

/// Equally long buffers that both contestants use in turn, so that neither has luckier memory.
pub struct Shards {
    bytes: Vec<u8>,
    start: usize,
    len: usize,
}

/// Keeps buffers aligned, but off each other's cache sets.
const GAP: usize = 320;

impl Shards {
    pub fn new(count: usize, len: usize) -> Self {
        let noise = |at: usize| {
            ((at as u64)
                .wrapping_pow(2)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                >> 56) as u8
        };
        let bytes: Vec<_> = (0..count * (len + GAP) + 63).map(noise).collect();
        let start = bytes.as_ptr().align_offset(64);
        Self { bytes, start, len }
    }

    pub fn all(&mut self) -> Vec<&mut [u8]> {
        let padded = self.bytes[self.start..].chunks_exact_mut(self.len + GAP);
        padded.map(|shard| &mut shard[..self.len]).collect()
    }
}

pub fn shared<'a>(buffers: &'a [&mut [u8]]) -> Vec<&'a [u8]> {
    buffers.iter().map(|buffer| &**buffer).collect()
}

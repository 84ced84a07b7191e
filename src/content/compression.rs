//! Turns the bytes of a write into what is stored: frames where they pay, and the rest as it is.

use std::borrow::Cow;
use std::ops::{Range, RangeInclusive};
use std::str::FromStr;

use rayon::prelude::*;

use super::{Extents, Piece, Run};
use crate::format::{CHUNK_BYTES, FramePart, Ino, PageForm, frame};
use crate::meta;

/// Half of what the format allows, so that even a write of 128 KiB keeps two cores busy.
const FRAME_BYTES: usize = if cfg!(test) { 8 << 10 } else { 64 << 10 };
/// A frame needs a mapping of its own, and must be unpacked whole. It has to save this many bytes,
/// and one part in so many.
const MIN_SAVED_BYTES: usize = 256;
const MIN_SAVED_DIVISOR: usize = 8;
const LEVELS: RangeInclusive<i32> = 1..=19;

/// The setting `compression`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Compression {
    #[default]
    Off,
    Zstd {
        level: i32,
    },
}

impl FromStr for Compression {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        match &text.to_ascii_lowercase()[..] {
            "off" => Ok(Self::Off),
            "zstd" => Ok(Self::ZSTD),
            other => {
                let level = other.strip_prefix("zstd-").and_then(|it| it.parse().ok());
                let level = level.filter(|level| LEVELS.contains(level)).ok_or(())?;
                Ok(Self::Zstd { level })
            }
        }
    }
}

/// Bytes of a file, in the form in which they go into the log.
pub(crate) struct Packed<'a> {
    pub offset: u64,
    pub bytes: Cow<'a, [u8]>,
    /// Set if they are a frame.
    pub frame: Option<FramePart>,
}

impl<'a> Packed<'a> {
    pub fn plain(offset: u64, bytes: impl Into<Cow<'a, [u8]>>) -> Self {
        Self {
            offset,
            bytes: bytes.into(),
            frame: None,
        }
    }
}

impl Compression {
    pub const ZSTD: Self = Self::Zstd { level: 3 };

    /// Metadata is a good part of what small files take, so it is compressed whenever they are.
    pub fn page_form(self) -> PageForm {
        match self {
            Self::Off => PageForm::Plain,
            Self::Zstd { .. } => PageForm::Compressed,
        }
    }

    /// Packs `bytes`, which a file is to have at `offset`, on all cores. Hold no lock meanwhile.
    pub fn pack(self, offset: u64, bytes: &[u8], shared: SharedBlocks) -> Vec<Packed<'_>> {
        let mut ranges = cut(offset..offset + bytes.len() as u64, shared);
        ranges.retain(|range| may_compress(&bytes[range.clone()]));
        let at = |index: usize| offset + index as u64;
        let frame = |range: &Range<usize>| self.frame(at(range.start), &bytes[range.clone()]);
        let frames: Vec<_> = match &ranges[..] {
            [] | [_] => ranges.iter().map(frame).collect(),
            _ => ranges.par_iter().map(frame).collect(),
        };

        let plain = |range: Range<usize>| {
            (!range.is_empty()).then(|| Packed::plain(at(range.start), &bytes[range]))
        };
        let mut packed = Vec::new();
        let mut done = 0;
        for (range, frame) in ranges.into_iter().zip(frames) {
            if let Some(frame) = frame {
                packed.extend(plain(done..range.start));
                packed.push(frame);
                done = range.end;
            }
        }
        packed.extend(plain(done..bytes.len()));
        packed
    }

    /// `bytes` as one frame, if that pays.
    pub(super) fn frame(self, offset: u64, bytes: &[u8]) -> Option<Packed<'static>> {
        let Self::Zstd { level } = self else {
            return None;
        };
        let to_save = MIN_SAVED_BYTES.max(bytes.len() / MIN_SAVED_DIVISOR);
        Some(Packed {
            offset,
            bytes: frame::pack(bytes, level, bytes.len().checked_sub(to_save)?)?.into(),
            frame: Some(FramePart::whole(bytes.len() as u32)),
        })
    }
}

/// Whether a write shares its first block, and its last, with what is left of an earlier frame, or may
/// come to. No frame is put into such a block. It could otherwise gather the remains of any number, and
/// a read would unpack them all.
#[derive(Clone, Copy, Default)]
pub(crate) struct SharedBlocks {
    first: bool,
    last: bool,
}

impl SharedBlocks {
    /// Those of a `write` to a file of `size`.
    pub fn of(extents: Extents<'_>, ino: Ino, write: Range<u64>, size: u64) -> meta::Result<Self> {
        let before = write.start - write.start % CHUNK_BYTES as u64..write.start;
        let is_cut = |piece: Piece| piece.source.part.is_some_and(|part| !part.is_whole());
        let has_remains = || -> meta::Result<bool> {
            let runs = extents.runs(ino, before, usize::MAX)?;
            Ok(runs.iter().filter_map(Run::written).any(is_cut))
        };
        Ok(Self {
            first: write.start < size || has_remains()?,
            last: write.end < size,
        })
    }
}

/// The parts of a write that may become frames, counted from its start. They end at multiples of their
/// size in the file, as reads do.
fn cut(write: Range<u64>, shared: SharedBlocks) -> Vec<Range<usize>> {
    let [block, frame] = [CHUNK_BYTES, FRAME_BYTES].map(|bytes| bytes as u64);
    let Range { mut start, mut end } = write;
    if shared.first {
        start = start.next_multiple_of(block);
    }
    if shared.last {
        end -= end % block;
    }
    let frames = (start / frame..end.div_ceil(frame))
        .map(|index| start.max(index * frame)..end.min((index + 1) * frame));
    let within = |at: u64| (at - write.start) as usize;
    let frames = frames.filter(|frame| !frame.is_empty());
    frames.map(|it| within(it.start)..within(it.end)).collect()
}

/// False for bytes that look random, and do not repeat. Photos, films and archives are like that,
/// and looking costs far less than letting zstd find out.
fn may_compress(bytes: &[u8]) -> bool {
    const WINDOWS: usize = 16;
    const WINDOW_BYTES: usize = 32;
    const SAMPLE: usize = WINDOWS * WINDOW_BYTES;
    /// Random bytes have one pair in 256 equal. This allows half as many again.
    const MAX_EQUAL_PAIRS: usize = SAMPLE * (SAMPLE - 1) / 2 / 256 * 3 / 2;
    if bytes.len() < SAMPLE {
        return bytes.len() > MIN_SAVED_BYTES;
    }
    let windows = bytes.chunks_exact(bytes.len() / WINDOWS).take(WINDOWS);
    let mut counts = [0u16; 256];
    let mut equal_pairs = 0;
    for byte in windows.flat_map(|window| &window[..WINDOW_BYTES]) {
        equal_pairs += usize::from(counts[usize::from(*byte)]);
        counts[usize::from(*byte)] += 1;
    }
    let (before, end) = bytes.split_at(bytes.len() - size_of::<u64>());
    equal_pairs > MAX_EQUAL_PAIRS || memchr::memmem::find(before, end).is_some()
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    fn noise(len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        rand::rngs::SmallRng::seed_from_u64(1).fill_bytes(&mut bytes);
        bytes
    }

    #[test]
    fn noise_is_not_tried_but_text_and_repeated_noise_are() {
        let noise = noise(4 << 20);
        assert!(!noise.chunks(4096).any(may_compress));
        assert!(may_compress(include_bytes!("compression.rs")));
        for period in [251, 256, 4096, 30_000] {
            assert!(may_compress(&noise[..period].repeat(60_000 / period)));
        }
    }

    #[test]
    fn what_lies_between_frames_stays_in_one_piece() {
        let zeros = vec![0; FRAME_BYTES];
        let bytes = [&zeros[100..], &noise(2 * FRAME_BYTES), &zeros, &[0; 9]].concat();
        let packed = Compression::ZSTD.pack(100, &bytes, SharedBlocks::default());
        let found = packed
            .iter()
            .map(|it| (it.offset as usize, it.frame.is_some()));
        let expected = [
            (100, true),
            (FRAME_BYTES, false),
            (3 * FRAME_BYTES, true),
            (4 * FRAME_BYTES, false),
        ];
        assert_eq!(found.collect::<Vec<_>>(), expected);
        assert_eq!(
            Compression::Off
                .pack(100, &bytes, SharedBlocks::default())
                .len(),
            1
        );
    }

    #[test]
    fn an_overwrite_puts_no_frame_into_a_block_that_keeps_other_bytes() {
        let both = SharedBlocks {
            first: true,
            last: true,
        };
        assert_eq!(cut(100..12_300, both), [3996..8092, 8092..12_188]);
        assert_eq!(cut(100..4000, both), []);
        assert_eq!(
            cut(100..400, SharedBlocks::default()),
            Vec::from_iter(Some(0..300))
        );
    }
}

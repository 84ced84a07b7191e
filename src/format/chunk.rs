//! A chunk: one column's part of a stripe, behind a header that proves what and where it is.
//!
//! The header holds the digest of this chunk and those of the next `parity` columns' chunks. Any
//! `data` columns therefore know every digest of the stripe, and can vouch for a rebuilt chunk.

use twox_hash::XxHash3_64;

use super::{FOOTER_BYTES, PoolId};
use crate::layout::{Column, Position, SegmentId, ShardOffset};

/// The data in a chunk of a full stripe.
pub(crate) const CHUNK_BYTES: usize = 4096;
/// A drive loses this much at a time, and the kernel reads and writes no less.
pub(crate) const SECTOR_BYTES: u64 = 4096;
/// Every payload is a multiple of this, so that any repair plan sends whole bytes.
pub(crate) const WIDTH_STEP: usize = 8;

const VERSION: u8 = 1;
const MAGIC_AND_VERSION: [u8; 3] = [b'm', b'c', VERSION];
const FLAGS_AT: usize = MAGIC_AND_VERSION.len();

/// A header is a row of words. These are the first ones, by position; the digests follow.
const WORD: usize = 4;
const WIDTH_WORD: usize = 1;
const SYNCED_SEGMENT_WORD: usize = 2;
const SYNCED_OFFSET_WORD: usize = 3;
const OWN_DIGEST_WORD: usize = 4;
const FIXED_LEN: usize = OWN_DIGEST_WORD * WORD;

const ENDS_COMMIT: u8 = 1;
const ENDS_SEGMENT: u8 = 2;

/// The CRC-32C of a chunk's payload.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Digest(pub u32);

impl Digest {
    pub fn of(payload: &[u8]) -> Self {
        Self(crc_fast::crc32_iscsi(payload))
    }
}

/// What all chunks of a stripe have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stripe {
    pub at: Position,
    /// Payload bytes in each chunk.
    pub width: usize,
    pub ends_commit: bool,
    pub ends_segment: bool,
    /// How much of the log was durable when this stripe was written.
    pub synced: Position,
}

/// A chunk whose header and payload have both been verified.
#[derive(Clone, Copy)]
pub(crate) struct Chunk<'a> {
    pub stripe: Stripe,
    pub payload: &'a [u8],
    digests: &'a [u8],
}

impl Chunk<'_> {
    /// The digests of the columns in [`ChunkFormat::ring`], in that order.
    pub fn digests(&self) -> impl Iterator<Item = Digest> {
        self.digests
            .as_chunks()
            .0
            .iter()
            .map(|word| Digest(u32::from_le_bytes(*word)))
    }
}

/// How one pool lays out the chunks of one code.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChunkFormat {
    pool: PoolId,
    columns: usize,
    parity: usize,
    is_encrypted: bool,
}

impl ChunkFormat {
    pub fn new(pool: PoolId, data: usize, parity: usize) -> Self {
        Self {
            pool,
            columns: data + parity,
            parity,
            is_encrypted: false,
        }
    }

    /// Makes room for a footer in every payload, if the pool `is_encrypted`.
    pub fn with_encryption(self, is_encrypted: bool) -> Self {
        Self {
            is_encrypted,
            ..self
        }
    }

    pub fn is_encrypted(&self) -> bool {
        self.is_encrypted
    }

    /// The payload of a chunk in a full stripe.
    pub fn full_width(&self) -> usize {
        CHUNK_BYTES + FOOTER_BYTES * usize::from(self.is_encrypted)
    }

    pub fn is_width(&self, width: usize) -> bool {
        (WIDTH_STEP..=self.full_width()).contains(&width) && width.is_multiple_of(WIDTH_STEP)
    }

    pub fn data(&self) -> usize {
        self.columns - self.parity
    }

    pub fn parity(&self) -> usize {
        self.parity
    }

    pub fn header_len(&self) -> usize {
        FIXED_LEN + WORD * (self.parity + 1) + WORD
    }

    /// The bytes that a full stripe takes in each shard.
    pub fn full_len(&self) -> usize {
        self.header_len() + self.full_width()
    }

    pub fn end_of(&self, stripe: &Stripe) -> ShardOffset {
        stripe.at.offset.plus(self.header_len() + stripe.width)
    }

    /// The columns whose digests `column` keeps: itself first.
    pub fn ring(&self, column: Column) -> impl Iterator<Item = Column> + Clone + use<> {
        let columns = self.columns;
        (0..=self.parity).map(move |step| Column::new((column.get() + step) % columns))
    }

    /// Fills `header` for `column`. `digests` is indexed by column.
    pub fn write_header(
        &self,
        header: &mut [u8],
        stripe: &Stripe,
        column: Column,
        digests: &[Digest],
    ) {
        let (covered, checksum) = header.split_at_mut(self.header_len() - WORD);
        covered[..FLAGS_AT].copy_from_slice(&MAGIC_AND_VERSION);
        covered[FLAGS_AT] = u8::from(stripe.ends_commit) * ENDS_COMMIT
            + u8::from(stripe.ends_segment) * ENDS_SEGMENT;
        let fixed = [
            stripe.width as u32,
            stripe.synced.segment.number,
            stripe.synced.offset.0,
        ];
        let words = fixed
            .into_iter()
            .chain(self.ring(column).map(|kept| digests[kept.get()].0));
        for (slot, word) in covered[WORD..].as_chunks_mut().0.iter_mut().zip(words) {
            *slot = word.to_le_bytes();
        }
        checksum.copy_from_slice(&self.checksum(covered, stripe.at, column));
    }

    /// The chunk at the start of `bytes`, if it is the one that `column` should hold `at` there.
    pub fn parse<'a>(&self, bytes: &'a [u8], at: Position, column: Column) -> Option<Chunk<'a>> {
        let (header, rest) = bytes.split_at_checked(self.header_len())?;
        let (covered, checksum) = header.split_last_chunk::<WORD>()?;
        if covered[..FLAGS_AT] != MAGIC_AND_VERSION
            || *checksum != self.checksum(covered, at, column)
        {
            return None;
        }
        let word = |index: usize| u32::from_le_bytes(covered.as_chunks().0[index]);
        let flags = covered[FLAGS_AT];
        let width = word(WIDTH_WORD) as usize;
        let plausible = flags & !(ENDS_COMMIT | ENDS_SEGMENT) == 0 && self.is_width(width);
        let payload = rest.get(..width).filter(|_| plausible)?;
        let stripe = Stripe {
            at,
            width,
            ends_commit: flags & ENDS_COMMIT != 0,
            ends_segment: flags & ENDS_SEGMENT != 0,
            synced: Position {
                segment: SegmentId {
                    number: word(SYNCED_SEGMENT_WORD),
                    ..at.segment
                },
                offset: ShardOffset(word(SYNCED_OFFSET_WORD)),
            },
        };
        let digests = &covered[FIXED_LEN..];
        (Digest::of(payload).0 == word(OWN_DIGEST_WORD)).then_some(Chunk {
            stripe,
            payload,
            digests,
        })
    }

    /// Every sound chunk in `bytes`, which were read from `start`. Damage does not hide what
    /// follows it: a header is valid in one place only, so it can be searched for.
    pub fn scan<'a>(
        &self,
        bytes: &'a [u8],
        start: Position,
        column: Column,
    ) -> impl Iterator<Item = Chunk<'a>> + use<'a> {
        let format = *self;
        let mut skip = 0;
        std::iter::from_fn(move || {
            while let Some(rest) = bytes.get(skip..) {
                if rest.starts_with(&MAGIC_AND_VERSION)
                    && let Some(chunk) = format.parse(rest, start.plus(skip), column)
                {
                    skip += format.header_len() + chunk.stripe.width;
                    return Some(chunk);
                }
                skip += WORD;
            }
            None
        })
    }

    /// The payload of a chunk that has been verified before.
    pub fn verified<'a>(&self, bytes: &'a [u8], stripe: Stripe) -> Chunk<'a> {
        let (header, rest) = bytes.split_at(self.header_len());
        let digests = &header[FIXED_LEN..header.len() - WORD];
        Chunk {
            stripe,
            payload: &rest[..stripe.width],
            digests,
        }
    }

    fn checksum(&self, covered: &[u8], at: Position, column: Column) -> [u8; WORD] {
        let mut place = [0; 34];
        place[..16].copy_from_slice(&self.pool.0);
        place[16..24].copy_from_slice(&at.segment.epoch.0.to_le_bytes());
        place[24..28].copy_from_slice(&at.segment.number.to_le_bytes());
        place[28..32].copy_from_slice(&at.offset.0.to_le_bytes());
        place[32] = column.get() as u8;
        // A crash may leave chunks of a code that no anchor has named. They must not pass for the old one's.
        place[33] = self.data() as u8;
        let place = &place[..place.len() - usize::from(at.segment.epoch.is_of_format_1())];
        (XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(place), covered) as u32).to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::Epoch;

    const SEGMENT: SegmentId = SegmentId {
        epoch: Epoch(9),
        number: 2,
    };

    fn format() -> ChunkFormat {
        ChunkFormat::new(PoolId([7; 16]), 10, 4)
    }

    fn at(offset: usize) -> Position {
        Position {
            segment: SEGMENT,
            offset: ShardOffset::ZERO.plus(offset),
        }
    }

    fn chunk(offset: usize, width: usize) -> Vec<u8> {
        let stripe = Stripe {
            at: at(offset),
            width,
            ends_commit: true,
            ends_segment: false,
            synced: at(0),
        };
        let mut bytes = vec![0x5a; 40 + width];
        let digests = [Digest::of(&bytes[40..]); 14];
        format().write_header(&mut bytes[..40], &stripe, Column::new(3), &digests);
        bytes
    }

    #[test]
    fn a_chunk_is_valid_only_in_its_own_place() {
        let bytes = chunk(80, 64);
        let column = Column::new(3);
        assert_eq!(
            format().parse(&bytes, at(80), column).unwrap().payload,
            [0x5a; 64]
        );

        let other_pool = ChunkFormat::new(PoolId([8; 16]), 10, 4);
        let other_epoch = SegmentId {
            epoch: Epoch(10),
            ..SEGMENT
        };
        assert!(other_pool.parse(&bytes, at(80), column).is_none());
        assert!(format().parse(&bytes, at(84), column).is_none());
        assert!(format().parse(&bytes, at(80), Column::new(4)).is_none());
        for segment in [SEGMENT.next(), other_epoch] {
            assert!(
                format()
                    .parse(&bytes, Position { segment, ..at(80) }, column)
                    .is_none()
            );
        }
    }

    #[test]
    fn every_flipped_bit_is_caught() {
        let good = chunk(0, 64);
        for bit in 0..good.len() * 8 {
            let mut bytes = good.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(
                format().parse(&bytes, at(0), Column::new(3)).is_none(),
                "bit {bit}"
            );
        }
    }

    #[test]
    fn a_scan_finds_the_chunks_beyond_a_destroyed_one() {
        let mut bytes = [chunk(0, 8), chunk(48, 4096), chunk(4184, 16)].concat();
        bytes[48..100].fill(0);
        let found = format().scan(&bytes, at(0), Column::new(3));
        assert_eq!(
            found.map(|chunk| chunk.stripe.at).collect::<Vec<_>>(),
            [at(0), at(4184)]
        );
    }
}

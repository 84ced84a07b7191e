//! A chunk: one node's part of a stripe, behind a header that proves what and where it is.
//!
//! The header holds the digest of this chunk and those of the next `parity` nodes' chunks. Any
//! `data` nodes therefore know every digest of the stripe, and can vouch for a rebuilt chunk.

use twox_hash::XxHash3_64;

use super::{NodeIndex, PoolId, Position, SegmentId, ShardOffset};

/// The payload of a chunk in a full stripe.
pub(crate) const CHUNK_BYTES: usize = 4096;
/// Every payload is a multiple of this, so that any repair plan sends whole bytes.
pub(crate) const WIDTH_STEP: usize = 8;

const MAGIC_AND_VERSION: [u8; 3] = [b'm', b'c', 1];
const FIXED_LEN: usize = 16;
const WORD: usize = 4;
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
    /// The digests of the nodes in [`ChunkFormat::ring`], in that order.
    pub fn digests(&self) -> impl Iterator<Item = Digest> {
        self.digests
            .as_chunks()
            .0
            .iter()
            .map(|word| Digest(u32::from_le_bytes(*word)))
    }
}

/// How one pool lays out its chunks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChunkFormat {
    pool: PoolId,
    nodes: usize,
    parity: usize,
}

impl ChunkFormat {
    pub fn new(pool: PoolId, data: usize, parity: usize) -> Self {
        Self {
            pool,
            nodes: data + parity,
            parity,
        }
    }

    /// The pool's `data` and `parity`.
    pub fn shape(&self) -> (usize, usize) {
        (self.nodes - self.parity, self.parity)
    }

    pub fn header_len(&self) -> usize {
        FIXED_LEN + WORD * (self.parity + 1) + WORD
    }

    /// The bytes that a full stripe takes in each shard.
    pub fn full_len(&self) -> usize {
        self.header_len() + CHUNK_BYTES
    }

    pub fn end_of(&self, stripe: &Stripe) -> ShardOffset {
        stripe.at.offset.plus(self.header_len() + stripe.width)
    }

    /// The nodes whose digests `node` keeps: itself first.
    pub fn ring(&self, node: NodeIndex) -> impl Iterator<Item = NodeIndex> + Clone + use<> {
        let nodes = self.nodes;
        (0..=self.parity).map(move |step| NodeIndex::new((node.get() + step) % nodes))
    }

    /// Fills `header` for `node`. `digests` is indexed by node.
    pub fn write_header(
        &self,
        header: &mut [u8],
        stripe: &Stripe,
        node: NodeIndex,
        digests: &[Digest],
    ) {
        let (covered, checksum) = header.split_at_mut(self.header_len() - WORD);
        covered[..3].copy_from_slice(&MAGIC_AND_VERSION);
        covered[3] = u8::from(stripe.ends_commit) * ENDS_COMMIT
            + u8::from(stripe.ends_segment) * ENDS_SEGMENT;
        let fixed = [
            stripe.width as u32,
            stripe.synced.segment.number,
            stripe.synced.offset.0,
        ];
        let words = fixed
            .into_iter()
            .chain(self.ring(node).map(|kept| digests[kept.get()].0));
        for (slot, word) in covered[WORD..].as_chunks_mut().0.iter_mut().zip(words) {
            *slot = word.to_le_bytes();
        }
        checksum.copy_from_slice(&self.checksum(covered, stripe.at, node));
    }

    /// The chunk at the start of `bytes`, if it is the one that `node` should hold `at` there.
    pub fn parse<'a>(&self, bytes: &'a [u8], at: Position, node: NodeIndex) -> Option<Chunk<'a>> {
        let (header, rest) = bytes.split_at_checked(self.header_len())?;
        let (covered, checksum) = header.split_last_chunk::<WORD>()?;
        if covered[..3] != MAGIC_AND_VERSION || *checksum != self.checksum(covered, at, node) {
            return None;
        }
        let word = |index: usize| u32::from_le_bytes(covered.as_chunks().0[index]);
        let (flags, width) = (covered[3], word(1) as usize);
        let plausible = flags & !(ENDS_COMMIT | ENDS_SEGMENT) == 0
            && (WIDTH_STEP..=CHUNK_BYTES).contains(&width)
            && width.is_multiple_of(WIDTH_STEP);
        let payload = rest.get(..width).filter(|_| plausible)?;
        let stripe = Stripe {
            at,
            width,
            ends_commit: flags & ENDS_COMMIT != 0,
            ends_segment: flags & ENDS_SEGMENT != 0,
            synced: Position {
                segment: SegmentId {
                    number: word(2),
                    ..at.segment
                },
                offset: ShardOffset(word(3)),
            },
        };
        let digests = &covered[FIXED_LEN..];
        (Digest::of(payload).0 == word(4)).then_some(Chunk {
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
        node: NodeIndex,
    ) -> impl Iterator<Item = Chunk<'a>> + use<'a> {
        let (format, mut skip) = (*self, 0);
        std::iter::from_fn(move || {
            while let Some(rest) = bytes.get(skip..) {
                if rest.starts_with(&MAGIC_AND_VERSION) {
                    let at = Position {
                        offset: start.offset.plus(skip),
                        ..start
                    };
                    if let Some(chunk) = format.parse(rest, at, node) {
                        skip += format.header_len() + chunk.stripe.width;
                        return Some(chunk);
                    }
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

    fn checksum(&self, covered: &[u8], at: Position, node: NodeIndex) -> [u8; WORD] {
        let mut place = [0; 33];
        place[..16].copy_from_slice(&self.pool.0);
        place[16..24].copy_from_slice(&at.segment.epoch.0.to_le_bytes());
        place[24..28].copy_from_slice(&at.segment.number.to_le_bytes());
        place[28..32].copy_from_slice(&at.offset.0.to_le_bytes());
        place[32] = node.get() as u8;
        (XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(&place), covered) as u32).to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::node::Epoch;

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
        format().write_header(&mut bytes[..40], &stripe, NodeIndex::new(3), &digests);
        bytes
    }

    #[test]
    fn a_chunk_is_valid_only_in_its_own_place() {
        let (bytes, node) = (chunk(80, 64), NodeIndex::new(3));
        assert_eq!(
            format().parse(&bytes, at(80), node).unwrap().payload,
            [0x5a; 64]
        );

        let other_pool = ChunkFormat::new(PoolId([8; 16]), 10, 4);
        let other_epoch = SegmentId {
            epoch: Epoch(10),
            ..SEGMENT
        };
        assert!(other_pool.parse(&bytes, at(80), node).is_none());
        assert!(format().parse(&bytes, at(84), node).is_none());
        assert!(format().parse(&bytes, at(80), NodeIndex::new(4)).is_none());
        for segment in [SEGMENT.next(), other_epoch] {
            assert!(
                format()
                    .parse(&bytes, Position { segment, ..at(80) }, node)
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
                format().parse(&bytes, at(0), NodeIndex::new(3)).is_none(),
                "bit {bit}"
            );
        }
    }

    #[test]
    fn a_scan_finds_the_chunks_beyond_a_destroyed_one() {
        let mut bytes = [chunk(0, 8), chunk(48, 4096), chunk(4184, 16)].concat();
        bytes[48..100].fill(0);
        let found = format().scan(&bytes, at(0), NodeIndex::new(3));
        assert_eq!(
            found.map(|chunk| chunk.stripe.at).collect::<Vec<_>>(),
            [at(0), at(4184)]
        );
    }
}

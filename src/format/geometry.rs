//! How the bytes of the log are cut into stripes, and the addresses of data within them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{CHUNK_BYTES, ChunkFormat, DecodeError, Digest, PoolId, Stripe};
use crate::code::Code;
use crate::layout::{Coding, Layout, NodeIndex, NodeSet, Position, SegmentId};
use crate::simd::LinearMap;

/// A run of bytes in the log. Every stripe that it touches is full, except perhaps the last, so
/// its bytes can be found without an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Extent {
    /// The stripe that holds the first byte.
    pub stripe: Position,
    /// How much of that stripe's data comes before it.
    pub skip: u32,
    pub len: u32,
}

impl Extent {
    pub fn segment(&self) -> SegmentId {
        self.stripe.segment
    }
}

/// The same bytes in different stripes: metadata outlives a stripe that is beyond repair.
pub(crate) type Twins = [Extent; 2];

/// A code, the size of the chunks that go with it, and how much of each chunk extents count.
pub(crate) struct Geometry {
    pub coding: Arc<Coding>,
    pub chunks: ChunkFormat,
    chunk_bytes: usize,
    /// Only an encrypted pool has one that differs. See [`Geometry::as_stored`].
    stored: Option<Arc<Self>>,
}

impl Geometry {
    pub fn new(pool: PoolId, code: Code) -> Self {
        Self {
            chunks: ChunkFormat::new(pool, code.data(), code.parity()),
            coding: Arc::new(Coding::new(code)),
            chunk_bytes: CHUNK_BYTES,
            stored: None,
        }
    }

    pub fn with_encryption(self, is_encrypted: bool) -> Self {
        let chunks = self.chunks.with_encryption(is_encrypted);
        let stored = is_encrypted.then(|| Self {
            coding: self.coding.clone(),
            chunks,
            chunk_bytes: chunks.full_width(),
            stored: None,
        });
        Self {
            chunks,
            stored: stored.map(Arc::new),
            ..self
        }
    }

    /// The geometry in which all of a payload is data. It serves what must be read without the key.
    pub fn as_stored(self: &Arc<Self>) -> &Arc<Self> {
        self.stored.as_ref().unwrap_or(self)
    }

    /// The data in a chunk of a full stripe.
    pub fn chunk_bytes(&self) -> usize {
        self.chunk_bytes
    }

    /// The end of each payload that is not data.
    pub fn footer_len(&self) -> usize {
        self.chunks.full_width() - self.chunk_bytes
    }

    /// The layout that is stored as `nodes`. No nodes stands for column `i` on node `i`.
    pub fn layout(&self, nodes: &[NodeIndex]) -> Result<Layout, DecodeError> {
        if nodes.is_empty() {
            return Ok(Layout::in_order(self.data(), NodeSet::first(self.width())));
        }
        Layout::new(self.data(), nodes)
            .filter(|layout| self.fits(layout))
            .ok_or(DecodeError::Damaged("layout of a segment"))
    }

    pub fn fits(&self, layout: &Layout) -> bool {
        (layout.data(), layout.width()) == (self.data(), self.width())
    }

    pub fn width(&self) -> usize {
        self.coding.width()
    }

    pub fn data(&self) -> usize {
        self.coding.data()
    }

    pub fn parity(&self) -> usize {
        self.coding.parity()
    }

    /// The data in a full stripe.
    pub fn stripe_bytes(&self) -> usize {
        self.data() * self.chunk_bytes
    }

    /// The data that `shard_bytes` in every column can hold.
    pub fn data_in(&self, shard_bytes: u64) -> u64 {
        let data = u128::from(shard_bytes) * self.stripe_bytes() as u128;
        (data / self.chunks.full_len() as u128)
            .try_into()
            .unwrap_or(u64::MAX)
    }

    /// Writes a stripe's `data` as one chunk for each column, header and all, into `chunks`, which
    /// is indexed by column.
    pub fn encode(
        &self,
        encoder: &LinearMap,
        stripe: &Stripe,
        data: &[u8],
        chunks: &mut [&mut [u8]],
    ) {
        let header_len = self.chunks.header_len();
        let turn = self.coding.column_at(stripe.at.segment, 0).get();
        let inputs: Vec<_> = data.chunks_exact(stripe.width).collect();
        let mut payloads: Vec<_> = chunks
            .iter_mut()
            .map(|chunk| &mut chunk[header_len..])
            .collect();
        payloads.rotate_left(turn);
        let (copies, parity) = payloads.split_at_mut(self.data());
        for (copy, input) in copies.iter_mut().zip(&inputs) {
            copy.copy_from_slice(input);
        }
        encoder.apply(&inputs, parity);

        let digests: Vec<_> = chunks
            .iter()
            .map(|chunk| Digest::of(&chunk[header_len..]))
            .collect();
        for (column, chunk) in self.coding.columns().iter().zip(chunks) {
            self.chunks
                .write_header(&mut chunk[..header_len], stripe, column, &digests);
        }
    }

    /// The `len` bytes of `extent` that follow its first `from`.
    pub fn slice(&self, extent: Extent, from: u32, len: u32) -> Extent {
        let skip = extent.skip as usize + from as usize;
        Extent {
            stripe: self.stripes_on(extent.stripe, skip / self.stripe_bytes()),
            skip: (skip % self.stripe_bytes()) as u32,
            len,
        }
    }

    /// The one extent that is `first` and then `second`, if they lie end to end.
    pub fn join(&self, first: Extent, second: Extent) -> Option<Extent> {
        let len = first.len.checked_add(second.len)?;
        (self.slice(first, first.len, second.len) == second).then_some(Extent { len, ..first })
    }

    /// All the data of a stripe.
    pub fn extent_of(&self, stripe: &Stripe) -> Extent {
        Extent {
            stripe: stripe.at,
            skip: 0,
            len: (stripe.width.saturating_sub(self.footer_len()) * self.data()) as u32,
        }
    }

    /// The last stripe that holds any of `extent`.
    pub fn last_stripe(&self, extent: Extent) -> Position {
        self.slice(extent, extent.len.saturating_sub(1), 0).stripe
    }

    /// The position `count` full stripes after `at`.
    pub fn stripes_on(&self, at: Position, count: usize) -> Position {
        at.plus(count.saturating_mul(self.chunks.full_len()))
    }

    /// Where the stripe after this one begins.
    pub fn after(&self, stripe: &Stripe) -> Position {
        if stripe.ends_segment {
            Position::start_of(stripe.at.segment.next())
        } else {
            stripe.at.at(self.chunks.end_of(stripe))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn geometry(data: usize, parity: usize) -> Geometry {
        Geometry::new(PoolId([1; 16]), Code::new(data, parity).unwrap())
    }

    #[test]
    fn slices_of_an_extent_join_up_again() {
        let geometry = geometry(10, 4);
        let whole = Extent {
            stripe: Position::default(),
            skip: 100,
            len: 100_000,
        };
        for cut in [1, 40_860, 81_821] {
            let head = geometry.slice(whole, 0, cut);
            let tail = geometry.slice(whole, cut, 100_000 - cut);
            assert_eq!(geometry.join(head, tail), Some(whole));
            assert_eq!(geometry.join(tail, head), None);
        }
    }
}

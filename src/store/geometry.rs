//! Where the bytes of the log lie: stripes, their nodes, and the addresses of data within them.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::code::Code;
use crate::node::{
    CHUNK_BYTES, ChunkFormat, Digest, NodeIndex, NodeSet, PoolId, Position, SegmentId, Stripe,
};
use crate::simd::LinearMap;

const CACHED_MAPS: NonZeroUsize = NonZeroUsize::new(128).unwrap();

/// A run of bytes in the log. Every stripe that it touches is full, except perhaps the last, so
/// its bytes can be found without an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

type KnownAndWanted = (Vec<usize>, Vec<usize>);

pub(crate) struct Geometry {
    pub code: Code,
    pub format: ChunkFormat,
    maps: Mutex<LruCache<KnownAndWanted, Arc<LinearMap>>>,
}

impl Geometry {
    pub fn new(pool: PoolId, code: Code) -> Self {
        let format = ChunkFormat::new(pool, code.data(), code.parity());
        Self {
            code,
            format,
            maps: Mutex::new(LruCache::new(CACHED_MAPS)),
        }
    }

    pub fn data(&self) -> usize {
        self.code.data()
    }

    pub fn parity(&self) -> usize {
        self.code.parity()
    }

    pub fn nodes(&self) -> usize {
        self.code.nodes()
    }

    pub fn all(&self) -> NodeSet {
        NodeSet::first(self.nodes())
    }

    /// How many nodes a write must reach. It keeps one to spare where the code has two, and is
    /// more than `parity`, so that any `data` nodes include one that saw the newest write.
    pub fn quorum(&self) -> usize {
        (self.data() + usize::from(self.parity() > 1)).max(self.parity() + 1)
    }

    /// The data in a full stripe.
    pub fn stripe_bytes(&self) -> usize {
        self.data() * CHUNK_BYTES
    }

    /// The data that `shard_bytes` on every node can hold.
    pub fn data_in(&self, shard_bytes: u64) -> u64 {
        let data = u128::from(shard_bytes) * self.stripe_bytes() as u128;
        (data / self.format.full_len() as u128)
            .try_into()
            .unwrap_or(u64::MAX)
    }

    /// The node that holds a segment's `slot`th chunks: data first, then parity. The order turns
    /// from segment to segment, so that reads fall on all nodes alike.
    pub fn node_at(&self, segment: SegmentId, slot: usize) -> NodeIndex {
        let nodes = self.nodes() as u64;
        let turn = segment.epoch.0 % nodes + u64::from(segment.number);
        NodeIndex::new(((turn + slot as u64) % nodes) as usize)
    }

    pub fn slots(&self, segment: SegmentId) -> impl Iterator<Item = NodeIndex> + Clone + '_ {
        (0..self.nodes()).map(move |slot| self.node_at(segment, slot))
    }

    /// The map from the chunks of `known` nodes to those of `wanted` ones.
    pub fn interpolator(&self, known: &[NodeIndex], wanted: &[NodeIndex]) -> Arc<LinearMap> {
        let positions = |nodes: &[NodeIndex]| nodes.iter().map(|node| node.get()).collect();
        let key: KnownAndWanted = (positions(known), positions(wanted));
        if let Some(map) = self.maps.lock().get(&key) {
            return map.clone();
        }
        let map = Arc::new(self.code.interpolator(&key.0, &key.1));
        self.maps.lock().put(key, map.clone());
        map
    }

    /// The map from a segment's data chunks to its parity chunks, both in slot order.
    pub fn encoder(&self, segment: SegmentId) -> Arc<LinearMap> {
        let slots: Vec<_> = self.slots(segment).collect();
        self.interpolator(&slots[..self.data()], &slots[self.data()..])
    }

    /// Writes a stripe's `data` as one chunk for each node, header and all, into `chunks`, which
    /// is indexed by node.
    pub fn encode(
        &self,
        encoder: &LinearMap,
        stripe: &Stripe,
        data: &[u8],
        chunks: &mut [&mut [u8]],
    ) {
        let header_len = self.format.header_len();
        let turn = self.node_at(stripe.at.segment, 0).get();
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
        for (node, chunk) in self.all().iter().zip(chunks) {
            self.format
                .write_header(&mut chunk[..header_len], stripe, node, &digests);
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
            len: (stripe.width * self.data()) as u32,
        }
    }

    /// The last stripe that holds any of `extent`.
    pub fn last_stripe(&self, extent: Extent) -> Position {
        self.slice(extent, extent.len.saturating_sub(1), 0).stripe
    }

    /// The position `count` full stripes after `at`.
    pub fn stripes_on(&self, at: Position, count: usize) -> Position {
        Position {
            offset: at.offset.plus(count.saturating_mul(self.format.full_len())),
            ..at
        }
    }

    /// Where the stripe after this one begins.
    pub fn after(&self, stripe: &Stripe) -> Position {
        if stripe.ends_segment {
            Position::start_of(stripe.at.segment.next())
        } else {
            Position {
                offset: self.format.end_of(stripe),
                ..stripe.at
            }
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
    fn any_readable_set_of_nodes_meets_any_quorum() {
        for (data, parity, quorum) in [(10, 4, 11), (4, 1, 4), (1, 1, 2), (2, 2, 3), (2, 4, 5)] {
            assert_eq!(geometry(data, parity).quorum(), quorum);
            assert!(quorum + data > data + parity);
        }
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
            let (head, tail) = (
                geometry.slice(whole, 0, cut),
                geometry.slice(whole, cut, 100_000 - cut),
            );
            assert_eq!(geometry.join(head, tail), Some(whole));
            assert_eq!(geometry.join(tail, head), None);
        }
    }
}

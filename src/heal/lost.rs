//! The parts of the log that too few nodes have.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::format::ChunkFormat;
use crate::layout::{SegmentId, ShardOffset};

/// By segment: each range is one stripe, or a gap in which no node has any chunk.
#[derive(Clone, Debug, Default)]
pub(crate) struct LostStripes(pub BTreeMap<SegmentId, Vec<Range<ShardOffset>>>);

impl LostStripes {
    /// Nothing says where the stripes of a gap began, so it counts as the fewest that would fill it.
    pub fn count(&self, format_of: impl Fn(SegmentId) -> ChunkFormat) -> usize {
        let stripes_in = |(id, ranges): (&SegmentId, &Vec<Range<ShardOffset>>)| {
            let full_len = format_of(*id).full_len();
            let stripes = ranges
                .iter()
                .map(|it| it.end.since(it.start).div_ceil(full_len));
            stripes.sum::<usize>()
        };
        self.0.iter().map(stripes_in).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::PoolId;

    #[test]
    fn a_gap_counts_as_many_stripes_as_it_spans() {
        let format = ChunkFormat::new(PoolId([0; 16]), 10, 4);
        let at = |stripes: usize| ShardOffset::ZERO.plus(stripes * format.full_len());
        let narrow = at(9)..at(9).plus(48);
        let lost = LostStripes([(SegmentId::default(), vec![at(1)..at(8), narrow])].into());
        assert_eq!(lost.count(|_| format), 8);
    }
}

//! Lists of stripes, as runs. A window of full stripes takes a few bytes.

use std::io;

use serde::{Deserialize, Serialize};

use super::{MAX_SPAN_BYTES, invalid};
use crate::format::{ChunkFormat, Stripe};
use crate::layout::{Position, SegmentId, ShardOffset};

/// Stripes of one segment, in order. Both ends know which segment.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct StripeRuns(Vec<Run>);

/// Stripes that lie end to end, and differ in nothing else.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Run {
    /// From the end of the run before, or from the start of the shard.
    gap: u32,
    count: u32,
    width: u16,
    ends_commit: bool,
    ends_segment: bool,
    /// The segment's number and the offset. The epoch is the stripe's own.
    synced: (u32, ShardOffset),
}

impl StripeRuns {
    pub fn new(stripes: &[Stripe], format: &ChunkFormat) -> Self {
        let continues = |last: &Stripe, next: &Stripe| {
            *next
                == Stripe {
                    at: Position {
                        offset: format.end_of(last),
                        ..last.at
                    },
                    ..*last
                }
        };
        let mut end = ShardOffset::ZERO;
        let runs = stripes.chunk_by(continues).map(|run| {
            let first = run[0];
            let last = run[run.len() - 1];
            let gap = first.at.offset.since(end) as u32;
            end = format.end_of(&last);
            Run {
                gap,
                count: run.len() as u32,
                width: first.width as u16,
                ends_commit: first.ends_commit,
                ends_segment: first.ends_segment,
                synced: (first.synced.segment.number, first.synced.offset),
            }
        });
        Self(runs.collect())
    }

    /// Fails unless they are stripes that one window could hold.
    pub fn expand(&self, segment: SegmentId, format: &ChunkFormat) -> io::Result<Vec<Stripe>> {
        let mut stripes = Vec::new();
        let mut offset = ShardOffset::ZERO;
        let mut total = 0u64;
        for run in &self.0 {
            let width = usize::from(run.width);
            let len = u64::from(run.count) * (format.header_len() + width) as u64;
            total += len;
            offset = offset.plus(run.gap as usize);
            let possible = format.is_width(width)
                && total <= MAX_SPAN_BYTES as u64
                && offset.bytes() + len < u32::MAX.into();
            if !possible {
                return Err(invalid("an impossible list of stripes"));
            }
            let (number, synced) = run.synced;
            for _ in 0..run.count {
                let stripe = Stripe {
                    at: Position { segment, offset },
                    width,
                    ends_commit: run.ends_commit,
                    ends_segment: run.ends_segment,
                    synced: Position {
                        segment: SegmentId { number, ..segment },
                        offset: synced,
                    },
                };
                offset = format.end_of(&stripe);
                stripes.push(stripe);
            }
        }
        Ok(stripes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{CHUNK_BYTES, PoolId};

    fn format() -> ChunkFormat {
        ChunkFormat::new(PoolId([1; 16]), 10, 4)
    }

    #[test]
    fn a_thousand_stripes_with_a_gap_and_a_short_end_take_a_few_bytes() {
        let stripe = |index: usize| Stripe {
            at: Position {
                offset: ShardOffset::ZERO.plus(index * format().full_len()),
                ..Position::default()
            },
            width: if index == 1000 { 24 } else { CHUNK_BYTES },
            ends_commit: index == 1000,
            ends_segment: false,
            synced: Position::default(),
        };
        let stripes: Vec<_> = (3..=1000)
            .filter(|index| *index != 500)
            .map(stripe)
            .collect();
        let runs = StripeRuns::new(&stripes, &format());
        assert!(crate::format::encoding::encode(&runs).len() < 48);
        assert_eq!(
            runs.expand(SegmentId::default(), &format()).unwrap(),
            stripes
        );
    }

    #[test]
    fn runs_that_no_window_could_hold_are_refused() {
        for (gap, count, width) in [
            (0, 1, 0),
            (0, 1, 12),
            (0, 1, 4104),
            (0, u32::MAX, 8),
            (u32::MAX - 8, 1, 8),
        ] {
            let run = Run {
                gap,
                count,
                width,
                ends_commit: false,
                ends_segment: false,
                synced: (0, ShardOffset::ZERO),
            };
            assert!(
                StripeRuns(vec![run])
                    .expand(SegmentId::default(), &format())
                    .is_err(),
                "{run:?}"
            );
        }
    }
}

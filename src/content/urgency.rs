//! How badly space is wanted, and so how much waste is left alone.

use super::Content;

/// Less waste than this is not worth a checkpoint, unless room is short.
const MIN_WASTE: u64 = 512 << 10;
const MIN_WASTE_WHEN_SHORT: u64 = 128 << 10;
/// With less room than this, that much waste shows in `df`.
const CRAMPED_BYTES: u64 = 16 * MIN_WASTE;
/// While files are being written, a round must be worth this many segments.
const MIN_SEGMENTS_WHEN_BUSY: u64 = 2;
/// One byte of waste is tolerated for this many that are wanted.
pub(super) const LIVE_PER_WASTE: u64 = 10;
const LIVE_PER_WASTE_WHEN_FULL: u64 = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Files are being written. What is moved now may well be overwritten soon.
    Busy,
    Idle,
    /// Idle, with so little room that small amounts matter.
    Cramped,
    /// A write is waiting for room.
    Full,
    /// A change that a full pool must allow is waiting for room.
    Promised,
}

impl Urgency {
    pub(super) fn given_room(self, content: &Content) -> Self {
        match self {
            Self::Idle if content.available_bytes() < CRAMPED_BYTES => Self::Cramped,
            other => other,
        }
    }

    pub(super) fn can_wait(self) -> bool {
        matches!(self, Self::Busy | Self::Idle | Self::Cramped)
    }

    /// The waste that may stay, in a pool that now has `waste`.
    pub(super) fn tolerated(self, content: &Content, waste: u64) -> u64 {
        let live = content.log.stored_bytes().saturating_sub(waste);
        match self {
            Self::Busy => (live.min(content.available_bytes())).max(live / LIVE_PER_WASTE),
            Self::Idle | Self::Cramped => live / LIVE_PER_WASTE,
            Self::Full => live / LIVE_PER_WASTE_WHEN_FULL,
            Self::Promised => 0,
        }
    }

    pub(super) fn waste_worth_a_round(self, content: &Content) -> u64 {
        match self {
            Self::Busy => MIN_SEGMENTS_WHEN_BUSY * content.log.segment_bytes(),
            Self::Idle => MIN_WASTE,
            Self::Cramped | Self::Full | Self::Promised => MIN_WASTE_WHEN_SHORT,
        }
    }

    /// Whether to make waste of the tree's unused pages, in a pool that now has `waste`.
    pub(super) fn calls_for_squeezing(self, content: &Content, waste: u64) -> bool {
        let is_short_of_room = match self {
            Self::Busy | Self::Idle => false,
            // A pool that is only read is not written to.
            Self::Cramped => content.changes() > 0,
            Self::Full | Self::Promised => true,
        };
        // If the old tree were tolerated as waste, room would be lost rather than won.
        is_short_of_room && content.meta.tree_bytes() > self.tolerated(content, waste)
    }
}

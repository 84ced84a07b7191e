//! Where some bytes of a file are stored: as they are, or within a frame.

use serde::{Deserialize, Serialize};

use super::frame::MAX_FRAME_BYTES;
use super::{Extent, Geometry};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Source {
    /// The bytes themselves, or the whole frame that has them.
    pub extent: Extent,
    pub part: Option<FramePart>,
}

/// Which of a frame's bytes are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FramePart {
    /// What the frame unpacks to.
    pub unpacked: u32,
    pub skip: u32,
    pub len: u32,
}

impl FramePart {
    pub fn whole(unpacked: u32) -> Self {
        Self {
            unpacked,
            skip: 0,
            len: unpacked,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.len == self.unpacked
    }

    /// Whether it can be a part of a frame that takes `extent`.
    pub(super) fn fits(&self, extent: Extent) -> bool {
        let end = self.skip.saturating_add(self.len);
        (1..=self.unpacked).contains(&extent.len)
            && end <= self.unpacked
            && self.unpacked <= MAX_FRAME_BYTES
    }
}

impl Source {
    pub fn plain(extent: Extent) -> Self {
        Self { extent, part: None }
    }

    /// The bytes of the file.
    pub fn len(&self) -> u32 {
        self.part.map_or(self.extent.len, |part| part.len)
    }

    /// The bytes of the log that count as its own. A frame is divided among its parts in proportion,
    /// so that however one is cut, the shares of the pieces add up to its share.
    pub fn stored_len(&self) -> u32 {
        let Some(part) = self.part else {
            return self.extent.len;
        };
        let share = |at: u32| u64::from(at) * u64::from(self.extent.len) / u64::from(part.unpacked);
        (share(part.skip + part.len) - share(part.skip)) as u32
    }

    /// The `len` bytes that follow the first `from`.
    pub fn slice(&self, geometry: &Geometry, from: u32, len: u32) -> Self {
        let Some(part) = self.part else {
            return Self::plain(geometry.slice(self.extent, from, len));
        };
        let skip = part.skip + from;
        Self {
            part: Some(FramePart { skip, len, ..part }),
            ..*self
        }
    }

    /// The one source that is this and then `next`, if there can be one.
    pub fn join(&self, geometry: &Geometry, next: &Self) -> Option<Self> {
        let len = self.len().checked_add(next.len())?;
        let follows = self.slice(geometry, self.len(), next.len()) == *next;
        follows.then(|| self.slice(geometry, 0, len))
    }
}

/// What the frames hold that files refer to, and what they take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FrameTotals {
    pub unpacked: u64,
    pub stored: u64,
}

impl FrameTotals {
    /// Counts a source in, or with a `sign` of -1 out.
    pub fn count(&mut self, source: &Source, sign: i64) {
        if source.part.is_some() {
            let add = |total: u64, len: u32| total.saturating_add_signed(sign * i64::from(len));
            self.unpacked = add(self.unpacked, source.len());
            self.stored = add(self.stored, source.stored_len());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Code;
    use crate::format::PoolId;
    use crate::layout::Position;

    #[test]
    fn the_parts_of_a_frame_join_up_again_and_share_all_that_it_takes() {
        let geometry = Geometry::new(PoolId([1; 16]), Code::new(4, 2).unwrap());
        let whole = Source {
            extent: Extent {
                stripe: Position::default(),
                skip: 7,
                len: 1001,
            },
            part: Some(FramePart::whole(65_536)),
        };
        for cut in [1, 66, 4096, 65_535] {
            let head = whole.slice(&geometry, 0, cut);
            let tail = whole.slice(&geometry, cut, 65_536 - cut);
            assert_eq!(head.stored_len() + tail.stored_len(), 1001);
            assert_eq!(head.join(&geometry, &tail), Some(whole));
            assert_eq!(tail.join(&geometry, &head), None);
        }
    }
}

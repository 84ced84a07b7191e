//! A commit: a journal record, and the trailer that says where in the log it begins.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Extent;
use super::encoding::Wrapped;
use crate::layout::{SegmentId, ShardOffset};

/// What one commit changed: each key once, with its latest value, or `None` if it was removed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Journal(pub Vec<(ByteBuf, Option<ByteBuf>)>);

impl Wrapped for Journal {
    const MAGIC: [u8; 8] = *b"mendJRNL";
    const NAME: &'static str = "journal";
    const VERSION: u16 = 1;
}

/// The last bytes of a stripe that ends a commit.
pub(crate) struct CommitTrailer(pub [u8; Self::LEN]);

impl CommitTrailer {
    pub const LEN: usize = 12;

    pub fn pointing_at(journal: Extent) -> Self {
        let words = [journal.stripe.offset.0, journal.skip, journal.len];
        let mut bytes = [0; Self::LEN];
        bytes.copy_from_slice(words.map(u32::to_le_bytes).as_flattened());
        Self(bytes)
    }

    /// The journal record, which lies in the same segment as its trailer.
    pub fn journal(&self, segment: SegmentId) -> Extent {
        let word = |index: usize| u32::from_le_bytes(self.0.as_chunks().0[index]);
        Extent {
            stripe: segment.at(ShardOffset(word(0))),
            skip: word(1),
            len: word(2),
        }
    }
}

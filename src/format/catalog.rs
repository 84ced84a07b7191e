//! The checkpoint root, and the catalog of segments as it is stored.

use serde::{Deserialize, Serialize};

use super::Twins;
use super::encoding::{self, DecodeError, Wrapped};
use crate::layout::{Layout, NodeIndex, SegmentId, ShardOffset};

/// A checkpoint: all that is needed besides the commits that follow it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Root {
    /// Where the pages of the catalog are, oldest segments first.
    pub pages: Vec<Twins>,
    /// Those of the segments that the pages lie in, without which the pages could not be read.
    pub page_layouts: Vec<StoredLayout>,
    /// The segments after those, which do not fill a page yet.
    pub segments: Vec<SegmentRun>,
    #[serde(with = "serde_bytes")]
    pub metadata: Vec<u8>,
}

impl Wrapped for Root {
    const MAGIC: [u8; 8] = *b"mendROOT";
    const NAME: &'static str = "checkpoint root";
    const VERSION: u16 = 2;

    /// Version 1 had no pages.
    fn from_older(_version: u16, encoded: &[u8]) -> Result<Self, DecodeError> {
        let (segments, metadata): (_, serde_bytes::ByteBuf) =
            encoding::decode(encoded, Self::NAME)?;
        Ok(Self {
            pages: Vec::new(),
            page_layouts: Vec::new(),
            segments,
            metadata: metadata.into_vec(),
        })
    }
}

/// A stretch of the catalog. It is written again only when one of its segments is dropped or moved.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CatalogPage(pub Vec<SegmentRun>);

impl Wrapped for CatalogPage {
    const MAGIC: [u8; 8] = *b"mendCTLG";
    const NAME: &'static str = "catalog";
    const VERSION: u16 = 1;
}

/// A segment, and the node of each of its columns.
pub(crate) type StoredLayout = (SegmentId, Vec<NodeIndex>);

/// Segments with consecutive numbers and one layout, and the length of each one's shards.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SegmentRun {
    pub first: SegmentId,
    /// By column. Format 1 has a zero here, which reads as an empty list.
    pub nodes: Vec<NodeIndex>,
    pub lens: Vec<ShardOffset>,
}

/// A segment as the catalog stores it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ListedSegment {
    pub id: SegmentId,
    pub len: ShardOffset,
    pub layout: Layout,
}

impl SegmentRun {
    pub fn pack(segments: &[ListedSegment]) -> Vec<Self> {
        let go_together = |one: &ListedSegment, next: &ListedSegment| {
            one.id.next() == next.id && one.layout == next.layout
        };
        let run = |run: &[ListedSegment]| Self {
            first: run[0].id,
            nodes: run[0].layout.by_column().to_vec(),
            lens: run.iter().map(|segment| segment.len).collect(),
        };
        segments.chunk_by(go_together).map(run).collect()
    }

    pub fn segments(&self) -> impl Iterator<Item = (SegmentId, ShardOffset)> {
        let ids = std::iter::successors(Some(self.first), |id| Some(id.next()));
        ids.zip(self.lens.iter().copied())
    }
}

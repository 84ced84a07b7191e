//! The checkpoint root, and the catalog of segments as it is stored.

use serde::{Deserialize, Serialize};

use super::Twins;
use super::encoding::{self, DecodeError, Wrapped};
use crate::layout::{SegmentId, ShardOffset};

/// A checkpoint: all that is needed besides the commits that follow it.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Root {
    /// Where the pages of the catalog are, oldest segments first.
    pub pages: Vec<Twins>,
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
            segments,
            metadata: metadata.into_vec(),
        })
    }
}

/// A stretch of the catalog. It is written again only when one of its segments is dropped.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CatalogPage(pub Vec<SegmentRun>);

impl Wrapped for CatalogPage {
    const MAGIC: [u8; 8] = *b"mendCTLG";
    const NAME: &'static str = "catalog";
    const VERSION: u16 = 1;
}

/// Segments with consecutive numbers, and the length of each one's shards.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SegmentRun {
    pub first: SegmentId,
    /// Which of the pool's codes they use. There is only code 0 so far.
    pub code: u8,
    pub lens: Vec<ShardOffset>,
}

impl SegmentRun {
    pub fn pack(segments: &[(SegmentId, ShardOffset)]) -> Vec<Self> {
        let mut runs = Vec::<Self>::new();
        let mut expected = None;
        for &(id, len) in segments {
            match runs.last_mut() {
                Some(run) if expected == Some(id) => run.lens.push(len),
                _ => runs.push(Self {
                    first: id,
                    code: 0,
                    lens: vec![len],
                }),
            }
            expected = Some(id.next());
        }
        runs
    }

    pub fn unpack(runs: &[Self]) -> Result<Vec<(SegmentId, ShardOffset)>, DecodeError> {
        let mut segments = Vec::new();
        for run in runs {
            if run.code != 0 {
                return Err(DecodeError::Features("segment table", run.code.into()));
            }
            let ids = std::iter::successors(Some(run.first), |id| Some(id.next()));
            segments.extend(ids.zip(run.lens.iter().copied()));
        }
        Ok(segments)
    }
}

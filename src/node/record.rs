//! The small files that every node keeps a whole copy of.

use serde::{Deserialize, Serialize};

use super::{NodeIndex, PoolId};
use crate::codec::{self, DecodeError, Wrapped};

/// A file longer than this is not a record, and is not read.
pub(crate) const MAX_RECORD_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum RecordKind {
    Identity,
    Epoch,
    Anchor,
    Ledger,
}

impl RecordKind {
    /// The records that together say whose node a directory is.
    pub const PAPERS: [Self; 3] = [Self::Identity, Self::Epoch, Self::Anchor];

    pub fn file_name(self) -> &'static str {
        match self {
            Self::Identity => "mendfs.identity",
            Self::Epoch => "mendfs.epoch",
            Self::Anchor => "mendfs.anchor",
            Self::Ledger => "mendfs.ledger",
        }
    }
}

/// Which node of which pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub pool: PoolId,
    pub node: NodeIndex,
}

/// Each copy names its node, so that one in the wrong directory is noticed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub owner: Owner,
    pub kind: RecordKind,
    #[serde(with = "serde_bytes")]
    pub body: Vec<u8>,
}

impl Wrapped for Record {
    const MAGIC: [u8; 8] = *b"mendRCRD";
    const NAME: &'static str = "node record";
}

impl Record {
    pub fn parse(bytes: &[u8], kind: RecordKind) -> Result<Self, DecodeError> {
        let record: Self = codec::unwrap(bytes)?;
        if record.kind == kind {
            Ok(record)
        } else {
            Err(DecodeError::Damaged(Self::NAME))
        }
    }
}

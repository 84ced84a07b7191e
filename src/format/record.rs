//! Records: the small files that every node keeps a whole copy of.

use std::cmp::Ordering;
use std::fmt;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::AnchorCopy;
use super::encoding::{self, DecodeError};
use super::ledger::LedgerRecord;
use crate::code::CodeSpec;
use crate::layout::{Epoch, NodeIndex};

/// A file longer than this is not a record, and is not read.
pub(crate) const MAX_RECORD_BYTES: usize = 8 << 20;
/// Epochs and sequence numbers below this can be counted up for ever. A greater one is damage.
pub(super) const MAX_COUNTER: u64 = 1 << 63;

/// Drawn at random when a pool is created.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PoolId(pub [u8; 16]);

impl PoolId {
    /// The short form that shard files carry in their names.
    pub fn tag(self) -> u32 {
        u32::from_be_bytes([self.0[0], self.0[1], self.0[2], self.0[3]])
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum RecordKind {
    Identity,
    Epoch,
    Anchor,
    Ledger,
}

impl RecordKind {
    /// The records that together say whose node a directory is.
    pub const IDENTIFYING: [Self; 3] = [Self::Identity, Self::Epoch, Self::Anchor];

    pub fn file_name(self) -> &'static str {
        match self {
            Self::Identity => "mendfs.identity",
            Self::Epoch => "mendfs.epoch",
            Self::Anchor => "mendfs.anchor",
            Self::Ledger => "mendfs.ledger",
        }
    }

    pub fn version(self) -> u16 {
        match self {
            Self::Identity => Identity::VERSION,
            Self::Epoch => Epoch::VERSION,
            Self::Anchor => AnchorCopy::VERSION,
            Self::Ledger => LedgerRecord::VERSION,
        }
    }
}

/// What one kind of record holds.
pub(crate) trait RecordBody: Serialize + DeserializeOwned {
    const KIND: RecordKind;
    const VERSION: u16;

    /// Decodes what an earlier release wrote, and converts it.
    fn from_older(_version: u16, encoded: &[u8]) -> Result<Self, DecodeError> {
        encoding::decode(encoded, Record::NAME)
    }

    /// Whether some release could have written this. The code above relies on what is checked here.
    fn is_plausible(&self) -> bool {
        true
    }
}

/// What never changes about a pool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    /// The one that it was created with. The anchor has those in use.
    pub code: CodeSpec,
    pub created_unix_ms: u64,
}

impl RecordBody for Identity {
    const KIND: RecordKind = RecordKind::Identity;
    const VERSION: u16 = 1;
}

/// The highest epoch that a node has promised. Version 2 has the same body. It is what a new writer
/// writes first, so it is the mark that keeps releases of format 1 away from the node.
impl RecordBody for Epoch {
    const KIND: RecordKind = RecordKind::Epoch;
    const VERSION: u16 = 2;

    fn is_plausible(&self) -> bool {
        self.0 < MAX_COUNTER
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
    /// That of the body. It is stored in the wrapping.
    #[serde(skip)]
    pub version: u16,
    #[serde(with = "serde_bytes")]
    pub body: Vec<u8>,
}

impl Record {
    pub const MAGIC: [u8; 8] = *b"mendRCRD";
    pub const NAME: &'static str = "node record";

    pub fn to_bytes(&self) -> Vec<u8> {
        encoding::wrap_as(Self::MAGIC, self.version, self)
    }

    pub fn parse(bytes: &[u8], kind: RecordKind) -> Result<Self, DecodeError> {
        // A record of another kind is damage, whatever version that kind has reached.
        let (version, encoded) = encoding::unwrap_as(Self::MAGIC, u16::MAX, Self::NAME, bytes)?;
        match encoding::decode::<Self>(encoded, Self::NAME) {
            Ok(record) if record.kind != kind => Err(DecodeError::Damaged(Self::NAME)),
            _ if version > kind.version() => Err(DecodeError::Version(Self::NAME, version)),
            decoded => decoded.map(|record| Self { version, ..record }),
        }
    }

    pub fn decode<T: RecordBody>(&self) -> Result<T, DecodeError> {
        let body: T = match self.version.cmp(&T::VERSION) {
            Ordering::Less => T::from_older(self.version, &self.body)?,
            Ordering::Equal => encoding::decode(&self.body, Self::NAME)?,
            Ordering::Greater => return Err(DecodeError::Version(Self::NAME, self.version)),
        };
        if self.kind == T::KIND && body.is_plausible() {
            Ok(body)
        } else {
            Err(DecodeError::Damaged(Self::NAME))
        }
    }
}

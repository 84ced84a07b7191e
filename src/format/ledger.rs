//! The ledger as it is stored: past repairs, error counts, and how far scrubbing has got.

use serde::{Deserialize, Serialize};

use super::{DecodeError, Record, RecordBody, RecordKind, encoding};
use crate::layout::{MAX_POOL_NODES, NodeIndex, SegmentId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LedgerRecord {
    /// Ordered by id.
    pub repairs: Vec<RepairEntry>,
    /// Indexed by node. Empty until there has been an error.
    pub errors: Vec<ErrorEntry>,
    pub scrub: ScrubMark,
    /// All that has ever been copied from one node to another, as opposed to rebuilt.
    pub moved_bytes: u64,
}

impl RecordBody for LedgerRecord {
    const KIND: RecordKind = RecordKind::Ledger;
    const VERSION: u16 = 2;

    /// Version 1 knew of no moves, and its entries lacked their last field.
    fn from_older(_version: u16, encoded: &[u8]) -> Result<Self, DecodeError> {
        let (repairs, errors, scrub): (Vec<RepairEntryV1>, _, _) =
            encoding::decode(encoded, Record::NAME)?;
        // Fields are encoded end to end, so an old entry and a `None` are a new one.
        let convert = |old| encoding::decode(&encoding::encode(&(old, None::<u64>)), Record::NAME);
        Ok(Self {
            repairs: repairs.into_iter().map(convert).collect::<Result<_, _>>()?,
            errors,
            scrub,
            moved_bytes: 0,
        })
    }

    fn is_plausible(&self) -> bool {
        self.errors.len() <= MAX_POOL_NODES
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct RepairEntry {
    pub id: u64,
    pub started_unix_seconds: u64,
    pub nodes: Vec<NodeIndex>,
    pub scheme: StoredScheme,
    pub method: String,
    pub rounds: usize,
    pub rebuilt_bytes: u64,
    pub helper_bytes: u64,
    pub exchange_bytes: u64,
    pub overhead_bytes: u64,
    pub disk_read_bytes: u64,
    pub decode_each_bytes: u64,
    pub decode_once_bytes: u64,
    pub seconds: f64,
    pub finished: bool,
    /// Ordered by round, sender and receiver.
    pub links: Vec<LinkEntry>,
    pub cheapest_bytes: Option<u64>,
}

type RepairEntryV1 = (
    (u64, u64, Vec<NodeIndex>, StoredScheme, String, usize),
    [u64; 7],
    (f64, bool, Vec<LinkEntry>),
);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum StoredScheme {
    #[default]
    Trace,
    Decode,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LinkEntry {
    pub from: NodeIndex,
    pub to: NodeIndex,
    pub phase: u8,
    pub round: usize,
    pub bytes: u64,
    pub overhead_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ErrorEntry {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
}

/// How far scrubbing has got. A later mark is greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ScrubMark {
    pub finished_unix_seconds: Option<u64>,
    /// Where a scrub that is under way goes on.
    pub resume_at: Option<SegmentId>,
}

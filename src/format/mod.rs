//! Every structure that mendfs stores, and nothing that does I/O. `docs/format.md` gives the bytes.
//!
//! The field order of these types *is* the format. Each structure that stands alone has a version
//! of its own, which also covers the values inside it. Nothing here is shown to users: the JSON of
//! the commands has types of its own, so that either can change without the other.

mod anchor;
mod catalog;
mod chunk;
mod commit;
pub(crate) mod encoding;
mod encryption;
pub(crate) mod file_names;
pub(crate) mod frame;
mod geometry;
pub(crate) mod keys;
pub(crate) mod ledger;
pub(crate) mod page;
mod record;
mod shape;
mod snapshot;
mod source;
mod tree;
mod values;

pub(crate) use anchor::{Anchor, AnchorCopy, PartialShard};
pub(crate) use catalog::{CatalogPage, ListedSegment, Root, SegmentRun, StoredLayout};
pub(crate) use chunk::{CHUNK_BYTES, Chunk, ChunkFormat, Digest, SECTOR_BYTES, Stripe, WIDTH_STEP};
pub(crate) use commit::{CommitTrailer, Journal};
pub(crate) use encoding::DecodeError;
pub(crate) use encryption::{
    FOOTER_BYTES, KEY_BYTES, Linked, MAX_KEYS, SALT_BYTES, Salt, StoredKey, Stretching, TAG_BYTES,
    WrappedKey,
};
pub(crate) use geometry::{Extent, Geometry, Twins};
pub(crate) use page::{PAGE_BYTES, PageForm};
pub(crate) use record::{
    Identity, MAX_RECORD_BYTES, Owner, PoolId, Record, RecordBody, RecordKind,
};
pub(crate) use shape::{AnchorRank, Shape, StoredNode, Voters};
pub(crate) use snapshot::{Generation, Generations, Origin, SavedValue, Snapshot};
pub(crate) use source::{FramePart, FrameTotals, Source};
pub(crate) use tree::{MapNode, PageMapRoot, TreeRoot};
pub(crate) use values::{
    Entry, Ino, Inode, InodeCounts, Kind, ListedEntry, Rank, RankingTotals, StoredRun, Timestamp,
};

//! Where the pages of the metadata's B-tree lie in the log.

use std::ops::{Range, RangeInclusive};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::encoding::{self, Wrapped};
use super::{DecodeError, PageForm, Twins};

const SLOT_BITS: RangeInclusive<u8> = 2..=8;
const SLOT_BITS_IN_VERSION_1: u8 = 8;
/// Tests use small nodes, so that their small trees have maps of several levels.
const SLOT_BITS_IN_NEW_MAPS: u8 = if cfg!(test) { 3 } else { 8 };
/// No file has more pages than this many bits can number.
const MAX_PAGE_BITS: u32 = 56;

/// The metadata's part of a checkpoint's root.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct TreeRoot {
    pub pages: PageMapRoot,
    /// What the keys and values take, without the pages' free space.
    pub entry_bytes: u64,
    /// How many there have been, with this one.
    pub checkpoints: u64,
    /// A journal record of the keys that say which segments this checkpoint's pages came to and
    /// left. The tree cannot hold them yet, since that would change its pages again.
    pub usage: Option<ByteBuf>,
    /// It never goes back to plain. The pages would grow as they changed, on a full pool too.
    pub form: PageForm,
}

impl Wrapped for TreeRoot {
    const MAGIC: [u8; 8] = *b"mendTREE";
    const NAME: &'static str = "metadata root";
    const VERSION: u16 = 2;
}

impl TreeRoot {
    /// Reads any version.
    pub fn parse(bytes: &[u8]) -> Result<Self, DecodeError> {
        let root: Self = match encoding::version_of(bytes) {
            Some(TreeRootV1::VERSION) => encoding::unwrap::<TreeRootV1>(bytes)?.into(),
            _ => encoding::unwrap(bytes)?,
        };
        let map = &root.pages;
        let page_bits = u32::from(map.slot_bits) * u32::from(map.height);
        let is_sound =
            SLOT_BITS.contains(&map.slot_bits) && (1..=MAX_PAGE_BITS).contains(&page_bits);
        is_sound
            .then_some(root)
            .ok_or(DecodeError::Damaged(Self::NAME))
    }
}

/// The top of the page map, which is a radix tree over page numbers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PageMapRoot {
    pub file_len: u64,
    /// A node has 2 to the power of this many slots.
    pub slot_bits: u8,
    /// The levels of nodes. Leaves are level 0.
    pub height: u8,
    /// Where the nodes of the highest level are.
    pub top: Vec<Option<Twins>>,
    /// What the nodes and pages take in the log.
    pub stored_bytes: u64,
    /// Leaves that, with their pages, are neither in `stored_bytes` nor in any segment's keys yet.
    pub uncounted: Range<u64>,
}

impl Default for PageMapRoot {
    fn default() -> Self {
        Self {
            file_len: 0,
            slot_bits: SLOT_BITS_IN_NEW_MAPS,
            height: 1,
            top: Vec::new(),
            stored_bytes: 0,
            uncounted: 0..0,
        }
    }
}

/// Where the nodes of the level below are, or for a leaf, the pages. `None` stands for zeros.
pub(crate) type MapNode = Vec<Option<Twins>>;

#[derive(Serialize, Deserialize)]
struct TreeRootV1 {
    file_len: u64,
    leaves: Vec<Option<Twins>>,
    entry_bytes: u64,
}

impl Wrapped for TreeRootV1 {
    const MAGIC: [u8; 8] = TreeRoot::MAGIC;
    const NAME: &'static str = TreeRoot::NAME;
    const VERSION: u16 = 1;
}

impl From<TreeRootV1> for TreeRoot {
    fn from(old: TreeRootV1) -> Self {
        Self {
            pages: PageMapRoot {
                file_len: old.file_len,
                slot_bits: SLOT_BITS_IN_VERSION_1,
                height: 1,
                uncounted: 0..old.leaves.len() as u64,
                top: old.leaves,
                stored_bytes: 0,
            },
            entry_bytes: old.entry_bytes,
            checkpoints: 0,
            usage: None,
            form: PageForm::Plain,
        }
    }
}

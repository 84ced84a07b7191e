//! Where the pages of the metadata's B-tree lie in the log.

use serde::{Deserialize, Serialize};

use super::Twins;
use super::encoding::Wrapped;

pub(crate) const PAGE_BYTES: usize = 4096;
pub(crate) const LEAF_PAGES: usize = 256;

/// The metadata's part of a checkpoint's root.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct TreeRoot {
    pub pages: PageMapRoot,
    /// What the keys and values take, without the pages' free space.
    pub entry_bytes: u64,
}

impl Wrapped for TreeRoot {
    const MAGIC: [u8; 8] = *b"mendTREE";
    const NAME: &'static str = "metadata root";
    const VERSION: u16 = 1;
}

/// Where the leaves of the page map are.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct PageMapRoot {
    pub file_len: u64,
    pub leaves: Vec<Option<Twins>>,
}

/// Where [`LEAF_PAGES`] pages are: `None` for a page of zeros. Trailing zeros are not stored either.
pub(crate) type PageMapLeaf = Vec<Option<Twins>>;

//! The file that redb believes it has, kept as pages in the log.
//!
//! A page is never rewritten in place: a map says where the latest copy of each lies. A saved map
//! therefore never changes, and redb's own syncs have nothing to do.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;
use redb::BackendError;

use super::Result;
use crate::format::{
    DecodeError, LEAF_PAGES, PAGE_BYTES, PageMapLeaf, PageMapRoot, Twins, encoding,
};
use crate::layout::SegmentId;
use crate::log::Log;

/// Changed pages go to the log once there are this many.
const MAX_DIRTY_PAGES: usize = 512;

/// A page, some of its bytes, and where those are in a caller's buffer.
type Part = (usize, Range<usize>, Range<usize>);

#[derive(Clone, Default)]
pub(super) struct PageMap {
    file_len: u64,
    leaves: Vec<Leaf>,
}

#[derive(Clone)]
struct Leaf {
    pages: Arc<PageMapLeaf>,
    /// Where this leaf is in the log, unless it has changed since.
    saved: Option<Twins>,
}

impl Default for Leaf {
    fn default() -> Self {
        Self {
            pages: Arc::new(vec![None; LEAF_PAGES]),
            saved: None,
        }
    }
}

impl PageMap {
    pub fn load(log: &Log, saved: &PageMapRoot) -> Result<Self> {
        saved
            .leaves
            .iter()
            .flatten()
            .for_each(|twins| log.prefetch(twins[0]));
        let load_leaf = |saved: &Option<Twins>| -> Result<Leaf> {
            let Some(twins) = *saved else {
                return Ok(Leaf::default());
            };
            let pages: PageMapLeaf = encoding::decode(&log.read_twins(twins)?, "page map")?;
            if pages.len() != LEAF_PAGES {
                return Err(DecodeError::Damaged("page map").into());
            }
            Ok(Leaf {
                pages: Arc::new(pages),
                saved: Some(twins),
            })
        };
        Ok(Self {
            file_len: saved.file_len,
            leaves: saved.leaves.iter().map(load_leaf).collect::<Result<_>>()?,
        })
    }

    fn get(&self, page: usize) -> Option<Twins> {
        self.leaves.get(page / LEAF_PAGES)?.pages[page % LEAF_PAGES]
    }

    fn set(&mut self, page: usize, twins: Option<Twins>) {
        if self.get(page) != twins {
            self.leaves
                .resize_with(self.leaves.len().max(page / LEAF_PAGES + 1), Leaf::default);
            let leaf = &mut self.leaves[page / LEAF_PAGES];
            Arc::make_mut(&mut leaf.pages)[page % LEAF_PAGES] = twins;
            leaf.saved = None;
        }
    }

    fn pages(&self) -> impl Iterator<Item = (usize, Twins)> + '_ {
        let pages = self
            .leaves
            .iter()
            .flat_map(|leaf| leaf.pages.iter())
            .enumerate();
        pages.filter_map(|(page, twins)| Some((page, (*twins)?)))
    }

    /// The bytes that the map and its pages take in each segment.
    pub fn usage(&self) -> BTreeMap<SegmentId, u64> {
        let mut usage = BTreeMap::new();
        let leaves = self.leaves.iter().filter_map(|leaf| leaf.saved);
        for extent in self.pages().map(|(_, twins)| twins).chain(leaves).flatten() {
            *usage.entry(extent.segment()).or_default() += u64::from(extent.len);
        }
        usage
    }
}

#[derive(Clone)]
pub(super) struct Pages {
    log: Arc<Log>,
    state: Arc<RwLock<State>>,
}

struct State {
    map: PageMap,
    dirty: BTreeMap<usize, Vec<u8>>,
    /// Only a checkpoint appends. What redb writes on opening and closing stays in memory.
    may_spill: bool,
}

impl Pages {
    pub fn new(log: Arc<Log>, map: PageMap) -> Self {
        Self {
            log,
            state: Arc::new(RwLock::new(State {
                map,
                dirty: BTreeMap::new(),
                may_spill: false,
            })),
        }
    }

    /// Runs `checkpoint`, during which changed pages may go to the log.
    pub fn while_spilling<T>(&self, checkpoint: impl FnOnce() -> T) -> T {
        self.state.write().may_spill = true;
        let result = checkpoint();
        self.state.write().may_spill = false;
        result
    }

    /// Appends all that has changed, and all that can be read of what lies in `leaving`.
    pub fn save(&self, leaving: &BTreeSet<SegmentId>) -> Result<(PageMap, PageMapRoot)> {
        let is_leaving = |twins: Twins| {
            twins
                .iter()
                .any(|extent| leaving.contains(&extent.segment()))
        };
        let map = self.state.read().map.clone();
        for (page, _) in map.pages().filter(|(_, twins)| is_leaving(*twins)) {
            if let Ok(bytes) = self.read_page(page) {
                self.write_page(page, bytes)?;
            }
        }
        self.spill()?;

        let map = &mut self.state.write().map;
        while map
            .leaves
            .last()
            .is_some_and(|leaf| leaf.pages.iter().all(Option::is_none))
        {
            map.leaves.pop();
        }
        let mut changed: Vec<_> = map
            .leaves
            .iter_mut()
            .filter(|leaf| leaf.saved.is_none_or(is_leaving))
            .collect();
        let encoded: Vec<_> = changed
            .iter()
            .map(|leaf| encoding::encode(&*leaf.pages))
            .collect();
        for (leaf, twins) in changed.iter_mut().zip(self.log.append_twice(&encoded)?) {
            leaf.saved = Some(twins);
        }
        let saved = PageMapRoot {
            file_len: map.file_len,
            leaves: map.leaves.iter().map(|leaf| leaf.saved).collect(),
        };
        Ok((map.clone(), saved))
    }

    fn read_page(&self, page: usize) -> Result<Vec<u8>> {
        let state = self.state.read();
        if let Some(bytes) = state.dirty.get(&page) {
            return Ok(bytes.clone());
        }
        let twins = state.map.get(page);
        drop(state);
        let mut bytes = twins
            .map(|twins| self.log.read_twins(twins))
            .transpose()?
            .unwrap_or_default();
        bytes.resize(PAGE_BYTES, 0);
        Ok(bytes)
    }

    fn write_page(&self, page: usize, bytes: Vec<u8>) -> Result<()> {
        let mut state = self.state.write();
        state.dirty.insert(page, bytes);
        let must_spill = state.may_spill && state.dirty.len() >= MAX_DIRTY_PAGES;
        drop(state);
        if must_spill { self.spill() } else { Ok(()) }
    }

    fn spill(&self) -> Result<()> {
        self.log.admit()?;
        let State { map, dirty, .. } = &mut *self.state.write();
        let used = |bytes: &[u8]| {
            bytes
                .iter()
                .rposition(|byte| *byte != 0)
                .map_or(0, |last| last + 1)
        };
        let trimmed = dirty
            .iter()
            .map(|(page, bytes)| (*page, &bytes[..used(bytes)]));
        let (empty, filled): (Vec<_>, Vec<_>) = trimmed.partition(|(_, bytes)| bytes.is_empty());
        let places = self
            .log
            .append_twice(&filled.iter().map(|(_, bytes)| *bytes).collect::<Vec<_>>())?;
        empty.iter().for_each(|(page, _)| map.set(*page, None));
        filled
            .iter()
            .zip(places)
            .for_each(|((page, _), twins)| map.set(*page, Some(twins)));
        dirty.clear();
        Ok(())
    }

    /// Cuts `len` bytes from `offset` at page boundaries.
    fn split(&self, offset: u64, len: usize) -> Result<Vec<Part>> {
        if offset.saturating_add(len as u64) > self.state.read().map.file_len {
            return Err(DecodeError::Damaged("metadata tree").into());
        }
        let mut parts = Vec::new();
        let mut done = 0;
        while done < len {
            let at = offset + done as u64;
            let within = (at % PAGE_BYTES as u64) as usize;
            let part = (PAGE_BYTES - within).min(len - done);
            parts.push((
                (at / PAGE_BYTES as u64) as usize,
                within..within + part,
                done..done + part,
            ));
            done += part;
        }
        Ok(parts)
    }
}

impl From<super::MetaError> for BackendError {
    fn from(error: super::MetaError) -> Self {
        Self::Other(Box::new(error))
    }
}

impl redb::StorageBackend for Pages {
    fn len(&self) -> std::result::Result<u64, BackendError> {
        Ok(self.state.read().map.file_len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> std::result::Result<(), BackendError> {
        for (page, within, part) in self.split(offset, out.len())? {
            out[part].copy_from_slice(&self.read_page(page)?[within]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> std::result::Result<(), BackendError> {
        for (page, within, part) in self.split(offset, data.len())? {
            let mut bytes = if within.len() == PAGE_BYTES {
                vec![0; PAGE_BYTES]
            } else {
                self.read_page(page)?
            };
            bytes[within].copy_from_slice(&data[part]);
            self.write_page(page, bytes)?;
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> std::result::Result<(), BackendError> {
        let State { map, dirty, .. } = &mut *self.state.write();
        let kept = len.div_ceil(PAGE_BYTES as u64) as usize;
        dirty.split_off(&kept);
        (kept..map.leaves.len() * LEAF_PAGES).for_each(|page| map.set(page, None));
        map.file_len = len;
        Ok(())
    }

    fn sync_data(&self) -> std::result::Result<(), BackendError> {
        Ok(())
    }
}

impl fmt::Debug for Pages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("pages in the log")
    }
}

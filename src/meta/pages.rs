//! The file that redb believes it has, kept as pages in the log.
//!
//! A page is never rewritten in place: a map says where the latest copy of each lies. A saved map
//! therefore never changes, and redb's own syncs have nothing to do.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;
use redb::BackendError;

use super::Result;
use super::map_update::{self, Places, Shifts};
use super::page_map::PageMap;
use super::rewrite::Plan;
use crate::format::{DecodeError, PAGE_BYTES, PageForm, page};
use crate::log::Log;

/// Changed pages go to the log once there are this many.
const MAX_DIRTY_PAGES: usize = if cfg!(test) { 16 } else { 2048 };

/// A page, some of its bytes, and where those are in a caller's buffer.
type Part = (u64, Range<usize>, Range<usize>);

#[derive(Clone)]
pub(super) struct Pages {
    log: Arc<Log>,
    form: PageForm,
    state: Arc<RwLock<State>>,
}

/// A page is looked for in `dirty`, then in `spilled`, then in `map`.
struct State {
    /// As they are to be stored.
    dirty: BTreeMap<u64, Vec<u8>>,
    spilled: Places,
    map: Arc<PageMap>,
    /// The file has been cut here since the map was saved, so the map's later pages do not count.
    cut_at: Option<u64>,
    file_len: u64,
    /// Only a checkpoint appends. What redb writes on opening and closing stays in memory.
    may_spill: bool,
}

impl State {
    fn has_changed(&self, page: u64) -> bool {
        self.dirty.contains_key(&page)
            || self.spilled.contains_key(&page)
            || self.cut_at.is_some_and(|cut| page >= cut)
    }
}

impl Pages {
    pub fn new(map: PageMap, form: PageForm) -> Self {
        Self {
            log: map.log.clone(),
            form,
            state: Arc::new(RwLock::new(State {
                dirty: BTreeMap::new(),
                spilled: Places::new(),
                cut_at: None,
                file_len: map.root.file_len,
                map: Arc::new(map),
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

    /// Appends all that has changed, all that can be read of the pages in `plan`, and a new map.
    pub fn save(&self, plan: &Plan) -> Result<(PageMap, Shifts)> {
        for &page in &plan.pages {
            if !self.state.read().has_changed(page)
                && let Ok(stored) = self.read_stored(page)
            {
                self.write_stored(page, stored)?;
            }
        }
        self.spill()?;

        let state = self.state.read();
        let map = state.map.clone();
        let changes = map_update::Changes {
            pages: state.spilled.clone(),
            cut_at: state.cut_at,
            file_len: state.file_len,
        };
        drop(state);
        map_update::save(&map, changes, plan)
    }

    /// Goes on from the map that [`Pages::save`] has just returned.
    pub fn adopt(&self, map: PageMap) {
        let mut state = self.state.write();
        state.map = Arc::new(map);
        state.spilled.clear();
        state.cut_at = None;
    }

    fn read_page(&self, page: u64) -> Result<Vec<u8>> {
        Ok(page::unpack(self.read_stored(page)?)?)
    }

    fn read_stored(&self, page: u64) -> Result<Vec<u8>> {
        let state = self.state.read();
        if let Some(bytes) = state.dirty.get(&page) {
            return Ok(bytes.clone());
        }
        let spilled = state.spilled.get(&page).copied().flatten();
        let map = (!state.has_changed(page)).then(|| state.map.clone());
        drop(state);
        let twins = map.map_or(Ok(spilled), |map| map.page(page))?;
        let stored = twins.map(|twins| self.log.read_twins(twins));
        Ok(stored.transpose()?.unwrap_or_default())
    }

    fn write_page(&self, page: u64, bytes: Vec<u8>) -> Result<()> {
        self.write_stored(page, page::pack(bytes, self.form))
    }

    fn write_stored(&self, page: u64, stored: Vec<u8>) -> Result<()> {
        let mut state = self.state.write();
        state.dirty.insert(page, stored);
        let must_spill = state.may_spill && state.dirty.len() >= MAX_DIRTY_PAGES;
        drop(state);
        if must_spill { self.spill() } else { Ok(()) }
    }

    fn spill(&self) -> Result<()> {
        self.log.admit()?;
        let State { spilled, dirty, .. } = &mut *self.state.write();
        let (empty, filled): (Vec<_>, Vec<_>) = dirty.iter().partition(|(_, it)| it.is_empty());
        let (filled, stored): (Vec<u64>, Vec<_>) = filled.into_iter().unzip();
        let places = self.log.append_twice(&stored)?;
        spilled.extend(empty.iter().map(|(page, _)| (**page, None)));
        spilled.extend(filled.into_iter().zip(places.into_iter().map(Some)));
        dirty.clear();
        Ok(())
    }

    /// Cuts `len` bytes from `offset` at page boundaries.
    fn split(&self, offset: u64, len: usize) -> Result<Vec<Part>> {
        if offset.saturating_add(len as u64) > self.state.read().file_len {
            return Err(DecodeError::Damaged("metadata tree").into());
        }
        let mut parts = Vec::new();
        let mut done = 0;
        while done < len {
            let at = offset + done as u64;
            let within = (at % PAGE_BYTES as u64) as usize;
            let part = (PAGE_BYTES - within).min(len - done);
            parts.push((
                at / PAGE_BYTES as u64,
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
        Ok(self.state.read().file_len)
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
        let mut state = self.state.write();
        if len < state.file_len {
            let kept = len.div_ceil(PAGE_BYTES as u64);
            state.dirty.split_off(&kept);
            state.spilled.split_off(&kept);
            state.cut_at = Some(state.cut_at.map_or(kept, |cut| cut.min(kept)));
        }
        state.file_len = len;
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

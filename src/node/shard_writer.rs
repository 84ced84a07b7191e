//! Writes to one shard, also over sectors that cannot be read.
//!
//! A drive cures a bad sector when it is written. But to write *part* of a page, the kernel must
//! first read it, and chunks do not end where pages do. So a part that cannot be written is held
//! until the rest of its page has come. What the file still refuses when it is to be synced goes
//! into a [new file](super::shard_rewrite).

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::bad_sectors::is_medium_error;
use super::disk::{File, SECTOR_BYTES};

/// That is 8 MiB at most.
const MAX_HELD_PARTS: usize = 2048;

/// Whether a writer tries the shard's present file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Target {
    InPlace,
    NewFile,
}

pub(super) struct ShardWriter {
    pub file: Arc<dyn File>,
    target: Target,
    /// By offset. Each lies within one page, and none touches another of that page.
    held: BTreeMap<u64, Vec<u8>>,
    open_page: OpenPage,
}

/// The page in which the last write ended, from its start, so that an append can fill it in.
#[derive(Default)]
struct OpenPage {
    start: u64,
    bytes: Vec<u8>,
}

impl OpenPage {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    fn follow(&mut self, offset: u64, bytes: &[u8]) {
        let end = offset + bytes.len() as u64;
        let start = end - end % SECTOR_BYTES;
        if offset == self.end() && start == self.start {
            return self.bytes.extend(bytes);
        }
        self.start = start;
        self.bytes.clear();
        if let Some(skipped) = start.checked_sub(offset) {
            self.bytes.extend(&bytes[skipped as usize..]);
        }
    }
}

impl ShardWriter {
    pub fn new(file: Arc<dyn File>, target: Target) -> Self {
        Self {
            file,
            target,
            held: BTreeMap::new(),
            open_page: OpenPage::default(),
        }
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if !(self.held.is_empty() && self.try_write(offset, bytes)?) {
            if self.open_page.end() == offset && !self.open_page.bytes.is_empty() {
                self.hold(self.open_page.start, &self.open_page.bytes.clone());
            }
            self.write_by_pages(offset, bytes)?;
        }
        self.open_page.follow(offset, bytes);
        Ok(())
    }

    /// What has been accepted, and is not in the file.
    pub fn held(&self) -> &BTreeMap<u64, Vec<u8>> {
        &self.held
    }

    pub fn holds_too_much(&self) -> bool {
        self.held.len() > MAX_HELD_PARTS
    }

    /// Tries to write what is held. False if the file refuses, so that the shard needs a new one.
    pub fn write_held(&mut self) -> io::Result<bool> {
        while let Some((offset, part)) = self.held.first_key_value() {
            if !self.try_write(*offset, part)? {
                return Ok(false);
            }
            self.held.pop_first();
        }
        Ok(true)
    }

    /// False if the medium may be what refuses it.
    fn try_write(&self, offset: u64, bytes: &[u8]) -> io::Result<bool> {
        match (self.target == Target::InPlace).then(|| self.file.write(offset, bytes)) {
            Some(Ok(())) => Ok(true),
            Some(Err(error)) if !is_medium_error(&error) => Err(error),
            _ => Ok(false),
        }
    }

    fn write_by_pages(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let end = offset + bytes.len() as u64;
        let first_page = offset.next_multiple_of(SECTOR_BYTES).min(end);
        let last_page = (end - end % SECTOR_BYTES).max(first_page);
        let part = |range: Range<u64>| &bytes[(range.start - offset) as usize..][..len_of(&range)];
        self.write_pages(first_page, part(first_page..last_page))?;
        for range in [offset..first_page, last_page..end] {
            if let Some(page) = self.hold(range.start, part(range)) {
                let whole = self.held[&page].clone();
                self.write_pages(page, &whole)?;
            }
        }
        Ok(())
    }

    /// Writes whole pages, or holds them if the file refuses.
    fn write_pages(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let is_written = bytes.is_empty() || self.try_write(offset, bytes)?;
        let replaced = offset..offset + bytes.len() as u64;
        self.held.retain(|at, _| !replaced.contains(at));
        if !is_written {
            let pages = bytes.chunks(SECTOR_BYTES as usize).map(<[u8]>::to_vec);
            (self.held).extend(replaced.step_by(SECTOR_BYTES as usize).zip(pages));
        }
        Ok(())
    }

    /// Adds `bytes`, which lie within one page, to what is held. Returns that page if it is complete now.
    fn hold(&mut self, offset: u64, bytes: &[u8]) -> Option<u64> {
        if bytes.is_empty() {
            return None;
        }
        let page = offset - offset % SECTOR_BYTES;
        let mut range = offset..offset + bytes.len() as u64;
        let mut whole = vec![0; SECTOR_BYTES as usize];
        let touches = |at: &u64, part: &mut Vec<u8>| {
            *at <= offset + bytes.len() as u64 && offset <= at + part.len() as u64
        };
        for (at, part) in self.held.extract_if(page..page + SECTOR_BYTES, touches) {
            whole[(at - page) as usize..][..part.len()].copy_from_slice(&part);
            range = range.start.min(at)..range.end.max(at + part.len() as u64);
        }
        whole[(offset - page) as usize..][..bytes.len()].copy_from_slice(bytes);
        let part = &whole[(range.start - page) as usize..][..len_of(&range)];
        self.held.insert(range.start, part.to_vec());
        (part.len() == whole.len()).then_some(page)
    }
}

fn len_of(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

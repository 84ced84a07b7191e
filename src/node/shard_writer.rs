//! Writes to one shard, also over sectors that cannot be read.
//!
//! A drive cures a bad sector when it is written. But to write *part* of a page, the kernel must
//! first read it, and chunks do not end where pages do. So a part that cannot be written is held
//! until the rest of its page has come. No byte is ever made up to fill a page.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::{File, SECTOR_BYTES};

const MAX_HELD_PARTS: usize = 256;

pub(super) struct ShardWriter {
    pub file: Arc<dyn File>,
    /// By offset. Each lies within one page, and none touches another of that page.
    held: Mutex<BTreeMap<u64, Vec<u8>>>,
    /// Taken after `held`.
    open_page: Mutex<OpenPage>,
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
    pub fn new(file: Arc<dyn File>) -> Self {
        Self {
            file,
            held: Mutex::default(),
            open_page: Mutex::default(),
        }
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let held = &mut *self.held.lock();
        let mut open_page = self.open_page.lock();
        match held.is_empty().then(|| self.file.write(offset, bytes)) {
            Some(Ok(())) => {}
            Some(Err(error)) if !is_medium_error(&error) => return Err(error),
            _ => {
                if open_page.end() == offset && !open_page.bytes.is_empty() {
                    self.hold(held, open_page.start, &open_page.bytes)?;
                }
                self.write_by_pages(held, offset, bytes)?;
            }
        }
        open_page.follow(offset, bytes);
        Ok(())
    }

    pub fn holds_any(&self) -> bool {
        !self.held.lock().is_empty()
    }

    fn write_by_pages(
        &self,
        held: &mut BTreeMap<u64, Vec<u8>>,
        offset: u64,
        bytes: &[u8],
    ) -> io::Result<()> {
        let end = offset + bytes.len() as u64;
        let first_page = offset.next_multiple_of(SECTOR_BYTES).min(end);
        let last_page = (end - end % SECTOR_BYTES).max(first_page);
        let part = |range: Range<u64>| &bytes[(range.start - offset) as usize..][..len_of(&range)];
        if first_page < last_page {
            self.file.write(first_page, part(first_page..last_page))?;
            held.retain(|at, _| !(first_page..last_page).contains(at));
        }
        for range in [offset..first_page, last_page..end] {
            if !range.is_empty() {
                self.hold(held, range.start, part(range))?;
            }
        }
        Ok(())
    }

    /// Writes what is held. Call it before syncing.
    pub fn write_held(&self) -> io::Result<()> {
        self.write_parts(&mut self.held.lock())
    }

    /// Writes a held part that is all there is of the last page, in a shard of `len` bytes.
    pub fn write_last_page(&self, len: u64) -> io::Result<()> {
        let mut held = self.held.lock();
        let page = len - len % SECTOR_BYTES;
        if let Some(part) = held
            .get(&page)
            .filter(|part| page + part.len() as u64 >= len)
        {
            match self.file.write(page, part) {
                Err(error) if is_medium_error(&error) => {
                    // A page beyond the end of the file is not read.
                    self.file.set_len(page)?;
                    self.file.write(page, part)?;
                }
                written => written?,
            }
            held.remove(&page);
        }
        Ok(())
    }

    fn write_parts(&self, held: &mut BTreeMap<u64, Vec<u8>>) -> io::Result<()> {
        while let Some(part) = held.first_entry() {
            self.file.write(*part.key(), part.get())?;
            part.remove();
        }
        Ok(())
    }

    fn hold(&self, held: &mut BTreeMap<u64, Vec<u8>>, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let page = offset - offset % SECTOR_BYTES;
        let mut range = offset..offset + bytes.len() as u64;
        let mut whole = vec![0; SECTOR_BYTES as usize];
        let touches = |at: &u64, part: &mut Vec<u8>| {
            *at <= offset + bytes.len() as u64 && offset <= at + part.len() as u64
        };
        for (at, part) in held.extract_if(page..page + SECTOR_BYTES, touches) {
            whole[(at - page) as usize..][..part.len()].copy_from_slice(&part);
            range = range.start.min(at)..range.end.max(at + part.len() as u64);
        }
        whole[(offset - page) as usize..][..bytes.len()].copy_from_slice(bytes);
        if len_of(&range) == whole.len() {
            return self.file.write(page, &whole);
        }
        let part = &whole[(range.start - page) as usize..][..len_of(&range)];
        held.insert(range.start, part.to_vec());
        if held.len() > MAX_HELD_PARTS {
            self.write_parts(held)?;
        }
        Ok(())
    }
}

fn len_of(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

/// Whether a read or write failed in a way that may concern one sector only. Filesystems with
/// checksums of their own report a mismatch as `EBADMSG`.
pub(super) fn is_medium_error(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EIO | libc::ENODATA | libc::EBADMSG)
    )
}

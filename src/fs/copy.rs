//! Copying between files, which shares the bytes rather than reading and writing them.

use super::attributes::{SetId, drop_privileges};
use super::data::{RUNS_AT_A_TIME, checked_end, require_file};
use super::durability::Subject;
use super::error::refuse_if;
use super::{FileRef, Fs, Result, load};
use crate::content::{self, Need};
use crate::format::Ino;

/// The kernel is told in 32 bits how much was copied.
const MAX_BYTES: u64 = 1 << 31;
/// One call takes no more than this, so that a file in millions of pieces cannot hold a thread for minutes.
const MAX_STEPS: usize = 32;

impl Fs {
    /// Copies up to `len` bytes, keeping holes as holes. Returns how many: 0 at the source's end.
    pub fn copy(
        &self,
        (source, from): (Ino, u64),
        (target, to): (impl Into<FileRef>, u64),
        len: u64,
    ) -> Result<u64> {
        let target = target.into();
        let len = len
            .min(MAX_BYTES)
            .min(self.stat(source)?.inode.size.saturating_sub(from));
        checked_end(to, len)?;
        refuse_if(
            source == target.ino && from.abs_diff(to) < len,
            libc::EINVAL,
        )?;
        let mut done = 0;
        for _ in (0..MAX_STEPS).take_while(|_| len > 0) {
            match self.copy_step((source, from + done), (target, to + done), len - done) {
                Ok(copied) if copied == 0 || done + copied == len => return Ok(done + copied),
                Ok(copied) => done += copied,
                Err(_) if done > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    fn copy_step(
        &self,
        (source, from): (Ino, u64),
        (file, to): (FileRef, u64),
        len: u64,
    ) -> Result<u64> {
        let target = file.ino;
        // It stores only metadata, whatever its length.
        let need = match self.need_to_write(target, to..to + 1)? {
            Need::Preallocated(_) => Need::Preallocated(0),
            _ => Need::Room(0),
        };
        self.change_inode(file, Subject::Inode(target), need, |txn, inode| {
            let original = load(txn.view(), source)?;
            require_file(&original).and(require_file(inode))?;
            let range = from..original.size.clamp(from, from + len);
            let copied = content::copy(txn, (source, range), (target, to), RUNS_AT_A_TIME)?;
            if copied.len > 0 {
                let kept = inode.allocated.saturating_sub(copied.lost);
                inode.allocated = kept.saturating_add(copied.gained);
                inode.size = inode.size.max(to + copied.len);
                inode.touch(self.now());
                drop_privileges(txn, target, inode, SetId::Keep)?;
                // The kernel zeroes a page that is cut, and keeps it.
                for edge in [to, to + copied.len] {
                    self.in_use.note_cached_hole(target, edge..edge);
                }
            }
            Ok(copied.len)
        })
    }
}

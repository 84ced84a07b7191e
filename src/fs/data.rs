//! The contents of files: reading, writing and resizing.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::attributes::{SetId, drop_privileges};
use super::durability::Subject;
use super::error::refuse_if;
use super::holes::gaps;
use super::{FileRef, Fs, FsError, Result, load, load_to_change};
use crate::content::{Compression, Extents, Need, Packed, Piece, Run, SharedBlocks, Txn};
use crate::format::{Ino, Inode, Kind};
use crate::log::Thread;
use crate::meta::Leftover;

pub(super) const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// The most runs that one transaction removes. A file may have millions.
pub(super) const RUNS_AT_A_TIME: usize = 2048;

impl Fs {
    /// Up to `len` bytes from `offset` on: fewer only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>> {
        self.read_on(Thread::Needed, ino, offset, len)
    }

    pub fn read_on(
        &self,
        thread: Thread<'_>,
        ino: Ino,
        offset: u64,
        len: usize,
    ) -> Result<Vec<u8>> {
        let mut failed = None;
        loop {
            let (inode, range, pieces) =
                self.pieces(ino, offset..offset.saturating_add(len as u64))?;
            self.read_ahead(ino, &range, &pieces, inode.size);
            let written = pieces.iter().map(Piece::range);
            for hole in gaps(range.clone(), written) {
                self.in_use.note_cached_hole(ino, hole);
            }
            let mut bytes = vec![0; (range.end - range.start) as usize];
            match self.content.read(thread, &pieces, offset, &mut bytes) {
                Ok(()) => {
                    self.note_access(ino, &inode);
                    return Ok(bytes);
                }
                // Its segment was reclaimed under us.
                Err((piece, _)) if self.content.has_moved(&piece) && failed != Some(piece) => {
                    failed = Some(piece)
                }
                Err((_, error)) => return Err(error.into()),
            }
        }
    }

    /// The part of `range` that lies within the file, and its pieces, cut to fit.
    pub(super) fn pieces(
        &self,
        ino: Ino,
        range: Range<u64>,
    ) -> Result<(Inode, Range<u64>, Vec<Piece>)> {
        self.meta.read(|view| {
            let inode = load(view, ino)?;
            require_file(&inode)?;
            let range = range.start..range.end.min(inode.size).max(range.start);
            let pieces = Extents(view).pieces(ino, range.clone())?;
            Ok((inode, range, pieces))
        })
    }

    pub fn write(
        &self,
        file: impl Into<FileRef>,
        offset: u64,
        bytes: &[u8],
        set_id: SetId,
    ) -> Result<()> {
        let file @ FileRef { ino, .. } = file.into();
        // At once too, since the kernel cannot forget a page while it is being written.
        self.check_unfenced(file)?;
        let end = checked_end(offset, bytes.len() as u64)?;
        if bytes.is_empty() {
            return Ok(());
        }
        let packed = self.pack(ino, offset, bytes)?;
        let stored = packed.iter().map(|it| it.bytes.len() as u64).sum();
        let need = self.need_to_write(ino, offset..end)?.at_most(stored);
        self.change_inode(file, Subject::Write, need, |txn, inode| {
            require_file(inode)?;
            if offset < inode.size || txn.has_preallocations() {
                let unmapped = txn.unmap(ino, offset..end, usize::MAX)?;
                inode.allocated = inode.allocated.saturating_sub(unmapped.bytes);
            }
            if offset < inode.size {
                self.content.note_overwrite(ino, offset);
            }
            packed.iter().try_for_each(|it| txn.fill(ino, it))?;
            inode.allocated = inode.allocated.saturating_add(bytes.len() as u64);
            inode.size = inode.size.max(end);
            inode.touch(self.now());
            drop_privileges(txn, ino, inode, set_id)
        })
    }

    fn pack<'a>(&self, ino: Ino, offset: u64, bytes: &'a [u8]) -> Result<Vec<Packed<'a>>> {
        let compression = self.content.compression;
        if compression == Compression::Off {
            return Ok(vec![Packed::plain(offset, bytes)]);
        }
        let write = offset..offset + bytes.len() as u64;
        let shared = self.meta.read(|view| -> Result<_> {
            let size = load(view, ino)?.size;
            Ok(SharedBlocks::of(Extents(view), ino, write, size)?)
        })?;
        Ok(compression.pack(offset, bytes, shared))
    }

    pub(super) fn need_to_write(&self, ino: Ino, range: Range<u64>) -> Result<Need> {
        let len = range.end - range.start;
        if !self.content.has_preallocations() {
            return Ok(Need::Room(len));
        }
        let runs = self
            .meta
            .read(|view| Extents(view).runs(ino, range.clone(), usize::MAX))?;
        let preallocated = runs.iter().filter(|run| run.written().is_none());
        let unpaid = gaps(range, preallocated.map(Run::range));
        let unpaid: u64 = unpaid.iter().map(|gap| gap.end - gap.start).sum();
        // A mapping is written back in whole pages, which may reach beyond what was preallocated.
        let two_pages = 2 * rustix::param::page_size() as u64;
        Ok(if unpaid < len.min(two_pages) {
            Need::Preallocated(len)
        } else {
            Need::Room(unpaid)
        })
    }

    /// Sets a file's size at once. If that leaves many extents beyond it, they go in later steps.
    /// As on ext4, only growing keeps what is preallocated beyond the end.
    pub(super) fn resize(
        &self,
        txn: &mut Txn<'_>,
        ino: Ino,
        inode: &mut Inode,
        size: u64,
    ) -> Result<()> {
        require_file(inode)?;
        if std::mem::replace(&mut inode.size, size) >= size {
            trim(txn, ino, inode)?;
            self.reap_wanted.fetch_or(inode.trimming, Ordering::SeqCst);
        }
        Ok(())
    }

    /// Changes one inode, which has no extents beyond its size by the time that `change` sees it.
    pub(super) fn change_inode<T>(
        &self,
        file: impl Into<FileRef>,
        subject: Subject,
        need: Need,
        mut change: impl FnMut(&mut Txn<'_>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let file @ FileRef { ino, .. } = file.into();
        loop {
            let changed = self.change(subject, need, |txn| -> Result<_> {
                self.check_unfenced(file)?;
                let mut inode = load_to_change(txn.view(), ino)?;
                let changed = if inode.trimming {
                    trim(txn, ino, &mut inode).map(|_| None)
                } else {
                    change(txn, &mut inode).map(Some)
                }?;
                txn.put_inode(ino, &inode);
                Ok(changed)
            })?;
            if let Some(changed) = changed {
                return Ok(changed);
            }
        }
    }
}

/// Removes some of the extents beyond a file's size, and returns how many.
pub(super) fn trim(txn: &mut Txn<'_>, ino: Ino, inode: &mut Inode) -> Result<usize> {
    let unmapped = txn.unmap(ino, inode.size..u64::MAX, RUNS_AT_A_TIME)?;
    inode.allocated = inode.allocated.saturating_sub(unmapped.bytes);
    let more = unmapped.runs == RUNS_AT_A_TIME;
    if std::mem::replace(&mut inode.trimming, more) != more && inode.links > 0 {
        txn.set_leftover(ino, if more { Leftover::Yes } else { Leftover::No });
    }
    Ok(unmapped.runs)
}

pub(super) fn require_file(inode: &Inode) -> Result<()> {
    refuse_if(inode.kind == Kind::Directory, libc::EISDIR)?;
    refuse_if(inode.kind != Kind::File, libc::EINVAL)
}

pub(super) fn checked_end(offset: u64, len: u64) -> Result<u64> {
    offset
        .checked_add(len)
        .filter(|end| *end <= MAX_FILE_BYTES)
        .ok_or(FsError::Refused(libc::EFBIG))
}

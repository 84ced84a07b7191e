//! The contents of files: reading, writing, holes and sizes.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::attributes::drop_privileges;
use super::durability::Subject;
use super::error::refuse_if;
use super::{Fs, FsError, Result, load};
use crate::meta::{Ino, Inode, Kind, Need, Piece, Txn};

pub(super) const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// The most extents that one transaction removes. A file may have millions.
pub(super) const PIECES_AT_A_TIME: usize = 2048;
const COPY_BYTES: u64 = 1 << 20;
/// One call copies no more than this, so that it cannot hold a thread for minutes.
const MAX_COPY_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

/// What `fallocate` is to do with its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Allocate {
    /// Make it read as zeros.
    pub clear: bool,
    /// Fail unless the pool has room for it now.
    pub check_room: bool,
    /// Make the file at least that long.
    pub extend: bool,
}

impl Fs {
    /// Up to `len` bytes from `offset` on: fewer only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Vec<u8>> {
        let store = &self.meta.store;
        let mut failed = None;
        loop {
            let (inode, range, pieces) =
                self.pieces(ino, offset..offset.saturating_add(len as u64))?;
            self.read_ahead(ino, &range, inode.size);
            let mut bytes = vec![0; (range.end - range.start) as usize];
            let read = pieces.iter().try_for_each(|piece| {
                let out =
                    &mut bytes[(piece.offset - offset) as usize..][..piece.extent.len as usize];
                store
                    .read_into(piece.extent, out)
                    .map_err(|error| (piece.extent.segment(), error))
            });
            match read {
                Ok(()) => {
                    self.note_access(ino, &inode);
                    return Ok(bytes);
                }
                // The segment was reclaimed under us, so the bytes have moved.
                Err((segment, _))
                    if store.segment(segment).is_none() && failed != Some(segment) =>
                {
                    failed = Some(segment)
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
            let pieces = view.pieces(ino, range.clone(), usize::MAX)?;
            let pieces = pieces
                .iter()
                .map(|piece| piece.clip(&self.meta.store.geometry, range.clone()))
                .collect();
            Ok((inode, range, pieces))
        })
    }

    /// With `drop_set_id`, the caller is unprivileged, and the file loses its set-id bits.
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], drop_set_id: bool) -> Result<()> {
        let end = checked_end(offset, bytes.len() as u64)?;
        if bytes.is_empty() {
            return Ok(());
        }
        self.change_inode(
            Subject::Write(ino),
            Need::Room(bytes.len()),
            |txn, inode| {
                require_file(inode)?;
                if offset < inode.size {
                    inode.mapped = inode
                        .mapped
                        .saturating_sub(txn.unmap(ino, offset..end, usize::MAX)?.bytes);
                }
                txn.fill(ino, offset, bytes)?;
                inode.mapped = inode.mapped.saturating_add(bytes.len() as u64);
                inode.size = inode.size.max(end);
                inode.touch(self.now());
                drop_privileges(txn, ino, inode, drop_set_id)
            },
        )
    }

    /// Nothing is set aside: every write goes to new space, so no space could be kept for it.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocate) -> Result<()> {
        let end = checked_end(offset, len)?;
        let need = if how.check_room {
            let inode = self.stat(ino)?.inode;
            // What the file already holds may all lie within the range.
            Need::Room(
                len.saturating_sub(inode.mapped.min(inode.size.saturating_sub(offset))) as usize,
            )
        } else {
            Need::Nothing
        };
        loop {
            let done = self.change_inode(Subject::Inode(ino), need, |txn, inode| {
                require_file(inode)?;
                let mut done = true;
                if how.clear {
                    let unmapped = txn.unmap(ino, offset..end, PIECES_AT_A_TIME)?;
                    inode.mapped = inode.mapped.saturating_sub(unmapped.bytes);
                    done = unmapped.pieces < PIECES_AT_A_TIME;
                }
                if how.extend && done {
                    inode.size = inode.size.max(end);
                }
                inode.touch(self.now());
                drop_privileges(txn, ino, inode, false).map(|()| done)
            })?;
            if done {
                return Ok(());
            }
        }
    }

    /// The first offset from `offset` on that holds data, or lies in a hole.
    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
        let mut at = offset;
        loop {
            let (size, pieces) = self.meta.read(|view| -> Result<_> {
                let size = load(view, ino)?.size;
                Ok((
                    size,
                    view.pieces(
                        ino,
                        at..size,
                        if target == Seek::Data {
                            1
                        } else {
                            PIECES_AT_A_TIME
                        },
                    )?,
                ))
            })?;
            refuse_if(offset >= size, libc::ENXIO)?;
            if target == Seek::Data {
                return pieces
                    .first()
                    .map(|piece| piece.offset.max(at))
                    .ok_or(FsError::Refused(libc::ENXIO));
            }
            for piece in &pieces {
                if piece.offset > at {
                    return Ok(at);
                }
                at = piece.end();
            }
            if pieces.len() < PIECES_AT_A_TIME {
                return Ok(at.min(size));
            }
        }
    }

    /// Copies up to `len` bytes, keeping holes as holes. Returns how many: 0 at the source's end.
    pub fn copy(
        &self,
        (source, from): (Ino, u64),
        (target, to): (Ino, u64),
        len: u64,
    ) -> Result<u64> {
        let len = len
            .min(MAX_COPY_BYTES)
            .min(self.stat(source)?.inode.size.saturating_sub(from));
        checked_end(to, len)?;
        let mut done = 0;
        while done < len {
            match self.copy_step((source, from + done), (target, to + done), len - done) {
                Ok(0) => break,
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
        (target, to): (Ino, u64),
        len: u64,
    ) -> Result<u64> {
        let (_, range, pieces) = self.pieces(source, from..from + len.min(COPY_BYTES))?;
        let hole = pieces.first().map_or(range.end, |piece| piece.offset) - from;
        if hole > 0 {
            self.allocate(
                target,
                to,
                hole,
                Allocate {
                    clear: true,
                    check_room: false,
                    extend: true,
                },
            )?;
            return Ok(hole);
        }
        let end = pieces.iter().fold(from, |end, piece| {
            if piece.offset == end {
                piece.end()
            } else {
                end
            }
        });
        let bytes = self.read(source, from, (end - from) as usize)?;
        self.write(target, to, &bytes, false)
            .map(|()| bytes.len() as u64)
    }

    /// Sets a file's size at once. If that leaves many extents beyond it, they go in later steps.
    pub(super) fn resize(
        &self,
        txn: &mut Txn<'_>,
        ino: Ino,
        inode: &mut Inode,
        size: u64,
    ) -> Result<()> {
        require_file(inode)?;
        if std::mem::replace(&mut inode.size, size) > size {
            trim(txn, ino, inode)?;
            self.reap_wanted.fetch_or(inode.trimming, Ordering::SeqCst);
        }
        Ok(())
    }

    /// Changes one inode, which has no extents beyond its size by the time that `change` sees it.
    pub(super) fn change_inode<T>(
        &self,
        subject: Subject,
        need: Need,
        mut change: impl FnMut(&mut Txn<'_>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let (Subject::Inode(ino) | Subject::Write(ino)) = subject else {
            unreachable!()
        };
        loop {
            let changed = self.change(subject, need, |txn| {
                let mut inode = load(txn.view(), ino)?;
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
    let unmapped = txn.unmap(ino, inode.size..u64::MAX, PIECES_AT_A_TIME)?;
    inode.mapped = inode.mapped.saturating_sub(unmapped.bytes);
    let more = unmapped.pieces == PIECES_AT_A_TIME;
    if std::mem::replace(&mut inode.trimming, more) != more && inode.links > 0 {
        txn.set_leftover(ino, more);
    }
    Ok(unmapped.pieces)
}

fn require_file(inode: &Inode) -> Result<()> {
    refuse_if(inode.kind == Kind::Directory, libc::EISDIR)?;
    refuse_if(inode.kind != Kind::File, libc::EINVAL)
}

fn checked_end(offset: u64, len: u64) -> Result<u64> {
    offset
        .checked_add(len)
        .filter(|end| *end <= MAX_FILE_BYTES)
        .ok_or(FsError::Refused(libc::EFBIG))
}

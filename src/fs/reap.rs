//! Removes the inodes that have neither a name nor a user, and extents beyond any file's end.

use std::sync::atomic::Ordering;

use super::data::{RUNS_AT_A_TIME, trim};
use super::{Fs, Result, is_restoring};
use crate::content::Need;
use crate::format::{CHUNK_BYTES, Generation, Ino};

const INODES_AT_A_TIME: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Which {
    All,
    /// Those that hold data, and are newer than every snapshot. They free more than they take.
    Gainful,
}

impl Fs {
    pub(super) fn reap(&self) -> Result<()> {
        if !self.reap_wanted.swap(false, Ordering::SeqCst) {
            return Ok(());
        }
        let Err(error) = self.reap_after(Ino(0), Which::All) else {
            return Ok(());
        };
        self.want_reaping();
        if error.errno() != libc::ENOSPC {
            return Err(error);
        }
        // Saving inodes for a snapshot takes room, which the others may be holding.
        let newest = (self.meta).read(|view| view.snapshot_before(Generation(u64::MAX)))?;
        match newest.map(|it| self.reap_after(it.last_inode, Which::Gainful)) {
            Some(Err(error)) if error.errno() != libc::ENOSPC => Err(error),
            _ => Ok(()),
        }
    }

    fn reap_after(&self, mut after: Ino, which: Which) -> Result<()> {
        while let Some(reached) = self.reap_some(after, which)? {
            after = reached;
        }
        Ok(())
    }

    /// One transaction's worth. Returns the inode to go on after, or `None` at the end.
    fn reap_some(&self, after: Ino, which: Which) -> Result<Option<Ino>> {
        let leftovers = self
            .meta
            .read(|view| view.leftovers(after, INODES_AT_A_TIME))?;
        if leftovers.is_empty() {
            return Ok(None);
        }
        let (need, least_bytes) = match which {
            Which::All => (Need::Removing, 0),
            Which::Gainful => (Need::Nothing, CHUNK_BYTES as u64),
        };
        self.content.update(need, |txn| {
            if is_restoring(txn) {
                return Ok(None);
            }
            let mut reached = after;
            let mut pieces = 0;
            for ino in leftovers {
                let inode = txn.view().inode(ino)?;
                if let Some(mut inode) = inode.filter(|it| it.allocated >= least_bytes) {
                    let dead = inode.links == 0 && !self.in_use.is_referenced(ino);
                    if dead {
                        inode.size = 0;
                    }
                    if dead || inode.trimming {
                        pieces += trim(txn, ino, &mut inode)?;
                        if dead && !inode.trimming {
                            txn.remove_inode(ino)?
                        } else {
                            txn.put_inode(ino, &inode)
                        }
                    }
                    if inode.trimming {
                        break;
                    }
                }
                reached = ino;
                if pieces >= RUNS_AT_A_TIME {
                    break;
                }
            }
            Ok(Some(reached))
        })
    }
}

//! Making the live tree that of a snapshot.
//!
//! One transaction does it, as far as anyone can see: from then on the live tree reads as the snapshot.
//! Its own keys follow in steps, and a call that wants to change anything first helps with those.

use super::durability::Subject;
use super::error::refuse_if;
use super::snapshots::{self, SnapshotResult};
use super::{Fs, Result};
use crate::content::Need;
use crate::format::{Generation, Ino, Origin, Snapshot};

const KEPT_PREFIX: &str = "before-restore-";
const NAMES_AT_A_TIME: usize = 1024;

/// Something that the kernel may have cached, and that has changed without a call from it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stale<'a> {
    Inode(Ino),
    Name(Ino, &'a [u8]),
}

impl Fs {
    /// Keeps the present as a new snapshot, and returns that, after the generation of the one that is
    /// restored. It is durable after the next [`Fs::sync`].
    pub fn restore_snapshot(&self, name: &str) -> SnapshotResult<(Generation, Snapshot)> {
        self.meta.read(|view| snapshots::find(view, name))?;
        self.prepare_for_snapshot()?;
        self.change(Subject::Snapshots, Need::Little, |txn| {
            let generation = snapshots::find(txn.view(), name)?;
            for ino in txn.view().leftovers(Ino::SHARED, usize::MAX)? {
                if txn
                    .view()
                    .inode(ino)?
                    .is_some_and(|it| it.is_removed_directory())
                {
                    self.in_use.revive(ino);
                }
            }
            let now = self.now();
            let kept = snapshots::free_name(txn.view(), KEPT_PREFIX, now)?;
            let kept = snapshots::add(txn, &kept, now, Origin::Restore)?;
            txn.note_change()?;
            txn.set_restoring(Some(generation))?;
            Ok((generation, kept))
        })
    }

    pub fn finish_restoring(&self) -> Result<()> {
        while self.meta.timeline().restoring().is_some() {
            refuse_if(self.is_read_only(), libc::EROFS)?;
            self.ensure_room(Need::Little)?;
            self.content.restore_some()?;
            self.want_reaping();
        }
        Ok(())
    }

    /// Calls `visit`, with no lock held, for all that the kernel holds and that may have changed since
    /// a snapshot was taken.
    pub fn for_each_stale(
        &self,
        since: Generation,
        mut visit: impl FnMut(Stale<'_>),
    ) -> Result<()> {
        let layers = since..Generation(u64::MAX);
        Ok(self.content.for_each_layer(layers, |layer, ino| {
            if ino != Ino::ROOT && !self.in_use.is_referenced(ino) {
                return Ok(());
            }
            visit(Stale::Inode(ino));
            let mut after = Some(Vec::new());
            while let Some(last) = after {
                let mut names = (self.meta)
                    .read(|view| view.saved_names((layer, ino), &last, NAMES_AT_A_TIME))?;
                names.iter().for_each(|name| visit(Stale::Name(ino, name)));
                after = names.pop();
            }
            Ok(())
        })?)
    }

    /// How often a directory that the kernel knows as removed may have come back. The kernel would never
    /// list it again, so it must take it for another.
    pub fn revivals(&self, ino: Ino) -> u32 {
        self.in_use.revivals(ino)
    }
}

//! Making the live tree that of a snapshot.
//!
//! One transaction does it, as far as anyone can see: from then on the live tree reads as the snapshot.
//! Its own keys follow in steps, and a call that wants to change anything first helps with those.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::durability::Subject;
use super::error::refuse_if;
use super::snapshots::{self, SnapshotResult};
use super::{Fs, Result, SnapshotError};
use crate::content::Need;
use crate::format::{Generation, Ino, Origin, Snapshot};
use crate::meta::{self, View};
use crate::task::Step;

const KEPT_PREFIX: &str = "before-restore-";
const NAMES_AT_A_TIME: usize = 1024;

/// Something that the kernel may have cached, and that has changed without a call from it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stale<'a> {
    /// By its node id.
    Inode(Ino),
    Name(Ino, &'a [u8]),
}

impl Fs {
    pub fn find_snapshot(&self, name: &str) -> SnapshotResult<Generation> {
        self.meta.read(|view| snapshots::find(view, name))
    }

    /// Keeps the present as a new snapshot, and returns that. It is durable after the next [`Fs::sync`].
    pub fn restore_snapshot(&self, name: &str) -> SnapshotResult<Snapshot> {
        let generation = self.find_snapshot(name)?;
        self.prepare_for_snapshot()?;
        // Nothing can be deleted to make room until it has ended.
        let needed = self.content.room_to_restore(generation)?;
        let need = Need::ForSnapshots(needed);
        if !self.ensure_room(need)? {
            return Err(SnapshotError::NoRoomToRestore(needed));
        }
        self.change(Subject::Snapshots, need, |txn| {
            let generation = snapshots::find(txn.view(), name)?;
            let now = self.now();
            let kept = snapshots::free_name(txn.view(), KEPT_PREFIX, now)?;
            let kept = snapshots::add(txn, &kept, now, Origin::Restore)?;
            for ino in txn.view().leftovers(Ino::SHARED, usize::MAX)? {
                let inode = txn.view().inode(ino)?;
                if inode.is_some_and(|it| it.is_removed_directory()) {
                    self.in_use.revive(ino);
                }
            }
            txn.note_change()?;
            txn.set_restoring(Some(generation))?;
            self.fence_in(txn.view(), generation)?;
            Ok(kept)
        })
    }

    pub fn finish_restoring(&self) -> Result<()> {
        let is_restoring = || self.meta.timeline().restoring().is_some();
        while is_restoring() {
            refuse_if(self.is_read_only(), libc::EROFS)?;
            if self.work_on_snapshots()? == Step::Waiting && is_restoring() {
                self.ensure_room(Need::ForSnapshots(0))?;
                let is_stuck = self.work_on_snapshots()? == Step::Waiting && is_restoring();
                refuse_if(is_stuck, libc::ENOSPC)?;
            }
        }
        Ok(())
    }

    /// Calls `visit`, with no lock held, for all that the kernel holds and that restoring the snapshot
    /// `since` has just changed. Inodes come first, since forgetting a name waits for its directory's users.
    pub fn for_each_stale(
        &self,
        since: Generation,
        mut visit: impl FnMut(Stale<'_>),
    ) -> Result<()> {
        let layers = since..Generation(u64::MAX);
        let trees = [Some(self.meta.timeline().taken()), Some(since)];
        let is_held = |ino| ino == Ino::ROOT || self.in_use.is_referenced(ino);
        self.content.for_each_layer(layers.clone(), |_, ino| {
            if is_held(ino) {
                let node_ids = self.retired_node_ids(ino).into_iter();
                (node_ids.chain([self.node_id(ino)])).for_each(|id| visit(Stale::Inode(id)));
            }
            Ok(())
        })?;
        Ok(self.content.for_each_layer(layers, |layer, ino| {
            let mut after = is_held(ino).then(Vec::new);
            while let Some(last) = after {
                let find = |view: View<'_>| view.saved_names((layer, ino), &last, NAMES_AT_A_TIME);
                let mut names = self.meta.read(find)?;
                for name in &names {
                    // Forgetting a name unmounts whatever is mounted on it or below it.
                    let [before, after] = self.meta.read(|view| targets(view, trees, ino, name))?;
                    if before != after {
                        visit(Stale::Name(ino, name));
                    }
                }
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

    /// Whether any step of `path` leads to different files in two trees. Each is a snapshot, or for `None`
    /// the live tree.
    pub fn path_differs(&self, path: &Path, trees: [Option<Generation>; 2]) -> Result<bool> {
        self.meta.read(|view| {
            let mut directory = Ino::ROOT;
            for name in path.iter().filter(|name| *name != "/") {
                match targets(view, trees, directory, name.as_bytes())? {
                    [Some(one), Some(other)] if one == other => directory = one,
                    [one, other] => return Ok(one != other),
                }
            }
            Ok(false)
        })
    }

    /// The inodes of a snapshot that the kernel holds.
    pub fn held_in_snapshot(&self, snapshot: Generation) -> Vec<Ino> {
        self.in_use.referenced_in(snapshot)
    }
}

/// What a name leads to in each of two trees, by the numbers of the live tree.
fn targets(
    view: View<'_>,
    [one, other]: [Option<Generation>; 2],
    directory: Ino,
    name: &[u8],
) -> meta::Result<[Option<Ino>; 2]> {
    let target_in = |tree: Option<Generation>| -> meta::Result<_> {
        let directory = tree.map_or(directory, |snapshot| directory.in_snapshot(snapshot));
        Ok(view.entry(directory, name)?.map(|entry| entry.ino.live()))
    };
    Ok([target_in(one)?, target_in(other)?])
}

//! The work that follows deletions: removing nameless inodes, and giving their space back.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::data::{RUNS_AT_A_TIME, trim};
use super::{Fs, Result};
use crate::meta::{Ino, Need, Urgency};
use crate::node::SegmentId;

/// With no change for this long, the mount counts as idle.
const IDLE_AFTER: Duration = Duration::from_secs(2);
const INODES_AT_A_TIME: usize = 256;
/// How often a write that finds the pool full tries to make room, before it gives up.
const MAX_ROUNDS_FOR_ROOM: usize = 16;

impl Fs {
    /// Does one round of whatever is due. Says whether another round may find more to do.
    pub fn tidy(&self, damaged: &BTreeSet<SegmentId>) -> Result<bool> {
        if self.is_read_only() || !self.meta.store.is_writable() {
            return Ok(false);
        }
        self.meta.checkpoint_if_due()?;
        self.reap()?;
        let last_change = Duration::from_millis(self.last_change_ms.load(Ordering::Relaxed));
        let idle = self.meta.store.clock.uptime() >= last_change + IDLE_AFTER;
        Ok(self
            .meta
            .reclaim(if idle { Urgency::Idle } else { Urgency::Busy }, damaged)?)
    }

    /// Makes everything durable, and leaves the log so that the next mount has nothing to replay.
    pub fn close(&self) -> Result<()> {
        self.closed.store(true, Ordering::SeqCst);
        self.sync()?;
        let store = &self.meta.store;
        if store.is_writable() {
            // All is safe in the journal by now. The rest only saves the next mount some work.
            let tidied = (|| -> Result<()> {
                if !self.options().read_only && self.meta.has_room_for(Need::Little) {
                    self.meta.checkpoint_over(0)?;
                }
                Ok(store.finish()?)
            })();
            tidied.unwrap_or_else(|error| {
                log::warn!(
                    "everything is saved, but the next mount must replay the journal: {error}"
                )
            });
        }
        Ok(())
    }

    /// Reclaims space until there is room for `need`, or no more is to be had.
    pub(super) fn make_room(&self, need: Need) {
        let urgency = match need {
            Need::Preallocated(_) => Urgency::Promised,
            _ => Urgency::Full,
        };
        // The last measurement may be from before someone else freed space on the drives.
        self.meta.store.look();
        for _ in 0..MAX_ROUNDS_FOR_ROOM {
            if self.meta.has_room_for(need) {
                return;
            }
            // Only what is durable is in the store's list of segments.
            let round = self.reap().and_then(|()| self.sync());
            match round.and_then(|()| Ok(self.meta.reclaim(urgency, &BTreeSet::new())?)) {
                Ok(true) => {}
                Ok(false) => return,
                Err(error) => return log::warn!("cannot make room: {error}"),
            }
        }
    }

    /// Removes the inodes that have neither a name nor a user, and extents beyond any file's end.
    fn reap(&self) -> Result<()> {
        if !self.reap_wanted.swap(false, Ordering::SeqCst) {
            return Ok(());
        }
        let mut after = Ino(0);
        let reaped = loop {
            match self.reap_some(after) {
                Ok(Some(reached)) => after = reached,
                other => break other.map(drop),
            }
        };
        self.reap_wanted.fetch_or(reaped.is_err(), Ordering::SeqCst);
        reaped
    }

    /// One transaction's worth. Returns the inode to go on after, or `None` at the end.
    fn reap_some(&self, after: Ino) -> Result<Option<Ino>> {
        let leftovers = self
            .meta
            .read(|view| view.leftovers(after, INODES_AT_A_TIME))?;
        if leftovers.is_empty() {
            return Ok(None);
        }
        self.meta.update(Need::Nothing, |txn| {
            let (mut reached, mut pieces) = (after, 0);
            for ino in leftovers {
                if let Some(mut inode) = txn.view().inode(ino)? {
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

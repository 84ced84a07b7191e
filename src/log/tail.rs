//! The end of the log, as other threads see it: the packer behind its lock, once there is one.

use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::Result;
use super::lens::Lens;
use super::packer::{OnNodes, Packer, Totals};
use super::space::Synced;
use crate::format::Extent;
use crate::layout::{Layout, Position};
use crate::membership::WriteError;
use crate::signal::Signal;

/// Its lock is held for coding, and never while a node is waited for.
#[derive(Default)]
pub(super) struct Tail {
    /// `None` until this process has become the pool's writer.
    packer: Mutex<Option<Packer>>,
    read_back_failed: AtomicBool,
    pub flush_wanted: Signal,
}

impl Tail {
    pub fn begin(&self, packer: Packer) {
        *self.packer.lock() = Some(packer);
    }

    pub fn with<T>(&self, action: impl FnOnce(&mut Packer) -> T) -> Result<T> {
        let mut guard = self.packer.lock();
        let packer = guard.as_mut().ok_or(WriteError::ReadOnly)?;
        let before = packer.unsynced_batches();
        let result = action(packer);
        if packer.unsynced_batches() > before && packer.sync_is_due() {
            self.flush_wanted.raise();
        }
        Ok(result)
    }

    fn peek<T>(&self, read: impl FnOnce(&Packer) -> T) -> Option<T> {
        self.packer.lock().as_ref().map(read)
    }

    /// Everything before this is durable.
    pub fn synced(&self) -> Option<Position> {
        self.peek(Packer::synced)
    }

    pub fn synced_amount(&self) -> Synced {
        let amount = |packer: &Packer| Synced {
            bytes: packer.totals().synced_bytes,
            offset: packer.synced().offset,
        };
        self.peek(amount).unwrap_or_default()
    }

    pub fn totals(&self) -> Totals {
        self.peek(Packer::totals).unwrap_or_default()
    }

    pub fn has_room(&self) -> bool {
        self.peek(Packer::has_room).unwrap_or_default()
    }

    /// Whether there would be room, without a sync, once the nodes have taken what they were sent.
    pub fn waits_only_for_writes(&self) -> bool {
        self.peek(|packer| packer.may_let_go() && !packer.is_at_unsynced_limit())
            .unwrap_or_default()
    }

    /// Whether anything has been sent to the nodes, and is not known to be durable.
    pub fn has_unsynced(&self) -> bool {
        self.peek(|packer| packer.unsynced_batches() > 0)
            .unwrap_or_default()
    }

    /// Whether all that is unsynced is the middle of a stream, which the next commit will sync.
    pub fn may_wait_for_commit(&self) -> bool {
        self.peek(|packer| {
            packer.may_let_go() && !packer.sync_is_due() && packer.last_commit() <= packer.synced()
        })
        .unwrap_or_default()
    }

    /// That of the segment being written.
    pub fn layout(&self) -> Option<Layout> {
        self.peek(Packer::layout)
    }

    /// Those of the stripes that have been sent to the nodes, and are not known to be durable.
    pub fn unsynced_layouts(&self) -> Vec<Layout> {
        self.peek(|packer| packer.unsynced().map(|batch| batch.layout).collect())
            .unwrap_or_default()
    }

    /// Whether the last flush failed because stripes that have left memory could not be read back.
    pub fn read_back_failed(&self) -> bool {
        self.read_back_failed.load(Ordering::SeqCst)
    }

    /// Says whether that is news.
    pub fn set_read_back_failed(&self, has_failed: bool) -> bool {
        self.read_back_failed.swap(has_failed, Ordering::SeqCst) != has_failed
    }

    /// Whether the stripe `at` is in memory.
    pub fn holds(&self, at: Position) -> bool {
        self.peek(|packer| (packer.synced()..=packer.cursor()).contains(&at))
            .unwrap_or_default()
    }

    /// Copies the end of `extent` that is still in memory into the end of `out`.
    pub fn copy_unsynced(
        &self,
        lens: &Lens<'_>,
        extent: Extent,
        out: &mut [u8],
    ) -> Option<OnNodes> {
        let all = OnNodes {
            bytes: out.len(),
            unsynced_on: None,
        };
        match &*self.packer.lock() {
            Some(packer) if lens.geometry.last_stripe(extent) >= packer.synced() => {
                packer.copy_unsynced(lens, extent, out)
            }
            _ => Some(all),
        }
    }
}

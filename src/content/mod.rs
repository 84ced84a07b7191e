//! The bytes of files: where each lies in the log, compressing and sharing them, the room for more, and reclaiming space.

mod check;
mod compression;
mod damage;
mod deletion;
mod evacuate;
mod extents;
mod mapping;
mod order;
mod ranking;
mod read;
mod reclaim;
mod reshape;
mod restore;
mod room;
mod round;
mod sharing;
mod shrink;
mod snapshot_work;
mod txn;
mod urgency;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

pub(crate) use compression::{Compression, Packed, SharedBlocks};
pub(crate) use damage::Damage;
pub(crate) use extents::{Extents, Piece, Run};
pub(crate) use reclaim::Reclaimed;
pub(crate) use room::Need;
pub(crate) use sharing::copy;
pub(crate) use txn::Txn;
pub(crate) use urgency::Urgency;

use crate::format::keys::Key;
use crate::format::{FrameTotals, Generation, Ino};
use crate::heal::LostStripes;
use crate::layout::SegmentId;
use crate::log::{Log, Replay};
use crate::membership::{Depth, WriteError};
use crate::meta::{Meta, MetaError, Problem, Result, View};
use crate::task::Step;
use order::Scatter;
use read::FrameCache;
use reclaim::Reclaimer;
use room::Room;
use snapshot_work::SnapshotWork;
use txn::Carried;

/// What one step of going through the metadata takes on. Tests make it small, so that there are many.
const KEYS_AT_A_TIME: usize = if cfg!(test) { 4 } else { 1024 };

pub(crate) struct Content {
    log: Arc<Log>,
    pub meta: Arc<Meta>,
    /// That of new writes.
    pub compression: Compression,
    frames: FrameCache,
    reclaimer: Reclaimer,
    scatter: Scatter,
    /// Changes only with a transaction. Whoever needs it to fit a view reads it under the metadata's lock.
    carried: Mutex<Carried>,
    snapshot_work: SnapshotWork,
    changes: AtomicU64,
}

impl Content {
    pub fn open(log: Arc<Log>, replay: Replay, compression: Compression) -> Result<Self> {
        let meta = Arc::new(Meta::open(log.clone(), replay, compression.page_form())?);
        let carried = Carried {
            preallocated: meta.read(|view| Extents(view).preallocated())?,
            frames: meta.read(|view| Extents(view).frame_totals())?,
            ..Carried::default()
        };
        Ok(Self {
            log,
            meta,
            compression,
            frames: FrameCache::default(),
            reclaimer: Reclaimer::default(),
            scatter: Scatter::default(),
            carried: Mutex::new(carried),
            snapshot_work: SnapshotWork::default(),
            changes: AtomicU64::new(0),
        })
    }

    pub fn is_writable(&self) -> bool {
        self.log.is_writable()
    }

    /// Makes a change, all of it or none. It is durable after the next [`Meta::sync`].
    pub fn update<T, E: From<MetaError>>(
        &self,
        need: Need,
        change: impl FnOnce(&mut Txn<'_>) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let no_room = || MetaError::Log(WriteError::NoSpace.into()).into();
        self.update_if_room(need, change)?.ok_or_else(no_room)
    }

    /// `None` if there is no room for the change.
    pub fn update_if_room<T, E: From<MetaError>>(
        &self,
        need: Need,
        change: impl FnOnce(&mut Txn<'_>) -> std::result::Result<T, E>,
    ) -> std::result::Result<Option<T>, E> {
        let mut txn = Txn::new(self, self.meta.begin()?);
        if !self.room(txn.view()).suffices_for(need) {
            return Ok(None);
        }
        let result = change(&mut txn)?;
        if txn.has_changes() && !matches!(need, Need::Moving(_)) {
            self.changes.fetch_add(1, Ordering::SeqCst);
        }
        txn.finish()?;
        Ok(Some(result))
    }

    /// How many changes have been made since the pool was opened, other than by reclaiming.
    fn changes(&self) -> u64 {
        self.changes.load(Ordering::SeqCst)
    }

    /// The part of `piece` that lies in `range`, which must overlap it.
    fn clip(&self, piece: &Piece, range: Range<u64>) -> Piece {
        piece.clip(&self.log.geometry(piece.source.extent.segment()), range)
    }

    fn room(&self, view: View<'_>) -> Room {
        Room::new(&self.log, view, self.carried.lock().preallocated)
    }

    pub fn has_room_for(&self, need: Need) -> bool {
        self.meta.read(|view| self.room(view).suffices_for(need))
    }

    /// The data that files can still take.
    pub fn available_bytes(&self) -> u64 {
        self.meta.read(|view| self.room(view).available())
    }

    /// What the log holds, wanted or not, and the room that is held for preallocated bytes.
    pub fn used_bytes(&self) -> u64 {
        let held = self.meta.read(|view| self.room(view).held());
        self.log.stored_bytes().saturating_add(held)
    }

    /// What the compressed bytes of all files hold, and take. Reads no drive.
    pub fn frame_totals(&self) -> FrameTotals {
        self.carried.lock().frames
    }

    /// The bytes of all files are no more.
    pub fn most_file_bytes(&self) -> u64 {
        let FrameTotals { unpacked, stored } = self.frame_totals();
        (self.most_live_bytes()).saturating_add(unpacked.saturating_sub(stored))
    }

    /// What the log holds, less the waste that is known.
    fn most_live_bytes(&self) -> u64 {
        let totals = self.meta.read(ranking::totals).unwrap_or_default();
        self.log.stored_bytes().saturating_sub(totals.waste)
    }

    pub fn has_preallocations(&self) -> bool {
        self.meta.read(|_| self.carried.lock().preallocated > 0)
    }

    /// Waits until the log takes writes, and measures the drives afresh: the last measurement may
    /// be from before someone else freed space on them.
    pub fn measure_room(&self) -> Result<()> {
        self.log.admit()?;
        self.log.poll_nodes(Depth::Quick);
        Ok(())
    }

    /// Takes one step of reclaiming, if the waste calls for it. What can be read of `damaged`
    /// segments is moved whatever the waste. `Some` if another step may help.
    pub fn reclaim(
        &self,
        urgency: Urgency,
        damaged: &BTreeSet<SegmentId>,
    ) -> Result<Option<Reclaimed>> {
        self.reclaimer.step(self, urgency, damaged)
    }

    /// Takes one step of rewriting what has an earlier code, and returns the bytes that it moved.
    /// `None` if nothing more can be done now. Segments that cannot be emptied are added to `skipped`.
    pub fn reshape(
        &self,
        round_bytes: u64,
        skipped: &mut BTreeSet<SegmentId>,
    ) -> Result<Option<u64>> {
        self.reclaimer.reshape(self, round_bytes, skipped)
    }

    /// What is still stored in an earlier code.
    pub fn bytes_to_reshape(&self) -> u64 {
        self.log.outdated_bytes()
    }

    /// What another code would have to hold.
    pub fn needed_bytes(&self) -> u64 {
        let held = self.meta.read(|view| self.room(view).held());
        self.most_live_bytes().saturating_add(held)
    }

    /// Leaves the log so that the next open has nothing to work out.
    pub fn finish(&self) -> Result<()> {
        Ok(self.log.finish()?)
    }

    /// The files that have bytes in the `lost` stripes.
    pub fn files_in(&self, lost: &LostStripes) -> Result<Damage> {
        damage::find(self, lost)
    }

    /// The bytes of files that deleting a snapshot would free.
    pub fn bytes_only_in(&self, snapshot: Generation) -> Result<u64> {
        (self.snapshot_work).paused_for(|| deletion::bytes_only_in(self, snapshot))
    }

    pub fn room_to_restore(&self, snapshot: Generation) -> Result<u64> {
        restore::room_needed(self, snapshot)
    }

    /// Takes one step of restoring a snapshot, or of freeing what deleted ones held.
    pub fn work_on_snapshots(&self) -> Result<Step> {
        self.snapshot_work.step(self)
    }

    /// Calls `visit` with each key in a range and its value, with no lock held.
    fn for_each_key(
        &self,
        mut keys: Range<Key>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        loop {
            let found =
                (self.meta).read(|view| view.scan(&keys.start, &keys.end, KEYS_AT_A_TIME))?;
            (found.iter()).try_for_each(|(key, value)| visit(key, value))?;
            match found.last() {
                Some((last, _)) => keys.start = Key::after(last),
                None => return Ok(()),
            }
        }
    }

    /// Calls `visit` for each inode that has a layer in one of the `generations`, with no lock held.
    pub fn for_each_layer(
        &self,
        generations: Range<Generation>,
        mut visit: impl FnMut(Generation, Ino) -> Result<()>,
    ) -> Result<()> {
        let mut from = Some((generations.start, Ino::ROOT));
        while let Some(first) = from {
            let mut layers =
                (self.meta).read(|view| view.saved_inodes(first, KEYS_AT_A_TIME + 1))?;
            layers.retain(|(generation, _)| generations.contains(generation));
            from = layers.get(KEYS_AT_A_TIME).copied().filter(|it| *it > first);
            let mut layers = layers.into_iter().take(KEYS_AT_A_TIME);
            layers.try_for_each(|(generation, ino)| visit(generation, ino))?;
        }
        Ok(())
    }

    /// Every inconsistency in the metadata, up to a limit. Changes wait meanwhile. The bytes of
    /// files are not read.
    pub fn check(&self) -> Vec<Problem> {
        self.meta.read(|view| check::check(&self.log, view))
    }
}

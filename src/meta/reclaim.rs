//! Gives back the space of deleted and overwritten bytes.
//!
//! What is still wanted in a wasteful segment is appended again, like any other write. The segment
//! is deleted only once a checkpoint that does without it is durable, so a crash at any point
//! leaves one copy or both. A reader that finds it gone looks the bytes up again.

use std::collections::{BTreeMap, BTreeSet};

use super::{Ino, Meta, MetaError, Need, Piece, Result};
use crate::node::{CHUNK_BYTES, Position, SegmentId};
use crate::store::{Extent, StoreError};

/// Less waste than this is not worth a checkpoint.
const MIN_WASTE: u64 = 512 << 10;
/// A round moves at most this much, so that space comes back as it goes.
const MAX_MOVED: u64 = 256 << 20;
const MOVE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Files are being written. What is moved now may well be overwritten soon.
    Busy,
    Idle,
    /// A write is waiting for room.
    Full,
    /// A write is waiting for room that it was promised.
    Promised,
}

/// What keeps rounds that gain nothing from following one another for ever.
#[derive(Default)]
pub(super) struct Memory {
    /// The waste that the last round left, if it freed nothing.
    stubborn_waste: u64,
    /// Damaged segments, and the bytes in each that could not be moved.
    stranded: BTreeMap<SegmentId, u64>,
    /// The tree's size after it was last compacted.
    compacted_bytes: u64,
    /// Saves an idle mount from adding up every segment again and again.
    nothing_to_do_in: Option<(u64, usize, Urgency, usize)>,
}

struct Candidate {
    id: SegmentId,
    sealed: bool,
    live: u64,
    waste: u64,
}

impl Meta {
    /// Runs one round, if the waste calls for it. What can be read of `damaged` segments is moved
    /// whatever the waste. Says whether that helped, so that another round may too.
    pub fn reclaim(&self, urgency: Urgency, damaged: &BTreeSet<SegmentId>) -> Result<bool> {
        let mut memory = self.janitor.lock();
        let changes = self.state.read().active.bytes();
        let situation = (self.store.stored_bytes(), changes, urgency, damaged.len());
        if memory.nothing_to_do_in.take() == Some(situation) {
            memory.nothing_to_do_in = Some(situation);
            return Ok(false);
        }
        if urgency != Urgency::Busy {
            // Only a checkpoint shows how much of the tree has become waste.
            self.checkpoint_over(256 << 10)?;
            if self.tree.is_bloated()
                && self.tree.stored_bytes() != memory.compacted_bytes
                && self.has_room_for(Need::Little)
            {
                self.checkpoint_if(|_| true, &BTreeSet::new(), true)?;
                memory.compacted_bytes = self.tree.stored_bytes();
            }
        }
        let candidates = self.candidates()?;
        let waste_before: u64 = candidates.iter().map(|candidate| candidate.waste).sum();
        memory.stubborn_waste = memory.stubborn_waste.min(waste_before);
        memory.stranded.retain(|id, _| damaged.contains(id));
        let victims = self.choose(candidates, urgency, damaged, &memory);
        if victims.is_empty() {
            memory.nothing_to_do_in =
                Some(situation).filter(|_| matches!(urgency, Urgency::Busy | Urgency::Idle));
            return Ok(false);
        }

        if victims.iter().any(|victim| !victim.sealed) {
            self.store.end_segment()?;
        }
        let leaving: BTreeSet<_> = victims.iter().map(|victim| victim.id).collect();
        // Emptiest first: writers may take the room that this round had counted on.
        match victims
            .iter()
            .try_for_each(|victim| self.evacuate(victim.id))
        {
            Ok(()) | Err(MetaError::Store(StoreError::NoSpace)) => {}
            Err(error) => return Err(error),
        }
        self.checkpoint_if(|_| true, &leaving, false)?;
        self.store.await_deletions();

        let left = self.candidates()?;
        let stranded = left
            .iter()
            .filter(|candidate| damaged.contains(&candidate.id) && leaving.contains(&candidate.id));
        memory
            .stranded
            .extend(stranded.map(|candidate| (candidate.id, candidate.live)));
        let waste_after: u64 = left.iter().map(|candidate| candidate.waste).sum();
        // While files are being written, waste grows during the round through no fault of ours.
        let helped = waste_after < waste_before;
        memory.stubborn_waste = if helped || urgency == Urgency::Busy {
            0
        } else {
            waste_after
        };
        Ok(helped)
    }

    fn candidates(&self) -> Result<Vec<Candidate>> {
        let (files, pages) = (self.read(|view| view.usage())?, self.tree.usage());
        let (geometry, usual) = (&self.store.geometry, self.store.segment_bytes());
        let mut candidates = Vec::new();
        self.store.for_each_segment(|id, segment| {
            let live = [&files, &pages]
                .iter()
                .filter_map(|usage| usage.get(&id))
                .sum();
            let mut size = geometry.data_in(segment.len.bytes());
            // Each shard file takes an inode and a last, partly used block. That is worth saving
            // only by merging segments that are short.
            if size < usual / 2 {
                size += geometry.stripe_bytes() as u64;
            }
            if !segment.condemned {
                candidates.push(Candidate {
                    id,
                    sealed: segment.sealed,
                    live,
                    waste: size.saturating_sub(live),
                });
            }
        });
        Ok(candidates)
    }

    /// The segments that give back most for the least moved, until the waste left is tolerable.
    fn choose(
        &self,
        mut candidates: Vec<Candidate>,
        urgency: Urgency,
        damaged: &BTreeSet<SegmentId>,
        memory: &Memory,
    ) -> Vec<Candidate> {
        let live: u64 = candidates.iter().map(|candidate| candidate.live).sum();
        let mut waste: u64 = candidates.iter().map(|candidate| candidate.waste).sum();
        let empty: u64 = candidates
            .iter()
            .filter(|candidate| candidate.live == 0)
            .map(|candidate| candidate.waste)
            .sum();
        let (tolerated, worth_a_round) = match urgency {
            Urgency::Busy => (
                live.min(self.available_bytes()).max(live / 10),
                2 * self.store.segment_bytes(),
            ),
            Urgency::Idle => (live / 10, MIN_WASTE),
            Urgency::Full => (live / 50, MIN_WASTE / 4),
            Urgency::Promised => (0, MIN_WASTE / 4),
        };
        let due = (waste >= tolerated.max(worth_a_round) || empty >= worth_a_round)
            && waste >= memory.stubborn_waste + worth_a_round;
        let goal = if waste >= tolerated {
            tolerated * 3 / 4
        } else {
            waste
        };

        let spare = self
            .store
            .free_bytes()
            .saturating_sub(self.checkpoint_reserve(&self.state.read()));
        let mut budget = spare.min(MAX_MOVED);
        let fullness = |candidate: &Candidate| {
            (u128::from(candidate.live) << 20) / u128::from(candidate.live + candidate.waste).max(1)
        };
        candidates.sort_by_key(fullness);
        candidates.retain(|candidate| {
            let rescue = damaged.contains(&candidate.id)
                && memory.stranded.get(&candidate.id) != Some(&candidate.live);
            let pays = due
                && (candidate.live == 0 || (waste > goal && candidate.waste > candidate.live / 64));
            let chosen = (rescue || pays) && candidate.live <= budget;
            if chosen {
                (budget, waste) = (budget - candidate.live, waste - candidate.waste);
            }
            chosen
        });
        candidates
    }

    /// Moves out of a segment all that can be read.
    fn evacuate(&self, id: SegmentId) -> Result<()> {
        let geometry = &self.store.geometry;
        let mut after = None;
        loop {
            let occupants = self.read(|view| view.occupants(id, after, 256))?;
            let Some((ino, last)) = occupants.last() else {
                return Ok(());
            };
            if after.replace((*ino, last.offset)).is_none() && occupants.len() > 16 {
                let len = self
                    .store
                    .segment(id)
                    .map_or(0, |segment| geometry.data_in(segment.len.bytes()));
                self.store.prefetch(Extent {
                    stripe: Position::start_of(id),
                    skip: 0,
                    len: len as u32,
                });
            }
            let (mut batch, mut batch_bytes) = (Vec::new(), 0);
            for (ino, piece) in occupants {
                // Cut at multiples of the step, so that the parts stay aligned for 4 KiB reads.
                let steps = piece.offset / MOVE_BYTES..piece.end().div_ceil(MOVE_BYTES);
                for part in steps.map(|step| {
                    piece.clip(
                        geometry,
                        step * MOVE_BYTES..(step + 1).saturating_mul(MOVE_BYTES),
                    )
                }) {
                    match self.store.read(part.extent) {
                        Ok(bytes) => batch.push((ino, part, bytes)),
                        Err(StoreError::Unreadable { .. }) => continue,
                        Err(error) => return Err(error.into()),
                    }
                    batch_bytes += u64::from(part.extent.len).max(CHUNK_BYTES as u64);
                    if batch_bytes >= MOVE_BYTES {
                        self.relocate(&std::mem::take(&mut batch))?;
                        batch_bytes = 0;
                    }
                }
            }
            self.relocate(&batch)?;
        }
    }

    /// Appends again those of the bytes that have not been overwritten since they were read.
    fn relocate(&self, batch: &[(Ino, Piece, Vec<u8>)]) -> Result<()> {
        let geometry = &self.store.geometry;
        let bytes = batch.iter().map(|(.., bytes)| bytes.len() as u64).sum();
        self.update(Need::Moving(bytes), |txn| {
            for (ino, read, bytes) in batch {
                for piece in txn.view().pieces(*ino, read.offset..read.end())? {
                    let now = piece.clip(geometry, read.offset..read.end());
                    if now == read.clip(geometry, now.offset..now.end()) {
                        txn.unmap(*ino, now.offset..now.end(), usize::MAX)?;
                        let skip = (now.offset - read.offset) as usize;
                        txn.fill(*ino, now.offset, &bytes[skip..][..now.extent.len as usize])?;
                    }
                }
            }
            Ok::<_, MetaError>(())
        })
    }
}

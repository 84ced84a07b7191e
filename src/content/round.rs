//! One round of reclaiming: empties some segments in bounded steps, and drops them.

use std::collections::{BTreeSet, VecDeque};

use super::evacuate::Evacuation;
use super::ranking::Candidate;
use super::{Content, Extents, Need};
use crate::layout::SegmentId;
use crate::log::LogError;
use crate::membership::WriteError;
use crate::meta::{MetaError, Result};

/// A step begins no further stretch once it has moved this much of files.
pub(super) const STEP_BYTES: u64 = if cfg!(test) { 96 << 10 } else { 128 << 20 };

pub(super) struct Round {
    pub victims: BTreeSet<SegmentId>,
    /// The pool's waste when the round began.
    pub waste_before: u64,
    /// What [`Content::changes`] was then.
    pub changes_before: u64,
    /// Roughly what it has yet to move.
    pub live_left: u64,
    pub ran_out_of_room: bool,
    /// Emptiest first: writers may take the room that this round had counted on.
    evacuations: VecDeque<Evacuation>,
    is_over: bool,
}

impl Round {
    pub fn begin(content: &Content, victims: &[Candidate], waste_before: u64) -> Result<Self> {
        if victims.iter().any(|victim| !victim.sealed) {
            content.log.end_segment()?;
        }
        Ok(Self {
            victims: victims.iter().map(|victim| victim.id).collect(),
            waste_before,
            changes_before: content.changes(),
            live_left: victims.iter().map(|victim| victim.rank.live).sum(),
            ran_out_of_room: false,
            evacuations: victims
                .iter()
                .map(|victim| Evacuation::of(victim.id))
                .collect(),
            is_over: false,
        })
    }

    pub fn is_over(&self) -> bool {
        self.is_over
    }

    /// Returns the bytes that it moved.
    pub fn step(&mut self, content: &Content) -> Result<u64> {
        let mut moved = self.move_files(content)?;
        if self.evacuations.is_empty() && !self.is_over {
            moved = moved.saturating_add(self.move_pages_and_drop(content)?);
        }
        self.live_left = self.live_left.saturating_sub(moved);
        Ok(moved)
    }

    fn move_files(&mut self, content: &Content) -> Result<u64> {
        let mut moved = 0;
        while moved < STEP_BYTES
            && let Some(evacuation) = self.evacuations.front_mut()
        {
            match evacuation.advance(content) {
                Ok(Some(bytes)) => moved += bytes,
                Ok(None) => drop(self.evacuations.pop_front()),
                Err(MetaError::Log(LogError::Write(WriteError::NoSpace))) => {
                    self.ran_out_of_room = true;
                    self.evacuations.clear();
                }
                Err(error) => return Err(error),
            }
        }
        Ok(moved)
    }

    fn move_pages_and_drop(&mut self, content: &Content) -> Result<u64> {
        let Content { log, meta, .. } = content;
        log.admit()?;
        // Nothing new can come to lie in a sealed segment, so one that is empty stays empty.
        let mut unused = Vec::new();
        for id in &self.victims {
            let references = meta.read(|view| Extents(view).references(*id, None, 1))?;
            let is_there = log.catalog.get(*id).is_some_and(|segment| !segment.retired);
            unused.extend((is_there && references.is_empty()).then_some(*id));
        }
        let before = self.tree_bytes(content)?;
        meta.vacate(&self.victims, &unused)?;
        log.await_deletions();
        let after = self.tree_bytes(content)?;
        // Pages that cannot be read stay where they are.
        let has_more = after > 0 && after < before;
        self.ran_out_of_room |= has_more && !content.has_room_for(Need::Moving(0));
        self.is_over = !has_more || self.ran_out_of_room;
        Ok(before.saturating_sub(after))
    }

    fn tree_bytes(&self, content: &Content) -> Result<u64> {
        self.victims.iter().try_fold(0u64, |sum, id| {
            Ok(sum.saturating_add(content.meta.read(|view| view.tree_bytes_in(*id))?))
        })
    }
}

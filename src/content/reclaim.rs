//! Gives back the space of deleted and overwritten bytes.
//!
//! What is still wanted in a wasteful segment is appended again, like any other write. The segment
//! is deleted only once a checkpoint that does without it is durable, so a crash at any point
//! leaves one copy or both. A reader that finds it gone looks the bytes up again.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use super::evacuate::evacuate;
use super::{Content, Extents, Need};
use crate::layout::SegmentId;
use crate::log::LogError;
use crate::membership::WriteError;
use crate::meta::{MetaError, Result};

/// Less waste than this is not worth a checkpoint, unless a write is waiting.
const MIN_WASTE: u64 = 512 << 10;
const MIN_WASTE_WHEN_FULL: u64 = 128 << 10;
/// While files are being written, a round must be worth this many segments.
const MIN_SEGMENTS_WHEN_BUSY: u64 = 2;
/// One byte of waste is tolerated for this many that are wanted.
const LIVE_PER_WASTE: u64 = 10;
const LIVE_PER_WASTE_WHEN_FULL: u64 = 50;
/// A segment is not moved to gain less than one byte for this many.
const MAX_MOVED_PER_GAIN: u64 = 64;
/// A round moves at most this much, so that space comes back as it goes.
const MAX_MOVED: u64 = 256 << 20;
/// With more changes than this in memory, the tree's waste is too uncertain to go by.
const MAX_UNFOLDED_BYTES: usize = 256 << 10;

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

/// What a round that helped came to.
pub(crate) struct Reclaimed {
    pub read_bytes: u64,
    pub freed_bytes: u64,
    pub waste_left: u64,
}

/// Its lock is held for a round. Its purpose is one round at a time.
#[derive(Default)]
pub(super) struct Reclaimer(Mutex<History>);

/// What keeps rounds that gain nothing from following one another for ever.
#[derive(Default)]
struct History {
    /// The waste that the last round left, if it freed nothing.
    stubborn_waste: u64,
    /// Damaged segments, and the bytes in each that could not be moved.
    stranded: BTreeMap<SegmentId, u64>,
    /// The tree's size after it was last compacted.
    compacted_bytes: u64,
    /// Saves an idle mount from adding up every segment again and again.
    nothing_to_do_in: Option<Situation>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Situation {
    stored_bytes: u64,
    changed_bytes: usize,
    urgency: Urgency,
    damaged_segments: usize,
}

struct Candidate {
    id: SegmentId,
    sealed: bool,
    live: u64,
    waste: u64,
}

impl Candidate {
    /// The share of it that is wanted, in millionths or so.
    fn fullness(&self) -> u128 {
        (u128::from(self.live) << 20) / u128::from(self.live + self.waste).max(1)
    }
}

fn total_waste<'a>(candidates: impl IntoIterator<Item = &'a Candidate>) -> u64 {
    candidates
        .into_iter()
        .map(|candidate| candidate.waste)
        .sum()
}

impl Reclaimer {
    pub fn run_round(
        &self,
        content: &Content,
        urgency: Urgency,
        damaged: &BTreeSet<SegmentId>,
    ) -> Result<Option<Reclaimed>> {
        let history = &mut *self.0.lock();
        let situation = Situation {
            stored_bytes: content.log.stored_bytes(),
            changed_bytes: content.meta.changed_bytes(),
            urgency,
            damaged_segments: damaged.len(),
        };
        if history.nothing_to_do_in == Some(situation) {
            return Ok(None);
        }
        history.nothing_to_do_in = None;
        if urgency != Urgency::Busy {
            history.shrink_tree(content)?;
        }
        let before = candidates(content)?;
        let waste_before = total_waste(&before);
        history.stubborn_waste = history.stubborn_waste.min(waste_before);
        history.stranded.retain(|id, _| damaged.contains(id));
        let victims = history.choose(content, before, urgency, damaged);
        if victims.is_empty() {
            let can_wait = matches!(urgency, Urgency::Busy | Urgency::Idle);
            history.nothing_to_do_in = can_wait.then_some(situation);
            return Ok(None);
        }

        let emptied = empty(content, &victims)?;
        let after = candidates(content)?;
        for candidate in &after {
            if damaged.contains(&candidate.id) && emptied.contains(&candidate.id) {
                history.stranded.insert(candidate.id, candidate.live);
            }
        }
        let waste_left = total_waste(&after);
        let freed_bytes = waste_before.saturating_sub(waste_left);
        // While files are being written, waste grows during the round through no fault of ours.
        let is_stubborn = freed_bytes == 0 && urgency != Urgency::Busy;
        history.stubborn_waste = if is_stubborn { waste_left } else { 0 };
        Ok((freed_bytes > 0).then_some(Reclaimed {
            read_bytes: victims.iter().map(|victim| victim.live).sum(),
            freed_bytes,
            waste_left,
        }))
    }
}

impl History {
    /// Only a checkpoint shows how much of the tree has become waste.
    fn shrink_tree(&mut self, content: &Content) -> Result<()> {
        let meta = &content.meta;
        meta.checkpoint_over(MAX_UNFOLDED_BYTES)?;
        let has_changed = meta.tree_bytes() != self.compacted_bytes;
        if meta.is_bloated() && has_changed && content.has_room_for(Need::Little) {
            meta.compact()?;
            self.compacted_bytes = meta.tree_bytes();
        }
        Ok(())
    }

    /// The segments that give back most for the least moved, until the waste left is tolerable.
    fn choose(
        &self,
        content: &Content,
        mut candidates: Vec<Candidate>,
        urgency: Urgency,
        damaged: &BTreeSet<SegmentId>,
    ) -> Vec<Candidate> {
        let room = content.meta.read(|view| content.room(view));
        let live: u64 = candidates.iter().map(|candidate| candidate.live).sum();
        let mut waste = total_waste(&candidates);
        let in_empty = total_waste(candidates.iter().filter(|candidate| candidate.live == 0));
        let tolerated = match urgency {
            Urgency::Busy => live.min(room.available()).max(live / LIVE_PER_WASTE),
            Urgency::Idle => live / LIVE_PER_WASTE,
            Urgency::Full => live / LIVE_PER_WASTE_WHEN_FULL,
            Urgency::Promised => 0,
        };
        let worth_a_round = match urgency {
            Urgency::Busy => MIN_SEGMENTS_WHEN_BUSY * content.log.segment_bytes(),
            Urgency::Idle => MIN_WASTE,
            Urgency::Full | Urgency::Promised => MIN_WASTE_WHEN_FULL,
        };
        let is_due = (waste >= tolerated.max(worth_a_round) || in_empty >= worth_a_round)
            && waste >= self.stubborn_waste + worth_a_round;
        // Going somewhat below what is tolerated keeps the next round from following at once.
        let goal = if waste >= tolerated {
            tolerated * 3 / 4
        } else {
            waste
        };

        let mut budget = room.for_moving().min(MAX_MOVED);
        candidates.sort_by_key(Candidate::fullness);
        candidates.retain(|candidate| {
            let needs_rescue = damaged.contains(&candidate.id)
                && self.stranded.get(&candidate.id) != Some(&candidate.live);
            let gains_enough =
                waste > goal && candidate.waste > candidate.live / MAX_MOVED_PER_GAIN;
            let pays = is_due && (candidate.live == 0 || gains_enough);
            let is_chosen = (needs_rescue || pays) && candidate.live <= budget;
            if is_chosen {
                budget -= candidate.live;
                waste -= candidate.waste;
            }
            is_chosen
        });
        candidates
    }
}

fn candidates(content: &Content) -> Result<Vec<Candidate>> {
    let files = content.meta.read(|view| Extents(view).usage())?;
    let pages = content.meta.tree_usage();
    let geometry = &content.log.geometry;
    let usual = content.log.segment_bytes();
    let mut candidates = Vec::new();
    content
        .log
        .catalog
        .list_after(None, usize::MAX)
        .into_iter()
        .for_each(|(id, segment)| {
            let live = files.get(&id).into_iter().chain(pages.get(&id)).sum();
            let mut size = geometry.data_in(segment.len.bytes());
            // Each shard file takes an inode and a last, partly used block. That is worth saving only
            // by merging segments that are short.
            if size < usual / 2 {
                size += geometry.stripe_bytes() as u64;
            }
            if !segment.retired {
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

/// Moves what is wanted out of the `victims`, and drops those that this leaves empty.
fn empty(content: &Content, victims: &[Candidate]) -> Result<BTreeSet<SegmentId>> {
    let Content { log, meta, .. } = content;
    if victims.iter().any(|victim| !victim.sealed) {
        log.end_segment()?;
    }
    // Emptiest first: writers may take the room that this round had counted on.
    let mut in_order = victims.iter();
    match in_order.try_for_each(|victim| evacuate(content, victim.id)) {
        Ok(()) | Err(MetaError::Log(LogError::Write(WriteError::NoSpace))) => {}
        Err(error) => return Err(error),
    }

    log.admit()?;
    let leaving: BTreeSet<_> = victims.iter().map(|victim| victim.id).collect();
    // Nothing new can come to lie in a sealed segment, so one that is empty stays empty.
    let mut unused = Vec::new();
    for id in &leaving {
        let references = meta.read(|view| Extents(view).references(*id, None, 1))?;
        unused.extend(references.is_empty().then_some(*id));
    }
    meta.vacate(&leaving, &unused)?;
    log.await_deletions();
    Ok(leaving)
}

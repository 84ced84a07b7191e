//! Chooses the segments of an earlier code to empty next. Emptying them is reclaiming's work: what is
//! still wanted is appended again, and so takes the code of new segments.

use std::collections::BTreeSet;

use super::ranking::{self, Candidate};
use super::round::STEP_BYTES;
use super::{Content, Need};
use crate::layout::SegmentId;
use crate::meta::Result;

const MAX_CANDIDATES: usize = if cfg!(test) { 16 } else { 256 };

/// A step's worth at most, so that the old and the new copies of no more than that exist at once.
pub(super) fn choose(
    content: &Content,
    round_bytes: u64,
    skipped: &BTreeSet<SegmentId>,
) -> Result<Vec<Candidate>> {
    // A code that takes more room must not eat what a full pool needs to free any.
    if !content.has_room_for(Need::Little) {
        return Ok(Vec::new());
    }
    let room = content.meta.read(|view| content.room(view)).for_moving();
    let outdated = content
        .log
        .outdated_segments(MAX_CANDIDATES + skipped.len());
    let outdated = outdated.into_iter().filter(|id| !skipped.contains(id));
    let mut victims = Vec::new();
    let mut moved = 0u64;
    for id in outdated.take(MAX_CANDIDATES) {
        let fits = |it: &Candidate| {
            moved.saturating_add(it.rank.live) <= room / 2 || moved == 0 && it.rank.live <= room
        };
        if let Some(victim) = ranking::candidate(content, id)?.filter(fits) {
            moved += victim.rank.live;
            victims.push(victim);
        }
        if moved >= round_bytes.min(STEP_BYTES) {
            break;
        }
    }
    Ok(victims)
}

//! Gives back the space of deleted and overwritten bytes.
//!
//! What is still wanted in a wasteful segment is appended again, like any other write. The segment
//! is deleted only once a checkpoint that does without it is durable, so a crash at any point
//! leaves one copy or both. A reader that finds it gone looks the bytes up again.
//!
//! This file decides when a round is due, and which segments it empties.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use super::ranking::{self, Candidate, Freshness};
use super::reshape;
use super::round::{Round, STEP_BYTES};
use super::shrink::Shrinker;
use super::{Content, Urgency};
use crate::format::RankingTotals;
use crate::layout::SegmentId;
use crate::meta::Result;

/// A round chooses among this many of the emptiest segments, and as many damaged ones.
const MAX_CANDIDATES: usize = if cfg!(test) { 16 } else { 256 };

/// What a step came to.
#[derive(Default)]
pub(crate) struct Reclaimed {
    pub read_bytes: u64,
    pub ends_round: bool,
    /// Only the last step of a round frees anything.
    pub freed_bytes: u64,
    /// The waste, and what the round has yet to move.
    pub left_bytes: u64,
}

/// Its lock is held for a step. Its purpose is one step at a time.
#[derive(Default)]
pub(super) struct Reclaimer(Mutex<State>);

/// The round that is under way, and what keeps rounds that gain nothing from going on for ever.
#[derive(Default)]
struct State {
    round: Option<Round>,
    /// The waste that the last round left, if it freed nothing although it had the pool to itself.
    stubborn_waste: u64,
    /// What [`Content::changes`] was when the last round began, whose checkpoint took those in.
    folded_changes: Option<u64>,
    /// Damaged segments, and the bytes in each that could not be moved.
    stranded: BTreeMap<SegmentId, u64>,
    shrinker: Shrinker,
    /// Saves an idle mount from looking into the tree, and so from reading its drives.
    nothing_to_do_in: Option<Situation>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Situation {
    stored_bytes: u64,
    changed_bytes: usize,
    urgency: Urgency,
    damaged_segments: usize,
}

impl Reclaimer {
    pub fn step(
        &self,
        content: &Content,
        urgency: Urgency,
        damaged: &BTreeSet<SegmentId>,
    ) -> Result<Option<Reclaimed>> {
        let state = &mut *self.0.lock();
        if content.meta.has_uncounted_pages() {
            content.meta.count_pages()?;
            return Ok(Some(Reclaimed::default()));
        }
        // A round that fails is given up. What it has moved stays moved.
        if let Some(round) = state.round.take() {
            return state.go_on(content, round, urgency, damaged);
        }
        let urgency = urgency.given_room(content);
        let situation = Situation {
            stored_bytes: content.log.stored_bytes(),
            changed_bytes: content.meta.changed_bytes(),
            urgency,
            damaged_segments: damaged.len(),
        };
        if state.nothing_to_do_in == Some(situation) {
            return Ok(None);
        }
        state.nothing_to_do_in = None;
        if urgency != Urgency::Busy {
            state.shrinker.tidy(content)?;
        }
        let freshness = ranking::refresh(content)?;
        let totals = ranking::totals_with_unsealed(content)?;
        state.stubborn_waste = state.stubborn_waste.min(totals.waste);
        if urgency.can_wait() {
            state.stranded.retain(|id, _| damaged.contains(id));
        }
        let more_to_do = Reclaimed {
            left_bytes: totals.waste,
            ..Reclaimed::default()
        };
        // A round in a quiet pool is judged by the waste, so all of that must be known first.
        if freshness == Freshness::Behind && state.folded_changes == Some(content.changes()) {
            return Ok(Some(more_to_do));
        }
        let victims = state.choose(content, totals, urgency, damaged)?;
        if !victims.is_empty() {
            let round = Round::begin(content, &victims, totals.waste)?;
            return state.go_on(content, round, urgency, damaged);
        }
        if freshness == Freshness::Behind || state.squeeze_tree(content, totals.waste, urgency)? {
            return Ok(Some(more_to_do));
        }
        state.nothing_to_do_in = urgency.can_wait().then_some(situation);
        Ok(None)
    }

    /// Takes a step of a round that empties segments of an earlier code, or of whichever round is
    /// under way. Returns the bytes that it moved, or `None` if no round can be begun.
    pub fn reshape(
        &self,
        content: &Content,
        round_bytes: u64,
        skipped: &mut BTreeSet<SegmentId>,
    ) -> Result<Option<u64>> {
        let state = &mut *self.0.lock();
        if content.meta.has_uncounted_pages() {
            return content.meta.count_pages().map(|_| Some(0));
        }
        let round = match state.round.take() {
            Some(round) => round,
            None => match &reshape::choose(content, round_bytes, skipped)?[..] {
                [] => return Ok(None),
                victims => Round::begin(
                    content,
                    victims,
                    ranking::totals_with_unsealed(content)?.waste,
                )?,
            },
        };
        let victims = round.victims.clone();
        let (moved, round) = state.step_round(content, round)?;
        if round.is_some_and(|over| !over.ran_out_of_room) {
            // What is left of them cannot be read.
            skipped.extend(
                victims
                    .iter()
                    .filter(|id| content.log.catalog.get(**id).is_some()),
            );
        }
        Ok(Some(moved))
    }
}

impl State {
    /// Returns whether there may be more to reclaim now.
    fn squeeze_tree(&mut self, content: &Content, waste: u64, urgency: Urgency) -> Result<bool> {
        Ok(urgency.calls_for_squeezing(content, waste) && self.shrinker.squeeze(content)?)
    }

    /// The segments that give back most for the least moved, until the waste left is tolerable.
    fn choose(
        &self,
        content: &Content,
        totals: RankingTotals,
        urgency: Urgency,
        damaged: &BTreeSet<SegmentId>,
    ) -> Result<Vec<Candidate>> {
        let goal = self.goal(content, totals, urgency);
        let mut candidates = self.candidates(content, damaged.iter().copied())?;
        if goal.is_some() {
            let emptiest = ranking::emptiest(content, MAX_CANDIDATES + self.stranded.len())?;
            let others = emptiest.into_iter().filter(|id| !damaged.contains(id));
            candidates.extend(self.candidates(content, others)?);
        }
        candidates.sort_by_key(|candidate| candidate.rank.fullness());

        let room = content.meta.read(|view| content.room(view)).for_moving();
        let mut waste = totals.waste;
        let mut moved = 0u64;
        candidates.retain(|&Candidate { id, rank, .. }| {
            let pays = goal.is_some_and(|goal| {
                rank.live == 0 || (waste > goal && ranking::is_worth_emptying(rank))
            });
            // A round takes on no more once it has a step's worth, so that space comes back as it goes.
            let fits = moved < STEP_BYTES && moved.saturating_add(rank.live) <= room;
            let is_chosen = (pays || damaged.contains(&id)) && fits;
            if is_chosen {
                moved += rank.live;
                waste = waste.saturating_sub(rank.waste);
            }
            is_chosen
        });
        Ok(candidates)
    }

    /// The first few of `ids` that have anything to give.
    fn candidates(
        &self,
        content: &Content,
        ids: impl Iterator<Item = SegmentId>,
    ) -> Result<Vec<Candidate>> {
        let mut candidates = Vec::new();
        for id in ids {
            let is_stranded = |it: &Candidate| self.stranded.get(&id) == Some(&it.rank.live);
            candidates.extend(ranking::candidate(content, id)?.filter(|it| !is_stranded(it)));
            if candidates.len() == MAX_CANDIDATES {
                break;
            }
        }
        Ok(candidates)
    }

    /// The waste that a round should leave, if one is due.
    fn goal(&self, content: &Content, totals: RankingTotals, urgency: Urgency) -> Option<u64> {
        let waste = totals.waste;
        let tolerated = urgency.tolerated(content, waste);
        let worth_a_round = urgency.waste_worth_a_round(content);
        let is_due = (waste >= tolerated.max(worth_a_round)
            || totals.waste_in_empty >= worth_a_round)
            && waste >= self.stubborn_waste.saturating_add(worth_a_round);
        // Going somewhat below what is tolerated keeps the next round from following at once.
        is_due.then_some(if waste >= tolerated {
            tolerated / 4 * 3
        } else {
            waste
        })
    }

    /// Returns the bytes that it moved, and the round if that is over. Otherwise keeps it.
    fn step_round(&mut self, content: &Content, mut round: Round) -> Result<(u64, Option<Round>)> {
        let moved = round.step(content)?;
        if !round.is_over() {
            self.round = Some(round);
            return Ok((moved, None));
        }
        for &id in &round.victims {
            ranking::rerank(content, id)?;
        }
        Ok((moved, Some(round)))
    }

    fn progress(&self, read_bytes: u64) -> Reclaimed {
        let left = |round: &Round| round.waste_before.saturating_add(round.live_left);
        Reclaimed {
            read_bytes,
            left_bytes: self.round.as_ref().map_or(0, left),
            ..Reclaimed::default()
        }
    }

    fn go_on(
        &mut self,
        content: &Content,
        round: Round,
        urgency: Urgency,
        damaged: &BTreeSet<SegmentId>,
    ) -> Result<Option<Reclaimed>> {
        let (read_bytes, over) = self.step_round(content, round)?;
        let Some(round) = over else {
            return Ok(Some(self.progress(read_bytes)));
        };
        // The round's own checkpoints have made waste too.
        let freshness = ranking::refresh(content)?;
        let is_quiet = round.changes_before == content.changes();
        if freshness == Freshness::Behind && is_quiet {
            self.round = Some(round);
            return Ok(Some(self.progress(read_bytes)));
        }

        for &id in &round.victims {
            if damaged.contains(&id) && !round.ran_out_of_room {
                let left = ranking::candidate(content, id)?;
                self.stranded.extend(left.map(|left| (id, left.rank.live)));
            }
        }
        let totals = ranking::totals_with_unsealed(content)?;
        let freed_bytes = round.waste_before.saturating_sub(totals.waste);
        // The changes of others make waste as it takes them in. Then the next round may do better.
        let folded_before = self.folded_changes.replace(round.changes_before);
        let was_alone = is_quiet && folded_before == Some(round.changes_before);
        let is_stubborn = freed_bytes == 0 && was_alone;
        self.stubborn_waste = if is_stubborn { totals.waste } else { 0 };
        let may_help = match is_stubborn {
            true => self.squeeze_tree(content, totals.waste, urgency)?,
            // In the background, a pause keeps a trickle of changes from causing round after round.
            false => freed_bytes > 0 || is_quiet || !urgency.can_wait(),
        };
        Ok(may_help.then_some(Reclaimed {
            read_bytes,
            ends_round: true,
            freed_bytes,
            left_bytes: totals.waste,
        }))
    }
}

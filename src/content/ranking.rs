//! The sealed segments that are worth emptying, in order of how full they are, and their waste.
//!
//! A change to a segment only leaves a key that says so. Reclaiming then ranks those segments again,
//! and the new ones after a watermark, a bounded number at a time. The ranking is advice: whether a
//! segment may be dropped never depends on it.

use super::{Content, Extents};
use crate::format::keys::{Key, SegmentPart, Space, segment_id};
use crate::format::{Rank, RankingTotals};
use crate::layout::SegmentId;
use crate::log::{Log, Segment};
use crate::meta::{Problems, Result, Txn, View, decode};

/// A segment is not moved to gain less than one byte for this many.
const MAX_MOVED_PER_GAIN: u64 = 64;
const RANKED_AT_A_TIME: usize = if cfg!(test) { 16 } else { 1024 };
/// Only the log's last segment is open, but a flush may not have sealed the one before it yet.
const MAX_UNSEALED: usize = 2;

/// A segment as it is now.
pub(super) struct Candidate {
    pub id: SegmentId,
    pub sealed: bool,
    pub rank: Rank,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Freshness {
    UpToDate,
    Behind,
}

pub(super) fn is_worth_emptying(rank: Rank) -> bool {
    rank.waste > rank.live / MAX_MOVED_PER_GAIN
}

pub(super) fn changed_by_files(id: SegmentId) -> Key {
    Key::new(Space::Changed).segment(id).number(0)
}

fn rank_key(id: SegmentId) -> Key {
    Key::segment_part(id, SegmentPart::Rank)
}

fn listing_key(id: SegmentId, rank: Rank) -> Key {
    Key::new(Space::Ranked).number(rank.fullness()).segment(id)
}

fn live_bytes(view: View<'_>, id: SegmentId) -> Result<u64> {
    Ok(Extents(view)
        .bytes_in(id)?
        .saturating_add(view.tree_bytes_in(id)?))
}

fn measure(log: &Log, view: View<'_>, id: SegmentId, segment: &Segment) -> Result<Rank> {
    let live = live_bytes(view, id)?;
    let mut size = log.geometry(id).data_in(segment.len.bytes());
    // Each shard file takes an inode and a last, partly used block. That is worth saving only by
    // merging segments that are short.
    if size < log.segment_bytes() / 2 {
        size += log.geometry(id).stripe_bytes() as u64;
    }
    Ok(Rank {
        live,
        waste: size.saturating_sub(live),
    })
}

fn add(totals: &mut RankingTotals, rank: Rank) {
    totals.waste = totals.waste.saturating_add(rank.waste);
    if rank.live == 0 {
        totals.waste_in_empty = totals.waste_in_empty.saturating_add(rank.waste);
    }
}

fn subtract(totals: &mut RankingTotals, rank: Rank) {
    totals.waste = totals.waste.saturating_sub(rank.waste);
    if rank.live == 0 {
        totals.waste_in_empty = totals.waste_in_empty.saturating_sub(rank.waste);
    }
}

pub(super) fn totals(view: View<'_>) -> Result<RankingTotals> {
    Ok(view.get(&Key::new(Space::Ranking))?.unwrap_or_default())
}

/// The segments that come next after those that are ranked. Once the ranking is up to date, they
/// are the ones that still grow.
fn unranked(content: &Content, limit: usize) -> Result<Vec<(SegmentId, Segment)>> {
    let through = content.meta.read(totals)?.through;
    Ok(content.log.catalog.list_after(through, limit))
}

pub(super) fn totals_with_unsealed(content: &Content) -> Result<RankingTotals> {
    let mut sum = content.meta.read(totals)?;
    for (id, segment) in unranked(content, MAX_UNSEALED)? {
        add(
            &mut sum,
            content
                .meta
                .read(|view| measure(&content.log, view, id, &segment))?,
        );
    }
    Ok(sum)
}

/// The segments that still grow, and up to `limit` of the emptiest others.
pub(super) fn emptiest(content: &Content, limit: usize) -> Result<Vec<SegmentId>> {
    let unsealed = unranked(content, MAX_UNSEALED)?;
    let mut ids: Vec<_> = unsealed.iter().map(|(id, _)| *id).collect();
    let prefix = Key::new(Space::Ranked);
    for (key, _) in content
        .meta
        .read(|view| view.scan(&prefix, &prefix.end(), limit))?
    {
        let [_fullness, epoch, number] = prefix.numbers_in(&key)?;
        let id = segment_id(epoch, number)?;
        if content.log.catalog.get(id).is_some() {
            ids.push(id);
        } else {
            // A crash came between dropping it and saying so here.
            rerank(content, id)?;
        }
    }
    Ok(ids)
}

/// `None` if the segment is gone, or on its way out.
pub(super) fn candidate(content: &Content, id: SegmentId) -> Result<Option<Candidate>> {
    let Content { log, meta, .. } = content;
    let Some(segment) = log.catalog.get(id).filter(|segment| !segment.retired) else {
        return Ok(None);
    };
    Ok(Some(Candidate {
        id,
        sealed: segment.sealed,
        rank: meta.read(|view| measure(log, view, id, &segment))?,
    }))
}

/// Ranks some of the segments that have changed, and some that are new. Each has a transaction to
/// itself, so that nobody waits for more than a few pages to be read.
pub(super) fn refresh(content: &Content) -> Result<Freshness> {
    let Content { log, meta, .. } = content;
    let prefix = Key::new(Space::Changed);
    let changed = meta.read(|view| view.scan(&prefix, &prefix.end(), RANKED_AT_A_TIME))?;
    for (key, _) in &changed {
        let mut txn = meta.begin_on_durable_tree()?;
        txn.delete(Key::from(&key[..]));
        put_rank(log, &mut txn, prefix.segment_in(key)?)?;
        txn.finish_lazily()?;
    }

    let mut new = 0;
    let listed = unranked(content, RANKED_AT_A_TIME)?;
    for (id, _) in listed.iter().take_while(|(_, segment)| segment.sealed) {
        let mut txn = meta.begin_on_durable_tree()?;
        let mut totals = totals(txn.view())?;
        totals.through = Some(*id);
        txn.put(Key::new(Space::Ranking), &totals);
        put_rank(log, &mut txn, *id)?;
        new += 1;
        // A few are soon ranked again, which spares an idle mount a write. Many are worth keeping.
        match new {
            RANKED_AT_A_TIME => txn.finish()?,
            _ => txn.finish_lazily()?,
        }
    }
    Ok(match changed.len().max(new) {
        RANKED_AT_A_TIME => Freshness::Behind,
        _ => Freshness::UpToDate,
    })
}

pub(super) fn rerank(content: &Content, id: SegmentId) -> Result<()> {
    let mut txn = content.meta.begin_on_durable_tree()?;
    put_rank(&content.log, &mut txn, id)?;
    txn.finish_lazily()
}

fn put_rank(log: &Log, txn: &mut Txn<'_>, id: SegmentId) -> Result<()> {
    let view = txn.view();
    let mut totals = totals(view)?;
    let old: Option<Rank> = view.get(&rank_key(id))?;
    let segment = log.catalog.get(id).filter(|_| Some(id) <= totals.through);
    let new = segment.map(|segment| measure(log, view, id, &segment));
    let new = new.transpose()?.filter(|rank| is_worth_emptying(*rank));
    if new == old {
        return Ok(());
    }
    if let Some(old) = old {
        subtract(&mut totals, old);
        txn.delete(rank_key(id));
        txn.delete(listing_key(id, old));
    }
    if let Some(new) = new {
        add(&mut totals, new);
        txn.put(rank_key(id), &new);
        txn.put(listing_key(id, new), &());
    }
    txn.put(Key::new(Space::Ranking), &totals);
    Ok(())
}

fn has_changed(view: View<'_>, id: SegmentId) -> Result<bool> {
    Ok(view.count(&Key::new(Space::Changed).segment(id))? > 0)
}

/// Compares the ranks with the segments, with their listing and with their totals.
pub(super) fn check(log: &Log, view: View<'_>, problems: &mut Problems) -> Result<()> {
    let mut found = RankingTotals::default();
    let mut ranks = 0;
    let prefix = Key::new(Space::Usage);
    view.for_each(&prefix, |key, value| {
        let id = prefix.segment_in(key)?;
        if *key != *rank_key(id) {
            return Ok(());
        }
        let rank: Rank = decode(value)?;
        add(&mut found, rank);
        ranks += 1;
        if !has_changed(view, id)? {
            let what = format!("live bytes in the rank of segment {id}");
            problems.compare(None, &what, rank.live, live_bytes(view, id)?);
        }
        if view.get_bytes(&listing_key(id, rank))?.is_none() {
            problems.report(None, format!("segment {id} is not listed under its rank"));
        }
        Ok(())
    })?;
    let recorded = totals(view)?;
    problems.compare(None, "waste", recorded.waste, found.waste);
    problems.compare(
        None,
        "waste in empty segments",
        recorded.waste_in_empty,
        found.waste_in_empty,
    );
    let listed = view.count(&Key::new(Space::Ranked))?;
    problems.compare(None, "ranked segments", listed, ranks);
    check_none_is_left_out(log, view, recorded.through, problems)
}

fn check_none_is_left_out(
    log: &Log,
    view: View<'_>,
    through: Option<SegmentId>,
    problems: &mut Problems,
) -> Result<()> {
    let mut after = None;
    loop {
        let mut listed = log.catalog.list_after(after, RANKED_AT_A_TIME);
        listed.retain(|(id, _)| Some(*id) <= through);
        let Some((last, _)) = listed.last() else {
            return Ok(());
        };
        after = Some(*last);
        for (id, segment) in listed {
            // Not as `measure` has it, since what counts as short may have changed.
            let live = live_bytes(view, id)?;
            let waste = log
                .geometry(id)
                .data_in(segment.len.bytes())
                .saturating_sub(live);
            let is_known = view.get_bytes(&rank_key(id))?.is_some() || has_changed(view, id)?;
            if is_worth_emptying(Rank { live, waste }) && !is_known {
                problems.report(
                    None,
                    format!("the waste in segment {id} would never be reclaimed"),
                );
            }
        }
    }
}

//! Gives nodes the stripes that they missed, by reading those from the nodes that have them.

use std::sync::Arc;

use super::batch::Batch;
use super::{Log, Result};
use crate::format::Stripe;
use crate::layout::{Layout, NodeSet};
use crate::membership::Members;
use crate::node::{Lane, Node};

/// Writes `stripes`, which lie end to end and fit in one batch, to those of `members` that have a
/// column in `layout`. Returns all but those that failed. Nothing is synced. They are waited for only
/// as far as the nodes that `have` the stripes are too few.
pub(super) fn catch_up(
    log: &Log,
    layout: Layout,
    stripes: &[Stripe],
    have: NodeSet,
    members: &Members,
) -> Result<Members> {
    let lacking = members.among(layout.nodes());
    let Some(first) = stripes.first().filter(|_| !lacking.is_empty()) else {
        return Ok(members.clone());
    };
    let id = first.at.segment;
    let batch = code_again(log, layout, stripes)?;
    let needed = (layout.write_quorum()).saturating_sub((have & layout.nodes()).len());
    let answers =
        (lacking.shards_of(id, &layout)).call_each(Lane::Write, needed, move |shard, node| {
            batch.write_to(&*node, shard.column)
        });
    let failed = lacking.set() - log.nodes().keep_written(answers).set();
    Ok(members.among(members.set() - failed))
}

/// Writes to `members` what the `durable` stripes have in their last sector, if those can be read. A node
/// that is given only the rest of a sector has to read it first, and so could never get past a bad one.
pub(super) fn begin_sector(log: &Log, layout: Layout, durable: &[Stripe], members: &Members) {
    let Some(first) = durable.first() else { return };
    let shards = members.shards_of(first.at.segment, &layout);
    if shards.iter().next().is_some()
        && let Ok(batch) = code_again(log, layout, durable).map(Arc::new)
    {
        for (member, &shard) in shards.iter() {
            let batch = batch.clone();
            // If this fails, so does the next write or sync.
            let write = move |node: &dyn Node| drop(batch.write_last_sector_to(node, shard.column));
            member.post(Lane::Write, write);
        }
    }
}

fn code_again(log: &Log, layout: Layout, stripes: &[Stripe]) -> Result<Batch> {
    let start = stripes[0].at;
    let geometry = log.geometry(start.segment);
    let encoder = geometry.coding.encoder(start.segment);
    let mut batch = Batch::new(&geometry, layout, start, None);
    for stripe in stripes {
        batch.push(&encoder, stripe, &log.read_stripe(stripe)?);
    }
    Ok(batch)
}

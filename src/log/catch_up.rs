//! Gives nodes the stripes that they missed, by reading those from the nodes that have them.

use std::sync::Arc;

use super::batch::Batch;
use super::{Log, Result};
use crate::format::Stripe;
use crate::layout::NodeSet;
use crate::membership::Members;
use crate::node::Lane;

/// Writes `stripes`, which lie end to end and fit in one batch, to `members`. Returns those that
/// took them. Nothing is synced. They are waited for only as far as those that `have` the stripes
/// fall short of a quorum.
pub(super) fn catch_up(
    log: &Log,
    stripes: &[Stripe],
    have: NodeSet,
    members: &Members,
) -> Result<Members> {
    let geometry = &log.geometry;
    let Some(first) = stripes.first().filter(|_| !members.is_empty()) else {
        return Ok(members.clone());
    };
    let encoder = geometry.layout.encoder(first.at.segment);
    let mut batch = Batch::new(geometry, first.at, None);
    for stripe in stripes {
        let data = log.read(geometry.extent_of(stripe))?;
        batch.push(geometry, &encoder, stripe, &data);
    }

    let geometry = Arc::clone(geometry);
    let needed = log.membership.quorum.to_write().saturating_sub(have.len());
    let answers = members.call_each(Lane::Write, needed, move |index, node| {
        let column = geometry.layout.column_on(index);
        column.map_or(Ok(()), |column| {
            node.write(batch.start, batch.shard(column))
        })
    });
    Ok(log.nodes().keep_written(answers))
}

//! Becoming the pool's writer: taking an epoch, and making the recovered log safe to build on.

use super::recovery::Recovered;
use super::tail::Packer;
use super::{Log, Result, Segment, flush};
use crate::format::Stripe;
use crate::layout::{NodeSet, Position, SegmentId};
use crate::membership::Members;
use crate::node::Lane;

/// The epoch is first promised on a quorum. Only when all that recovery kept is durable does an
/// anchor record, under that epoch, where the old log ends.
pub(super) fn become_writer(log: &Log, recovered: &Recovered) -> Result<()> {
    let (epoch, mut members) = log.membership.promise_epoch(&recovered.scanned)?;
    // What was found on a node counts only if it has been attached ever since.
    let unchanged = members.also_in(&recovered.scanned).set();
    for unproven in &recovered.unproven {
        members = complete_stripe(log, &unproven.stripe, unproven.have & unchanged, &members)?;
    }
    let mut unsealed = log.catalog.list();
    unsealed.retain(|(_, segment)| !segment.sealed);
    let members = sync_kept(log, recovered, &unsealed, &members)?;

    let start = Position::start_of(SegmentId::first_of(epoch));
    let mut anchor = log.membership.anchor.get();
    anchor.epoch = epoch;
    anchor.abandoned.extend(recovered.abandoned.clone());
    flush::write_anchor(log, anchor, start, &members)?;

    for (id, segment) in unsealed {
        let holders = members.among(segment.holders);
        let answers = holders.call_each(Lane::Write, holders.majority(), move |_, node| {
            node.seal(id, segment.len)
        });
        let sealed = log.nodes().keep_written(answers);
        log.catalog.seal(id, sealed.set());
    }
    let mut packer = Packer::new(log.geometry.clone(), start, log.space.shard_limit());
    packer.feed(&members);
    log.tail.begin(packer);
    log.torn.clear();
    Ok(())
}

/// Gives a stripe that the crash tore to the nodes that lack it. Otherwise a commit that nobody
/// was promised could, with `parity` more losses, take acknowledged data down with it.
fn complete_stripe(
    log: &Log,
    stripe: &Stripe,
    have: NodeSet,
    members: &Members,
) -> Result<Members> {
    let geometry = log.geometry.clone();
    let layout = &geometry.layout;
    let lacking = members.among(layout.nodes() - have);
    if lacking.is_empty() {
        return Ok(members.clone());
    }
    let data = log.read(geometry.extent_of(stripe))?;
    let mut chunks = vec![vec![0; geometry.chunks.header_len() + stripe.width]; layout.width()];
    let mut outputs: Vec<_> = chunks.iter_mut().map(Vec::as_mut_slice).collect();
    let encoder = layout.encoder(stripe.at.segment);
    geometry.encode(&encoder, stripe, &data, &mut outputs);

    let at = stripe.at;
    let answers = lacking.call_each(Lane::Write, lacking.majority(), move |index, node| {
        let column = geometry.layout.column_on(index);
        column.map_or(Ok(()), |column| node.write(at, &chunks[column.get()]))
    });
    let completed = log.nodes().keep_written(answers).set();
    Ok(log
        .membership
        .require_quorum(members.among(have | completed))?)
}

/// Syncs every shard that recovery relied on without proof that it is durable.
fn sync_kept(
    log: &Log,
    recovered: &Recovered,
    unsealed: &[(SegmentId, Segment)],
    members: &Members,
) -> Result<Members> {
    let completed = recovered.unproven.iter();
    let mut to_sync: Vec<_> = completed
        .map(|unproven| (unproven.stripe.at.segment, members.set()))
        .collect();
    to_sync.dedup();
    to_sync.extend(unsealed.iter().map(|(id, segment)| (*id, segment.holders)));
    let enough = log.membership.quorum.to_write();
    let answers = members.call_each(Lane::Write, enough, move |index, node| {
        let mut own = to_sync.iter().filter(|(_, nodes)| nodes.contains(index));
        own.try_for_each(|(id, _)| node.sync(*id))
    });
    let synced = log.nodes().keep_written(answers);
    Ok(log.membership.require_quorum(synced)?)
}

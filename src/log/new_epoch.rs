//! Becoming the pool's writer: taking an epoch, and making the recovered log safe to build on.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::batch::Batch;
use super::catch_up::catch_up;
use super::packer::Packer;
use super::recovery::Recovered;
use super::replay::Unproven;
use super::{Log, Result, Segment, flush, rivals};
use crate::format::{Journal, encoding};
use crate::layout::{Position, SegmentId};
use crate::membership::Members;
use crate::node::{Access, Lane, Node};

/// The epoch is first promised on a quorum. Only when all that recovery kept is durable does an
/// anchor record, under that epoch, where the old log ends.
pub(super) fn become_writer(log: &Log, recovered: &Recovered) -> Result<()> {
    // A promise fences the last writer. If that is still at work, it is better left to go on.
    let writable = log.membership.require_quorum(log.nodes().writable())?;
    rivals::require_no_other_writer(log, &recovered.seen, &writable)?;
    let (epoch, promised) = log.membership.promise_epoch(&recovered.scanned)?;
    let mut members = rivals::require_no_other_writer(log, &recovered.seen, &promised)?;
    // What was found on a node counts only if it has been attached ever since.
    let unchanged = members.also_in(&recovered.scanned).set();
    let go_together = |one: &Unproven, next: &Unproven| {
        one.have == next.have
            && !one.stripe.ends_segment
            && log.geometry(one.stripe.at.segment).after(&one.stripe) == next.stripe.at
    };
    let runs = recovered.unproven.chunk_by(go_together);
    let most = |run: &[Unproven]| Batch::most_stripes(&log.geometry(run[0].stripe.at.segment));
    for run in runs.flat_map(|run| run.chunks(most(run))) {
        // Otherwise a commit that nobody was promised could, with `parity` more losses, take
        // acknowledged data down with it.
        // A bad sector may refuse the write too. It is as if that copy had rotted just after it was
        // written, and healing makes up for it.
        let have = (run[0].have | recovered.with_bad_sectors) & unchanged;
        let stripes: Vec<_> = run.iter().map(|unproven| unproven.stripe).collect();
        let lacking = members.among(members.set() - have);
        let completed = catch_up(log, run[0].layout, &stripes, have & members.set(), &lacking)?;
        members = members.among(have | completed.set());
        log.require_enough(&members, [run[0].layout])?;
    }
    let mut anchor = log.membership.anchor.get();
    let mut unsealed = log
        .catalog
        .list_from(anchor.replay_from.segment, usize::MAX);
    unsealed.retain(|(_, segment)| !segment.sealed);
    let members = sync_kept(log, recovered, &unsealed, &members)?;

    let is_upgrade = anchor.epoch.is_of_format_1() && !anchor.members.is_empty();
    let start = Position::start_of(SegmentId {
        epoch,
        number: first_number(log.catalog.newest()),
    });
    anchor.epoch = epoch;
    anchor.abandoned.extend(recovered.abandoned.clone());
    anchor.last_commit = recovered.anchored_commit;
    let chain = recovered.chain.clone();
    let mut packer = Packer::new(log.newest_geometry(), start, log.space.clone(), chain);
    log.require_enough(&members, [packer.layout()])?;
    flush::write_anchor(log, anchor, start, &packer.layout(), &members)?;
    if is_upgrade {
        log::warn!(
            "upgraded the pool to format 2; earlier releases of mendfs can no longer open it"
        );
    }

    for (id, segment) in unsealed {
        let Segment { layout, len, .. } = segment;
        let holders = members.among(segment.holders).shards_of(id, &layout);
        let seal = move |shard, node: Arc<dyn Node>| node.seal(shard, len);
        let answers = holders.call_each(Lane::Write, layout.write_quorum(), seal);
        log.catalog
            .seal(id, log.nodes().keep_written(answers).set());
        for (member, &shard) in members.among(segment.damaged).shards_of(id, &layout).iter() {
            member.post(Lane::Repair, move |node| drop(node.unseal(shard)));
        }
    }
    packer.feed(&members);
    if recovered.is_short {
        // A node that is away may still name the commit that was given up. This one is later.
        packer.commit(&encoding::wrap(&Journal(Vec::new())));
    }
    log.tail.begin(packer);
    log.torn.clear();
    Ok(())
}

/// Numbers run on from epoch to epoch, because they say which directory a shard is in.
fn first_number(newest: Option<SegmentId>) -> u32 {
    let newest = newest.filter(|id| !id.epoch.is_of_format_1() && id.number < u32::MAX / 2);
    newest.map_or(0, |id| id.number)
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
        .map(|it| (it.stripe.at.segment, it.layout, members.set()))
        .collect();
    to_sync.dedup();
    let layouts: Vec<_> = to_sync.iter().map(|(_, layout, _)| *layout).collect();
    to_sync.extend(unsealed.iter().map(|(id, it)| (*id, it.layout, it.holders)));
    let enough = log.membership.quorum().to_open(Access::Own);
    let unheard = BTreeMap::from_iter(members.iter().map(|it| (it.index, it.unheard.clone())));
    let answers = members.call_each(Lane::Write, enough, move |index, node| {
        let own = to_sync.iter().filter(|(.., nodes)| nodes.contains(index));
        let mut shards = own.filter_map(|(id, layout, _)| layout.shard_on(*id, index));
        shards.try_for_each(|shard| {
            let keep = |error: &_| unheard[&index].keep_if_damaging(shard.segment, error);
            node.sync(shard).inspect_err(keep)
        })
    });
    let synced = log.nodes().keep_written(answers);
    log.require_enough(&synced, layouts).map(|()| synced)
}

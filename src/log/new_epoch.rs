//! Becoming the pool's writer: taking an epoch, and making the recovered log safe to build on.

use super::batch::Batch;
use super::catch_up::catch_up;
use super::recovery::Recovered;
use super::replay::Unproven;
use super::tail::Packer;
use super::{Log, Result, Segment, flush};
use crate::layout::{Position, SegmentId};
use crate::membership::Members;
use crate::node::Lane;

/// The epoch is first promised on a quorum. Only when all that recovery kept is durable does an
/// anchor record, under that epoch, where the old log ends.
pub(super) fn become_writer(log: &Log, recovered: &Recovered) -> Result<()> {
    let (epoch, mut members) = log.membership.promise_epoch(&recovered.scanned)?;
    // What was found on a node counts only if it has been attached ever since.
    let unchanged = members.also_in(&recovered.scanned).set();
    let go_together = |one: &Unproven, next: &Unproven| {
        one.have == next.have
            && !one.stripe.ends_segment
            && log.geometry.after(&one.stripe) == next.stripe.at
    };
    let runs = recovered.unproven.chunk_by(go_together);
    for run in runs.flat_map(|run| run.chunks(Batch::most_stripes(&log.geometry))) {
        // Otherwise a commit that nobody was promised could, with `parity` more losses, take
        // acknowledged data down with it.
        // A bad sector may refuse the write too. It is as if that copy had rotted just after it was
        // written, and healing makes up for it.
        let have = (run[0].have | recovered.with_bad_sectors) & unchanged;
        let stripes: Vec<_> = run.iter().map(|unproven| unproven.stripe).collect();
        let completed = catch_up(
            log,
            &stripes,
            have & members.set(),
            &members.among(members.set() - have),
        )?;
        members = log
            .membership
            .require_quorum(members.among(have | completed.set()))?;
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
    flush::write_anchor(log, anchor, start, &members)?;
    if is_upgrade {
        log::warn!(
            "upgraded the pool to format 2; earlier releases of mendfs can no longer open it"
        );
    }

    for (id, segment) in unsealed {
        let holders = members.among(segment.holders);
        let answers = holders.call_each(
            Lane::Write,
            log.membership.quorum.to_write(),
            move |_, node| node.seal(id, segment.len),
        );
        let sealed = log.nodes().keep_written(answers);
        log.catalog.seal(id, sealed.set());
        for member in members.among(segment.damaged).iter() {
            member.post(Lane::Repair, move |node| drop(node.unseal(id)));
        }
    }
    let mut packer = Packer::new(log.geometry.clone(), start, log.space.limits());
    packer.feed(&members);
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

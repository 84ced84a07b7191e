//! The audit: compares the files that each node has with what the catalog says, a few at a time.
//!
//! A node is audited when it is attached, when one of its shards is missed, for each scrub, and once
//! a day. The newest segments come first, since they are the likeliest to differ. Then the node is
//! swept of shards that the pool does without.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::{Log, Segment};
use crate::format::SECTOR_BYTES;
use crate::format::file_names::ShardDirectory;
use crate::layout::{NodeIndex, NodeSet, SegmentId};
use crate::membership::{Condition, Member, Members};
use crate::node::{Calls, GRACE, Lane, ShardFile, ShardListing, majority};
use crate::task::{Amount, Step, Task, TaskKind};

/// With a seek for each, this many take a quarter of a second.
const SHARDS_AT_A_TIME: usize = if cfg!(test) { 5 } else { 32 };
/// What a step counts as having read, for whoever paces it.
const STEP_BYTES: u64 = SHARDS_AT_A_TIME as u64 * SECTOR_BYTES;
/// Polls do not look into subdirectories, so nothing else would miss a shard that nobody reads.
const AUDIT_EVERY: Duration = Duration::from_secs(24 * 3600);

#[derive(Default)]
pub(super) struct Auditor {
    /// Held for a step, while the nodes answer. Its purpose is one step at a time.
    passes: Mutex<BTreeMap<NodeIndex, Pass>>,
    /// Taken last.
    uncounted: Mutex<NodeSet>,
}

struct Pass {
    member: Weak<Member>,
    stage: Stage,
}

enum Stage {
    ShardsBefore(SegmentId),
    /// The directories that are left.
    Sweep(Vec<ShardDirectory>),
    RestUntil(Duration),
}

enum Found {
    /// What the catalog said when the node was asked, newest first, and what the node has.
    Files(Vec<(SegmentId, Segment)>, Vec<ShardFile>),
    Names(ShardListing),
}

/// The audit, as a task.
pub(crate) struct Audit<'a>(pub &'a Log);

impl Task for Audit<'_> {
    const KIND: TaskKind = TaskKind::Audit;
    type Error = Infallible;

    fn step(&mut self) -> Result<Step, Infallible> {
        Ok(self.0.auditor.step(self.0))
    }

    fn amount(&self) -> Option<Amount> {
        None
    }
}

impl Auditor {
    /// Has `member` audited from the start.
    pub fn begin(&self, member: &Arc<Member>) {
        let pass = Pass::new(member, Stage::ShardsBefore(SegmentId::MAX));
        self.passes.lock().insert(member.index, pass);
    }

    /// Likewise, unless it is being audited.
    pub fn wake(&self, member: &Arc<Member>) {
        self.begin_unless_busy(member, Stage::ShardsBefore(SegmentId::MAX));
    }

    /// For a member that has missed deletions.
    pub fn sweep(&self, member: &Arc<Member>) {
        self.begin_unless_busy(member, Stage::Sweep(vec![ShardDirectory::TOP]));
    }

    fn begin_unless_busy(&self, member: &Arc<Member>, stage: Stage) {
        let passes = &mut *self.passes.lock();
        let is_busy = |pass: &Pass| {
            pass.member.as_ptr() == Arc::as_ptr(member)
                && !matches!(pass.stage, Stage::RestUntil(_))
        };
        if !passes.get(&member.index).is_some_and(is_busy) {
            passes.insert(member.index, Pass::new(member, stage));
        }
    }

    /// Records that only the audit that has begun can tell what `node` holds.
    pub fn count_afresh(&self, node: NodeIndex) {
        self.uncounted.lock().insert(node);
    }

    /// The nodes that may have far more than the catalog knows of yet.
    pub fn uncounted(&self) -> NodeSet {
        *self.uncounted.lock()
    }

    /// Goes on until nothing more can be done, or `time` is up.
    pub fn run_for(&self, log: &Log, time: Duration) {
        let deadline = log.clock.uptime().saturating_add(time);
        while self.step(log) != Step::Idle && log.clock.uptime() < deadline {}
    }

    fn step(&self, log: &Log) -> Step {
        let passes = &mut *self.passes.lock();
        let readable = log.nodes().readable();
        let mut calls = Calls::new();
        passes.retain(|_, pass| {
            let member = pass.member.upgrade();
            let member = member.filter(|member| log.nodes().is_current(member));
            if let Some(member) = member.as_ref().filter(|member| readable.has(member)) {
                ask(log, member, &mut pass.stage, &mut calls);
            }
            member.is_some()
        });
        let asked = readable.among(calls.waiting());
        let mut step = Step::Idle;
        // A few may be stuck, and must not hold up the others, or a poll.
        let needed = asked
            .len()
            .saturating_sub(log.membership.quorum.can_spare());
        for (member, answer) in asked.collect_answers(calls, needed.min(majority(asked.len()))) {
            let Some(pass) = passes.get_mut(&member.index) else {
                continue;
            };
            match answer {
                Ok(found) => {
                    pass.advance(log, &member, found);
                    step = Step::Worked(STEP_BYTES);
                }
                Err(error) if error.kind() == io::ErrorKind::TimedOut => {}
                // Asking a failing drive again and again would help nobody.
                Err(error) => {
                    log.nodes().read_failed(&member, &error);
                    pass.stage = Stage::RestUntil(log.clock.uptime() + AUDIT_EVERY);
                }
            }
        }
        let counting = passes
            .iter()
            .filter(|(_, pass)| matches!(pass.stage, Stage::ShardsBefore(_)));
        let uncounted = &mut *self.uncounted.lock();
        *uncounted = *uncounted & counting.map(|(node, _)| *node).collect();
        step
    }
}

/// Starts the next call of a pass, unless it must wait.
fn ask(log: &Log, member: &Arc<Member>, stage: &mut Stage, calls: &mut Calls<Found>) {
    let now = log.clock.uptime();
    let nodes = log.nodes();
    if nodes.is_doubtful(member.index) || member.lanes().stalled_for(Lane::Repair) >= GRACE / 2 {
        return;
    }
    if matches!(*stage, Stage::RestUntil(then) if now >= then) {
        *stage = Stage::ShardsBefore(SegmentId::MAX);
    }
    match stage {
        Stage::RestUntil(_) => {}
        Stage::ShardsBefore(end) => {
            let expected = log.catalog.list_before(*end, SHARDS_AT_A_TIME);
            member.call(calls, Lane::Repair, move |node| {
                let ids: Vec<_> = expected.iter().map(|(id, _)| *id).collect();
                Ok(Found::Files(expected, node.shard_files(&ids)?))
            });
        }
        Stage::Sweep(directories) => {
            let Some(&directory) = directories.last() else {
                *stage = Stage::RestUntil(now + AUDIT_EVERY);
                return;
            };
            if may_sweep(log, member) {
                member.call(calls, Lane::Repair, move |node| {
                    node.list_shards(directory).map(Found::Names)
                });
            }
        }
    }
}

/// Until this epoch's anchor is on a quorum, another recovery might keep more than we did. And with
/// too few nodes left, everything stays as it is.
fn may_sweep(log: &Log, member: &Member) -> bool {
    let nodes = log.nodes();
    let can_delete = nodes.having(&[Condition::Ready, Condition::Full]);
    log.is_writer()
        && log.membership.may_change(nodes.readable_set())
        && can_delete.contains(member.index)
}

impl Pass {
    fn new(member: &Arc<Member>, stage: Stage) -> Self {
        let member = Arc::downgrade(member);
        Self { member, stage }
    }

    fn advance(&mut self, log: &Log, member: &Arc<Member>, found: Found) {
        match (found, &mut self.stage) {
            (Found::Files(expected, files), stage) => {
                compare(log, member, &expected, &files);
                *stage = match expected.get(SHARDS_AT_A_TIME - 1) {
                    Some((oldest, _)) => Stage::ShardsBefore(*oldest),
                    None => Stage::Sweep(vec![ShardDirectory::TOP]),
                };
            }
            (Found::Names(listing), Stage::Sweep(directories)) => {
                directories.pop();
                directories.extend(listing.subdirectories);
                // A segment enters the catalog before the log is durable beyond it.
                let synced = log.tail.synced().unwrap_or_default().segment;
                let ids = listing.shards.iter().map(|shard| shard.segment);
                let strays = ids.filter(|id| *id < synced && log.catalog.get(*id).is_none());
                let members = Members::from_iter([member.clone()]);
                log.deleter.delete(&members, strays.collect());
            }
            (Found::Names(_), _) => {}
        }
    }
}

/// Corrects the catalog by the `files` that a member has of the `expected` segments.
pub(super) fn compare(
    log: &Log,
    member: &Arc<Member>,
    expected: &[(SegmentId, Segment)],
    files: &[ShardFile],
) {
    let node = member.index;
    let as_for_node = |it: &Segment| {
        (
            it.len,
            it.sealed,
            it.holders.contains(node),
            it.damaged.contains(node),
        )
    };
    for (id, then) in expected {
        let file = files.iter().find(|file| file.segment == *id);
        // Later stripes may be written beyond the end, and would hide that the start is missing.
        log.doubt_start_beyond(node, *id, file.map_or(0, |file| file.len));
        let mut is_cut_short = false;
        let changed = log.catalog.update_shard(member, *id, |segment| match file {
            // It has been written or healed since the node was asked.
            _ if as_for_node(segment) != as_for_node(then) || segment.retired => {}
            None => segment.forget(node),
            Some(file) if file.len < segment.len.bytes() => {
                let should_be_whole =
                    file.sealed || !segment.sealed && segment.holders.contains(node);
                is_cut_short = should_be_whole && !segment.damaged.contains(node);
                match is_cut_short {
                    true => segment.mark_damaged(node),
                    false => segment.holders.remove(node),
                }
            }
            Some(file) if file.sealed => segment.believe(node),
            Some(_) if segment.sealed => segment.holders.remove(node),
            Some(_) => {}
        });
        if changed {
            log.membership.anchor.set_due();
        }
        if is_cut_short {
            log.note_damaged_shard(member, *id, 1);
        }
    }
}

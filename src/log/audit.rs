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
use crate::layout::{NodeIndex, NodeSet, SegmentId, ShardId};
use crate::membership::{Condition, Member};
use crate::node::{Calls, GRACE, Lane, ShardFile, ShardListing, majority};
use crate::task::{Amount, Step, Task, TaskKind};

/// With a seek for each, this many take a quarter of a second.
const SHARDS_AT_A_TIME: usize = if cfg!(test) { 5 } else { 32 };
/// What a step counts as having read, for whoever paces it.
const STEP_BYTES: u64 = SHARDS_AT_A_TIME as u64 * SECTOR_BYTES;
/// Polls do not look into subdirectories, so nothing else would miss a shard that nobody reads.
const AUDIT_EVERY: Duration = Duration::from_secs(24 * 3600);
/// Enough to get past a subdirectory that cannot be read.
const MAX_ERRORS_IN_A_ROW: usize = 16;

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
    /// When the next one begins, or as soon after that as this one has been through the shards.
    next_at: Duration,
    errors_in_a_row: usize,
}

enum Stage {
    ShardsBefore(SegmentId),
    /// The directories that are left.
    Sweep(Vec<ShardDirectory>),
}

enum Found {
    /// What the catalog said when the node was asked, newest first, and what the node has.
    Files(Vec<(ShardId, Segment)>, io::Result<Vec<ShardFile>>),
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
    pub fn begin(&self, member: &Arc<Member>, now: Duration) {
        let pass = Pass::new(member, now);
        self.passes.lock().insert(member.index, pass);
    }

    /// Has the next audit of `node` follow at once.
    pub fn wake(&self, node: NodeIndex) {
        if let Some(pass) = self.passes.lock().get_mut(&node) {
            pass.next_at = Duration::ZERO;
        }
    }

    /// For a member that has missed deletions, or is new and has no shards to compare.
    pub fn sweep(&self, member: &Arc<Member>, now: Duration) {
        let everything = Stage::Sweep(vec![ShardDirectory::TOP]);
        let passes = &mut *self.passes.lock();
        let is_its_own = |pass: &&mut Pass| pass.member.as_ptr() == Arc::as_ptr(member);
        match passes.get_mut(&member.index).filter(is_its_own) {
            Some(pass) if pass.is_comparing() => {}
            Some(pass) => pass.stage = everything,
            None => {
                let mut pass = Pass::new(member, now);
                pass.stage = everything;
                passes.insert(member.index, pass);
            }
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
                pass.ask(log, member, &mut calls);
            }
            member.is_some()
        });
        let asked = readable.among(calls.waiting());
        let mut step = Step::Idle;
        // A few may be stuck, and must not hold up the others, or a poll.
        let needed = asked
            .len()
            .saturating_sub(log.membership.quorum().can_spare());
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
                Err(error) => {
                    log.nodes().read_failed(&member, &error);
                    pass.skip_directory();
                    step = Step::Worked(STEP_BYTES);
                }
            }
        }
        let counting = passes.iter().filter(|(_, pass)| pass.is_comparing());
        let uncounted = &mut *self.uncounted.lock();
        *uncounted = *uncounted & counting.map(|(node, _)| *node).collect();
        step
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
    fn new(member: &Arc<Member>, now: Duration) -> Self {
        Self {
            member: Arc::downgrade(member),
            stage: Stage::ShardsBefore(SegmentId::MAX),
            next_at: now + AUDIT_EVERY,
            errors_in_a_row: 0,
        }
    }

    fn is_comparing(&self) -> bool {
        matches!(self.stage, Stage::ShardsBefore(_))
    }

    /// Starts the next call, unless it must wait.
    fn ask(&mut self, log: &Log, member: &Arc<Member>, calls: &mut Calls<Found>) {
        let now = log.clock.uptime();
        let is_stalled = member.lanes().stalled_for(Lane::Repair) >= GRACE / 2;
        if log.nodes().is_doubtful(member.index) || is_stalled {
            return;
        }
        if now >= self.next_at && !self.is_comparing() {
            *self = Self::new(member, now);
        }
        match &self.stage {
            Stage::ShardsBefore(end) => {
                let expected = log.catalog.list_on(member.index, *end, SHARDS_AT_A_TIME);
                member.call(calls, Lane::Repair, move |node| {
                    let ids: Vec<_> = expected.iter().map(|(id, _)| *id).collect();
                    match node.shard_files(&ids) {
                        Err(error) if error.kind() == io::ErrorKind::TimedOut => Err(error),
                        files => Ok(Found::Files(expected, files)),
                    }
                });
            }
            Stage::Sweep(directories) => {
                if let Some(&directory) = directories.last().filter(|_| may_sweep(log, member)) {
                    member.call(calls, Lane::Repair, move |node| {
                        node.list_shards(directory).map(Found::Names)
                    });
                }
            }
        }
    }

    fn skip_directory(&mut self) {
        if let Stage::Sweep(directories) = &mut self.stage {
            directories.pop();
        }
    }

    fn advance(&mut self, log: &Log, member: &Arc<Member>, found: Found) {
        match (found, &mut self.stage) {
            (Found::Files(expected, files), stage) => {
                self.errors_in_a_row = files.as_ref().map_or(self.errors_in_a_row + 1, |_| 0);
                // A shard that cannot be looked at does not count. Healing looks again, one by one.
                let files = files.inspect_err(|error| log.nodes().read_failed(member, error));
                compare(log, member, &expected, &files.unwrap_or_default());
                *stage = match expected.get(SHARDS_AT_A_TIME - 1) {
                    // Asking a failing drive again and again would help nobody.
                    _ if self.errors_in_a_row == MAX_ERRORS_IN_A_ROW => Stage::Sweep(Vec::new()),
                    Some((oldest, _)) => Stage::ShardsBefore(oldest.segment),
                    None => Stage::Sweep(vec![ShardDirectory::TOP]),
                };
            }
            (Found::Names(listing), Stage::Sweep(directories)) => {
                directories.pop();
                directories.extend(listing.subdirectories);
                log.delete_strays(member, listing.shards.iter().map(|(shard, _)| *shard));
            }
            (Found::Names(_), _) => {}
        }
    }
}

/// Corrects the catalog by the `files` that a member has of the `expected` segments.
pub(super) fn compare(
    log: &Log,
    member: &Arc<Member>,
    expected: &[(ShardId, Segment)],
    files: &[ShardFile],
) {
    let node = member.index;
    let as_for_node = |it: &Segment| {
        (
            it.layout.column_on(node),
            it.len,
            it.sealed,
            it.holders.contains(node),
            it.damaged.contains(node),
        )
    };
    for (ShardId { segment: id, .. }, then) in expected {
        let file = files.iter().find(|file| file.segment == *id);
        // Later stripes may be written beyond the end, and would hide that the start is missing.
        log.doubt_start_beyond(node, *id, file.map_or(0, |file| file.len));
        let mut is_cut_short = false;
        let changed = log.catalog.update_shard(member, *id, |segment| match file {
            // It has been written, healed or moved since the node was asked.
            _ if as_for_node(segment) != as_for_node(then) || segment.retired => {}
            None => segment.forget(node),
            Some(file) if file.len < segment.len.bytes() => {
                let should_be_whole =
                    file.sealed || !segment.sealed && segment.holders.contains(node);
                is_cut_short = should_be_whole && !segment.damaged.contains(node);
                match is_cut_short {
                    true => segment.mark_damaged(node),
                    false => segment.mark_incomplete(node),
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

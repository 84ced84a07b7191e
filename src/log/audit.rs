//! The audit: compares the files that each node has with what the catalog says, a few at a time.
//!
//! A node is audited when it is attached, and before a scrub. The newest segments come first, since
//! they are the likeliest to differ. Then the node is swept of shards that the pool does without.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::{Log, Segment};
use crate::format::SECTOR_BYTES;
use crate::format::file_names::ShardDirectory;
use crate::layout::{NodeIndex, SegmentId};
use crate::membership::{Condition, Member, Members};
use crate::node::{Calls, GRACE, Lane, ShardFile, ShardListing, majority};
use crate::task::{Amount, Step, Task, TaskKind};

/// With a seek for each, this many take a quarter of a second.
const SHARDS_AT_A_TIME: usize = if cfg!(test) { 5 } else { 32 };
/// What a step counts as having read, for whoever paces it.
const STEP_BYTES: u64 = SHARDS_AT_A_TIME as u64 * SECTOR_BYTES;

/// Its lock is held for a step, while the nodes answer. Its purpose is one step at a time.
#[derive(Default)]
pub(super) struct Auditor(Mutex<BTreeMap<NodeIndex, Pass>>);

struct Pass {
    member: Weak<Member>,
    stage: Stage,
}

enum Stage {
    ShardsBefore(SegmentId),
    /// The directories that are left.
    Sweep(Vec<ShardDirectory>),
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
        let pass = Pass {
            member: Arc::downgrade(member),
            stage: Stage::ShardsBefore(SegmentId::MAX),
        };
        self.0.lock().insert(member.index, pass);
    }

    /// Goes on until nothing more can be done, or `time` is up.
    pub fn run_for(&self, log: &Log, time: Duration) {
        let deadline = log.clock.uptime().saturating_add(time);
        while self.step(log) != Step::Idle && log.clock.uptime() < deadline {}
    }

    fn step(&self, log: &Log) -> Step {
        let passes = &mut *self.0.lock();
        let readable = log.nodes().readable();
        let mut calls = Calls::new();
        passes.retain(|_, pass| {
            let member = pass.member.upgrade();
            let member = member.filter(|member| log.nodes().is_current(member));
            member.is_some_and(|it| !readable.has(&it) || ask(log, &it, &pass.stage, &mut calls))
        });
        let asked = readable.among(calls.waiting());
        let mut step = Step::Idle;
        for (member, answer) in asked.collect_answers(calls, majority(asked.len())) {
            match (answer, passes.get_mut(&member.index)) {
                (Ok(found), Some(pass)) => {
                    pass.advance(log, &member, found);
                    step = Step::Worked(STEP_BYTES);
                }
                (Err(error), _) if error.kind() == io::ErrorKind::TimedOut => {}
                // Asking a failing drive again and again would help nobody.
                (answer, _) => {
                    answer
                        .err()
                        .inspect(|error| log.nodes().read_failed(&member, error));
                    passes.remove(&member.index);
                }
            }
        }
        step
    }
}

/// Starts the next call of a pass, unless it must wait. False if the pass is over.
fn ask(log: &Log, member: &Arc<Member>, stage: &Stage, calls: &mut Calls<Found>) -> bool {
    let nodes = log.nodes();
    if nodes.is_doubtful(member.index) || member.lanes().stalled_for(Lane::Repair) >= GRACE / 2 {
        return true;
    }
    match stage {
        Stage::ShardsBefore(end) => {
            let expected = log.catalog.list_before(*end, SHARDS_AT_A_TIME);
            member.call(calls, Lane::Repair, move |node| {
                let ids: Vec<_> = expected.iter().map(|(id, _)| *id).collect();
                Ok(Found::Files(expected, node.shard_files(&ids)?))
            });
        }
        Stage::Sweep(directories) => {
            let Some(&directory) = directories.last() else {
                return false;
            };
            if may_sweep(log, member) {
                let list = move |node: Arc<dyn crate::node::Node>| node.list_shards(directory);
                member.call(calls, Lane::Repair, move |node| {
                    list(node).map(Found::Names)
                });
            }
        }
    }
    true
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
            (Found::Names(_), Stage::ShardsBefore(_)) => {}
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
    for (id, then) in expected {
        let file = files.iter().find(|file| file.segment == *id);
        let mut is_cut_short = false;
        let changed = log.catalog.update_shard(member, *id, |segment| match file {
            // It has been written or healed since the node was asked.
            _ if segment != then || segment.retired => {}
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

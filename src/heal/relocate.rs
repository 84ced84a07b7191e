//! Moves a node to another location.
//!
//! The old location stays in use while its shards are copied, so the pool is never less protected
//! than before. The move takes effect in one step, when the caller records the new location: a
//! crash before that leaves the old node whole, and a crash after it the new one.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;

use super::window::resume_after_gap;
use crate::layout::{Column, NodeIndex, Position, SegmentId, ShardOffset};
use crate::log::{Log, Segment};
use crate::membership::{Destination, NewLocation, RelocateError};
use crate::node::{Lane, Reading, may_be_bad_sector};
use crate::task::{Amount, Step, Task, TaskKind};

const WINDOW_BYTES: usize = 1 << 20;
/// Commits wait while the last bytes are copied, so that is put off until there are this few.
const LAST_BYTES: u64 = 4 << 20;
/// Writers that outrun the copy are made to wait after this many passes.
const MAX_PASSES: usize = 8;

type Result<T> = std::result::Result<T, RelocateError>;

/// A move that has begun. Dropping it leaves the pool as it was.
///
/// As a task, it copies nearly all that the old location has, while the pool goes on being written.
pub(crate) struct Relocation<'a> {
    log: &'a Log,
    node: NodeIndex,
    target: NewLocation,
    shards: BTreeMap<SegmentId, Copied>,
    /// What is left of this pass over the segments.
    queue: VecDeque<(SegmentId, Segment)>,
    passes_left: usize,
    amount: Amount,
    /// The old location could be read when the move began.
    had_source: bool,
    /// Verified, and written to the new location.
    pub copied_bytes: u64,
}

/// How much of one shard the new location has.
#[derive(Clone, Copy, Default)]
struct Copied {
    until: ShardOffset,
    has_gaps: bool,
    is_unsynced: bool,
    /// The segment was sealed by then, so there is no more to come.
    ended: bool,
}

impl Task for Relocation<'_> {
    const KIND: TaskKind = TaskKind::Move;
    type Error = RelocateError;

    fn step(&mut self) -> Result<Step> {
        if self.queue.is_empty() && self.passes_left > 0 {
            self.begin_pass();
        }
        self.copy_some()
    }

    fn amount(&self) -> Option<Amount> {
        Some(self.amount)
    }
}

impl<'a> Relocation<'a> {
    pub fn begin(log: &'a Log, node: NodeIndex, to: Destination) -> Result<Self> {
        let had_source = log.nodes().readable_set().contains(node);
        let needed_bytes = log.catalog.shard_bytes();
        Ok(Self {
            log,
            node,
            target: NewLocation::claim(&log.membership, node, to, needed_bytes)?,
            shards: BTreeMap::new(),
            queue: VecDeque::new(),
            passes_left: MAX_PASSES,
            amount: Amount::left(needed_bytes),
            had_source,
            copied_bytes: 0,
        })
    }

    /// Whether the node keeps its path, and is rebuilt on whichever drive is there now.
    pub fn is_in_place(&self) -> bool {
        self.target.in_place
    }

    /// Copies the rest, has `record` make the new location the node's for good, and switches over.
    pub fn finish<T, E: From<RelocateError>>(
        &mut self,
        record: impl FnOnce() -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let log = self.log;
        let paused = log.pause();
        self.copy_the_rest()?;
        let recorded = record()?;
        paused.switch_to(&self.target, |id, segment| {
            let copied = self.shards.get(&id).copied().unwrap_or_default();
            !copied.has_gaps && copied.until >= segment.len
        });
        if let Err(error) = log.flush_if_due() {
            log::warn!("{error}");
        }
        Ok(recorded)
    }

    fn copy_the_rest(&mut self) -> Result<()> {
        let membership = &self.log.membership;
        membership.check_may_write()?;
        self.begin_pass();
        while self.copy_some()? != Step::Idle {}
        // A node that only blinked still has what was not copied, and must not be given up for it.
        let is_left_behind = |(id, segment): &(SegmentId, Segment)| {
            segment.holders.contains(self.node)
                && self.shards.get(id).is_none_or(|copied| copied.has_gaps)
        };
        if self.had_source
            && self
                .log
                .catalog
                .list_after(None, usize::MAX)
                .iter()
                .any(is_left_behind)
        {
            return Err(RelocateError::SourceLost(self.node));
        }
        self.target.refresh_records(membership)
    }

    /// Queues the segments of which the old location may have more than the new one.
    fn begin_pass(&mut self) {
        let has_source = self.log.nodes().readable_set().contains(self.node);
        self.queue.clear();
        self.amount.left_bytes = 0;
        for (id, segment) in self.log.catalog.list_after(None, usize::MAX) {
            let copied = self.shards.entry(id).or_default();
            // It has been healed since it was copied.
            if has_source && copied.has_gaps && segment.holders.contains(self.node) {
                *copied = Copied::default();
            }
            if copied.until < segment.len || copied.ended != segment.sealed {
                self.amount.left_bytes += segment.len.since(copied.until) as u64;
                self.queue.push_back((id, segment));
            }
        }
        self.passes_left = match self.amount.left_bytes {
            0..=LAST_BYTES => 0,
            _ => self.passes_left.saturating_sub(1),
        };
    }

    /// Copies one window of the first shard in the queue, and completes the shard if that was all.
    fn copy_some(&mut self) -> Result<Step> {
        let Some(&(id, segment)) = self.queue.front() else {
            return Ok(Step::Idle);
        };
        let mut copied = self.shards[&id];
        let from = copied.until;
        if from < segment.len {
            self.copy_window(id, segment, &mut copied)?;
        }
        if copied.until >= segment.len {
            self.complete_shard(id, segment, copied)?;
            copied.is_unsynced = false;
            copied.ended = segment.sealed;
            self.queue.pop_front();
        }
        self.shards.insert(id, copied);
        let bytes = copied.until.since(from) as u64;
        self.amount.advance(bytes);
        Ok(Step::Worked(bytes))
    }

    fn complete_shard(&self, id: SegmentId, segment: Segment, copied: Copied) -> Result<()> {
        let is_whole = !copied.has_gaps && segment.len > ShardOffset::ZERO;
        self.target.write(move |node| match is_whole {
            true if segment.sealed => node.seal(id, segment.len),
            true => node.sync(id),
            false if copied.is_unsynced => node.sync(id).and_then(|()| node.unseal(id)),
            // There may be no file, and syncing one that is missing disturbs the node.
            false => node.unseal(id),
        })
    }

    /// Copies the sound chunks of the window that follows what has been `copied`.
    fn copy_window(&mut self, id: SegmentId, segment: Segment, copied: &mut Copied) -> Result<()> {
        let log = self.log;
        let source = log.nodes().readable().get(self.node).cloned();
        let Some((source, column)) = source.zip(log.geometry.layout.column_on(self.node)) else {
            copied.until = segment.len;
            copied.has_gaps = true;
            return Ok(());
        };
        let from = id.at(copied.until);
        let window_len = WINDOW_BYTES.next_multiple_of(log.geometry.chunks.full_len());
        let until = from.offset.plus(window_len).min(segment.len);
        let len = until.since(from.offset);
        let read = |reading| source.ask(Lane::Read, move |node| node.read(from, len, reading));
        let bytes = read(Reading::Whole).unwrap_or_else(|error| {
            log.report_read_error(&source, id, &error);
            let salvaged = may_be_bad_sector(&error).then(|| read(Reading::Salvage));
            salvaged.and_then(io::Result::ok).unwrap_or_default()
        });

        let runs = self.sound_runs(&bytes, from, column);
        if !matches!(&runs[..], [run] if run.start == from.offset) {
            copied.has_gaps = true;
            if segment.holders.contains(self.node) && log.nodes().readable().has(&source) {
                log.report_damage(&source, id, 1);
            }
        }
        copied.until = match runs.last() {
            Some(run) => run.end,
            None => resume_after_gap(&log.geometry, until, segment.len),
        };
        for run in &runs {
            self.copied_bytes += run.end.since(run.start) as u64;
            copied.is_unsynced = true;
        }
        self.target.write(move |node| {
            runs.iter().try_for_each(|run| {
                let within = run.start.since(from.offset)..run.end.since(from.offset);
                node.write(from.at(run.start), &bytes[within])
            })
        })
    }

    /// The stretches of `bytes`, which were read at `from`, that hold sound chunks end to end.
    fn sound_runs(&self, bytes: &[u8], from: Position, column: Column) -> Vec<Range<ShardOffset>> {
        let format = &self.log.geometry.chunks;
        let mut runs: Vec<Range<ShardOffset>> = Vec::new();
        for chunk in format.scan(bytes, from, column) {
            let span = chunk.stripe.at.offset..format.end_of(&chunk.stripe);
            match runs.last_mut() {
                Some(run) if run.end == span.start => run.end = span.end,
                _ => runs.push(span),
            }
        }
        runs
    }
}

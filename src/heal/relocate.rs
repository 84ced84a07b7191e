//! Moves a node to another location.
//!
//! The old location stays in use while its shards are copied, so the pool is never less protected
//! than before. The move takes effect in one step, when the caller records the new location: a
//! crash before that leaves the old node whole, and a crash after it the new one. The next try keeps
//! the shards that the last one sealed.

use std::collections::{BTreeMap, VecDeque};

use super::copy::ShardCopy;
use super::{Healer, Ledger};
use crate::layout::{NodeIndex, NodeSet, SegmentId, ShardId, ShardOffset};
use crate::log::{Log, Segment, Watch};
use crate::membership::{Destination, NewLocation, PlannedLocation, RelocateError};
use crate::node::Lane;
use crate::task::{Amount, Step, Task, TaskKind};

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
    ledger: &'a Ledger,
    node: NodeIndex,
    target: NewLocation,
    shards: BTreeMap<ShardId, Copied>,
    watch: Watch,
    /// What is left of this pass over the segments.
    queue: VecDeque<Wanted>,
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
    copy: ShardCopy,
    is_unsynced: bool,
    /// The segment was sealed by then, so there is no more to come.
    ended: bool,
}

/// A shard, as it was when a pass began.
#[derive(Clone, Copy)]
struct Wanted {
    shard: ShardId,
    len: ShardOffset,
    sealed: bool,
}

impl Task for Relocation<'_> {
    const KIND: TaskKind = TaskKind::Replace;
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
    pub fn begin(healer: &'a Healer, node: NodeIndex, to: Destination) -> Result<Self> {
        let log = &*healer.log;
        let had_source = log.nodes().readable_set().contains(node);
        let needed_bytes = log.catalog.bytes_on(NodeSet::only(node));
        let planned = PlannedLocation::new(&log.membership, node, to, needed_bytes, &[])?;
        Ok(Self {
            log,
            node,
            ledger: &healer.ledger,
            target: planned.claim(&log.membership)?,
            shards: BTreeMap::new(),
            watch: log.catalog.watch(SegmentId::MIN..=SegmentId::MAX),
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
        paused.switch_to(&self.target, |shard, segment| {
            let Copied { copy, .. } = self.shards.get(&shard).copied().unwrap_or_default();
            !copy.has_gaps && copy.until >= segment.len
        });
        for shard in self.shards.keys() {
            log.settle_doubts(&self.watch, &self.target.member, shard.segment);
        }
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
        let is_left_behind = |(shard, segment): (ShardId, Segment)| {
            segment.holders.contains(self.node)
                && self.shards.get(&shard).is_none_or(|it| it.copy.has_gaps)
        };
        if self.had_source && self.log.catalog.shards_on(self.node).any(is_left_behind) {
            return Err(RelocateError::SourceLost(self.node));
        }
        self.target.refresh_records(membership)
    }

    /// Queues the shards of which the old location may have more than the new one, oldest first.
    fn begin_pass(&mut self) {
        let has_source = self.log.nodes().readable_set().contains(self.node);
        self.queue.clear();
        self.amount.left_bytes = 0;
        for (
            shard,
            Segment {
                len,
                sealed,
                holders,
                ..
            },
        ) in self.log.catalog.shards_on(self.node)
        {
            let copied = self.shards.entry(shard).or_default();
            // It has been healed since it was copied.
            if has_source && copied.copy.has_gaps && holders.contains(self.node) {
                *copied = Copied::default();
            }
            if copied.copy.until < len || copied.ended != sealed {
                self.amount.left_bytes += len.since(copied.copy.until) as u64;
                self.queue.push_front(Wanted { shard, len, sealed });
            }
        }
        self.passes_left = match self.amount.left_bytes {
            0..=LAST_BYTES => 0,
            _ => self.passes_left.saturating_sub(1),
        };
    }

    /// Copies one window of the first shard in the queue, and completes the shard if that was all.
    fn copy_some(&mut self) -> Result<Step> {
        let Some(&wanted) = self.queue.front() else {
            return Ok(Step::Idle);
        };
        let mut copied = self.shards[&wanted.shard];
        let from = copied.copy.until;
        let mut read_bytes = 0;
        let is_there = from == ShardOffset::ZERO && self.is_there_already(wanted)?;
        if is_there {
            copied.copy.until = wanted.len;
        } else if from < wanted.len {
            if from == ShardOffset::ZERO {
                self.watch.restart(wanted.shard.segment);
            }
            read_bytes = self.copy_window(wanted, &mut copied.copy)?;
            copied.is_unsynced |= read_bytes > 0;
        }
        if copied.copy.until >= wanted.len {
            if !is_there {
                self.complete_shard(wanted, copied)?;
            }
            copied.is_unsynced = false;
            copied.ended = wanted.sealed;
            self.queue.pop_front();
        }
        self.shards.insert(wanted.shard, copied);
        self.amount.advance(copied.copy.until.since(from) as u64);
        Ok(Step::Worked(read_bytes))
    }

    /// Whether an earlier try has copied it. A shard is sealed only once it is whole and durable.
    fn is_there_already(&self, Wanted { shard, len, sealed }: Wanted) -> Result<bool> {
        if !sealed || !self.target.is_resumed {
            return Ok(false);
        }
        let files = (self.target.member).ask(Lane::Repair, move |node| node.shard_files(&[shard]));
        let files = files.map_err(|error| self.target.unwritable(error))?;
        Ok(files.iter().any(|it| it.sealed && it.len == len.bytes()))
    }

    fn complete_shard(&self, Wanted { shard, len, sealed }: Wanted, copied: Copied) -> Result<()> {
        let is_whole = !copied.copy.has_gaps && len > ShardOffset::ZERO;
        self.target.write(move |node| match is_whole {
            true if sealed => node.seal(shard, len),
            true => node.sync(shard),
            false if copied.is_unsynced => node.sync(shard).and_then(|()| node.unseal(shard)),
            // There may be no file, and syncing one that is missing disturbs the node.
            false => node.unseal(shard),
        })
    }

    fn copy_window(&mut self, wanted: Wanted, copy: &mut ShardCopy) -> Result<u64> {
        let Some(source) = self.log.nodes().readable().get(self.node).cloned() else {
            copy.until = wanted.len;
            copy.has_gaps = true;
            return Ok(0);
        };
        let copied = copy.advance(
            self.log,
            wanted.shard,
            wanted.len,
            &source,
            &self.target.member,
        );
        let bytes = copied.map_err(|error| self.target.unwritable(error))?;
        self.copied_bytes += bytes;
        self.ledger.add_moved(bytes);
        Ok(bytes)
    }
}

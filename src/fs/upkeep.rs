//! A mount's own work: checkpoints, removing deleted snapshots, giving space back, and reshaping.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::{Fs, FsError, Result};
use crate::clock::Clock;
use crate::content::{Need, Urgency};
use crate::layout::SegmentId;
use crate::task::{Amount, Step, Task, TaskKind};

/// With no change for this long, the mount counts as idle.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// Reclaiming gets a turn after this many, since each leaves waste that a full pool cannot afford.
const SNAPSHOT_STEPS_AT_A_TIME: usize = if cfg!(test) { 2 } else { 16 };
/// What could not be read may have been healed by then.
const RETRY_SKIPPED_AFTER: Duration = Duration::from_secs(3600);

/// When something last happened, in milliseconds of uptime.
#[derive(Default)]
pub(super) struct Latest(AtomicU64);

impl Latest {
    pub fn mark(&self, clock: &dyn Clock) {
        (self.0).store(clock.uptime().as_millis() as u64, Ordering::Relaxed);
    }

    fn is_long_ago(&self, clock: &dyn Clock) -> bool {
        clock.uptime() >= Duration::from_millis(self.0.load(Ordering::Relaxed)) + IDLE_AFTER
    }
}

/// Checkpoints, as a task. A step makes one, if one is due.
pub(crate) struct Checkpoint<'a>(pub &'a Fs);

impl Task for Checkpoint<'_> {
    const KIND: TaskKind = TaskKind::Checkpoint;
    type Error = FsError;

    fn step(&mut self) -> Result<Step> {
        if self.amount().is_none() {
            return Ok(Step::Idle);
        }
        self.0.meta.checkpoint_if_due()?;
        Ok(Step::Worked(0))
    }

    fn amount(&self) -> Option<Amount> {
        let fs = self.0;
        let is_due = fs.may_do_upkeep() && fs.meta.checkpoint_is_due();
        is_due.then(|| Amount::left(fs.meta.changed_bytes() as u64))
    }
}

/// Reclaiming space, as a task. A step puts a scattered region in order if the mount is idle, removes
/// dead inodes, and then does a bounded part of a round.
pub(crate) struct Reclaim<'a, D> {
    fs: &'a Fs,
    damaged: D,
    amount: Option<Amount>,
}

impl<'a, D: FnMut() -> BTreeSet<SegmentId>> Reclaim<'a, D> {
    /// `damaged` gives the segments that are to be emptied whatever their waste.
    pub fn new(fs: &'a Fs, damaged: D) -> Self {
        Self {
            fs,
            damaged,
            amount: None,
        }
    }
}

impl<D: FnMut() -> BTreeSet<SegmentId>> Task for Reclaim<'_, D> {
    const KIND: TaskKind = TaskKind::Reclaim;
    type Error = FsError;

    fn step(&mut self) -> Result<Step> {
        let fs = self.fs;
        let so_far = self.amount.take().unwrap_or_default();
        if !fs.may_do_upkeep() {
            return Ok(Step::Idle);
        }
        // An error here must not keep the rest from being done.
        let on_snapshots = fs.work_on_snapshots();
        let ordered = match fs.urgency() {
            Urgency::Idle if fs.last_scattered_read.is_long_ago(&*fs.clock) => {
                fs.content.put_in_order()
            }
            _ => Ok(None),
        };
        let urgency = match on_snapshots {
            Ok(Step::Waiting | Step::Worked(_)) if !fs.content.has_room_for(Need::Little) => {
                Urgency::Full
            }
            // Putting files in order will empty segments without more being moved.
            _ if matches!(ordered, Ok(Some(_))) => Urgency::Busy,
            _ => fs.urgency(),
        };
        fs.reap()?;
        let Some(step) = fs.content.reclaim(urgency, &(self.damaged)())? else {
            return Ok(match (on_snapshots?, ordered?) {
                (_, Some(bytes)) => Step::Worked(bytes),
                (Step::Waiting, None) => Step::Idle,
                (step, None) => step,
            });
        };
        self.amount = Some(Amount {
            done_bytes: so_far
                .done_bytes
                .saturating_add(step.read_bytes)
                .saturating_add(step.freed_bytes),
            left_bytes: step.left_bytes,
        });
        Ok(Step::Worked(step.read_bytes))
    }

    fn amount(&self) -> Option<Amount> {
        self.amount
    }
}

/// Rewriting what has an earlier code, as a task. A step does a bounded part of a round.
pub(crate) struct Reshape<'a> {
    fs: &'a Fs,
    /// A round takes on no further segment once it has this much to move.
    round_bytes: u64,
    /// Segments that could not be emptied, and when the first of them was found.
    skipped: BTreeSet<SegmentId>,
    skipped_at: Duration,
    amount: Option<Amount>,
}

impl<'a> Reshape<'a> {
    pub fn new(fs: &'a Fs, round_bytes: u64) -> Self {
        Self {
            fs,
            round_bytes,
            skipped: BTreeSet::new(),
            skipped_at: Duration::ZERO,
            amount: None,
        }
    }
}

impl Task for Reshape<'_> {
    const KIND: TaskKind = TaskKind::Reshape;
    type Error = FsError;

    fn step(&mut self) -> Result<Step> {
        let Fs { content, clock, .. } = self.fs;
        let before = content.bytes_to_reshape();
        if before == 0 || !self.fs.may_do_upkeep() {
            self.amount = None;
            return Ok(Step::Idle);
        }
        if self.skipped.is_empty() || clock.uptime() >= self.skipped_at + RETRY_SKIPPED_AFTER {
            self.skipped.clear();
            self.skipped_at = clock.uptime();
        }
        self.fs.reap()?;
        let moved = content.reshape(self.round_bytes, &mut self.skipped)?;
        let amount = self.amount.get_or_insert_default();
        amount.left_bytes = content.bytes_to_reshape();
        amount.done_bytes += before.saturating_sub(amount.left_bytes);
        Ok(moved.map_or(Step::Idle, Step::Worked))
    }

    fn amount(&self) -> Option<Amount> {
        self.amount
    }
}

impl Fs {
    fn may_do_upkeep(&self) -> bool {
        !self.is_read_only() && self.content.is_writable()
    }

    fn urgency(&self) -> Urgency {
        if self.last_change.is_long_ago(&*self.clock) {
            Urgency::Idle
        } else {
            Urgency::Busy
        }
    }

    /// Makes everything durable, and leaves the log so that the next mount has nothing to replay.
    pub fn close(&self) -> Result<()> {
        self.closed.store(true, Ordering::SeqCst);
        self.meta.sync()?;
        // All is safe in the journal by now. The rest only saves the next mount some work.
        if self.content.is_writable()
            && let Err(error) = self.leave_nothing_to_replay()
        {
            log::warn!("everything is saved, but the next mount must replay the journal: {error}");
        }
        Ok(())
    }

    fn leave_nothing_to_replay(&self) -> Result<()> {
        if !self.options().read_only && self.content.has_room_for(Need::Little) {
            self.meta.checkpoint_commits()?;
        }
        Ok(self.content.finish()?)
    }

    /// Does a bounded part of freeing deleted snapshots, and of restoring one.
    pub(super) fn work_on_snapshots(&self) -> Result<Step> {
        for done in 0..SNAPSHOT_STEPS_AT_A_TIME {
            match self.content.work_on_snapshots()? {
                Step::Worked(_) => self.want_reaping(),
                Step::Idle if done > 0 => break,
                other => return Ok(other),
            }
        }
        Ok(Step::Worked(0))
    }
}

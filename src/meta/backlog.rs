//! When a checkpoint is due. Checkpoints bound both memory and the time that recovery takes.

use super::overlay::Overlay;
use crate::log::{Log, Replay};

/// A checkpoint is due at any one of these. At twice as much, writers wait for it.
const OVERLAY_BYTES: u64 = 16 << 20;
/// Or one segment, if that is more.
const LOG_BYTES: u64 = 256 << 20;
const JOURNAL_BYTES: u64 = 16 << 20;
const COMMITS: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Pressure {
    Low,
    CheckpointDue,
    WritersWait,
}

/// What recovery would have to go through.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    commits: u64,
    journal_bytes: u64,
    /// Log that was there when the pool was opened.
    inherited_log_bytes: u64,
    /// What this process had appended at the last checkpoint.
    appended_before: u64,
}

impl Backlog {
    pub fn recovered(replay: &Replay) -> Self {
        let lens = replay.journal.iter().map(|record| record.len() as u64);
        Self {
            commits: replay.journal.len() as u64,
            journal_bytes: lens.sum(),
            inherited_log_bytes: replay.log_bytes,
            appended_before: 0,
        }
    }

    /// As it is after a checkpoint, by when this process had appended `appended_bytes`.
    pub fn cleared(appended_bytes: u64) -> Self {
        Self {
            appended_before: appended_bytes,
            ..Self::default()
        }
    }

    pub fn add_commit(&mut self, bytes: usize) {
        self.commits += 1;
        self.journal_bytes += bytes as u64;
    }

    pub fn has_commits(&self) -> bool {
        self.commits > 0
    }

    pub fn pressure(&self, changes: &Overlay, log: &Log) -> Pressure {
        // Without changes, all that has been appended is the last checkpoint itself.
        let log_bytes = if changes.is_empty() {
            0
        } else {
            self.inherited_log_bytes + log.appended_bytes() - self.appended_before
        };
        let times_over = (log_bytes / LOG_BYTES.max(log.segment_bytes()))
            .max(changes.bytes() as u64 / OVERLAY_BYTES)
            .max(self.journal_bytes / JOURNAL_BYTES)
            .max(self.commits / COMMITS);
        match times_over {
            0 => Pressure::Low,
            1 => Pressure::CheckpointDue,
            _ => Pressure::WritersWait,
        }
    }
}

//! Folding the journal into the tree, which bounds both memory and the time that recovery takes.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Meta, Result, State};
use crate::node::SegmentId;
use crate::store::Replay;

/// A checkpoint is due at any one of these. At twice as much, writers wait for it.
const OVERLAY_BYTES: u64 = 16 << 20;
const LOG_BYTES: u64 = 256 << 20;
const JOURNAL_BYTES: u64 = 16 << 20;
const COMMITS: u64 = 4096;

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
        Self {
            commits: replay.journal.len() as u64,
            journal_bytes: replay
                .journal
                .iter()
                .map(|record| record.len() as u64)
                .sum(),
            inherited_log_bytes: replay.log_bytes,
            appended_before: 0,
        }
    }

    pub fn add_commit(&mut self, bytes: usize) {
        self.commits += 1;
        self.journal_bytes += bytes as u64;
    }
}

impl Meta {
    /// How many times over a checkpoint is due.
    fn overdue(&self, state: &State) -> u64 {
        let backlog = &state.backlog;
        let log_bytes =
            backlog.inherited_log_bytes + self.store.appended_bytes() - backlog.appended_before;
        let by_log = if state.active.is_empty() {
            0
        } else {
            log_bytes / LOG_BYTES
        };
        let by_memory = state.active.bytes() as u64 / OVERLAY_BYTES;
        by_log
            .max(by_memory)
            .max(backlog.journal_bytes / JOURNAL_BYTES)
            .max(backlog.commits / COMMITS)
    }

    /// Whether a change would go through without waiting for the nodes.
    pub fn accepts_changes_now(&self) -> bool {
        self.store.admits_now() && self.overdue(&self.state.read()) <= 1
    }

    pub(super) fn keep_backlog_bounded(&self) -> Result<()> {
        let overdue = self.overdue(&self.state.read());
        match overdue {
            0 => {}
            1 => self.checkpoint_wanted.raise(),
            _ => self.checkpoint_if_due()?,
        }
        Ok(())
    }

    pub fn checkpoint_if_due(&self) -> Result<()> {
        self.checkpoint_if(|state| self.overdue(state) > 0, &BTreeSet::new(), false)
    }

    /// Makes a checkpoint if more than `bytes` of memory hold changes.
    pub fn checkpoint_over(&self, bytes: usize) -> Result<()> {
        self.checkpoint_if(
            |state| state.active.bytes() > bytes,
            &BTreeSet::new(),
            false,
        )
    }

    /// Makes a durable checkpoint if `wanted`, and drops those of the `leaving` segments that no
    /// file has bytes in. They must be sealed.
    pub(super) fn checkpoint_if(
        &self,
        wanted: impl FnOnce(&State) -> bool,
        leaving: &BTreeSet<SegmentId>,
        compact: bool,
    ) -> Result<()> {
        let _only_one = self.checkpointing.lock();
        if !wanted(&self.state.read()) {
            return Ok(());
        }
        self.store.admit()?;
        // Nothing new can come to lie in a sealed segment, so one that is empty stays empty.
        let mut dropped = Vec::new();
        for id in leaving {
            if self.read(|view| view.occupants(*id, None, 1))?.is_empty() {
                dropped.push(*id);
            }
        }

        let mut state = self.state.write();
        self.commit(&mut state)?;
        let (replay_from, backlog) = (self.store.cursor()?, state.backlog);
        let frozen = Arc::new(std::mem::take(&mut state.active));
        state.frozen = Some(frozen.clone());
        state.backlog = Backlog {
            appended_before: self.store.appended_bytes(),
            ..Backlog::default()
        };
        drop(state);

        let root = self.tree.save(&frozen, leaving, compact);
        let mut state = self.state.write();
        state.frozen = None;
        if root.is_err() {
            state.active.underlay(&frozen);
            state.backlog = backlog;
        }
        drop(state);

        let pages = self.tree.usage();
        dropped.retain(|id| !pages.contains_key(id));
        let end = self.store.checkpoint(root?, replay_from, &dropped)?;
        Ok(self.store.sync(end)?)
    }
}

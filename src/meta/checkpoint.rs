//! Folds the journal into the tree. Reads and changes go on meanwhile.

use std::sync::Arc;

use super::backlog::Backlog;
use super::tree::Rewrite;
use super::{Meta, Result};
use crate::layout::SegmentId;

/// Makes a durable checkpoint, and drops those of the `unused` segments that the tree has no page
/// in either.
pub(super) fn make(meta: &Meta, rewrite: Rewrite<'_>, unused: &[SegmentId]) -> Result<()> {
    let log = &meta.log;
    log.admit()?;

    let mut state = meta.state.write();
    state.commit(log)?;
    let replay_from = log.cursor()?;
    let frozen = Arc::new(std::mem::take(&mut state.active));
    state.frozen = Some(frozen.clone());
    let backlog = std::mem::replace(&mut state.backlog, Backlog::cleared(log.appended_bytes()));
    drop(state);

    let root = meta.tree.save(&frozen, rewrite);

    let mut state = meta.state.write();
    state.frozen = None;
    if root.is_err() {
        state.active.underlay(&frozen);
        state.backlog = backlog;
    }
    drop(state);

    let pages = meta.tree.usage();
    let mut dropped = unused.to_vec();
    dropped.retain(|id| !pages.contains_key(id));
    let end = log.checkpoint(root?, replay_from, &dropped)?;
    Ok(log.sync(end)?)
}

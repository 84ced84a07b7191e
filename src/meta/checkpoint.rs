//! Folds the journal into the tree. Reads and changes go on meanwhile.

use std::sync::Arc;

use super::backlog::Backlog;
use super::rewrite::Rewrite;
use super::{Meta, Result};
use crate::layout::SegmentId;

/// Makes a durable checkpoint, and drops those of the `unused` segments that the tree has no page
/// in either.
pub(super) fn make(meta: &Meta, rewrite: Rewrite<'_>, unused: &[SegmentId]) -> Result<()> {
    let log = &meta.log;
    log.admit()?;
    let plan = rewrite.plan(meta)?;

    let mut state = meta.state.write();
    state.commit(log)?;
    let mark = log.mark()?;
    let frozen = Arc::new(std::mem::take(&mut state.active));
    state.frozen = Some(frozen.clone());
    let backlog = std::mem::replace(&mut state.backlog, Backlog::cleared(log.appended_bytes()));
    drop(state);

    let saved = meta.tree.save(&frozen, &plan);

    let mut state = meta.state.write();
    state.frozen = None;
    state.saved = meta.tree.saved();
    if saved.is_err() {
        state.active.underlay(&frozen);
        state.backlog = backlog;
    }
    drop(state);

    let root = saved?;
    // A segment that is in doubt is kept.
    let has_no_page =
        |id: &SegmentId| matches!(meta.read(|view| view.may_have_pages_in(*id)), Ok(false));
    let dropped: Vec<_> = unused.iter().copied().filter(has_no_page).collect();
    let end = log.checkpoint(&root, mark, &dropped)?;
    Ok(log.sync(end)?)
}

//! What restoring and deleting snapshots leave to be done in steps, and doing it in the room there is.

use parking_lot::Mutex;

use super::deletion::{self, Place};
use super::{Content, KEYS_AT_A_TIME, Need, restore};
use crate::format::{Generation, Ino};
use crate::meta::{Result, Timeline};
use crate::task::Step;

const START: Place = (Generation(0), Ino::ROOT, 0);

/// Its lock is held for a step. Its purpose is one step at a time.
#[derive(Default)]
pub(super) struct SnapshotWork(Mutex<State>);

#[derive(Default)]
struct State {
    restoring: restore::Cursor,
    /// How things stood when dropping what nobody sees last began, and how far that has got.
    dropping: Option<(Timeline, Option<Place>)>,
    /// How things stood at the last checkpoint that was made for want of room, unless work has been done since.
    stalled_in: Option<Timeline>,
}

impl SnapshotWork {
    /// No layer is handed down meanwhile, so `look` misses none.
    pub fn paused_for<T>(&self, look: impl FnOnce() -> T) -> T {
        let _no_step = self.0.lock();
        look()
    }

    /// [`Step::Waiting`] means that only reclaiming can make room for more.
    pub fn step(&self, content: &Content) -> Result<Step> {
        let state = &mut *self.0.lock();
        let timeline = content.meta.timeline();
        if timeline.restoring().is_none() && !timeline.has_deleted() {
            return Ok(Step::Idle);
        }
        if state.restore(content, timeline)? || state.delete(content, timeline)? {
            state.stalled_in = None;
            return Ok(Step::Worked(0));
        }
        // Much of the room is held for the next checkpoint, which will not take it all.
        if state.stalled_in.replace(timeline) != Some(timeline) {
            content.meta.checkpoint_over(0)?;
            return Ok(Step::Worked(0));
        }
        Ok(Step::Waiting)
    }
}

/// Each says whether it could take a step.
impl State {
    fn restore(&mut self, content: &Content, timeline: Timeline) -> Result<bool> {
        let need = Need::Moving(content.log.segment_bytes());
        if timeline.restoring().is_none() || !content.has_room_for(need) {
            return Ok(false);
        }
        let from = self.restoring.clone();
        let reached = content.update(Need::Nothing, |txn| restore::step(txn, from));
        // A step that fails may have taken effect all the same. It is safe to begin again.
        self.restoring = reached.as_ref().cloned().unwrap_or_default();
        reached.map(|_| true)
    }

    fn delete(&mut self, content: &Content, timeline: Timeline) -> Result<bool> {
        let meta = &content.meta;
        let Some(oldest) = meta.read(|view| view.oldest_deleted_snapshot())? else {
            return Ok(false);
        };
        // Dropping is as safe as any removal. Handing down frees nothing, and may make the tree grow
        // to several times what its checkpoint writes, so it waits until there is room to spare.
        let has_heir = meta.read(|view| view.snapshot_before(oldest))?.is_some();
        let to_spare = meta.read(|view| view.checkpoint_bytes()).saturating_mul(2);
        if !has_heir || content.has_room_for(Need::ForSnapshots(to_spare)) {
            return content.update(Need::Nothing, deletion::step).map(|()| true);
        }
        let (began_in, mut place) = match self.dropping {
            Some((then, None)) if then == timeline => return Ok(false),
            Some((then, Some(place))) => (then, Some(place)),
            _ => (timeline, Some(START)),
        };
        // Most layers have few mappings, or none.
        for _ in 0..KEYS_AT_A_TIME {
            if let Some(from) = place {
                place = content.update(Need::Nothing, |txn| deletion::drop_unseen(txn, from))?;
                self.dropping = Some((began_in, place));
            }
        }
        Ok(true)
    }
}

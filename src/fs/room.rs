//! Frees space for a caller that has found too little.

use std::collections::BTreeSet;

use super::{Fs, Result};
use crate::content::{Need, Urgency};
use crate::task::Step;

/// How often a write that finds the pool full tries to make room, before it gives up.
const MAX_ROUNDS_FOR_ROOM: usize = 16;
/// A round takes many steps if its segments are big, or have yet to be ranked.
const MAX_STEPS_FOR_ROOM: usize = 1024;
/// How often it starts again because the room that it had was gone when its turn came.
pub(super) const MAX_RACES_FOR_ROOM: usize = 16;

impl Fs {
    /// Returns whether there is room for `need` now.
    pub(super) fn ensure_room(&self, need: Need) -> Result<bool> {
        if self.content.has_room_for(need) {
            return Ok(true);
        }
        self.make_room(need)?;
        Ok(self.content.has_room_for(need))
    }

    /// Reclaims space until there is room for `need`, or no more is to be had.
    fn make_room(&self, need: Need) -> Result<()> {
        let urgency = match need {
            Need::Preallocated(_) | Need::Little => Urgency::Promised,
            _ => Urgency::Full,
        };
        self.content.measure_room()?;
        let mut rounds = 0;
        for _ in 0..MAX_STEPS_FOR_ROOM {
            if rounds == MAX_ROUNDS_FOR_ROOM || self.content.has_room_for(need) {
                break;
            }
            let reclaim = || -> Result<_> {
                let on_snapshots = self.work_on_snapshots().unwrap_or(Step::Idle);
                self.reap()?;
                // Only what is durable is in the catalog.
                self.meta.sync()?;
                Ok((
                    self.content.reclaim(urgency, &BTreeSet::new())?,
                    on_snapshots,
                ))
            };
            match reclaim() {
                Ok((Some(step), _)) => rounds += usize::from(step.ends_round),
                Ok((None, Step::Worked(_))) => {}
                Ok((None, _)) => break,
                Err(error) => {
                    log::warn!("cannot make room: {error}");
                    break;
                }
            }
        }
        Ok(())
    }
}

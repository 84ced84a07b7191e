//! Turns the room that the metadata's tree holds without need into waste, which a round can reclaim.

use super::{Content, Need};
use crate::meta::Result;

/// With more changes than this in memory, the tree's waste is too uncertain to go by.
const MAX_UNFOLDED_BYTES: usize = 256 << 10;
/// Room is held for the most that those changes could take, which a checkpoint gives back.
const MAX_UNFOLDED_BYTES_WHEN_SHORT: usize = 32 << 10;
/// Squeezing compacts no more of the tree than this for each change that has been made.
const COMPACTED_PER_CHANGE: u64 = 32 << 10;

#[derive(Default)]
pub(super) struct Shrinker {
    last: Option<Compaction>,
}

#[derive(Clone, Copy)]
struct Compaction {
    tree_bytes: u64,
    /// What [`Content::changes`] was then.
    changes: u64,
}

impl Shrinker {
    /// Makes a checkpoint of many changes, and compacts a tree that is mostly unused.
    pub fn tidy(&mut self, content: &Content) -> Result<()> {
        let meta = &content.meta;
        meta.checkpoint_over(MAX_UNFOLDED_BYTES)?;
        let has_changed = self.last.is_none_or(|last| {
            last.tree_bytes != meta.tree_bytes() && last.changes != content.changes()
        });
        if meta.is_worth_compacting() && has_changed {
            self.compact(content)?;
        }
        Ok(())
    }

    /// The last resort where room is short. Returns whether it did anything.
    ///
    /// The reserve grows with the tree, so each unused page costs a full pool three times its size.
    pub fn squeeze(&mut self, content: &Content) -> Result<bool> {
        let meta = &content.meta;
        if meta.changed_bytes() > MAX_UNFOLDED_BYTES_WHEN_SHORT
            && meta.has_commits()
            && content.has_room_for(Need::Rewriting)
        {
            return meta.checkpoint_commits().map(|()| true);
        }
        let is_paid_for = self.last.is_none_or(|last| {
            content.changes() - last.changes > meta.tree_bytes() / COMPACTED_PER_CHANGE
        });
        Ok(meta.can_compact() && is_paid_for && self.compact(content)?)
    }

    /// Returns whether there was room to.
    fn compact(&mut self, content: &Content) -> Result<bool> {
        if !content.has_room_for(Need::Rewriting) {
            return Ok(false);
        }
        content.meta.compact()?;
        self.last = Some(Compaction {
            tree_bytes: content.meta.tree_bytes(),
            changes: content.changes(),
        });
        Ok(true)
    }
}

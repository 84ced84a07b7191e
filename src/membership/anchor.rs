//! The newest anchor that any node may have, and whether another is due.

use parking_lot::Mutex;

use super::{NodeTable, drives};
use crate::format::Anchor;
use crate::layout::{Epoch, NodeSet, Position};

#[derive(Default)]
pub(crate) struct NewestAnchor(Mutex<State>);

#[derive(Default)]
struct State {
    anchor: Anchor,
    due: bool,
}

impl NewestAnchor {
    pub fn get(&self) -> Anchor {
        self.0.lock().anchor.clone()
    }

    pub fn epoch(&self) -> Epoch {
        self.0.lock().anchor.epoch
    }

    pub fn members(&self) -> NodeSet {
        self.0.lock().anchor.members
    }

    /// Whether nothing more may be acknowledged before a new anchor is written.
    pub fn is_due(&self) -> bool {
        self.0.lock().due
    }

    pub fn set_due(&self) {
        self.0.lock().due = true;
    }

    pub fn clear_due(&self) {
        self.0.lock().due = false;
    }

    /// Asks for a new anchor, unless this one says that the log is durable up to `head`.
    pub fn set_due_if_behind(&self, head: Position) {
        let mut state = self.0.lock();
        state.due |= state.anchor.head < head;
    }

    /// Takes the newest one that was found on the nodes.
    pub(super) fn adopt(&self, anchor: Anchor) {
        self.0.lock().anchor = anchor;
    }

    /// Takes one that is about to be written.
    pub(super) fn advance(&self, anchor: Anchor) {
        let mut state = self.0.lock();
        assert!(anchor.rank() > state.anchor.rank(), "M4");
        state.anchor = anchor;
    }

    /// Marks the vacant nodes whose drive is not mounted, so that they are not made again.
    pub(super) fn mark_absent_drives(&self, nodes: &NodeTable) {
        let noted = self.0.lock().anchor.drives.clone();
        drives::mark_absent_drives(&noted, nodes);
    }
}

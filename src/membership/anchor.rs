//! The newest anchor that any node may have, and whether another is due.

use parking_lot::Mutex;

use super::{NodeTable, Quorum, drives};
use crate::format::{Anchor, AnchorRank, Shape};
use crate::layout::{Layout, NodeSet, Position};

pub(crate) struct NewestAnchor(Mutex<State>);

struct State {
    /// Its shape may have been amended since it was written.
    anchor: Anchor,
    written_shape: Shape,
    due: bool,
    /// These follow from the anchor's shape, and are asked for with every write.
    quorum: Quorum,
    leaving: NodeSet,
    /// That of the last anchor known to be on a quorum, which opening may go by.
    established: Quorum,
}

impl State {
    fn new(anchor: Anchor) -> Self {
        Self {
            written_shape: anchor.shape.clone(),
            quorum: Quorum::of(&anchor.shape),
            leaving: anchor.shape.leaving(),
            established: Quorum::of(&anchor.shape),
            anchor,
            due: false,
        }
    }
}

impl NewestAnchor {
    pub(super) fn new(anchor: Anchor) -> Self {
        Self(Mutex::new(State::new(anchor)))
    }

    /// What the next anchor starts from.
    pub fn get(&self) -> Anchor {
        self.0.lock().anchor.clone()
    }

    /// Without any amendment, since all anchors of one rank must say the same.
    pub(super) fn as_written(&self) -> Anchor {
        let state = self.0.lock();
        Anchor {
            shape: state.written_shape.clone(),
            ..state.anchor.clone()
        }
    }

    pub fn rank(&self) -> AnchorRank {
        self.0.lock().anchor.rank()
    }

    pub fn members(&self) -> NodeSet {
        self.0.lock().anchor.members
    }

    /// The nodes that recovery would look for the end of the log on.
    pub fn head_nodes(&self) -> NodeSet {
        let State { anchor, quorum, .. } = &*self.0.lock();
        match &anchor.head_nodes[..] {
            [] => quorum.voters(),
            nodes => nodes.iter().copied().collect(),
        }
    }

    pub fn has_head_layout(&self, layout: &Layout) -> bool {
        self.0.lock().anchor.head_nodes == layout.by_column()
    }

    pub fn shape<T>(&self, read: impl FnOnce(&Shape) -> T) -> T {
        read(&self.0.lock().anchor.shape)
    }

    pub(super) fn quorum(&self) -> Quorum {
        self.0.lock().quorum
    }

    /// Sets of nodes, and how many of each it would take to open the pool after a crash now.
    pub fn needs(&self) -> impl Iterator<Item = (NodeSet, usize)> + use<> {
        let state = self.0.lock();
        [state.established, state.quorum]
            .into_iter()
            .flat_map(Quorum::needs)
    }

    pub(super) fn note_on_quorum(&self) {
        let state = &mut *self.0.lock();
        state.established = Quorum::of(&state.written_shape);
    }

    pub(super) fn leaving(&self) -> NodeSet {
        self.0.lock().leaving
    }

    /// Changes the shape for the next anchor, and makes that due. Only whoever holds up flushes may
    /// call it. A change of voters takes effect by joint quorum.
    pub fn amend(&self, change: impl FnOnce(&mut Shape)) {
        let state = &mut *self.0.lock();
        let shape = &mut state.anchor.shape;
        let before = shape.voters();
        change(shape);
        if shape.voters() != before {
            assert!(shape.former_voters.replace(before).is_none(), "M6");
        }
        state.quorum = Quorum::of(shape);
        state.leaving = shape.leaving();
        state.due = true;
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

    /// Asks for a new anchor, unless this one says that the log is durable up to `head`, and names `commit`.
    pub fn set_due_if_behind(&self, head: Position, commit: Position) {
        let mut state = self.0.lock();
        state.due |= state.anchor.head < head || state.anchor.last_commit < commit;
    }

    /// Takes the newest one that was found on the nodes.
    pub(super) fn adopt(&self, anchor: Anchor) {
        *self.0.lock() = State::new(anchor);
    }

    /// Takes one that is about to be written.
    pub(super) fn advance(&self, anchor: Anchor) {
        let mut state = self.0.lock();
        assert!(anchor.rank() > state.anchor.rank(), "M4");
        state.written_shape = anchor.shape.clone();
        state.anchor = anchor;
    }

    /// Marks the vacant nodes whose drive is not mounted, so that they are not made again.
    pub(super) fn mark_absent_drives(&self, nodes: &NodeTable) {
        drives::mark_absent_drives(|| self.shape(Shape::clone), nodes);
    }
}

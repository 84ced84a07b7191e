//! Inodes, names, extents and attributes, on an ordered key-value store that lives in the log.
//!
//! A change goes to an overlay in memory. A commit appends the changed keys as one small journal
//! record. Now and then a checkpoint folds the overlay into a B-tree, and the journal starts over.

mod check;
mod checkpoint;
mod entries;
mod extents;
mod inode;
mod keys;
mod kv;
mod overlay;
mod pages;
mod reclaim;
mod tree;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub(crate) use check::Problem;
pub(crate) use entries::Entry;
pub(crate) use extents::{Piece, Run};
pub(crate) use inode::{Ino, Inode, Kind, Timestamp};
pub(crate) use kv::{Txn, View};
pub(crate) use reclaim::Urgency;
#[cfg(any(test, fuzzing))]
pub(crate) use {overlay::decode_journal, tree::decode_values};

use crate::codec::DecodeError;
use crate::node::Position;
use crate::signal::Signal;
use crate::store::{Replay, Store, StoreError};
use checkpoint::Backlog;
use overlay::Overlay;
use tree::Tree;

/// Changes are journalled once there are this many bytes of them, so that no record is huge.
const MAX_UNCOMMITTED_BYTES: usize = 1 << 20;

pub(crate) type Result<T> = std::result::Result<T, MetaError>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum MetaError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Format(#[from] DecodeError),
    #[error("the metadata cannot be used: {0}")]
    Tree(String),
}

/// What a change asks of the pool's free space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// It stores this many more bytes. It may not touch the reserve.
    Room(u64),
    /// It writes this many bytes into room that was held for them.
    Preallocated(u64),
    /// It only alters what is there. It may use half of the reserve.
    Little,
    /// It moves this many bytes out of a wasteful segment. It must leave room for a checkpoint.
    Moving(u64),
    /// It leads to space being freed, so it is never refused.
    Nothing,
}

impl Need {
    pub fn preallocating(bytes: u64) -> Self {
        Self::Room(room_held_for(bytes))
    }
}

/// Written 4 KiB at a time and in any order, a file needs up to an eighth more for its extents.
fn room_held_for(preallocated: u64) -> u64 {
    preallocated.saturating_add(preallocated / 8)
}

pub(crate) struct Meta {
    pub store: Arc<Store>,
    tree: Tree,
    /// Held for a whole checkpoint or round of reclaiming.
    janitor: Mutex<reclaim::Memory>,
    /// Held for a whole checkpoint.
    checkpointing: Mutex<()>,
    state: RwLock<State>,
    /// Raised when there is enough for a checkpoint.
    pub checkpoint_wanted: Signal,
}

struct State {
    active: Overlay,
    /// The changes that a checkpoint is folding into the tree.
    frozen: Option<Arc<Overlay>>,
    /// The end of the latest commit, if this process has made any.
    committed: Option<Position>,
    backlog: Backlog,
    /// Where in which file the latest data ended.
    last_filled: Option<(Ino, u64)>,
    preallocated: u64,
}

impl Meta {
    pub fn open(store: Arc<Store>, replay: Replay) -> Result<Self> {
        let tree =
            Tree::open(store.clone(), replay.metadata.as_deref()).map_err(|error| match error {
                MetaError::Store(StoreError::Unreadable { lacking, .. }) => {
                    StoreError::RootUnreadable {
                        bring_back: lacking,
                    }
                    .into()
                }
                other => other,
            })?;
        let (mut active, backlog) = (Overlay::default(), Backlog::recovered(&replay));
        replay
            .journal
            .into_iter()
            .try_for_each(|record| active.replay(&record))?;
        let preallocated = View {
            active: &active,
            frozen: None,
            tree: &tree,
        }
        .preallocated()?;
        Ok(Self {
            store,
            tree,
            janitor: Mutex::default(),
            checkpointing: Mutex::new(()),
            state: RwLock::new(State {
                active,
                frozen: None,
                committed: None,
                backlog,
                last_filled: None,
                preallocated,
            }),
            checkpoint_wanted: Signal::default(),
        })
    }

    pub fn read<T>(&self, action: impl FnOnce(View<'_>) -> T) -> T {
        let state = self.state.read();
        action(View {
            active: &state.active,
            frozen: state.frozen.as_deref(),
            tree: &self.tree,
        })
    }

    /// Makes a change, all of it or none. It is durable after the next [`Meta::sync`].
    pub fn update<T, E: From<MetaError>>(
        &self,
        need: Need,
        change: impl FnOnce(&mut Txn<'_>) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.store.admit().map_err(MetaError::from)?;
        self.keep_backlog_bounded()?;

        let state = &mut *self.state.write();
        if !self.has_room(state, need) {
            return Err(MetaError::Store(StoreError::NoSpace).into());
        }
        let mut txn = Txn::new(
            &mut state.active,
            state.frozen.as_ref(),
            &self.tree,
            &self.store,
            &mut state.last_filled,
            state.preallocated,
        );
        let result = change(&mut txn)?;
        state.preallocated = txn.preallocated;
        txn.finish();
        if state.active.uncommitted_bytes() >= MAX_UNCOMMITTED_BYTES {
            self.commit(state)?;
        }
        Ok(result)
    }

    /// Returns once every change so far is durable.
    pub fn sync(&self) -> Result<()> {
        let committed = self.commit(&mut self.state.write())?;
        committed.map_or(Ok(()), |end| Ok(self.store.sync(end)?))
    }

    fn commit(&self, state: &mut State) -> Result<Option<Position>> {
        if let Some(record) = state.active.take_journal() {
            state.committed = Some(self.store.commit(&record)?);
            state.backlog.add_commit(record.len());
        }
        Ok(state.committed)
    }

    /// The data that files can still take.
    pub fn available_bytes(&self) -> u64 {
        let state = self.state.read();
        self.unpromised_bytes(&state)
            .saturating_sub(self.reserve(&state))
    }

    /// The room that is held for preallocated bytes.
    pub fn held_bytes(&self) -> u64 {
        room_held_for(self.state.read().preallocated)
    }

    fn unpromised_bytes(&self, state: &State) -> u64 {
        self.store
            .free_bytes()
            .saturating_sub(room_held_for(state.preallocated))
    }

    pub fn has_room_for(&self, need: Need) -> bool {
        self.has_room(&self.state.read(), need)
    }

    fn has_room(&self, state: &State, need: Need) -> bool {
        match need {
            Need::Room(bytes) => {
                self.unpromised_bytes(state) >= self.reserve(state).saturating_add(bytes)
            }
            Need::Preallocated(bytes) => {
                self.has_room(state, Need::Moving(self.store.segment_bytes() + bytes))
            }
            Need::Little => self.unpromised_bytes(state) >= self.reserve(state) / 2,
            Need::Moving(bytes) => {
                self.store.free_bytes() >= self.checkpoint_reserve(state) + bytes
            }
            Need::Nothing => true,
        }
    }

    /// What is kept back so that a full pool can still free space: room to move a segment or two,
    /// and for the checkpoint after that.
    fn reserve(&self, state: &State) -> u64 {
        2 * self.store.segment_bytes() + (1 << 20) + self.checkpoint_reserve(state)
    }

    /// At worst, a checkpoint writes the whole tree anew.
    fn checkpoint_reserve(&self, state: &State) -> u64 {
        let changes =
            state.active.bytes() + state.frozen.as_ref().map_or(0, |frozen| frozen.bytes());
        self.tree.stored_bytes() + 2 * changes as u64 + (128 << 10)
    }
}

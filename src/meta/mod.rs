//! The metadata: an ordered key-value store that lives in the log, and the inodes and names in it.
//!
//! A change goes to an overlay in memory. A commit appends the changed keys as one small journal
//! record. Now and then a checkpoint folds the overlay into a B-tree, and the journal starts over.

mod backlog;
mod check;
mod checkpoint;
mod entries;
mod group;
mod inode;
mod map_cache;
mod map_update;
mod overlay;
mod page_map;
mod pages;
mod rewrite;
mod snapshots;
mod tree;
mod txn;
mod usage;
mod versions;
mod view;

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub(crate) use check::{Problem, Problems, check_inodes};
pub(crate) use inode::Leftover;
pub(crate) use snapshots::Timeline;
pub(crate) use txn::Txn;
pub(crate) use usage::check_tree_usage;
pub(crate) use versions::Version;
pub(crate) use view::{KeyValue, View, decode};

use crate::format::{DecodeError, PageForm};
use crate::layout::{Position, SegmentId};
use crate::log::{Log, LogError, Replay};
use crate::signal::Signal;
use crate::task::Step;
use backlog::{Backlog, Pressure};
use group::CommitGroup;
use overlay::Overlay;
use rewrite::Rewrite;
use tree::{Saved, Tree};

pub(crate) type Result<T> = std::result::Result<T, MetaError>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum MetaError {
    #[error(transparent)]
    Log(#[from] LogError),
    #[error(transparent)]
    Format(#[from] DecodeError),
    #[error("the metadata cannot be used: {0}")]
    Tree(String),
    #[error("the pool has used up its inode numbers; copy its files to a new one")]
    OutOfInodes,
}

pub(crate) struct Meta {
    log: Arc<Log>,
    /// Held for a whole checkpoint. Its purpose is one at a time.
    checkpointing: Mutex<LastCheckpoint>,
    /// Gives a view or a transaction one unchanging state, also while it reads pages of the tree.
    state: RwLock<State>,
    tree: Tree,
    group: CommitGroup,
    /// Raised when there is enough for a checkpoint.
    pub checkpoint_wanted: Signal,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum LastCheckpoint {
    Durable,
    /// It failed. Readers may see its tree, while recovery would find the one before.
    InDoubt,
}

struct State {
    active: Overlay,
    /// The changes that a checkpoint is folding into the tree.
    frozen: Option<Arc<Overlay>>,
    /// What the last checkpoint left.
    saved: Arc<Saved>,
    timeline: Timeline,
    /// Some of the uncommitted changes are worth a commit.
    commit_wanted: bool,
    /// The end of the latest commit, if this process has made any.
    committed: Option<Position>,
    backlog: Backlog,
}

impl State {
    fn view<'a>(&'a self, tree: &'a Tree) -> View<'a> {
        View::new(self, tree)
    }

    /// Appends what has changed since the last commit.
    fn commit(&mut self, log: &Log) -> Result<()> {
        if let Some(record) = self.active.take_journal() {
            self.committed = Some(log.commit(&record)?);
            self.backlog.add_commit(record.len());
        }
        self.commit_wanted = false;
        Ok(())
    }

    fn pressure(&self, log: &Log) -> Pressure {
        self.backlog.pressure(&self.active, log)
    }
}

impl Meta {
    pub fn open(log: Arc<Log>, replay: Replay, form: PageForm) -> Result<Self> {
        let tree = Tree::open(log.clone(), replay.metadata.as_deref(), form);
        let tree = tree.map_err(|error| match error {
            MetaError::Log(error) => error.while_opening().into(),
            other => other,
        })?;
        let mut active = Overlay::default();
        for record in &replay.journal {
            active.replay(record)?;
        }
        let mut state = State {
            active,
            frozen: None,
            saved: tree.saved(),
            timeline: Timeline::default(),
            commit_wanted: false,
            committed: None,
            backlog: Backlog::recovered(&replay),
        };
        state.timeline = Timeline::load(state.view(&tree))?;
        Ok(Self {
            log,
            checkpointing: Mutex::new(LastCheckpoint::Durable),
            state: RwLock::new(state),
            tree,
            group: CommitGroup::default(),
            checkpoint_wanted: Signal::default(),
        })
    }

    pub fn read<T>(&self, action: impl FnOnce(View<'_>) -> T) -> T {
        action(self.state.read().view(&self.tree))
    }

    pub fn timeline(&self) -> Timeline {
        self.state.read().timeline
    }

    /// Begins a change, once the log and the backlog have room for one.
    pub fn begin(&self) -> Result<Txn<'_>> {
        self.await_room()?;
        Ok(Txn::new(self))
    }

    /// Begins a change that depends on where the tree's pages lie. A commit can outlive a checkpoint
    /// that came before it, so this waits until the tree that it will see is durable.
    pub fn begin_on_durable_tree(&self) -> Result<Txn<'_>> {
        self.await_room()?;
        let mut last = self.checkpointing.lock();
        if *last == LastCheckpoint::InDoubt {
            checkpoint::make(self, Rewrite::Changes, &[])?;
            *last = LastCheckpoint::Durable;
        }
        Ok(Txn::new(self))
    }

    fn await_room(&self) -> Result<()> {
        self.log.admit()?;
        match self.pressure() {
            Pressure::Low => {}
            Pressure::CheckpointDue => self.checkpoint_wanted.raise(),
            Pressure::WritersWait => self.checkpoint_if_due()?,
        }
        Ok(())
    }

    /// Whether a change would go through without waiting for the nodes.
    pub fn accepts_changes_now(&self) -> bool {
        self.log.admits_now() && self.pressure() < Pressure::WritersWait
    }

    /// Returns once every change so far is durable.
    pub fn sync(&self) -> Result<()> {
        self.group.join(|| {
            let mut state = self.state.write();
            if state.commit_wanted {
                state.commit(&self.log)?;
            }
            let committed = state.committed;
            drop(state);
            committed.map_or(Ok(()), |end| Ok(self.log.sync(end)?))
        })
    }

    /// Like [`Meta::sync`], for a caller who is told that its changes are safe. That may wait for the healer.
    pub fn sync_to_write_quorum(&self) -> Result<()> {
        self.sync()?;
        Ok(self.log.await_write_quorum(|| Step::Waiting)?)
    }

    fn pressure(&self) -> Pressure {
        self.state.read().pressure(&self.log)
    }

    pub fn checkpoint_is_due(&self) -> bool {
        self.pressure() >= Pressure::CheckpointDue
    }

    /// The memory that the changes since the last checkpoint take.
    pub fn changed_bytes(&self) -> usize {
        self.state.read().active.bytes()
    }

    pub fn checkpoint_if_due(&self) -> Result<()> {
        self.checkpoint_if(|| self.checkpoint_is_due(), Rewrite::Changes, &[])
    }

    /// Makes a checkpoint if more than `bytes` of memory hold changes.
    pub fn checkpoint_over(&self, bytes: usize) -> Result<()> {
        self.checkpoint_if(|| self.changed_bytes() > bytes, Rewrite::Changes, &[])
    }

    /// Whether the next open would have commits to replay.
    pub fn has_commits(&self) -> bool {
        self.state.read().backlog.has_commits()
    }

    pub fn checkpoint_commits(&self) -> Result<()> {
        self.checkpoint_if(|| self.has_commits(), Rewrite::Changes, &[])
    }

    /// Makes a checkpoint that gives up the tree's unused pages.
    pub fn compact(&self) -> Result<()> {
        self.checkpoint_if(|| true, Rewrite::Compacted, &[])
    }

    /// Whether the tree has pages from format 1, which did not record their segments. Until
    /// [`Meta::count_pages`] has been through them all, no segment is dropped.
    pub fn has_uncounted_pages(&self) -> bool {
        !self.state.read().saved.map.root.uncounted.is_empty()
    }

    /// Makes a checkpoint that counts some of those pages, and parts twins that share a sector.
    pub fn count_pages(&self) -> Result<()> {
        self.checkpoint_if(|| self.has_uncounted_pages(), Rewrite::Uncounted, &[])
    }

    /// Makes a checkpoint that moves a bounded number of the tree's pages out of the `leaving`
    /// segments. It drops those that are left with none, and are `unused` otherwise. They must be
    /// sealed.
    pub fn vacate(&self, leaving: &BTreeSet<SegmentId>, unused: &[SegmentId]) -> Result<()> {
        self.checkpoint_if(|| true, Rewrite::OutOf(leaving), unused)
    }

    fn checkpoint_if(
        &self,
        wanted: impl FnOnce() -> bool,
        rewrite: Rewrite<'_>,
        unused: &[SegmentId],
    ) -> Result<()> {
        let mut last = self.checkpointing.lock();
        if wanted() {
            *last = LastCheckpoint::InDoubt;
            checkpoint::make(self, rewrite, unused)?;
            *last = LastCheckpoint::Durable;
        }
        Ok(())
    }

    pub fn tree_bytes(&self) -> u64 {
        self.read(|view| view.tree_bytes())
    }

    /// Whether [`Meta::compact`] would be a bounded amount of work.
    pub fn can_compact(&self) -> bool {
        self.state.read().saved.can_compact()
    }

    /// Whether it would also give much back.
    pub fn is_worth_compacting(&self) -> bool {
        self.state.read().saved.is_worth_compacting()
    }
}

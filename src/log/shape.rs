//! Changes the pool's shape: its nodes, the code of new segments, and its keys.
//!
//! Each is one change to the anchor, which takes effect by joint quorum.

use std::sync::Arc;

use bytesize::ByteSize;

use super::rooms::Filesystems;
use super::{Group, Log, LogError};
use crate::code::Code;
use crate::format::{Geometry, MAX_KEYS, StoredKey, Voters};
use crate::layout::{MAX_POOL_NODES, NodeIndex, NodeSet, SegmentId};
use crate::membership::{
    Depth, NewLocation, OpenError, PlannedLocation, Quorum, RelocateError, WriteError,
};

/// Besides its data, a pool needs room for this many segments to work in.
const WORKING_SEGMENTS: u64 = 3;

type Result<T> = std::result::Result<T, ShapeError>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ShapeError {
    #[error(transparent)]
    Log(#[from] LogError),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Location(#[from] RelocateError),
    #[error("the pool has data in {data}+{parity}, which takes {} nodes, and only {left} would be left; add nodes, or reshape it to a narrower code first", data + parity)]
    TooFewLeft {
        data: usize,
        parity: usize,
        left: usize,
    },
    #[error("the other nodes can hold {}, and the pool needs {} with its room to work in; add a node or delete files first", ByteSize(*capacity), ByteSize(*needed))]
    NoRoomWithout { capacity: u64, needed: u64 },
    #[error("as {data}+{parity} the nodes can hold {}, and the pool needs {} with its room to work in; add a node or delete files first", ByteSize(*capacity), ByteSize(*needed))]
    NoRoomInCode {
        data: usize,
        parity: usize,
        capacity: u64,
        needed: u64,
    },
    #[error(
        "the pool would need {needed} nodes to write, and only {writable} can be written; bring back those that `mendfs status` names"
    )]
    NoQuorumAfter { writable: usize, needed: usize },
    #[error("the pool has {MAX_KEYS} keys, which is the most; remove one first")]
    TooManyKeys,
    #[error("that is the pool's last key, without which all is lost; add another first")]
    LastKey,
    #[error("the pool's keys have changed meanwhile; see `mendfs key list`, and try again")]
    KeysChanged,
    #[error("the change of keys may yet take effect, so keep them all for now: {0}")]
    KeysInDoubt(Box<Self>),
}

impl From<WriteError> for ShapeError {
    fn from(error: WriteError) -> Self {
        Self::Log(error.into())
    }
}

/// Nodes.
impl Log {
    /// The numbers that new nodes can have. Those that no node has had come first.
    pub fn free_numbers(&self) -> impl Iterator<Item = NodeIndex> + use<> {
        let used = self.membership.anchor.shape(|shape| shape.numbers_used);
        let used = NodeSet::first(usize::from(used).min(MAX_POOL_NODES));
        let free = NodeSet::first(MAX_POOL_NODES) - self.membership.all();
        (free - used).iter().chain((free & used).iter())
    }

    /// Makes nodes of the `planned` locations. `record` must list them for good, and is called first,
    /// so that a crash may leave a location without a node, but never a node without a location.
    pub fn add_nodes<E: From<ShapeError>>(
        &self,
        planned: Vec<PlannedLocation>,
        record: impl FnOnce() -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        // No directory of an earlier node with one of these numbers can have this anchor.
        self.membership.anchor.set_due();
        self.anchor_now()?;
        let added_after = self.membership.anchor.rank();
        let claimed = planned.into_iter().map(|it| it.claim(&self.membership));
        let claimed = claimed.collect::<std::result::Result<Vec<NewLocation>, _>>();
        let locations = claimed.map_err(ShapeError::from)?;
        record()?;

        let mut paused = self.pause();
        locations.iter().for_each(|it| paused.poll.switch_to(it));
        self.membership.anchor.amend(|shape| {
            for location in &locations {
                let index = location.member.index;
                shape.nodes.insert(index, location.to_stored(added_after));
                shape.numbers_used = shape.numbers_used.max(index.get() as u16 + 1);
            }
        });
        drop(paused);
        for location in &locations {
            self.auditor.sweep(&location.member, self.clock.uptime());
        }
        self.poll_nodes(Depth::Quick);
        self.tail
            .with(|packer| packer.start_afresh(self.newest_geometry()))
            .map_err(ShapeError::from)?;
        Ok(self.anchor_now()?)
    }

    /// Places nothing more on `nodes`, and has what they hold moved. Refuses if the rest cannot take it.
    pub fn begin_removing(&self, nodes: NodeSet) -> Result<()> {
        self.anchor_now()?;
        let staying = self.membership.staying() - nodes;
        let geometry = self.newest_geometry();
        let groups = self.catalog.groups().into_iter();
        let codes = groups.map(|it| (it.state.layout.data(), it.state.layout.parity()));
        let mut codes = codes.chain([(geometry.data(), geometry.parity())]);
        if let Some((data, parity)) = codes.find(|(data, parity)| data + parity > staying.len()) {
            let left = staying.len();
            return Err(ShapeError::TooFewLeft { data, parity, left });
        }
        let filesystems = Filesystems::measure(self, staying);
        let to_hold = geometry.data_in(filesystems.to_hold() / geometry.width() as u64);
        let (capacity, needed) = self.fit(&filesystems, &geometry, to_hold);
        if capacity < needed {
            return Err(ShapeError::NoRoomWithout { capacity, needed });
        }
        self.require_quorum_of(staying, &geometry)?;
        self.set_leaving(nodes, self.membership.leaving() | nodes)
    }

    /// Keeps `nodes` in the pool after all.
    pub fn stop_removing(&self, nodes: NodeSet) -> Result<()> {
        self.set_leaving(nodes, NodeSet::EMPTY)
    }

    fn set_leaving(&self, nodes: NodeSet, leaving: NodeSet) -> Result<()> {
        let flusher = self.flusher.lock(self);
        self.membership.anchor.amend(|shape| {
            let changed = shape
                .nodes
                .iter_mut()
                .filter(|(it, _)| nodes.contains(**it));
            changed.for_each(|(index, node)| node.is_leaving = leaving.contains(*index));
        });
        drop(flusher);
        self.poll_nodes(Depth::Quick);
        self.anchor_now()
    }

    /// The nodes that are leaving, and that no segment has a column on.
    pub fn emptied_nodes(&self) -> NodeSet {
        let leaving = self.membership.leaving();
        let Some(head) = self.tail.layout().filter(|_| !leaving.is_empty()) else {
            return NodeSet::EMPTY;
        };
        let unsynced = self.tail.unsynced_layouts();
        // In this order, because a stripe enters the catalog before it leaves memory.
        let listed = self.catalog.groups().into_iter().map(|it| it.state.layout);
        let layouts = listed.chain(unsynced).chain([head]);
        layouts.fold(leaving, |emptied, layout| emptied - layout.nodes())
    }

    /// Takes the emptied nodes out of the pool, lets go of their drives, and returns them.
    pub fn finish_removing(&self) -> Result<NodeSet> {
        self.anchor_now()?;
        self.await_deletions();
        let flusher = self.flusher.lock(self);
        let emptied = self.emptied_nodes();
        let voters = self.membership.quorum().voters() - emptied;
        self.require_quorum_of(voters, &self.newest_geometry())?;
        (self.membership.anchor).amend(|shape| shape.nodes.retain(|it, _| !emptied.contains(*it)));
        drop(flusher);
        self.anchor_now()?;
        self.poll_nodes(Depth::Quick);
        Ok(emptied)
    }
}

/// Codes.
impl Log {
    /// Writes in `code` from now on. Refuses if `live_bytes` of data would not fit in it.
    pub fn change_code(&self, code: Code, live_bytes: u64) -> Result<()> {
        self.anchor_now()?;
        let geometry = Geometry::new(self.membership.pool, code);
        let geometry = Arc::new(geometry.with_encryption(self.is_encrypted()));
        let [data, parity] = [geometry.data(), geometry.parity()];
        let staying = self.membership.staying();
        if staying.len() < geometry.width() {
            let nodes = staying.len();
            return Err(OpenError::TooFewForCode {
                data,
                parity,
                nodes,
            }
            .into());
        }
        let (capacity, needed) =
            self.fit(&Filesystems::measure(self, staying), &geometry, live_bytes);
        if capacity < needed {
            return Err(ShapeError::NoRoomInCode {
                data,
                parity,
                capacity,
                needed,
            });
        }
        self.require_quorum_of(self.membership.all(), &geometry)?;

        let flusher = self.flusher.lock(self);
        let first = self.tail.with(|packer| {
            let first = packer.start_afresh(geometry.clone());
            self.codes.begin(first, geometry.clone());
            first
        })?;
        let oldest = self.catalog.list_after(None, 1).pop().map(|(id, _)| id);
        self.membership.anchor.amend(|shape| {
            // The last is kept in any case, since a pool file may still name it.
            let in_use = shape
                .codes
                .partition_point(|(from, _)| Some(*from) <= oldest);
            shape.codes.drain(..in_use.saturating_sub(1));
            shape
                .codes
                .push((first, geometry.coding.code.spec().clone()));
        });
        drop(flusher);
        self.poll_nodes(Depth::Quick);
        self.anchor_now()
    }

    fn outdated_groups(&self) -> impl Iterator<Item = Group> {
        let newest = self.newest_geometry();
        let groups = self.catalog.groups().into_iter();
        groups.filter(move |group| !newest.fits(&group.state.layout))
    }

    /// Up to `limit` segments of each layout that has another code than new ones do, oldest first.
    pub fn outdated_segments(&self, limit: usize) -> Vec<SegmentId> {
        let groups = self.outdated_groups();
        let mut ids = Vec::from_iter(groups.flat_map(|it| self.catalog.list_group(&it, limit)));
        ids.sort();
        ids
    }

    /// The data in all such segments, whether or not it is still wanted.
    pub fn outdated_bytes(&self) -> u64 {
        self.outdated_groups().map(|it| self.data_in(&it)).sum()
    }
}

/// Keys. They are wrapped already, so changing them takes none.
impl Log {
    pub fn add_key(&self, key: &StoredKey) -> Result<()> {
        self.change_keys(|keys| match keys.len() {
            MAX_KEYS.. => Err(ShapeError::TooManyKeys),
            0 => Err(ShapeError::KeysChanged),
            _ if keys.iter().any(|it| it.id == key.id) => Err(ShapeError::KeysChanged),
            _ => Ok([keys, std::slice::from_ref(key)].concat()),
        })
    }

    pub fn remove_key(&self, key: &StoredKey) -> Result<()> {
        self.change_keys(|keys| match keys {
            _ if !keys.contains(key) => Err(ShapeError::KeysChanged),
            [_] => Err(ShapeError::LastKey),
            _ => Ok(keys.iter().filter(|it| *it != key).cloned().collect()),
        })
    }

    fn change_keys(&self, change: impl Fn(&[StoredKey]) -> Result<Vec<StoredKey>>) -> Result<()> {
        self.anchor_now()?;
        let flusher = self.flusher.lock(self);
        let anchor = &self.membership.anchor;
        let keys = anchor.shape(|shape| change(&shape.keys))?;
        anchor.amend(|shape| shape.keys = keys);
        drop(flusher);
        (self.anchor_now()).map_err(|error| ShapeError::KeysInDoubt(error.into()))
    }
}

impl Log {
    /// Returns once the shape, as it is now, is on a quorum, and the voters have settled.
    fn anchor_now(&self) -> Result<()> {
        self.admit()?;
        let anchor = &self.membership.anchor;
        let is_settled = || anchor.shape(|shape| shape.former_voters.is_none());
        self.flusher.flush_until(self, is_settled)?;
        // The anchor that says so comes after that.
        self.flusher.flush_and_wait(self).map_err(Into::into)
    }

    /// The data that `filesystems` can hold in a code, and what holding `bytes` of it would take.
    fn fit(&self, filesystems: &Filesystems, geometry: &Geometry, bytes: u64) -> (u64, u64) {
        let shard_bytes = self.usual_shard_bytes();
        let capacity = filesystems.capacity(
            &filesystems.rooms(shard_bytes, self.tail.synced_amount().offset),
            geometry.width(),
        );
        let working = geometry.data_in(WORKING_SEGMENTS * shard_bytes);
        (geometry.data_in(capacity), bytes.saturating_add(working))
    }

    /// Refuses a change after which too few of the voters could be written.
    fn require_quorum_of(&self, nodes: NodeSet, geometry: &Geometry) -> Result<()> {
        let voters = Voters {
            nodes,
            data: geometry.data() as u8,
            parity: geometry.parity() as u8,
        };
        let quorum = Quorum::joint(voters, voters);
        let writable = self.nodes().writable_set() & nodes;
        match quorum.can_write(writable) {
            true => Ok(()),
            false => Err(ShapeError::NoQuorumAfter {
                writable: writable.len(),
                needed: quorum.to_write(),
            }),
        }
    }
}

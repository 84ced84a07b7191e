//! Which node is where and how it is doing, and who may write: quorums, epochs and anchors.
//!
//! Nothing here knows what the shards hold, or starts a thread apart from the nodes' lanes.
//!
//! # Invariants
//!
//! Each is asserted where it could be broken.
//!
//! - **M1.** With any `parity` nodes gone, those that are left have a node in common with every quorum.
//! - **M2.** A member is attached at the endpoint of the node whose number it bears.
//! - **M3.** A writer's epoch is later than every epoch that it has seen.
//! - **M4.** Each anchor that is written outranks the one before, and is under the writer's epoch.
//! - **M5.** Only a process that owns the pool writes to a node.
//! - **M6.** The voters change only once the last change of voters is on a quorum.

mod anchor;
mod attach;
mod drives;
mod epochs;
mod error;
mod identify;
mod join;
mod member;
mod monitor;
mod open;
mod probe;
mod quorum;
mod relocation;
mod shard_evidence;
mod table;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use attach::{Listed, NodeListing};
pub(crate) use epochs::FenceReason;
pub(crate) use error::{OpenError, WriteError};
pub(crate) use identify::check_disjoint;
pub(crate) use member::{Member, Members, WeakMembers};
pub(crate) use monitor::{Depth, Monitor, Poll};
pub(crate) use open::{Discovered, Elected, Environment, create, discover, identify_pool};
pub(crate) use quorum::Quorum;
pub(crate) use relocation::{Destination, IfMissing, NewLocation, PlannedLocation, RelocateError};
pub(crate) use table::{Condition, ErrorCounts, NodeTable, NodeView};

use crate::clock::Clock;
use crate::format::{
    Anchor, AnchorCopy, ChunkFormat, Identity, Owner, PoolId, RecordBody, encoding,
};
use crate::layout::{Epoch, Layout, NodeIndex, NodeSet, SegmentId};
use crate::node::{Access, Contents, Lane, Scheduling, Terms};
use anchor::NewestAnchor;
use epochs::Epochs;
use identify::Holding;

/// Shard files that all nodes together keep open, well within `ulimit -n 1024`.
const OPEN_FILES: usize = 448;

pub(crate) struct Membership {
    pub pool: PoolId,
    pub nodes: NodeTable,
    pub anchor: Arc<NewestAnchor>,
    pub scheduling: Scheduling,
    epochs: Arc<Epochs>,
    identity: Identity,
    access: Access,
    clock: Arc<dyn Clock>,
    random: u32,
    /// Locations that were listed, and that no node needed.
    surplus: Vec<String>,
}

impl Membership {
    fn new(
        pool: PoolId,
        identity: Identity,
        anchor: Anchor,
        nodes: NodeTable,
        access: Access,
        environment: &Environment,
    ) -> Self {
        let used = nodes.map(|entry| entry.endpoint.location.name().to_owned());
        let listed = environment.locations.iter().map(|it| it.name().to_owned());
        Self {
            pool,
            surplus: listed.filter(|name| !used.contains(name)).collect(),
            scheduling: environment.scheduling.clone(),
            clock: environment.clock.clone(),
            random: environment.random,
            nodes,
            anchor: Arc::new(NewestAnchor::new(anchor)),
            epochs: Arc::default(),
            identity,
            access,
        }
    }

    pub fn all(&self) -> NodeSet {
        self.nodes.all()
    }

    pub fn quorum(&self) -> Quorum {
        self.anchor.quorum()
    }

    /// The nodes that are being emptied, in order to be removed.
    pub fn leaving(&self) -> NodeSet {
        self.anchor.leaving()
    }

    /// The nodes that are to be in the pool for good.
    pub fn staying(&self) -> NodeSet {
        self.anchor
            .shape(|shape| shape.voters().nodes - shape.leaving())
    }

    /// The nodes that shards may be placed on now.
    pub fn eligible(&self) -> NodeSet {
        self.nodes.writable_set() & self.staying()
    }

    /// Locations that were listed when the pool was opened, and have been no node's since.
    pub fn unused_locations(&self) -> Vec<String> {
        let mut unused = self.surplus.clone();
        unused.retain(|name| !self.nodes.has_had_location(name));
        unused
    }

    fn identify(&self, contents: &Contents, listed_as: NodeIndex) -> Holding {
        (self.anchor).shape(|shape| identify::identify(contents, self.pool, shape, listed_as))
    }

    /// When the pool was created, since 1970.
    pub fn created(&self) -> Duration {
        Duration::from_millis(self.identity.created_unix_ms)
    }

    /// Whether this process will never write again.
    pub fn is_fenced(&self) -> bool {
        self.fenced_by().is_some()
    }

    pub fn fenced_by(&self) -> Option<FenceReason> {
        self.epochs.fenced_by()
    }

    pub fn fence(&self, fence: FenceReason) {
        self.epochs.fence(fence);
    }

    pub fn has_quorum(&self) -> bool {
        self.quorum().can_write(self.nodes.writable_set())
    }

    pub fn check_may_write(&self) -> Result<(), WriteError> {
        match (self.access, self.fenced_by()) {
            (Access::Read, _) => Err(WriteError::ReadOnly),
            (Access::Own, Some(FenceReason::Closed)) => Err(WriteError::Closed),
            (Access::Own, Some(_)) => Err(WriteError::Fenced),
            (Access::Own, None) => Ok(()),
        }
    }

    /// With too few nodes `present`, the missing ones are the only hope, so everything stays as it is.
    pub fn may_change(&self, present: NodeSet) -> bool {
        self.check_may_write().is_ok() && self.quorum().can_read(present)
    }

    /// How many nodes of a layout are worth waiting for while the pool is opened.
    pub fn needed_to_open(&self, layout: &Layout) -> usize {
        match self.access {
            Access::Read => layout.data(),
            Access::Own => layout.write_quorum(),
        }
    }

    pub fn require_quorum(&self, members: Members) -> Result<Members, WriteError> {
        if self.quorum().can_write(members.set()) {
            Ok(members)
        } else if self.nodes.any_is_full() {
            Err(WriteError::NoSpace)
        } else {
            Err(WriteError::NoQuorum {
                writable: members.len(),
                needed: self.quorum().to_write(),
            })
        }
    }

    /// The first of two steps, as in Paxos: has a quorum promise a new epoch, so that no later
    /// writer can choose it again. Returns it, and the members that promised. `scanned` are the
    /// members that recovery read.
    pub fn promise_epoch(&self, scanned: &Members) -> Result<(Epoch, Members), WriteError> {
        let members = self.require_quorum(self.nodes.writable())?;
        self.require_undisputed(scanned, &members)?;
        let epoch = self.epochs.choose_own(self.random);
        let promised = self.require_quorum(self.write_record(&members, |_| epoch))?;
        self.require_undisputed(scanned, &promised)?;
        Ok((epoch, promised))
    }

    /// Fails, for good, unless what recovery read is still the newest state. It is if the nodes
    /// that have been ours alone ever since leave too few for anyone else to have had a quorum.
    ///
    /// This is about servers, which promise that nobody else has written to a node during one
    /// attachment. The log looks at directories for itself.
    fn require_undisputed(&self, scanned: &Members, members: &Members) -> Result<(), WriteError> {
        let ours_throughout = members.also_in(scanned).set();
        let disputed = self.nodes.remote() - ours_throughout;
        if self.quorum().meets_every_write(self.all() - disputed) {
            return Ok(());
        }
        self.fence(FenceReason::LostTrack);
        Err(WriteError::Fenced)
    }

    /// Completes `anchor` and writes it to `members`. If that fails, some may have it all the same,
    /// so it stays the newest, and nothing is acknowledged until a later one is on a quorum.
    pub fn write_anchor(
        &self,
        mut anchor: Anchor,
        members: &Members,
        gaps: impl Fn(NodeIndex) -> Vec<Range<SegmentId>>,
    ) -> Result<(), WriteError> {
        assert_eq!(Some(anchor.epoch), self.epochs.own(), "M4");
        anchor.sequence += 1;
        anchor.members = members.set();
        drives::note_drives(&mut anchor.shape, &self.nodes, members);
        self.anchor.advance(anchor.clone());

        let copy = |node| AnchorCopy {
            anchor: anchor.clone(),
            second_hand: false,
            gaps: gaps(node),
        };
        let written = self.require_quorum(self.write_record(members, copy));
        written.inspect_err(|_| self.anchor.set_due())?;
        self.anchor.note_on_quorum();
        if anchor.shape.former_voters.is_some() {
            self.anchor.amend(|shape| shape.former_voters = None);
        }
        Ok(())
    }

    /// Replaces a record on each of `members`, and returns those that took it.
    pub fn write_record<T: RecordBody>(
        &self,
        members: &Members,
        body: impl Fn(NodeIndex) -> T,
    ) -> Members {
        assert_eq!(self.access, Access::Own, "M5");
        let encode = |node| (node, encoding::encode(&body(node)));
        let bodies: BTreeMap<_, _> = members.set().iter().map(encode).collect();
        let calls = members.start_each(Lane::Write, move |index, node| {
            node.write_record(T::KIND, T::VERSION, &bodies[&index])
        });
        self.nodes
            .finish_writes(members, calls, self.quorum().to_write())
    }

    /// Reads as "node 3 (/mnt/c), node 7 (/mnt/g)".
    pub fn describe(&self, which: NodeSet) -> String {
        let name = |index| {
            let endpoint = self.nodes.get(index, |entry| entry.endpoint.clone());
            format!("node {index} ({})", endpoint.location.name())
        };
        which.iter().map(name).collect::<Vec<_>>().join(", ")
    }

    fn terms(&self, node: NodeIndex) -> Terms {
        let code = &self.identity.code;
        Terms {
            owner: Owner {
                pool: self.pool,
                node,
            },
            format: ChunkFormat::new(self.pool, code.data.into(), code.parity.into()),
            access: self.access,
            epoch: self.epochs.own(),
            open_files: OPEN_FILES / self.quorum().voters().len(),
        }
    }
}

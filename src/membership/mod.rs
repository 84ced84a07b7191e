//! Which node is where and how it is doing, and who may write: quorums, epochs and anchors.
//!
//! Nothing here knows what the shards hold, or starts a thread apart from the nodes' lanes.
//!
//! # Invariants
//!
//! Each is asserted where it could be broken.
//!
//! - **M1.** Every write quorum has a node in common with every set of nodes that can be read.
//! - **M2.** A member is attached at the endpoint of the node whose number it bears.
//! - **M3.** A writer's epoch is later than every epoch that it has seen.
//! - **M4.** Each anchor that is written outranks the one before, and is under the writer's epoch.
//! - **M5.** Only a process that owns the pool writes to a node.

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
mod table;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use attach::{Listed, NodeListing};
pub(crate) use error::{OpenError, WriteError};
pub(crate) use member::{Member, Members, WeakMembers};
pub(crate) use monitor::{Depth, Monitor, Poll};
pub(crate) use open::{Discovered, Environment, count_nodes, create, discover};
pub(crate) use quorum::Quorum;
pub(crate) use relocation::{Destination, IfMissing, NewLocation, RelocateError};
pub(crate) use table::{Condition, ErrorCounts, NodeTable, NodeView};

use crate::clock::Clock;
use crate::format::{
    Anchor, AnchorCopy, ChunkFormat, Identity, Owner, PoolId, RecordBody, encoding,
};
use crate::layout::{Epoch, NodeIndex, NodeSet, SegmentId, home_column};
use crate::node::{Access, Lane, Terms};
use anchor::NewestAnchor;
use epochs::Epochs;

/// Shard files that all nodes together keep open, well within `ulimit -n 1024`.
const OPEN_FILES: usize = 448;

pub(crate) struct Membership {
    pub pool: PoolId,
    pub quorum: Quorum,
    pub nodes: NodeTable,
    pub anchor: Arc<NewestAnchor>,
    epochs: Arc<Epochs>,
    identity: Identity,
    access: Access,
    clock: Arc<dyn Clock>,
    random: u32,
}

impl Membership {
    fn new(
        pool: PoolId,
        identity: Identity,
        nodes: NodeTable,
        access: Access,
        environment: &Environment,
    ) -> Self {
        let code = &identity.code;
        Self {
            pool,
            quorum: Quorum::new(code.data.into(), code.parity.into()),
            clock: environment.clock.clone(),
            random: environment.random,
            nodes,
            anchor: Arc::default(),
            epochs: Arc::default(),
            identity,
            access,
        }
    }

    pub fn all(&self) -> NodeSet {
        NodeSet::first(self.quorum.voters())
    }

    /// When the pool was created, since 1970.
    pub fn created(&self) -> Duration {
        Duration::from_millis(self.identity.created_unix_ms)
    }

    /// Whether another process has become the writer since this one did.
    pub fn is_fenced(&self) -> bool {
        self.epochs.is_fenced()
    }

    pub fn has_quorum(&self) -> bool {
        self.quorum.can_write(self.nodes.writable_set())
    }

    pub fn check_may_write(&self) -> Result<(), WriteError> {
        match self.access {
            Access::Read => Err(WriteError::ReadOnly),
            Access::Own if self.is_fenced() => Err(WriteError::Fenced),
            Access::Own => Ok(()),
        }
    }

    /// With too few nodes `present`, the missing ones are the only hope, so everything stays as it is.
    pub fn may_change(&self, present: NodeSet) -> bool {
        self.check_may_write().is_ok() && self.quorum.can_read(present)
    }

    /// How many nodes are worth waiting for while the pool is opened.
    pub fn nodes_to_open(&self) -> usize {
        self.quorum.to_open(self.access)
    }

    pub fn require_quorum(&self, members: Members) -> Result<Members, WriteError> {
        if self.quorum.can_write(members.set()) {
            Ok(members)
        } else if self.nodes.any_is_full() {
            Err(WriteError::NoSpace)
        } else {
            Err(WriteError::NoQuorum {
                writable: members.len(),
                needed: self.quorum.to_write(),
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
    /// A directory stays locked for as long as the pool is open. A server promises less: that
    /// nobody else has written to its node during one attachment.
    fn require_undisputed(&self, scanned: &Members, members: &Members) -> Result<(), WriteError> {
        let ours_throughout = members.also_in(scanned).set();
        if !self.quorum.can_write(self.nodes.remote() - ours_throughout) {
            return Ok(());
        }
        self.epochs.fence(
            "the servers lost track of this mount before it could write, so another may have",
        );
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
        drives::note_drives(&mut anchor, &self.nodes, members);
        self.anchor.advance(anchor.clone());

        let copy = |node| AnchorCopy {
            anchor: anchor.clone(),
            second_hand: false,
            gaps: gaps(node),
        };
        let written = self.require_quorum(self.write_record(members, copy));
        written.map(drop).inspect_err(|_| self.anchor.set_due())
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
        let answers = members.call_each(Lane::Write, self.quorum.to_write(), move |index, node| {
            node.write_record(T::KIND, T::VERSION, &bodies[&index])
        });
        self.nodes.keep_written(answers)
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
            column: home_column(node),
            format: ChunkFormat::new(self.pool, code.data.into(), code.parity.into()),
            access: self.access,
            epoch: self.epochs.own(),
            open_files: OPEN_FILES / self.quorum.voters(),
        }
    }
}

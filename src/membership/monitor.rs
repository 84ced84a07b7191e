//! Polls the nodes: notices what has happened to them, and takes them into use when that is safe.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::attach::Attacher;
use super::join::Joiner;
use super::{Condition, FenceReason, Membership, NewLocation, NodeListing, probe};
use crate::format::AnchorCopy;
use crate::layout::{NodeIndex, NodeSet};
use crate::node::{Access, Calls, Lane};

/// How closely a poll examines the nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    /// Whether each directory is still there and unchanged.
    Quick,
    /// Every record too, and then each node's shards.
    Audit,
}

pub(crate) struct Monitor {
    membership: Arc<Membership>,
    /// Held while the nodes are waited for. Its purpose is one poll at a time.
    state: Mutex<State>,
    settled: AtomicBool,
}

struct State {
    attacher: Attacher,
    joiner: Joiner,
    /// The nodes that were away at the last poll.
    away: NodeSet,
}

/// The right to change which nodes are attached. No other poll runs while it lasts.
pub(crate) struct Poll<'a> {
    membership: &'a Membership,
    state: MutexGuard<'a, State>,
    settled: &'a AtomicBool,
}

impl Monitor {
    pub(super) fn new(membership: Arc<Membership>, attacher: Attacher) -> Self {
        Self {
            membership,
            state: Mutex::new(State {
                attacher,
                joiner: Joiner::default(),
                away: NodeSet::EMPTY,
            }),
            settled: AtomicBool::new(true),
        }
    }

    pub fn begin_poll(&self) -> Poll<'_> {
        Poll {
            membership: &self.membership,
            state: self.state.lock(),
            settled: &self.settled,
        }
    }

    /// Whether whoever was changing the node directories has finished.
    pub fn is_settled(&self) -> bool {
        self.settled.load(Ordering::SeqCst)
    }
}

impl Poll<'_> {
    /// The first half of a poll: finds out where the nodes are, and attaches those that are new.
    pub fn probe(&mut self, depth: Depth) -> Vec<NodeListing> {
        let membership = self.membership;
        if membership.is_fenced() {
            self.leave_nodes_to_others();
            return Vec::new();
        }
        self.let_go_of_removed();
        let probes = probe::probe(&membership.nodes, depth, |_| 0);
        let attached = self.state.attacher.apply(membership, probes, 0);
        // Fewer refusals may just come from a mount that never got to write.
        if !membership
            .quorum()
            .can_write(membership.all() - attached.superseded)
        {
            membership.fence(FenceReason::TakenOver);
            self.leave_nodes_to_others();
            return Vec::new();
        }
        attached.listings
    }

    /// A mount that has lost the pool reads nothing more either, since what it knows is out of date.
    fn leave_nodes_to_others(&self) {
        let nodes = &self.membership.nodes;
        if self.membership.fenced_by() != Some(FenceReason::Closed) {
            let held = nodes.all() - nodes.having(&[Condition::TakenOver]);
            for node in held.iter() {
                nodes.update(node, |entry| entry.detach_as(Condition::TakenOver));
            }
            self.release(held);
        }
    }

    fn let_go_of_removed(&mut self) {
        let removed = self.membership.all() - self.membership.quorum().voters();
        for node in removed.iter() {
            self.membership.nodes.remove(node);
            self.forget(node);
        }
        self.release(removed);
    }

    fn forget(&mut self, node: NodeIndex) {
        self.state.attacher.forget(node);
        self.state.joiner.forget(node);
        self.state.away.remove(node);
    }

    /// The second half: makes missing nodes again, and readies others to be written. Those
    /// that are `irreplaceable` are not made again, and `emptied` is told of each that is. Returns the
    /// nodes that have become ready.
    pub fn admit(
        &mut self,
        listings: &[NodeListing],
        irreplaceable: impl FnOnce() -> NodeSet,
        emptied: impl Fn(NodeIndex),
    ) -> NodeSet {
        let membership = self.membership;
        let nodes = &membership.nodes;
        let now = membership.clock.uptime();
        for listing in listings {
            self.fence_if_overtaken(listing);
            self.state.joiner.examine(membership, listing);
        }
        membership.anchor.mark_absent_drives(nodes);

        let attacher = &self.state.attacher;
        let all = membership.all().iter();
        let quiet: NodeSet = all.filter(|node| attacher.is_quiet(*node, now)).collect();
        let settled = attacher.is_settled(now);
        let mut joined = NodeSet::EMPTY;
        if settled && !membership.is_fenced() {
            self.report_absences();
        }
        // The shape no longer says which drive a node that is being taken out belongs on.
        let in_shape = membership.anchor.shape(|shape| shape.voters().nodes);
        let vacant = nodes.having(&[Condition::Vacant]) & quiet & in_shape;
        if settled && !vacant.is_empty() && membership.may_change(nodes.readable_set()) {
            let vacant = vacant - irreplaceable();
            joined = self.state.joiner.recreate(membership, vacant, now, emptied);
            self.state.away = self.state.away - joined;
        }
        // Hung nodes count here, for this is where they are tried again.
        if membership.may_change(nodes.attached().set()) {
            // Nodes that come back together join together, and so are healed together.
            let candidates = if settled {
                quiet
            } else {
                quiet - nodes.having(&[Condition::Settling])
            };
            joined = joined | self.state.joiner.prepare(membership, candidates, now);
        }
        self.close_failed_drives();
        self.settled.store(settled, Ordering::SeqCst);
        joined
    }

    /// Lets go of the drives that have failed or turned read-only, so that they can be unmounted.
    /// They are still read, by opening what is needed each time.
    fn close_failed_drives(&self) {
        let nodes = &self.membership.nodes;
        let failed = nodes.map(|entry| {
            let has_failed = matches!(entry.condition, Condition::ReadOnly | Condition::Failing(_));
            entry.member().filter(|_| has_failed).cloned()
        });
        for member in failed.into_iter().flatten() {
            member.post(Lane::Probe, |node| node.close_files());
        }
    }

    /// Makes `location` its node's from now on.
    pub fn switch_to(&mut self, location: &NewLocation) {
        location.install(&self.membership.nodes);
        self.forget(location.member.index);
        self.membership.anchor.set_due();
    }

    /// Writes no more, and lets others have the nodes. Exiting would do so too, but a process with
    /// a thread stuck on a hung drive cannot finish exiting.
    pub fn release_nodes(&mut self) {
        self.membership.fence(FenceReason::Closed);
        self.release(self.membership.all() - self.membership.nodes.having(&[Condition::Hung]));
    }

    fn release(&self, released: NodeSet) {
        let nodes = &self.membership.nodes;
        let mut calls = Calls::new();
        for index in released.iter() {
            let endpoint = nodes.get(index, |entry| entry.endpoint.clone());
            endpoint.call(&mut calls, index, |location| {
                location.release();
                Ok(())
            });
        }
        calls.finish(0);
    }

    fn fence_if_overtaken(&self, listing: &NodeListing) {
        let membership = self.membership;
        if let Some((_, copy)) = listing.contents.record::<AnchorCopy>(membership.pool)
            && copy.anchor.epoch > membership.epochs.highest()
            && membership.access == Access::Own
        {
            membership.fence(FenceReason::TakenOver);
        }
    }

    fn report_absences(&mut self) {
        let readable = self.membership.nodes.readable_set();
        let away = self.membership.all() - readable;
        let needed = self
            .membership
            .quorum()
            .to_read()
            .saturating_sub(readable.len());
        if needed > 0 && away != self.state.away {
            log::error!(
                "{away} are gone, which is more than the pool can spare; nothing will be changed until {needed} of them come back"
            );
        } else if !self.state.away.covers(away) {
            log::warn!("lost {}", away - self.state.away);
        }
        self.state.away = away;
    }
}

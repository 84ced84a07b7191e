//! Handles on locations and nodes that route every call through the location's lanes.

use std::io;
use std::sync::Arc;

use crate::node::{
    Advice, Calls, Lane, Lanes, Location, Node, NodeIndex, NodeSet, Position, Scheduling,
    SegmentId, ShardOffset,
};

pub(super) struct Place {
    pub location: Arc<dyn Location>,
    pub lanes: Lanes,
}

impl Place {
    pub fn new(location: Arc<dyn Location>, scheduling: Scheduling) -> Arc<Self> {
        Arc::new(Self {
            location,
            lanes: Lanes::new(scheduling),
        })
    }

    pub fn call<T: Send + 'static>(
        &self,
        calls: &mut Calls<T>,
        index: NodeIndex,
        call: impl FnOnce(&dyn Location) -> io::Result<T> + Send + 'static,
    ) {
        let location = self.location.clone();
        calls.start(index, &self.lanes, Lane::Watch, move || call(&*location));
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let location = self.location.clone();
        self.lanes.submit(Lane::Watch, move || location.release());
    }
}

/// One attachment to a node. A directory that is changed from outside gets a new member, so
/// whatever was learnt through the old one can be told apart and dropped.
pub(crate) struct Member {
    pub index: NodeIndex,
    place: Arc<Place>,
    /// Always there, until the member is dropped.
    node: Option<Arc<dyn Node>>,
}

impl Member {
    pub(super) fn new(index: NodeIndex, place: Arc<Place>, node: Arc<dyn Node>) -> Arc<Self> {
        Arc::new(Self {
            index,
            place,
            node: Some(node),
        })
    }

    pub(super) fn node(&self) -> &Arc<dyn Node> {
        self.node
            .as_ref()
            .expect("a member has its node until it is dropped")
    }

    pub fn is_remote(&self) -> bool {
        self.place.location.is_remote()
    }

    pub fn lanes(&self) -> &Lanes {
        &self.place.lanes
    }

    pub fn call<T: Send + 'static>(
        &self,
        calls: &mut Calls<T>,
        lane: Lane,
        call: impl FnOnce(Arc<dyn Node>) -> io::Result<T> + Send + 'static,
    ) {
        let node = self.node().clone();
        calls.start(self.index, self.lanes(), lane, move || call(node));
    }

    /// Makes a call that nobody waits for. False if the lane is backed up.
    pub fn post(&self, lane: Lane, call: impl FnOnce(&dyn Node) + Send + 'static) -> bool {
        let node = self.node().clone();
        self.lanes().submit(lane, move || call(&*node))
    }

    pub fn read_cached(&self, from: Position, len: usize) -> Option<Vec<u8>> {
        self.node().read_cached(from, len)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        // Closing a file on a hung drive hangs too.
        let node = self.node.take();
        self.place.lanes.submit(Lane::Repair, move || drop(node));
    }
}

/// Some members, in node order.
#[derive(Clone, Default)]
pub(crate) struct Members(pub(super) Vec<Arc<Member>>);

impl Members {
    pub fn set(&self) -> NodeSet {
        self.iter().map(|member| member.index).collect()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.0.iter()
    }

    pub fn get(&self, index: NodeIndex) -> Option<&Arc<Member>> {
        self.iter().find(|member| member.index == index)
    }

    pub fn has(&self, member: &Arc<Member>) -> bool {
        self.iter().any(|held| Arc::ptr_eq(held, member))
    }

    pub fn among(&self, nodes: NodeSet) -> Self {
        self.iter()
            .filter(|member| nodes.contains(member.index))
            .cloned()
            .collect()
    }

    /// Makes the same call to each, and waits as [`Calls::finish`] does.
    pub fn call_each<T: Send + 'static>(
        &self,
        lane: Lane,
        enough: usize,
        call: impl Fn(NodeIndex, Arc<dyn Node>) -> io::Result<T> + Send + Sync + 'static,
    ) -> Vec<(Arc<Member>, io::Result<T>)> {
        let (mut calls, call) = (Calls::new(), Arc::new(call));
        for member in self.iter() {
            let (call, index) = (call.clone(), member.index);
            member.call(&mut calls, lane, move |node| call(index, node));
        }
        let answers = calls.finish(enough).into_iter().map(|(_, answer)| answer);
        self.iter().cloned().zip(answers).collect()
    }

    /// Makes the next reads of a segment come from the drives themselves.
    pub fn evict(&self, segment: SegmentId, len: ShardOffset) {
        self.call_each(Lane::Repair, 0, move |_, node| {
            node.advise(segment, 0..len.bytes(), Advice::Evict);
            Ok(())
        });
    }

    /// How many answers show that the others are not merely sharing a busy drive.
    pub fn majority(&self) -> usize {
        self.len() / 2 + 1
    }
}

impl FromIterator<Arc<Member>> for Members {
    fn from_iter<I: IntoIterator<Item = Arc<Member>>>(members: I) -> Self {
        let mut members: Vec<_> = members.into_iter().collect();
        members.sort_by_key(|member| member.index);
        Self(members)
    }
}

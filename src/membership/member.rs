//! Handles on locations and nodes that route every call through the location's lanes.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::probe::LateProbe;
use crate::layout::{Layout, NodeIndex, NodeSet, SegmentId, ShardId};
use crate::node::{Calls, Lane, Lanes, Location, Node, Scheduling, has_lost_bytes, majority};

/// Further errors on a member are found again by the next read, or the next scrub.
const MAX_UNHEARD_ERRORS: usize = 256;

/// A location, and the threads that make the calls to it.
pub(super) struct Endpoint {
    pub location: Arc<dyn Location>,
    pub lanes: Lanes,
    pub late_probe: LateProbe,
}

impl Endpoint {
    pub fn new(location: Arc<dyn Location>, scheduling: &Scheduling) -> Arc<Self> {
        Arc::new(Self {
            location,
            lanes: Lanes::new(scheduling),
            late_probe: LateProbe::default(),
        })
    }

    pub fn call<T: Send + 'static>(
        &self,
        calls: &mut Calls<T>,
        index: NodeIndex,
        call: impl FnOnce(&dyn Location) -> io::Result<T> + Send + 'static,
    ) {
        let location = self.location.clone();
        calls.start(index, &self.lanes, Lane::Probe, move || call(&*location));
    }

    /// Makes one call, and waits a bounded time for it.
    pub fn ask<T: Send + 'static>(
        &self,
        index: NodeIndex,
        call: impl FnOnce(&dyn Location) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let mut calls = Calls::new();
        self.call(&mut calls, index, call);
        calls.finish_one()
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        let location = self.location.clone();
        self.lanes.submit(Lane::Probe, move || location.release());
    }
}

/// One attachment to a node. A directory that is changed from outside gets a new member, so
/// whatever was learnt through the old one can be told apart and dropped.
pub(crate) struct Member {
    pub index: NodeIndex,
    endpoint: Arc<Endpoint>,
    /// Always there, until the member is dropped.
    node: Option<Arc<dyn Node>>,
    pub unheard: UnheardErrors,
}

/// Signs of damage to a member's shards that no caller has acted on, such as reads that failed after their
/// callers had gone on without them. The next poll takes them.
#[derive(Clone, Default)]
pub(crate) struct UnheardErrors(Arc<Mutex<BTreeMap<SegmentId, io::Error>>>);

impl UnheardErrors {
    pub fn keep(&self, segment: SegmentId, error: io::Error) {
        let mut errors = self.0.lock();
        if errors.len() < MAX_UNHEARD_ERRORS {
            errors.insert(segment, error);
        }
    }

    /// Keeps the error of a call that changed a shard, if that shard has lost bytes by it.
    pub fn keep_if_damaging(&self, segment: SegmentId, error: &io::Error) {
        if has_lost_bytes(error) {
            self.keep(segment, io::Error::new(error.kind(), error.to_string()));
        }
    }

    pub fn take(&self) -> BTreeMap<SegmentId, io::Error> {
        std::mem::take(&mut self.0.lock())
    }
}

impl Member {
    pub(super) fn new(index: NodeIndex, endpoint: Arc<Endpoint>, node: Arc<dyn Node>) -> Arc<Self> {
        Arc::new(Self {
            index,
            endpoint,
            node: Some(node),
            unheard: UnheardErrors::default(),
        })
    }

    pub(super) fn node(&self) -> &Arc<dyn Node> {
        self.node
            .as_ref()
            .expect("a member has its node until it is dropped")
    }

    pub(super) fn is_at(&self, endpoint: &Arc<Endpoint>) -> bool {
        Arc::ptr_eq(&self.endpoint, endpoint)
    }

    pub fn is_remote(&self) -> bool {
        self.endpoint.location.is_remote()
    }

    pub fn lanes(&self) -> &Lanes {
        &self.endpoint.lanes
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

    /// Makes one call, and waits a bounded time for it.
    pub fn ask<T: Send + 'static>(
        &self,
        lane: Lane,
        call: impl FnOnce(Arc<dyn Node>) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let mut calls = Calls::new();
        self.call(&mut calls, lane, call);
        calls.finish_one()
    }

    /// Like [`Member::call`], for a read of `segment`. Its failure is not lost by coming late.
    pub fn start_read<T: Send + 'static>(
        &self,
        calls: &mut Calls<T>,
        lane: Lane,
        segment: SegmentId,
        read: impl FnOnce(Arc<dyn Node>) -> io::Result<T> + Send + 'static,
    ) {
        let errors = self.unheard.clone();
        let keep = move |result: io::Result<T>| {
            (result.err().into_iter()).for_each(|error| errors.keep(segment, error));
        };
        let node = self.node().clone();
        let read = move || read(node);
        calls.start_or_report(self.index, self.lanes(), lane, Some(Box::new(keep)), read);
    }

    /// Makes a call that nobody waits for. False if the lane is backed up.
    pub fn post(&self, lane: Lane, call: impl FnOnce(&dyn Node) + Send + 'static) -> bool {
        let node = self.node().clone();
        self.lanes().submit(lane, move || call(&*node))
    }

    /// Reads on this thread, which a hung drive will keep.
    pub fn read_in_place<T>(&self, read: impl FnOnce(&dyn Node) -> T) -> T {
        self.lanes()
            .run_in_place(Lane::Read, || read(&**self.node()))
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        // Closing a file on a hung drive hangs too.
        let node = self.node.take();
        self.endpoint.lanes.submit(Lane::Repair, move || drop(node));
    }
}

/// Some members, in node order.
#[derive(Clone, Default)]
pub(crate) struct Members(Vec<Arc<Member>>);

impl Members {
    pub fn set(&self) -> NodeSet {
        self.iter().map(|member| member.index).collect()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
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

    /// Those that are the very same attachments as in `others`.
    pub fn also_in(&self, others: &Self) -> Self {
        let shared = self.iter().filter(|member| others.has(member));
        shared.cloned().collect()
    }

    /// Makes the same call to each, and waits as [`Calls::finish`] does.
    pub fn call_each<T: Send + 'static>(
        &self,
        lane: Lane,
        needed: usize,
        call: impl Fn(NodeIndex, Arc<dyn Node>) -> io::Result<T> + Send + Sync + 'static,
    ) -> Vec<(Arc<Member>, io::Result<T>)> {
        self.collect_answers(self.start_each(lane, call), needed)
    }

    pub fn start_each<T: Send + 'static>(
        &self,
        lane: Lane,
        call: impl Fn(NodeIndex, Arc<dyn Node>) -> io::Result<T> + Send + Sync + 'static,
    ) -> Calls<T> {
        let mut calls = Calls::new();
        let call = Arc::new(call);
        for member in self.iter() {
            let call = call.clone();
            let index = member.index;
            member.call(&mut calls, lane, move |node| call(index, node));
        }
        calls
    }

    /// Those that have a column in `layout`, each with its shard of the segment `id`.
    pub fn shards_of(&self, id: SegmentId, layout: &Layout) -> Shards {
        let with_shard = |it: &Arc<Member>| Some((it.index, layout.shard_on(id, it.index)?));
        Shards {
            members: self.among(layout.nodes()),
            shards: Arc::new(self.iter().filter_map(with_shard).collect()),
        }
    }

    /// Waits, as [`Calls::finish`] does, for `calls` that were made to exactly these members.
    pub fn collect_answers<T: Send + 'static>(
        &self,
        calls: Calls<T>,
        needed: usize,
    ) -> Vec<(Arc<Member>, io::Result<T>)> {
        assert_eq!(calls.waiting(), self.set());
        let answers = calls.finish(needed).into_iter().map(|(_, answer)| answer);
        self.iter().cloned().zip(answers).collect()
    }

    /// Remembers who these are, without keeping their files open.
    pub fn downgrade(&self) -> WeakMembers {
        WeakMembers(self.iter().map(Arc::downgrade).collect())
    }

    pub fn majority(&self) -> usize {
        majority(self.len())
    }
}

/// Some members, and the shard that each has of one segment.
pub(crate) struct Shards {
    pub members: Members,
    shards: Arc<BTreeMap<NodeIndex, ShardId>>,
}

impl Shards {
    /// Like [`Members::call_each`]. If a call costs a shard some bytes, the next poll hears of that.
    pub fn call_each<T: Send + 'static>(
        &self,
        lane: Lane,
        needed: usize,
        call: impl Fn(ShardId, Arc<dyn Node>) -> io::Result<T> + Send + Sync + 'static,
    ) -> Vec<(Arc<Member>, io::Result<T>)> {
        let shards = self.shards.clone();
        let unheard = self.members.iter().map(|it| (it.index, it.unheard.clone()));
        let unheard = BTreeMap::from_iter(unheard);
        self.members.call_each(lane, needed, move |index, node| {
            let shard = shards[&index];
            let keep = |error: &_| unheard[&index].keep_if_damaging(shard.segment, error);
            call(shard, node).inspect_err(keep)
        })
    }

    /// Likewise, for reads, whose failures are not lost by coming late.
    pub fn read_each<T: Send + 'static>(
        &self,
        needed: usize,
        read: impl Fn(ShardId, Arc<dyn Node>) -> io::Result<T> + Send + Sync + 'static,
    ) -> Vec<(Arc<Member>, ShardId, io::Result<T>)> {
        let mut calls = Calls::new();
        let read = Arc::new(read);
        for (member, &shard) in self.iter() {
            let read = read.clone();
            member.start_read(&mut calls, Lane::Repair, shard.segment, move |node| {
                read(shard, node)
            });
        }
        let answers = self.members.collect_answers(calls, needed).into_iter();
        let answers = answers.zip(self.shards.values());
        answers
            .map(|((member, answer), shard)| (member, *shard, answer))
            .collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Arc<Member>, &ShardId)> {
        self.members.iter().zip(self.shards.values())
    }
}

#[derive(Default)]
pub(crate) struct WeakMembers(Vec<Weak<Member>>);

impl WeakMembers {
    /// Those that are still there.
    pub fn upgrade(&self) -> Members {
        self.0.iter().filter_map(Weak::upgrade).collect()
    }
}

/// Equal if they are the very same attachments.
impl PartialEq for Members {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().all(|member| other.has(member))
    }
}

impl FromIterator<Arc<Member>> for Members {
    fn from_iter<I: IntoIterator<Item = Arc<Member>>>(members: I) -> Self {
        let mut members: Vec<_> = members.into_iter().collect();
        members.sort_by_key(|member| member.index);
        Self(members)
    }
}

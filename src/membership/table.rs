//! The pool's nodes right now: where each is, and what it is good for.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::member::{Endpoint, Member, Members};
use crate::clock::Clock;
use crate::layout::{NodeIndex, NodeSet};
use crate::node::{self, Calls, GRACE, Lane, Site};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(8);
/// Drives that have not been written for this long may have spun down.
const MAY_SLEEP_AFTER: Duration = Duration::from_secs(120);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Ready,
    /// Just found, or just changed from outside. Read, but not written until it has been quiet.
    Settling,
    /// Missing or empty, and to be made again.
    Vacant,
    /// Missing because its drive is not mounted. The text says how that is known.
    DriveGone(String),
    /// Somebody else's.
    Foreign(String),
    /// This mount has been fenced, and has left the node to another.
    TakenOver,
    ReadOnly,
    Full,
    Failing(String),
    /// It has not answered in time. It may only be slow, and is tried again once it has.
    Hung,
}

impl Condition {
    pub(super) fn after(error: &io::Error) -> Self {
        match error.kind() {
            _ if node::is_disturbance(error) => Self::Settling,
            _ if node::is_full(error) => Self::Full,
            io::ErrorKind::ReadOnlyFilesystem => Self::ReadOnly,
            io::ErrorKind::TimedOut => Self::Hung,
            _ => Self::Failing(error.to_string()),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ErrorCounts {
    pub read: u64,
    pub write: u64,
    /// Chunks and records that were not what had been written.
    pub checksum: u64,
}

impl ErrorCounts {
    pub fn bad_checksums(checksum: u64) -> Self {
        Self {
            checksum,
            ..Self::default()
        }
    }
}

/// All that is known of one node.
pub(super) struct NodeEntry {
    pub index: NodeIndex,
    pub endpoint: Arc<Endpoint>,
    member: Option<Arc<Member>>,
    pub condition: Condition,
    /// It was last set aside for being slower than the others, and not for failing to answer.
    only_lagged: bool,
    /// Its identity, epoch and anchor were sound when last read.
    pub has_records: bool,
    /// Its shards may be another node's, and are still named as if they were whole.
    pub is_doubtful: bool,
    /// The directory that it was last attached at, if all that is known of the node is about that.
    pub directory: Option<u128>,
    pub site: Option<Site>,
    pub errors: ErrorCounts,
    pub last_error: Option<String>,
    /// When a node that was set aside is next tried, and how long the wait before that is.
    pub retry_at: Duration,
    retry_wait: Duration,
    /// When it last made something durable, if it has been in use ever since.
    written_at: Option<Duration>,
    /// The entry is kept only for calls that were under way.
    is_removed: bool,
}

impl NodeEntry {
    pub fn new(index: NodeIndex, endpoint: Arc<Endpoint>) -> Self {
        Self {
            index,
            endpoint,
            member: None,
            condition: Condition::Vacant,
            only_lagged: false,
            has_records: true,
            is_doubtful: false,
            directory: None,
            site: None,
            errors: ErrorCounts::default(),
            last_error: None,
            retry_at: Duration::ZERO,
            retry_wait: Duration::ZERO,
            written_at: None,
            is_removed: false,
        }
    }

    pub fn member(&self) -> Option<&Arc<Member>> {
        self.member.as_ref()
    }

    pub fn holds(&self, member: &Arc<Member>) -> bool {
        self.member().is_some_and(|held| Arc::ptr_eq(held, member))
    }

    pub fn attach(&mut self, member: Arc<Member>, condition: Condition) {
        assert!(
            member.index == self.index && member.is_at(&self.endpoint),
            "M2"
        );
        self.member = Some(member);
        self.written_at = None;
        self.condition = condition;
    }

    pub fn detach(&mut self) {
        self.member = None;
    }

    pub fn detach_as(&mut self, condition: Condition) {
        self.detach();
        self.directory
            .take_if(|_| matches!(condition, Condition::Foreign(_)));
        self.condition = condition;
    }

    /// Stops writing to the node, and schedules another try.
    pub fn set_aside(&mut self, error: &io::Error, now: Duration) {
        let condition = Condition::after(error);
        // That it must be attached afresh is no sign that it answers.
        if condition == Condition::Settling && self.condition == Condition::Hung {
            return;
        }
        self.written_at = None;
        self.only_lagged = node::is_lagging(error);
        self.last_error = Some(error.to_string());
        if condition != Condition::Settling {
            if condition != self.condition {
                let location = self.endpoint.location.name();
                log::warn!("node {} ({location}) is set aside: {error}", self.index);
            }
            let failed_lately = now < self.retry_at + LAST_RETRY;
            self.retry_wait = if failed_lately {
                (self.retry_wait * 2).clamp(FIRST_RETRY, LAST_RETRY)
            } else {
                FIRST_RETRY
            };
            self.retry_at = now + self.retry_wait;
        }
        self.condition = condition;
    }

    fn is_readable(&self) -> bool {
        self.member.is_some() && self.condition != Condition::Hung
    }

    fn is_writable(&self) -> bool {
        self.member.is_some() && self.condition == Condition::Ready
    }
}

/// One node as `status` shows it.
#[derive(Clone, Debug)]
pub(crate) struct NodeView {
    pub index: NodeIndex,
    pub location: String,
    pub is_remote: bool,
    pub last_error: Option<String>,
    pub condition: Condition,
    /// Whether it can be read.
    pub present: bool,
    pub has_records: bool,
    pub site: Option<Site>,
    pub errors: ErrorCounts,
}

/// Its lock is never held while a node is waited for.
pub(crate) struct NodeTable {
    clock: Arc<dyn Clock>,
    entries: RwLock<BTreeMap<NodeIndex, NodeEntry>>,
}

impl NodeTable {
    pub(super) fn new(
        endpoints: impl IntoIterator<Item = (NodeIndex, Arc<Endpoint>)>,
        clock: Arc<dyn Clock>,
    ) -> Self {
        let entry = |(index, endpoint)| (index, NodeEntry::new(index, endpoint));
        Self {
            clock,
            entries: RwLock::new(endpoints.into_iter().map(entry).collect()),
        }
    }

    pub(super) fn get<T>(&self, index: NodeIndex, read: impl FnOnce(&NodeEntry) -> T) -> T {
        read(&self.entries.read()[&index])
    }

    fn collect<T, C: FromIterator<T>>(&self, read: impl FnMut(&NodeEntry) -> Option<T>) -> C {
        let entries = self.entries.read();
        let entries = entries.values().filter(|entry| !entry.is_removed);
        entries.filter_map(read).collect()
    }

    /// In node order.
    pub(super) fn map<T>(&self, mut read: impl FnMut(&NodeEntry) -> T) -> Vec<T> {
        self.collect(|entry| Some(read(entry)))
    }

    pub(super) fn update<T>(
        &self,
        index: NodeIndex,
        change: impl FnOnce(&mut NodeEntry) -> T,
    ) -> T {
        let entries = &mut *self.entries.write();
        change(entries.get_mut(&index).expect("no entry is ever dropped"))
    }

    /// Adds a node, or gives one another location.
    pub(super) fn install(&self, mut new: NodeEntry) {
        let entries = &mut *self.entries.write();
        // The ledger's copies are merged by taking the highest count, so none may go down.
        new.errors = entries.get(&new.index).map_or(new.errors, |old| old.errors);
        entries.insert(new.index, new);
    }

    pub(super) fn remove(&self, index: NodeIndex) {
        self.update(index, |entry| {
            entry.detach();
            entry.is_removed = true;
        });
    }

    /// Gives each node the location that the one beside it in `order` has now.
    pub(super) fn reorder(&self, order: &[(NodeIndex, NodeIndex)]) {
        let mut entries = self.entries.write();
        let moved = order.iter().filter(|(node, from)| node != from);
        let moved = moved.map(|(node, from)| (*node, entries[from].endpoint.clone()));
        for (node, endpoint) in moved.collect::<Vec<_>>() {
            entries.entry(node).and_modify(|entry| {
                entry.detach();
                entry.endpoint = endpoint;
                entry.site = None;
                entry.directory = None;
            });
        }
    }

    fn members_where(&self, wanted: impl Fn(&NodeEntry) -> bool) -> Members {
        self.collect(|entry| entry.member.clone().filter(|_| wanted(entry)))
    }

    fn nodes_where(&self, wanted: impl Fn(&NodeEntry) -> bool) -> NodeSet {
        self.collect(|entry| wanted(entry).then_some(entry.index))
    }

    pub fn all(&self) -> NodeSet {
        self.nodes_where(|_| true)
    }

    /// Every member, whatever its condition.
    pub fn attached(&self) -> Members {
        self.members_where(|_| true)
    }

    pub fn readable(&self) -> Members {
        self.members_where(NodeEntry::is_readable)
    }

    /// The readable members, and those that were gone around for being slow.
    pub fn worth_waiting_for(&self) -> Members {
        self.members_where(|entry| entry.is_readable() || entry.only_lagged)
    }

    pub fn readable_set(&self) -> NodeSet {
        self.nodes_where(NodeEntry::is_readable)
    }

    pub fn writable(&self) -> Members {
        self.members_where(NodeEntry::is_writable)
    }

    pub fn writable_set(&self) -> NodeSet {
        self.nodes_where(NodeEntry::is_writable)
    }

    /// The nodes whose condition is one of `conditions`.
    pub fn having(&self, conditions: &[Condition]) -> NodeSet {
        self.nodes_where(|entry| conditions.contains(&entry.condition))
    }

    pub fn any_is_full(&self) -> bool {
        !self.having(&[Condition::Full]).is_empty()
    }

    /// The nodes that were gone around, and whose oldest call may yet be answered in time.
    pub fn slow_set(&self) -> NodeSet {
        self.nodes_where(|entry| {
            let lanes = &entry.endpoint.lanes;
            let in_time = GRACE..lanes.drive_timeout();
            entry.condition == Condition::Hung && in_time.contains(&lanes.longest_stall())
        })
    }

    pub fn is_doubtful(&self, index: NodeIndex) -> bool {
        self.get(index, |entry| entry.is_doubtful)
    }

    /// The nodes that servers have.
    pub fn remote(&self) -> NodeSet {
        self.nodes_where(|entry| entry.endpoint.location.is_remote())
    }

    pub(super) fn has_had_location(&self, name: &str) -> bool {
        let entries = self.entries.read();
        (entries.values()).any(|entry| entry.endpoint.location.name() == name)
    }

    pub fn member(&self, index: NodeIndex) -> Option<Arc<Member>> {
        self.get(index, |entry| entry.member.clone())
    }

    /// Whether `member` is still how its node is attached.
    pub fn is_current(&self, member: &Arc<Member>) -> bool {
        self.get(member.index, |entry| entry.holds(member))
    }

    /// How long the node's oldest unfinished read has been running.
    pub fn reads_stalled_for(&self, index: NodeIndex) -> Duration {
        self.get(index, |entry| entry.endpoint.lanes.stalled_for(Lane::Read))
    }

    /// Stops writing to a node whose write failed. It is tried again later.
    pub fn write_failed(&self, member: &Arc<Member>, error: &io::Error) {
        self.update(member.index, |entry| {
            if entry.holds(member) {
                let is_fault = !node::is_disturbance(error) && !node::is_lagging(error);
                entry.errors.write = entry.errors.write.saturating_add(is_fault.into());
                entry.set_aside(error, self.clock.uptime());
            }
        });
    }

    pub fn read_failed(&self, member: &Arc<Member>, error: &io::Error) {
        log::debug!("node {} failed a read: {error}", member.index);
        self.update(member.index, |entry| {
            if entry.holds(member) && !node::is_disturbance(error) && !node::is_lagging(error) {
                entry.errors.read = entry.errors.read.saturating_add(1);
                if error.kind() == io::ErrorKind::TimedOut {
                    entry.set_aside(error, self.clock.uptime());
                }
            }
        });
    }

    /// The members for which a write succeeded. The others are set aside.
    pub fn keep_written(&self, answers: Vec<(Arc<Member>, io::Result<()>)>) -> Members {
        let written = answers.into_iter().filter_map(|(member, answer)| {
            answer
                .inspect_err(|error| self.write_failed(&member, error))
                .ok()
                .map(|()| member)
        });
        written.collect()
    }

    /// Waits for `calls` that have `members` make something durable, and returns those that did.
    pub fn finish_writes(&self, members: &Members, mut calls: Calls<()>, needed: usize) -> Members {
        let now = self.clock.uptime();
        for member in members.iter() {
            let before = self.update(member.index, |entry| entry.written_at.replace(now));
            // Going on without a drive that only sleeps would cost redundancy, and a repair.
            if before.is_some_and(|before| now >= before + MAY_SLEEP_AFTER) {
                calls.allow_spin_up();
            }
        }
        self.keep_written(members.collect_answers(calls, needed))
    }

    /// Adds to a node's error counts.
    pub fn charge(&self, index: NodeIndex, more: ErrorCounts) {
        self.update(index, |NodeEntry { errors, .. }| {
            errors.read = errors.read.saturating_add(more.read);
            errors.write = errors.write.saturating_add(more.write);
            errors.checksum = errors.checksum.saturating_add(more.checksum);
        });
    }

    pub fn view(&self) -> Vec<NodeView> {
        self.map(|entry| NodeView {
            index: entry.index,
            location: entry.endpoint.location.name().to_owned(),
            is_remote: entry.endpoint.location.is_remote(),
            last_error: entry.last_error.clone(),
            condition: entry.condition.clone(),
            present: entry.is_readable(),
            has_records: entry.has_records,
            site: entry.site.clone(),
            errors: entry.errors,
        })
    }
}

//! Who the pool's nodes are right now, and what each is good for.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::member::{Member, Members, Place};
use crate::clock::Clock;
use crate::node::{self, NodeIndex, NodeSet, Site};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(8);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Ready,
    /// Just found, or just changed from outside. Read, but not written until it has been quiet.
    Settling,
    /// Missing or empty, and to be made again.
    Vacant,
    /// Missing because nothing is mounted here.
    DriveGone(PathBuf),
    /// Somebody else's.
    Foreign(String),
    ReadOnly,
    Full,
    Failing(String),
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

pub(super) struct Seat {
    pub place: Arc<Place>,
    pub member: Option<Arc<Member>>,
    pub condition: Condition,
    /// Its identity, epoch and anchor were sound when last read.
    pub has_records: bool,
    pub site: Option<Site>,
    pub errors: ErrorCounts,
    pub last_error: Option<String>,
    /// When a node that was set aside is next tried, and how long the wait before that is.
    pub retry_at: Duration,
    pub retry_wait: Duration,
}

impl Seat {
    pub fn new(place: Arc<Place>) -> Self {
        Self {
            place,
            member: None,
            condition: Condition::Vacant,
            has_records: true,
            site: None,
            errors: ErrorCounts::default(),
            last_error: None,
            retry_at: Duration::ZERO,
            retry_wait: Duration::ZERO,
        }
    }

    pub fn holds(&self, member: &Arc<Member>) -> bool {
        self.member
            .as_ref()
            .is_some_and(|seated| Arc::ptr_eq(seated, member))
    }

    pub fn set_aside(&mut self, index: NodeIndex, error: &io::Error, now: Duration) {
        let condition = Condition::after(error);
        self.last_error = Some(error.to_string());
        if condition != Condition::Settling {
            if condition != self.condition {
                log::warn!(
                    "node {index} ({}) is set aside: {error}",
                    self.place.location.name()
                );
            }
            let recent = now < self.retry_at + LAST_RETRY;
            let wait = if recent {
                self.retry_wait * 2
            } else {
                Duration::ZERO
            };
            self.retry_wait = wait.clamp(FIRST_RETRY, LAST_RETRY);
            self.retry_at = now + self.retry_wait;
        }
        self.condition = condition;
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

pub(crate) struct Roster {
    clock: Arc<dyn Clock>,
    /// Indexed by node.
    pub(super) seats: RwLock<Vec<Seat>>,
}

impl Roster {
    pub(super) fn new(places: Vec<Arc<Place>>, clock: Arc<dyn Clock>) -> Self {
        Self {
            clock,
            seats: RwLock::new(places.into_iter().map(Seat::new).collect()),
        }
    }

    pub(super) fn members(&self, wanted: impl Fn(&Condition) -> bool) -> Members {
        let seats = self.seats.read();
        let chosen = seats.iter().filter(|seat| wanted(&seat.condition));
        Members(chosen.filter_map(|seat| seat.member.clone()).collect())
    }

    pub(super) fn nodes(&self, wanted: impl Fn(&Seat) -> bool) -> NodeSet {
        let seats = self.seats.read();
        let chosen = seats.iter().enumerate().filter(|(_, seat)| wanted(seat));
        chosen.map(|(index, _)| NodeIndex::new(index)).collect()
    }

    pub fn readable(&self) -> Members {
        self.members(|condition| *condition != Condition::Hung)
    }

    pub fn readable_set(&self) -> NodeSet {
        self.nodes(|seat| seat.member.is_some() && seat.condition != Condition::Hung)
    }

    pub fn writable(&self) -> Members {
        self.members(|condition| *condition == Condition::Ready)
    }

    pub fn writable_set(&self) -> NodeSet {
        self.nodes(|seat| seat.member.is_some() && seat.condition == Condition::Ready)
    }

    pub(super) fn member(&self, index: NodeIndex) -> Option<Arc<Member>> {
        self.seats.read()[index.get()].member.clone()
    }

    pub(super) fn is_current(&self, member: &Arc<Member>) -> bool {
        self.seats.read()[member.index.get()].holds(member)
    }

    /// Stops writing to a node whose write failed. It is tried again later.
    pub fn write_failed(&self, member: &Arc<Member>, error: &io::Error) {
        let seat = &mut self.seats.write()[member.index.get()];
        if seat.holds(member) {
            seat.errors.write += u64::from(!node::is_disturbance(error));
            seat.set_aside(member.index, error, self.clock.uptime());
        }
    }

    pub fn read_failed(&self, member: &Arc<Member>, error: &io::Error) {
        log::debug!("node {} failed a read: {error}", member.index);
        let seat = &mut self.seats.write()[member.index.get()];
        if seat.holds(member) && !node::is_disturbance(error) {
            seat.errors.read += 1;
            if error.kind() == io::ErrorKind::TimedOut {
                seat.set_aside(member.index, error, self.clock.uptime());
            }
        }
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

    /// Adds to a node's error counts.
    pub fn charge(&self, index: NodeIndex, errors: ErrorCounts) {
        if let Some(seat) = self.seats.write().get_mut(index.get()) {
            seat.errors.read = seat.errors.read.saturating_add(errors.read);
            seat.errors.write = seat.errors.write.saturating_add(errors.write);
            seat.errors.checksum = seat.errors.checksum.saturating_add(errors.checksum);
        }
    }

    pub fn view(&self) -> Vec<NodeView> {
        let view = |(index, seat): (usize, &Seat)| NodeView {
            index: NodeIndex::new(index),
            location: seat.place.location.name().to_owned(),
            is_remote: seat.place.location.is_remote(),
            last_error: seat.last_error.clone(),
            condition: seat.condition.clone(),
            present: seat.member.is_some() && seat.condition != Condition::Hung,
            has_records: seat.has_records,
            site: seat.site.clone(),
            errors: seat.errors,
        };
        self.seats.read().iter().enumerate().map(view).collect()
    }
}

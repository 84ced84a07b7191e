//! Moves a node to another location.
//!
//! The old location stays in use while its shards are copied, so the pool is never less protected
//! than before. The move takes effect in one step, when the caller records the new location: a
//! crash before that leaves the old node whole, and a crash after it the new one.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::census::{self, Tenant};
use super::member::{Member, Place};
use super::records::{AnchorCopy, paper};
use super::roster::{Condition, Seat};
use super::{Segment, Store, StoreError};
use crate::node::{
    self, Calls, Lane, Location, Node, NodeIndex, Position, RecordKind, Scheduling, SegmentId,
    ShardOffset, Site,
};

const WINDOW_BYTES: usize = 1 << 20;
/// Commits wait while the last bytes are copied, so that is put off until there are this few.
const LAST_BYTES: u64 = 4 << 20;
/// Writers that outrun the copy are made to wait after this many passes.
const MAX_PASSES: usize = 8;

type Result<T> = std::result::Result<T, MoveError>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum MoveError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("node {0} is there already; give the place to move it to")]
    AlreadyThere(NodeIndex),
    #[error("{location} cannot take the node, because {why}; choose an empty directory")]
    Unfit { location: String, why: String },
    #[error("{location} cannot be written ({error}), so nothing was moved; choose another place")]
    Unwritable { location: String, error: io::Error },
    #[error(
        "too many nodes are gone to replace one; bring some back first, as `mendfs status` says"
    )]
    TooFewNodes,
    #[error(
        "node {0} stopped answering before it was all copied, so nothing was moved; run it again"
    )]
    SourceLost(NodeIndex),
    #[error("it was stopped before it had finished, so nothing was moved; run it again")]
    Stopped,
}

/// Where a node is to go.
pub(crate) struct Destination {
    pub location: Arc<dyn Location>,
    pub scheduling: Scheduling,
    /// False where a missing directory may mean that its drive is not mounted.
    pub may_create: bool,
}

/// A move that has begun. Dropping it leaves the pool as it was.
pub(crate) struct Move<'a> {
    store: &'a Store,
    place: Arc<Place>,
    site: Site,
    target: Arc<Member>,
    shards: BTreeMap<SegmentId, Copied>,
    /// The old location could be read when the move began.
    had_source: bool,
    /// Verified, and written to the new location.
    pub copied_bytes: u64,
    /// The node keeps its path, and is rebuilt on whichever drive is there now.
    pub in_place: bool,
}

/// How much of one shard the new location has.
#[derive(Clone, Copy, Default)]
struct Copied {
    until: ShardOffset,
    has_gaps: bool,
    /// The segment was sealed by then, so there is no more to come.
    ended: bool,
}

impl Store {
    /// Makes `to` a node without shards, unless it is anyone else's or overlaps another node.
    pub fn begin_move(&self, index: NodeIndex, to: Destination) -> Result<Move<'_>> {
        self.check_may_write()?;
        let readable = self.roster.readable_set();
        if readable.len() < self.geometry.data() {
            return Err(MoveError::TooFewNodes);
        }
        let name = to.location.name().to_owned();
        let unfit = |why: String| MoveError::Unfit {
            location: name.clone(),
            why,
        };
        let place = Place::new(to.location, to.scheduling);
        let (site, contents) = ask(&place, index, |location| {
            Ok((location.site()?, location.inspect()?))
        })
        .map_err(|error| unfit(format!("it cannot be read ({error})")))?;

        let views = self.roster.view();
        let own = &views[index.get()];
        let in_place =
            own.location == name || own.site.as_ref().is_some_and(|own| own.path == site.path);
        if in_place && readable.contains(index) {
            return Err(MoveError::AlreadyThere(index));
        }
        for other in views
            .iter()
            .filter(|other| !in_place || other.index != index)
        {
            let path = other
                .site
                .as_ref()
                .map_or(other.location.as_ref(), |site| site.path.as_path());
            census::check_disjoint(&[(&name, &site.path), (&other.location, path)])?;
        }
        let (pool, nodes) = (self.pool, self.geometry.nodes());
        match &contents {
            Some(contents) => {
                objection(contents, pool, nodes, index).map_or(Ok(()), |why| Err(unfit(why)))?
            }
            None if !to.may_create => return Err(unfit("it does not exist".into())),
            None => {}
        }
        let mut needed = 0;
        self.for_each_segment(|_, segment| needed += segment.len.bytes());
        let held: u64 = contents
            .iter()
            .flat_map(|held| &held.shards)
            .map(|file| file.len)
            .sum();
        if site.free_bytes.saturating_add(held) < needed {
            let [free, needed] = [site.free_bytes, needed].map(bytesize::ByteSize);
            return Err(MoveError::Unwritable {
                location: name,
                error: io::Error::other(format!("it has {free} free, and the node takes {needed}")),
            });
        }

        let (terms, write_papers) = (self.watch.lock().surveyor.terms(index), self.paper_writer());
        let made = ask(&place, index, move |location| {
            location.create()?;
            let contents = location.inspect()?.ok_or_else(node::disturbed)?;
            if objection(&contents, pool, nodes, index).is_some() {
                return Err(node::disturbed());
            }
            let node = location.attach(terms, contents.stamp)?;
            write_papers(&*node).map(|()| node)
        });
        let node = made.map_err(|error| MoveError::Unwritable {
            location: name,
            error,
        })?;
        Ok(Move {
            store: self,
            target: Member::new(index, place.clone(), node),
            place,
            site,
            shards: BTreeMap::new(),
            had_source: readable.contains(index),
            copied_bytes: 0,
            in_place,
        })
    }
}

impl Move<'_> {
    /// Copies nearly all that the old location has, while the pool goes on being written.
    /// `proceed` is told the bytes done and the bytes left.
    pub fn copy(&mut self, mut proceed: impl FnMut(u64, u64) -> bool) -> Result<()> {
        let mut done = 0;
        for _ in 0..MAX_PASSES {
            let work = self.work();
            let mut left = self.bytes_in(&work);
            let is_last = left <= LAST_BYTES;
            for (id, segment) in work {
                self.copy_shard(id, segment, &mut |bytes| {
                    (done, left) = (done + bytes, left.saturating_sub(bytes));
                    proceed(done, left)
                })?;
            }
            if is_last {
                break;
            }
        }
        Ok(())
    }

    /// Copies the rest, has `record` make the new location the node's for good, and switches over.
    pub fn finish<T, E: From<MoveError>>(
        &mut self,
        record: impl FnOnce() -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let (store, index) = (self.store, self.target.index);
        // With flushes held up no segment grows. What is not durable yet is still in the tail,
        // which hands it to every node that joins.
        let (mut watch, flusher) = (store.watch.lock(), store.flusher.lock());
        store.check_may_write().map_err(MoveError::from)?;
        for (id, segment) in self.work() {
            self.copy_shard(id, segment, &mut |_| true)?;
        }
        // A node that only blinked still has what was not copied, and must not be given up for it.
        let is_left_behind = |(id, segment): &(SegmentId, Segment)| {
            segment.holders.contains(index)
                && self.shards.get(id).is_none_or(|copied| copied.has_gaps)
        };
        if self.had_source && store.segments().iter().any(is_left_behind) {
            return Err(MoveError::SourceLost(index).into());
        }
        self.write(store.paper_writer())?;
        let recorded = record()?;

        let mut inventory = store.inventory.lock();
        for (id, segment) in &mut inventory.segments {
            let copied = self.shards.get(id).copied().unwrap_or_default();
            segment.suspects.remove(index);
            if copied.has_gaps || copied.until < segment.len {
                segment.holders.remove(index);
            } else if segment.sealed {
                segment.holders.insert(index);
            }
        }
        let mut seats = store.roster.seats.write();
        let seat = Seat {
            member: Some(self.target.clone()),
            condition: Condition::Ready,
            site: Some(self.site.clone()),
            // The ledger's copies are merged by taking the highest count, so none may go down.
            errors: seats[index.get()].errors,
            ..Seat::new(self.place.clone())
        };
        let old = std::mem::replace(&mut seats[index.get()], seat);
        watch.forget(index);
        store.anchor_due.store(true, Ordering::SeqCst);
        drop((seats, inventory, flusher, watch, old));
        if let Err(error) = store.tend() {
            log::warn!("{error}");
        }
        Ok(recorded)
    }

    /// The segments of which the old location may have more than the new one.
    fn work(&mut self) -> Vec<(SegmentId, Segment)> {
        let has_source = self.store.roster.readable_set().contains(self.target.index);
        let mut segments = self.store.segments();
        segments.retain(|(id, segment)| {
            let copied = self.shards.entry(*id).or_default();
            // It has been healed since it was copied.
            if has_source && copied.has_gaps && segment.holders.contains(self.target.index) {
                *copied = Copied::default();
            }
            copied.until < segment.len || copied.ended != segment.sealed
        });
        segments
    }

    fn bytes_in(&self, work: &[(SegmentId, Segment)]) -> u64 {
        let left =
            |(id, segment): &(SegmentId, Segment)| segment.len.since(self.shards[id].until) as u64;
        work.iter().map(left).sum()
    }

    fn copy_shard(
        &mut self,
        id: SegmentId,
        segment: Segment,
        proceed: &mut dyn FnMut(u64) -> bool,
    ) -> Result<()> {
        let (mut copied, bytes_before) = (self.shards[&id], self.copied_bytes);
        while copied.until < segment.len {
            let from = Position {
                segment: id,
                offset: copied.until,
            };
            let (next, sound) = self.copy_window(from, segment)?;
            (copied.until, copied.has_gaps) = (next, copied.has_gaps || !sound);
            if !proceed(next.since(from.offset) as u64) {
                return Err(MoveError::Stopped);
            }
        }
        let wrote = self.copied_bytes > bytes_before;
        let whole = !copied.has_gaps && segment.len > ShardOffset::ZERO;
        self.write(move |node| match (whole, segment.sealed) {
            (true, true) => node.seal(id, segment.len),
            (true, false) => node.sync(id),
            (false, _) if wrote => node.sync(id).and_then(|()| node.unseal(id)),
            // There may be no file, and syncing one that is missing disturbs the node.
            (false, _) => node.unseal(id),
        })?;
        self.shards.insert(
            id,
            Copied {
                ended: segment.sealed,
                ..copied
            },
        );
        Ok(())
    }

    /// Copies the sound chunks of one window. Returns where to go on, and whether none was lacking.
    fn copy_window(&mut self, from: Position, segment: Segment) -> Result<(ShardOffset, bool)> {
        let (store, index) = (self.store, self.target.index);
        let (format, end) = (store.geometry.format, segment.len);
        let Some(source) = store.roster.readable().get(index).cloned() else {
            return Ok((end, false));
        };
        let until = from
            .offset
            .plus(WINDOW_BYTES.next_multiple_of(format.full_len()))
            .min(end);
        let len = until.since(from.offset);
        let read = call(&source, Lane::Read, move |node| node.read(from, len));
        let bytes = read.unwrap_or_else(|error| {
            store.report_read_error(&source, from.segment, &error);
            Vec::new()
        });

        let mut runs: Vec<Range<ShardOffset>> = Vec::new();
        for chunk in format.scan(&bytes, from, index) {
            let span = chunk.stripe.at.offset..format.end_of(&chunk.stripe);
            match runs.last_mut() {
                Some(run) if run.end == span.start => run.end = span.end,
                _ => runs.push(span),
            }
        }
        let sound = matches!(&runs[..], [run] if run.start == from.offset);
        if !sound && segment.holders.contains(index) && store.roster.readable().has(&source) {
            store.report_damage(&source, from.segment, 1);
        }
        // The window's end may have cut a chunk.
        let next = match runs.last() {
            Some(run) => run.end,
            None if until < end => ShardOffset(until.0 - format.full_len() as u32),
            None => end,
        };
        self.copied_bytes += runs
            .iter()
            .map(|run| run.end.since(run.start) as u64)
            .sum::<u64>();
        self.write(move |node| {
            runs.iter().try_for_each(|run| {
                let span = run.start.since(from.offset)..run.end.since(from.offset);
                node.write(
                    Position {
                        offset: run.start,
                        ..from
                    },
                    &bytes[span],
                )
            })
        })?;
        Ok((next, sound))
    }

    fn write(
        &self,
        action: impl FnOnce(&dyn Node) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        call(&self.target, Lane::Write, action).map_err(|error| MoveError::Unwritable {
            location: self.place.location.name().into(),
            error,
        })
    }
}

/// Why a directory may not become node `index`. What an earlier try left there is no reason.
fn objection(
    contents: &node::Contents,
    pool: node::PoolId,
    nodes: usize,
    index: NodeIndex,
) -> Option<String> {
    // A location's anchor is its own from the moment that it joins the pool.
    let anchor = paper::<AnchorCopy>(contents, pool, RecordKind::Anchor);
    let never_joined = anchor.is_some_and(|(_, copy)| copy.second_hand);
    match census::identify(contents, pool, nodes) {
        Tenant::Nobody => None,
        Tenant::Known(node) if node == index || never_joined => None,
        Tenant::Unsure(_) if contents.shards.is_empty() => None,
        Tenant::Known(node) => Some(format!("it holds node {node}")),
        Tenant::Unsure(_) => Some("it holds a damaged node of this pool".into()),
        Tenant::Other(whose) => Some(whose),
    }
}

fn ask<T: Send + 'static>(
    place: &Place,
    index: NodeIndex,
    action: impl FnOnce(&dyn Location) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let mut calls = Calls::new();
    place.call(&mut calls, index, action);
    calls.finish(1).remove(0).1
}

fn call<T: Send + 'static>(
    member: &Member,
    lane: Lane,
    action: impl FnOnce(&dyn Node) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let mut calls = Calls::new();
    member.call(&mut calls, lane, move |node| action(&*node));
    calls.finish(1).remove(0).1
}

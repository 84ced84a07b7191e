//! Making the log durable: syncing its tail on a quorum, and writing anchors.
//!
//! A commit is acknowledged only when *every* member named by the newest anchor has synced it. So
//! after a crash, one member that lacks a stripe proves that nobody was told it was safe.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::inventory::Segment;
use super::member::Members;
use super::records::{Anchor, AnchorCopy, Root, to_runs};
use super::recovery::Recovered;
use super::roster::Condition;
use super::tail::Feed;
use super::{Result, Store, StoreError, Twins};
use crate::codec;
use crate::node::{Access, Calls, Lane, NodeSet, Position, RecordKind, SegmentId, ShardOffset};

/// How long writes wait for a quorum to come back before they fail.
const QUORUM_WAIT: Duration = Duration::from_secs(10);
const RETRY_EVERY: Duration = Duration::from_millis(100);
/// The anchor catches up with the log once that has been quiet for this long.
const ANCHOR_WHEN_IDLE: Duration = Duration::from_secs(1);
/// `rm -rf` of several nodes is on its way to the next when the first is missed. An anchor that
/// landed between its listing and its deleting would make it fail, so the anchor lets it pass.
const PAUSE_AFTER_LOSS: Duration = Duration::from_millis(200);

/// What only one flush at a time may touch.
#[derive(Default)]
pub(super) struct Flusher {
    /// What recovery found, until an epoch has been taken.
    pub recovered: Option<Recovered>,
    checkpoint: Option<Checkpoint>,
    /// Segments that the newest anchor does without, to be deleted once it is on a quorum.
    dropping: Vec<SegmentId>,
    last_progress: Duration,
}

/// A root that is in the log, and not yet in an anchor.
struct Checkpoint {
    root: Twins,
    end: Position,
    listed_before: SegmentId,
    replay_from: Position,
    dropped: Vec<SegmentId>,
}

/// How far one flush takes a segment.
#[derive(Clone, Copy)]
struct Growth {
    len: ShardOffset,
    ends: bool,
    /// The nodes that will then have all of it.
    whole: NodeSet,
}

impl Store {
    /// Returns once the log is durable up to `position`.
    pub fn sync(&self, position: Position) -> Result<()> {
        self.flush_until(|| {
            self.tail
                .lock()
                .as_ref()
                .is_some_and(|tail| tail.synced >= position)
        })
    }

    /// Flushes until `done`, waiting a bounded time for lost nodes to return or be made again.
    pub(super) fn flush_until(&self, done: impl Fn() -> bool) -> Result<()> {
        let mut began = None;
        loop {
            if done() {
                return Ok(());
            }
            let mut flusher = self.flusher.lock();
            // The flush that we waited for may have done our work.
            let flushed = if done() {
                Ok(())
            } else {
                self.flush(&mut flusher)
            };
            drop(flusher);
            match flushed {
                Ok(()) => {}
                Err(error @ (StoreError::NoQuorum { .. } | StoreError::NoSpace)) => {
                    // One deadline for all: a long outage costs the wait once, not once per call.
                    let now = self.clock.uptime();
                    // But nodes that have just come back are worth a wait of this call's own.
                    let stalled_since = *self.stalled_since.lock().get_or_insert(now);
                    let arriving = self.roster.nodes(|seat| {
                        matches!(seat.condition, Condition::Ready | Condition::Settling)
                    });
                    let since = if arriving.len() >= self.geometry.quorum() {
                        *began.get_or_insert(now)
                    } else {
                        stalled_since
                    };
                    if now >= since + QUORUM_WAIT {
                        return Err(error);
                    }
                    self.clock.sleep(RETRY_EVERY);
                    self.look();
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Does whatever is due, without waiting for absent nodes: takes an epoch, lets nodes join,
    /// syncs full batches, and records in the anchor how far a quiet log has got.
    pub fn tend(&self) -> Result<()> {
        let mut flusher = self.flusher.lock();
        let writable = self.roster.writable();
        let mut due = flusher.recovered.is_some() || flusher.checkpoint.is_some();
        if let Some(tail) = self.tail.lock().as_mut() {
            let fed = tail
                .feeds
                .iter()
                .filter(|feed| writable.has(&feed.member))
                .count();
            due |= !tail.unsynced.is_empty() || fed != writable.len() || fed != tail.feeds.len();
            if !due && self.clock.uptime() >= flusher.last_progress + ANCHOR_WHEN_IDLE {
                tail.release_spare_buffers();
                if self.anchor.lock().head < tail.synced {
                    self.anchor_due.store(true, Ordering::SeqCst);
                }
            }
        }
        if due || self.anchor_due.load(Ordering::SeqCst) {
            self.flush(&mut flusher)
        } else {
            Ok(())
        }
    }

    /// Makes `metadata` the state that recovery starts from, in place of the commits before
    /// `replay_from`. The `dropped` segments must be sealed, and needed by neither. Returns the
    /// position to sync for it to take effect.
    pub fn checkpoint(
        &self,
        metadata: Vec<u8>,
        replay_from: Position,
        dropped: &[SegmentId],
    ) -> Result<Position> {
        let mut flusher = self.flusher.lock();
        let listed_before = self.with_tail(|tail| tail.synced.segment)?;
        let mut inventory = self.inventory.lock();
        for id in dropped {
            inventory
                .segments
                .entry(*id)
                .and_modify(|segment| segment.condemned = true);
        }
        let segments = to_runs(inventory.listed(SegmentId::default()..listed_before));
        drop(inventory);

        let root = self.append_twice(&[codec::wrap(&Root { segments, metadata })])?[0];
        let (end, last_commit) = self.with_tail(|tail| {
            tail.close_stripe();
            (tail.cursor, tail.last_commit)
        })?;
        // If nothing was committed meanwhile, recovery need not read the checkpoint's own pages.
        let replay_from = if last_commit <= replay_from {
            end
        } else {
            replay_from
        };
        let mut dropped = dropped.to_vec();
        dropped.extend(
            flusher
                .checkpoint
                .take()
                .into_iter()
                .flat_map(|earlier| earlier.dropped),
        );
        flusher.checkpoint = Some(Checkpoint {
            root,
            end,
            listed_before,
            replay_from,
            dropped,
        });
        Ok(end)
    }

    /// Seals the log and anchors its end, so that the next open has nothing to work out.
    pub fn finish(&self) -> Result<()> {
        self.end_segment()?;
        let mut flusher = self.flusher.lock();
        let end = self.cursor()?;
        if self.anchor.lock().head < end {
            self.anchor_due.store(true, Ordering::SeqCst);
        }
        self.flush(&mut flusher)
    }

    pub(super) fn check_may_write(&self) -> Result<()> {
        match self.access {
            Access::Look => Err(StoreError::ReadOnly),
            Access::Own if self.is_fenced() => Err(StoreError::Fenced),
            Access::Own => Ok(()),
        }
    }

    pub(super) fn require_quorum(&self, members: Members) -> Result<Members> {
        let (writable, needed) = (members.len(), self.geometry.quorum());
        if writable >= needed {
            Ok(members)
        } else if self
            .roster
            .nodes(|seat| seat.condition == Condition::Full)
            .is_empty()
        {
            Err(StoreError::NoQuorum { writable, needed })
        } else {
            Err(StoreError::NoSpace)
        }
    }

    fn flush(&self, flusher: &mut Flusher) -> Result<()> {
        self.check_may_write()?;
        if let Some(recovered) = &flusher.recovered {
            self.take_epoch(recovered)?;
            flusher.recovered = None;
        }
        let writable = self.roster.writable();
        self.with_tail(|tail| tail.feeds.retain(|feed| writable.has(&feed.member)))?;
        let writable = self.require_quorum(writable)?;
        let (feeds, mut growth, target) = self.with_tail(|tail| {
            for member in writable.iter() {
                if !tail
                    .feeds
                    .iter()
                    .any(|feed| feed.member.index == member.index)
                {
                    tail.add_feed(member.clone());
                    // It may be an old copy of a member, with an old anchor.
                    self.anchor_due.store(true, Ordering::SeqCst);
                }
            }
            tail.send();
            let growth = tail.unsynced.iter().map(|batch| {
                let len = batch.start.offset.plus(batch.len);
                (
                    batch.start.segment,
                    Growth {
                        len,
                        ends: batch.ends_segment,
                        whole: self.geometry.all(),
                    },
                )
            });
            (
                tail.feeds.clone(),
                growth.collect::<BTreeMap<_, _>>(),
                tail.cursor,
            )
        })?;
        for (id, growth) in &mut growth {
            growth.whole = self
                .segment(*id)
                .map_or(growth.whole, |segment| segment.holders);
        }

        let synced = self.sync_feeds(&feeds, &growth);
        self.with_tail(|tail| tail.feeds.retain(|feed| synced.has(&feed.member)))?;
        let synced = self.require_quorum(synced)?;
        self.record_growth(&growth, &synced);
        self.anchor_if_due(flusher, &synced, target)?;

        self.with_tail(|tail| tail.mark_synced(target))?;
        *self.stalled_since.lock() = None;
        if !growth.is_empty() {
            flusher.last_progress = self.clock.uptime();
        }
        Ok(())
    }

    /// One parallel sync per node, queued behind that node's writes.
    fn sync_feeds(&self, feeds: &[Feed], growth: &BTreeMap<SegmentId, Growth>) -> Members {
        let mut calls = Calls::new();
        for Feed { member, failure } in feeds {
            let (failure, growth, index) = (failure.clone(), growth.clone(), member.index);
            member.call(&mut calls, Lane::Write, move |node| {
                if let Some(error) = &*failure.lock() {
                    return Err(std::io::Error::new(error.kind(), error.to_string()));
                }
                growth
                    .into_iter()
                    .try_for_each(|(id, growth)| match growth.ends {
                        true if growth.whole.contains(index) => node.seal(id, growth.len),
                        true => node.sync(id).and_then(|()| node.unseal(id)),
                        false => node.sync(id),
                    })
            });
        }
        let fed: Members = feeds.iter().map(|feed| feed.member.clone()).collect();
        let answers = calls
            .finish(self.geometry.quorum())
            .into_iter()
            .map(|(_, answer)| answer);
        self.roster
            .keep_written(fed.iter().cloned().zip(answers).collect())
    }

    fn record_growth(&self, growth: &BTreeMap<SegmentId, Growth>, synced: &Members) {
        let mut inventory = self.inventory.lock();
        // A node that has been replaced since it answered holds nothing that we know of.
        let current = synced
            .iter()
            .filter(|member| self.roster.is_current(member));
        let current: NodeSet = current.map(|member| member.index).collect();
        for (id, growth) in growth {
            let segment = inventory
                .segments
                .entry(*id)
                .or_insert(Segment::new(growth.len, false, current));
            (segment.len, segment.sealed) = (growth.len, growth.ends);
            segment.holders = segment.holders & growth.whole & current;
        }
    }

    fn anchor_if_due(&self, flusher: &mut Flusher, synced: &Members, head: Position) -> Result<()> {
        let mut anchor = self.anchor.lock().clone();
        let checkpoint = flusher
            .checkpoint
            .take_if(|checkpoint| checkpoint.end <= head);
        let asked = self.anchor_due.load(Ordering::SeqCst);
        if !asked && checkpoint.is_none() && anchor.members == synced.set() {
            return Ok(());
        }
        if !synced.set().covers(anchor.members) {
            self.clock.sleep(PAUSE_AFTER_LOSS);
        }
        if let Some(checkpoint) = checkpoint {
            anchor.root = Some(checkpoint.root);
            anchor.listed_before = checkpoint.listed_before;
            anchor.replay_from = checkpoint.replay_from;
            anchor.abandoned.clear();
            flusher.dropping.extend(checkpoint.dropped);
        }
        anchor.head = head;
        self.write_anchor(anchor, synced)?;

        let mut inventory = self.inventory.lock();
        for id in &flusher.dropping {
            inventory.segments.remove(id);
        }
        drop(inventory);
        self.discard(synced, std::mem::take(&mut flusher.dropping));
        Ok(())
    }

    /// Completes `anchor` and writes it to `members`. If that fails, some may have it all the same,
    /// so it stays the newest, and nothing is acknowledged until a later one is on a quorum.
    pub(super) fn write_anchor(&self, mut anchor: Anchor, members: &Members) -> Result<()> {
        anchor.sequence = anchor.sequence.saturating_add(1);
        anchor.members = members.set();
        anchor.recent = to_runs(
            self.inventory
                .lock()
                .listed(anchor.listed_before..anchor.head.segment),
        );
        anchor
            .drives
            .resize(self.geometry.nodes(), Default::default());
        for (seat, drive) in self.roster.seats.read().iter().zip(&mut anchor.drives) {
            // A seat that has lost its member may be looking at the disk beneath the drive.
            if let Some(site) = seat
                .site
                .as_ref()
                .filter(|_| members.iter().any(|member| seat.holds(member)))
            {
                *drive = site.mount_point.as_os_str().as_bytes().to_vec().into();
            }
        }
        self.anchor_due.store(false, Ordering::SeqCst);
        *self.anchor.lock() = anchor.clone();

        let body = codec::encode(&AnchorCopy {
            anchor,
            second_hand: false,
        });
        let written = self.require_quorum(self.write_record(members, RecordKind::Anchor, body));
        self.anchor_due.fetch_or(written.is_err(), Ordering::SeqCst);
        written.map(drop)
    }

    /// Replaces a record on each of `members`, and returns those that took it.
    pub fn write_record(&self, members: &Members, kind: RecordKind, body: Vec<u8>) -> Members {
        let enough = self.geometry.quorum().min(members.len());
        let answers = members.call_each(Lane::Write, enough, move |_, node| {
            node.write_record(kind, &body)
        });
        self.roster.keep_written(answers)
    }
}

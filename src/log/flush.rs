//! Makes the log durable: syncs its tail on a quorum, and has anchors written.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::batch::Feed;
use super::catalog::{CatalogPages, Growth};
use super::catch_up::{begin_sector, catch_up};
use super::delete::Claim;
use super::recovery::Recovered;
use super::{Log, LogError, Result, new_epoch};
use crate::format::{Anchor, SegmentRun, Twins, encoding};
use crate::layout::{Layout, NodeIndex, NodeSet, Position, SegmentId};
use crate::membership::{Condition, Depth, Members, WriteError};
use crate::node::{Calls, Lane, Node};

/// How long writes wait for a quorum to come back before they fail.
const QUORUM_WAIT: Duration = Duration::from_secs(10);
const RETRY_EVERY: Duration = Duration::from_millis(100);
/// The anchor catches up with the log once that has been quiet for this long.
const ANCHOR_WHEN_IDLE: Duration = Duration::from_secs(1);
/// `rm -rf` of several nodes is on its way to the next when the first is missed. An anchor that
/// landed between its listing and its deleting would make it fail, so the anchor lets it pass.
const PAUSE_AFTER_LOSS: Duration = Duration::from_millis(200);
/// Each anchor lists the segments that have moved since the root. With this many, a new root is due.
const MOVES_PER_ROOT: usize = if cfg!(test) { 4 } else { 512 };

/// Its lock is held while the nodes sync. Its purpose is one flush at a time, which is what lets
/// commits that arrive meanwhile share the next.
#[derive(Default)]
pub(super) struct Flusher(Mutex<State>);

#[derive(Default)]
struct State {
    /// What recovery found, until an epoch has been taken.
    recovered: Option<Recovered>,
    pages: CatalogPages,
    /// That of the latest root, if there is one.
    metadata: Option<Vec<u8>>,
    checkpoint: Option<PendingRoot>,
    /// Segments that the newest anchor does without, to be deleted once it is on a quorum.
    dropping: Vec<SegmentId>,
    /// Likewise, the old copies of shards that have moved.
    vacated: Vec<Claim>,
    /// The last commit that a flush has made safe, in an encrypted pool. See [`Anchor::last_commit`].
    durable_commit: Position,
    last_progress: Duration,
    /// Since when flushes have been failing.
    stalled_since: Option<Duration>,
    /// Set while the anchor that follows a loss is being put off.
    paused_until: Option<Duration>,
}

/// What a try at flushing came to, if it did not fail.
#[must_use]
pub(super) enum Flushed {
    Done,
    /// The caller is to let go of the lock, sleep this long, and try again.
    Paused(Duration),
}

/// A root that is in the log, and not yet in an anchor.
struct PendingRoot {
    root: Twins,
    end: Position,
    listed_before: SegmentId,
    replay_from: Position,
    dropped: Vec<SegmentId>,
}

/// What one flush has sent to the nodes.
struct Sent {
    feeds: Vec<Feed>,
    growth: BTreeMap<SegmentId, Growth>,
    end: Position,
    /// That of the segment that `end` is in.
    layout: Layout,
    /// The last commit among it, or before it, in an encrypted pool.
    last_commit: Position,
    /// Why some nodes could not be given the stripes that have left memory.
    not_read_back: Option<LogError>,
}

impl Sent {
    /// With that of what comes next, whose nodes must be able to tell recovery where the log ends.
    fn layouts(&self) -> impl Iterator<Item = Layout> {
        let grown = self.growth.values().map(|growth| growth.layout);
        grown.chain([self.layout])
    }
}

pub(super) struct FlushLock<'a> {
    log: &'a Log,
    state: MutexGuard<'a, State>,
}

impl Flusher {
    pub fn lock<'a>(&'a self, log: &'a Log) -> FlushLock<'a> {
        FlushLock {
            log,
            state: self.0.lock(),
        }
    }

    /// Tries to `flush`, again after any pause, but without waiting for absent nodes.
    pub fn run(
        &self,
        log: &Log,
        flush: impl Fn(&mut FlushLock<'_>) -> Result<Flushed>,
    ) -> Result<()> {
        loop {
            let flushed = flush(&mut self.lock(log))?;
            match flushed {
                Flushed::Done => return Ok(()),
                Flushed::Paused(pause) => log.clock.sleep(pause),
            }
        }
    }

    /// Flushes until `done`, waiting a bounded time for lost nodes to return or be made again.
    pub fn flush_until(&self, log: &Log, done: impl Fn() -> bool) -> Result<()> {
        self.retry(log, &done, |flusher| match done() {
            // The flush that we waited for has done our work.
            true => Ok(Flushed::Done),
            false => flusher.flush(),
        })
    }

    /// Likewise, until one flush has succeeded.
    pub fn flush_and_wait(&self, log: &Log) -> Result<()> {
        let is_done = Cell::new(false);
        self.retry(
            log,
            || is_done.get(),
            |flusher| {
                let flushed = flusher.flush();
                is_done.set(matches!(flushed, Ok(Flushed::Done)));
                flushed
            },
        )
    }

    fn retry(
        &self,
        log: &Log,
        done: impl Fn() -> bool,
        flush: impl Fn(&mut FlushLock<'_>) -> Result<Flushed>,
    ) -> Result<()> {
        let mut own_wait_began = None;
        while !done() {
            let flushed = self.run(log, &flush);
            let error = match flushed {
                Ok(()) => continue,
                Err(error @ LogError::Write(WriteError::NoQuorum { .. })) => error,
                Err(error @ LogError::Write(WriteError::NoSpace)) => error,
                Err(error) => return Err(error),
            };
            // One deadline for all: a long outage costs the wait once, not once per call.
            let now = log.clock.uptime();
            let mut since = *self.0.lock().stalled_since.get_or_insert(now);
            // But nodes that have just come back are worth a wait of this call's own.
            let arriving = log.nodes().having(&[Condition::Ready, Condition::Settling]);
            if log.membership.quorum().can_write(arriving) {
                since = *own_wait_began.get_or_insert(now);
            }
            // And those that are only slow get as long as any call to them would.
            let slow = log.nodes().slow_set();
            let is_only_slow =
                !slow.is_empty() && log.membership.quorum().can_write(arriving | slow);
            if now >= since + QUORUM_WAIT && !is_only_slow {
                return Err(error);
            }
            log.clock.sleep(RETRY_EVERY);
            log.poll_nodes(Depth::Quick);
        }
        Ok(())
    }
}

impl FlushLock<'_> {
    /// Has the first flush make this process the writer.
    pub fn build_on(
        &mut self,
        recovered: Recovered,
        pages: CatalogPages,
        metadata: Option<Vec<u8>>,
    ) {
        self.state.metadata = metadata;
        self.state.pages = pages;
        self.state.recovered = Some(recovered);
    }

    /// See [`Log::checkpoint`].
    pub fn append_root(
        &mut self,
        metadata: Vec<u8>,
        replay_from: Position,
        dropped: &[SegmentId],
    ) -> Result<Position> {
        let log = self.log;
        let listed_before = log.tail.synced().ok_or(WriteError::ReadOnly)?.segment;
        log.catalog.retire(dropped);
        let mut root = self.state.pages.save(log, listed_before, dropped)?;
        root.metadata = metadata;
        let wrapped = encoding::wrap(&root);
        self.state.metadata = Some(root.metadata);
        let root = log.append_in_clear(&[wrapped])?[0];
        let (end, last_commit) = log
            .tail
            .with(|packer| (packer.close_stripe(), packer.last_commit()))?;

        let mut dropped = dropped.to_vec();
        if let Some(superseded) = self.state.checkpoint.take() {
            dropped.extend(superseded.dropped);
        }
        self.state.checkpoint = Some(PendingRoot {
            root,
            end,
            listed_before,
            // If nothing was committed meanwhile, recovery need not read the checkpoint's own pages.
            replay_from: if last_commit <= replay_from {
                end
            } else {
                replay_from
            },
            dropped,
        });
        Ok(end)
    }

    /// Has the next anchor record that a shard has left the file that `vacated` claims.
    pub fn note_move(&mut self, vacated: Claim) {
        self.state.pages.note_move(vacated.shard.segment);
        self.state.vacated.push(vacated);
    }

    /// Appends a root with the same metadata, and the layouts as they are now.
    fn fold_moves_into_root(&mut self) -> Result<()> {
        let is_due =
            self.state.pages.count_moved() >= MOVES_PER_ROOT && self.state.checkpoint.is_none();
        if let Some(metadata) = self.state.metadata.as_ref().filter(|_| is_due).cloned() {
            let replay_from = self.log.membership.anchor.get().replay_from;
            self.append_root(metadata, replay_from, &[])?;
        }
        Ok(())
    }

    pub fn flush_if_due(&mut self) -> Result<Flushed> {
        let log = self.log;
        let anchor = &log.membership.anchor;
        let is_idle = log.clock.uptime() >= self.state.last_progress + ANCHOR_WHEN_IDLE;
        let must_sync = log.tail.has_unsynced() && (is_idle || !log.tail.may_wait_for_commit());
        let has_work = must_sync || self.has_other_work();
        if let Some(synced) = log.tail.synced().filter(|_| is_idle && !has_work) {
            log.tail.with(|packer| packer.release_spare_buffers())?;
            self.ask_for_anchor_if_behind(synced);
        }
        if has_work || anchor.is_due() {
            self.flush()
        } else {
            Ok(Flushed::Done)
        }
    }

    /// Asks for a new anchor, unless the newest covers the log up to `head` and names its last commit.
    pub fn ask_for_anchor_if_behind(&self, head: Position) {
        let anchor = &self.log.membership.anchor;
        anchor.set_due_if_behind(head, self.state.durable_commit);
    }

    fn has_other_work(&self) -> bool {
        let writable = self.log.nodes().writable();
        let fed = self.log.tail.with(|packer| packer.fed());
        let nodes_have_changed = fed.is_ok_and(|fed| fed != writable);
        self.state.recovered.is_some()
            || self.state.checkpoint.is_some()
            || nodes_have_changed
            || self.should_change_layout()
    }

    fn should_change_layout(&self) -> bool {
        let layout = self.log.tail.layout();
        layout.is_some_and(|layout| self.log.space.has_better_than(&layout))
    }

    /// Makes every closed stripe durable.
    pub fn flush(&mut self) -> Result<Flushed> {
        let log = self.log;
        let membership = &log.membership;
        membership.check_may_write()?;
        if let Some(recovered) = &self.state.recovered {
            new_epoch::become_writer(log, recovered)?;
            self.state.recovered = None;
        }
        self.fold_moves_into_root()?;
        let sent = self.send()?;
        let synced = self.sync(&sent);
        log.tail.with(|packer| packer.feed_only(&synced))?;
        let has_enough = log.require_enough(&synced, sent.layouts());
        let lost = sent.not_read_back.as_ref().filter(|_| has_enough.is_err());
        if log.tail.set_read_back_failed(lost.is_some())
            && let Some(error) = lost
        {
            log::error!(
                "the latest writes cannot be committed, because {error}; see `mendfs status`"
            );
        }
        has_enough?;
        log.catalog.grow(&sent.growth, synced.iter());
        if let Some(pause) = self.pause_after_loss(&synced) {
            membership.anchor.set_due();
            return Ok(Flushed::Paused(pause));
        }
        self.anchor_if_due(&synced, &sent)?;

        assert_eq!(membership.anchor.members(), synced.set(), "L3");
        assert!(membership.anchor.has_head_layout(&sent.layout), "L3");
        log.tail.with(|packer| packer.mark_synced(sent.end))?;
        self.state.durable_commit = sent.last_commit;
        self.state.stalled_since = None;
        if !sent.growth.is_empty() {
            self.state.last_progress = log.clock.uptime();
        }
        Ok(Flushed::Done)
    }

    /// What is left of the pause, if a member of the anchor is not among the `synced` ones.
    fn pause_after_loss(&mut self, synced: &Members) -> Option<Duration> {
        let now = self.log.clock.uptime();
        let has_lost = !synced.set().covers(self.log.membership.anchor.members());
        let until = self.state.paused_until.unwrap_or(now + PAUSE_AFTER_LOSS);
        self.state.paused_until = Some(until).filter(|until| has_lost && now < *until);
        self.state.paused_until.map(|until| until - now)
    }

    /// Sends the closed stripes to every node that can be written, newcomers included.
    fn send(&self) -> Result<Sent> {
        let log = self.log;
        let writable = log.nodes().writable();
        log.tail.with(|packer| packer.feed_only(&writable))?;
        let writable = log.membership.require_quorum(writable)?;
        if self.should_change_layout() {
            (log.tail).with(|packer| packer.start_afresh(log.newest_geometry()))?;
        }
        let fed = log.tail.with(|packer| packer.fed())?;
        let not_read_back = self.feed(fed.set(), writable.among(writable.set() - fed.set()))?;
        let mut sent = log.tail.with(|packer| {
            packer.send();
            let growth = packer.unsynced().map(|batch| {
                let growth = Growth {
                    len: batch.start.offset.plus(batch.len),
                    ends: batch.ends_segment,
                    whole: batch.layout.nodes(),
                    layout: batch.layout,
                };
                (batch.start.segment, growth)
            });
            Sent {
                feeds: packer.feeds().to_vec(),
                growth: growth.collect(),
                end: packer.cursor(),
                layout: packer.layout(),
                last_commit: packer.chain.last,
                not_read_back,
            }
        })?;
        for (id, growth) in &mut sent.growth {
            if let Some(segment) = log.catalog.get(*id) {
                growth.whole = segment.holders;
            }
        }
        Ok(sent)
    }

    /// Has `newcomers` sent all that is not durable. Returns the error if that could not be read back for them.
    fn feed(&self, fed: NodeSet, mut newcomers: Members) -> Result<Option<LogError>> {
        let log = self.log;
        if newcomers.is_empty() {
            return Ok(None);
        }
        // A newcomer may be an old copy of a member, with an old anchor.
        log.membership.anchor.set_due();
        let (layout, durable) = log.tail.with(|packer| packer.in_open_sector())?;
        begin_sector(log, layout, &durable, &newcomers);
        let mut not_read_back = None;
        for (layout, stripes) in log.tail.with(|packer| packer.begin_catching_up())? {
            newcomers = catch_up(log, layout, &stripes, fed, &newcomers).unwrap_or_else(|error| {
                not_read_back = Some(error);
                Members::default()
            });
        }
        log.tail.with(|packer| packer.feed(&newcomers))?;
        Ok(not_read_back)
    }

    /// Waits until the nodes have taken what they were sent, and frees its memory. Syncs nothing.
    pub fn await_writes(&self) -> Result<()> {
        let log = self.log;
        let fed = log.tail.with(|packer| packer.fed())?;
        let (busy, needed) = concerned(&fed, &log.tail.unsynced_layouts());
        (log.nodes()).keep_written(busy.call_each(Lane::Write, needed, |_, _| Ok(())));
        log.tail.with(|packer| packer.let_go_of_written())
    }

    /// One parallel sync for each node that was sent anything, queued behind its writes. Returns the
    /// nodes that are fed, without those that fail.
    fn sync(&self, sent: &Sent) -> Members {
        let fed: Members = sent.feeds.iter().map(|feed| feed.member.clone()).collect();
        let layouts: Vec<_> = sent.growth.values().map(|it| it.layout).collect();
        let (busy, needed) = concerned(&fed, &layouts);
        let mut calls = Calls::new();
        for feed in sent.feeds.iter().filter(|feed| busy.has(&feed.member)) {
            let check_writes = feed.check_writes();
            let growth = sent.growth.clone();
            let index = feed.member.index;
            let unheard = feed.member.unheard.clone();
            feed.member.call(&mut calls, Lane::Write, move |node| {
                growth.iter().try_for_each(|(id, it)| {
                    let synced = check_writes().and_then(|()| sync_shard(&*node, index, *id, it));
                    synced.inspect_err(|error| unheard.keep_if_damaging(*id, error))
                })
            });
        }
        let failed = busy.set() - self.log.nodes().finish_writes(&busy, calls, needed).set();
        fed.among(fed.set() - failed)
    }

    fn anchor_if_due(&mut self, synced: &Members, sent: &Sent) -> Result<()> {
        let log = self.log;
        let newest = &log.membership.anchor;
        let is_durable = |checkpoint: &mut PendingRoot| checkpoint.end <= sent.end;
        let checkpoint = self.state.checkpoint.take_if(is_durable);
        let is_up_to_date = newest.members() == synced.set()
            && sent.layouts().all(|it| newest.has_head_layout(&it));
        if is_up_to_date && !newest.is_due() && checkpoint.is_none() {
            return Ok(());
        }
        let mut anchor = newest.get();
        if let Some(checkpoint) = checkpoint {
            anchor.root = Some(checkpoint.root);
            anchor.listed_before = checkpoint.listed_before;
            anchor.replay_from = checkpoint.replay_from;
            (anchor.abandoned).retain(|range| range.end > checkpoint.replay_from);
            self.state.dropping.extend(checkpoint.dropped);
        }
        // Recovery may find this flush's own commits only through this anchor, which a crash can
        // leave on too few nodes. So only a later anchor may insist on those commits.
        anchor.last_commit = anchor.last_commit.max(self.state.durable_commit);
        anchor.moved = self.state.pages.moved(log);
        write_anchor(log, anchor, sent.end, &sent.layout, synced)?;
        log.catalog.note_moves_anchored();
        self.delete_what_is_done_without(synced);
        Ok(())
    }

    fn delete_what_is_done_without(&mut self, synced: &Members) {
        let log = self.log;
        let dropped = std::mem::take(&mut self.state.dropping);
        let layouts = dropped
            .iter()
            .filter_map(|id| Some((*id, log.catalog.get(*id)?.layout)));
        let layouts: Vec<_> = layouts.collect();
        log.catalog.remove(&dropped);
        let vacated = self.state.vacated.drain(..);
        let vacated: Vec<_> = vacated.map(|claim| (claim.node, claim.shard)).collect();
        // A full node is written no more, and needs this most.
        let full = log.nodes().having(&[Condition::Full]);
        for member in log.nodes().attached().among(synced.set() | full).iter() {
            let moved = vacated.iter().filter(|(node, _)| *node == member.index);
            let shards = layouts
                .iter()
                .filter_map(|(id, it)| it.shard_on(*id, member.index));
            log.delete_unneeded(member, shards.chain(moved.map(|(_, shard)| *shard)));
        }
    }
}

/// Those of `members` that have a column in any of the `layouts`, and how many of them must answer
/// for each layout to have its quorum.
fn concerned(members: &Members, layouts: &[Layout]) -> (Members, usize) {
    let nodes = layouts.iter().flat_map(|layout| layout.nodes().iter());
    let concerned = members.among(nodes.collect());
    let to_spare = |layout: &Layout| {
        let present = (layout.nodes() & members.set()).len();
        present.saturating_sub(layout.write_quorum())
    };
    let needed = concerned.len() - layouts.iter().map(to_spare).min().unwrap_or(0);
    (concerned, needed)
}

fn sync_shard(node: &dyn Node, index: NodeIndex, id: SegmentId, growth: &Growth) -> io::Result<()> {
    let Some(shard) = growth.layout.shard_on(id, index) else {
        return Ok(());
    };
    match growth.ends {
        true if growth.whole.contains(index) => node.seal(shard, growth.len),
        true => node.sync(shard).and_then(|()| node.unseal(shard)),
        false => node.sync(shard),
    }
}

/// Writes `anchor` to `members`, saying that the log is durable up to `head`, and goes on in `layout`.
pub(super) fn write_anchor(
    log: &Log,
    mut anchor: Anchor,
    head: Position,
    layout: &Layout,
    members: &Members,
) -> Result<()> {
    // What changes from here on may be missed by this anchor, and so needs another.
    log.membership.anchor.clear_due();
    anchor.head = head;
    anchor.head_nodes = layout.by_column().to_vec();
    anchor.damaged_shards = log.catalog.damaged_shards();
    anchor.recent = SegmentRun::pack(&log.catalog.listed(anchor.listed_before..head.segment));
    anchor.partial_shards = log.catalog.partial_shards();
    let groups = log.catalog.groups().into_iter();
    let lacking: NodeSet = groups.flat_map(|it| it.state.lacking().iter()).collect();
    let gaps = |node| match lacking.contains(node) {
        true => log.catalog.gaps(node),
        false => Vec::new(),
    };
    Ok(log.membership.write_anchor(anchor, members, gaps)?)
}

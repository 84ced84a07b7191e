//! The end of the log: packs appended bytes into stripes, and keeps them until they are durable.
//!
//! Nothing leaves memory before a quorum has synced it, so a node can join at any moment, and a
//! write outlasts even the loss of every node that it was first sent to. The exception is a long
//! stream to this host's own drives. Those must not be made to sync for every few megabytes, so the
//! older part of it is let go of once a quorum has taken it, and read back if a node needs it.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Result;
use super::batch::{BATCH_BYTES, Batch, Feed, sector_start};
use super::space::{Limits, Placement, Space};
use crate::format::{
    CHUNK_BYTES, CommitTrailer, Extent, Geometry, SECTOR_BYTES, Stripe, Twins, WIDTH_STEP,
};
use crate::layout::{Layout, NodeSet, Position, SegmentId, ShardOffset};
use crate::membership::{Members, WriteError};
use crate::signal::Signal;
use crate::simd::LinearMap;

/// With this much unsynced, the background flush starts.
const BACKLOG_TO_FLUSH: usize = 16 << 20;
/// With this much, writers wait for it.
const BACKLOG_TO_WAIT: usize = 64 << 20;
/// No batch is let go of unsynced until there are more than this. Tests make it small, so that the
/// simulation gets there.
const BATCHES_TO_KEEP: usize = if cfg!(test) { 1 } else { 16 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Alignment {
    /// Right behind what came before.
    Packed,
    /// At the start of a chunk, so that each 4 KiB can later be read from a single node.
    Chunk,
}

/// The start of a read that is not in memory.
pub(super) struct OnNodes {
    pub bytes: usize,
    /// If any of it is not durable yet: its layout, and the nodes that it has been written to.
    pub unsynced_on: Option<(Layout, NodeSet)>,
}

/// Bytes in each column, since the pool was opened.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub coded_bytes: u64,
    pub synced_bytes: u64,
    /// In all data columns together.
    pub data_bytes: u64,
}

/// Its lock is held for coding, and never while a node is waited for.
#[derive(Default)]
pub(super) struct Tail {
    /// `None` until this process has become the pool's writer.
    packer: Mutex<Option<Packer>>,
    pub flush_wanted: Signal,
}

impl Tail {
    pub fn begin(&self, packer: Packer) {
        *self.packer.lock() = Some(packer);
    }

    pub fn with<T>(&self, action: impl FnOnce(&mut Packer) -> T) -> Result<T> {
        let mut guard = self.packer.lock();
        let packer = guard.as_mut().ok_or(WriteError::ReadOnly)?;
        let before = packer.unsynced.len();
        let result = action(packer);
        if packer.unsynced.len() > before && packer.sync_is_due() {
            self.flush_wanted.raise();
        }
        Ok(result)
    }

    fn peek<T>(&self, read: impl FnOnce(&Packer) -> T) -> Option<T> {
        self.packer.lock().as_ref().map(read)
    }

    /// Everything before this is durable.
    pub fn synced(&self) -> Option<Position> {
        self.peek(|packer| packer.synced)
    }

    pub fn totals(&self) -> Totals {
        self.peek(|packer| packer.totals).unwrap_or_default()
    }

    pub fn has_room(&self) -> bool {
        self.peek(|packer| packer.backlog() < BACKLOG_TO_WAIT && !packer.is_at_unsynced_limit())
            .unwrap_or_default()
    }

    /// Whether there would be room, without a sync, once the nodes have taken what they were sent.
    pub fn waits_only_for_writes(&self) -> bool {
        self.peek(|packer| packer.may_let_go() && !packer.is_at_unsynced_limit())
            .unwrap_or_default()
    }

    /// Whether anything has been sent to the nodes, and is not known to be durable.
    pub fn has_unsynced(&self) -> bool {
        self.peek(|packer| !packer.unsynced.is_empty())
            .unwrap_or_default()
    }

    /// Whether all that is unsynced is the middle of a stream, which the next commit will sync.
    pub fn may_wait_for_commit(&self) -> bool {
        self.peek(|packer| {
            packer.may_let_go() && !packer.sync_is_due() && packer.last_commit <= packer.synced
        })
        .unwrap_or_default()
    }

    /// That of the segment being written.
    pub fn layout(&self) -> Option<Layout> {
        self.peek(Packer::layout)
    }

    /// Whether the stripe `at` is in memory.
    pub fn holds(&self, at: Position) -> bool {
        self.peek(|packer| (packer.synced..=packer.cursor).contains(&at))
            .unwrap_or_default()
    }

    /// Copies the end of `extent` that is still in memory into the end of `out`.
    pub fn copy_unsynced(
        &self,
        geometry: &Geometry,
        extent: Extent,
        out: &mut [u8],
    ) -> Option<OnNodes> {
        let all = OnNodes {
            bytes: out.len(),
            unsynced_on: None,
        };
        match &*self.packer.lock() {
            Some(packer) if geometry.last_stripe(extent) >= packer.synced => {
                packer.copy_unsynced(geometry, extent, out)
            }
            _ => Some(all),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ends {
    Nothing,
    Commit,
    Segment,
}

pub(super) struct Packer {
    space: Arc<Space>,
    /// These three are those of the segment being written.
    geometry: Arc<Geometry>,
    placement: Placement,
    encoder: Arc<LinearMap>,
    /// Where the open stripe will go.
    cursor: Position,
    /// The open stripe's data. It is closed only when more comes, so its flags can still be set.
    open: Vec<u8>,
    building: Option<Batch>,
    unsynced: VecDeque<Arc<Batch>>,
    /// So many of those, from the oldest on, have been let go of.
    let_go: usize,
    /// A node is being given those, so no more may be.
    is_catching_up: bool,
    spare_buffers: Vec<Vec<u8>>,
    feeds: Vec<Feed>,
    synced: Position,
    /// The durable stripes that reach into the sector in which `synced` lies.
    in_open_sector: Vec<Stripe>,
    last_commit: Position,
    pub limits: Limits,
    totals: Totals,
}

impl Packer {
    pub fn new(geometry: Arc<Geometry>, start: Position, space: Arc<Space>) -> Self {
        Self {
            placement: space.place(&geometry, 0),
            encoder: geometry.coding.encoder(start.segment),
            cursor: start,
            open: Vec::with_capacity(geometry.stripe_bytes()),
            building: None,
            unsynced: VecDeque::new(),
            let_go: 0,
            is_catching_up: false,
            spare_buffers: Vec::new(),
            feeds: Vec::new(),
            synced: start,
            in_open_sector: Vec::new(),
            last_commit: start,
            limits: space.limits(),
            space,
            totals: Totals::default(),
            geometry,
        }
    }

    pub fn cursor(&self) -> Position {
        self.cursor
    }

    pub fn layout(&self) -> Layout {
        self.placement.layout
    }

    /// Goes on in a segment with this code, placed afresh, and returns its id.
    pub fn start_afresh(&mut self, geometry: Arc<Geometry>) -> SegmentId {
        self.end_segment();
        self.geometry = geometry;
        self.place_segment();
        self.cursor.segment
    }

    fn place_segment(&mut self) {
        self.placement = self.space.place(&self.geometry, self.totals.coded_bytes);
        self.encoder = self.geometry.coding.encoder(self.cursor.segment);
    }

    pub fn last_commit(&self) -> Position {
        self.last_commit
    }

    /// The memory held by what is not yet durable.
    fn backlog(&self) -> usize {
        (self.unsynced.len() - self.let_go) * BATCH_BYTES
    }

    fn unsynced_bytes(&self) -> u64 {
        self.totals.coded_bytes - self.totals.synced_bytes
    }

    fn is_at_unsynced_limit(&self) -> bool {
        self.let_go > 0 && self.unsynced_bytes() >= self.limits.unsynced
    }

    fn sync_is_due(&self) -> bool {
        if self.may_let_go() {
            self.unsynced_bytes() >= self.limits.unsynced / 3 * 2
        } else {
            self.backlog() >= BACKLOG_TO_FLUSH
        }
    }

    fn working_feeds(&self) -> impl Iterator<Item = &Feed> {
        self.feeds.iter().filter(|feed| !feed.has_failed())
    }

    /// A server can lose what it has not synced while this host carries on. A drive of this host
    /// does so only by failing.
    fn may_let_go(&self) -> bool {
        let local = self.working_feeds().filter(|feed| !feed.member.is_remote());
        let local: NodeSet = local.map(|feed| feed.member.index).collect();
        let oldest_kept = self.unsynced.get(self.let_go);
        let layout = oldest_kept.map_or(self.layout(), |batch| batch.layout);
        self.limits.unsynced > 0
            && !self.is_catching_up
            && (local & layout.nodes()).len() >= layout.write_quorum()
    }

    /// Frees the memory of old batches that every node has finished writing.
    pub fn let_go_of_written(&mut self) {
        while self.unsynced.len() - self.let_go > BATCHES_TO_KEEP {
            // In this order: a write notes its failure before it lets go of the batch.
            let is_written = Arc::get_mut(&mut self.unsynced[self.let_go]).is_some();
            if !is_written || !self.may_let_go() {
                return;
            }
            let batch = Arc::get_mut(&mut self.unsynced[self.let_go]);
            self.spare_buffers.extend(batch.map(Batch::take_buffer));
            self.let_go += 1;
        }
    }

    /// The stripes that a node must be given before it is [fed](Self::feed), batch by batch.
    pub fn begin_catching_up(&mut self) -> Vec<(Layout, Vec<Stripe>)> {
        self.is_catching_up = true;
        let batches = self.unsynced().take(self.let_go);
        batches
            .map(|batch| (batch.layout, batch.stripes.clone()))
            .collect()
    }

    pub fn in_open_sector(&self) -> (Layout, Vec<Stripe>) {
        let oldest = self.unsynced().chain(&self.building).next();
        let layout = oldest.map_or(self.layout(), |batch| batch.layout);
        (layout, self.in_open_sector.clone())
    }

    pub fn append(&mut self, bytes: &[u8], alignment: Alignment) -> Extent {
        if self.cursor.offset.bytes() >= self.limits.shard.min(self.placement.shard_limit) {
            self.end_segment();
        }
        if alignment == Alignment::Chunk {
            let aligned = self.open.len().next_multiple_of(CHUNK_BYTES);
            self.open.resize(aligned, 0);
        }
        if self.open.len() == self.geometry.stripe_bytes() {
            self.close(Ends::Nothing);
        }
        let len = u32::try_from(bytes.len()).expect("appends are far smaller than a segment");
        let extent = Extent {
            stripe: self.cursor,
            skip: self.open.len() as u32,
            len,
        };
        self.extend(bytes);
        extent
    }

    pub fn append_twice<T: AsRef<[u8]>>(&mut self, items: &[T]) -> Vec<Twins> {
        let append_all = |packer: &mut Self| -> Vec<Extent> {
            let append = |item: &T| packer.append(item.as_ref(), Alignment::Packed);
            items.iter().map(append).collect()
        };
        let first = append_all(self);
        if !first.is_empty() {
            self.skip_to_next_sector();
        }
        let second = append_all(self);
        first.into_iter().zip(second).map(Twins::from).collect()
    }

    /// Makes what comes next share no sector of any shard with what came before.
    fn skip_to_next_sector(&mut self) {
        let offset = self.close_stripe().offset.bytes();
        let gap = (offset.next_multiple_of(SECTOR_BYTES) - offset) as usize;
        if gap > 0 {
            let width = gap.saturating_sub(self.geometry.chunks.header_len());
            self.open.resize(width * self.geometry.data(), 0);
            self.close(Ends::Nothing);
        }
    }

    /// Appends a journal record and closes the stripe. Returns the position that must become
    /// durable for the commit to be.
    pub fn commit(&mut self, record: &[u8]) -> Position {
        let extent = self.append(record, Alignment::Packed);
        let end = self.open.len() + CommitTrailer::LEN;
        let padding = end.next_multiple_of(self.geometry.data() * WIDTH_STEP) - end;
        let mut trailer = vec![0; padding];
        trailer.extend(CommitTrailer::pointing_at(extent).0);
        self.extend(&trailer);
        self.close(Ends::Commit);
        self.last_commit = self.cursor;
        self.cursor
    }

    /// Returns the position after all that has been appended.
    pub fn close_stripe(&mut self) -> Position {
        if !self.open.is_empty() {
            self.close(Ends::Nothing);
        }
        self.cursor
    }

    /// Returns the start of the next segment.
    pub fn end_segment(&mut self) -> Position {
        if self.cursor.offset > ShardOffset::ZERO || !self.open.is_empty() {
            self.close(Ends::Segment);
        }
        self.cursor
    }

    /// Hands every closed stripe to the nodes.
    pub fn send(&mut self) {
        if let Some(batch) = self.building.take().map(Arc::new) {
            self.feeds.iter().for_each(|feed| feed.send(&batch));
            self.unsynced.push_back(batch);
            self.let_go_of_written();
        }
    }

    pub fn unsynced(&self) -> impl Iterator<Item = &Batch> {
        self.unsynced.iter().map(Arc::as_ref)
    }

    pub fn feeds(&self) -> &[Feed] {
        &self.feeds
    }

    pub fn fed(&self) -> Members {
        self.feeds.iter().map(|feed| feed.member.clone()).collect()
    }

    /// Starts feeding `members`, from the first stripe in memory that is not durable.
    pub fn feed(&mut self, members: &Members) {
        self.is_catching_up = false;
        for member in members.iter() {
            let feed = Feed::new(member.clone());
            (self.unsynced.range(self.let_go..)).for_each(|batch| feed.send(batch));
            self.feeds.push(feed);
        }
    }

    pub fn feed_only(&mut self, members: &Members) {
        self.feeds.retain(|feed| members.has(&feed.member));
    }

    /// Lets go of the batches before `synced`.
    pub fn mark_synced(&mut self, synced: Position) {
        assert!((self.synced..=self.cursor).contains(&synced), "L1");
        self.synced = synced;
        while let Some(batch) = self.unsynced.pop_front_if(|batch| batch.start < synced) {
            self.totals.synced_bytes += batch.len as u64;
            self.in_open_sector.extend(&batch.stripes);
            if self.let_go > 0 {
                self.let_go -= 1;
            } else if let Some(mut batch) = Arc::into_inner(batch) {
                self.spare_buffers.push(batch.take_buffer());
            }
        }
        let oldest = self.unsynced().chain(&self.building).next();
        let in_memory_from = oldest.map_or(self.cursor, |batch| batch.start);
        assert_eq!(in_memory_from, synced, "L2");

        let sector = sector_start(synced);
        let begun = (self.in_open_sector).partition_point(|stripe| stripe.at <= sector);
        match sector == synced {
            true => self.in_open_sector.clear(),
            false => drop(self.in_open_sector.drain(..begun - 1)),
        }
    }

    pub fn release_spare_buffers(&mut self) {
        self.spare_buffers.truncate(1);
    }

    fn copy_unsynced(
        &self,
        geometry: &Geometry,
        extent: Extent,
        out: &mut [u8],
    ) -> Option<OnNodes> {
        let kept = || self.unsynced().skip(self.let_go).chain(&self.building);
        let in_memory_from = kept().next().map_or(self.cursor, |batch| batch.start);
        let mut done = 0;
        let mut on_nodes = OnNodes {
            bytes: 0,
            unsynced_on: None,
        };
        while done < out.len() {
            let piece = geometry.slice(extent, done as u32, 0);
            let at = piece.stripe;
            let skip = piece.skip as usize;
            let len = (out.len() - done).min(geometry.stripe_bytes() - skip);
            let out = &mut out[done..done + len];
            done += len;
            if at < in_memory_from {
                on_nodes.bytes = done;
                if at >= self.synced && on_nodes.unsynced_on.is_none() {
                    let nodes = self.working_feeds().map(|feed| feed.member.index);
                    let batch = self.unsynced().find(|it| it.start.segment == at.segment)?;
                    on_nodes.unsynced_on = Some((batch.layout, nodes.collect()));
                }
            } else if at == self.cursor {
                out.copy_from_slice(self.open.get(skip..skip + len)?);
            } else {
                let batch = kept().take_while(|batch| batch.start <= at).last()?;
                batch.copy(at, skip, out)?;
            }
        }
        Some(on_nodes)
    }

    fn extend(&mut self, mut bytes: &[u8]) {
        let full = self.geometry.stripe_bytes();
        while !bytes.is_empty() {
            if self.open.len() == full {
                self.close(Ends::Nothing);
            }
            if self.open.is_empty() && bytes.len() > full {
                self.encode(&bytes[..full], Ends::Nothing);
                bytes = &bytes[full..];
            } else {
                let (now, later) = bytes.split_at(bytes.len().min(full - self.open.len()));
                self.open.extend_from_slice(now);
                bytes = later;
            }
        }
    }

    /// Closes the open stripe, no wider than its data needs.
    fn close(&mut self, ends: Ends) {
        let mut data = std::mem::take(&mut self.open);
        let step = self.geometry.data() * WIDTH_STEP;
        data.resize(data.len().max(1).next_multiple_of(step), 0);
        self.encode(&data, ends);
        data.clear();
        self.open = data;
    }

    fn encode(&mut self, data: &[u8], ends: Ends) {
        let geometry = &self.geometry;
        let stripe = Stripe {
            at: self.cursor,
            width: data.len() / geometry.data(),
            ends_commit: ends == Ends::Commit,
            ends_segment: ends == Ends::Segment,
            synced: self.synced,
        };
        let begin = || {
            Batch::new(
                geometry,
                self.placement.layout,
                stripe.at,
                self.spare_buffers.pop(),
            )
        };
        let batch = self.building.get_or_insert_with(begin);
        batch.push(&self.encoder, &stripe, data);

        self.totals.coded_bytes += (geometry.chunks.header_len() + stripe.width) as u64;
        self.cursor = geometry.after(&stripe);
        self.totals.data_bytes += data.len() as u64;
        if batch.is_complete() {
            self.send();
        }
        if stripe.ends_segment {
            self.place_segment();
        }
    }
}
